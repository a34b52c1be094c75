"""End a run whose local terms are about to take u to infinity, or to a pole."""

import math
from dataclasses import dataclass

import numpy as np

from parpme.discretisation.roots import PIECES, count_leading, highest, multisect
from parpme.stepping.imex import blow_up
from parpme.stepping.observer import Observer, View
from parpme.system.state import State
from parpme.terms.local.total import LocalTerms


@dataclass(frozen=True)
class BlowUpTuning:
    """When a blow-up counts as certain. Ending a sound run is worse than ending a doomed one late."""

    imminent: float = 1e-4
    """The last step, and the time left, over the time that has passed. The reported time then has four digits."""
    steps_ahead: float = 20.1
    """A pole is sought so many of the last step's rises ahead. It is no whole number, so that no look lands on it."""
    pole_growth: float = 1e5
    """f has a pole if its peak is so many times its present value, which no bump within a few steps is taken to be."""
    pole_rounds: int = 5
    """They find the peak to 1e-11 of that distance, where even a pole of order 1/2 has grown so much."""
    quick_looks: int = 4
    """At f in each doubling of the distance from u, for a first opinion."""
    close_looks: int = 512
    """The same for the second, which makes sure that no narrow dip of f stops u on the way."""
    doublings: int = 1000
    """They span the floating-point numbers."""
    converged: float = 1e-6
    """∫ du/f counts as finite if its last piece is less than this share of it."""


BLOW_UP = BlowUpTuning()


class BlowUp(Observer):
    """Looks once steps have become very short. To reach infinity takes the time ∫ du/f (Osgood)."""

    def __init__(self, interval: tuple[float, float]) -> None:
        self._start, self._end = interval

    def is_due(self, state: State) -> bool:
        return state.last_step <= BLOW_UP.imminent * (state.time - self._start)

    def observe(self, view: View) -> None:
        local, before, after, dt = view.system.local, view.before, view.state, view.step.dt
        t, is_steady = after.time, self._end == math.inf
        soon = min(BLOW_UP.imminent * (t - self._start), self._end - t)
        for sign, old, new in ((1, before.maximum, after.maximum), (-1, before.minimum, after.minimum)):
            if not (rise := sign * (new - old)) > 0:
                continue
            if (pole := _pole(local, new, new + BLOW_UP.steps_ahead * sign * rise, t, sign)) is not None:
                raise blow_up(t + dt * abs(pole - new) / rise / 2, after, is_steady=is_steady, pole=pole)
            looks = BLOW_UP.quick_looks, BLOW_UP.close_looks
            if all((left := dt * _steps_left(local, new, sign * rise, t, count)) < soon for count in looks):
                raise blow_up(t + left, after, is_steady=is_steady)


def _pole(local: LocalTerms, start: float, stop: float, t: float, sign: int) -> float | None:
    """Where f becomes infinite between two values of u, if it does."""
    site = local.strongest_at(start, t, sign)

    def rates(levels: np.ndarray) -> np.ndarray:
        return np.nan_to_num((sign * local.table(levels, site, t)).max(axis=1), nan=-math.inf)

    huge = BLOW_UP.pole_growth * abs(float(rates(np.array([start]))[0]))
    for peak in multisect(rates, np.linspace(start, stop, PIECES + 1), highest, rounds=BLOW_UP.pole_rounds):
        if peak.width and peak.values[1] > huge:
            return float(peak.points[1])
    return None


def _steps_left(local: LocalTerms, u: float, change: float, t: float, looks: int) -> float:
    """The time in which an extreme u reaches infinity, over that of the step that has made a `change` to it.

    f is taken at so many `looks` each time the distance doubles.
    """
    sign, rise = int(math.copysign(1, change)), abs(change)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        distances = rise * (2.0 ** np.arange(0, BLOW_UP.doublings, 1 / looks) - 1)
        rates = (sign * local.table(u + sign * distances, local.strongest_at(u, t, sign), t)).max(axis=1)
        rates = rates[: count_leading(np.isfinite(rates + distances))]
    if len(rates) <= 2 * looks or not (rates > 0).all():
        return math.inf
    # Diffusion holds the peak back by about the same factor as it does now.
    steps = np.diff(distances[: len(rates)]) * (rates[0] / np.sqrt(rates[1:]) / np.sqrt(rates[:-1])) / rise
    return float(steps.sum()) if steps[-1] < BLOW_UP.converged * steps.sum() else math.inf
