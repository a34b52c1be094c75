"""What a first look at the terms' signals over the whole run shows, so that no step passes over what they do."""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.data.averages import scattered
from parpme.data.probes import Use, probes
from parpme.data.salient import corners, salient
from parpme.data.sampling import SAMPLING, WINDOWS, Points, at_most, look, pulses, survey_times, uneven_times
from parpme.data.step_means import StepEnd
from parpme.discretisation.roots import Bracket, multisect, steepest
from parpme.mesh.mesh import Mesh
from parpme.model.region import BoundaryRange
from parpme.model.settings import Time
from parpme.model.signal import Signal, SignalOfU


@dataclass(frozen=True)
class JumpSearch:
    """How jumps in time are told from steep changes, and located. The shares are what worked on the tests."""

    finest: float = 1e-10
    """The share of the run to which a jump is located."""
    finest_ulps: int = 1024
    """The same in units of the rounding of t, so that a step across it still has a length."""
    narrowest_gap: float = 1e-8
    """Two looks that are closer than this share of the run are at a listed moment, on which steps land anyway."""
    faded: float = 1 / 4
    """Halving ends when this share of the change is left, as it is after two halvings of a smooth one."""
    abrupt: float = 1 / 20
    """A change that lasts until this share of its gap is left is a jump."""
    stepped_over: float = 0.5
    """The share of their range that data may go through, and back, within a given step before that is warned of."""

    def width(self, t: float, span: float) -> float:
        """The width to which a jump at a time is located, in a run of some span."""
        return max(self.finest * span, self.finest_ulps * math.ulp(t))


JUMPS = JumpSearch()
MOST_VALUES = 2**21
"""Of a series at its probes. A long one is watched at fewer of them."""


class Watch(NamedTuple):
    """A use, the `kinks` of its series if it has any, and the `points` at which it is watched."""

    use: Use
    kinks: np.ndarray
    points: Points


