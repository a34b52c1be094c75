"""Take each step by BDF2 or by RKL2, whichever does the less work. Work is counted, so that runs repeat."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

from parpme.model.phi import General
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.timestepping.bdf2 import Bdf2
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Step, Trial
from parpme.timestepping.legendre import Rkl2, stages_for
from parpme.timestepping.second_order import CONSTANTS, SecondOrder

OVERHEAD = 40_000
"""What a call costs however small the grid is, in cells of a fused stage."""
USUAL = (2.5, 5.0)
"""The Newton and Krylov iterations that are expected of an implicit step before one has been taken."""
LONGER = (CONSTANTS["bdf2"] / CONSTANTS["rkl2"]) ** (1 / 3)
"""How much longer RKL2's steps are, for the same error."""
MOST_LIMITS = 1e9
"""A step of more explicit limits is never RKL2's: its stages would lose all digits to rounding."""


def costs(plan: Plan) -> tuple[float, float, float]:
    """Of an explicit stage, a Newton iteration and a Krylov iteration, in fused stages of one cell."""
    operator = sum(12.0 if term.operator.backend == "fft" else 1 + term.operator.row_length / 8 for term in plan.terms)
    phi = sum(1.0 if term.phi.closed_form else 10.0 for term in plan.terms) + 3 * (plan.problem.reaction is not None)
    inverse = sum(100.0 if isinstance(term.phi, General) else 3.0 for term in plan.terms) + 100 * (len(plan.terms) > 1)
    is_fused = len(plan.terms) == 1 and plan.terms[0].operator.fuses
    cells, calls = plan.problem.grid.size, OVERHEAD * (1 if plan.domain.is_plain else 2)
    return (
        cells * (phi if is_fused else operator + 2 * phi + 2) + calls * (1 if is_fused else 3),
        cells * (2 * operator + 4 * inverse + 5) + 15 * calls,
        cells * (operator + 10) + 8 * calls,
    )


def _has_steep_sink(step: Step) -> bool:
    return bool(step.shares and step.shares.is_stiff(step.dt / 100))


class MostlyRkl2(SecondOrder):
    """RKL2; but a step with a steep sink, which would take endless stages, is BDF2's."""

    def __init__(self, system: SemiDiscrete) -> None:
        super().__init__(system)
        self._rkl2, self._bdf2 = Rkl2(system), Bdf2(system) if system.reaction else None
        self.solver = self._bdf2.solver if self._bdf2 else None

    @staticmethod
    def fields(plan: Plan) -> float:
        return Fastest.fields(plan) if plan.problem.reaction else Rkl2.fields(plan)

    def advance(self, history: History, state: State, step: Step) -> Trial:
        return (self._bdf2 if self._bdf2 and _has_steep_sink(step) else self._rkl2).advance(history, state, step)


class Fastest(SecondOrder):
    """Both integrators, which share the history."""

    def __init__(self, system: SemiDiscrete) -> None:
        super().__init__(system)
        self._bdf2, self._rkl2 = Bdf2(system), Rkl2(system)
        self.solver, self._costs = self._bdf2.solver, costs(system.plan)
        self._is_implicit: Callable[[float, float], bool] | None = None

    @staticmethod
    def fields(plan: Plan) -> float:
        return Bdf2.fields(plan) + Rkl2.fields(plan) - 4

    def choosing(self, is_implicit: Callable[[float, float], bool]) -> "Fastest":
        """The same parts, but a function of a step's two ends says which takes it. Their errors differ in sign."""
        other = copy.copy(self)
        other._is_implicit = is_implicit
        return other

    def _prefers_rkl2(self, state: State, step: Step) -> bool:
        limits = math.inf if _has_steep_sink(step) else self._rkl2.stiffness(state, step).limits
        if not limits < MOST_LIMITS:
            return False
        if self._is_implicit:
            return not self._is_implicit(state.time, step.end)
        (stage, newton, krylov), counts = self._costs, state.usual_iterations or USUAL
        return stage * stages_for(limits) < LONGER * (newton * counts[0] + krylov * counts[1])

    def advance(self, history: History, state: State, step: Step) -> Trial:
        if self._prefers_rkl2(state, step):
            trial = self._rkl2.advance(history, state, step)
            if trial.stages:
                return trial
            second = self._bdf2.advance(history, state, step)  # It keeps the bounds at any length.
            return replace(
                second, work=replace(second.work, applications=second.work.applications + trial.work.applications)
            )
        return self._bdf2.advance(history, state, step)
