"""Take each step by BDF2 or by RKL2. Work is counted and not timed, so that runs repeat."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from parpme.errors import InputError
from parpme.model.phi import General
from parpme.solvers.stage import StageSolver, Work
from parpme.stepping.history import History
from parpme.stepping.method import Method, Trial
from parpme.stepping.methods.bdf2 import Bdf2
from parpme.stepping.methods.legendre import Rkl2, StabilisedSteps, error_constant, stages_for
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.equation import Equation
from parpme.system.state import State
from parpme.system.system import System

OVERHEAD = 40_000
"""What a call costs however small the grid is, in cells of a fused stage."""
USUAL = (2.5, 5.0)
"""The Newton and Krylov iterations that are expected of an implicit step before one has been taken."""
LONGER = (Bdf2.error_constant / Rkl2.error_constant) ** (1 / 3)
"""How much longer RKL2's steps are, for the same error."""
ROUNDED_LIMITS = 1e9
"""A step of more explicit limits is never RKL2's: its stages would lose all digits to rounding."""
STEEP = 100
"""A sink that is stiff in so small a part of a step would take RKL2 endless stages."""
FEWEST_STAGES = 4
"""RKL2 steps with fewer follow even the stiffest modes. A twin's leave those undamped, and its estimates miss that."""
SHARED_FIELDS = 4
"""The history, which both methods count."""


class Iterations(NamedTuple):
    """Running means of the Newton and Krylov iterations in an implicit step."""

    usual_iterations: Sequence[float] = ()

    def after(self, work: Work) -> "Iterations":
        """The same with one more step, which counts for a quarter."""
        counts = work.newton, work.krylov
        return Iterations([(3 * mean + count) / 4 for mean, count in zip(self.usual_iterations or counts, counts)])


def costs(equation: Equation) -> tuple[float, float, float]:
    """Of an explicit stage, a Newton iteration and a Krylov iteration, in fused stages of one cell."""
    terms = equation.terms
    operator = sum(term.spec.cost for term in terms)
    phi = sum(1.0 if term.phi.closed_form else 10.0 for term in terms) + 3 * len(equation.local)
    inverse = sum(100.0 if isinstance(term.phi, General) else 3.0 for term in terms) + 100 * (len(terms) > 1)
    is_fused = len(terms) == 1 and terms[0].spec.has_sweep
    cells, calls = equation.problem.grid.size, OVERHEAD * (1 if all(term.spec.is_uniform for term in terms) else 2)
    return (
        cells * (phi if is_fused else operator + 2 * phi + 2) + calls * (1 if is_fused else 3),
        cells * (2 * operator + 4 * inverse + 5) + 15 * calls,
        cells * (operator + 10) + 8 * calls,
    )


class MostlyRkl2(Method):
    """RKL2; but a step with a steep sink is BDF2's. The two share the history."""

    order, depth = 2, 2

    def __init__(self, plan: Plan, system: System, solver: StageSolver) -> None:
        super().__init__(plan, system, solver)
        self._rkl2, self._bdf2 = Rkl2(plan, system, solver), Bdf2(plan, system, solver)

    @classmethod
    def check(cls, equation: Equation) -> None:
        if not equation.is_symmetric:
            raise InputError('RKL2 is stable only for symmetric operators. Use "bdf2" or "fastest".', "time.method")

    @classmethod
    def is_implicit(cls, equation: Equation) -> bool:
        return bool(equation.local)

    @classmethod
    def fields(cls, plan: Plan) -> float:
        return Rkl2.fields(plan) + (Bdf2.fields(plan) - SHARED_FIELDS) * cls.is_implicit(plan.equation)

    def advance(self, history: History, state: State, step: Step) -> Trial:
        return (self._bdf2 if step.imex.is_stiff(step.dt / STEEP) else self._rkl2).advance(history, state, step)

    def twin_cost(self, state: State, joined: float) -> float:
        stabilised = state.recall(StabilisedSteps).rkl2_steps / state.step
        return stabilised / math.sqrt(joined) + (1 - stabilised) * super().twin_cost(state, joined)

    def error_ratio(self, run: State, twin: State) -> float:
        return error_constant(twin) / error_constant(run) if run.recall(StabilisedSteps).rkl2_steps == run.step else 1.0

    def estimates_follow_error(self, state: State) -> bool:
        return not state.recall(StabilisedSteps).rkl2_steps or state.operator_applications >= FEWEST_STAGES * state.step


class Fastest(MostlyRkl2):
    """Whichever of the two does the less work; unless a function of a step's ends tells if it `is_implicit`."""

    def __init__(
        self, plan: Plan, system: System, solver: StageSolver, is_implicit: Callable[[float, float], bool] | None = None
    ) -> None:
        super().__init__(plan, system, solver)
        self._costs, self._is_implicit = costs(plan.equation), is_implicit

    @classmethod
    def check(cls, equation: Equation) -> None:
        """BDF2 takes what RKL2 cannot."""

    @classmethod
    def is_implicit(cls, equation: Equation) -> bool:
        return True

    def _prefers_rkl2(self, limits: float, state: State, step: Step) -> bool:
        if not limits < ROUNDED_LIMITS:
            return False
        if self._is_implicit:
            return not self._is_implicit(step.start, step.end)
        (stage, newton, krylov), counts = self._costs, state.recall(Iterations).usual_iterations or USUAL
        return stage * stages_for(limits) < LONGER * (newton * counts[0] + krylov * counts[1])

    def advance(self, history: History, state: State, step: Step) -> Trial:
        wasted = Work()
        if self.plan.equation.is_symmetric and not step.imex.is_stiff(step.dt / STEEP):
            stiffness = self._rkl2.stiffness(state, step)
            if self._prefers_rkl2(stiffness.limits, state, step):
                if (trial := self._rkl2.advance_with(stiffness, history, state, step)).stages:
                    return trial
                wasted = trial.work
        trial = self._bdf2.advance(history, state, step)  # It keeps the bounds at any length.
        memos = (state.recall(Iterations).after(trial.work),) if trial.work.newton else ()
        return replace(trial, work=trial.work + wasted, memos=memos)

    def describe(self, state: State) -> str:
        return f"{state.recall(StabilisedSteps).rkl2_steps} steps by rkl2, the others by bdf2"

    def twin(
        self, plan: Plan, solver: StageSolver, were_implicit: Callable[[float, float], bool], joined: float
    ) -> Method:
        """It chooses as this run did, for the errors of the two methods differ in sign."""
        return type(self)(plan, self.system, solver, were_implicit)
