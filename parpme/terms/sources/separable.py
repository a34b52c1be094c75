"""Sources whose profile in space is found once: those that are constant, and the products g(t) F(x)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from parpme import notices
from parpme.data.kept import Kept
from parpme.data.quadrature import GAUSS, GAUSS_LESS_SIMPSON, PanelErrors, Refinement, nodes, refined
from parpme.data.sampling import SAMPLING, between, graded
from parpme.data.survey import Survey
from parpme.data.timeline import Timeline
from parpme.discretisation.integration import Function
from parpme.distributed.communicator import Communicator
from parpme.errors import InputError
from parpme.model.signal import Signal
from parpme.terms.sources.source import Deposit, Supply

FACTOR = Refinement(accuracy=1e-9, most_panels=200_000)
"""A factor's values cost so little that its integral can be as accurate as the averages in space."""
FEWEST_PANELS = 64
"""Of a step. What it hides is measured to about one of them."""
SLIGHT = 100
"""An automatic step that adds less than this many times what it may hide can be as uncertain as it likes."""


class Constant(Supply):
    """A signal that does not vary. `profile(t, is_first)` is what it adds in a unit of time."""

    def __init__(
        self, signal: Signal, profile: Callable[[float, bool], Deposit], comm: Communicator, start: float,
        survey: Survey | None = None,
    ) -> None:  # fmt: skip
        self._profile, self._kept, self.survey = profile, Kept[Deposit](signal, comm), survey
        self._kept.get(lambda: profile(start, True))

    def at(self, t: float) -> Deposit:
        return self._kept.get(lambda: self._profile(t, False))


class Separable(Supply):
    """The factor `g` of the signal under a key, times a `profile`.

    Integrals are cut at the `breakpoints`, and may give a `warning`.
    """

    def __init__(
        self, key: str, g: Function, profile: Deposit, timeline: Timeline, breakpoints: np.ndarray, warning: str,
        survey: Survey | None = None,
    ) -> None:  # fmt: skip
        self._key, self._g, self._deposit, self.survey = key, g, profile, survey
        self._timeline, self._breakpoints, self._warning = timeline, breakpoints, warning
        self.profile = profile.values if profile.cells is None else None

    def at(self, t: float) -> Deposit:
        return self._deposit.times(self._finite(float(self._g(t)), f"at t = {t:g}"))

    def over(self, start: float, end: float, most_hidden: float = math.inf, accuracy: float = 0.0) -> Deposit:
        doubts: list[str] = []
        with notices.collecting(doubts), np.errstate(invalid="ignore", over="ignore"):
            times, masses = self._masses(start, end)
            integral = self._finite(float(masses.sum()), f"between t = {start:g} and {end:g}")
        hidden, is_slight = 0.0, False
        if self.survey and (extremes := self._deposit.extremes):
            height = max(-extremes[0], extremes[1])
            hidden = height * _hidden(2 * (times - start) / (end - start) - 1, masses)
            is_slight = most_hidden < math.inf and abs(integral) * height <= SLIGHT * most_hidden
        if doubts and hidden <= most_hidden and not is_slight:
            notices.warn(self._warning)
        return self._deposit.times(integral)._replace(hidden=hidden)

    def _finite(self, value: float, when: str) -> float:
        if not math.isfinite(value):
            raise InputError(f"the value is not finite {when}. Define it there.", self._key)
        return value

    def _masses(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of a quadrature for g, and the part of the integral at each."""
        first, last = self._timeline.interval
        count = max(FEWEST_PANELS, int((end - start) / (last - first) * SAMPLING.product_looks / 2))
        even = start + (end - start) / count * np.arange(1, count)
        cuts = graded(start, end, self._timeline.moments, 2.0), between(self._breakpoints, start, end), even
        edges = np.unique(np.concatenate(cuts))
        final = [found[:, is_final] for found, is_final in refined(self._examine, edges, FACTOR, self._warning)]
        times, masses = np.concatenate(final, axis=1)
        return times.ravel(), masses.ravel()

    def _examine(self, starts: np.ndarray, ends: np.ndarray) -> PanelErrors:
        times = nodes(starts, ends)
        values = _beside_poles(self._g, times) * (ends - starts)[:, None]
        error = np.abs(values @ GAUSS_LESS_SIMPSON)
        return PanelErrors(np.abs(values) @ GAUSS, error, np.array([times, values * GAUSS])[:, :, 1:-1])


def _beside_poles(g: Function, times: np.ndarray) -> np.ndarray:
    """The values of g; where a node has been rounded onto a pole, those at the next number instead."""
    values = g(times)
    for side in () if np.isfinite(values).all() else (math.inf, -math.inf):
        values = np.where(np.isfinite(values), values, g(np.nextafter(times, side)))
    return values


def _hidden(places: np.ndarray, masses: np.ndarray) -> float:
    """How far the running sum of masses at places in [-1, 1] strays from the integral of the nearest quadratic."""
    order = places.argsort()
    projection = legendre.legint(masses @ legendre.legvander(places, 2) * [1, 3, 5], lbnd=-1) / 2
    apart = (masses[order].cumsum() - masses[order] / 2) - legendre.legval(places[order], projection)
    return max(float(np.ptp(apart) - np.abs(masses).max()), 0.0)
