"""Notice early that automatic steps have collapsed, and say why."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from parpme import notices
from parpme.stepping.observer import Observer, View
from parpme.stepping.step import Cause


@dataclass(frozen=True)
class PaceTuning:
    """When steps count as collapsed. This sways only a warning, and the numbers are a matter of judgement."""

    stretch: int = 200
    """The pace is taken over so many steps, which is more than an initial layer takes."""
    most_steps: float = 1e7
    """A stretch is slow if, at its pace, the run would take more."""
    strikes: int = 5
    """Steps that follow the error or the local terms are often short for a while only, so it takes so many of those."""
    fading: float = 0.999
    """Nor does one count in which the range of u shrinks by this factor, as they will grow once u has faded."""
    least_growth: float = 0.05
    """If a stretch gets further than the last by this share, the following ones are expected to go on so."""


PACE = PaceTuning()

ADVICE: dict[str, str] = {
    Cause.CFL: "The CFL limit of the explicit part is that short. Use theta = 1.",
    Cause.CHORD: "The CFL limit is that short, as φ is nearly vertical there. Use theta = 1, or raise time.epsilon.",
    Cause.SOURCE: "The source keeps changing within them. Give its mean over time, or set time.step.",
    Cause.DATA: "The walls' data keep changing within them. Give their mean over time, or set time.step.",
    Cause.LOCAL_TERMS: "The reaction grows that fast with u, or both rises and falls steeply. Smooth it.",
    Cause.ERROR: (
        "Their error is measured against a solution that is very small, or changes very fast. "
        "Raise time.tolerance, or set time.step."
    ),
    Cause.SOLVER: "Longer ones do not converge. Raise solver.tolerance, or remove PETSc options that limit the solver.",
}


class _Stretch(NamedTuple):
    """Where some steps ended, how far they got, and the range of u after them."""

    end: float
    advance: float = 0.0
    spread: float = 0.0


class Pace(Observer):
    """Watches how far each stretch of steps gets towards `end`. It warns only once."""

    def __init__(self, end: float) -> None:
        self._end, self._strikes = end, 0
        self._last: _Stretch | None = None
        self._causes: list[str] = []

    def observe(self, view: View) -> None:
        """Count a step that something has kept short."""
        if not view.cause or self._strikes >= PACE.strikes:
            return
        self._last = last = self._last or _Stretch(view.step.start)
        self._causes.append(view.cause)
        if len(self._causes) < PACE.stretch:
            return
        stretch = _Stretch(view.step.end, view.step.end - last.end, view.state.maximum - view.state.minimum)
        cause = max(ADVICE, key=self._causes.count)
        self._last, self._causes = stretch, []

        left = (self._end - stretch.end) / stretch.advance
        growth = stretch.advance / last.advance - 1 if last.advance else 1.0
        expected = math.log1p(left * growth) / math.log1p(growth) if growth > PACE.least_growth else left
        if PACE.stretch * expected <= PACE.most_steps:
            return
        may_pass = cause in (Cause.ERROR, Cause.LOCAL_TERMS)
        self._strikes += stretch.spread >= PACE.fading * last.spread if may_pass else PACE.strikes
        if self._strikes >= PACE.strikes:
            notices.warn(
                f"at t = {stretch.end:.3g} the steps are only {stretch.advance / PACE.stretch:.1g} long. At that pace "
                f"the run would take some {left * PACE.stretch:.0e} more. {ADVICE[cause]}"
            )
