"""The Runge-Kutta-Legendre methods of first and second order: explicit steps with as many stages as their length needs.

A step that ends outside its bounds is rejected.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.errors import InputError, RunError
from parpme.model.phi import General
from parpme.model.region import Range
from parpme.solvers.stage import Outcome, StageSolver, Work
from parpme.stepping.history import History
from parpme.stepping.method import Method, Trial
from parpme.stepping.methods.explicit import EXPLICIT
from parpme.stepping.methods.legendre_stages import LegendreStages, Stiffness, stages_for
from parpme.stepping.methods.second_order import SecondOrder, beyond, negligible
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.equation import Equation
from parpme.system.increment import Increment
from parpme.system.state import State
from parpme.system.system import Cfl, System, step_limit
from parpme.terms.operators.term import Terms
from parpme.terms.sources.forcing import Forcing


@dataclass(frozen=True)
class LegendreTuning:
    """How many stages a step takes, and what is known of RKL1 as the twin of forward Euler."""

    margin: float = 1.02
    """The stages are stable for a step this much longer. At their very limit they would not damp the finest mode."""
    courant: float = 1.0
    """The largest Courant number of a drift. The stages reach far along the real axis only, and so do not raise it."""
    most_limits: float = 1e13
    """A step of more explicit limits, and so millions of stages, has met a φ that is as good as vertical."""
    moving_headroom: float = 24.0
    """The least `Task.headroom` if the boundary's data vary in time; the stages go like its root.

    Otherwise a slowed cell is so close to the boundary's value that its lag hardly matters, and far less will do.
    """
    free_limits: float = 32.0
    """Any step may take the stages for this many explicit limits to follow such cells, so short ones slow none."""
    widening_bits: int = 4
    """A φ that is dear to check is checked up to multiples of 2 to minus this of the range, to serve for many steps."""
    most_steepening: float = 20.0
    """The widened φ serves unless its slope is so many times the mean one, as where it has taken in a cusp."""
    error_over_euler: float = 0.53
    """RKL1's error over that of Euler's step of the same length, were that stable: ½ + 1/(s² + s)."""
    cost_over_euler: float = 2.2
    """A step of k limits takes √(2k) stages, each with three fields, and so this many times √k of Euler's steps."""
    fewest_joined: int = 4
    """If it joined fewer of Euler's steps, its error would be too close to theirs to tell that by."""


RKL = LegendreTuning()


class StabilisedSteps(NamedTuple):
    """How many of a run's steps these methods have taken."""

    rkl2_steps: int = 0


