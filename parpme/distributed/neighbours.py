"""The cells that lie a few steps from a rank's own along the axes, on whichever rank."""

import math
from collections.abc import Sequence

import numpy as np

from parpme.discretisation.boundaries import Slab
from parpme.distributed.halo import Halo
from parpme.distributed.layout import Layout

NOWHERE = -1
"""The place of a cell beyond the box."""


class Neighbours:
    """The neighbours up to a `depth`, in a box that `wraps` along some axes. Methods that take a field are collective.

    A *place* is one in a field or, from its size on, one among its `ghosts`.
    """

    def __init__(self, layout: Layout, wraps: Sequence[bool], depth: int = 1) -> None:
        self._layout, units = layout, np.eye(3, dtype=int)[::-1]
        self.strides = [math.prod(layout.shape[3 - axis :]) for axis in range(layout.dimension)]
        ways = [(axis, step) for axis in range(layout.dimension) for step in range(-depth, depth + 1) if step]
        offsets = np.array([step * units[axis] for axis, step in ways])
        self._halo = Halo(layout, Slab(np.flatnonzero(wraps).tolist()), offsets, np.arange(float(len(ways))))
        rows, slots, numbers, _ = self._halo.links
        self._leaving = {way: (rows[numbers == k], slots[numbers == k]) for k, way in enumerate(ways)}

    def ghosts(self, field: np.ndarray) -> np.ndarray:
        """A field's values in the neighbours that other blocks hold. The next call overwrites them."""
        with self._halo.exchange_of(field):
            return self._halo.links.ghosts

    def leaving(self, axis: int, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The cells from which so many steps lead to a ghost, and the places of those among the ghosts."""
        return self._leaving[axis, step]

    def end(self, field: np.ndarray, axis: int, step: int) -> np.ndarray:
        """A view of the cells of a field from which so many steps leave the block."""
        along = np.moveaxis(self._layout.view(field), axis, 0)
        return along[-step:] if step > 0 else along[:-step]

    def shifted(self, field: np.ndarray, axis: int, step: int) -> np.ndarray:
        """For each cell, a field's value so many steps on; 0 beyond the box."""
        values, (cells, slots) = np.roll(field, -step * self.strides[axis]), self._leaving[axis, step]
        self.end(values, axis, step)[...] = 0
        values[cells] = self.ghosts(field)[slots]
        return values

    def places(self, axis: int, step: int) -> np.ndarray:
        """For each cell, the place of that so many steps on."""
        places = np.arange(self._layout.size) + step * self.strides[axis]
        if step:
            cells, slots = self._leaving[axis, step]
            self.end(places, axis, step)[...] = NOWHERE
            places[cells] = self._layout.size + slots
        return places
