"""A run's monitors: their values after each step, and their events."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parpme import notices
from parpme.data.sampling import between
from parpme.measures.probes import Probe, link_weights
from parpme.measures.quantities import OverCells
from parpme.mesh.mesh import Figures, Gauge
from parpme.model.formula import limits_of_series
from parpme.model.monitor import Monitor
from parpme.model.named_data import fields_in
from parpme.model.phi import as_phi
from parpme.stepping.clock import shortest_step
from parpme.stepping.method import Trial
from parpme.stepping.observer import Steering
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.system.system import System


@dataclass(frozen=True)
class EventTuning:
    """How events are approached and located."""

    in_sight: float = 10.0
    """An event is near if the monitor would get there, at its present rate, within so many times the run so far."""
    bend: float = 2.0
    """Steps then take this many times the root of the tolerance of the time in which that rate changes. The control of
    the error alone would let them grow without end once u has faded, or has all but settled."""
    least: float = 10.0
    """They need not be shorter than this many times the tolerance of the run so far."""
    located: float = 1e-7
    """A run stops within this share of a step after its event."""
    most_retakes: int = 60
    """Enough for bisection alone, if a monitor jumps."""
    passed_over: float = 0.1
    passed_rows: int = 4
    """Steps that pass so many rows of a series, which strays by that share of its range in them, are warned of."""


EVENTS = EventTuning()


class Readings(NamedTuple):
    """For each monitor: its value, its rate in the last step, and the time of its event or None."""

    monitor_values: Sequence[float] = ()
    monitor_rates: Sequence[float] = ()
    monitor_events: Sequence[float | None] = ()
    monitor_step: float = 0.0
    """The longest step that the events to come allow; 0 for any."""


def results(monitors: Sequence[Monitor], state: State) -> dict[str, dict[str, float | None]]:
    """What a summary says of them. JSON has no numbers that are not finite."""
    values, _, events, _ = state.recall(Readings)
    return {
        "monitors": {m.name: value if math.isfinite(value) else None for m, value in zip(monitors, values)},
        "events": {m.name: time for m, time in zip(monitors, events) if m.level is not None},
    }


class Monitors(Steering):
    """The monitors of a plan. Their figures go along with the reduction that tells the range of each new field."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._monitors = plan, plan.monitors
        self._stopping = [k for k, monitor in enumerate(plan.monitors) if monitor.stop]
        self._events = [(k, monitor) for k, monitor in enumerate(plan.monitors) if monitor.level is not None]

    def begin(self, system: System, u: np.ndarray, state: State) -> Any:
        mesh, phi = system.mesh, as_phi(self._plan.problem.phi)
        weights = link_weights(system) if any(monitor.at for monitor in self._monitors) else []
        for field in fields_in(self._monitors).values():
            field.hold(mesh.grid, mesh.slices, mesh.comm)
        self._mesh, self._timeline = mesh, system.timeline
        self._probes = {k: Probe(m, k, system, phi, weights) for k, m in enumerate(self._monitors) if m.at}
        self._of_cells = {k: m for k, m in enumerate(self._monitors) if m.function and not m.at}
        self._over_cells = OverCells(self._of_cells, system.storage, phi)
        if state.recall(Readings).monitor_values:
            return None
        values = self._values(self._measured(u, state.time), state.minimum, state.maximum, state.mass)
        events: list[float | None] = [None] * len(values)
        for k, monitor in self._events:
            if monitor.excess(values[k]) > 0:
                events[k] = state.time
                notices.warn(f"the monitor {monitor.name!r} is beyond its level from the start, which is its event.")
        return Readings(values, [0.0] * len(values), events)

    # Values

    def _own(self, field: np.ndarray, t: float) -> Figures:
        points, cells = [(0.0, 0.0, 0.0)] * len(self._probes), [0.0] * len(self._of_cells)
        with self._mesh.comm.postponing_errors():
            points, cells = [probe.own(field, t) for probe in self._probes.values()], self._over_cells.own(field, t)
        return [*(end for point in points for end in point[1:]), *cells], [*(point[0] for point in points), *cells]

    def _measured(self, field: np.ndarray, t: float) -> Figures:
        maxima, sums = self._own(field, t)
        return self._mesh.comm.reduce(maxima=maxima, sums=sums)

    def _values(self, figures: Figures, low: float, high: float, mass: float) -> list[float]:
        """From the figures of all ranks, and the range and the mass of u itself."""
        (maxima, sums), count, found = figures, len(self._probes), {}
        for k, value, depth, most in zip(self._probes, sums, maxima[::2], maxima[1::2]):
            found[k] = min(max(value, -depth), most)  # Extrapolation through a wall may overshoot.
        for (k, monitor), largest, total in zip(self._of_cells.items(), maxima[2 * count :], sums[count:]):
            found[k] = {"maximum": largest, "minimum": -largest, "integral": self._mesh.integral(total)}[
                monitor.measure
            ]
        for k in (k for k, value in found.items() if not math.isfinite(value)):
            notices.warn(
                f"the monitor {self._monitors[k].name!r} is not finite at some times. Define it for all values of u, "
                "for example with where(condition, value, 0)." + limits_of_series(self._monitors[k].function)
            )
        of_u = {"maximum": high, "minimum": low, "integral": mass}
        return [found[k] if k in found else of_u[monitor.measure] for k, monitor in enumerate(self._monitors)]

    def watched(self, state: State, step: Step, field: np.ndarray, take: Callable[[], Trial]) -> Trial:
        end = float(step.end)
        with self._mesh.carrying(gauge := Gauge(field, partial(self._own, t=end))):
            trial = take()
        if not trial.stages:
            return trial
        last = trial.stages[-1]
        figures = gauge.figures if gauge.total == last.total and trial.u is field else self._measured(trial.u, end)
        values = self._values(figures, last.low, last.high, self._mesh.integral(last.total))
        self._warn_of_means(step)
        return replace(trial, memos=(*trial.memos, self._readings(state, step, values)))

    def _warn_of_means(self, step: Step) -> None:
        is_rough = self._timeline.passed_over > EVENTS.passed_over and self._plan.time.step == "auto"
        if is_rough and len(between(self._timeline.breakpoints, step.start, step.end)) >= EVENTS.passed_rows:
            notices.warn(
                "between snapshots, steps take the means of a series over several rows, so monitors near where it "
                "acts lack its quick changes, and events at their peaks come late or never. To have those, set "
                "time.step to the rows' spacing."
            )

    # Events

    def _readings(self, state: State, step: Step, values: list[float]) -> Readings:
        before, dt = state.recall(Readings), float(step.end - step.start)
        rates = [(new - old) / dt for new, old in zip(values, before.monitor_values)]
        events, limits = list(before.monitor_events), []
        for k, monitor in (pair for pair in self._events if events[pair[0]] is None):
            old, new = monitor.excess(before.monitor_values[k]), monitor.excess(values[k])
            if new > 0 or old < new == 0:
                share = -old / (new - old) if math.isfinite(old) and not monitor.stop else 1.0
                events[k] = float(step.end) if share == 1 else step.start + share * dt
            elif state.step:
                change = abs(rates[k] - before.monitor_rates[k]) * 2 / (dt + state.last_step)
                limits.append(self._approach(step, -new, (new - old) / dt, change))
        return Readings(values, rates, events, min(filter(math.isfinite, limits), default=0.0))

    def _approach(self, step: Step, distance: float, speed: float, change: float) -> float:
        """The longest next step, for a monitor at some distance from its level, whose speed changes at some rate."""
        plan, elapsed = self._plan, step.end - self._plan.time.interval[0]
        if not (change and 0 < distance < EVENTS.in_sight * speed * elapsed):
            return math.inf
        share = EVENTS.bend * plan.tolerance ** (1 / (plan.step_order + 1))
        return max(share * speed / change, EVENTS.least * plan.tolerance * elapsed)

    def longest(self, state: State) -> float:
        return state.recall(Readings).monitor_step or math.inf

    def has_ended(self, state: State) -> bool:
        events = state.recall(Readings).monitor_events if self._stopping else ()
        return bool(events) and any(events[k] == state.time for k in self._stopping)

    def settled(
        self, state: State, step: Step, trial: Trial, retake: Callable[[float], tuple[Step, Trial]]
    ) -> tuple[Step, Trial]:
        """Take the step again until it ends at the first event that stops the run, by the Illinois method."""

        def passed(step: Step, trial: Trial) -> list[int]:
            return [k for k in self._stopping if _readings(trial).monitor_events[k] == step.end]

        if not (chosen := passed(step, trial)):
            return step, trial
        found = [state.recall(Readings).monitor_values, _readings(trial).monitor_values]
        ends, weights, moved, work = [step.start, float(step.end)], [1.0, 1.0], None, trial.work
        width = max(EVENTS.located * step.dt, shortest_step(step.end))
        for count in range(EVENTS.most_retakes):
            gaps = [[w * self._monitors[k].excess(values[k]) for w, values in zip(weights, found)] for k in chosen]
            share = min(-short / (past - short) if short < 0 < past < math.inf else 0.5 for short, past in gaps)
            span = ends[1] - ends[0]
            if span <= 2 * width or ((1 - share) * span <= width and moved != 0):
                break
            # It aims just beyond the event. Every third try halves the bracket, whatever the monitor does.
            aim = ends[0] + (0.5 * span if count % 3 == 2 and count > 2 else share * span + width / 2)
            step, trial = retake(min(max(aim, ends[0] + width), ends[1] - width / 2))
            work += trial.work
            if not trial.stages:
                break
            side = int(bool(now := passed(step, trial)))
            weights[1 - side] /= 1 + (side == moved)
            ends[side], found[side], weights[side] = float(step.end), _readings(trial).monitor_values, 1.0
            chosen, moved = now or chosen, side
        if step.end != ends[1] or not trial.stages:
            step, trial = retake(ends[1])
            work += trial.work
            if not trial.stages:
                raise trial.method.failure(step)
        return step, replace(trial, work=work)


def _readings(trial: Trial) -> Readings:
    return next(memo for memo in trial.memos if isinstance(memo, Readings))
