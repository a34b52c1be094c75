"""Where the next step ends."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

from parpme.errors import InputError
from parpme.model.settings import Time


@dataclass(frozen=True)
class ClockTuning:
    """How far times and lengths may differ and count as the same."""

    slack: float = 1e-9
    """The share of a step by which it may miss a stop or a limit, as one does that was typed with ten digits."""
    rounding: float = 1e-12
    """The share by which it may exceed a length that was computed for it."""
    ulps: float = 4.0
    """The roundings of t that a time may be off by, after the few operations that give it."""
    shortest_ulps: float = 64.0
    """The shortest step, in those roundings. Its length is then known to a few percent."""


CLOCK = ClockTuning()


def shortest_step(t: float) -> float:
    """None is asked to be shorter, although an initial layer may be over sooner than t can tell."""
    return CLOCK.shortest_ulps * math.ulp(t)


def is_within(length: float, limit: float, end: float) -> bool:
    """Whether a step that ends at some time keeps a limit, but for rounding."""
    return length <= limit * (1 + CLOCK.slack) + _rounding(end)


def _rounding(t: float) -> float:
    return CLOCK.ulps * math.ulp(t)


def cfl_refusal(step: float, limit: float, time: Time, at: float) -> InputError:
    """The error for a given step that is too long."""
    digits = 10.0 ** (math.floor(math.log10(limit)) - 5) if limit > 0 else 1.0
    return InputError(
        f"a step of {step:.6g} at t = {at:g} is above the CFL limit: the largest allowed is "
        f'{math.floor(limit / digits * (1 + 1e-13)) * digits:.6g}. Shorten it, or set step = "auto" or theta = 1'
        + (", or monotone = false." if 0.5 <= time.theta < 1 else "."),
        "time.step" if time.grid is None else "time.grid",
    )


class Clock:
    """Given or automatic steps, which land exactly on the stops: where the field is `wanted`, and some `landings`."""

    def __init__(self, time: Time, h: float, wanted: Sequence[float], landings: Sequence[float] = ()) -> None:
        self._wanted, self._h = sorted({*time.interval, *wanted}), h
        self._stops = sorted({*self._wanted, *landings})
        self.time, self._step = time, time.fixed_step(h)
        self._grid = None if time.grid is None else list(time.grid)
        self.is_given = time.step != "auto"

    def next_stop(self, t: float) -> float:
        """The first stop after t."""
        return self._stops[bisect.bisect_right(self._stops, t)]

    def leeway(self, t: float) -> float:
        """How far t is from the start, or from the next time at which the field is wanted."""
        return min(t - self._wanted[0], self._wanted[bisect.bisect_right(self._wanted, t)] - t)

    def with_stop(self, t: float) -> "Clock":
        """Another, which lands on one more time."""
        return Clock(self.time, self._h, self._wanted, [*self._stops, t])

    def add_stop(self, t: float) -> None:
        """Land on one more time."""
        if self._stops[bisect.bisect_left(self._stops, t)] != t:
            bisect.insort(self._stops, t)

    def check_first_step(self, t: float, limit: float) -> None:
        """Refuse, before any work is done, a run that the CFL limit at time t rules out."""
        if not self.time.monotone:
            return
        if not self.is_given:
            self.time.check_count(limit, "time.theta", "That is the CFL limit: use theta = 1.")
            return
        widest = max(b - a for a, b in zip(self._stops, self._stops[1:]))
        step = self.target(t, math.inf) - t if self._step is None else min(self._step, widest)
        if not is_within(step, limit, t + step):
            raise cfl_refusal(step, limit, self.time, t)

    def target(self, t: float, longest: float) -> float:
        """The end of the step from t, which is to be no longer than `longest`."""
        goal = stop = self.next_stop(t)
        if self._step is not None:
            # Counting from the last stop keeps rounding from adding up.
            anchor = self._stops[bisect.bisect_right(self._stops, t) - 1]
            slack = CLOCK.slack + _rounding(t) / self._step
            goal = anchor + (math.floor((t - anchor) / self._step + slack) + 1) * self._step
        elif self._grid is not None:
            later = bisect.bisect_right(self._grid, t + _rounding(t))
            goal = self._grid[min(later, len(self._grid) - 1)]
        if stop - goal <= CLOCK.slack * (goal - t) + _rounding(stop):
            goal = stop
        if goal - t <= longest * (1 + CLOCK.rounding):
            return goal
        return t + min(longest, (goal - t) / 2)  # Two even steps rather than a long one and a sliver.
