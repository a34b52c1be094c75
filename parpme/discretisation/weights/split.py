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


def split(weights: Weights, radii: np.ndarray) -> tuple[Stencil, Weights]:
    """The weights within a ball, whose radius is so many cells along each axis; and the others."""
    if np.prod(2 * radii + 1) > 1e5:
        raise InputError(
            f"a near part of radius {radii.max():.0f} cells is too large. Use a few cells, as 3*h.", "split"
        )
    table = weights if isinstance(weights, Stencil) else listed(weights, (radii + 1e-9).astype(int).tolist())
    inside = np.linalg.norm(table.offsets / (radii + 1e-9), axis=1) <= 1
    near = Stencil(table.offsets[inside], table.values[inside] / 2)
    if isinstance(weights, Stencil):
        return near, Stencil(table.offsets[~inside], table.values[~inside] / 2)
    return near, FarPart(weights, near)
