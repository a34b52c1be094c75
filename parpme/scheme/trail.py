"""The last few fields of a run: they predict the next one, and judge the step that made it."""

import math

import numpy as np

from parpme.parallel.layout import Layout
from parpme.scheme.source import Forcing

Prediction = list[tuple[float, np.ndarray]]
"""Fields, and the factors that extrapolate them."""


class Trail:
    """Three fields that take turns. Memory that a scheme never touches is never taken.

    Attributes
    ----------
    now, previous
        The present field and the one before.
    coming
        The one before that, until the next is computed into it.
    gaps
        The lengths of the last steps, newest first, as far as their fields are still there.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.now, self.previous, self.coming = (layout.field() for _ in range(3))
        self.gaps: list[float] = []

    def predict(self, dt: float) -> Prediction:
        """Lagrange extrapolation, unless the step is much longer than the last ones. This frees `coming`."""
        count = 1 + len(self.gaps) if self.gaps and dt <= 4.1 * min(self.gaps) else 1
        times = [0.0, *(-np.cumsum(self.gaps))][:count]
        factors = [math.prod((dt - s) / (t - s) for s in times if s != t) for t in times]
        self.gaps = self.gaps[:1]
        return list(zip(factors, (self.now, self.previous, self.coming)))

    def judge(self, dt: float, forcing: Forcing, centre: float) -> tuple[float, float]:
        """The estimated error of `coming`, and its distance from `centre`, both summed over the cells.

        The estimate is the distance from the linear extrapolation, as in Milne's device, but no more than
        all that diffusion did: that serves for the first step, and when a source is switched on.
        """
        ratio = dt / self.gaps[0] if self.gaps else 0.0
        sums = np.zeros(3)
        for cells in self._layout.chunks():
            new, old = self.coming[cells], self.now[cells]
            diffused = new - old - forcing.factor * forcing.values[cells] if forcing.factor else new - old
            surprise = new - old - ratio * (old - self.previous[cells]) if ratio else diffused
            sums += [np.abs(part).sum() for part in (diffused, surprise, new - centre)]
        whole, unforeseen, norm = self._layout.team.sum(*sums)
        return min(whole, unforeseen * ratio / (1 + ratio)) if ratio else whole, norm

    def accept(self, dt: float) -> None:
        """Make `coming` the present field."""
        self.now, self.previous, self.coming = self.coming, self.now, self.previous
        self.gaps = [dt, *self.gaps[:1]]
