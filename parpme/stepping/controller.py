"""How long each step is, and whether it is accepted. Controllers keep what they learn in the run's state."""

import math
from dataclasses import dataclass, replace
from typing import Any

from parpme.data.survey import WINDOWS
from parpme.errors import RunError
from parpme.model.phi.base import EPS
from parpme.solvers.stage import NEGLIGIBLE
from parpme.stepping.clock import Clock, cfl_refusal
from parpme.stepping.history import History
from parpme.stepping.imex import SLOWED_COURANT, blow_up, split_for
from parpme.stepping.method import ErrorRecord, Method, Trial
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.sources.forcing import NO_FORCING

SAFETY = 0.9
FADED = 1e-3
"""A solution smaller than this share of what it was is measured against that share."""
VANISHED = 1e-6
"""The same in a run that is to have a given accuracy."""
MOVING = 4.0
"""A solution's size counts up to this many times its whole change."""
RISING = 0.03
"""The same for what a source is about to make it."""
ROOMY = 0.5
"""A step that takes less than this share of the CFL limit has room for narrower chords."""
NARROWING, NARROWEST = 4.0, 1e6
"""They are narrowed by this factor at a time, and to this at most. Their error is then below any step's."""
RAMP = 6.0
"""The most that a step of second order grows by, where its error is far below the tolerance."""
LARGEST_ERROR = 1e9
"""No step counts with more than this many times what it was allowed, as one that was allowed nothing would."""


@dataclass(frozen=True)
class Verdict:
    """Whether a trial is accepted, and how long the next one may be.

    `cause` is the key of `pace.CAUSES` that keeps the steps short. The `memos` join the state's memory.
    """

    accepted: bool
    proposal: float
    cause: str | None = None
    memos: tuple[Any, ...] = ()


