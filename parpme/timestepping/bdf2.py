"""The backward differentiation formula of second order, for steps of any lengths.

With r = Δt/Δt_old, β = r²/(1 + 2r) and γ = 1 - β/r,

    u' - γ Δt F(u') = u + β (u - u_old - S_old) + S,

where S is the source's integral over a step. That is the implicit stage of backward Euler, which it is for β = 0.
If the right side lies within the bounds, so does u'. Where it does not, β is lowered for the whole field.
"""

from dataclasses import replace

import numpy as np

from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.stage import Outcome, Stage, Work
from parpme.timestepping.bounds import beyond, bounds_of, negligible
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Step, Trial
from parpme.timestepping.second_order import SecondOrder
from parpme.timestepping.theta import ThetaMethod

LARGEST_RATIO = 20.0
"""After a step that was so much shorter, the formula begins anew."""


class Bdf2(SecondOrder, ThetaMethod):
    """Its first step is backward Euler's, and so is one whose reaction must partly be explicit."""

    def __init__(self, system: SemiDiscrete) -> None:
        super().__init__(system)
        self._added_in: dict[tuple[float, float], np.ndarray] = {}

    @staticmethod
    def fields(plan: Plan) -> float:
        return ThetaMethod.fields(plan) + 2 + 2 * bool(SemiDiscrete.fields(plan))

    def _integrals(self, state: State, step: Step) -> tuple[np.ndarray, np.ndarray] | None:
        """S_old and S, if there is a source or a flux."""
        system, before, now = self._system, (state.last_time, state.time), (state.time, step.end)
        if not system.is_forced:
            return None
        kept = self._added_in.get(before)
        self._added_in = {now: step.forcing.factor * step.forcing.values}
        if kept is None:  # Asking for it overwrites this step's values, which are then put back.
            values, earlier = step.forcing.values.copy(), system.forcing(*before)
            kept, step.forcing.values[:] = earlier.factor * earlier.values, values
        self._added_in[before] = kept
        return kept, self._added_in[now]

    def advance(self, history: History, state: State, step: Step) -> Trial:
        system, rho = self._system, self._rho
        ratio = step.dt / history.gaps[0] if history.gaps and state.last_flows else np.inf
        if ratio > LARGEST_RATIO or step.shares and step.shares.explicit:
            return super().advance(history, state, step)
        added, bounds = self._integrals(state, step), bounds_of(system, state, step)
        for beta in ratio**2 / (1 + 2 * ratio) * np.array([1, 0.7, 0.4, 0.1]):
            for cells in system.layout.chunks():
                change = history.now[cells] - history.past[0][cells]
                if step.moving is not None:
                    change *= step.moving[cells]
                rho[cells] = history.now[cells] + (
                    beta * (change - added[0][cells]) + added[1][cells] if added else beta * change
                )
            if (clipped := beyond(system, rho, bounds)) <= negligible(system, state):
                break
        else:
            return super().advance(history, state, step)
        low, high, total = system.layout.extremes(rho.clip(*bounds, out=rho) if clipped else rho)
        # The mass that β carries over came in and went out as it did in the last step.
        outflow, reacted, residual, *inflows = (float(beta) * flow for flow in state.last_flows)
        first = Outcome(low, high, total, outflow, tuple(inflows), reacted, residual=residual + clipped)
        gamma, guess, new = float(1 - beta / ratio) * step.dt, history.extrapolation(step.dt), history.release_spare()
        stage = Stage(rho, gamma, state.seen, step.end, near=self._near(history, state, step), moving=step.moving)
        if step.shares:
            stage = replace(stage, reacting=gamma, is_stiff=step.shares.is_stiff(gamma))
        if not self.solver and not system.reaction:
            new[:] = rho
            return Trial(new, [first], Work(), "bdf2")
        result = self._solve(stage, guess, new)
        return Trial(new, [first, result.outcome] if result.outcome else [], result.work, "bdf2")
