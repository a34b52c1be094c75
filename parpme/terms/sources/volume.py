"""A problem's source in the volume, and its integral over each cell and step."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.data.averages import UNDERFLOW, Averager, Tolerance
from parpme.data.frozen import frozen
from parpme.data.probes import Use
from parpme.data.quadrature import GAUSS, TO_LEGENDRE, PanelErrors, Refinement, nodes, refined
from parpme.data.sampling import between, graded
from parpme.data.survey import Survey
from parpme.data.timeline import Timeline
from parpme.distributed.jit import NOTHING
from parpme.errors import under
from parpme.mesh.mesh import Mesh
from parpme.model.signal import Signal
from parpme.terms.sources.separable import Constant, Separable
from parpme.terms.sources.source import Deposit, Source, Supply

AVERAGES = Refinement(accuracy=2e-7, loosest=1e-5)
"""No finer than the averages in space that it sums."""
FINE, ROUGH = 1e-7, 1e-4
"""The accuracy in space of the averages that are summed, and of those that only judge a panel."""
SPILL = 1e-8
"""A cell's mean below this share of the largest is an error of averaging, if the source is 0 at its centre."""
UNRESOLVED = (
    "the source changes too fast in t, or has too strong a pole, for its integral over a step to be found "
    "accurately. Take shorter steps, or smooth it."
)


class VolumeSource(Source):
    """A signal that is averaged over the cells."""

    def __init__(self, signal: Signal) -> None:
        self.signal, self.signals, self.key = signal, [signal], signal.key
        # Without a profile each step has a field of its own, which is made while the last one is still in use.
        self.fields = 2 if signal.varies and not signal.factors else 1

    def uses(self) -> list[Use]:
        return [Use(self.signal, is_integrated=True, has_survey=True)]

    def supply(self, mesh: Mesh, timeline: Timeline) -> Supply:
        signal, interval, averager = self.signal, timeline.interval, Averager(mesh.grid, mesh)
        if timeline.is_steady:
            signal, interval = frozen(signal, mesh, interval[0]), (0.0, 1.0)
        survey = Survey(signal, mesh.grid, interval, timeline.moments, mesh.comm.mpi.bcast)
        if signal.factors:
            profile = _averaged(signal.factors[1], averager, interval[0], is_checked=True)
            return Separable(signal.key, signal.factors[0], profile, timeline, survey.breakpoints, UNRESOLVED, survey)
        if signal.varies:
            return _General(signal, averager, survey, timeline.moments)
        return _Constant(signal, averager, survey, interval[0])


def _averaged(signal: Signal, averager: Averager, t: float, is_checked: bool) -> Deposit:
    values = averager.mesh.field()
    (averager.fill if is_checked else averager.fill_quickly)(signal.key, signal.at(t), values)
    return Deposit(values, extremes=averager.mesh.extremes(values))


class _Constant(Constant):
    def __init__(self, signal: Signal, averager: Averager, survey: Survey, start: float) -> None:
        self._signal, self._mesh = signal, averager.mesh
        super().__init__(
            signal, lambda t, is_first: _averaged(signal, averager, t, is_first), self._mesh.comm, start, survey
        )

    def spill(self, t: float) -> np.ndarray:
        mesh, means, spill = self._mesh, self.at(t).values, self._mesh.field()
        faint = np.flatnonzero((means != 0) & (np.abs(means) < SPILL * mesh.comm.max(np.abs(means).max(initial=0))[0]))
        with mesh.comm.sharing_errors(), under(self._signal.key):
            spill[faint] = means[faint] * (self._signal.unchecked(mesh.centres(faint), t) == 0)
        return spill


class _Panel(NamedTuple):
    """A stretch of time with its nodes, and what a look at the source there has shown.

    `size`, `error` and `aliased` are as for `PanelErrors`, over all cells. `peak` is the largest average.
    It `is_smooth` if this rank need not search it in space.
    """

    width: float
    times: list[float]
    tolerance: Tolerance
    size: float
    error: float
    hidden: float
    peak: float
    aliased: bool
    is_smooth: bool


