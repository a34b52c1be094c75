"""Data that users give as a number, a function, an array or a file."""

from typing import Any

import numpy as np

from parpme.discretisation.integration import Function
from parpme.errors import InputError
from parpme.model.arguments import check_arguments, check_interpolant
from parpme.model.fields import StoredField, grid_for
from parpme.model.grid import AXES, Grid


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
