"""The integral of a source over each cell and step."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from parpme import notices
from parpme.data.averages import UNDERFLOW, Averager, Tolerance, at_time
from parpme.data.survey import PRODUCT_LOOKS, Survey, factors_of, graded, varies
from parpme.discretisation.integration import Function, evaluate, gauss, sample
from parpme.errors import InputError, under
from parpme.model.formula import Formula
from parpme.model.searched import in_time
from parpme.terms.sources.forcing import NO_FORCING, Forcing

MOST_PANELS = 2000
"""The budget for one step; a hundred times that for a product g(t) F(x)."""
_SMOOTH_NODES = 7
"""The nodes that `sample` gives an interval that it has settled; one that it has cut at a jump gets more."""
UNRESOLVED = (
    "the source changes too fast in t, or has too strong a pole, for its integral over a step to be found "
    "accurately. Take shorter steps, or smooth it."
)


class Source:
    """A source on a rank's block, for a run over `interval` in which it acts at `moments`, and perhaps at others."""

    profile: np.ndarray | None = None
    """The `values` of all its forcings, if they are always the same."""

    def __init__(
        self, function: Function, averager: Averager, interval: tuple[float, float], moments: Iterable[float]
    ) -> None:
        self._function, self._averager, self._interval = function, averager, interval
        self._moments = np.array([*moments], dtype=float)
        self._values = averager.mesh.field()
        self.varies = varies(function)
        self.survey = Survey(function, averager.grid, interval, self._moments, averager.mesh.comm.mpi.bcast)

    def over(self, start: float, end: float, most_hidden: float = math.inf, accuracy: float = 0.0) -> Forcing:
        """The integral of the cell averages. If more than `most_hidden` is hidden, only that figure is valid.

        It need not be better than a relative `accuracy`.
        """
        raise NotImplementedError

    def _cuts(self, start: float, end: float, ratio: float) -> np.ndarray:
        """The ends of a step, the events within it, and times that close in on the given moments by a ratio."""
        events = self.survey.events
        within = events[events.searchsorted(start, "right") : events.searchsorted(end)]
        return np.union1d(graded(start, end, self._moments, ratio), within)


def source_on(
    function: Function, averager: Averager, interval: tuple[float, float], moments: Iterable[float]
) -> Source:
    """The cheapest kind of source for a function."""
    kind = _Product if factors_of(function) else _General if varies(function) else _Constant
    return kind(function, averager, interval, moments)


class _Constant(Source):
    """A function that does not change in time."""

    def __init__(
        self, function: Function, averager: Averager, interval: tuple[float, float], moments: Iterable[float]
    ) -> None:
        super().__init__(function, averager, interval, moments)
        averager.fill("source", at_time(function, interval[0]), self._values)
        self.profile = self._values
        self._extremes = averager.mesh.extremes(self._values)

    def over(self, start: float, end: float, most_hidden: float = math.inf, accuracy: float = 0.0) -> Forcing:
        low, high, total = ((end - start) * value for value in self._extremes)
        return Forcing(self._values, end - start, low, high, total)


