"""The methods that take each step either by RKL2 or by BDF2."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from parpme.data.step_means import StepEnd
from parpme.errors import InputError, RunError
from parpme.solvers.stage import StageSolver, Work
from parpme.stepping.history import History
from parpme.stepping.method import Method, Trial
from parpme.stepping.methods.bdf2 import Bdf2
from parpme.stepping.methods.costs import Costs, Iterations
from parpme.stepping.methods.legendre import Rkl2, StabilisedSteps
from parpme.stepping.methods.legendre_stages import stages_for
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.equation import Equation
from parpme.system.state import State
from parpme.system.system import Cfl, System
from parpme.terms.sources.forcing import Forcing


@dataclass(frozen=True)
class SwitchTuning:
    """Which of the two takes a step, besides their costs."""

    longer: float = (Bdf2.error_constant / Rkl2.error_constant) ** (1 / 3)
    """How much longer RKL2's steps are, for the same error."""
    most_limits: float = 1e9
    """A step of more explicit limits is BDF2's, as the stages would lose all digits to rounding."""
    steep_sink: float = 100.0
    """So is one with a sink that is stiff even in one part in so many of the step. That would take endless stages."""
    most_cut: float = 4.0
    """A step is cut by up to this factor to let RKL2 take it under drift. One that could be longer still is BDF2's."""
    usual_steps: float = 300.0
    """About so many of BDF2's steps follow a drifting front as well as RKL2's do at their limit."""
    slack: float = 1 + 1e-4
    """The slope of a flux is known about so closely."""
    fewest_stages: int = 4
    """RKL2 steps with fewer follow even the stiffest modes. A twin's leave those undamped, unseen by its estimates."""


SWITCH = SwitchTuning()


class Rkl2OrBdf2(Method):
    """The two share the history. A subclass chooses between them."""

    order, depth = 2, 2

    def __init__(self, plan: Plan, system: System, solver: StageSolver) -> None:
        super().__init__(plan, system, solver)
        self._rkl2, self._bdf2 = Rkl2(plan, system, solver), Bdf2(plan, system, solver)

    @classmethod
    def fields(cls, plan: Plan) -> float:
        history = cls.depth + 2  # Both count it.
        return Rkl2.fields(plan) + (Bdf2.fields(plan) - history) * cls.is_implicit(plan.equation)

    def cfl(self, state: State, forcing: Forcing) -> Cfl:
        """Automatic steps may keep to the limit that a drift sets for RKL2."""
        cfl = super().cfl(state, forcing)
        if self.plan.equation.is_symmetric or self.plan.time.step != "auto":
            return cfl
        limit = self._rkl2.drift_limit(state.time, self.system.reachable(state, forcing))
        return replace(cfl, limit=limit) if limit and self._keeps_to(limit, state) else cfl

    def _keeps_to(self, limit: float, state: State) -> bool:
        raise NotImplementedError

    def _longest_stable(self, state: State, step: Step) -> float:
        """The longest stable step of RKL2, with a step's data. It allows for the rounding of a step at the limit."""
        if self.plan.equation.is_symmetric:
            return math.inf
        values = self.system.reachable(state, step.forcing)
        return SWITCH.slack * min(self._rkl2.drift_limit(t, values) for t in (step.start, step.end))

    def twin_cost(self, state: State, joined: float) -> float:
        stabilised = state.recall(StabilisedSteps).rkl2_steps / state.step
        return stabilised / math.sqrt(joined) + (1 - stabilised) * super().twin_cost(state, joined)

    def error_ratio(self, run: State, twin: State) -> float:
        if run.recall(StabilisedSteps).rkl2_steps < run.step:
            return 1.0
        return Rkl2.mean_error_constant(twin) / Rkl2.mean_error_constant(run)

    def estimates_follow_error(self, state: State) -> bool:
        has_enough_stages = state.operator_applications >= SWITCH.fewest_stages * state.step
        return has_enough_stages or not state.recall(StabilisedSteps).rkl2_steps


