"""A forward Euler stage."""

import math
from dataclasses import dataclass

import numpy as np

from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.solvers.stage import Outcome
from parpme.system.increment import Increment, Task
from parpme.system.system import System
from parpme.terms.accounts import by_wall
from parpme.terms.operators.active_set import ActiveSet
from parpme.terms.operators.term import Terms
from parpme.terms.sources.forcing import Forcing


@dataclass(frozen=True)
class ExplicitTuning:
    """How far the cells are slowed whose own CFL limit is shorter than their operator's, as those at a wall may be."""

    slowed_courant: float = 0.5
    """Such a cell takes up to this share of its own limit, or the step's share if that is more. Up to half, it does not
    overshoot."""
    unlimited_headroom: float = 3.0
    """The `Task.headroom` of a step that need not be monotone. It slows only cells that a wall passes at under h/10."""


EXPLICIT = ExplicitTuning()


def _headroom(courant: float) -> float:
    """The headroom of a step with this share of the CFL limit. It is a power of 2, so that it seldom changes."""
    if courant > 1:
        return EXPLICIT.unlimited_headroom
    return 2.0 ** max(math.floor(math.log2(EXPLICIT.slowed_courant / courant)), 0) if courant > EPS else math.inf


class ExplicitStage:
    """u += Δt Σ weight · L[φ^h(u)] + ∫ f dt, in place.

    If it `is_alone`, it is given the same field every time, and nothing else changes that.
    """

    def __init__(self, system: System, *, is_alone: bool) -> None:
        self._system, self._increment, self._is_alone = system, Increment(system, system.explicit), is_alone
        self._active_set: ActiveSet | None = None

    def advance(
        self, u: np.ndarray, terms: Terms, t: float, dt: float, forcing: Forcing, *, before: Range, bounds: Range,
        courant: float = 1.0,
    ) -> Outcome:  # fmt: skip
        """Take the step from time t and values in the range `before`, and clip the result to the `bounds`.

        `courant` is its length over the CFL limit.
        """
        base = self._increment.base(t, before)
        self._active_set = self._increment.active_set(base, before, self._active_set if self._is_alone else None)
        task = Task(terms, t, base, dt, forcing, bounds, active_set=self._active_set, headroom=_headroom(courant))
        own, inflows, excess = self._increment.add(u, u, task)
        (depth, high), (total, excess, *flows) = self._system.mesh.reduce_for(
            u, maxima=(-own.low, own.high), sums=(own.total, excess, *inflows.tolist())
        )
        storage = self._system.storage
        rounding, resolution = task.roundings(excess, storage.amount(*before))
        overshoot = max(0.0, bounds[0] + depth, high - bounds[1]) * storage.least_capacity(-depth, high)
        return Outcome(
            max(-depth, bounds[0]), min(high, bounds[1]), total, by_wall(flows),
            overshoot=overshoot, rounding=rounding, resolution=resolution,
        )  # fmt: skip
