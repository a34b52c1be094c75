"""A forward Euler stage."""

import math

import numpy as np

from parpme.linalg.activity import Activity
from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.semidiscrete.source import Forcing
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.stage import Outcome, Terms
from parpme.timestepping.increment import Increment, Task

SLOWED_COURANT = 0.5
"""A cell that is slowed at a wall takes up to this share of its own CFL limit, or the step's share if that is more."""
UNLIMITED = 3.0
"""The `Task.headroom` of a step that need not be monotone. It slows only cells that a wall passes at under h/10."""


def base_of(system: SemiDiscrete, t: float, values: Range) -> float:
    """The equilibrium that φ is measured from. One within the range of u keeps the digits that matter."""
    return system.surroundings(t).equilibrium(min(max(0.0, values[0]), values[1]))


def roundings(task: Task, excess: float, values: Range) -> tuple[float, float]:
    """What rounding may do to the sum of the cells; and the change in a cell that the rounding of φ can hide."""
    rates = [(task.dt * term.weight * term.operator.diagonal, term.phi) for term in task.terms]
    resolution = sum(rate * phi.noise for rate, phi in rates)
    of_phi = EPS * sum(rate * abs(phi.at(task.base)) for rate, phi in rates)
    return 64 * (of_phi + resolution + EPS * excess * (values[1] - values[0])), resolution


def _headroom(courant: float) -> float:
    """That of a step with this share of the CFL limit. It is a power of 2, so that it seldom changes."""
    if courant > 1:
        return UNLIMITED
    return 2.0 ** max(math.floor(math.log2(SLOWED_COURANT / courant)), 0) if courant > EPS else math.inf


class ExplicitStage:
    """u += Δt Σ weight · L[φ^h(u)] + ∫ f dt, in place.

    If it `is_alone`, it is given the same field every time, and nothing else changes that.
    """

    def __init__(self, system: SemiDiscrete, *, is_alone: bool) -> None:
        self._system, self._increment, self._is_alone = system, Increment(system, system.explicit), is_alone
        self._activity: Activity | None = None

    def advance(
        self, u: np.ndarray, terms: Terms, t: float, dt: float, forcing: Forcing, *, before: Range, bounds: Range,
        courant: float = 1.0,
    ) -> Outcome:  # fmt: skip
        """Take the step from time t and values in the range `before`, and clip the result to the `bounds`.

        `courant` is its length over the CFL limit.
        """
        system = self._system
        if terms and not system.domain.is_plain and math.isfinite(bounds[0]):
            bounds = min(bounds[0], before[0]), max(bounds[1], before[1])  # A slowed cell gets only part of the source.
        base = base_of(system, t, before)
        self._activity = self._increment.activity(base, before, self._activity if self._is_alone else None)
        task = Task(terms, t, base, dt, forcing, bounds, activity=self._activity, headroom=_headroom(courant))
        own, inflows, excess = self._increment.add(u, u, task)
        (depth, high), (total, outflow, excess, *by_wall) = system.comm.reduce(
            maxima=(-own.low, own.high), sums=(own.total, own.outflow, excess, *inflows)
        )
        rounding, resolution = roundings(task, excess, before)
        return Outcome(
            low=max(-depth, bounds[0]), high=min(high, bounds[1]), total=total, outflow=outflow - sum(by_wall),
            inflows=tuple(by_wall), overshoot=max(0.0, bounds[0] + depth, high - bounds[1]), rounding=rounding,
            resolution=resolution,
        )  # fmt: skip
