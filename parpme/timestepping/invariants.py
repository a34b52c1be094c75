"""Hold every step to the paper's estimates: the maximum principle and the mass balance."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from parpme.errors import RunError
from parpme.model.phi.base import EPS
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.stage import Outcome
from parpme.timestepping.integrator import Step
from parpme.timestepping.reactions import follow


def _added(*flows: Sequence[float]) -> list[float]:
    """The sum for each wall, of flows that may be empty."""
    return [sum(amounts) for amounts in zip_longest(*flows, fillvalue=0.0)]


def account(system: SemiDiscrete, state: State, step: Step, stages: Sequence[Outcome]) -> State:
    """The state with a step's bounds and mass budget entered. Raises if a guarantee broke."""
    forcing, courant, last = step.forcing, step.courant, stages[-1]
    volume, cells, around = system.grid.cell_volume, system.layout.population, system.surroundings(step.end)
    size = max(map(abs, (*around.enclose(*system.reachable(state)), last.low, last.high)))
    noise = 64 * EPS * size * max(courant, 1)
    lower, upper = state.lower_bound + forcing.low, state.upper_bound + forcing.high
    if system.flux:  # Added up over the steps, what it puts into one layer of cells would be no bound to speak of.
        lower, upper = min(state.lower_bound, last.low), max(state.upper_bound, last.high)
    elif step.shares:  # Where the ordinary differential equation gives out, the bounds begin anew.
        bounds = around.enclose(state.lower_bound, state.upper_bound)
        lower, upper = follow(system, bounds, state.time, step.dt, step.shares.explicit, forcing)
        lower, upper = float(np.fmin(lower, last.low)), float(np.fmax(upper, last.high))
    elif system.explicit and not system.domain.is_plain:  # Cells at walls get only part of what the source adds.
        lower, upper = min(lower, state.lower_bound), max(upper, state.upper_bound)
    if system.plan.method != "theta":  # Such a step is held only to the bounds before it, widened by the source.
        lower, upper = min(lower, last.low), max(upper, last.high)
    lower, upper = around.enclose(lower, upper)
    own = _added(*(stage.inflows for stage in stages))
    sums = [sum(getattr(stage, name) for stage in stages) for name in ("outflow", "reacted", "residual")]
    new = replace(
        state,
        minimum=last.low,
        maximum=last.high,
        lowest=state.seen[0],
        highest=state.seen[1],
        source_size=max(state.source_size, forcing.size if forcing.source_size is None else forcing.source_size),
        lower_bound=lower,
        upper_bound=upper,
        mass=last.total * volume,
        source_mass=state.source_mass + forcing.total * volume,
        reaction_mass=state.reaction_mass + sums[1] * volume,
        outflow=state.outflow + (sums[0] - sum(forcing.inflows)) * volume,
        last_flows=(*sums, *own),
        inflows=_added(state.inflows, *([volume * flow for flow in part] for part in (own, forcing.inflows))),
        solver_error_bound=state.solver_error_bound + sums[2] * volume,
        rounding=state.rounding + ((noise + 4 * EPS * forcing.size) * cells + sum(s.rounding for s in stages)) * volume,
        steps_beyond_cfl=state.steps_beyond_cfl + int(courant > 1),
        steps_cut_by_reaction=state.steps_cut_by_reaction + (step.cause == "reaction"),
    )
    where = f"in the step from t = {state.time:g}"
    if not all(math.isfinite(value) for value in (new.mass, new.outflow, last.low, last.high)):
        raise RunError(f"the solution became NaN or infinite {where}. Scale the data or the source down.")
    for stage in stages:
        # By L1 contraction no cell is further than the residual from the exact step, which keeps the bounds.
        if stage.overshoot > stage.residual + stage.rounding + 1e3 * noise:
            raise RunError(
                f"the maximum principle was broken by {stage.overshoot:.3g} {where}. If φ is a formula or function, "
                "it may have a steep piece too narrow to be found: give it as a table, or take shorter steps."
            )
    # Clipping to the bounds moves no more mass than the residual does.
    if abs(new.mass_defect) > 2 * new.solver_error_bound + new.rounding + 1e-12 * size * cells * volume:
        raise RunError(
            f"the mass balance is off by {new.mass_defect:.3g} {where}, more than the solver's error explains. "
            "Do not change u between steps; if nothing did, please report this case."
        )
    return new
