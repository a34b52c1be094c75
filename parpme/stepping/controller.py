"""Whether a step is accepted, and how long the next may be. Controllers keep what they learn in the run's state."""

import math
from dataclasses import dataclass, replace
from typing import Any

from parpme.stepping.choice import StepChooser
from parpme.stepping.clock import Clock, shortest_step
from parpme.stepping.error_scale import ErrorScale
from parpme.stepping.history import History
from parpme.stepping.method import Method, Trial
from parpme.stepping.plan import Plan
from parpme.stepping.step import Cause, Step
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.sources.forcing import NO_FORCING


@dataclass(frozen=True)
class ControlTuning:
    """How the length of a step follows from the error of the last. The numbers are what worked on the benchmarks."""

    safety: float = 0.9
    """A step is this share of the ideal one, which would just meet the tolerance, so that few are rejected."""
    least_factor: float = 0.1
    most_factor: float = 4.0
    """Its length changes by a factor between these, as the estimate says little of lengths that are far off."""
    noisy_shrinking: float = 0.9
    noisy_growing: float = 0.95
    noisy_most_factor: float = 2.0
    """Beyond first order the estimate is noisy at a front. The factor is then the least of: itself times the first,
    its root times the second, and the third."""
    ramp_error: float = 0.01
    ramp_safety: float = 0.65
    ramp_most_factor: float = 6.0
    """But up to that share of the tolerance, as in a run's first steps, the safety and the largest factor are these."""
    rungs: int = 8
    """Factors are rounded down to so many in each doubling, so that the solver's rounding does not change them."""
    rung_slack: float = 1e-6
    """One that is this share of a rung below the next is on it, but for rounding."""
    whole_share: float = 0.99
    """A step of less than this share of its proposal has been cut short."""
    halved_share: float = 0.49
    """To land on a stop, the clock cuts a step to no less than half, and this is that but for rounding."""


CONTROL = ControlTuning()


@dataclass(frozen=True)
class Verdict:
    """Whether a trial is accepted, how long the next one may be, and the `cause` that keeps the steps short.

    The `memos` join the state's memory.
    """

    accepted: bool
    proposal: float
    cause: Cause | None = None
    memos: tuple[Any, ...] = ()


class Controller:
    """What the time loop asks about its steps. All is collective.

    Attributes
    ----------
    is_adaptive
        Whether it compares a step with the one before, whose field a restart then needs.
    fields
        How many it takes.
    """

    is_adaptive = False
    fields = 0

    def __init__(self, plan: Plan, system: System, method: Method, clock: Clock) -> None:
        self._plan, self._system, self._method, self.clock = plan, system, method, clock

    def check_start(self, state: State) -> None:
        """Refuse, before any work is done, a run that cannot succeed."""

    def is_finished(self, state: State) -> bool:
        """Whether a state is the end of the run."""
        raise NotImplementedError

    def proposal(self, state: State) -> float:
        """The longest step to try first from a state."""
        raise NotImplementedError

    def choose(self, state: State, proposal: float) -> Step:
        """The step to try, of at most that length."""
        raise NotImplementedError

    def shortened(self, state: State, end: float) -> Step:
        """The step to a time that lies within one that it has accepted."""
        raise NotImplementedError

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        """Judge a trial that came from a `proposal`. It is `retried` if a solve for this step has failed."""
        raise NotImplementedError


class StepController(Controller):
    """Takes the given steps up to the clock's end, or else the longest that the terms allow."""

    def __init__(
        self, plan: Plan, system: System, method: Method, clock: Clock, chooser: StepChooser | None = None
    ) -> None:
        super().__init__(plan, system, method, clock)
        self._chooser = chooser or StepChooser(method, clock)

    def check_start(self, state: State) -> None:
        self.clock.check_first_step(state.time, self._method.cfl(state, NO_FORCING).limit)

    def is_finished(self, state: State) -> bool:
        return state.time >= self.clock.time.interval[1]

    def proposal(self, state: State) -> float:
        return state.next_step or math.inf

    def choose(self, state: State, proposal: float) -> Step:
        return self._chooser.choose(state, proposal)

    def shortened(self, state: State, end: float) -> Step:
        return replace(self._chooser, clock=self.clock.with_stop(end)).choose(state, math.inf)

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        """Steps that were shortened for the solver's sake double until the proposal no longer holds them back."""
        cause = step.cause or (Cause.SOLVER if proposal < math.inf else None)
        if retried:
            return Verdict(True, proposal, cause)
        return Verdict(True, 2 * proposal if step.dt > CONTROL.halved_share * proposal else math.inf, cause)


class AdaptiveController(StepController):
    """Also holds each step's estimated L1 error to the tolerance."""

    is_adaptive = True

    def __init__(self, plan: Plan, system: System, method: Method, clock: Clock) -> None:
        # The estimate would take a change of chords for an error. They follow the tolerance instead.
        super().__init__(plan, system, method, clock, StepChooser(method, clock, narrows_chords=False))
        self._scale = ErrorScale(plan, system, *clock.time.interval)

    def proposal(self, state: State) -> float:
        # A first step of this share leaves the tolerance as its error, whatever its order is at rough data.
        share = math.sqrt(self._plan.tolerance) if self._method.order > 1 else 1.0
        return state.next_step or share * self._system.fastest_time(state)

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        error, record = self._scale.measure(history, state, step, trial)
        if brief := self._chooser.brief(state.time):
            # The errors that a rough series causes alternate, and do not add up. So each may be as large as the run's.
            error = min(
                error, max(error * math.sqrt(self._plan.tolerance), (step.dt / brief) ** (self._method.order + 1))
            )
        following = step.dt * on_rung(_factor(error, self._method.order), CONTROL.rungs)
        if error > 1 and step.dt > 2 * shortest_step(state.time):
            return Verdict(False, following)
        # A step that was cut short to land on a stop says little about a longer one.
        has_landed = step.dt < CONTROL.whole_share * proposal and step.cause in (None, Cause.CFL, Cause.CHORD)
        if has_landed and following >= step.dt:
            following = max(following, proposal)
        return Verdict(True, following, step.cause or (Cause.SOLVER if retried else Cause.ERROR), (record,))


def on_rung(factor: float, rungs: int) -> float:
    """A factor, rounded down to one of so many in each doubling."""
    return 2.0 ** (math.floor(rungs * math.log2(factor) + CONTROL.rung_slack) / rungs)


def _factor(error: float, order: int) -> float:
    """The next step over one whose error was this share of what is allowed."""
    ideal = error ** (-1 / (order + 1)) if error else math.inf
    factor = min(CONTROL.most_factor, max(CONTROL.least_factor, CONTROL.safety * ideal))
    if order == 1:
        return factor
    if error > CONTROL.ramp_error:
        slower = factor * CONTROL.noisy_shrinking, math.sqrt(factor) * CONTROL.noisy_growing
        return min(*slower, CONTROL.noisy_most_factor)
    return min(CONTROL.ramp_safety * ideal, CONTROL.ramp_most_factor)
