"""Data that users give as a number, a function or cell values, behind one way of asking for them."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from parpme.discretisation.integration import Function
from parpme.errors import InputError
from parpme.model.arguments import check_arguments, check_interpolant
from parpme.model.grid import AXES, Grid


@runtime_checkable
class StoredField(Protocol):
    """Cell values in a file."""

    def values_at(self, grid: Grid, picks: Sequence[np.ndarray], comm: Any = None) -> np.ndarray:
        """Those in the cells with these rising indices along each axis. Missing values are NaN."""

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


def as_field(key: str, given: Any, grid: Grid) -> Function | StoredField | np.ndarray:
    """A function of position, a file, or an array of the grid's shape. A number becomes such an array."""
    if isinstance(given, StoredField):
        return given
    if callable(given):
        check_arguments(key, given, list(AXES[: grid.dimension]))
        check_interpolant(key, given, grid)
        return given
    values = np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise InputError(f"cannot use {given!r:.60}. Give a function, an array of numbers or a file.", key)
    grid = grid_for(values, grid)
    if values.ndim and values.shape != grid.cells:
        raise InputError(f"the array has shape {values.shape}. Give one of {grid.cells}, indexed [x, y, z].", key)
    return np.broadcast_to(values, grid.cells)
