"""The last few fields of a run."""

import math

import numpy as np

from parpme.distributed.layout import Layout
from parpme.solvers.stage import Guess


class History:
    """Three fields that take turns. Memory that an integrator never touches is never taken.

    Attributes
    ----------
    now, previous
        The present field and the one before.
    spare
        The one before that, until it is released for the next.
    gaps
        The lengths of the last steps, newest first, as far as their fields are still there.
    """

    def __init__(self, layout: Layout, now: np.ndarray, previous: np.ndarray | None, gap: float) -> None:
        self.now, self.previous, self.spare = now, layout.field() if previous is None else previous, layout.field()
        self.gaps = [] if previous is None else [gap]

    def extrapolation(self, dt: float) -> Guess:
        """Lagrange's prediction for a step ahead; the present field, if the step is much longer than the last."""
        count = 1 + len(self.gaps) if self.gaps and dt <= 4.1 * min(self.gaps) else 1
        times = [0.0, *(-np.cumsum(self.gaps))][:count]
        factors = [math.prod((dt - s) / (t - s) for s in times if s != t) for t in times]
        return list(zip(factors, (self.now, self.previous, self.spare)))

    def release_spare(self) -> np.ndarray:
        """Give up the oldest field, so that the next may be computed into it."""
        self.gaps = self.gaps[:1]
        return self.spare

    def push(self, field: np.ndarray, dt: float) -> None:
        """Make a field the present one. If it is that already, a step has been taken in place."""
        if field is not self.now:
            self.now, self.previous, self.spare, self.gaps = field, self.now, self.previous, [dt, *self.gaps[:1]]
