"""Divide weights into the short jumps and the long ones."""

from collections.abc import Sequence

import numpy as np

from parpme.discretisation.weights.base import Offsets, Weights
from parpme.discretisation.weights.stencil import Stencil, listed
from parpme.errors import InputError


class FarPart(Weights):
    """What is left of some weights without their near part."""

    def __init__(self, whole: Weights, near: Stencil) -> None:
        self._whole, self._near = whole, near
        self.dimension, self.reach, self.even = whole.dimension, whole.reach, whole.even

    def block(self, offsets: Offsets) -> np.ndarray:
        return np.where(self._near.block(offsets) > 0, 0.0, self._whole.block(offsets))

    def periodised(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        return np.maximum(self._whole.periodised(offsets, period) - self._near.periodised(offsets, period), 0)

    def beyond(self, extent: Sequence[int]) -> float:
        return max(self._whole.beyond(extent) - self._near.beyond(extent), 0.0)


def split(weights: Weights, radius: float) -> tuple[Stencil, Weights]:
    """The weights with |β| ≤ radius, in cells, and the others."""
    if (2 * radius + 1) ** weights.dimension > 1e5:
        raise InputError(f"a near part of radius {radius:.0f} cells is too large. Use a few cells, as 3*h.", "split")
    table = weights if isinstance(weights, Stencil) else listed(weights, [int(radius + 1e-9)] * weights.dimension)
    inside = np.linalg.norm(table.offsets, axis=1) <= radius + 1e-9
    near = Stencil(table.offsets[inside], table.values[inside] / 2)
    if isinstance(weights, Stencil):
        return near, Stencil(table.offsets[~inside], table.values[~inside] / 2)
    return near, FarPart(weights, near)
