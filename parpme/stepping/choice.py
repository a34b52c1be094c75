"""Choose a step before it is tried: as long as was proposed, unless the clock or some term needs a shorter one."""

import math
import sys
from dataclasses import dataclass, replace
from typing import NamedTuple

from parpme.data.sampling import WINDOWS
from parpme.errors import RunError
from parpme.stepping.clock import Clock, cfl_refusal, is_within, shortest_step
from parpme.stepping.error_scale import SCALE, most_hidden
from parpme.stepping.imex import blow_up, split_for
from parpme.stepping.method import Method
from parpme.stepping.methods.explicit import EXPLICIT
from parpme.stepping.step import Cause, Step
from parpme.system.state import State
from parpme.system.system import Cfl
from parpme.terms.sources.forcing import NO_FORCING


@dataclass(frozen=True)
class ChoiceTuning:
    """What steers that choice."""

    cfl_share: float = 0.9
    """Automatic steps take this share of the CFL limit. At the limit itself the finest mode would not be damped."""
    deepest_cut: float = 1 / 4
    """One that a source takes beyond the limit keeps this share at least, as in a shorter one the source adds less."""
    most_growth: float = 0.25
    """The largest Δt f' of the local terms. Backward Euler then overstates a rate of growth by 15%."""
    jump_share: float = 1e-13
    jump_ulps: float = 256.0
    """A source that is unresolved within this share of the run, or these roundings of t, jumps there."""
    leeway_share: float = 1 / 8
    """Steps that pass over rows of a series are at most this share of the time to the next snapshot. Diffusion has then
    damped what they have missed."""
    narrowing: float = 4.0
    """Given steps narrow their chords by powers of this, so that φ^h seldom changes."""
    narrowest: float = 1e6
    """They stop at this factor, where the chords' error is below any step's."""
    narrowing_courant: float = 0.5
    """A step of more than this share of its CFL limit is taken to have no room for narrower ones."""


CHOICE = ChoiceTuning()


class Limit(NamedTuple):
    """The `longest` that a step may be, and the `cause` if that is less than was proposed."""

    longest: float
    cause: Cause | None = None


def with_split(method: Method, state: State, step: Step, most_growth: float) -> Step | Limit:
    """A step with its split of the local terms, or the limit that they set. Collective."""
    system = method.system
    if not system.local:
        return step
    courant = max(step.courant, EXPLICIT.slowed_courant * system.slows_cells(state.time))
    spare = 1 - courant if courant <= 1 else 1.0
    span = step.span._replace(dt=step.end - step.start)
    found = split_for(system, state, span, wanted=method.explicit_share, spare=spare, most_growth=most_growth)
    if not isinstance(found, float):
        return replace(step, imex=found)
    if found < max(shortest_step(state.time), sys.float_info.min):
        raise blow_up(state.time, state, is_steady=method.plan.time.is_steady)
    return Limit(found, Cause.LOCAL_TERMS)