class Timeline:
    """The run, cut into pieces on each of which all data are straight in t to within √tolerance of their ranges.

    They are looked at closely around the listed `moments`. Series need no pieces where steps take their integrals,
    as those of a method that `takes_means` of the walls' data do. Building it is collective.

    Attributes
    ----------
    interval, is_steady
        Those of the run.
    edges
        The ends of the pieces.
    jumps
        The times just after the data jump. Automatic steps land on both sides of them.
    values
        The range of the walls' values that vary.
    breakpoints, cuts
        Those of all the signals; and those with the edges.
    times
        A few at which the data are worth a closer look in space.
    level_steps
        For each piece, the length in which data that are not integrated change by √tolerance of their ranges.
    landings
        The kinks of series that automatic steps land on.
    corners
        Those at which data that steps take as means turn sharply. A multistep method must not reach over them.
    brief
        If the series have more rows than steps can follow, the length of step that is enough for them; else 0.
    passed_over
        The share of their range by which the series may stray within such a step.
    """

    def __init__(
        self, uses: Sequence[Use], mesh: Mesh, time: Time, moments: np.ndarray, tolerance: float, *,
        takes_means: bool = False,
    ) -> None:  # fmt: skip
        self._time, self._h, self._share = time, mesh.grid.h, math.sqrt(tolerance)
        self._takes_means, self._averaged_kinks, self.corners = takes_means, np.zeros(0), np.zeros(0)
        self.landings, self.brief, self.passed_over = list[float](), 0.0, 0.0
        self.interval, self.is_steady, self.moments = time.interval, time.is_steady, moments
        self.edges, self.jumps, self.values = [*time.interval], list[float](), BoundaryRange()
        self.breakpoints, self.times, self.level_steps = np.zeros(0), [time.interval[0]], [math.inf]
        if not time.is_steady:
            self._follow([use for use in uses if use.signal.varies], mesh)
        self.cuts = np.union1d(self.edges, self.breakpoints)

    def _follow(self, uses: Sequence[Use], mesh: Mesh) -> None:
        interval, moments, points = self.interval, self.moments, scattered(mesh.grid, 1)
        rows = mesh.comm.on_root(lambda: [use.signal.kinks(points, interval) for use in uses]) if uses else []
        pairs = [(use, kinks) for use, kinks in zip(uses, rows) if len(kinks) or not use.has_survey]
        for use, _ in pairs:
            self.breakpoints = np.union1d(self.breakpoints, use.signal.breakpoints(use.box(mesh.grid), interval))
        brief = pulses(self.breakpoints, interval)
        if len(brief) > SAMPLING.most_pulses:
            notices.warn("the walls' data or the reaction have too many brief pulses to follow. Give their mean.")
            brief = at_most(SAMPLING.most_pulses, brief)
        found = [
            Watch(use, kinks, probes(use, mesh, _search_times(interval, moments, kinks), at_most(WINDOWS, brief)))
            for use, kinks in pairs
        ]
        if watched := [watch for watch in found if len(watch.points[0])]:
            pieces = mesh.comm.on_root(lambda: self._pieces(watched, brief))
            self.edges, self.level_steps, self.jumps, self.values, self.landings, self.corners, self.passed_over = (
                pieces
            )
        for use, kinks, _ in watched:
            self.breakpoints = np.union1d(self.breakpoints, kinks[1:-1])
            self._averaged_kinks = np.union1d(self._averaged_kinks, kinks[1:-1] if self._is_averaged(use) else [])
            if len(kinks) > WINDOWS / self._share:
                self.brief = self._share * (interval[1] - interval[0]) / WINDOWS
        for some in (uneven_times(*interval, 3), brief[:, 1], (moments[1:] + moments[:-1]) / 2, moments):
            self.times += [t for t in at_most(4, some).tolist() if interval[0] < t < interval[1]]

    def _is_averaged(self, use: Use) -> bool:
        return self._takes_means and use.has_means

    def _pieces(
        self, watched: Sequence[Watch], brief: np.ndarray
    ) -> tuple[list[float], list[float], list[float], BoundaryRange, list[float], np.ndarray, float]:
        """Its attributes, from looks at the probes: across the run, in pulses, and at the rows of series."""
        usual = np.union1d(survey_times(self.interval, self.moments, brief, SAMPLING.looks), self.interval)
        curves, jumps, low, high = [np.zeros((len(usual), 0))], set[float](), math.inf, -math.inf
        edges, landings, sharp, passed_over = set[float](), set[float](), np.zeros(0), 0.0
        paths: list[tuple[np.ndarray, np.ndarray]] = []
        for use, kinks, points in watched:
            signal, times = use.watched, np.union1d(usual, kinks)
            if len(kinks):
                points = [at_most(1 if signal.is_uniform else MOST_VALUES // len(times) + 1, x) for x in points]
            values = look(signal, points, times)
            least, most = np.fmin.reduce(values), np.fmax.reduce(values)
            if (swing := np.fmax.reduce(most - least)) > 0:
                # In the volume each probe has a scale of its own, and so has one with a u of its own.
                sizes = np.fmax(most - least, 1e-300) if use.wall is None or isinstance(signal, SignalOfU) else swing
                curve = np.nan_to_num((values - least) / sizes)
                is_met = bool(len(kinks)) and (use.is_integrated or self._is_averaged(use))
                if not use.is_integrated and len(kinks) < SAMPLING.looks:
                    jumps.update(_jumps(signal, points, times, curve, self._share))
                if not (use.is_integrated or is_met):
                    _warn_if_stepped_over(self._time, self._h, signal.key, times, curve)
                    paths.append((times, np.append(0, np.abs(np.diff(curve, axis=0)).max(axis=1).cumsum())))
                if len(kinks):
                    if self._is_averaged(use):
                        sharp = np.union1d(sharp, corners(kinks, curve[times.searchsorted(kinks)], self._share**2))
                    chosen, rest = salient(times, curve, self._share, round(WINDOWS / self._share))
                    landings.update(_nearest(kinks, chosen).tolist())
                    edges.update(() if is_met else _straight_pieces(times, curve, self._share))
                    passed_over, curve = max(passed_over, rest * is_met), np.zeros((len(usual), 1))
                curves.append(curve)
            elif len(kinks) or (use.is_integrated and signal.is_searchable):  # It may act between the probes.
                curves.append(np.isin(usual, brief[:, 1])[:, None] * 1.0)
            elif signal.is_searchable or np.fmin.reduce(least) == np.fmax.reduce(most):
                notices.warn(
                    f"{signal.key} takes t, but was the same whenever it was sampled. "
                    "If it changes briefly, list the moments in source.times."
                )
            if use.is_value:
                low, high = np.fmin.reduce(least, initial=low), np.fmax.reduce(most, initial=high)
        edges.update(_straight_pieces(usual, np.hstack(curves), self._share))
        return (
            sorted(edges),
            _level_steps(sorted(edges), paths, self._share),
            sorted(jumps),
            BoundaryRange(float(low), float(high)),
            sorted(landings),
            sharp,
            passed_over,
        )

    def end_of(self, start: float, end: float) -> float:
        """The end of a step. It is a `StepEnd` if the walls' data are to be averaged over the step."""
        if not len(kinks := self._averaged_kinks):
            return end
        within = kinks[kinks.searchsorted(start, "right") : kinks.searchsorted(end, "right")]
        return StepEnd.of(start, end, within) if len(within) else end

    def _next_edge(self, t: float) -> int:
        """The index of the edge that ends the piece in which t lies."""
        return min(bisect.bisect_right(self.edges, t), len(self.edges) - 1)

    def longest(self, t: float) -> float:
        """The longest step from t that hides nothing: to the end of its piece, or as far as the next is long."""
        if len(self.edges) == 2:
            return math.inf
        piece = self._next_edge(t)
        lengths = np.diff(self.edges[piece - 1 : piece + 2])
        return max(self.edges[piece] - t, float(lengths.min()))

    def longest_level(self, t: float) -> float:
        """The longest step from t within which the data stay nearly as they are at its start."""
        piece = self._next_edge(t)
        own = self.level_steps[piece - 1 : piece + 1]
        return min(own[0], max(self.edges[piece] - t, own[-1]))


def _level_steps(edges: list[float], paths: Sequence[tuple[np.ndarray, np.ndarray]], share: float) -> list[float]:
    """`Timeline.level_steps`, from each curve's times and the distance that it has travelled by then."""
    travelled = [np.diff(np.interp(edges, times, path)) for times, path in paths]
    with np.errstate(divide="ignore"):
        return (share * np.diff(edges) / np.max([np.zeros(len(edges) - 1), *travelled], axis=0)).tolist()


def _warn_if_stepped_over(time: Time, h: float, key: str, times: np.ndarray, curves: np.ndarray) -> None:
    """Warn if data that are taken at the ends of given steps go through much of their range and back within one."""
    if time.grid is not None:
        steps = np.searchsorted(time.grid, times)
    elif length := time.fixed_step(h):
        steps = np.ceil((times - times[0]) / length)
    else:
        return
    firsts = np.flatnonzero(np.diff(steps, prepend=-1))
    ends = curves[(firsts - 1).clip(0)], curves[np.append(firsts[1:], len(times) - 1)]
    above = np.maximum.reduceat(curves, firsts) - np.maximum(*ends)
    below = np.minimum(*ends) - np.minimum.reduceat(curves, firsts)
    if max(above.max(), below.max()) > JUMPS.stepped_over:
        notices.warn(
            f"{key} has a pulse or a cycle within one of the given steps, which take it only at their ends. "
            'Shorten them, or use step = "auto".'
        )


def _search_times(interval: tuple[float, float], moments: np.ndarray, kinks: np.ndarray) -> np.ndarray:
    """Times that meet whatever lasts 1/`WINDOWS` of the run; and some of the moments, with the times between them."""
    (start, end), listed = interval, np.union1d(at_most(WINDOWS, moments), at_most(WINDOWS, kinks))
    listed = np.concatenate([listed, (listed[1:] + listed[:-1]) / 2])
    return np.append(uneven_times(start, end, 3 * WINDOWS // 2), listed[(start <= listed) & (listed <= end)])


def _nearest(kinks: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each time, the kink that is nearest to it."""
    return kinks[((kinks[1:] + kinks[:-1]) / 2).searchsorted(times)]


def _halved(signal: Signal, points: Points, probe: int, gap: np.ndarray) -> Iterator[Bracket]:
    """A gap between two times, the half of it in which the signal changes more at a probe, and so on."""
    return multisect(lambda times: look(signal, points, times)[:, probe], gap, steepest, pieces=2, rounds=64)


def _jumps(signal: Signal, points: Points, times: np.ndarray, curves: np.ndarray, share: float) -> Iterator[float]:
    """Bisect each gap between two times over which a curve changes by more than the share, while the change holds up.

    A smooth change is halved with its gap. One that outlasts several bisections is a jump, or a steep ramp.
    """
    changes, span = np.abs(np.diff(curves, axis=0)), times[-1] - times[0]
    for k in np.flatnonzero((changes.max(axis=1) > share) & (np.diff(times) > JUMPS.narrowest_gap * span)):
        gaps = _halved(signal, points, int(changes[k].argmax()), times[k : k + 2])
        gap = whole = next(gaps)
        while np.ptp(gap.values) > JUMPS.faded * np.ptp(whole.values) and gap.width > JUMPS.width(gap.far, span):
            gap = next(gaps)
        if gap.width < JUMPS.abrupt * whole.width:
            yield gap.far


def _straight_pieces(times: np.ndarray, curves: np.ndarray, share: float) -> list[float]:
    """Halve the run until no curve strays from its chord. Data that vary at all get `WINDOWS` pieces or more."""
    edges, pending, longest = [0], [(0, len(times) - 1)], (times[-1] - times[0]) / WINDOWS
    while pending:
        a, b = pending.pop()
        chords = curves[a] + np.outer((times[a:b] - times[a]) / (times[b] - times[a]), curves[b] - curves[a])
        if b - a > 1 and curves.size and (times[b] - times[a] > longest or np.abs(curves[a:b] - chords).max() > share):
            pending += [((a + b) // 2, b), (a, (a + b) // 2)]
        else:
            edges.append(b)
    return times[edges].tolist()
