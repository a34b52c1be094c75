"""Averages over one set of cells, of values that are constant on another. They keep the mass and the bounds."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Overlaps:
    """The pieces into which two divisions of an axis cut each other, from left to right."""

    source: np.ndarray
    """The stored cell that each piece lies in."""
    target: np.ndarray
    """The grid cell that it lies in."""
    share: np.ndarray
    """Its share of that grid cell."""

    @classmethod
    def of(cls, edges: np.ndarray, cells: slice) -> Self:
        """The pieces of some grid cells. `edges` are those of the stored cells, in units of a grid cell."""
        inside = edges[edges.searchsorted(cells.start) : edges.searchsorted(cells.stop)]
        cuts = np.union1d(inside, np.arange(cells.start, cells.stop + 1.0))
        return cls(edges.searchsorted(cuts[:-1], "right") - 1, cuts[:-1].astype(int), np.diff(cuts))

    @property
    def sources(self) -> slice:
        """The stored cells that the pieces lie in."""
        return slice(int(self.source[0]), int(self.source[-1]) + 1)

    def split(self, size: int) -> list["Overlaps"]:
        """The same pieces, at most `size` at a time."""
        parts = (slice(start, start + size) for start in range(0, len(self.share), size))
        return [Overlaps(self.source[part], self.target[part], self.share[part]) for part in parts]


def average(parts: Iterable[tuple[Overlaps, np.ndarray]], axis: int, cells: slice) -> np.ndarray:
    """Means over grid cells along one axis. Each part has some of their pieces, and the values of its `sources`."""
    total = low = high = np.empty(0)
    for pieces, values in parts:
        values = np.moveaxis(values, axis, -1)[..., pieces.source - pieces.source[0]]
        if not total.size:
            total, low, high = (
                np.full((*values.shape[:-1], cells.stop - cells.start), x) for x in (0.0, np.inf, -np.inf)
            )
        targets, starts = np.unique(pieces.target - cells.start, return_index=True)
        at = (..., slice(targets[0], targets[-1] + 1))
        total[at] += np.add.reduceat(values * pieces.share, starts, axis=-1)
        low[at] = np.minimum(low[at], np.minimum.reduceat(values, starts, axis=-1))
        high[at] = np.maximum(high[at], np.maximum.reduceat(values, starts, axis=-1))
    return np.moveaxis(total.clip(low, high), -1, axis)  # Not even rounding may leave the bounds.
