"""Cell values in an array or in a file, behind one way of asking for them."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from parpme.model.grid import Grid


@runtime_checkable
class StoredField(Protocol):
    """Cell values in a file."""

    def values_at(self, grid: Grid, picks: Sequence[np.ndarray], comm: Any = None) -> np.ndarray:
        """The values in the cells with these rising indices along each axis. Missing values are NaN."""

    def grid_for(self, grid: Grid, comm: Any = None) -> Grid:
        """The grid, if the values cover any cells that a run has added; and else its box."""


def grid_for(field: Any, grid: Grid, comm: Any = None) -> Grid:
    """The same for an array too."""
    if grid.box is grid:
        return grid
    if isinstance(field, StoredField):
        return field.grid_for(grid, comm)
    return grid if np.shape(field) in ((), grid.cells) else grid.box


def values_at(field: Any, grid: Grid, picks: Sequence[np.ndarray], comm: Any = None) -> np.ndarray:
    """Of an array or a `StoredField`, the values in the cells with these indices along each axis.

    A file is passed through once. The ranks of a `comm` share that work, so all of them must call.
    Values for the box alone are continued over any added cells by those nearest to them.
    """
    if grid_for(field, grid, comm) is not grid:
        picks = [np.clip(pick, part.start, part.stop - 1) - part.start for pick, part in zip(picks, grid.box_slices)]
        grid = grid.box
    if not isinstance(field, StoredField):
        return field[np.ix_(*picks)].astype(float)
    distinct, places = zip(*(np.unique(pick, return_inverse=True) for pick in picks))
    return field.values_at(grid, distinct, comm)[np.ix_(*places)]
