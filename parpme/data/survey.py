"""What a first look at a source over the whole run shows: how strong it gets, and what falls between a step's nodes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import legendre

from parpme import notices
from parpme.data.averages import UNDERFLOW, scattered
from parpme.data.sampling import SAMPLING, WINDOWS, Points, at_most, look, pulses, survey_times, uneven_times
from parpme.discretisation.integration import evaluate
from parpme.model.grid import Grid
from parpme.model.signal import Signal


@dataclass(frozen=True)
class Alarms:
    """When samples show something that a smooth curve would not. The factors are what worked on the tests."""

    bend: float = 100.0
    """A flash bends the curve of the source's size this many times more than it is bent nearby."""
    faintest: float = 1e-6
    """A bend below this share of the size does not count."""
    most_flashes: int = 50
    """The most that are checked, each by three scans of the box."""
    trend: float = 4.0
    """In those scans a flash stands out by this many times the change across it, and by `height` of the size."""
    height: float = 0.2
    tail: float = 3.0
    """A series may be off by this many times its last two terms, and by `slack` times all of them."""
    slack: float = 1e-7


ALARMS = Alarms()
FORESIGHT = 4
"""For how many `WINDOWS`, the present one among them, steps are measured against what the source will add."""


def _values(signal: Signal, points: Points, times: Iterable[float]) -> np.ndarray:
    """The values [time, point], with 0 where there are none."""
    values = look(signal, points, times)
    values[np.isnan(values)] = 0.0
    return values


class Survey:
    """The source at some probes and times.

    `agree` gives all ranks the figures of one, as they steer the steps, and a function may differ between ranks.

    Attributes
    ----------
    swing
        How far its running integral gets below and above 0, at any probe.
    peak
        Its least and largest value.
    breakpoints
        Those of the source, with the kinks of its series.
    typical
        A few times at which it acts: where it is strongest, and others across the run.
    """

    def __init__(
        self,
        source: Signal,
        grid: Grid,
        interval: tuple[float, float],
        given: Iterable[float],
        agree: Callable[[Any], Any] = lambda figures: figures,
    ) -> None:
        self._source = source = source.sketch
        start, end = interval
        count = 1 if not source.varies else SAMPLING.product_looks if source.factors else SAMPLING.looks
        even, moments = uneven_times(start, end, count), np.array([t for t in given if start <= t <= end])
        self.breakpoints = source.breakpoints((grid.lower, grid.upper), interval)
        brief = at_most(max(count // 3, 1), pulses(self.breakpoints, interval))
        kinks = source.kinks(scattered(grid, 1), interval)[1:-1]
        seen = kinks if source.factors else at_most(count, kinks)
        self._times = times = np.union1d(survey_times(interval, moments, brief, count), seen)
        self.breakpoints = np.union1d(self.breakpoints, kinks)
        moments = np.union1d(moments, self.breakpoints)
        scan = scattered(grid, min(16 * grid.size + 256, SAMPLING.most_scanned))
        if source.factors or not source.varies:
            g, profile = source.factors or (np.ones_like, source)
            (shape,) = _values(profile, scan, [start])
            self._probes = [x[[shape.argmin(), shape.argmax()]] for x in scan]
            values = np.outer(np.nan_to_num(evaluate(g, [times]), posinf=0, neginf=0), [shape.min(), shape.max()])
        else:
            spread = np.concatenate([even[:: count // 8], at_most(8, moments), at_most(8, brief[:, 1])])
            self._probes = self._choose_probes(scan, spread.tolist())
            values = self.look(times)
        self._weights = np.random.default_rng(0).normal(size=values.shape[1])
        self._signatures = values @ self._weights  # One number for each time.
        if self._flashes(even, np.abs(values[times.searchsorted(even)]).sum(axis=1), moments, scan):
            notices.warn(
                "the source has pulses so brief that others like them may have been missed. "
                "List the moments at which it acts in source.times."
            )
        edges = np.concatenate([[start], (times[1:] + times[:-1]) / 2, [end]])
        running = np.cumsum(values * np.diff(edges)[:, None], axis=0)
        self._marks = np.linspace(start, end, WINDOWS + 1)
        added = np.append(0, np.cumsum(np.abs(values).max(axis=1) * np.diff(edges)))
        swing, peak = ((float(v.min(initial=0)), float(v.max(initial=0))) for v in (running, values))
        typical = [float(times[np.abs(values).sum(axis=1).argmax()]), *uneven_times(start, end, 3).tolist()]
        coming = np.diff(np.interp(self._marks, edges, added))
        self.swing, self.peak, self.typical, self._coming = agree((swing, peak, typical, coming))

    def _choose_probes(self, scan: Points, times: Sequence[float]) -> Points:
        """Some points of the scan, with those at which the source is least and largest at these times."""
        picks = list(range(SAMPLING.source_probes))
        for t in times:
            (values,) = _values(self._source, scan, [t])
            picks += [int(values.argmin()), int(values.argmax())]
        return [x[np.unique(picks)] for x in scan]

    def _flashes(self, times: np.ndarray, sizes: np.ndarray, moments: np.ndarray, scan: Points) -> bool:
        """Whether the source stands out at only one or two times in a row, away from the given moments."""
        bends = np.abs(np.diff(sizes, 2))
        if len(bends) < 17:
            return False
        # A flash bends the curve at three or four times, and a jump at two.
        around = sliding_window_view(np.pad(bends, 8, mode="reflect"), 17)
        beside = np.maximum(around[:, :5].max(axis=1), around[:, -5:].max(axis=1))
        inner = np.flatnonzero(bends > ALARMS.bend * beside + ALARMS.faintest * sizes[1:-1]) + 1
        for i in inner[(inner > 2) & (inner < len(times) - 3)][: ALARMS.most_flashes]:
            if moments.searchsorted(times[i - 3]) == moments.searchsorted(times[i + 3]):
                # The scan tells a flash from a small spot that merely passes a probe.
                before, now, after = np.abs(_values(self._source, scan, times[[i - 2, i, i + 2]])).sum(axis=1)
                if abs(2 * now - before - after) > ALARMS.trend * abs(after - before) + ALARMS.height * max(
                    before, now
                ):
                    return True
        return False

    def look(self, times: Iterable[float]) -> np.ndarray:
        """The values [time, probe]."""
        return _values(self._source, self._probes, times)

    def contradicts(self, start: float, end: float, series: np.ndarray) -> bool:
        """Whether the source was seen to stray, between these times, from a Legendre series for each probe.

        The last two terms of the series say how close it can be expected to be.
        """
        inside = slice(self._times.searchsorted(start, "right"), self._times.searchsorted(end))
        times = self._times[inside]
        if not len(times):
            return False
        expected = legendre.legval(2 * (times - start) / (end - start) - 1, series @ self._weights)
        sizes = np.abs(series) @ np.abs(self._weights)
        slack = ALARMS.tail * sizes[-2:].sum() + ALARMS.slack * sizes.sum()
        worst = np.abs(self._signatures[inside] - expected).argmax()
        # Looked at again, since a program may have changed its function meanwhile.
        return bool(abs(self.look([times[worst]])[0] @ self._weights - expected[worst]) > slack + UNDERFLOW)

    def coming(self, t: float) -> float:
        """The most that the source adds to a point in one of the run's `WINDOWS`: that of t, or one soon after."""
        window = min(int(self._marks.searchsorted(t, "right")), WINDOWS) - 1
        return float(self._coming[window : window + FORESIGHT].max())
