"""How long each step is, and whether it is accepted. Controllers keep what they learn in the run's state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from parpme.errors import RunError
from parpme.model.phi.base import EPS
from parpme.semidiscrete.source import NO_FORCING
from parpme.semidiscrete.state import State
from parpme.semidiscrete.survey import WINDOWS
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.assembly import NEGLIGIBLE
from parpme.timestepping.clock import Clock, cfl_refusal
from parpme.timestepping.explicit import SLOWED_COURANT
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Integrator, Step, Trial
from parpme.timestepping.reactions import blow_up, share_out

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

    `cause` is the key of `pace.CAUSES` that keeps the steps short, and `norm` a size of the solution to remember.
    Other things that the controller has `learnt` are given by the names of the state's fields.
    """

    accepted: bool
    proposal: float
    cause: str | None = None
    norm: float = 0.0
    learnt: Mapping[str, Any] = field(default_factory=dict)


class StepController:
    """Takes the given steps, or else the longest that the CFL limit and the source allow."""

    is_adaptive = False
    most_growth = 0.25
    """The largest Δt f' of a reaction."""

    def __init__(self, system: SemiDiscrete, integrator: Integrator, clock: Clock) -> None:
        self._system, self._integrator, self.clock, self._time = system, integrator, clock, clock.time
        self.tolerance, self._faded = system.plan.tolerance, VANISHED if system.plan.time.accuracy else FADED
        self._span = self._time.interval[1] - self._time.interval[0]

    def check_start(self, state: State) -> None:
        """Refuse, before any work is done, a run that the CFL limit rules out."""
        self.clock.check_first_step(state.time, self._integrator.cfl(state, NO_FORCING).limit)

    def proposal(self, state: State) -> float:
        """The longest step to try first from a state."""
        return state.next_step or math.inf

    def choose(self, state: State, proposal: float) -> Step:
        """A step of at most that length that the CFL limit allows; if it is automatic, one that follows the source."""
        time, t, source = self._time, state.time, self._system.source
        longest, most_hidden, cause = max(proposal, _shortest(t)), math.inf, None
        automatic = time.monotone and not self.clock.is_given
        if not self.clock.is_given and source and source.varies:
            longest, most_hidden = min(longest, self._span / WINDOWS), self._most_hidden(state, source.survey.coming(t))
        if not self.clock.is_given and (straight := self._system.watch.longest(t)) < longest:
            longest, cause = straight, "walls"
        if automatic and SAFETY * (cfl := self._integrator.cfl(state, NO_FORCING)).limit < longest:
            longest, cause = SAFETY * cfl.limit, "chord" if cfl.has_chords else "cfl"
        while True:
            end = self.clock.target(t, longest)
            if not end > t:
                raise RunError(
                    f"the step at t = {t:g} is too short to change t. Raise time.tolerance, or use theta = 1."
                )
            if most_hidden < math.inf and end - t < max(1e-13 * self._span, 256 * math.ulp(t)):
                most_hidden = math.inf  # A jump in a source that has nothing to go by.
            forcing = self._system.forcing(t, end, most_hidden)
            if forcing.hidden > most_hidden:
                longest, cause = (end - t) / 2, "source"
                continue
            if self._system.is_forced or not automatic:  # Otherwise it is known already.
                cfl = self._integrator.cfl(state, forcing)
            limit = cfl.limit
            if end - t <= limit * (1 + 1e-9) + 4 * math.ulp(end):  # A step at the limit, up to the rounding of t.
                step = Step(end, min(end - t, limit), forcing, cfl, min((end - t) / limit, 1.0), cause)
                step = self._with_narrow_chords(state, step)
            elif not time.monotone:
                step = Step(end, end - t, forcing, cfl, (end - t) / limit if limit else math.inf, cause)
            elif automatic:
                longest, cause = max(SAFETY * limit, (end - t) / 4), cause or "cfl"
                continue
            else:
                raise cfl_refusal(end - t, limit, time, t)
            if isinstance(fitted := self._with_shares(state, step), Step):
                return fitted
            longest, cause = fitted, "reaction"

    def _with_narrow_chords(self, state: State, step: Step) -> Step:
        """A step with the narrowest chords of φ that its length allows, so that short steps solve the true equation."""
        if self.is_adaptive:  # Its estimate would take a change of chords for an error. They follow its tolerance.
            return step
        narrowing = NARROWING
        while self._time.epsilon is None and step.cfl.has_chords and 0 < step.courant < ROOMY and narrowing < NARROWEST:
            cfl = self._system.cfl(state, step.forcing, narrowing)
            if step.dt > SAFETY * cfl.limit:
                break
            step, narrowing = replace(step, cfl=cfl, courant=step.dt / cfl.limit), NARROWING * narrowing
        return step

    def _with_shares(self, state: State, step: Step) -> Step | float:
        """A step with the shares of its reaction, or the length that the reaction cuts it to."""
        if not self._system.reaction:
            return step
        has_walls = any(term.operator.excess(state.time, term.phi) > 1 for term in self._system.explicit)
        courant = max(step.courant, SLOWED_COURANT * has_walls)
        found = share_out(
            self._system, state, step.end, step.forcing, wanted=self._integrator.explicit_share,
            spare=1 - courant if courant <= 1 else 1.0, growth=self.most_growth,
        )  # fmt: skip
        if isinstance(found, float) and found < _shortest(state.time) + 1e-300:
            raise blow_up(state.time, state, is_steady=self._time.is_steady)
        return found if isinstance(found, float) else replace(step, shares=found)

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
        share = math.sqrt(self.tolerance) if self._integrator.order > 1 else 1.0
        return state.next_step or share * self._system.fastest_time(state)

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        error, norm, learnt = self._measure(history, state, step, trial)
        # The factor is rounded down to a power of 2^(1/8), so that a solver's rounding does not change it.
        ideal = (error + 1e-30) ** (-1 / (self._integrator.order + 1))
        factor = min(4.0, max(0.1, SAFETY * ideal))
        if (
            self._integrator.order > 1
        ):  # At a front their estimate is noisy, so steps grow only half as fast as it allows.
            factor = min(factor * 0.9, math.sqrt(factor) * 0.95, 2.0) if error > 0.01 else min(0.65 * ideal, RAMP)
        following = step.dt * 2.0 ** (math.floor(8 * math.log2(factor) + 1e-6) / 8)
        if error > 1 and step.dt > 2 * _shortest(state.time):
            return Verdict(False, following)
        # A step that was cut short to land on a stop says little about a longer one.
        if following >= step.dt and step.dt < 0.99 * proposal and step.cause not in ("source", "walls", "reaction"):
            following = max(following, proposal)
        cause = step.cause or ("solver" if retried else "error")
        return Verdict(True, following, cause, norm if error <= 1 else 0.0, learnt)

    def _measure(self, history: History, state: State, step: Step, trial: Trial) -> tuple[float, float, dict[str, Any]]:
        """The estimated error over what the tolerance allows, the solution's size, and what the state is to keep."""
        error, norm, change = self._error(history, state, step, trial)
        (total, squares), counted = state.local_errors, min(error, LARGEST_ERROR)
        sums = total + counted, squares + counted**2
        return error, norm, {"travelled": state.travelled + change, "local_errors": sums}

    def _error(self, history: History, state: State, step: Step, trial: Trial) -> tuple[float, float, float]:
        """The estimated error over what the tolerance allows, the solution's size, and the step's change."""
        system, forcing, last, tolerance = self._system, step.forcing, trial.stages[-1], self.tolerance
        cells, volume, around = system.layout.population, system.grid.cell_volume, system.surroundings(step.end)
        centre = around.equilibrium(last.total / cells)
        estimate, norm, change = (value * volume for value in self._integrator.estimate(history, step, trial, centre))
        if step.shares:  # A reaction moves even a constant. That is measured against how far it will move.
            rate = max(step.shares.slopes.growth, step.shares.slopes.decay, 1 / self._span)
            norm = max(norm, abs(sum(stage.reacted for stage in trial.stages)) * volume / (step.dt * rate))
        # A solution that dies out is measured against what it was, or the steps would never grow.
        size = max(norm, self._faded * state.largest_norm)
        # Mass that never moves does not count. What will move is foreseen as if it spread like √t.
        elapsed = step.end - self._time.interval[0] if state.travelled else 0.0
        moving = MOVING * (state.travelled + change) * math.sqrt(self._span / elapsed) if elapsed else math.inf
        allowed = tolerance * min(size, moving)
        if not history.gaps and self._integrator.order > 1:  # The estimate is all that the first step did.
            allowed *= 10
        # One that walls are about to drive is measured against what they will bring to the cells next to them.
        low, high = system.watch.values.enclose(*around)
        if low < high:
            allowed = max(allowed, tolerance * (high - low) * system.exposure(step.end) * volume)
        if system.source and system.source.varies and forcing.size:
            # Nor would they while a pulse rises from almost nothing: what it adds is measured against its height.
            added = abs(forcing.factor) * system.layout.distance(forcing.values) * volume
            coming = system.source.survey.coming(state.time) / (self._span / WINDOWS)
            growth = coming / ((forcing.size + forcing.hidden) / step.dt)
            allowed = max(allowed, min(tolerance * RISING * growth * norm, 4 * added))
        blur = 32 * (EPS * abs(centre) + last.resolution) * cells * volume
        noise = min(10 * system.plan.solver_tolerance, 1e-7) * norm + blur
        return estimate / max(allowed, noise, 10 * NEGLIGIBLE * volume), norm, change


def _shortest(t: float) -> float:
    """An initial layer may be over sooner than t can tell."""
    return 64 * math.ulp(t)
