"""The Runge-Kutta-Legendre methods of first and second order (Meyer, Balsara and Aslam, 2014).

s applications of the operator advance (s² + s)/2 or (s² + s - 2)/4 explicit limits, with no solver and no reduction:

    Y_j = μ_j Y_(j-1) + ν_j Y_(j-2) + (1 - μ_j - ν_j) Y_0 + μ_j w Δt (F(Y_(j-1)) - (1 - b_(j-1)) F(Y_0)).

φ and the local terms see the stages clipped to the range of the step. A step that ends outside its bounds is rejected.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.discretisation.geometry import WALLS
from parpme.distributed.jit import In, Kernel, Out, load, unsigned
from parpme.errors import InputError, RunError
from parpme.model.phi import General, Phi
from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.solvers.stage import Outcome, StageSolver, Work
from parpme.stepping.history import History
from parpme.stepping.method import Method, Trial
from parpme.stepping.methods.second_order import SecondOrder, beyond, negligible
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.equation import Equation
from parpme.system.increment import Increment, Task
from parpme.system.state import State
from parpme.system.system import Cfl, System, step_limit
from parpme.terms.accounts import added, by_wall
from parpme.terms.operators.sweep_kernels import Recurrence, mix
from parpme.terms.operators.term import (
    Terms,
)
from parpme.terms.sources.forcing import Forcing

MARGIN = 1.02
"""The stages are stable for a step this much longer."""
MOST_LIMITS = 1e13
"""A step of more explicit limits has met a φ that is as good as vertical."""
HEADROOM = {False: 3.0, True: 24.0}
"""By whether the walls' data vary in time, the least `Task.headroom`; the stages go like its root.

Walls between cells need 4/3. Only a cell that a curved wall passes at under a tenth of h needs more, and u is so close
to the wall's value there that its lag hardly matters. It does if that value moves.
"""
FREE_LIMITS = 32.0
"""Any step may take the stages for this many explicit limits to follow such cells, so short ones slow none."""


class StabilisedSteps(NamedTuple):
    """How many of a run's steps these methods have taken."""

    rkl2_steps: int = 0


class Stiffness(NamedTuple):
    """How many explicit `limits` a step is long, for `terms` whose φ is checked on the `values` that it is to see."""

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


def error_constant(state: State) -> float:
    """The factor on Δt³ u‴ in the error of a run's mean RKL2 step. It falls from 1/6 to 1/18 as the stages grow."""
    stages = max(state.operator_applications / (state.step + state.rejected_steps), 2)
    return (1 + 8 / (stages**2 + stages - 2)) / 18


def _around(phi: Phi, low: float, high: float) -> Phi:
    """φ, checked on a range. A formula is dear to check, so a slightly wider range serves for many steps if it can."""
    if isinstance(phi, General) and low < high:
        unit = 2.0 ** math.floor(math.log2(high - low) - 4)
        with suppress(InputError), notices.collecting([]):
            wider = phi.on(math.floor(low / unit) * unit, math.ceil(high / unit) * unit)
            if wider.lipschitz(low, high) * (high - low) < 20 * (phi.at(high) - phi.at(low)):
                return wider
    return phi.on(low, high)


