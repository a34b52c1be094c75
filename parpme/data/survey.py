"""A first look at a source over the whole run: where it acts, how strong it gets, and whether it is fleeting.

It is taken at a few points and many times, so it sees pulses that fall between the nodes of a step.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import legendre

from parpme import notices
from parpme.data.averages import UNDERFLOW, scattered
from parpme.discretisation.integration import Function, evaluate
from parpme.model.formula import Formula
from parpme.model.grid import Grid
from parpme.model.searched import at_most, events, pulses

LOOKS = 4096
"""Times at which a source is looked at."""
PRODUCT_LOOKS = 2**16
"""The same for a product g(t) F(x), which costs far less."""
WINDOWS = 100
"""Automatic steps cut a run with a varying source into at least this many."""


def factors_of(source: object) -> tuple[Formula, Formula] | None:
    """g and F, if the source is a formula g(t) F(x)."""
    return source.separate("t") if isinstance(source, Formula) else None


def varies(source: Function) -> bool:
    """Whether the source may depend on t."""
    return "t" in source.uses if isinstance(source, Formula) else getattr(source, "varies", True)


def graded(start: float, end: float, moments: np.ndarray, ratio: float) -> np.ndarray:
    """Times from `start` to `end` that close in on each of the sorted moments nearby, from both sides."""
    span = end - start
    near = moments[moments.searchsorted(start - span / 4) : moments.searchsorted(end + span / 4, "right")]
    distances = span * ratio ** -np.arange(1, np.log(1e9) / np.log(ratio))
    times = np.add.outer(near, np.concatenate([-distances, [0.0], distances])).ravel()
    return np.union1d(times[(times > start) & (times < end)], [start, end])


def uneven_times(start: float, end: float, count: int) -> np.ndarray:
    """Times that fill an interval, but that no period matches."""
    return start + (end - start) * (np.arange(count) + 0.25 + np.arange(count) ** 2 * 0.5**0.5 % 1 / 2) / count


def _try(function: Function, points: Sequence[np.ndarray], *time: float) -> np.ndarray:
    """The values, with 0 where there are none. The run may never get there; if it does, that step says so."""
    try:
        with notices.collecting([]):
            values = evaluate(function, points, *time)
    except Exception:
        return np.zeros(len(points[0]))
    return np.where(np.isfinite(values), values, 0.0)


class Survey:
    """The source at some probes and times.

    `agree` gives all ranks the figures of one, as they steer the steps, and a function may differ between ranks.

    Attributes
    ----------
    swing
        How far its running integral gets below and above 0, at any probe.
    peak
        Its least and largest value.
    events
        For a formula, the times that the search has found.
    typical
        A few times at which it acts: where it is strongest, and others across the run.
    """

    def __init__(
        self,
        source: Function,
        grid: Grid,
        interval: tuple[float, float],
        given: Iterable[float],
        agree: Callable[[Any], Any] = lambda figures: figures,
    ) -> None:
        self._source, (start, end) = source, interval
        factors = factors_of(source)
        count = 16 if not varies(source) else PRODUCT_LOOKS if factors else LOOKS
        even = uneven_times(start, end, count)
        moments = np.array([t for t in given if start <= t <= end])
        close = graded(start, end, moments, 2.0 if len(moments) < 100 else 8.0)[1:-1]
        self.events = events("source", source, (grid.lower, grid.upper), interval)
        brief = at_most(count // 3, pulses(self.events, interval))
        self._times = times = np.unique(np.concatenate([even, close, brief.ravel()]))
        moments = np.union1d(moments, self.events)
        scan = scattered(grid, min(16 * grid.size + 256, 200_000))
        if factors:
            shape = _try(factors[1], scan)
            self._probes = [x[[shape.argmin(), shape.argmax()]] for x in scan]
            values = np.outer(_try(factors[0], [times]), [shape.min(), shape.max()])
        else:
            spread = np.concatenate([even[:: count // 8], at_most(8, moments), at_most(8, brief[:, 1])])
            self._probes = self._choose_probes(scan, spread.tolist())
            values = np.array([self.look(t) for t in times.tolist()])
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

    def _choose_probes(self, scan: list[np.ndarray], times: Sequence[float]) -> list[np.ndarray]:
        """Some points of the scan, with those at which the source is least and largest at these times."""
        picks = list(range(200))
        for t in times:
            values = _try(self._source, scan, float(t))
            picks += [int(values.argmin()), int(values.argmax())]
        return [x[np.unique(picks)] for x in scan]

    def _flashes(self, times: np.ndarray, sizes: np.ndarray, moments: np.ndarray, scan: list[np.ndarray]) -> bool:
        """Whether the source stands out at only one or two times in a row, away from the given moments."""
        bends = np.abs(np.diff(sizes, 2))
        if len(bends) < 17:
            return False
        # A flash bends the curve at three or four times, and a jump at two.
        around = sliding_window_view(np.pad(bends, 8, mode="reflect"), 17)
        beside = np.maximum(around[:, :5].max(axis=1), around[:, -5:].max(axis=1))
        inner = np.flatnonzero(bends > 100 * beside + 1e-6 * sizes[1:-1]) + 1
        for i in inner[(inner > 2) & (inner < len(times) - 3)][:50]:
            if moments.searchsorted(times[i - 3]) == moments.searchsorted(times[i + 3]):
                # The scan tells a flash from a small spot that merely passes a probe.
                looks = (_try(self._source, scan, float(times[j])) for j in (i - 2, i, i + 2))
                before, now, after = (np.abs(values).sum() for values in looks)
                if abs(2 * now - before - after) > 4 * abs(after - before) + 0.2 * max(before, now):
                    return True
        return False

    def look(self, t: float) -> np.ndarray:
        """The values at the probes."""
        return _try(self._source, self._probes, t)

    def contradicts(self, start: float, end: float, series: np.ndarray) -> bool:
        """Whether the source was seen to stray, between these times, from a Legendre series for each probe.

        The last two terms of the series say how close it can be expected to be.
        """
        inside = slice(self._times.searchsorted(start, "right"), self._times.searchsorted(end))
        times = self._times[inside]
        if not len(times):
            return False
        expected = legendre.legval(2 * (times - start) / (end - start) - 1, series @ self._weights)
        slack = np.abs(self._weights) @ (3 * np.abs(series[-2:]).sum(axis=0) + 1e-7 * np.abs(series).sum(axis=0))
        worst = np.abs(self._signatures[inside] - expected).argmax()
        # Looked at again, since a program may have changed its function meanwhile.
        return bool(abs(self.look(float(times[worst])) @ self._weights - expected[worst]) > slack + UNDERFLOW)

    def coming(self, t: float) -> float:
        """The most that the source adds to a point in one of the run's `WINDOWS`: that of t, or the next three."""
        window = min(int(self._marks.searchsorted(t, "right")), WINDOWS) - 1
        return float(self._coming[window : window + 4].max())