class StepController:
    """Takes the given steps, or else the longest that the CFL limit and the source allow."""

    is_adaptive = False
    most_growth = 0.25
    """The largest Δt f' of a reaction."""

    fields = 0
    """How many it takes."""
    forcing_accuracy = 0.0
    """The relative accuracy that is enough for the sources' integrals."""

    def __init__(self, plan: Plan, system: System, method: Method, clock: Clock) -> None:
        self._plan, self._system, self._method, self.clock, self._time = plan, system, method, clock, clock.time
        self.tolerance, self._faded = plan.tolerance, VANISHED if plan.time.accuracy else FADED
        self._span = self._time.interval[1] - self._time.interval[0]

    def check_start(self, state: State) -> None:
        """Refuse, before any work is done, a run that the CFL limit rules out."""
        self.clock.check_first_step(state.time, self._method.cfl(state, NO_FORCING).limit)

    def is_finished(self, state: State) -> bool:
        """Whether a state is the end of the run."""
        return state.time >= self._time.interval[1]

    def proposal(self, state: State) -> float:
        """The longest step to try first from a state."""
        return state.next_step or math.inf

    def choose(self, state: State, proposal: float) -> Step:
        """A step of at most that length that the CFL limit allows; if it is automatic, one that follows the source."""
        time, t, sources = self._time, state.time, self._system.sources
        longest, most_hidden, cause = max(proposal, _shortest(t)), math.inf, None
        automatic = time.monotone and not self.clock.is_given
        if not self.clock.is_given and sources.varies:
            longest, most_hidden = min(longest, self._span / WINDOWS), self._most_hidden(state, sources.coming(t))
        if not self.clock.is_given and (straight := self._system.timeline.longest(t)) < longest:
            longest, cause = straight, "walls"
        if automatic and SAFETY * (cfl := self._method.cfl(state, NO_FORCING)).limit < longest:
            longest, cause = SAFETY * cfl.limit, "chord" if cfl.has_chords else "cfl"
        while True:
            end = self.clock.target(t, longest)
            if not end > t:
                raise RunError(
                    f"the step at t = {t:g} is too short to change t. Raise time.tolerance, or use theta = 1."
                )
            if most_hidden < math.inf and end - t < max(1e-13 * self._span, 256 * math.ulp(t)):
                most_hidden = math.inf  # A jump in a source that has nothing to go by.
            forcing = sources.over(t, end, most_hidden, self.forcing_accuracy)
            if forcing.hidden > most_hidden:
                longest, cause = (end - t) / 2, "source"
                continue
            if sources or not automatic:  # Otherwise it is known already.
                cfl = self._method.cfl(state, forcing)
            limit = cfl.limit
            if end - t <= limit * (1 + 1e-9) + 4 * math.ulp(end):  # A step at the limit, up to the rounding of t.
                step = Step(t, end, min(end - t, limit), forcing, cfl, min((end - t) / limit, 1.0), cause)
                step = self._with_narrow_chords(state, step)
            elif not time.monotone:
                step = Step(t, end, end - t, forcing, cfl, (end - t) / limit if limit else math.inf, cause)
            elif automatic:
                longest, cause = max(SAFETY * limit, (end - t) / 4), cause or "cfl"
                continue
            else:
                raise cfl_refusal(end - t, limit, time, t)
            if isinstance(fitted := self._with_split(state, step), Step):
                return fitted
            longest, cause = fitted, "reaction"

    def _with_narrow_chords(self, state: State, step: Step) -> Step:
        """A step with the narrowest chords of φ that its length allows, so that short steps solve the true equation."""
        if self.is_adaptive:  # Its estimate would take a change of chords for an error. They follow its tolerance.
            return step
        narrowing = NARROWING
        while self._time.epsilon is None and step.cfl.has_chords and 0 < step.courant < ROOMY and narrowing < NARROWEST:
            cfl = self._system.cfl(state, step.forcing, narrowing * self._plan.chord_narrowing)
            if step.dt > SAFETY * cfl.limit:
                break
            step, narrowing = replace(step, cfl=cfl, courant=step.dt / cfl.limit), NARROWING * narrowing
        return step

    def _with_split(self, state: State, step: Step) -> Step | float:
        """A step with its split of the local terms, or the length that they cut it to."""
        if not self._system.local:
            return step
        courant = max(step.courant, SLOWED_COURANT * self._system.slows_cells(state.time))
        found = split_for(
            self._system, state, step.end, step.forcing, wanted=self._method.explicit_share,
            spare=1 - courant if courant <= 1 else 1.0, growth=self.most_growth,
        )  # fmt: skip
        if isinstance(found, float) and found < _shortest(state.time) + 1e-300:
            raise blow_up(state.time, state, is_steady=self._time.is_steady)
        return found if isinstance(found, float) else replace(step, imex=found)

    def _most_hidden(self, state: State, coming: float) -> float:
        """How much of the source's doing a step may hide: no more than the error that the whole run is to have."""
        (low, high), seen = self._system.reachable(state), state.seen
        size = max(high - low, FADED * (seen[1] - seen[0]), FADED * coming)
        return 0.1 * math.sqrt(self.tolerance) * size + 16 * EPS * max(-low, high) + NEGLIGIBLE

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        """Judge a trial that came from a `proposal`. It is `retried` if a solve for this step has failed."""
        cause = step.cause or ("solver" if proposal < math.inf else None)
        if retried:
            return Verdict(True, proposal, cause)
        # Steps that were shortened for the solver's sake double until they are the given ones again.
        return Verdict(True, 2 * proposal if step.dt > 0.49 * proposal else math.inf, cause)


