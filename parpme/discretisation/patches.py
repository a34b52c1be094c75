"""The pieces of wall that cut links stand for, and data on them as functions on unit squares or intervals.

A link's patch is the part of the wall's tangent plane over the face between its two cells. On a face of the box, that
is the cell's own face. The patches are laid side by side along the first of their N - 1 coordinates, with room
between them, so that what integrates or searches cells serves for walls too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parpme.discretisation.frame import Frame
from parpme.discretisation.geometry import Geometry
from parpme.discretisation.integration import Function, corners, evaluate
from parpme.discretisation.search import Searchable, is_searchable

STRIDE = 16
"""The distance from one patch to the next. Each may be continued halfway."""
FLAT = 1e-5
"""How far from a flat wall a patch may be, in cells."""
DEPTHS = {1: 16, 2: 4}
"""By the wall's dimension, how often a quadrature may halve a rough patch."""
STEEPEST = 4.0
"""Steeper patches would stray far from a curved wall. Their links have little of its area."""


@dataclass(frozen=True)
class Patches:
    """Some in a block.

    Attributes
    ----------
    cells, areas
        Their cells, as places in a flat field, and their areas for each unit of a cell's volume.
    middles
        Where the links cross the wall, as fractional indices (axis, patch).
    sides
        The vectors that span them, in cells (side, axis, patch).
    tilts
        The cosine between each one's normal and its link.
    links
        Those links (axis, patch), which point out of the domain.
    """

    frame: Frame
    cells: np.ndarray
    areas: np.ndarray
    middles: np.ndarray
    sides: np.ndarray
    tilts: np.ndarray
    links: np.ndarray

    @staticmethod
    def along(geometry: Geometry, axis: int, sign: int) -> "Patches":
        """The patches of all the cuts in a direction."""
        frame, units, step = geometry.frame, np.eye(len(geometry.frame.cells)), geometry.step(axis, sign)
        cuts, slopes = geometry.cuts(step), geometry.slopes(axis, sign).clip(-STEEPEST, STEEPEST)
        if not frame.wraps[axis]:  # A patch that would leave the box is tilted less.
            room = frame.cells[axis] - np.abs(2 * cuts.crossing[axis] + 1 - frame.cells[axis])
            slopes *= room / np.maximum(np.abs(slopes).sum(axis=0), room + 1e-300)
        sides = np.delete(units[:, :, None] + units[axis][:, None] * slopes[:, None], axis, axis=0)
        sides *= ~geometry.is_hole(axis, sign)  # A plane is no likeness of a small hole, so it has its points.
        areas, tilts = geometry.areas(axis, sign), geometry.normals(axis, sign)
        return Patches(frame, cuts.cells, areas, cuts.crossing, sides, tilts, np.outer(step, np.ones(len(tilts))))

    @staticmethod
    def joined(frame: Frame, parts: "Sequence[Patches]") -> "Patches":
        """Some lists of them as one."""
        return Patches(frame, *(np.concatenate(column, axis=-1) for column in zip(*(part._columns for part in parts))))

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        return self.cells, self.areas, self.middles, self.sides, self.tilts, self.links

    def __getitem__(self, chosen: np.ndarray) -> "Patches":
        return Patches(self.frame, *(column[..., chosen] for column in self._columns))

    def moved(self, share: float) -> "Patches":
        """The same, by a share of their links further out."""
        return replace(self, middles=self.middles + share * self.links)

    @property
    def lower(self) -> np.ndarray:
        """Their corners (N - 1, patch) in their own coordinates."""
        return np.outer(np.arange(len(self.sides)) == 0, STRIDE * np.arange(len(self.cells), dtype=float))

    def indices(self, offsets: Sequence[np.ndarray], which: np.ndarray) -> list[np.ndarray]:
        """The places at these multiples of their sides from the middles of some patches. They stay within the box."""
        indices = []
        for axis, (count, wraps) in enumerate(zip(self.frame.cells, self.frame.wraps)):
            moves = (offset * side.take(which) for offset, side in zip(offsets, self.sides[:, axis]) if side.any())
            index = sum(moves, self.middles[axis].take(which))
            indices.append(index if wraps else index.clip(-0.5, count - 0.5))
        return indices

    def points(self, offsets: Sequence[np.ndarray], which: np.ndarray) -> list[np.ndarray]:
        """The coordinates of those places."""
        shape = np.broadcast_shapes(which.shape, *map(np.shape, offsets))
        return [np.broadcast_to(x, shape) for x in self.frame.points(self.indices(offsets, which))]

    def locate(self, *own: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The offsets and the patches that `points` needs, for points in the patches' own coordinates."""
        first, *others = np.broadcast_arrays(*own)
        # All the points in a row of a list of boxes lie on one patch, as do those of a lattice round one point.
        which = np.round(first[(slice(None), *[slice(1)] * (first.ndim - 1))] / STRIDE).astype(int)
        return [first - STRIDE * which - 0.5, *(x - 0.5 for x in others)], which

    def are_curved(self, geometry: Geometry) -> np.ndarray:
        """Which have a corner that is off the wall. Those of a mask do, unless their links have whole faces."""
        if geometry.is_mask:
            return self.tilts < 1 - 1e-9
        result, which = np.zeros(len(self.cells), dtype=bool), np.arange(len(self.cells))
        for corner in (corners(len(self.sides)) - 0.5) * 0.99 if len(which) else ():
            points, steps = np.array(self.points(list(corner), which)), FLAT * np.diag(self.frame.spacing)[:, :, None]
            result |= np.all([geometry.contains(points + s) == geometry.contains(points - s) for s in steps], axis=0)
        return result & self.sides.any(axis=(0, 1))

    def restrict(self, function: Function) -> Function:
        """A function of space in the patches' own coordinates. It can be searched if that can."""
        return (_SearchableOnPatches if is_searchable(function) else _OnPatches)(self, function)


@dataclass(frozen=True)
class _OnPatches:
    patches: Patches
    function: Function
    broadcasts = True

    def __call__(self, *own: np.ndarray) -> np.ndarray:
        return evaluate(self.function, self.patches.points(*self.patches.locate(*own)))


class _SearchableOnPatches(_OnPatches):
    function: Searchable

    def _hull(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray]) -> tuple[Any, Any, np.ndarray]:
        """The corners of boxes in space that hold some boxes on the patches, and the axes that each side spans."""
        offsets, which = self.patches.locate(*((low + high) / 2 for low, high in zip(lows, highs)))
        frame, sides = self.patches.frame, np.abs(self.patches.sides[:, :, which])
        middles = np.array(frame.folded(np.broadcast_arrays(*self.patches.indices(offsets, which))))
        reach = np.sum([side * (high - low) / 2 for side, low, high in zip(sides, lows, highs)], axis=0)
        unfolded = replace(frame, wraps=[False] * len(middles))
        return unfolded.points(middles - reach), unfolded.points(middles + reach), sides > 0

    def roughness(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray], *, jumps: bool = True) -> np.ndarray:
        *corners, moves = self._hull(lows, highs)
        return np.where(moves, self.function.roughness(*corners, jumps=jumps), 0.0).max(axis=1)

    def switches(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray]) -> np.ndarray:
        return self.function.switches(*self._hull(lows, highs)[:2])