class MostlyRkl2(Rkl2OrBdf2):
    """RKL2, but for the steps with a steep sink."""

    @classmethod
    def is_implicit(cls, equation: Equation) -> bool:
        return bool(equation.local)

    def advance(self, history: History, state: State, step: Step) -> Trial:
        if _has_steep_sink(step):
            return self._bdf2.advance(history, state, step)
        if (limit := self._longest_stable(state, step)) >= step.dt:
            return self._rkl2.advance(history, state, step)
        if self.plan.time.step == "auto" and limit:  # The velocity has grown during the step.
            return Trial(history.spare, [], Work(), self)
        raise InputError(
            f"with this drift RKL2 is unstable in steps above {limit:.3g}, and the one at t = {step.start:g} is "
            f'{step.dt:.3g}. Use "bdf2" or "fastest"' + ', or time.step = "auto".' * bool(limit) + "." * (not limit),
            "time.method",
        )

    def _keeps_to(self, limit: float, state: State) -> bool:
        return True


class Fastest(Rkl2OrBdf2):
    """Whichever does the less work; unless a function of a step's ends tells if another run's steps `were_implicit`."""

    def __init__(
        self, plan: Plan, system: System, solver: StageSolver,
        were_implicit: Callable[[float, float], bool] | None = None,
    ) -> None:  # fmt: skip
        super().__init__(plan, system, solver)
        self._costs, self._were_implicit = Costs.of(plan.equation), were_implicit

    @classmethod
    def takes_means(cls, equation: Equation) -> bool:
        """Such steps are BDF2's."""
        return True

    def advance(self, history: History, state: State, step: Step) -> Trial:
        wasted = Work()
        is_stable = step.dt <= self._longest_stable(state, step)
        if not is_stable and self._were_implicit and not self._were_implicit(step.start, step.end):
            raise RunError("the twin's steps are too long for RKL2.")
        if is_stable and not (_has_steep_sink(step) or isinstance(step.end, StepEnd)):
            stiffness = self._rkl2.stiffness(state, step)
            if self._prefers_rkl2(stiffness.limits, state, step):
                if (trial := self._rkl2.advance_with(stiffness, history, state, step)).stages:
                    return trial
                wasted = trial.work
        trial = self._bdf2.advance(history, state, step)  # It keeps the bounds at any length.
        memos = (state.recall(Iterations).after(trial.work),) if trial.work.newton else ()
        return replace(trial, work=trial.work + wasted, memos=memos)

    def _keeps_to(self, limit: float, state: State) -> bool:
        """So it does if that is the cheaper way through the whole run, or if the steps would be little longer."""
        if self._were_implicit:
            return False
        (start, end), explicit = self.plan.time.interval, self.system.fastest_time(state)
        if limit < SWITCH.most_limits * explicit:
            stages = (end - start) / limit * stages_for(limit / explicit)
            if self._costs.stage * stages < SWITCH.usual_steps * self._costs.of_implicit_step(Iterations()):
                return True
        return (state.next_step or math.inf) < SWITCH.most_cut * limit

    def _prefers_rkl2(self, limits: float, state: State, step: Step) -> bool:
        if not limits < SWITCH.most_limits:
            return False
        if self._were_implicit:
            return not self._were_implicit(step.start, step.end)
        implicit = self._costs.of_implicit_step(state.recall(Iterations))
        return self._costs.stage * stages_for(limits) < SWITCH.longer * implicit

    def describe(self, state: State) -> str:
        return f"{state.recall(StabilisedSteps).rkl2_steps} steps by rkl2, the others by bdf2"

    def twin(
        self, plan: Plan, solver: StageSolver, were_implicit: Callable[[float, float], bool], joined: float
    ) -> Method:
        """It chooses as this run did, for the errors of the two methods differ in sign."""
        return type(self)(plan, self.system, solver, were_implicit)


def _has_steep_sink(step: Step) -> bool:
    return step.imex.is_stiff(step.dt / SWITCH.steep_sink)