class AdaptiveController(StepController):
    """Also holds each step's estimated L1 error to the tolerance."""

    is_adaptive = True

    def proposal(self, state: State) -> float:
        # A first step of this share leaves the tolerance as its error, whatever its order is at rough data.
        share = math.sqrt(self.tolerance) if self._method.order > 1 else 1.0
        return state.next_step or share * self._system.fastest_time(state)

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        error, record = self._measure(history, state, step, trial)
        # The factor is rounded down to a power of 2^(1/8), so that a solver's rounding does not change it.
        ideal = (error + 1e-30) ** (-1 / (self._method.order + 1))
        factor = min(4.0, max(0.1, SAFETY * ideal))
        if self._method.order > 1:  # At a front their estimate is noisy, so steps grow only half as fast as it allows.
            factor = min(factor * 0.9, math.sqrt(factor) * 0.95, 2.0) if error > 0.01 else min(0.65 * ideal, RAMP)
        following = step.dt * 2.0 ** (math.floor(8 * math.log2(factor) + 1e-6) / 8)
        if error > 1 and step.dt > 2 * _shortest(state.time):
            return Verdict(False, following)
        # A step that was cut short to land on a stop says little about a longer one.
        if following >= step.dt and step.dt < 0.99 * proposal and step.cause not in ("source", "walls", "reaction"):
            following = max(following, proposal)
        cause = step.cause or ("solver" if retried else "error")
        return Verdict(True, following, cause, (record,))

    def _measure(self, history: History, state: State, step: Step, trial: Trial) -> tuple[float, ErrorRecord]:
        """The estimated error over what the tolerance allows, and the record with this step in it."""
        error, norm, change = self._error(history, state, step, trial)
        (largest, travelled, (total, squares)), counted = state.recall(ErrorRecord), min(error, LARGEST_ERROR)
        largest = max(largest, norm) if error <= 1 or not self.is_adaptive else largest
        return error, ErrorRecord(largest, travelled + change, (total + counted, squares + counted**2))

    def _error(self, history: History, state: State, step: Step, trial: Trial) -> tuple[float, float, float]:
        """The estimated error over what the tolerance allows, the solution's size, and the step's change."""
        system, forcing, last, tolerance = self._system, step.forcing, trial.stages[-1], self.tolerance
        mesh, around, record = system.mesh, system.boundary_range(step.end), state.recall(ErrorRecord)
        centre = around.equilibrium(last.total / mesh.population)
        estimate, norm, change = map(mesh.integral, trial.method.estimate(history, step, trial, centre))
        if system.local:  # Such a term moves even a constant. That is measured against how far it will move.
            rate = max(step.imex.slopes.growth, step.imex.slopes.decay, 1 / self._span)
            gain = sum(
                stage.gains.get(name, 0.0) for stage in trial.stages for name in dict.fromkeys(system.local.accounts)
            )
            norm = max(norm, mesh.integral(abs(gain)) / (step.dt * rate))
        # A solution that dies out is measured against what it was, or the steps would never grow.
        size = max(norm, self._faded * record.largest_norm)
        # Mass that never moves does not count. What will move is foreseen as if it spread like √t.
        elapsed = step.end - self._time.interval[0] if record.travelled else 0.0
        moving = MOVING * (record.travelled + change) * math.sqrt(self._span / elapsed) if elapsed else math.inf
        allowed = tolerance * min(size, moving)
        if not history.gaps and self._method.order > 1:  # The estimate is all that the first step did.
            allowed *= 10
        # One that walls are about to drive is measured against what they will bring to the cells next to them.
        low, high = system.timeline.values.enclose(*around)
        if low < high:
            allowed = max(allowed, mesh.integral(tolerance * (high - low) * system.exposure(step.end)))
        if system.sources.varies and forcing.size:
            # Nor would they while a pulse rises from almost nothing: what it adds is measured against its height.
            added = abs(forcing.factor) * mesh.norm(forcing.values)
            coming = system.sources.coming(state.time) / (self._span / WINDOWS)
            growth = coming / ((forcing.size + forcing.hidden) / step.dt)
            allowed = max(allowed, min(tolerance * RISING * growth * norm, 4 * added))
        rounding = mesh.integral(32 * (EPS * abs(centre) + last.resolution) * mesh.population)
        noise = min(10 * self._plan.solver_tolerance, 1e-7) * norm + rounding
        return estimate / max(allowed, noise, mesh.integral(10 * NEGLIGIBLE)), norm, change


def _shortest(t: float) -> float:
    """An initial layer may be over sooner than t can tell."""
    return 64 * math.ulp(t)
