"""The box, its cells and what lies outside it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parpme.discretisation.boundaries import BOUNDARIES
from parpme.discretisation.integration import Function
from parpme.errors import InputError, choice
from parpme.helptext import brief
from parpme.model.checks import array, integer, number

AXES = "xyz"

InH = float | Callable[[float], float]
"""A number, or a function of the spacing h."""

_WALL_WORDS = {
    **dict.fromkeys(
        ("dirichlet", "wall", "walls", "fixed", "value", "zero", "absorbing"), ("value = 0", "Dirichlet(0)")
    ),
    **dict.fromkeys(
        ("neumann", "flux", "noflux", "no-flux", "no_flux", "no flux", "insulated", "insulating", "adiabatic"),
        ("flux = 0", "Neumann(0)"),
    ),
    **dict.fromkeys(("robin", "convective", "mixed"), ("transfer = 1 and value = 0", "Robin(1, 0)")),
}


@brief
@dataclass(frozen=True, init=False)
class Grid:
    """A box of cubic cells in 1, 2 or 3 dimensions. The unknowns are the means of u over the cells.

    Parameters
    ----------
    lower, upper, cells
        Corners and cell counts, one entry for each axis; a single number serves for all.
        They must give the same spacing on every axis.
    boundary
        "exterior" (u is given outside), "periodic" or "reflect" (no flux).
        For Dirichlet, Neumann and Robin walls, see `Domain`.
    exterior
        The value of u outside the box: a number, or a function of (x, ..., t).

    Examples
    --------
    >>> grid = pm.Grid(lower=(0, 0), upper=(2, 1), cells=(8, 4))
    >>> grid.h, grid.size, grid.centres[1].tolist()
    (0.25, 32, [0.125, 0.375, 0.625, 0.875])
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    cells: tuple[int, ...]
    boundary: str
    exterior: float | Function

    def __init__(
        self,
        lower: float | Sequence[float],
        upper: float | Sequence[float],
        cells: int | Sequence[int],
        boundary: str = "exterior",
        exterior: float | Function = 0.0,
    ) -> None:
        given = {"lower": lower, "upper": upper, "cells": cells}
        columns = [array(key, value, 1) for key, value in given.items()]
        lengths = {column.size for column in columns if column.ndim} or {1}
        if len(lengths) > 1 or max(lengths) > 3:
            sizes = ", ".join(str(column.size) for column in columns)
            raise InputError(f"lower, upper and cells have {sizes} entries. Give all of them 1, 2 or 3.")
        low, high, counts = (np.broadcast_to(column, max(lengths)).tolist() for column in columns)
        if advice := _WALL_WORDS.get(str(boundary).strip().lower()):
            raise InputError(
                f"{boundary!r} is a condition on walls. Remove this key, and add the table [domain] with {advice[0]}; "
                f"in Python, domain=pm.Domain(walls=pm.{advice[1]}).",
                "boundary",
            )
        vars(self).update(
            lower=tuple(low),
            upper=tuple(high),
            cells=tuple(integer("cells", n, least=1, most=2**31 - 1) for n in counts),
            boundary=choice("boundary", boundary, BOUNDARIES),
            exterior=exterior if callable(exterior) else number("exterior", exterior),
        )
        self._check()

    def _check(self) -> None:
        sides = np.subtract(self.upper, self.lower)
        if (sides <= 0).any():
            raise InputError(f"{list(self.upper)} is not above lower on every axis. Raise it.", "upper")
        spacings = sides / self.cells
        if not 1e-50 < self.h < 1e50:
            raise InputError(f"the spacing {self.h:g} is too extreme. Rescale the box.", "cells")
        rounding = np.spacing(np.abs([self.lower, self.upper]).max(axis=0))
        if (rounding > spacings).any():
            raise InputError(
                f"the box is too far from 0 to tell cells of {spacings.min():g} apart. Shift it towards 0.", "lower"
            )
        blur = 2 * rounding / self.cells  # What the corners' last digits do to each spacing.
        if (np.abs(spacings - self.h) > 1e-9 * self.h + blur + blur[0]).any():
            upper = [float(f"{low + n * self.h:.15g}") for low, n in zip(self.lower, self.cells)]
            raise InputError(
                f"the spacings are {', '.join(f'{s:.10g}' for s in spacings)}, but all axes need the same. "
                f"Make the counts proportional to the sides, or set upper = {upper}.",
                "cells",
            )
        if self.exterior and BOUNDARIES[self.boundary].is_closed:
            raise InputError(f"a {self.boundary} box has no outside. Remove the value.", "exterior")

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.cells)

    @property
    def h(self) -> float:
        """The side of a cell."""
        return (self.upper[0] - self.lower[0]) / self.cells[0]

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.cells)

    @property
    def cells_per_feature(self) -> float:
        """The cells across which defaults expect a solution to vary: an eighth of the longest side."""
        return max(self.cells) / 8

    @property
    def cell_volume(self) -> float:
        """h to the power of the dimension."""
        return self.h**self.dimension

    @property
    def centres(self) -> tuple[np.ndarray, ...]:
        """The cell centres along each axis."""
        return tuple(low + (np.arange(n) + 0.5) * self.h for low, n in zip(self.lower, self.cells))


def length_at(key: str, value: InH, h: float) -> float:
    """The positive number that `value` stands for at spacing h."""
    return number(key, float(value(h)) if callable(value) else value, above=0)
