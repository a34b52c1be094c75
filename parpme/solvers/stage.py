"""What a method asks of the nonlinear solver, and what it gets back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parpme.model.region import Range
from parpme.terms.accounts import Accounts

NEGLIGIBLE = 1e-140
"""Deviations whose squares would underflow in a Krylov method."""

Guess = Sequence[tuple[float, np.ndarray]]
"""Fields, and the factors that combine them into a first guess. With none, the solver makes its own."""


@dataclass(frozen=True)
class Stage:
    """The problem u - γ Σ weight · A φ(u) - `local_time` Σ r(u) = ρ, to be solved to a relative `tolerance`.

    `seen` is the range that u has had so far, on which φ is known to be defined. The terms' data are taken at the
    `time`. The local terms are `is_stiff` if Newton's method is likely to stall on them, and `may_grow` with u. u is
    expected `near` some values, by default those seen. If only some connected parts are `moving`, that flags their
    cells, and in the others u is ρ.
    """

    rho: np.ndarray
    gamma: float
    seen: Range
    tolerance: float
    time: float = 0.0
    local_time: float = 0.0
    is_stiff: bool = False
    near: Range | None = None
    moving: np.ndarray | None = None
    may_grow: bool = True


@dataclass(frozen=True)
class Outcome:
    """What a stage, explicit or implicit, made of u. Amounts are totals over all cells.

    Attributes
    ----------
    low, high, total
        The minimum, maximum and sum of the new values.
    gains
        What the terms that depend on u have added.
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
    gains: Accounts = field(default_factory=dict)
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


class StageSolver:
    """Solves the implicit stages of a system. All methods are collective."""

    snes: Any = None
    ksp: Any = None
    """PETSc's solvers, if it has any."""

    def solve(self, stage: Stage, guess: Guess, u: np.ndarray) -> StageResult:
        """Put the solution in `u`, which may be one of the fields of the guess."""
        raise NotImplementedError

    def for_another_run(self) -> "StageSolver":
        """One that has learnt nothing of this run. It shares this one's fields, and is not to be destroyed."""
        return self

    def destroy(self) -> None:
        """Release the PETSc objects."""
