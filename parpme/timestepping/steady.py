"""Find a steady state by ever longer implicit steps: pseudo-transient continuation.

The steps begin at the time scale of a cell and follow the run from its initial data, so where there are
several steady states it finds the one that they tend to. A step that is λ times the slowest time scale leaves
1/(1 + λ) of the distance, so its change is also an estimate of the error before it.
"""

import math
from dataclasses import replace

from parpme.errors import RunError
from parpme.model.phi.base import EPS
from parpme.semidiscrete.source import NO_FORCING
from parpme.semidiscrete.state import State
from parpme.timestepping.controller import FADED, StepController, Verdict
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Step, Trial

GROWTH = 8.0
MOST_STEPS = 200
BALANCED = 1e-7
"""A net supply below this share of all that is supplied and taken may be the error of averaging."""


class SteadyController(StepController):
    """Lengthens the steps until u has stopped changing."""

    def check_start(self, state: State) -> None:
        """Refuse a closed domain whose mass keeps changing."""
        system, forcing = self._system, self._system.forcing(0.0, 1.0)
        if forcing.size and system.surroundings(state.time).is_empty:
            net, whole = forcing.net, abs(forcing.factor) * system.layout.distance(forcing.values)
            if abs(net) > BALANCED * whole:
                raise RunError(
                    f"there is no steady state: nothing diffuses in or out, and the source and the flux change the "
                    f"mass at the rate {net * system.grid.cell_volume:.3g} ({abs(net) / whole:.2g} of all that they "
                    "move). Balance them, give a wall a value, or give time.end a number."
                )

    def proposal(self, state: State) -> float:
        if state.settling_steps:
            return state.next_step
        # The shortest time in which diffusion matters, on the range that the source gives u in that time.
        rate, dt = self._system.forcing(0.0, 1.0), 1e-100
        while dt < 1e100:
            forcing = replace(NO_FORCING, low=dt * rate.low, high=dt * rate.high)
            fastest = self._system.fastest_time(state, forcing)
            if fastest <= 2 * dt or not rate.size:
                return max(fastest if fastest < math.inf else 1.0, 1e3 * math.ulp(state.time))
            dt *= 2
        return 1.0

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        system, last, layout = self._system, trial.stages[-1], self._system.layout
        around, cells = system.surroundings(step.end), layout.population
        centre, drift = around.equilibrium(last.total / cells), step.forcing.net / cells * around.is_empty
        own = sum(layout.norm(trial.u[part] - history.now[part] - drift) for part in layout.chunks())
        change, norm = (
            value * system.grid.cell_volume for value in (layout.comm.sum(own)[0], layout.distance(trial.u, centre))
        )
        blur = 32 * (EPS * abs(centre) + last.resolution) * cells * system.grid.cell_volume
        tolerance, count = system.plan.solver.tolerance, state.settling_steps + 1
        before = state.last_change if state.settling_steps else 0.0
        ratio, growth = change / before if before else math.inf, step.dt / state.last_step if before else GROWTH
        # Until the steps have reached the time in which heat crosses the box, a small change means nothing.
        crossing = math.log(10 * max(system.grid.cells) ** 2, GROWTH)
        # A slow process may hide below the tolerance. But its change would grow with the step, and noise does not.
        is_noise = change <= tolerance * max(norm, FADED * state.largest_norm) and growth > 2 and 0.3 < ratio < 2
        is_steady = count > crossing and (is_noise or change <= 1e-3 * tolerance * max(norm, state.largest_norm) + blur)
        is_linear = step.forcing.size and count > crossing + 7 and growth > 2 and ratio > growth * (1 - 1e-6)
        if not is_steady and (is_linear or count >= MOST_STEPS):
            cause = "Some part of the domain has a source or a flux, and no way to a wall with a value. Give it one, or"
            raise RunError(
                f"{'there is no steady state' if is_linear else 'no steady state was found'}: at t = {step.end:.3g} u "
                f"still changes at the rate {change / step.dt:.3g} in L1. "
                f"{cause if is_linear else 'Raise solver.tolerance, or'} give time.end a number."
            )
        if count <= crossing or ratio >= 1:
            growth = GROWTH
        elif ratio < 0.02:  # Longer steps would add only rounding.
            growth = 1.0
        else:  # Degenerate diffusion decays like a power of t.
            growth = min(max(growth, GROWTH / 4) * (4 if ratio > 0.1 else 1), 1e6)
        learnt = {"last_change": change, "settling_steps": count, "is_steady": is_steady}
        return Verdict(True, step.dt * (1.0 if retried else growth), None, norm, learnt)
