"""The θ-scheme of del Teso, Endal and Jakobsen, in which each term may have a θ of its own.

ρ = u + Δt Σ (1 - θ_k) L_k[φ_k^h(u)] + ∫ f dt,    u' - Δt Σ θ_k L_k[φ_k(u')] = ρ.

A reaction adds its explicit share to the first, and the rest to the second.
"""

import math
from dataclasses import replace

import numpy as np

from parpme.model.region import Range
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.cropping import CroppingSolver
from parpme.solvers.implicit import StageSolver
from parpme.solvers.reacting import react_alone
from parpme.solvers.stage import Guess, Outcome, Stage, StageResult, Work
from parpme.timestepping.explicit import ExplicitStage
from parpme.timestepping.history import History
from parpme.timestepping.increment import Increment
from parpme.timestepping.integrator import Estimate, Integrator, Step, Trial, first_order_estimate

JUDGING = 10
"""The fields that it takes to tell whether a state is steady."""


class ThetaMethod(Integrator):
    """An explicit stage, an implicit one, or one after the other. It is monotone under the CFL limit."""

    order = 1

    def __init__(self, system: SemiDiscrete) -> None:
        super().__init__(system)
        plan, has_first_stage = (
            system.plan,
            system.explicit or system.is_forced or system.reaction or not system.implicit,
        )
        self.in_place = not (system.implicit or plan.adaptive or system.reaction or self.depth > 1)
        self._explicit = ExplicitStage(system, is_alone=self.in_place) if has_first_stage else None
        self.solver = (
            CroppingSolver(system.implicit, plan.solver_tolerance, system.reaction) if system.implicit else None
        )
        self.explicit_share = 1 - plan.time.theta
        self._rho, self._added = system.layout.field(), system.layout.field()

    @staticmethod
    def fields(plan: Plan) -> float:
        reacts, dimension = plan.problem.reaction is not None, plan.domain.grid.dimension
        history = 3 if plan.implicit or plan.adaptive or reacts else 1
        implicit = (
            StageSolver.fields(len(plan.implicit)) + bool(plan.explicit or SemiDiscrete.fields(plan)) + 2 * reacts
        )
        implicit += 0 if plan.domain.is_plain else StageSolver.further_fields(dimension)
        history += JUDGING * plan.time.is_steady
        return history + Increment.fields(plan.explicit) + (implicit if plan.implicit else 0) + reacts * (1 + dimension)

    def advance(self, history: History, state: State, step: Step) -> Trial:
        guess, rho, stages, system = history.extrapolation(step.dt), history.now, [], self._system
        new = history.now if self.in_place else history.release_spare()
        share = step.shares.explicit if step.shares else 0.0
        if self._explicit and (system.explicit or system.is_forced or share or not self.solver):
            rho = self._rho if self.solver else new
            if rho is not history.now:
                rho[:] = history.now
            stages.append(self._first_stage(self._explicit, rho, state, step, share * step.dt))
        reacting = (1 - share) * step.dt if step.shares else 0.0
        if not all(math.isfinite(stage.total) for stage in stages) or not (self.solver or reacting):
            return Trial(new, stages, Work(applications=len(system.explicit)))
        is_stiff = bool(step.shares and step.shares.is_stiff(reacting))
        stage = Stage(
            rho, step.dt, state.seen, step.end, reacting, is_stiff, self._near(history, state, step), step.moving
        )
        result = self._solve(stage, guess, new)
        work = replace(result.work, applications=result.work.applications + len(system.explicit))
        return Trial(new, [*stages, result.outcome] if result.outcome else [], work)

    def _first_stage(self, stage: ExplicitStage, rho: np.ndarray, state: State, step: Step, reacting: float) -> Outcome:
        """The explicit terms, the source, and the reaction over the time `reacting`."""
        system, forcing, reacted = self._system, step.forcing, 0.0
        before = low, high = system.reachable(state)
        if system.reaction and reacting:
            reacted = system.reaction.fill(rho, state.time, reacting, self._added, step.moving)
            if forcing.factor:
                self._added += forcing.factor * forcing.values
            forcing = replace(forcing, values=self._added, factor=1.0)
            low, high = (
                end + reacting * system.reaction.extreme(end, state.time, s) for end, s in zip(before, (-1, 1))
            )
            if step.moving is not None:
                low, high = min(low, before[0]), max(high, before[1])
        bounds = (low + forcing.low, high + forcing.high) if step.courant <= 1 else (-math.inf, math.inf)
        outcome = stage.advance(
            rho, step.cfl.terms, state.time, step.dt, forcing, before=before, bounds=bounds, courant=step.courant
        )
        return replace(outcome, reacted=reacted) if reacted else outcome

    def _near(self, history: History, state: State, step: Step) -> Range:
        """The range of u in the cells that move, or else in all. Collective."""
        if step.moving is not None:
            values = history.now[step.moving]
            depth, high = self._system.comm.max(-values.min(initial=math.inf), values.max(initial=-math.inf))
            if -depth <= high:
                return -depth, high
        return state.minimum, state.maximum

    def _solve(self, stage: Stage, guess: Guess, new: np.ndarray) -> StageResult:
        if self.solver:
            return self.solver.solve(stage, guess, new)
        assert self._system.reaction is not None
        return react_alone(self._system.reaction, self._system.layout, stage, new)

    def estimate(self, history: History, step: Step, trial: Trial, centre: float) -> Estimate:
        return first_order_estimate(self._system.layout, history, step, trial, centre)
