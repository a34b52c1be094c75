"""What an integrator asks of the nonlinear solver, and what it gets back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from parpme.linalg.confined import Confined
from parpme.linalg.exchange import Exchange
from parpme.linalg.operator import DiscreteOperator
from parpme.model.phi import Phi
from parpme.model.region import Range, Surroundings

L = TypeVar("L")


@dataclass(frozen=True)
class NonlinearTerm(Generic[L]):
    """`weight` · L[φ(u)]. The operator is a `DiscreteOperator`, or before that is built its `OperatorSpec`."""

    operator: L
    phi: Phi
    weight: float


Terms = Sequence[NonlinearTerm[DiscreteOperator]]


def surroundings(terms: Terms, t: float) -> Surroundings:
    """The values that some terms are in contact with at a time. Collective."""
    ranges = [Surroundings(), *(term.operator.surroundings(t, term.phi) for term in terms)]
    return Surroundings(min(low for low, _ in ranges), max(high for _, high in ranges))


def exchanges(terms: Terms, t: float) -> list[Exchange]:
    """What each term exchanges with them; nothing, in a plain box. Collective."""
    return [term.operator.exchange(t, term.phi) for term in terms if isinstance(term.operator, Confined)]


def plateau(terms: Terms, u: float) -> Range:
    """The values round one at which no term's φ changes."""
    lows, highs = zip(*(term.phi.plateau(u) for term in terms))
    return float(max(lows)), float(min(highs))


Guess = Sequence[tuple[float, np.ndarray]]
"""Fields, and the factors that combine them into a first guess. With none, the solver makes its own."""


@dataclass(frozen=True)
class Stage:
    """The problem u - γ F(u) = ρ, where F is the sum of a solver's terms.

    `seen` is the range that u has had so far, on which φ is known to be defined. The walls' data are
    taken at the `time`. If the solver has a reaction, the problem has the further term -`reacting` f(u), which
    `is_stiff` if Newton's method is likely to stall on it. u is expected `near` some values, by default those seen.
    If only some connected parts are `moving`, that flags their cells, and in the others u is ρ.
    """

    rho: np.ndarray
    gamma: float
    seen: Range
    time: float = 0.0
    reacting: float = 0.0
    is_stiff: bool = False
    near: Range | None = None
    moving: np.ndarray | None = None


@dataclass(frozen=True)
class Outcome:
    """What a stage, explicit or implicit, made of u. Sums are over all cells, and not yet times the cell volume.

    Attributes
    ----------
    low, high, total
        The minimum, maximum and sum of the new values.
    outflow
        What left the domain.
    inflows
        What came in through each wall, if it has walls.
    reacted
        What the reaction added.
    overshoot
        The furthest that a value lay outside its bounds before it was put back.
    residual, rounding
        The L1 norm of what the equations leave over, and how much of that rounding may cause.
    resolution
        The change in a cell that the rounding of φ can hide.
    """

    low: float
    high: float
    total: float
    outflow: float = 0.0
    inflows: tuple[float, ...] = ()
    reacted: float = 0.0
    overshoot: float = 0.0
    residual: float = 0.0
    rounding: float = 0.0
    resolution: float = 0.0


@dataclass(frozen=True)
class Work:
    """Iterations, and applications of an operator, on the fine grid."""

    newton: int = 0
    krylov: int = 0
    applications: int = 0

    def __add__(self, other: "Work") -> "Work":
        return Work(self.newton + other.newton, self.krylov + other.krylov, self.applications + other.applications)


@dataclass(frozen=True)
class StageResult:
    """The outcome of an implicit stage, or None if its solution was not found, and what the search took."""

    outcome: Outcome | None
    work: Work
