"""Data that users give as a number, a function or cell values, behind one way of asking for them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from parpme.discretisation.integration import Function
from parpme.errors import InputError
from parpme.model.arguments import check_arguments, check_interpolant
from parpme.model.grid import AXES, Grid


@runtime_checkable
class StoredField(Protocol):
    """Cell values in a file."""

    def pieces(self, grid: Grid, block: Sequence[slice]) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        """Pieces of a block, each with its place in it. Missing values are NaN."""


def values_at(field: Any, grid: Grid, picks: Sequence[np.ndarray]) -> np.ndarray:
    """Of an array or a `StoredField`, the values in the cells with these indices along each axis.

    Only the blocks that hold them are read.
    """
    if not isinstance(field, StoredField):
        return field[np.ix_(*picks)].astype(float)
    result = np.empty([len(pick) for pick in picks])
    runs = [np.split(np.arange(len(p)), np.flatnonzero(np.abs(np.diff(p) - 2) > 2) + 1) for p in picks]
    for places in itertools.product(*runs) if result.size else ():
        wanted = [pick[place] for pick, place in zip(picks, places)]
        for part, values in field.pieces(grid, [slice(int(w[0]), int(w[-1]) + 1) for w in wanted]):
            within = [w - w[0] - s.start for w, s in zip(wanted, part)]
            held = [(w >= 0) & (w < n) for w, n in zip(within, values.shape)]
            found = values[np.ix_(*(w[h] for w, h in zip(within, held)))]
            result[np.ix_(*(place[h] for place, h in zip(places, held)))] = found
    return result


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
    if values.ndim and values.shape != grid.cells:
        raise InputError(f"the array has shape {values.shape}. Give one of {grid.cells}, indexed [x, y, z].", key)
    return np.broadcast_to(values, grid.cells)
