"""Data that users give as a number, a function or cell values, behind one way of asking for them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np

from parpme.discretisation.integration import Function, evaluate
from parpme.discretisation.weights.measure import point_text
from parpme.errors import InputError, under
from parpme.model.arguments import check_arguments, check_function_at_an_end, check_interpolant, takes
from parpme.model.formula import Formula
from parpme.model.grid import AXES, Grid
from parpme.model.walls import Data


@runtime_checkable
class StoredField(Protocol):
    """Cell values in a file."""

    def pieces(self, grid: Grid, block: Sequence[slice]) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        """Pieces of a block, each with its place in it. Missing values are NaN."""


@dataclass(frozen=True)
class WallData:
    """A number, or a function of position and perhaps of t, under its case key. It may not be below `least`."""

    key: str
    given: Data
    dimension: int
    least: float = -np.inf

    def __post_init__(self) -> None:
        if not callable(self.given) or isinstance(self.given, Formula):
            return
        if self.dimension == 1 and not self._takes_time:
            check_function_at_an_end(self.key, self.given)
        else:
            check_arguments(self.key, self.given, [*AXES[: self.dimension], *["t"] * self._takes_time])

    @cached_property
    def _takes_time(self) -> bool:
        return callable(self.given) and not takes(self.given, self.dimension)

    @property
    def varies(self) -> bool:
        """Whether it may depend on t."""
        return "t" in self.given.uses if isinstance(self.given, Formula) else self._takes_time

    @property
    def is_uniform(self) -> bool:
        """Whether it is plainly the same at all points."""
        return self.given.uses <= {"t"} if isinstance(self.given, Formula) else not callable(self.given)

    @property
    def is_zero(self) -> bool:
        """Whether it is plainly 0."""
        return self.is_uniform and not self.varies and not self([np.zeros(1)] * self.dimension, 0.0)[0]

    def unchecked(self, points: Sequence[np.ndarray], t: float) -> np.ndarray:
        """The values at some points, finite or not."""
        if not callable(self.given) or not np.size(points[0]):
            return np.full(np.shape(points[0]), 0.0 if callable(self.given) else self.given)
        return evaluate(self.given, points, *[t] * self._takes_time)

    def __call__(self, points: Sequence[np.ndarray], t: float) -> np.ndarray:
        with under(self.key):
            values = self.unchecked(points, t)
            if (bad := ~(np.isfinite(values) & (values >= self.least))).any():
                at = point_text([x[bad][0] for x in points]) + f", t = {t:g}" * self.varies
                wanted = "a finite number" + " that is not negative" * (self.least == 0)
                raise InputError(f"the value at {at} is {values[bad][0]:g}. Make it {wanted} there.")
        return values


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
