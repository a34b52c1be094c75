"""The θ-scheme of del Teso, Endal and Jakobsen, in which each term may have a θ of its own.

ρ = u + Δt Σ (1 - θ_k) L_k[φ_k^h(u)] + ∫ f dt,    u' - Δt Σ θ_k L_k[φ_k(u')] = ρ.

The local terms add their explicit share to the first, and the rest to the second.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parpme.model.region import Range
from parpme.solvers.stage import Outcome, StageSolver, Work
from parpme.stepping.history import History
from parpme.stepping.method import Method, Trial
from parpme.stepping.methods.explicit import ExplicitStage
from parpme.stepping.methods.legendre import RKL, Rkl1
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.equation import STABLE_THETA, Equation
from parpme.system.increment import Increment
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.accounts import added


class ThetaMethod(Method):
    """An explicit stage, an implicit one, or one after the other. It is monotone under the CFL limit.

    Attributes
    ----------
    rho
        Room for the right side of an implicit stage.
    """

    is_monotone = takes_theta = True

    def __init__(self, plan: Plan, system: System, solver: StageSolver, *, may_overwrite: bool = True) -> None:
        super().__init__(plan, system, solver)
        self.in_place = may_overwrite and not (system.implicit or plan.may_repeat_steps or system.local)
        self.explicit_share = 1 - plan.time.theta
        self._has_first_stage = bool(system.explicit or system.sources or not system.implicit)
        self._explicit = (
            ExplicitStage(system, is_alone=self.in_place) if self._has_first_stage or system.local else None
        )
        self.rho, self._added = system.mesh.field(), system.mesh.field()

    @classmethod
    def global_order(cls, equation: Equation) -> int:
        return 2 if all(term.weight == STABLE_THETA for term in equation.terms) else 1

    @classmethod
    def takes_means(cls, equation: Equation) -> bool:
        return not equation.explicit

    @classmethod
    def fields(cls, plan: Plan) -> float:
        equation = plan.equation
        history = cls.depth + 2 if equation.implicit or plan.may_repeat_steps or equation.local else 1
        rho = bool(equation.implicit and (equation.explicit or equation.source_fields))
        return history + Increment.fields(equation.explicit) + rho + bool(equation.local)

    def advance(self, history: History, state: State, step: Step) -> Trial:
        rho, stages, system = history.now, [], self.system
        guess = history.extrapolation(step.dt) if system.implicit else []
        new, work = history.now if self.in_place else history.release_spare(), Work(applications=len(system.explicit))
        if self._explicit and (self._has_first_stage or step.imex.explicit):
            rho = self.rho if system.implicit else new
            if rho is not history.now:
                rho[:] = history.now
            stages.append(self._first_stage(self._explicit, rho, state, step))
        has_second_stage = system.implicit or (system.local and step.imex.explicit < 1)
        if not (has_second_stage and all(math.isfinite(stage.total) for stage in stages)):
            return Trial(new, stages, work, self)
        result = self.solver.solve(self.stage(rho, step.dt, history, state, step), guess, new)
        return Trial(new, [*stages, result.outcome] if result.outcome else [], result.work + work, self)

    def _first_stage(self, stage: ExplicitStage, rho: np.ndarray, state: State, step: Step) -> Outcome:
        """The explicit terms, the sources, and the explicit share of the local terms."""
        system, forcing, local_time = self.system, step.forcing, step.imex.explicit * step.dt
        before, bounds, gains = system.reachable(state), (-math.inf, math.inf), None
        if local_time:
            gains = system.local.fill(rho, state.time, local_time, self._added, step.moving)
            forcing.add_to(self._added)
            forcing = replace(forcing, values=self._added, factor=1.0)
        if step.courant <= 1:
            bounds = system.bounds.explicit_stage(before, step.span, local_time, some_rest=step.moving is not None)
        outcome = stage.advance(
            rho, step.cfl.terms, state.time, step.dt, forcing, before=before, bounds=bounds, courant=step.courant
        )
        return replace(outcome, gains=added(outcome.gains, gains)) if gains else outcome

    def bounds(self, values: Range, state: State, step: Step) -> Range:
        return self.system.bounds.monotone_step(
            values, step.span, step.imex.explicit, some_rest=step.moving is not None
        )

    def held_to(self, state: State) -> Range:
        return state.minimum, state.maximum

    @property
    def _needs_stand_in(self) -> bool:
        """Whether its steps are forward Euler's, so that RKL1 must take the longer ones of a twin."""
        system = self.system
        return bool(system.explicit and not system.implicit and system.equation.is_symmetric)

    def twin(
        self, plan: Plan, solver: StageSolver, were_implicit: Callable[[float, float], bool], joined: float
    ) -> Method:
        return (Rkl1 if self._needs_stand_in and joined > 1 else type(self))(plan, self.system, solver)

    def twin_cost(self, state: State, joined: float) -> float:
        if self._needs_stand_in and joined > 1:
            return RKL.cost_over_euler / math.sqrt(joined)
        return super().twin_cost(state, joined)

    @property
    def fewest_joined(self) -> int:
        return RKL.fewest_joined if self._needs_stand_in else super().fewest_joined

    def estimates_follow_error(self, state: State) -> bool:
        return super().estimates_follow_error(state) and not self._needs_stand_in
