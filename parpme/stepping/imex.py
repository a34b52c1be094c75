"""How a step treats the local terms f, so that it stays monotone.

A share of f is taken at the start of the step, and the rest at its end. The first is monotone while f falls
slowly enough, and the second while it rises slowly enough. Any shares leave steady states as they are.
"""

import math
from typing import NamedTuple

from parpme.errors import InputError, RunError
from parpme.model.region import Range
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.local.extremes import LocalTerms, Slopes
from parpme.terms.sources.forcing import Forcing

SLOWED_COURANT = 0.5
"""A cell that is slowed at a wall takes up to this share of its own CFL limit, or the step's share if that is more."""
MOST_GROWTH = 0.9
"""The largest γ f' of an implicit stage."""


class ImexSplit(NamedTuple):
    """The `explicit` share of a step's local terms, and the slopes of f on the range of the step."""

    explicit: float = 0.0
    slopes: Slopes = Slopes()

    def is_stiff(self, gamma: float) -> bool:
        """Whether an implicit stage meets a sink that is strong, and far from linear."""
        return gamma * self.slopes.steepest_decay > 2 and self.slopes.steepest_decay > 3 * self.slopes.decay


def split_for(
    system: System, state: State, end: float, forcing: Forcing, *, wanted: float, spare: float, growth: float
) -> ImexSplit | float:
    """The shares for a step, with the explicit one as near as may be to that `wanted`; or else a shorter length.

    The CFL condition has the share `spare` left, and Δt f' may be at most `growth`.
    """
    local, dt, known = system.local, end - state.time, system.reachable(state)
    known = system.boundary_range(end).enclose(*known)
    low, high = system.bounds.implicit_stage((known[0] + forcing.low, known[1] + forcing.high), known, end, dt)
    if not math.isfinite(high - low):
        return dt / 4
    low, high = min(low, known[0]), max(high, known[1])
    try:
        slopes = local.slopes(low, high, end)
    except InputError:  # If the fault lies where u is, that is raised here; else the step has reached a pole.
        local.slopes(*known, end)
        return dt / 2
    if dt * slopes.growth > growth:
        return max(0.9 * growth / slopes.growth, dt / 16)
    least = max(1 - MOST_GROWTH / (dt * slopes.steepest_growth), 0.0) if slopes.steepest_growth else 0.0
    decay = max(slopes.steepest_decay, _decay_ahead(local, known, state.time, dt)) if wanted or least else 0.0
    most = min(spare / (dt * decay), 1.0) if decay else 1.0
    if least > most:
        return dt / 2
    # A sliver of a share would only add work.
    share = min(max(wanted, least), most)
    return ImexSplit(least if share < min(0.01, wanted) else 1.0 if share > 0.99 and most == 1 else share, slopes)


def _decay_ahead(local: LocalTerms, known: Range, t: float, dt: float) -> float:
    """How steeply f falls as far as an explicit step would take u. That may be past a zero, or to where f ends."""
    low, high = (end + dt * local.extreme(end, t, sign) for end, sign in zip(known, (-1, 1)))
    try:
        return local.slopes(min(low, known[0]), max(high, known[1]), t).steepest_decay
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
