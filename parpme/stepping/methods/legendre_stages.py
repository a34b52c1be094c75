"""The stages of a Runge-Kutta-Legendre step (Meyer, Balsara and Aslam, 2014).

s applications of the operator advance (s² + s)/2 explicit limits to first order, or (s² + s - 2)/4 to second, with no
solver and no reduction:

    Y_j = μ_j Y_(j-1) + ν_j Y_(j-2) + (1 - μ_j - ν_j) Y_0 + μ_j w Δt (F(Y_(j-1)) - (1 - b_(j-1)) F(Y_0)).

φ and the local terms see the stages clipped to the range of the step.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import In, Kernel, Out, load, unsigned
from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.solvers.stage import Outcome
from parpme.stepping.step import Step
from parpme.system.increment import Increment, Task
from parpme.system.system import System
from parpme.terms.accounts import added, by_wall
from parpme.terms.operators.sweep_kernels import Recurrence, mix
from parpme.terms.operators.term import Terms
from parpme.terms.sources.forcing import Forcing

ROUNDING_SPREAD = 16.0
"""s stages amplify a rounding about s² times. The mass is granted this many times that, and a cell's error a 16th."""


class Stiffness(NamedTuple):
    """How many explicit `limits` a step is long, for `terms` whose φ is checked on the `values` that it is to see.

    Cells that are over `headroom` times as stiff as their operator are slowed.
    """

    terms: Terms
    values: Range
    headroom: float
    limits: float


class _Coefficients(NamedTuple):
    """Of one stage: μ, ν, the factors on Δt F(Y_(j-1)) and on Δt F(Y_0), and the time of Y_(j-1) within the step."""

    mu: float
    nu: float
    on_rate: float
    on_first_rate: float
    time: float


def _coefficients(order: int, stages: int) -> Iterator[_Coefficients]:
    """For j = 1 to s. The first stage is Euler's, and has only the factor on F(Y_0)."""

    def reach(j: int) -> float:
        """How many explicit limits Y_j lies ahead."""
        return (j * j + j) / 2 if order == 1 else (j * j + j - 2) / 4 if j > 1 else 1 / 3

    def b(j: int) -> float:
        return 1.0 if order == 1 else (j * j + j - 2) / (2 * j * (j + 1)) if j > 2 else 1 / 3

    w = 1 / reach(stages)
    yield _Coefficients(0.0, 0.0, 0.0, b(1) * w, 0.0)
    for j in range(2, stages + 1):
        mu = (2 * j - 1) / j * b(j) / b(j - 1)
        yield _Coefficients(mu, -(j - 1) / j * b(j) / b(j - 2), mu * w, -(1 - b(j - 1)) * mu * w, w * reach(j - 1))


def stages_for(limits: float, order: int = 2) -> int:
    """How many it takes to advance that many explicit limits."""
    return max(math.ceil((math.sqrt(1 + 8 * limits if order == 1 else 9 + 16 * limits) - 1) / 2), 2)


class LegendreStages:
    """Takes those of some order for a system whose operators are these `terms`. It is collective."""

    def __init__(self, system: System, terms: Terms, order: int) -> None:
        self._system, self._increment, self._order = system, Increment(system, terms), order
        load(system.comm, _first_stage, mix)
        self._first_rate, self._other, self._added = (system.mesh.field() for _ in range(3))

    def take(self, count: int, start: np.ndarray, new: np.ndarray, step: Step, stiffness: Stiffness) -> Outcome:
        """Set `new` to Y_s, from Y_0 = `start`. Each account is summed by the same recursion."""
        terms, values, headroom, _ = stiffness
        base = self._increment.base(step.start, values)
        floor, ceiling = map(float, values)
        active_set = self._increment.active_set(base, values)

        def evaluate(
            u: np.ndarray, out: np.ndarray, at: float, factor: float, recurrence: Recurrence
        ) -> tuple[np.ndarray, float]:
            t = step.start + at * step.dt
            forcing, local_totals = self._forcing(u, t, factor, step, values)
            task = Task(terms, t, base, factor * step.dt, forcing, values, recurrence, active_set, headroom)
            sums = self._increment.add(u, out, task)
            return np.array([*sums.inflows, *local_totals]), sums.excess

        last, before = (new, self._other) if count % 2 else (self._other, new)
        first = self._first_rate if self._order > 1 else last  # The first order has no further use for it.
        euler, *later = _coefficients(self._order, count)
        first[:] = 0.0
        rate_alone = Recurrence(0.0, 0.0, 0.0, start, 0.0, start, floor, ceiling)
        first_flows, excess = evaluate(start, first, 0.0, 1.0, rate_alone)
        _first_stage(start=start, rate=first, share=euler.on_first_rate, stage=last, copy=before)
        flows, flows_before = euler.on_first_rate * first_flows, 0 * first_flows
        first = first if self._order > 1 else start
        for c in later:
            recurrence = Recurrence(c.mu, c.nu, 1.0, start, c.on_first_rate, first, floor, ceiling)
            new_flows = evaluate(last, before, c.time, c.on_rate, recurrence)[0]
            flows, flows_before = c.mu * flows + c.nu * flows_before + new_flows + c.on_first_rate * first_flows, flows
            last, before = before, last
        return self._outcome(new, count, flows, excess, Task(terms, 0.0, base, step.dt, step.forcing, values), values)

    def _outcome(
        self, new: np.ndarray, count: int, flows: np.ndarray, excess: float, whole: Task, values: Range
    ) -> Outcome:
        """The outcome of so many stages of a `whole` step, from this rank's `flows` and the `excess` of F(Y_0)."""
        system, mesh, walls = self._system, self._system.mesh, self._system.mesh.region.wall_count
        mesh.blank(new)
        low, high, total = system.storage.extremes(new)
        excess, *totals = system.comm.sum(excess, *flows)
        rounding, resolution = whole.roundings(count**2 * excess, system.storage.amount(*values))
        amplified = count**2 * EPS * system.storage.magnitude(*values)
        return Outcome(
            low, high, total, added(by_wall(totals[:walls]), system.local.by_account(totals[walls:])),
            rounding=rounding + ROUNDING_SPREAD * amplified * mesh.occupied(abs(total), max(-low, high)),
            resolution=resolution + amplified / ROUNDING_SPREAD,
        )  # fmt: skip

    def _forcing(self, u: np.ndarray, t: float, factor: float, step: Step, values: Range) -> tuple[Forcing, np.ndarray]:
        """A stage's share of the sources, with the local terms; and this rank's total of each of those."""
        local, forcing, mesh = self._system.local, step.forcing, self._system.mesh
        totals = np.zeros(len(local.accounts))
        if not local:
            return replace(forcing, factor=factor * forcing.factor) if forcing.factor else forcing, totals
        with mesh.comm.sharing_errors(likely=False):  # Their slopes have been taken on this range.
            for cells in mesh.chunks():
                seen = mesh.outside_as(values[0], local.storage.levels(u[cells], cells), cells).clip(*values)
                gains = [step.dt * rates for rates in local.each(seen, t, cells)]
                self._added[cells] = sum(gains, forcing.factor * forcing.values[cells] if forcing.factor else 0.0)
                totals += [factor * mesh.own_total(part, cells) for part in gains]
        return replace(forcing, values=self._added, factor=factor), totals


@Kernel
def _first_stage(start: In, rate: In, share: float, stage: Out, copy: Out) -> None:
    """stage = start + share rate, and copy = start, in one pass. The rate may be in the stage's field."""
    for i in range(unsigned(len(start))):
        stage[i], copy[i] = start[i] + share * rate[i], start[i]
