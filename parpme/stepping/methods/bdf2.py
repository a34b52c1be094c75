"""The backward differentiation formula of second order, for steps of any lengths.

With r = Δt/Δt_old, β = r²/(1 + 2r) and γ = 1 - β/r,

    u' - γ Δt F(u') = u + β (u - u_old - S_old) + S,

where S is the source's integral over a step. That is the implicit stage of backward Euler, which it is for β = 0.
If the right side lies within the bounds, so does u'. Where it does not, β is lowered for the whole field.
"""

import numpy as np

from parpme.model.region import Range
from parpme.solvers.stage import Outcome, StageSolver
from parpme.stepping.history import History
from parpme.stepping.method import Trial
from parpme.stepping.methods.second_order import SecondOrder, beyond, negligible
from parpme.stepping.methods.theta import ThetaMethod
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.accounts import scaled
from parpme.terms.bounds import hull
from parpme.terms.sources.forcing import Forcing

LARGEST_RATIO = 20.0
"""After a step that was so much shorter, the formula begins anew."""
LOWERED = (1.0, 0.7, 0.4, 0.1)
"""The shares of β that are tried in turn. Each costs a pass over the field, and below the last Euler is as good."""


class Bdf2(SecondOrder):
    """Its first step is backward Euler's, and so is one whose local terms must partly be explicit."""

    error_constant = 0.25

    def __init__(self, plan: Plan, system: System, solver: StageSolver) -> None:
        super().__init__(plan, system, solver)
        self._euler = ThetaMethod(plan, system, solver, may_overwrite=False)
        self._forcings: dict[tuple[float, float], Forcing] = {}

    @classmethod
    def fields(cls, plan: Plan) -> float:
        return ThetaMethod.fields(plan) + 2 + bool(plan.equation.source_fields)

    def _last_forcing(self, state: State, step: Step) -> Forcing:
        """S_old. It is kept from the last step, to save integrating it again."""
        before = state.last_time, state.time
        found = self._forcings.get(before) or self.system.sources.over(*before)
        self._forcings = {before: found, (step.start, step.end): step.forcing}
        return found

    def advance(self, history: History, state: State, step: Step) -> Trial:
        mesh, rho = self.system.mesh, self._euler.rho
        ratio = step.dt / history.gaps[0] if history.gaps else np.inf
        if state.last_gains is None or ratio > LARGEST_RATIO or step.imex.explicit:
            return self._euler.advance(history, state, step)
        earlier, bounds = self._last_forcing(state, step), super().bounds(self.held_to(state), state, step)
        for beta in (ratio**2 / (1 + 2 * ratio) * share for share in LOWERED):
            for cells in mesh.chunks():
                change = history.now[cells] - history.past[0][cells]
                if step.moving is not None:
                    change *= step.moving[cells]
                if earlier.factor:
                    change -= earlier.factor * earlier.values[cells]
                change *= beta
                if step.forcing.factor:
                    change += step.forcing.factor * step.forcing.values[cells]
                np.add(history.now[cells], change, out=rho[cells])
            if (clipped := beyond(mesh, rho, bounds)) <= negligible(self.plan, mesh, state):
                break
        else:
            return self._euler.advance(history, state, step)
        low, high, total = mesh.extremes(rho.clip(*bounds, out=rho) if clipped else rho)
        # The mass that β carries over came in and went out as it did in the last step.
        first = Outcome(low, high, total, scaled(state.last_gains, beta), residual=beta * state.last_residual + clipped)
        stage, guess = (
            self.stage(rho, (1 - beta / ratio) * step.dt, history, state, step),
            history.extrapolation(step.dt),
        )
        result = self.solver.solve(stage, guess, new := history.release_spare())
        return Trial(new, [first, result.outcome] if result.outcome else [], result.work, self)

    def bounds(self, values: Range, state: State, step: Step) -> Range:
        """Its right side keeps those of any step, and the local terms then go on from there."""
        rho = super().bounds(values, state, step)
        return hull(rho, self.system.bounds.local_reach(rho, rho, step.end, step.dt))