class _Product(Source):
    """A formula g(t) F(x), which is averaged in space only once."""

    def __init__(
        self, function: Function, averager: Averager, interval: tuple[float, float], moments: Iterable[float]
    ) -> None:
        super().__init__(function, averager, interval, moments)
        factors = factors_of(function)
        assert factors is not None
        self._in_time: Formula = factors[0]
        averager.fill("source", factors[1], self._values)
        self.profile = self._values
        self._extremes = averager.mesh.extremes(self._values)

    def over(self, start: float, end: float, most_hidden: float = math.inf, accuracy: float = 0.0) -> Forcing:
        doubts: list[str] = []
        with notices.collecting(doubts):
            integral, hidden = self._integrate(start, end) if self.varies else ((end - start) * self._in_time(0), 0.0)
        if not np.isfinite(integral):
            raise InputError(f"the value is not finite between t = {start:g} and {end:g}. Define it there.", "source")
        low, high, total = (float(integral) * value for value in self._extremes)
        hidden *= max(-self._extremes[0], self._extremes[1])
        # An automatic step whose whole effect is slight may be as uncertain as it likes.
        if (
            doubts
            and hidden <= most_hidden
            and (most_hidden == math.inf or max(abs(low), abs(high)) > 100 * most_hidden)
        ):
            notices.warn(UNRESOLVED)
        return Forcing(self._values, float(integral), min(low, high), max(low, high), total, hidden)

    def _beside_poles(self, t: np.ndarray) -> np.ndarray:
        """g; where a node has been rounded onto a pole, g at the next number instead."""
        values = np.array(evaluate(self._in_time, [t]))
        for side in (math.inf, -math.inf):
            if (bad := ~np.isfinite(values)).any():
                values[bad] = self._in_time(np.nextafter(t[bad], side))
        return values

    def _integrate(self, start: float, end: float) -> tuple[float, float]:
        """∫ g, and how far its running integral strays from that of the nearest quadratic."""
        share = (end - start) / (self._interval[1] - self._interval[0])
        even = np.linspace(start, end, 2 + max(32, int(share * PRODUCT_LOOKS / 2)))
        edges = np.union1d(even, self._cuts(start, end, 2.0))
        boxes, count = (edges[None, :-1], np.diff(edges)[None]), len(edges) - 1
        limits = np.full(count, UNDERFLOW), np.full(count, 20)
        samples = list(sample(self._beside_poles, *boxes, *limits, relative=1e-9 / count, pool=100 * MOST_PANELS))
        # What is still rough after all the halvings is a jump or a pole. Much mass there is a strong pole's.
        sizes = [(np.abs(masses).sum(), masses.shape[1] != _SMOOTH_NODES) for _, _, masses in samples]
        if sum(size for size, is_rough in sizes if is_rough) > 3e-3 * sum(size for size, _ in sizes):
            notices.warn(UNRESOLVED)
        t, masses = (np.concatenate([part[k].ravel() for part in samples]) for k in (1, 2))
        basis = legendre.legvander(2 * (t - start) / (end - start) - 1, 2)
        with np.errstate(invalid="ignore"):
            order = t.argsort()
            # The running integrals of g and of its projection on the quadratics.
            projection = legendre.legint(masses @ basis * [1, 3, 5], lbnd=-1) / 2
            apart = (masses[order].cumsum() - masses[order] / 2) - legendre.legval(basis[order, 1], projection)
            return float(masses.sum()), max(float(np.ptp(apart) - np.abs(masses).max()), 0.0)


# Gauss's three nodes give the integral. Two more, just inside the ends, tell how far it is to be trusted.
_NODES, _WEIGHTS = np.array([1e-9, *gauss(3)[0], 1 - 1e-9]), gauss(3)[1]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _NODES - 1, 4))


@dataclass(frozen=True)
class _Panel:
    """A stretch of time with its nodes, and what a look at the source there has shown.

    `size` is ∫ |f| and `error` the likely error of Gauss's rule, both summed over the cells. `peak` is the largest
    average. The panel is `deceived` if the survey saw something between the nodes. It `is_smooth` if this
    rank need not search it in space.
    """

    width: float
    times: list[float]
    tolerance: Tolerance
    size: float
    error: float
    hidden: float
    peak: float
    deceived: bool
    is_smooth: bool


