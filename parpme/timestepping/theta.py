"""The θ-scheme of del Teso, Endal and Jakobsen, in which each term may have a θ of its own.

ρ = u + Δt Σ (1 - θ_k) L_k[φ_k^h(u)] + ∫ f dt,    u' - Δt Σ θ_k L_k[φ_k(u')] = ρ.
"""

import math

import numpy as np

from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.implicit import StageSolver
from parpme.solvers.stage import Stage, Work
from parpme.timestepping.explicit import ExplicitStage
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Estimate, Integrator, Step, Trial


class ThetaMethod(Integrator):
    """An explicit stage, an implicit one, or one after the other. It is monotone under the CFL limit."""

    order = 1

    def __init__(self, system: SemiDiscrete) -> None:
        super().__init__(system)
        self._explicit = ExplicitStage(system) if system.explicit or system.is_forced or not system.implicit else None
        self.solver = StageSolver(system.implicit, system.plan.solver.tolerance) if system.implicit else None
        self.in_place = not (system.implicit or system.plan.adaptive)
        self._rho = system.layout.field()

    @staticmethod
    def fields(plan: Plan) -> int:
        history = 3 if plan.implicit or plan.adaptive else 1
        implicit = StageSolver.fields(len(plan.implicit)) + bool(plan.explicit or SemiDiscrete.fields(plan))
        implicit += 0 if plan.domain.is_plain else StageSolver.further_fields(plan.domain.grid.dimension)
        return history + ExplicitStage.fields(plan) + (implicit if plan.implicit else 0)

    def advance(self, history: History, state: State, step: Step) -> Trial:
        guess, rho, stages = history.extrapolation(step.dt), history.now, []
        new = history.now if self.in_place else history.release_spare()
        if self._explicit:
            rho = self._rho if self.solver else new
            if rho is not history.now:
                rho[:] = history.now
            low, high = self._system.reachable(state)
            bounds = (low + step.forcing.low, high + step.forcing.high) if step.courant <= 1 else (-math.inf, math.inf)
            stages.append(
                self._explicit.advance(rho, step.cfl.terms, state.time, step.dt, step.forcing, (low, high), bounds)
            )
        if self.solver is None or not all(math.isfinite(stage.total) for stage in stages):
            return Trial(new, stages, Work())
        result = self.solver.solve(Stage(rho, step.dt, state.seen, step.end), guess, new)
        return Trial(new, [*stages, result.outcome] if result.outcome else [], result.work)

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