class RungeKuttaLegendre(Method):
    """It takes as many stages as the step needs, and so no φ of infinite slope, and no steep sink."""

    most_halvings = 60
    """A step that fails has cost little, and one at rough data may have to be far shorter."""

    def __init__(self, plan: Plan, system: System, solver: StageSolver) -> None:
        super().__init__(plan, system, solver)
        self._own_terms = system.implicit or system.explicit
        self._increment = Increment(system, self._own_terms)
        load(system.comm, _first_stage, mix)
        self._walls_vary = any(data.varies for data in system.mesh.region.data)
        self._first_rate, self._other, self._added = (system.mesh.field() for _ in range(3))

    @classmethod
    def is_implicit(cls, equation: Equation) -> bool:
        return False

    def failure(self, step: Step) -> RunError:
        return RunError(
            f'RKL2 could not take a step at t = {step.start:g}, even one of {step.dt:.3g}. Use time.method = "bdf2".'
        )

    def _terms(self, step: Step, values: Range) -> Terms:
        """The terms of a step, each with a φ that has been checked on these values."""
        raise NotImplementedError

    def stiffness(self, state: State, step: Step) -> Stiffness:
        """That of a step. Collective."""
        values = self.bounds((state.minimum, state.maximum), state, step)
        terms = self._terms(step, values)

        def limits(headroom: float) -> float:
            limit = step_limit([(term.phi, term.operator.spectral_radius(headroom) / 2) for term in terms], *values)
            return MARGIN * step.dt / limit if limit else math.inf

        times, plain = (state.time, step.end), limits(1.0)
        headroom = max((term.operator.excess(t, term.phi) for t in times for term in terms), default=1.0)
        if headroom > 1 and plain:
            headroom = min(headroom, max(HEADROOM[self._walls_vary], FREE_LIMITS / plain))
        decay = step.imex.slopes.steepest_decay
        return Stiffness(terms, values, headroom, (limits(headroom) if headroom > 1 else plain) + step.dt * decay)

    def advance(self, history: History, state: State, step: Step) -> Trial:
        return self.advance_with(self.stiffness(state, step), history, state, step)

    def advance_with(self, stiffness: Stiffness, history: History, state: State, step: Step) -> Trial:
        """Try a step whose stiffness is known."""
        mesh = self.system.mesh
        if not stiffness.limits < MOST_LIMITS:
            values = stiffness.values
            steep = max(self._own_terms, key=lambda term: term.phi.on(*values).lipschitz(*values)).phi
            name = "this φ" if isinstance(steep, General) else repr(steep)
            raise InputError(
                f'"rkl2" needs a φ of finite slope, and {name:.40} is as good as vertical between u = {values[0]:g} '
                f'and {values[1]:g}. Use "bdf2" or "fastest".',
                "time.method",
            )
        new, stages = history.release_spare(), stages_for(stiffness.limits, self.order)
        outcome = self._stages(history.now, new, stages, state, step, stiffness)
        work, bounds = Work(applications=stages * len(stiffness.terms)), self.bounds(self.held_to(state), state, step)
        if not math.isfinite(outcome.total):
            return Trial(new, [], work, self)
        if outcome.low < bounds[0] or outcome.high > bounds[1]:
            clipped = beyond(mesh, new, bounds)
            if clipped > negligible(self.plan, mesh, state) + outcome.rounding:
                return Trial(new, [], work, self)
            low, high, total = mesh.extremes(new.clip(*bounds, out=new))
            outcome = replace(outcome, low=low, high=high, total=total, residual=clipped)
        return Trial(new, [outcome], work, self, (StabilisedSteps(state.recall(StabilisedSteps).rkl2_steps + 1),))

    def _stages(
        self, start: np.ndarray, new: np.ndarray, count: int, state: State, step: Step, stiffness: Stiffness
    ) -> Outcome:
        """Set `new` to Y_s. Each account is summed by the same recursion."""
        system, values = self.system, stiffness.values
        base = self._increment.base(state.time, values)
        floor, ceiling = map(float, values)
        active_set = self._increment.active_set(base, values)

        def evaluate(
            u: np.ndarray, out: np.ndarray, at: float, factor: float, recurrence: Recurrence
        ) -> tuple[np.ndarray, float]:
            t = state.time + at * step.dt
            forcing, local_totals = self._forcing(u, t, factor, step, values)
            task = Task(
                stiffness.terms, t, base, factor * step.dt, forcing, values, recurrence, active_set, stiffness.headroom
            )
            sums = self._increment.add(u, out, task)
            return np.array([*sums.inflows, *local_totals]), sums.excess

        last, before = (new, self._other) if count % 2 else (self._other, new)
        first = self._first_rate if self.order > 1 else last  # The first order has no further use for it.
        euler, *later = _coefficients(self.order, count)
        first[:] = 0.0
        first_flows, excess = evaluate(
            start, first, 0.0, 1.0, Recurrence(0.0, 0.0, 0.0, start, 0.0, start, floor, ceiling)
        )
        _first_stage(start=start, rate=first, share=euler.on_first_rate, stage=last, copy=before)
        flows, flows_before = euler.on_first_rate * first_flows, 0 * first_flows
        first = first if self.order > 1 else start
        for c in later:
            recurrence = Recurrence(c.mu, c.nu, 1.0, start, c.on_first_rate, first, floor, ceiling)
            new_flows = evaluate(last, before, c.time, c.on_rate, recurrence)[0]
            flows, flows_before = c.mu * flows + c.nu * flows_before + new_flows + c.on_first_rate * first_flows, flows
            last, before = before, last
        system.mesh.blank(new)
        low, high, total = system.mesh.extremes(new)
        excess, *totals = system.comm.sum(excess, *flows)
        rounding, resolution = Task(stiffness.terms, 0.0, base, step.dt, step.forcing, values).roundings(
            count**2 * excess, values
        )
        gains = added(by_wall(totals), system.local.by_account(totals[len(WALLS) :]))
        rounding += 16 * count**2 * EPS * max(-floor, ceiling) * system.mesh.population
        return Outcome(
            low, high, total, gains, rounding=rounding,
            resolution=resolution + count**2 * EPS * max(-floor, ceiling) / 16,
        )  # fmt: skip

    def _forcing(self, u: np.ndarray, t: float, factor: float, step: Step, values: Range) -> tuple[Forcing, np.ndarray]:
        """A stage's share of the sources, with the local terms; and this rank's total of each of those."""
        local, forcing, mesh = self.system.local, step.forcing, self.system.mesh
        totals = np.zeros(len(local.terms))
        if not local:
            return replace(forcing, factor=factor * forcing.factor) if forcing.factor else forcing, totals
        with mesh.comm.sharing_errors(likely=False):  # Their slopes have been taken on this range.
            for cells in mesh.chunks():
                seen = mesh.outside_as(values[0], u[cells], cells).clip(*values)
                gains = [step.dt * rates for rates in local.each(seen, t, cells)]
                self._added[cells] = sum(gains, forcing.factor * forcing.values[cells] if forcing.factor else 0.0)
                totals += [factor * part.sum() for part in gains]
        return replace(forcing, values=self._added, factor=factor), totals


