"""Cell values, from an array or a file, as a function of position."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from parpme.errors import InputError
from parpme.model.fields import values_at
from parpme.model.grid import Grid

SKETCH = 2**16
"""The cells of a sketch. A field with no more is held whole."""
RIM = 6
"""The cells round a block that are held with it: more than the normals of its walls look at."""
MOST_READ = 2**20
"""The cells that are read at once for points that lie elsewhere."""
INSET = 1e-7
"""The share of a cell by which points must keep from its faces, to be in it whatever the rounding."""
Picks = list[np.ndarray]


class CellField:
    """The value of the cell that holds a point. Beyond the box it is that of the nearest cell, or else `beyond`.

    Any point can be asked for. A rank keeps the cells that it has been told to `hold`, and reads others as needed.
    """

    broadcasts = True

    def __init__(self, key: str, source: Any, grid: Grid, beyond: float | None = None) -> None:
        self.key, self.source, self._grid, self._beyond = key, source, grid.box, beyond
        self._edges: Sequence[np.ndarray] = self._grid.edges
        self._start, self._held = [0] * grid.dimension, np.zeros([0] * grid.dimension)
        self._block: Sequence[slice] | None = None
        self._last: tuple[Picks, np.ndarray] | None = None
        self._sketch: CellField | None = self if self._grid.size <= SKETCH else None

    def __call__(self, *points: np.ndarray) -> np.ndarray:
        values = self._values([self._cells(axis, x) for axis, x in enumerate(points)])
        for x, edges in zip(points, self._edges) if self._beyond is not None else ():
            values = np.where((x < edges[0]) | (x > edges[-1]), self._beyond, values)  # type: ignore[arg-type]
        return values

    def range_over(self, lows: Sequence[Any], highs: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Bounds in some boxes: the value of one that lies within a cell, and else none."""
        middles = [(low + high) / 2 for low, high in zip(lows, highs)]
        is_one = np.ones(np.broadcast_shapes(*map(np.shape, middles)), dtype=bool)
        for axis, (low, high) in enumerate(zip(lows, highs)):
            inset = INSET * (high - low)
            is_one &= self._cells(axis, low + inset) == self._cells(axis, high - inset)
        values = np.full(is_one.shape, np.nan)
        if is_one.any():
            values[is_one] = self(*(np.broadcast_to(x, is_one.shape)[is_one] for x in middles))
        return np.where(is_one, values, -np.inf), np.where(is_one, values, np.inf)

    def hold(self, grid: Grid, block: Sequence[slice], comm: Any) -> None:
        """Read the cells in and round a block of a grid over this box, and the sketch. Collective."""
        if block == self._block:
            return
        picks = [
            np.unique(np.arange(part.start - box.start - RIM, part.stop - box.start + RIM).clip(0, n - 1))
            for part, box, n in zip(block, grid.box_slices, self._grid.cells)
        ]
        self._keep([np.arange(n) for n in self._grid.cells] if self._sketch is self else picks, comm)
        self._block, self._sketch = block, self._sketch or self._sketched(comm)

    @property
    def sketch(self) -> "CellField":
        """A likeness from evenly spread cells. It serves what looks all over the box for a scale, on any rank."""
        self._sketch = self._sketch or self._sketched(None)
        return self._sketch

    def _sketched(self, comm: Any) -> "CellField":
        counts = list(self._grid.cells)
        while math.prod(counts) > SKETCH:
            counts[counts.index(max(counts))] = max(counts) // 2
        marks = [np.arange(count + 1) * n // count for count, n in zip(counts, self._grid.cells)]
        values = self._read([(mark[:-1] + mark[1:]) // 2 for mark in marks], comm)
        coarse = Grid(edges=[edges[mark] for edges, mark in zip(self._edges, marks)])
        return CellField(self.key, values, coarse, self._beyond)

    def _cells(self, axis: int, x: np.ndarray) -> np.ndarray:
        return self._edges[axis][1:-1].searchsorted(x, "right")

    def _keep(self, picks: Picks, comm: Any) -> None:
        self._start, self._held = [int(pick[0]) for pick in picks], self._read(picks, comm)

    def _read(self, picks: Picks, comm: Any) -> np.ndarray:
        try:
            with comm.sharing_errors() if comm else nullcontext():
                return values_at(self.source, self._grid, picks, comm)
        except InputError as error:
            raise InputError(error.args[0], f"{self.key}.{error.key}".rstrip(".")) from None

    def _values(self, cells: Picks) -> np.ndarray:
        if self._sketch is self and not self._held.size:
            self._keep([np.arange(n) for n in self._grid.cells], None)
        own = [i - start for i, start in zip(cells, self._start)]
        lacking = [(i < 0) | (i >= n) for i, n in zip(own, self._held.shape)]
        if not any(map(np.any, lacking)):
            return self._held[tuple(own)]
        is_lacking = np.any(np.broadcast_arrays(*lacking), axis=0)
        values = np.empty(is_lacking.shape)
        values[~is_lacking] = self._held[tuple(i[~is_lacking] for i in np.broadcast_arrays(*own))]
        values[is_lacking] = self._fetched([i[is_lacking] for i in np.broadcast_arrays(*cells)])
        return values

    def _fetched(self, cells: Picks) -> np.ndarray:
        """The values in a list of cells. The same are often asked for again, at another time."""
        picks, places = map(list, zip(*(np.unique(i, return_inverse=True) for i in cells)))
        if math.prod(map(len, picks)) > MOST_READ:
            axis = int(np.argmax([len(pick) for pick in picks]))
            values, is_first = np.empty(len(cells[0])), places[axis] < len(picks[axis]) // 2
            for half in (is_first, ~is_first):
                values[half] = self._fetched([i[half] for i in cells])
            return values
        if not (self._last and all(map(np.array_equal, picks, self._last[0]))):
            self._last = picks, self._read(picks, None)
        return self._last[1][tuple(places)]
