"""Find a steady state by ever longer implicit steps: pseudo-transient continuation.

The steps begin at the time scale of a cell and follow the run from its initial data, so where there are
several steady states it finds the one that they tend to. A step that is λ times the slowest time scale leaves
1/(1 + λ) of the distance, so its change is also an estimate of the error before it.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from parpme import notices
from parpme.errors import RunError
from parpme.model.phi.base import EPS
from parpme.semidiscrete.source import NO_FORCING, Forcing
from parpme.semidiscrete.state import State
from parpme.solvers.stage import exchanges
from parpme.timestepping.controller import FADED, StepController, Verdict
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Step, Trial

GROWTH = 8.0
MOST_STEPS = 200
MOST_FAILURES = 6
FAINTEST = 1e-11
"""Changes that are this much slower than others may be hidden by rounding."""
BALANCED = 1e-7
"""A net supply below this share of all that is supplied and taken may be the error of averaging."""


class SteadyController(StepController):
    """Lengthens the steps until u has stopped changing."""

    most_growth = 0.8

    @cached_property
    def _supply(self) -> Forcing:
        """What the source and the flux add in a unit of time. In a closed domain that must sum to 0."""
        system, supply = self._system, self._system.forcing(0.0, 1.0)
        if system.reaction or not (supply.size and system.surroundings(self._time.interval[0]).is_empty):
            return supply
        layout, net = system.layout, supply.net
        share = abs(net) / (abs(supply.factor) * layout.distance(supply.values))
        # A wall's area, and the cells within it, are right only to first order.
        if share > (min(1 / max(system.grid.cells), 0.02) if system.flux or layout.inside is not None else BALANCED):
            raise RunError(
                "there is no steady state: nothing diffuses in or out, and the source and the flux change the "
                f"mass at the rate {net * system.grid.cell_volume:.3g} ({share:.2g} of all that they move). "
                "Balance them, give a wall a value, or give time.end a number."
            )
        if share > BALANCED:
            notices.warn(
                f"on this grid the source and the flux are out of balance by {share:.2g} of all that they move. "
                "That is taken for the grid's error, and removed by an even source."
            )
        mean = net / layout.population
        values = layout.outside_as(0.0, supply.factor * supply.values - mean)
        low, high, _ = layout.extremes(values)
        return replace(supply, values=values, factor=1.0, low=low, high=high, total=supply.total - net)

    def check_start(self, state: State) -> None:
        self.choose(state, self.proposal(state))
        contacts = exchanges(self._system.implicit, state.time)
        least = [np.min(c.diagonal.relative, where=c.diagonal.relative > 0, initial=1.0) for c in contacts]
        if -self._system.comm.max(-min(least, default=1.0))[0] < FAINTEST:
            notices.warn(f"k spans more than {1 / FAINTEST:.0e}. Where it is least, u may be far from steady.")

    def choose(self, state: State, proposal: float) -> Step:
        end, supply = state.time + max(proposal, 1e3 * math.ulp(state.time)), self._supply
        dt = end - state.time
        if state.failed_solves > MOST_FAILURES and state.settling_steps:
            raise RunError(
                f"no steady state was found: steps of {2 * dt:.3g} are lost to rounding, and u still changes. Some "
                "part of the domain is very weakly tied to the walls. Strengthen that, or give time.end a number."
            )
        forcing = supply.times(dt)
        step = self._with_shares(state, Step(end, dt, forcing, self._integrator.cfl(state, forcing), 0.0, None))
        return step if isinstance(step, Step) else self.choose(state, step)

    def proposal(self, state: State) -> float:
        if state.settling_steps:
            return state.next_step
        # The shortest time in which diffusion matters, on the range that the source gives u in that time.
        rate, dt = self._supply, 1e-100
        while dt < 1e100:
            forcing = replace(NO_FORCING, low=dt * rate.low, high=dt * rate.high)
            fastest = self._system.fastest_time(state, forcing)
            if fastest <= 2 * dt or not rate.size:
                return fastest if fastest < math.inf else 1.0
            dt *= 2
        return 1.0

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        system, last, layout = self._system, trial.stages[-1], self._system.layout
        around, cells = system.surroundings(step.end), layout.population
        centre = around.equilibrium(last.total / cells)
        own = sum(layout.norm(trial.u[part] - history.now[part]) for part in layout.chunks())
        change, norm = (
            value * system.grid.cell_volume for value in (layout.comm.sum(own)[0], layout.distance(trial.u, centre))
        )
        blur = 32 * (EPS * abs(centre) + last.resolution) * cells * system.grid.cell_volume
        if around.is_empty and not system.reaction:  # The mass is fixed, so its drift shows what rounding does.
            blur += 2 * abs(last.total * system.grid.cell_volume - state.mass)
        tolerance, count = system.plan.solver_tolerance, state.settling_steps + 1
        before = state.last_change if state.settling_steps else 0.0
        ratio, growth = change / before if before else math.inf, step.dt / state.last_step if before else GROWTH
        # Until the steps have reached the time in which heat crosses the box, a small change means nothing.
        crossing = math.log(10 * max(system.grid.cells) ** 2, GROWTH)
        # A slow process may hide below the tolerance. But its change would grow with the step, and noise does not.
        is_noise = change <= tolerance * max(norm, FADED * state.largest_norm) and growth > 2 and 0.3 < ratio < 2
        is_growing = growth > 2 and abs(ratio / growth - 1) < 0.1 and change > blur
        is_small = change <= 1e-3 * tolerance * max(norm, state.largest_norm) + blur and not is_growing
        is_steady = count > crossing and (is_noise or is_small)
        # A supply that is never drained changes u in proportion to the step, for as long as rounding lets us see.
        is_spent = count > crossing + 16 or last.rounding * system.grid.cell_volume > 1e-4 * change
        is_supplied = step.forcing.size or last.reacted
        is_linear = is_supplied and is_growing and abs(ratio / growth - 1) < 1e-5 and count > crossing + 2 and is_spent
        if not is_steady and (is_linear or count >= MOST_STEPS * (10 if system.reaction else 1)):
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
        return Verdict(True, step.dt * (1.0 if retried else growth), None, max(norm, change), learnt)
