"""The backward differentiation formula of second order, for steps of any lengths.

With r = Δt/Δt_old, β = r²/(1 + 2r) and γ = 1 - β/r,

    u' - γ Δt F(u') = u + β (u - u_old - S_old) + S,

where S is the source's integral over a step. That is the implicit stage of backward Euler, which it is for β = 0.
If the right side lies within the bounds, so does u'. Where it does not, and a drift cannot mend that `downstream`,
β is lowered for the whole field.
"""

from dataclasses import dataclass

import numpy as np

from parpme.data.sampling import between
from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.solvers.stage import Outcome, StageSolver
from parpme.stepping.history import History
from parpme.stepping.method import Trial
from parpme.stepping.methods.downstream import pass_downstream
from parpme.stepping.methods.second_order import SecondOrder, beyond, negligible
from parpme.stepping.methods.theta import ThetaMethod
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.equation import Equation
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.accounts import added, scaled
from parpme.terms.sources.forcing import Forcing


@dataclass(frozen=True)
class Bdf2Tuning:
    """When the formula falls back towards backward Euler."""

    largest_ratio: float = 20.0
    """After a step that was so much shorter it begins anew, as β ≈ r/2 would amplify what the solver left in that."""
    shares_of_beta: tuple[float, ...] = (1.0, 0.7, 0.4, 0.1)
    """The shares of β that are tried in turn. Each costs a pass over the field, and below the last Euler is as good."""
    left: float = 1e-3
    """The share of what may be clipped that a drift is to leave. It would add up, as it has one sign in all steps."""


BDF2 = Bdf2Tuning()


class Bdf2(SecondOrder):
    """Its first step is backward Euler's, and so is one whose local terms must partly be explicit.

    So are those at a corner of a series, which the formula would take for the start of a trend.
    """

    error_constant = 0.25

    def __init__(self, plan: Plan, system: System, solver: StageSolver) -> None:
        super().__init__(plan, system, solver)
        self._euler = ThetaMethod(plan, system, solver, may_overwrite=False)
        self._forcings: dict[tuple[float, float], Forcing] = {}

    @classmethod
    def takes_means(cls, equation: Equation) -> bool:
        return True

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
        ratio = step.dt / history.gaps[0] if history.gaps else np.inf
        is_smooth = not len(between(self.system.timeline.corners, state.last_time, step.end))
        if state.last_gains is None or ratio > BDF2.largest_ratio or step.imex.explicit or not is_smooth:
            return self._euler.advance(history, state, step)
        mesh, storage, rho = self.system.mesh, self.system.storage, self._euler.rho
        earlier, bounds = self._last_forcing(state, step), super().bounds(self.held_to(state), state, step)
        slight = negligible(self.plan, storage, state)
        for beta in (ratio**2 / (1 + 2 * ratio) * share for share in BDF2.shares_of_beta):
            self._fill_right_side(rho, beta, history, step, earlier)
            passed = pass_downstream(
                self.system, rho, bounds, history.past[0], state.seen, step.start, BDF2.left * slight
            )
            if (clipped := beyond(storage, rho, bounds)) <= slight:
                break
        else:
            return self._euler.advance(history, state, step)
        low, high, total = storage.confine(rho, bounds) if clipped else storage.extremes(rho)
        # The mass that β carries over came in and went out as it did in the last step.
        # So did its rounding, which steps that grow amplify.
        rounding = EPS * mesh.occupied(abs(total), size := storage.magnitude(low, high)) * size if beta > 1 else 0.0
        left = beta * (state.last_residual + rounding) + clipped
        first = Outcome(low, high, total, added(scaled(state.last_gains, beta), passed), residual=left)
        stage = self.stage(rho, (1 - beta / ratio) * step.dt, history, state, step)
        guess = history.extrapolation(step.dt)
        result = self.solver.solve(stage, guess, new := history.release_spare())
        return Trial(new, [first, result.outcome] if result.outcome else [], result.work, self)

    def _fill_right_side(self, rho: np.ndarray, beta: float, history: History, step: Step, earlier: Forcing) -> None:
        """ρ = u + β (u - u_old - S_old) + S."""
        for cells in self.system.mesh.chunks():
            change = history.now[cells] - history.past[0][cells]
            if step.moving is not None:
                change *= step.moving[cells]
            if earlier.factor:
                change -= earlier.factor * earlier.values[cells]
            change *= beta
            if step.forcing.factor:
                change += step.forcing.factor * step.forcing.values[cells]
            np.add(history.now[cells], change, out=rho[cells])

    def bounds(self, values: Range, state: State, step: Step) -> Range:
        return self.system.bounds.any_step_then_implicit(values, self.system.reachable(state), step.span)
