"""Where the cells of a grid lie, and what they measure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parpme.discretisation.axes import GridAxis

NEARLY_CUBIC = 1.1
"""Up to this ratio of their sides, cells count as cubes where the areas of small holes are measured."""


@dataclass(frozen=True)
class Frame:
    """Where the cells of a lattice lie. Along the axes that it `wraps`, they repeat."""

    lower: Sequence[float]
    spacing: Sequence[float]
    cells: Sequence[int]
    wraps: Sequence[bool]

    def folded(self, indices: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Indices, whole or not, brought into the box along the axes that wrap."""
        return [i - n * ((2 * i + 1) // (2 * n)) if w else i for i, n, w in zip(indices, self.cells, self.wraps)]

    def points(self, indices: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
        """The coordinates for indices along each axis. Whole ones are cell centres."""
        return [low + (i + 0.5) * h for low, i, h in zip(self.lower, self.folded([*indices]), self.spacing)]

    def within(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Whether these indices, which broadcast, lie in the box."""
        result = np.ones(np.broadcast_shapes(*(i.shape for i in indices)), dtype=bool)
        for i, n in zip(self.folded(indices), self.cells):
            result &= (i >= -0.5) & (i < n - 0.5)
        return result

    @property
    def is_cubic(self) -> bool:
        """Whether its cells are cubes, as nearly as those of a coarser copy are."""
        return max(self.spacing) < NEARLY_CUBIC * min(self.spacing)

    def widths(self, axis: int, index: np.ndarray) -> np.ndarray | float:
        """The widths along an axis of the cells with some indices along it."""
        return self.spacing[axis]

    def area(self, axis: int, index: np.ndarray, at: np.ndarray) -> np.ndarray | float:
        """The section across an axis `at` some fractional indices, over the volume of the cells with some indices."""
        return 1 / self.spacing[axis]

    @property
    def least_volume(self) -> float:
        """The volume of its smallest cell."""
        return math.prod(self.spacing)

    def for_means(self) -> "Frame":
        """One in which equal steps of a fractional index pass equal shares of a cell's volume."""
        return self

    def masses(self, block: Sequence[slice]) -> np.ndarray | None:
        """The volumes [x, y, z] of a block's cells over the least. None if all cells have the same."""
        return None


@dataclass(frozen=True)
class GradedFrame(Frame):
    """One whose cells are the products of those along some `axes`. Its `spacing` is the least width along each."""

    axes: Sequence[GridAxis]
    by_volume: bool = False

    @staticmethod
    def of(axes: Sequence[GridAxis], wraps: Sequence[bool]) -> "GradedFrame":
        """The frame of some axes."""
        lower, spacing = [axis.edges[0] for axis in axes], [axis.widths.min() for axis in axes]
        return GradedFrame(lower, spacing, [len(axis) for axis in axes], wraps, axes)

    def points(self, indices: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
        return [axis.place(i + 0.5, by_volume=self.by_volume) for axis, i in zip(self.axes, self.folded([*indices]))]

    @property
    def is_cubic(self) -> bool:
        return False

    def widths(self, axis: int, index: np.ndarray) -> np.ndarray:
        return self.axes[axis].widths.take(index, mode="wrap" if self.wraps[axis] else "clip")

    def area(self, axis: int, index: np.ndarray, at: np.ndarray) -> np.ndarray:
        line = self.axes[axis]
        return line.area(line.place(at + 0.5)) / line.volumes[index]

    def distance(self, axis: int, index: np.ndarray, to: np.ndarray) -> np.ndarray:
        """The distance along an axis from the centres of some cells to fractional indices, at most one cell away."""
        cells, beside = np.abs(to - index), index + np.sign(to - index).astype(int)
        return np.minimum(cells, 0.5) * self.widths(axis, index) + np.maximum(cells - 0.5, 0) * self.widths(
            axis, beside
        )

    @property
    def least_volume(self) -> float:
        return math.prod(axis.volumes.min() for axis in self.axes)

    def for_means(self) -> Frame:
        return replace(self, by_volume=True)

    def masses(self, block: Sequence[slice]) -> np.ndarray:
        shares = (axis.volumes[part] / axis.volumes.min() for axis, part in zip(self.axes, block))
        return np.asarray(math.prod(np.ix_(*shares)))
