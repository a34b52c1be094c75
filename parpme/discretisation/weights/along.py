"""Weights that act along some axes only."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from parpme.discretisation.weights.base import ENDLESS, Offsets, Weights, shape_of
from parpme.discretisation.weights.stencil import Stencil

T = TypeVar("T")


def along(weights: Weights, axes: Sequence[int], dimension: int) -> Weights:
    """The weights of a lattice that is spanned by some rising axes of a larger one, on the larger one."""
    if not isinstance(weights, Stencil):
        return AlongAxes(weights, axes, dimension)
    offsets = np.zeros((len(weights.values), dimension), dtype=int)
    offsets[:, axes] = weights.offsets
    return Stencil(offsets, weights.values / 2)


class AlongAxes(Weights):
    """The same for weights that are not listed."""

    def __init__(self, own: Weights, axes: Sequence[int], dimension: int) -> None:
        self._own, self._axes = own, axes
        self.dimension, self.reach, self.even = dimension, own.reach, own.even

    def _picked(self, per_axis: Sequence[T]) -> list[T]:
        return [per_axis[axis] for axis in self._axes]

    def _embedded(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        result = np.zeros(shape_of(offsets))
        if all(0 in offsets[axis] for axis in range(self.dimension) if axis not in self._axes):
            place = tuple(slice(None) if axis in self._axes else -part.start for axis, part in enumerate(offsets))
            own, wraps = self._picked(offsets), self._picked(period)
            result[place] = self._own.periodised(own, wraps) if any(wraps) else self._own.block(own)
        return result

    def block(self, offsets: Offsets) -> np.ndarray:
        return self._embedded(offsets, [0] * self.dimension)

    def periodised(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        return self._embedded(offsets, period)

    def beyond(self, extent: Sequence[int]) -> float:
        own = self._picked(extent)
        return self._own.beyond(own) if min(own) < ENDLESS else 0.0

    @property
    def wraps_some_axes(self) -> bool:
        return self._own.wraps_some_axes or len(self._axes) == 1
