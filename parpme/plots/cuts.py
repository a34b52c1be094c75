"""Which planes and lines to draw: those that the user names, or those that show the most."""

from collections.abc import Mapping, Sequence

import numpy as np

from parpme.errors import InputError, choice
from parpme.model.checks import number
from parpme.model.grid import AXES, Grid
from parpme.plots.scene import Cut, FieldView

Cuts = Mapping[str, float] | Sequence[Mapping[str, float]]
"""As users give them: {"z": 0.5}, or a list of such."""
SEARCHED = 96
"""Cells along each axis that are looked at first."""


def named(grid: Grid, cuts: Cuts) -> list[Cut]:
    """The cells that hold the given coordinates."""
    listed = [cuts] if isinstance(cuts, Mapping) else cuts
    if not (isinstance(listed, Sequence) and listed and all(isinstance(cut, Mapping) for cut in listed)):
        raise InputError(f'cannot use {cuts!r:.60}. Give the coordinates to hold, as {{"y": 0}}, or a list.', "cut")
    found = [dict(_cell(grid, name, value) for name, value in cut.items()) for cut in listed]
    if any(len(cut) == grid.dimension for cut in found):
        raise InputError("holding every axis leaves a point, and no line. Leave one out.", "cut")
    left = {grid.dimension - len(cut) for cut in found}
    if left not in ({1}, {2}):
        raise InputError("the cuts must be all lines, or all planes. Hold as many axes in each.", "cut")
    return list(found)


def _cell(grid: Grid, name: str, value: float) -> tuple[int, int]:
    axis = AXES.index(choice("cut", name, list(AXES[: grid.dimension])))
    place = number("cut", value, least=grid.lower[axis], most=grid.upper[axis])
    return axis, min(int(grid.axes[axis].index(np.array(place))), grid.cells[axis] - 1)


def default(grid: Grid, frame: FieldView) -> list[Cut]:
    """The whole field, or in 3D three planes through the solution."""
    if grid.dimension < 3:
        return [{}]
    cell = focus(grid, frame)
    return [{axis: cell[axis]} for axis in (2, 1, 0)]


def focus(grid: Grid, frame: FieldView) -> list[int]:
    """For each axis, the plane across it in which u varies most. Of those that are nearly as good, the middlemost."""
    if grid.dimension == 1:
        return [0]
    cells = (*grid.cells, 1)[:3]
    low, high = frame.range
    most = SEARCHED if grid.dimension == 3 else 1000
    for strides in ([-(-n // most) for n in cells], [1, 1, 1]):
        count, total, squares, lows, highs = _moments(cells, frame, strides)
        if low == high or max(strides) == 1 or lows.any() and highs.any():
            break  # Otherwise the solution may lie between the cells that were looked at.
    variation = np.maximum(squares - total**2 / np.maximum(count, 1), 0)
    found = []
    for varies, size in zip(*(np.split(part, np.cumsum(cells)[:-1]) for part in (variation, count))):
        score = varies if varies.max() > 1e-9 else size
        good = np.flatnonzero(score >= 0.9 * score.max())
        found.append(int(good[np.abs(good - len(score) / 2 + 0.25).argmin()]))
    return found[: grid.dimension]


def _moments(cells: Sequence[int], frame: FieldView, strides: Sequence[int]) -> np.ndarray:
    """With u scaled to [0, 1], the sums of 1, u, u², u < 1/4 and u > 3/4 in the planes across x, y and then z."""
    low, high = frame.range

    def measure(index: Sequence[slice], values: np.ndarray) -> np.ndarray:
        inside = ~np.isnan(values)
        u = np.where(inside, (values - low) / (high - low or 1), 0)
        sums = [np.zeros((5, n)) for n in cells]
        for k, term in enumerate((inside, u, u * u, inside & (u < 0.25), u > 0.75)):
            for axis in range(3):
                sums[axis][k, index[axis]] = term.sum(axis=tuple({0, 1, 2} - {axis}))
        return np.hstack(sums)

    return frame.summed(strides, measure)