class _General(Source):
    """Any function. It is integrated over panels, which are halved where it is rough in t.

    That is judged by cell averages, which makes a moving edge continuous and lets the smallest spot count.
    """

    def __init__(
        self, function: Function, averager: Averager, interval: tuple[float, float], moments: Iterable[float]
    ) -> None:
        super().__init__(function, averager, interval, moments)
        # Steps cannot afford the checks of `fill`, so they are made at a few times.
        for t in self.survey.typical if averager.mesh.inside is not None or not isinstance(function, Formula) else ():
            found: list[str] = []
            with suppress(Exception), notices.collecting(found):  # If the run gets to an error, that step says so.
                averager.fill("source", at_time(function, t), self._values)
            for text in found:
                notices.warn(text)
            if averager.mesh.comm.max(len(found))[0]:
                break

    def over(self, start: float, end: float, most_hidden: float = math.inf, accuracy: float = 0.0) -> Forcing:
        panels, hidden = self._cut(start, end, most_hidden, accuracy)
        if hidden > most_hidden:
            return replace(NO_FORCING, hidden=hidden)
        values = self._averager.mesh.field()
        for panel in panels:
            self._add(panel, values)
        return Forcing(values, 1.0, *self._averager.mesh.extremes(values), hidden)

    def _cut(self, start: float, end: float, most_hidden: float, enough: float) -> tuple[list[_Panel], float]:
        """Panels that cover the step, and what it hides. It stops early once that is too much."""
        whole, cuts = self._examine(start, end), self._cuts(start, end, 4.0).tolist()
        pending, hidden, size = list(pairwise(cuts)), whole.hidden, whole.size
        panels: list[_Panel] = []
        budget, settled, left_over = MOST_PANELS + len(pending), 0.0, 0.0
        while pending and hidden <= most_hidden:
            # A few rough places are jumps, which are worth locating. Many are what averaging leaves of an edge.
            accuracy = max(min(max(2e-7, 1e-8 * len(pending) ** 2), 1e-5), enough)
            level = [whole if ends == (start, end) else self._examine(*ends) for ends in pending]
            size = max(size, settled + sum(panel.size for panel in level))
            hidden, budget = max(hidden, *(panel.hidden for panel in level)), budget - len(level)
            if len(cuts) > 2:  # A panel that a pulse fills is smooth, but the step hides it.
                hidden = max(hidden, *((panel.peak - 2 * whole.peak) * panel.width for panel in level))
            halves: list[tuple[float, float]] = []
            for (a, b), panel in zip(pending, level):
                is_rough = panel.deceived or panel.error > accuracy * size * max((b - a) / (end - start), 1 / 16)
                if is_rough and len(halves) < budget and b - a > max(8 * math.ulp(max(-a, b)), 1e-20 * (end - start)):
                    halves += [(a, (a + b) / 2), ((a + b) / 2, b)]
                else:
                    panels.append(panel)
                    settled, left_over = settled + panel.size, left_over + panel.error * is_rough
            pending = halves
        if hidden <= most_hidden and left_over > 1e-4 * settled:
            notices.warn(UNRESOLVED)
        return panels, hidden

    def _examine(self, start: float, end: float) -> _Panel:
        """Judge a panel by the terms of degree 3 and 4 in t of rough cell averages."""
        averager, comm, width = self._averager, self._averager.mesh.comm, end - start
        times = np.clip(start + width * _NODES, np.nextafter(start, end), np.nextafter(end, start)).tolist()
        sums, hidden, peak = np.zeros(2), 0.0, 0.0
        with comm.sharing_errors(), under(f"source (from t = {start:g})"), notices.collecting([]):
            looks = np.array([self.survey.look(t) for t in times])
            tolerance, rough = (Tolerance.of(looks, accuracy=accuracy) for accuracy in (1e-7, 1e-4))
            is_smooth = averager.is_smooth(self._function, start, end, tolerance)
            functions = [in_time(self._function, [(t, 1.0)], is_smooth=is_smooth) for t in times]
            for tile in averager.tiles:
                means = np.array([averager.tile_means(function, tile, rough, 0) for function in functions])
                rest = width * np.abs(np.tensordot(_TO_LEGENDRE[3:], means, 1)).sum(axis=0)
                sums += width * np.abs(means).mean(axis=0).sum(), rest.sum()
                hidden, peak = max(hidden, float(rest.max())), max(peak, float(np.abs(means).max()))
            deceived = self.survey.contradicts(start, end, _TO_LEGENDRE @ looks)
        size, rest = comm.sum(*sums)
        hidden, peak, anywhere = comm.max(hidden, peak, deceived)
        # Where f is smooth, the error is the term of degree 6, and so about the square of that of degree 3.
        error = rest * min(1.0, rest / size) / 10 if rest > UNDERFLOW else 0.0
        return _Panel(width, times[1:-1], tolerance, size, error, hidden, peak, bool(anywhere), is_smooth)

    def _add(self, panel: _Panel, values: np.ndarray) -> None:
        """Add the cell averages of a panel's integral to the values."""
        averager = self._averager
        mean = in_time(self._function, list(zip(panel.times, _WEIGHTS)), is_smooth=panel.is_smooth)
        with averager.mesh.comm.sharing_errors(), under(f"source (near t = {panel.times[1]:g})"):
            for tile in averager.tiles:
                averager.mesh.view(values)[tile] += panel.width * averager.tile_means(
                    mean, tile, panel.tolerance, key="source"
                )
