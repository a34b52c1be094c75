"""Sums and multiples of operators."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from parpme import notices, scope
from parpme.discretisation.bernstein import Bernstein
from parpme.discretisation.integration import Function
from parpme.discretisation.weights.along import along
from parpme.discretisation.weights.base import Weights
from parpme.errors import InputError, choice
from parpme.model.arguments import as_function_of_time
from parpme.model.checks import number
from parpme.model.extension import function_of
from parpme.model.grid import AXES, Grid, InH
from parpme.model.phi import Phi, as_phi
from parpme.model.signal import SignalOfT

LOOKS = 257
"""Times at which a coefficient is taken for its scale."""


class OfLaplacian(NamedTuple):
    """-f(-Σ c ∂²), with a factor c for each of an operator's axes."""

    function: Bernstein
    factors: Sequence[float]


def not_of_laplacian(cause: str, key: str = "") -> InputError:
    """The error for an operator that needs cells which are all alike."""
    return InputError(
        f"{cause}, but a graded, radial or unbounded grid can carry only functions of the Laplacian. Use the "
        "Laplacian, a fractional, relativistic or tempered operator, or a plain box of equal cells.",
        key,
    )


def named_axes(given: Any) -> tuple[str, ...]:
    """Some names of axes, in their order. One may stand alone."""
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, Sequence) and names):
        raise InputError(f'cannot use {given!r:.60}. List one or more axes, as ["x"].', "axes")
    axes = tuple(choice("axes", name, list(AXES)) for name in names)
    if list(axes) != sorted(set(axes)):
        raise InputError("the axes are repeated or out of order. List each once, in the order x, y, z.", "axes")
    return axes


class LevyOperator(scope.AnswersKeywords):
    """A symmetric Lévy operator. Operators add, and scale by numbers that are not negative."""

    __array_ufunc__ = None  # So that a NumPy scalar on the left defers to __rmul__.

    @property
    def terms(self) -> "tuple[Term, ...]":
        """The operators that this one is the sum of."""
        raise NotImplementedError

    @property
    def is_local(self) -> bool:
        """Whether this is a differential operator."""
        return all(term.is_local for term in self.terms)

    def __add__(self, other: "LevyOperator") -> "LevyOperator":
        return Sum(self.terms + other.terms) if isinstance(other, LevyOperator) else NotImplemented

    def __radd__(self, other: int) -> "LevyOperator":
        return self if other == 0 else NotImplemented

    def __mul__(self, factor: float) -> "LevyOperator":
        factor = number("coefficient", factor, least=0)
        return Sum(tuple(replace(term, coefficient=_times(term.coefficient, factor)) for term in self.terms))

    __rmul__ = __mul__


def _times(coefficient: float | Callable[[float], float], factor: float) -> float | Callable[[float], float]:
    return (lambda t: factor * coefficient(t)) if callable(coefficient) else coefficient * factor


@dataclass(frozen=True)
class Sum(LevyOperator):
    """Several terms."""

    parts: "tuple[Term, ...]"

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    @property
    def terms(self) -> "tuple[Term, ...]":
        return self.parts


@dataclass(frozen=True, kw_only=True)
class Term(LevyOperator):
    """One operator of the sum.

    Parameters
    ----------
    coefficient
        A factor, at least 0: a number, a function of t, or a `Series`.
    theta
        This term's own implicitness, from 0 (explicit) to 1 (implicit). By default that of the run.
    phi
        This term's own nonlinearity. By default that of the problem.
    split
        A length, or a function of h: jumps up to it are implicit, and longer ones explicit (IMEX).
    axes
        The axes along which it acts, as ["x"]; by default all. It is then the operator of that many dimensions.
    """

    coefficient: float | Callable[[float], float] = function_of("t", default=1.0)
    theta: float | None = None
    phi: Phi | Function | None = None
    split: InH | None = None
    axes: Sequence[str] | None = None

    def __post_init__(self) -> None:
        as_function_of_time("coefficient", self.coefficient, least=0)
        if self.theta is not None:
            number("theta", self.theta, least=0, most=1)
            if self.split is not None:
                raise InputError("a split operator is implicit near and explicit far. Remove theta.", "theta")
        if self.phi is not None:
            object.__setattr__(self, "phi", as_phi(self.phi))
        if self.axes is not None:
            object.__setattr__(self, "axes", named_axes(self.axes))

    @property
    def terms(self) -> "tuple[Term, ...]":
        return (self,)

    @property
    def is_local(self) -> bool:
        return False

    def largest_coefficient(self, span: tuple[float, float]) -> float:
        """About that over a span of time, or 1 if a function seems to be 0 throughout. It serves as a scale."""
        if not callable(self.coefficient):
            return float(self.coefficient)
        signal, anywhere = SignalOfT.of("coefficient", self.coefficient, 1), [np.zeros(1)]
        times = np.linspace(span[0], span[1] if span[1] < math.inf else span[0], LOOKS)
        with suppress(Exception), notices.collecting([]):  # The run tells of its faults.
            values = signal.at_times(anywhere, np.union1d(times, signal.kinks(anywhere, span)))
            return float(values.max(where=np.isfinite(values), initial=0)) or 1.0
        return 1.0

    def discretise(self, grid: Grid) -> Weights:
        """The weights on the grid's lattice, without the coefficient."""
        raise NotImplementedError

    def axes_on(self, grid: Grid) -> list[int]:
        """The numbers of the grid's axes along which it acts."""
        if absent := [name for name in self.axes or () if name in AXES[grid.dimension :]]:
            raise InputError(f"the grid has no {absent[0]} axis. Remove it here, or add it to the grid.", "axes")
        return [AXES.index(name) for name in self.axes or AXES[: grid.dimension]]

    def section_of(self, grid: Grid) -> Grid:
        """The grid of those axes alone, for one whose cells are alike."""
        if len(axes := self.axes_on(grid)) == grid.dimension:
            return grid
        cells = [grid.cells[axis] for axis in axes]
        return Grid([0] * len(axes), [n * grid.spacing[axis] for n, axis in zip(cells, axes)], cells)

    def weights_on(self, grid: Grid) -> Weights:
        """Its weights on all the axes of a grid's lattice, without the coefficient."""
        if (section := self.section_of(grid)) is grid:
            return self.discretise(grid)
        return along(self.discretise(section), self.axes_on(grid), grid.dimension)

    def as_function(self, grid: Grid) -> OfLaplacian:
        """It as a function of second differences along its axes, which any grid can carry; without the coefficient."""
        raise not_of_laplacian(f"{type(self).__name__} has jumps of fixed lengths")

    @property
    def medium(self) -> Any:
        """Its conductivity, if it has one."""
        return getattr(self, "conductivity", None)

    def density(self, grid: Grid) -> Function | None:
        """The density of its long jumps, as a function of (x, ...), if they have one."""
        return None

    def as_power(self, h: float) -> tuple[float, float] | None:
        """α and a, if at the scale of a cell it is a times -(-h²Δ_h)^(α/2). Its wall layer is then known."""
        return None
