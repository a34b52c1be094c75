"""How a step treats a reaction, so that it stays monotone.

A share of f is taken at the start of the step, and the rest at its end. The first is monotone while f falls
slowly enough, and the second while it rises slowly enough. Any shares leave steady states as they are.
"""

import math
from dataclasses import dataclass

import numpy as np

from parpme.errors import InputError, RunError
from parpme.model.region import Range
from parpme.semidiscrete.source import Forcing
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.reaction import Reaction, Slopes

MOST_GROWTH = 0.9
"""The largest γ f' of an implicit stage."""
LOOKS = (4, 512)
"""How often f is taken in each doubling of the distance from u, on the way to a blow-up."""


@dataclass(frozen=True)
class Shares:
    """The `explicit` share of a step's reaction, and the slopes of f on the range of the step."""

    explicit: float
    slopes: Slopes

    def is_stiff(self, gamma: float) -> bool:
        """Whether an implicit stage meets a sink that is strong, and far from linear."""
        return gamma * self.slopes.steepest_decay > 2 and self.slopes.steepest_decay > 3 * self.slopes.decay


def share_out(
    system: SemiDiscrete, state: State, end: float, forcing: Forcing, *, wanted: float, spare: float, growth: float
) -> Shares | float:
    """The shares for a step, with the explicit one as near as may be to that `wanted`; or else a shorter length.

    The CFL condition has the share `spare` left, and Δt f' may be at most `growth`.
    """
    reaction, dt, known = system.reaction, end - state.time, system.reachable(state)
    assert reaction is not None
    known = system.surroundings(end).enclose(*known)
    low, high = reaction.reach(known, (known[0] + forcing.low, known[1] + forcing.high), dt, end)
    if not math.isfinite(high - low):
        return dt / 4
    low, high = min(low, known[0]), max(high, known[1])
    try:
        slopes = reaction.slopes(low, high, end)
    except InputError:  # If the fault lies where u is, that is raised here; else the step has reached a pole.
        reaction.slopes(*known, end)
        return dt / 2
    if dt * slopes.growth > growth:
        return max(0.9 * growth / slopes.growth, dt / 16)
    least = max(1 - MOST_GROWTH / (dt * slopes.steepest_growth), 0.0) if slopes.steepest_growth else 0.0
    decay = max(slopes.steepest_decay, _decay_ahead(reaction, known, state.time, dt)) if wanted or least else 0.0
    most = min(spare / (dt * decay), 1.0) if decay else 1.0
    if least > most:
        return dt / 2
    # A sliver of a share would only add work.
    share = min(max(wanted, least), most)
    return Shares(least if share < min(0.01, wanted) else 1.0 if share > 0.99 and most == 1 else share, slopes)


def _decay_ahead(reaction: Reaction, known: Range, t: float, dt: float) -> float:
    """How steeply f falls as far as an explicit step would take u. That may be past a zero, or to where f ends."""
    low, high = (end + dt * reaction.extreme(end, t, sign) for end, sign in zip(known, (-1, 1)))
    try:
        return reaction.slopes(min(low, known[0]), max(high, known[1]), t).steepest_decay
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


def _pole(reaction: Reaction, start: float, stop: float, t: float, sign: int) -> float | None:
    """Where f becomes infinite between two values of u, if it does."""
    point, levels = reaction.strongest_at(start, t, sign), np.linspace(start, stop, 257)
    first = abs(float(reaction.table(levels[:1], point, t)[0, 0]))
    for _ in range(5):
        rates = np.nan_to_num(sign * reaction.table(levels, point, t)[:, 0], nan=-math.inf)
        if not 0 < (k := int(rates.argmax())) < 256:
            return None
        if rates[k] > 1e5 * first:
            return float(levels[k])
        levels = np.linspace(levels[k - 1], levels[k + 1], 257)
    return None


def check_blow_up(system: SemiDiscrete, before: State, after: State) -> None:
    """Raise if an extreme of u is about to reach infinity or a pole. That takes the time ∫ du/f (Osgood)."""
    reaction, (start, end), dt = system.reaction, system.plan.time.interval, after.time - before.time
    if reaction is None or dt > 1e-4 * (after.time - start):
        return
    for sign, old, new in ((1, before.maximum, after.maximum), (-1, before.minimum, after.minimum)):
        if not (rise := sign * (new - old)) > 0:
            continue
        if (pole := _pole(reaction, new, new + 20.1 * sign * rise, after.time, sign)) is not None:
            raise blow_up(after.time + dt * abs(pole - new) / rise / 2, after, is_steady=end == math.inf, pole=pole)
        # A quick look first. The closer one makes sure that no narrow dip of f stops u on the way.
        if all(
            (left := _time_left(reaction, after, new, sign * rise, dt, looks, after.time - start)) < end - after.time
            for looks in LOOKS
        ):
            raise blow_up(after.time + left, after, is_steady=end == math.inf)


def _time_left(
    reaction: Reaction, state: State, u: float, change: float, dt: float, looks: int, elapsed: float
) -> float:
    """The time in which an extreme that has had a `change` in a step reaches infinity; infinite unless that is near.

    f is taken at so many `looks` each time the distance doubles.
    """
    sign, rise = int(math.copysign(1, change)), abs(change)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        distances = rise * (2.0 ** np.arange(0, 1000, 1 / looks) - 1)
        rates = sign * reaction.table(u + sign * distances, reaction.strongest_at(u, state.time, sign), state.time)
        rates = rates[: np.append(np.isfinite(rates[:, 0] + distances), False).argmin(), 0]
    if len(rates) <= 2 * looks or not (rates > 0).all():
        return math.inf
    # Diffusion holds the peak back by about the same factor as it does now.
    times = np.diff(distances[: len(rates)]) * (rates[0] / np.sqrt(rates[1:]) / np.sqrt(rates[:-1])) * dt / rise
    return float(times.sum()) if times[-1] < 1e-6 * times.sum() < 1e-10 * elapsed else math.inf
