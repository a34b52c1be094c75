"""The last few fields of a run."""

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import sub

import numpy as np

from parpme.mesh.mesh import Mesh
from parpme.solvers.stage import Guess

FURTHEST_GUESS = 4.1
"""A guess is extrapolated up to so many of the last steps ahead: just over the most that adaptive steps grow by."""


class History:
    """Fields that take turns: the present one, `depth` before it, and a spare. Untouched ones take no memory.

    Attributes
    ----------
    fields
        Newest first. The spare holds the oldest, until it is released for the next.
    gaps
        The lengths of the last steps, newest first, as far as their fields are still there.
    """

    def __init__(self, mesh: Mesh, known: Sequence[np.ndarray], gaps: Sequence[float], depth: int) -> None:
        self.fields = [*known, *(mesh.field() for _ in range(depth + 2 - len(known)))]
        self.gaps, self._depth = list(gaps[: len(known) - 1]), depth

    @property
    def now(self) -> np.ndarray:
        """The present field."""
        return self.fields[0]

    @property
    def past(self) -> list[np.ndarray]:
        """The fields before it that outlast a step."""
        return self.fields[1 : 1 + min(len(self.gaps), self._depth)]

    @property
    def spare(self) -> np.ndarray:
        """The field that the next will be computed into."""
        return self.fields[-1]

    def lagrange(self, dt: float, count: int) -> Guess:
        """The prediction for a step ahead from that many fields."""
        times = list(accumulate(self.gaps[: count - 1], sub, initial=0.0))
        return list(zip((math.prod([(dt - s) / (t - s) for s in times if s != t]) for t in times), self.fields))

    def extrapolation(self, dt: float) -> Guess:
        """The guess from up to three fields; the present one, if the step is much longer than the last."""
        gaps = self.gaps[:2]
        return self.lagrange(dt, 1 + len(gaps) if gaps and dt <= FURTHEST_GUESS * min(gaps) else 1)

    def release_spare(self) -> np.ndarray:
        """Give up the oldest field, so that the next may be computed into it."""
        self.gaps = self.gaps[: self._depth]
        return self.spare

    def push(self, field: np.ndarray, dt: float) -> None:
        """Make a field the present one. If it is that already, a step has been taken in place."""
        if field is not self.now:
            self.fields, self.gaps = [field, *self.fields[:-1]], [dt, *self.gaps[: self._depth]]
