"""Sums and multiples of operators."""

from dataclasses import dataclass, replace
from typing import Any

from parpme import scope
from parpme.discretisation.integration import Function
from parpme.discretisation.weights.base import Weights
from parpme.errors import InputError
from parpme.model.checks import number
from parpme.model.grid import Grid, InH
from parpme.model.phi import Phi, as_phi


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
        return Sum(tuple(replace(term, coefficient=term.coefficient * factor) for term in self.terms))

    __rmul__ = __mul__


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
        A factor, at least 0.
    theta
        This term's own implicitness, from 0 (explicit) to 1 (implicit). By default that of the run.
    phi
        This term's own nonlinearity. By default that of the problem.
    split
        A length, or a function of h: jumps up to it are implicit, and longer ones explicit (IMEX).
    """

    coefficient: float = 1.0
    theta: float | None = None
    phi: Phi | Function | None = None
    split: InH | None = None

    def __post_init__(self) -> None:
        number("coefficient", self.coefficient, least=0)
        if self.theta is not None:
            number("theta", self.theta, least=0, most=1)
            if self.split is not None:
                raise InputError("a split operator is implicit near and explicit far. Remove theta.", "theta")
        if self.phi is not None:
            object.__setattr__(self, "phi", as_phi(self.phi))

    @property
    def terms(self) -> "tuple[Term, ...]":
        return (self,)

    @property
    def is_local(self) -> bool:
        return False

    def discretise(self, grid: Grid) -> Weights:
        """The weights on the grid's lattice, without the coefficient."""
        raise NotImplementedError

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