class _General(Supply):
    """Any signal. Panels are judged by cell averages, which makes a moving edge continuous and lets any spot count."""

    survey: Survey

    def __init__(self, signal: Signal, averager: Averager, survey: Survey, moments: np.ndarray) -> None:
        self._signal, self._averager, self.survey, self._moments = signal, averager, survey, moments
        # Steps cannot afford the checks of `fill`, so they are made at a few times.
        for t in survey.typical if averager.mesh.inside is not None or not signal.is_searchable else ():
            found: list[str] = []
            with suppress(Exception), notices.collecting(found):  # If the run gets to an error, that step says so.
                _averaged(signal, averager, t, is_checked=True)
            for text in found:
                notices.warn(text)
            if averager.mesh.comm.max(len(found))[0]:
                break

    def at(self, t: float) -> Deposit:
        return _averaged(self._signal, self._averager, t, is_checked=False)

    def over(self, start: float, end: float, most_hidden: float = math.inf, accuracy: float = 0.0) -> Deposit:
        whole, panels = self._examine(start, end), list[_Panel]()
        if (hidden := whole.hidden) > most_hidden:
            return Deposit(NOTHING, hidden=hidden)

        def examine(starts: np.ndarray, ends: np.ndarray) -> PanelErrors:
            pairs = zip(starts.tolist(), ends.tolist())
            level = [whole if pair == (start, end) else self._examine(*pair) for pair in pairs]
            size, error, aliased = np.array([(panel.size, panel.error, panel.aliased) for panel in level]).T
            return PanelErrors(size, error, level, aliased=aliased > 0)

        cuts = np.union1d(graded(start, end, self._moments, 4.0), between(self.survey.breakpoints, start, end))
        rule = replace(AVERAGES, accuracy=max(AVERAGES.accuracy, accuracy))
        for level, is_final in refined(examine, cuts, rule, UNRESOLVED):
            hidden = max(hidden, *(panel.hidden for panel in level))
            if len(cuts) > 2:  # A panel that a pulse fills is smooth, but the step hides it.
                hidden = max(hidden, *((panel.peak - 2 * whole.peak) * panel.width for panel in level))
            if hidden > most_hidden:
                return Deposit(NOTHING, hidden=hidden)
            panels += [panel for panel, counts in zip(level, is_final) if counts]
        values = self._averager.mesh.field()
        for panel in panels:
            self._add(panel, values)
        return Deposit(values, hidden=hidden)

    def _examine(self, start: float, end: float) -> _Panel:
        """Judge a panel by the terms of degree 3 and 4 in t of rough cell averages."""
        signal, averager, comm, width = self._signal, self._averager, self._averager.mesh.comm, end - start
        times = nodes(np.array([start]), np.array([end]))[0].tolist()
        sums, hidden, peak = np.zeros(2), 0.0, 0.0
        with comm.sharing_errors(), under(f"{signal.key} (from t = {start:g})"), notices.collecting([]):
            looks = self.survey.look(times)
            tolerance, rough = (Tolerance.of(looks, accuracy=accuracy) for accuracy in (FINE, ROUGH))
            is_smooth = averager.is_smooth(signal, start, end, tolerance)
            functions = [signal.summed([(t, 1.0)], is_smooth=is_smooth) for t in times]
            for tile in averager.tiles:
                means = np.array([averager.tile_means(function, tile, rough, 0) for function in functions])
                rest = width * np.abs(np.tensordot(TO_LEGENDRE[3:], means, 1)).sum(axis=0)
                sums += width * np.abs(means).mean(axis=0).sum(), rest.sum()
                hidden, peak = max(hidden, float(rest.max())), max(peak, float(np.abs(means).max()))
            aliased = self.survey.contradicts(start, end, TO_LEGENDRE @ looks)
        size, rest = comm.sum(*sums)
        hidden, peak, anywhere = comm.max(hidden, peak, aliased)
        # Where f is smooth, the error is the term of degree 6, and so about the square of that of degree 3.
        error = rest * (1.0 if signal.may_switch_by_cell else min(1.0, rest / size)) / 10 if rest > UNDERFLOW else 0.0
        return _Panel(width, times[1:-1], tolerance, size, error, hidden, peak, bool(anywhere), is_smooth)

    def _add(self, panel: _Panel, values: np.ndarray) -> None:
        """Add the cell averages of a panel's integral to the values."""
        averager, key = self._averager, self._signal.key
        mean = self._signal.summed(list(zip(panel.times, GAUSS[1:-1])), is_smooth=panel.is_smooth)
        with averager.mesh.comm.sharing_errors(), under(f"{key} (near t = {panel.times[1]:g})"):
            for tile in averager.tiles:
                means = averager.tile_means(mean, tile, panel.tolerance, key=key)
                averager.mesh.view(values)[tile] += panel.width * means