class RungeKuttaLegendre(Method):
    """It can take no φ of infinite slope, and no steep sink."""

    most_halvings = 60
    """A step that fails has cost little, and one at rough data may have to be far shorter."""

    def __init__(self, plan: Plan, system: System, solver: StageSolver) -> None:
        super().__init__(plan, system, solver)
        self._own_terms = system.implicit or system.explicit
        self._recursion = LegendreStages(system, self._own_terms, self.order)
        boundary_varies = any(data.varies for data in system.mesh.region.data)
        self._least_headroom = RKL.moving_headroom if boundary_varies else EXPLICIT.unlimited_headroom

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

    def bounds(self, values: Range, state: State, step: Step) -> Range:
        return self.system.bounds.any_explicit_step(values, self.system.reachable(state), step.span)

    def stiffness(self, state: State, step: Step) -> Stiffness:
        """The stiffness of a step. Collective."""
        values = self.bounds((state.minimum, state.maximum), state, step)
        terms = self._terms(step, values)

        factors = [term.modulation.most(step.start, step.end) if term.modulation else 1.0 for term in terms]

        def limits(headroom: float) -> float:
            rates = [(term, c * term.operator.spectral_radius(headroom) / 2) for c, term in zip(factors, terms)]
            limit = step_limit(rates, *values)
            return RKL.margin * step.dt / limit if limit else math.inf

        times, plain = (state.time, step.end), limits(1.0)
        headroom = max((term.operator.excess(t, term.phi) for t in times for term in terms), default=1.0)
        if headroom > 1 and plain:
            headroom = min(headroom, max(self._least_headroom, RKL.free_limits / plain))
        decay = step.imex.slopes.steepest_decay
        return Stiffness(terms, values, headroom, (limits(headroom) if headroom > 1 else plain) + step.dt * decay)

    def advance(self, history: History, state: State, step: Step) -> Trial:
        return self.advance_with(self.stiffness(state, step), history, state, step)

    def advance_with(self, stiffness: Stiffness, history: History, state: State, step: Step) -> Trial:
        """Try a step whose stiffness is known."""
        if not stiffness.limits < RKL.most_limits:
            raise self._too_steep(stiffness.values)
        outcome, work = self._stages(history.now, new := history.release_spare(), step, stiffness)
        if not (kept := self._within(self.bounds(self.held_to(state), state, step), new, outcome, state)):
            return Trial(new, [], work, self)
        return Trial(new, [kept], work, self, (StabilisedSteps(state.recall(StabilisedSteps).rkl2_steps + 1),))

    def _stages(self, start: np.ndarray, new: np.ndarray, step: Step, stiffness: Stiffness) -> tuple[Outcome, Work]:
        count = stages_for(stiffness.limits, self.order)
        return self._recursion.take(count, start, new, step, stiffness), Work(applications=count * len(stiffness.terms))

    def _within(self, bounds: Range, new: np.ndarray, outcome: Outcome, state: State) -> Outcome | None:
        """The outcome once a new field is clipped to the bounds; None if that would change it noticeably."""
        storage = self.system.storage
        if not math.isfinite(outcome.total):
            return None
        if bounds[0] <= outcome.low and outcome.high <= bounds[1]:
            return outcome
        if (clipped := beyond(storage, new, bounds)) > negligible(self.plan, storage, state) + outcome.rounding:
            return None
        low, high, total = storage.confine(new, bounds)
        return replace(outcome, low=low, high=high, total=total, residual=clipped)

    def _too_steep(self, values: Range) -> InputError:
        steep = max(self._own_terms, key=lambda term: term.phi.on(*values).lipschitz(*values)).phi
        name = "this φ" if isinstance(steep, General) else repr(steep)
        return InputError(
            f'"rkl2" needs a φ of finite slope, and {name:.40} is as good as vertical between u = {values[0]:g} '
            f'and {values[1]:g}. Use "bdf2" or "fastest".',
            "time.method",
        )


class Rkl2(SecondOrder, RungeKuttaLegendre):
    """The method of second order, for terms that are otherwise implicit."""

    error_constant = 0.1

    @classmethod
    def fields(cls, plan: Plan) -> float:
        history, stages = cls.depth + 2, 2 + bool(plan.equation.local)
        return history + stages + Increment.fields(plan.equation.terms)

    @staticmethod
    def mean_error_constant(state: State) -> float:
        """The factor on Δt³ u‴ in the error of a run's mean step. It falls from 1/6 to 1/18 as the stages grow."""
        stages = max(state.operator_applications / (state.step + state.rejected_steps), 2)
        return (1 + 8 / (stages**2 + stages - 2)) / 18

    def _terms(self, step: Step, values: Range) -> Terms:
        return _checked_around(self._own_terms, *values)

    def drift_limit(self, t: float, values: Range) -> float:
        """The longest step that operators without symmetry leave stable at a time, whatever the stages. Collective."""
        directed = [term for term in self._own_terms if not term.spec.is_symmetric]
        rates = [(term, term.operator.stiffness_at(t)) for term in _checked_around(directed, *values)]
        return RKL.courant * step_limit(rates, *values)


class Rkl1(RungeKuttaLegendre):
    """The method of first order, which stands in for forward Euler in steps beyond the CFL limit. It has its φ^h."""

    order, depth = 1, 0

    def error_ratio(self, run: State, twin: State) -> float:
        return RKL.error_over_euler

    def cfl(self, state: State, forcing: Forcing) -> Cfl:
        return replace(super().cfl(state, forcing), limit=math.inf)

    def _terms(self, step: Step, values: Range) -> Terms:
        return step.cfl.terms


def _checked_around(terms: Terms, low: float, high: float) -> Terms:
    """Some terms, whose φ are checked on one range. A formula is dear to check, so a wider range serves if it can."""
    formulas = [term.phi for term in terms if isinstance(term.phi, General)]
    if formulas and 0 < high - low < math.inf:
        unit = 2.0 ** math.floor(math.log2(high - low) - RKL.widening_bits)
        wider = math.floor(low / unit) * unit, math.ceil(high / unit) * unit
        with suppress(InputError), notices.collecting([]):
            phis = [phi.on(*wider) for phi in formulas]
            if all(f.lipschitz(low, high) * (high - low) <= RKL.most_steepening * f.rise(low, high) for f in phis):
                low, high = wider
    return [replace(term, phi=term.phi.on(low, high)) for term in terms]