@dataclass(frozen=True)
class StepChooser:
    """Chooses the steps of a method on a clock. It is collective.

    Attributes
    ----------
    narrows_chords
        Whether short steps take narrower chords of φ, so that they solve the true equation.
    most_growth
        The largest Δt f' of the local terms.
    forcing_accuracy
        The relative accuracy that is enough for the sources' integrals; 0 for their own.
    """

    method: Method
    clock: Clock
    narrows_chords: bool = True
    most_growth: float = CHOICE.most_growth
    forcing_accuracy: float = 0.0

    def choose(self, state: State, proposal: float) -> Step:
        """A step of at most that length that the CFL limit allows; if it is automatic, one that follows the data."""
        limit, hidden, cfl = Limit(max(proposal, shortest_step(state.time))), math.inf, None
        if not self.clock.is_given:
            system = self.method.system
            cfl = self.method.cfl(state, NO_FORCING) if self.clock.time.monotone else None
            limit = self._foreseen(state, limit, cfl)
            hidden = most_hidden(self.method.plan, system, state) if system.sources.varies else math.inf
        while isinstance(found := self._fitted(state, limit, hidden, cfl), Limit):
            limit = found
        return found

    def brief(self, t: float) -> float:
        """The length up to which a step from t need not follow the rows of a dense series; 0 if there is none."""
        brief = self.method.system.timeline.brief
        return brief and min(brief, CHOICE.leeway_share * self.clock.leeway(t))

    @property
    def _duration(self) -> float:
        start, end = self.clock.time.interval
        return end - start

    @property
    def _looks_back(self) -> bool:
        """Whether a step's estimate may not see the data rise within it, as it takes them at its start."""
        method = self.method
        return method.plan.adaptive and method.plan.order == 1 and bool(method.system.explicit or method.explicit_share)

    def _foreseen(self, state: State, limit: Limit, cfl: Cfl | None) -> Limit:
        """A limit, lowered to those on an automatic step that are known before the sources are integrated."""
        system = self.method.system
        if system.sources.varies:
            limit = Limit(min(limit.longest, self._duration / WINDOWS))
        if (straight := system.timeline.longest(state.time)) < limit.longest:
            limit = Limit(straight, Cause.DATA)
        if self._looks_back and (level := system.timeline.longest_level(state.time)) < limit.longest:
            limit = Limit(max(level, shortest_step(state.time)), Cause.DATA)
        if cfl and CHOICE.cfl_share * cfl.limit < limit.longest:
            limit = Limit(CHOICE.cfl_share * cfl.limit, Cause.CHORD if cfl.has_chords else Cause.CFL)
        return limit

    def _fitted(self, state: State, limit: Limit, hidden: float, cfl: Cfl | None) -> Step | Limit:
        """The step that a limit gives, or a lower limit if some term does not allow that.

        So much of what the sources do may be `hidden` in it. The `cfl` condition without them may be known.
        """
        time, sources, t = self.clock.time, self.method.system.sources, state.time
        end = self.method.system.timeline.end_of(t, self.clock.target(t, limit.longest))
        if not (dt := end - t) > 0:
            raise RunError(f"the step at t = {t:g} is too short to change t. Raise time.tolerance, or use theta = 1.")
        if dt < max(CHOICE.jump_share * self._duration, CHOICE.jump_ulps * math.ulp(t)):
            hidden = math.inf
        elif dt <= self.brief(t):
            hidden /= SCALE.hidden_share
        forcing = sources.over(t, end, hidden, self.forcing_accuracy)
        if forcing.hidden > hidden:
            return Limit(dt / 2, Cause.SOURCE)

        if sources or not cfl:
            cfl = self.method.cfl(state, forcing)
        if is_within(dt, cfl.limit, end):
            step = Step(t, end, min(dt, cfl.limit), forcing, cfl, min(dt / cfl.limit, 1.0), limit.cause)
            step = self._with_narrow_chords(state, step)
        elif not time.monotone:
            step = Step(t, end, dt, forcing, cfl, dt / cfl.limit if cfl.limit else math.inf, limit.cause)
        elif self.clock.is_given:
            raise cfl_refusal(dt, cfl.limit, time, t)
        else:
            return Limit(max(CHOICE.cfl_share * cfl.limit, CHOICE.deepest_cut * dt), limit.cause or Cause.CFL)
        return with_split(self.method, state, step, self.most_growth)

    def _with_narrow_chords(self, state: State, step: Step) -> Step:
        """A step with the narrowest chords that its length allows, unless their width is given."""
        if not self.narrows_chords or self.clock.time.epsilon is not None:
            return step
        narrowing = CHOICE.narrowing
        while step.cfl.has_chords and 0 < step.courant < CHOICE.narrowing_courant and narrowing < CHOICE.narrowest:
            cfl = self.method.system.cfl(state, step.forcing, narrowing * self.method.plan.chord_narrowing)
            if step.dt > CHOICE.cfl_share * cfl.limit:
                break
            step, narrowing = replace(step, cfl=cfl, courant=step.dt / cfl.limit), CHOICE.narrowing * narrowing
        return step
