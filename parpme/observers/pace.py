"""Notice early that automatic steps have collapsed, and say why."""

import math

from parpme import notices
from parpme.stepping.observer import Observer, View

STRETCH = 200
"""Steps over which the pace is taken."""

CAUSES = {
    "cfl": "The CFL limit of the explicit part is that short. Use theta = 1.",
    "chord": "The CFL limit is that short, as φ is nearly vertical there. Use theta = 1, or raise time.epsilon.",
    "source": "The source keeps changing within them. Give its mean over time, or set time.step.",
    "walls": "The walls' data keep changing within them. Give their mean over time, or set time.step.",
    "reaction": "The reaction grows that fast with u, or both rises and falls steeply. Smooth it.",
    "error": (
        "Their error is measured against a solution that is very small, or changes very fast. "
        "Raise time.tolerance, or set time.step."
    ),
    "solver": "Longer ones do not converge. Raise solver.tolerance, or remove PETSc options that limit the solver.",
}
MOST_STEPS = 1e7
STRIKES = 5
"""Slow stretches after which steps that follow the error count as collapsed."""


class Pace(Observer):
    """Watches how far each stretch of steps gets towards `end`."""

    def __init__(self, end: float) -> None:
        self._end = end
        self._causes: list[str] = []
        self._mark: float | None = None
        self._advance = self._spread = 0.0
        self._strikes = 0

    def observe(self, view: View) -> None:
        """Count a step that something has kept short. Warns only once."""
        start, end, cause, spread = view.step.start, view.step.end, view.cause, view.state.maximum - view.state.minimum
        if not cause or self._strikes >= STRIKES:
            return
        self._mark = start if self._mark is None else self._mark
        self._causes.append(cause)
        if len(self._causes) < STRETCH:
            return
        advance, before, is_fading = end - self._mark, self._advance, spread < 0.999 * self._spread
        cause = max(CAUSES, key=self._causes.count)
        self._mark, self._advance, self._spread, self._causes = end, advance, spread, []
        # Steps that keep growing by the same factor get there soon, however short they are now.
        stretches, growth = (self._end - end) / advance, advance / before - 1 if before else 1.0
        if STRETCH * (math.log1p(stretches * growth) / math.log1p(growth) if growth > 0.05 else stretches) > MOST_STEPS:
            # Steps that follow the error are often short for a while only, and grow once the solution has faded.
            self._strikes += (not is_fading) if cause in ("error", "reaction") else STRIKES
        if self._strikes >= STRIKES:
            notices.warn(
                f"at t = {end:.3g} the steps are only {advance / STRETCH:.1g} long. At that pace the run would take "
                f"some {stretches * STRETCH:.0e} more. {CAUSES[cause]}"
            )
