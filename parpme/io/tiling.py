"""Cut a grid into tiles that suit the way in which a file stores it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from parpme.io.arrays import Index

Pick = range | np.ndarray
"""Some cells along an axis, rising and each once."""


class StoredAxis(NamedTuple):
    """How one axis of the grid lies in a file."""

    target: int
    cells: int
    chunk: int = 1
    """How many stored values along it can only be unpacked together."""
    descending: bool = False
    edges: np.ndarray | None = None
    """If the stored cells are not the grid's: where they end, in grid cells from the first that is stored."""

    @property
    def stored(self) -> int:
        """The number of values in the file."""
        return self.cells if self.edges is None else len(self.edges) - 1

    def parts(self, side: int, depth: int) -> np.ndarray:
        """Rows [start, stop] of grid cells, as stored. Each run of `depth` rows spans `side` of the finer cells."""
        if self.edges is not None and self.stored > self.cells:
            starts = np.ceil(self.edges[:-1:side]).astype(int)
        else:
            starts = np.arange(0, self.cells, side)
        ends = np.union1d(starts, [self.cells])
        cuts = np.append(ends[:-1, None] + np.diff(ends)[:, None] * np.arange(depth) // depth, self.cells)
        parts = np.column_stack([cuts[:-1], cuts[1:]])
        return self.cells - parts[:, ::-1] if self.descending else parts


class Tile(NamedTuple):
    """A box of cells: the `layer`-th of a `stack`. `places` tell which of some picks along each axis lie in it."""

    stack: int
    layer: int
    box: Index
    places: Index


@dataclass(frozen=True)
class Tiling:
    """Tiles small enough to be in memory, in stacks of `depth`.

    A stack is made of whole chunks. If one reader takes its tiles in order, each chunk is unpacked once. A stream
    or a text is a single chunk. In a file without chunks, a stack is one tile whose values lie together.

    Attributes
    ----------
    order, parts
        The grid's axes from the slowest in storage to the fastest, and the tiles' [start, stop] along each.
    """

    order: list[int]
    parts: list[np.ndarray]
    depth: int

    @classmethod
    def of(cls, axes: Sequence[StoredAxis], size: int) -> Self:
        """Tiles of about `size` values, in the file and on the grid. The axes are given slowest first."""
        counts = [max(axis.stored, axis.cells) for axis in axes]
        chunks = [min(axis.chunk, axis.stored) for axis in axes]
        sides = [-(-chunk * count // axis.stored) for axis, chunk, count in zip(axes, chunks, counts)]
        # Filling a finer grid is more work than unpacking, so several readers share a chunk then.
        sides[0] = min(max(max(size, math.prod(chunks)) // math.prod(sides[1:]), 1), sides[0])
        for k in reversed(range(len(axes))):
            sides[k] = min(sides[k] * max(size // math.prod(sides), 1), counts[k])
        depth = -(-sides[0] // max(size // math.prod(sides[1:]), 1))
        parts = [axis.parts(side, 1 if k else depth) for k, (axis, side) in enumerate(zip(axes, sides))]
        return cls([axis.target for axis in axes], parts, depth)

    @property
    def stacks(self) -> int:
        """How many there are."""
        return math.prod(map(len, self.parts)) // self.depth

    def tiles(self, picks: Sequence[Pick]) -> Iterator[Tile]:
        """The tiles that hold any of the cells with these indices along each axis, by stack and layer."""
        places = [_count_below(picks[axis], parts) for axis, parts in zip(self.order, self.parts)]
        leads, *others = (np.flatnonzero(place[:, 0] < place[:, 1]).tolist() for place in places)
        counts, by_axis = [len(self.parts[0]) // self.depth, *map(len, self.parts[1:])], np.argsort(self.order)
        for first, layers in ((key, list(run)) for key, run in itertools.groupby(leads, lambda i: i // self.depth)):
            for *rest, lead in itertools.product(*others, layers):
                at = lead, *rest
                box, held = (tuple(slice(*ends[k][at[k]].tolist()) for k in by_axis) for ends in (self.parts, places))
                yield Tile(int(np.ravel_multi_index((first, *rest), counts)), lead % self.depth, box, held)


def _count_below(pick: Pick, cells: np.ndarray) -> np.ndarray:
    return (cells - pick.start).clip(0, len(pick)) if isinstance(pick, range) else pick.searchsorted(cells)
