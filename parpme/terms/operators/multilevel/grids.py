"""The grids of the levels, and which rank holds what of them. Nothing here allocates a grid or sends a message."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parpme.discretisation.boundaries import Boundary
from parpme.discretisation.multilevel.filters import LEVELS, LevelShape
from parpme.distributed.partition import Partition, stored
from parpme.errors import InputError

ABSENT = LevelShape(reach=0, taps=1)
"""Stands for a level along an axis that the grid lacks."""
LEAST_SHARE = 4096
"""The fewest coarse cells that are worth a rank of the FFT. With fewer, its time is that of its messages."""


@dataclass(frozen=True)
class GridPair:
    """One grid and the next. All that is for each axis is in the order (z, y, x), and indices are global.

    Along an open axis the coarse grid has a rim: it holds every cell whose filter touches the fine grid.
    """

    level: LevelShape
    fine: Partition
    boundary: Boundary
    dimension: int

    @staticmethod
    def chain(partition: Partition, boundary: Boundary, dimension: int) -> "list[GridPair]":
        """The pairs of all levels."""
        chain: list[GridPair] = []
        for level in LEVELS:
            chain.append(GridPair(level, chain[-1].coarse if chain else partition, boundary, dimension))
        return chain

    @cached_property
    def axes(self) -> tuple[LevelShape, ...]:
        """The level along each axis."""
        return stored([self.level] * self.dimension, ABSENT)

    @cached_property
    def _is_open(self) -> tuple[bool, ...]:
        return stored([not period for period in self.boundary.period([1] * self.dimension)], False)

    @cached_property
    def shifts(self) -> tuple[int, ...]:
        """The first tap of coarse cell j is on fine cell 2j + shift."""
        return tuple(-level.lead - 2 * (level.taps // 4) * is_open for level, is_open in zip(self.axes, self._is_open))

    def below(self, cuts: np.ndarray, axis: int) -> np.ndarray:
        """The cuts of the coarse grid that lie at some of the fine one."""
        count, shift = self.fine.shape[axis], self.shifts[axis]
        last = (count + 1 - shift * self._is_open[axis]) // 2
        return np.select([cuts == 0, cuts == count], [0, last], (cuts + 1 - shift - self.axes[axis].lead) // 2)

    @cached_property
    def coarse(self) -> Partition:
        """Each coarse cell lies with the fine ones in its middle."""
        return Partition(tuple(self.below(cuts, axis) for axis, cuts in enumerate(self.fine.cuts)))

    def read_going_down(self, box: np.ndarray) -> np.ndarray:
        """The fine cells that the stencil on a box [axis, end] reads, and the filter to the coarse cells below it."""
        read = []
        for axis, (level, shift, (a, b)) in enumerate(zip(self.axes, self.shifts, box)):
            first, stop = self.below(box[axis], axis)
            read.append(
                [min(a - level.reach, 2 * first + shift), max(b + level.reach, 2 * stop - 2 + shift + level.taps)]
            )
        return np.array(read) * np.diff(box).all()

    def read_going_up(self, box: np.ndarray) -> np.ndarray:
        """The coarse cells that add to a box of fine ones."""
        ends = zip(self.axes, self.shifts, box)
        read = [[(a - shift) // 2 - (level.taps - 1) // 2, (b - 1 - shift) // 2 + 1] for level, shift, (a, b) in ends]
        return np.array(read) * np.diff(box).all()

    def fold(self, indices: np.ndarray, axis: int, partition: Partition) -> np.ndarray:
        """The cells of one of the two grids that some indices stand for; -1 for the outside."""
        return self.boundary.fold(indices, partition.shape[axis], 2 - axis)


def transform_layout(cells: tuple[int, ...], ranks: int) -> tuple[np.ndarray, Partition]:
    """The ranks that take the FFT of the coarsest grid, spread evenly over all, and how they share it."""
    count = 1 if len(cells) == 1 else min(ranks, max(int(np.prod(cells)) // LEAST_SHARE, 1))
    while True:
        try:
            if (partition := Partition.choose(cells, count, pencils=True)).parts[2] == 1:
                return np.arange(count) * ranks // count, partition
        except InputError:  # The count has a prime factor that is longer than all sides.
            pass
        count -= 1


def transform_boxes(cells: tuple[int, ...], ranks: int) -> np.ndarray:
    """The blocks of that FFT for all ranks, of which some may be empty."""
    members, partition = transform_layout(cells, ranks)
    boxes = np.zeros((ranks, 3, 2), dtype=np.int64)
    boxes[members] = partition.boxes()
    return boxes
