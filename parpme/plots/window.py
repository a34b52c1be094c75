"""The part of a field that a picture shows: the user's box, and perhaps some of the cells that a run has added."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parpme.model.checks import number
from parpme.model.grid import Grid
from parpme.model.region import Range
from parpme.plots.physics import Physics
from parpme.plots.scene import FieldView, Scene


@dataclass(frozen=True)
class _Part:
    """The cells of a frame within some slices, numbered from the first of them."""

    frame: FieldView
    slices: Sequence[slice]

    @property
    def time(self) -> float:
        return self.frame.time

    @property
    def label(self) -> str:
        return self.frame.label

    @property
    def range(self) -> Range:
        return self.frame.range

    def of(self, name: str) -> "_Part":
        return _Part(self.frame.of(name), self.slices)

    def sample(self, index: Sequence[slice]) -> np.ndarray:
        picks = (range(part.start, part.stop)[own] for part, own in zip(self.slices, index))
        return self.frame.sample([slice(pick.start, pick.stop, pick.step) for pick in picks])

    def summed(
        self, strides: Sequence[int], measure: Callable[[Sequence[slice], np.ndarray], np.ndarray]
    ) -> np.ndarray:
        def within(index: Sequence[slice], values: np.ndarray) -> np.ndarray:
            own, kept = [], []
            for piece, part in zip(index, (*self.slices, slice(0, 1), slice(0, 1))):
                cells, step = np.arange(piece.start, piece.stop, piece.step) - part.start, piece.step or 1
                first, stop = cells.searchsorted([0, part.stop - part.start])
                own.append(slice(cells[first], cells[stop - 1] + 1, step) if first < stop else slice(0, 0))
                kept.append(slice(first, stop))
            return measure(own, values[tuple(kept)])

        return self.frame.summed(strides, within)


def scene_of(
    grid: Grid, physics: Physics, frames: Sequence[FieldView], field: str | None, beyond: float = 0.0
) -> Scene:
    """The scene of the box, and of any added cells whose centres are no further `beyond` it."""
    beyond = number("beyond", beyond, least=0)
    if grid.box is grid:
        return Scene(grid, physics, frames, field or physics.level)
    ends = zip(grid.centres, grid.lower, grid.upper)
    slices = [slice(*centres.searchsorted([low - beyond, high + beyond]).tolist()) for centres, low, high in ends]
    shown = Grid(
        edges=[edges[part.start : part.stop + 1] for edges, part in zip(grid.edges, slices)], radial=grid.radial
    )
    return Scene(shown, physics, [_Part(frame, slices) for frame in frames], field or physics.level)
