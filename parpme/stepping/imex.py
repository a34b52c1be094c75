"""How a step treats the local terms f, so that it stays monotone.

A share of f is taken at the start of the step, and the rest at its end. The first is monotone while f falls
slowly enough, and the second while it rises slowly enough. Any shares leave steady states as they are.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from parpme.errors import InputError, RunError
from parpme.model.region import Range
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.bounds import Span
from parpme.terms.local.search import Slopes


@dataclass(frozen=True)
class ImexTuning:
    """What steers the split."""

    most_implicit_growth: float = 0.9
    """The largest γ f' of an implicit stage. From 1 on, its solution need not be unique."""
    safety: float = 0.9
    """A step that f' cuts short aims at this share of its limit, as the slope changes with the length."""
    unbounded_cut: float = 1 / 4
    """The share that is left of one whose implicit stage has no solution. Any below 1 would do."""
    stiff_decay: float = 2.0
    stiff_curvature: float = 3.0
    """A sink is stiff if its steepest slope is over the first in units of 1/γ, and the second times its mean slope.
    Both are what worked on the tests of absorption."""


IMEX = ImexTuning()


class ImexSplit(NamedTuple):
    """The `explicit` share of a step's local terms, and the slopes of f on the range of the step."""

    explicit: float = 0.0
    slopes: Slopes = Slopes()

    def is_stiff(self, gamma: float) -> bool:
        """Whether an implicit stage meets a sink that is strong, and far from linear."""
        steepest = self.slopes.steepest_decay
        return gamma * steepest > IMEX.stiff_decay and steepest > IMEX.stiff_curvature * self.slopes.decay


def split_for(
    system: System, state: State, span: Span, *, wanted: float, spare: float, most_growth: float
) -> ImexSplit | float:
    """The split for a step, with the explicit share as near as may be to that `wanted`; or else a shorter length.

    The CFL condition has the share `spare` left, and Δt f' may be at most `most_growth`.
    """
    dt, known = span.dt, system.bounds.with_boundary(system.reachable(state), span.end)
    low, high = system.bounds.implicit_reach(known, span)
    if not math.isfinite(high - low):
        return IMEX.unbounded_cut * dt
    try:
        slopes = system.local.slopes(low, high, span.end)
    except InputError:  # If the fault lies where u is, that is raised here; else the step has reached a pole.
        system.local.slopes(*known, span.end)
        return dt / 2
    if dt * slopes.growth > most_growth:
        return IMEX.safety * most_growth / slopes.growth

    steepest = slopes.steepest_growth
    least = max(1 - IMEX.most_implicit_growth / (dt * steepest), 0.0) if steepest else 0.0
    decay = max(slopes.steepest_decay, _decay_ahead(system, known, span)) if wanted or least else 0.0
    most = min(spare / (dt * decay), 1.0) if decay else 1.0
    return dt / 2 if least > most else ImexSplit(min(max(wanted, least), most), slopes)


def _decay_ahead(system: System, known: Range, span: Span) -> float:
    """How steeply f falls as far as an explicit step would take u; infinitely, if f ends before that."""
    reach = system.bounds.explicit_reach(known, span.start, span.dt)
    try:
        return system.local.slopes(*reach, span.start).steepest_decay
    except InputError:
        return math.inf


def blow_up(time: float, state: State, *, is_steady: bool, pole: float | None = None) -> RunError:
    """The error for a solution that ceases to exist."""
    reached = max(state.minimum, state.maximum, key=abs)
    how = (
        f"the reaction has taken u to {reached:.3g}, ever faster"
        if pole is None
        else f"f is infinite at u = {pole:.6g}"
    )
    if is_steady:
        return RunError(f"there is no steady state, as the solution blows up: {how}. Give time.end a number.")
    return RunError(f"the solution blows up at about t = {time:.5g}: {how}. End the run before that time.")
