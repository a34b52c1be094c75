"""Which rank owns which block.

From here on a field is a C-ordered array of shape (nz, ny, nx), as in PETSc and in the snapshots, with
1 for the axes that the grid lacks. `stored` and `indexed` convert to and from the user's [x, y, z].
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parpme.errors import InputError

THINNEST = {1: 8192, 2: 96, 3: 16}
"""By dimension, the least side of a coarse block. Smoothing one that is smaller takes less time than its messages."""


def stored(per_axis: Sequence[Any], missing: Any = 1) -> tuple[Any, ...]:
    """Something for each of (x, ...), in the order (z, y, x)."""
    return (*[missing] * (3 - len(per_axis)), *reversed(per_axis))


def indexed(block: np.ndarray, dimension: int) -> np.ndarray:
    """A view of a stored block that is indexed [x, y, z]."""
    return block.reshape(block.shape[3 - dimension :]).T


def even_cuts(count: int, parts: int) -> np.ndarray:
    """The boundaries of `parts` nearly equal pieces."""
    return np.arange(parts + 1) * count // parts


@dataclass(frozen=True)
class Partition:
    """Blocks between cuts along (z, y, x), numbered as a DMDA numbers its ranks. Blocks may be empty."""

    cuts: tuple[np.ndarray, ...]

    @staticmethod
    def even(shape: Sequence[int], parts: Sequence[int]) -> "Partition":
        """Nearly equal blocks."""
        return Partition(tuple(even_cuts(n, p) for n, p in zip(shape, parts)))

    @staticmethod
    def choose(cells: Sequence[int], ranks: int, *, pencils: bool) -> "Partition":
        """The cheapest way to share a grid: for FFTs if `pencils`, else for halo exchanges."""
        shape = stored(cells)
        divisors = [d for d in range(1, ranks + 1) if ranks % d == 0]
        options = [(z, y, ranks // (z * y)) for z in divisors for y in divisors if ranks % (z * y) == 0]
        options = [parts for parts in options if all(p <= n for p, n in zip(parts, shape))]
        if not options:
            raise InputError(
                f"{' × '.join(map(str, cells))} cells cannot be shared among {ranks} ranks. "
                "Use fewer ranks, or a count with smaller prime factors.",
                "grid.cells",
            )

        def cost(parts: tuple[int, int, int]) -> float:
            sides = [-(-n // p) for n, p in zip(shape, parts)]
            if pencils:  # Each further cut direction is another transpose; a message is worth 1000 cells.
                return math.prod(sides) * (1 + 0.3 * (parts[0] > 1) + (parts[2] > 1)) + 1000 * (
                    parts[0] + (parts[1] + 1) * parts[2]
                )
            faces = (weight * min(p - 1, 2) / side for weight, p, side in zip((4, 5, 20), parts, sides))
            return math.prod(sides) * (1 + sum(faces))

        return Partition.even(shape, min(options, key=cost))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Cells of the whole grid."""
        return tuple(int(cut[-1]) for cut in self.cuts)

    @cached_property
    def parts(self) -> tuple[int, ...]:
        """Ranks along each axis."""
        return tuple(len(cut) - 1 for cut in self.cuts)

    @cached_property
    def largest(self) -> tuple[int, ...]:
        """The shape of the largest block."""
        return tuple(int(np.diff(cut).max()) for cut in self.cuts)

    def box(self, rank: int) -> np.ndarray:
        """Start and stop of one block, indexed [axis, end]."""
        return np.array([cut[p : p + 2] for cut, p in zip(self.cuts, np.unravel_index(rank, self.parts))])

    def boxes(self) -> np.ndarray:
        """Start and stop of every block, indexed [rank, axis, end]."""
        return self._boxes.copy()

    @cached_property
    def _boxes(self) -> np.ndarray:
        places = np.indices(self.parts).reshape(3, -1)
        return np.array([[cut[p], cut[p + 1]] for cut, p in zip(self.cuts, places)]).transpose(2, 0, 1)

    def locate(self, cells: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The owner of each cell (z, y, x), and its index in the owner's flattened block."""
        owner: np.ndarray = np.zeros(len(cells[0]), dtype=np.int64)
        index = owner
        for cut, cell in zip(self.cuts, cells):
            place = cut.searchsorted(cell, "right") - 1
            owner = owner * (len(cut) - 1) + place
            index = index * (cut[place + 1] - cut[place]) + cell - cut[place]
        return owner, index

    def halved(self, axes: Sequence[bool] = (True, True, True)) -> "Partition":
        """A partition of the grid with half the cells along some axes (z, y, x). Ranks drop out as blocks get small."""
        return self.coarsened([(n + 1) // 2 if halve else n for n, halve in zip(self.shape, axes)])

    def coarsened(self, shape: Sequence[int]) -> "Partition":
        """The same for a grid of any smaller shape."""
        thinnest = THINNEST[max(sum(n > 1 for n in self.shape), 1)]
        cuts = []
        for coarse, parts in zip(shape, self.parts):
            active = min(parts, max(1, coarse // thinnest))
            cuts.append(even_cuts(coarse, active)[-(-np.arange(parts + 1) * active // parts)])
        return Partition(tuple(cuts))
