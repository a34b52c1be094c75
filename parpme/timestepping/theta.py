"""The θ-scheme of del Teso, Endal and Jakobsen, in which each term may have a θ of its own.

ρ = u + Δt Σ (1 - θ_k) L_k[φ_k^h(u)] + ∫ f dt,    u' - Δt Σ θ_k L_k[φ_k(u')] = ρ.

A reaction adds its explicit share to the first, and the rest to the second.
"""

import math
from dataclasses import replace

import numpy as np

from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.implicit import StageSolver
from parpme.solvers.reacting import react_alone
from parpme.solvers.stage import Outcome, Stage, Work
from parpme.timestepping.explicit import ExplicitStage
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Estimate, Integrator, Step, Trial


class ThetaMethod(Integrator):
    """An explicit stage, an implicit one, or one after the other. It is monotone under the CFL limit."""

    order = 1

    def __init__(self, system: SemiDiscrete) -> None:
        super().__init__(system)
        plan, has_first_stage = (
            system.plan,
            system.explicit or system.is_forced or system.reaction or not system.implicit,
        )
        self._explicit = ExplicitStage(system) if has_first_stage else None
        self.solver = StageSolver(system.implicit, plan.solver.tolerance, system.reaction) if system.implicit else None
        self.in_place = not (system.implicit or plan.adaptive or system.reaction)
        self.explicit_share = 1 - plan.time.theta
        self._rho, self._added = system.layout.field(), system.layout.field()

    @staticmethod
    def fields(plan: Plan) -> int:
        reacts, dimension = plan.problem.reaction is not None, plan.domain.grid.dimension
        history = 3 if plan.implicit or plan.adaptive or reacts else 1
        implicit = (
            StageSolver.fields(len(plan.implicit)) + bool(plan.explicit or SemiDiscrete.fields(plan)) + 2 * reacts
        )
        implicit += 0 if plan.domain.is_plain else StageSolver.further_fields(dimension)
        return history + ExplicitStage.fields(plan) + (implicit if plan.implicit else 0) + reacts * (1 + dimension)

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
            return Trial(new, stages, Work())
        is_stiff = bool(step.shares and step.shares.is_stiff(reacting))
        stage = Stage(rho, step.dt, state.seen, step.end, reacting, is_stiff)
        if self.solver:
            result = self.solver.solve(stage, guess, new)
        else:
            assert system.reaction is not None
            result = react_alone(system.reaction, system.layout, stage, new)
        return Trial(new, [*stages, result.outcome] if result.outcome else [], result.work)

    def _first_stage(self, stage: ExplicitStage, rho: np.ndarray, state: State, step: Step, reacting: float) -> Outcome:
        """The explicit terms, the source, and the reaction over the time `reacting`."""
        system, forcing, reacted = self._system, step.forcing, 0.0
        before = low, high = system.reachable(state)
        if system.reaction and reacting:
            reacted = system.reaction.fill(rho, state.time, reacting, self._added)
            if forcing.factor:
                self._added += forcing.factor * forcing.values
            forcing = replace(forcing, values=self._added, factor=1.0)
            low, high = (
                end + reacting * system.reaction.extreme(end, state.time, s) for end, s in zip(before, (-1, 1))
            )
        bounds = (low + forcing.low, high + forcing.high) if step.courant <= 1 else (-math.inf, math.inf)
        outcome = stage.advance(rho, step.cfl.terms, state.time, step.dt, forcing, before, bounds)
        return replace(outcome, reacted=reacted) if reacted else outcome

    def estimate(self, history: History, step: Step, trial: Trial, centre: float) -> Estimate:
        """Milne's device: the distance from the linear extrapolation, but no more than all that diffusion did.

        The latter serves for the first step, and when a source is switched on.
        """
        layout, forcing, sums = self._system.layout, step.forcing, np.zeros(3)
        ratio = step.dt / history.gaps[0] if history.gaps else 0.0
        for cells in layout.chunks():
            new, old = trial.u[cells], history.now[cells]
            diffused = new - old - forcing.factor * forcing.values[cells] if forcing.factor else new - old
            surprise = new - old - ratio * (old - history.previous[cells]) if ratio else diffused
            sums += [layout.norm(part) for part in (diffused, surprise, new - centre)]
        whole, unforeseen, norm = layout.comm.sum(*sums)
        return Estimate(min(whole, unforeseen * ratio / (1 + ratio)) if ratio else whole, norm)
