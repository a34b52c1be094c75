"""End a run whose local terms are about to take u to infinity, or to a pole."""

import math

import numpy as np

from parpme.stepping.imex import blow_up
from parpme.stepping.observer import Observer, View
from parpme.system.state import State
from parpme.terms.local.extremes import LocalTerms

LOOKS = (4, 512)
"""How often f is taken in each doubling of the distance from u, on the way to a blow-up."""


class BlowUp(Observer):
    """Looks once steps have become very short. To reach infinity takes the time ∫ du/f (Osgood)."""

    def __init__(self, interval: tuple[float, float]) -> None:
        self._interval = interval

    def is_due(self, state: State) -> bool:
        return state.last_step <= 1e-4 * (state.time - self._interval[0])

    def observe(self, view: View) -> None:
        local, before, after, (start, end), dt = (
            view.system.local,
            view.before,
            view.state,
            self._interval,
            view.step.dt,
        )
        for sign, old, new in ((1, before.maximum, after.maximum), (-1, before.minimum, after.minimum)):
            if not (rise := sign * (new - old)) > 0:
                continue
            if (pole := _pole(local, new, new + 20.1 * sign * rise, after.time, sign)) is not None:
                raise blow_up(after.time + dt * abs(pole - new) / rise / 2, after, is_steady=end == math.inf, pole=pole)
            # A quick look first. The closer one makes sure that no narrow dip of f stops u on the way.
            if all(
                (left := _time_left(local, after, new, sign * rise, dt, looks, after.time - start)) < end - after.time
                for looks in LOOKS
            ):
                raise blow_up(after.time + left, after, is_steady=end == math.inf)


def _pole(local: LocalTerms, start: float, stop: float, t: float, sign: int) -> float | None:
    """Where f becomes infinite between two values of u, if it does."""
    point, levels = local.strongest_at(start, t, sign), np.linspace(start, stop, 257)
    first = abs(float(local.table(levels[:1], point, t)[0, 0]))
    for _ in range(5):
        rates = np.nan_to_num(sign * local.table(levels, point, t)[:, 0], nan=-math.inf)
        if not 0 < (k := int(rates.argmax())) < 256:
            return None
        if rates[k] > 1e5 * first:
            return float(levels[k])
        levels = np.linspace(levels[k - 1], levels[k + 1], 257)
    return None


def _time_left(
    local: LocalTerms, state: State, u: float, change: float, dt: float, looks: int, elapsed: float
) -> float:
    """The time in which an extreme that has had a `change` in a step reaches infinity; infinite unless that is near.

    f is taken at so many `looks` each time the distance doubles.
    """
    sign, rise = int(math.copysign(1, change)), abs(change)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        distances = rise * (2.0 ** np.arange(0, 1000, 1 / looks) - 1)
        rates = sign * local.table(u + sign * distances, local.strongest_at(u, state.time, sign), state.time)
        rates = rates[: np.append(np.isfinite(rates[:, 0] + distances), False).argmin(), 0]
    if len(rates) <= 2 * looks or not (rates > 0).all():
        return math.inf
    # Diffusion holds the peak back by about the same factor as it does now.
    times = np.diff(distances[: len(rates)]) * (rates[0] / np.sqrt(rates[1:]) / np.sqrt(rates[:-1])) * dt / rise
    return float(times.sum()) if times[-1] < 1e-6 * times.sum() < 1e-10 * elapsed else math.inf