class Rkl2(SecondOrder, RungeKuttaLegendre):
    """The method of second order, for terms that are otherwise implicit."""

    error_constant = 0.1

    @classmethod
    def fields(cls, plan: Plan) -> float:
        return 6 + Increment.fields(plan.equation.terms) + bool(plan.equation.local)

    def _terms(self, step: Step, values: Range) -> Terms:
        return [replace(term, phi=_around(term.phi, *values)) for term in self._own_terms]


class Rkl1(RungeKuttaLegendre):
    """The method of first order, which stands in for forward Euler in steps beyond the CFL limit. It has its φ^h."""

    order, depth = 1, 0
    ERROR_OVER_EULER = 0.53
    """Its error over that of Euler's step of the same length, were that stable: ½ + 1/(s² + s)."""
    COST_OVER_EULER = 2.2
    """A step of k limits takes √(2k) stages, each with three fields, and so this many times √k of Euler's steps."""

    FEWEST_JOINED = 4
    """With fewer, its error would be too close to that of Euler's steps to tell it by."""

    def error_ratio(self, run: State, twin: State) -> float:
        return self.ERROR_OVER_EULER

    def cfl(self, state: State, forcing: Forcing) -> Cfl:
        return replace(super().cfl(state, forcing), limit=math.inf)

    def _terms(self, step: Step, values: Range) -> Terms:
        return step.cfl.terms


@Kernel
def _first_stage(start: In, rate: In, share: float, stage: Out, copy: Out) -> None:
    """stage = start + share rate, and copy = start, in one pass. The rate may be in the stage's field."""
    for i in range(unsigned(len(start))):
        stage[i], copy[i] = start[i] + share * rate[i], start[i]
