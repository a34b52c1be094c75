"""Hold every step to the paper's estimates: the maximum principle and the mass balance.

A step may miss them by what its solver reports of its residual and its rounding, but never by more than a
ceiling that the data give before the step. So a solver that has gone astray cannot excuse itself.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

from parpme import notices
from parpme.errors import RunError
from parpme.linalg.phi_kernels import PIECE
from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.semidiscrete.escape import grown_outflow
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.assembly import NEGLIGIBLE
from parpme.solvers.stage import exchanges
from parpme.timestepping import bounds
from parpme.timestepping.integrator import Step, Trial

MOST_LOST = 1e-5
"""The share of the data's mass that one step may lose, however long it is, unless solver.tolerance is looser."""
UNSOLVED = 0.01
"""A mean residual of this share of the range of u proves nothing of a step's solution."""
WEAK = 1e-8
"""That matters where a link has less than this share of the usual weight."""
ROUNDINGS = 64
"""The roundings of u that a stage may add up to in a cell."""
ROOT_ERROR = 1e-8
"""Bounds with a reaction are roots, which are found to within this share of their distance from the last ones."""


def _added(*flows: Sequence[float]) -> list[float]:
    """The sum for each wall, of flows that may be empty."""
    return [sum(amounts) for amounts in zip_longest(*flows, fillvalue=0.0)]


def _magnitude(values: Range) -> float:
    return max(-values[0], values[1])


def _summing(system: SemiDiscrete) -> float:
    """The relative error of a field's sum. Kernels add up rows or rim cells in turn, and equal ones all round alike."""
    return max(1e-12, 4 * EPS * system.grid.size / min(*system.grid.cells, PIECE))


def _unexplained(system: SemiDiscrete, state: State, step: Step, trial: Trial) -> float:
    """What a step's own mass balance leaves over, as a sum over the cells."""
    gained = step.forcing.net + sum(stage.reacted - stage.outflow for stage in trial.stages)
    return abs(trial.stages[-1].total - state.mass / system.grid.cell_volume - gained)


def is_lost_to_rounding(system: SemiDiscrete, state: State, step: Step, trial: Trial) -> bool:
    """Whether a trial would break a guarantee only because it is too long for double precision. Collective."""
    error = max(_unexplained(system, state, step, trial), *(stage.overshoot for stage in trial.stages))
    rounding, size = sum(stage.rounding for stage in trial.stages), _magnitude(system.reachable(state))
    return error <= 2 * rounding and _is_beyond_ceiling(system, state, step, trial, error, size)


def account(system: SemiDiscrete, state: State, step: Step, trial: Trial) -> State:
    """The state with a step's bounds and mass budget entered. Raises if a guarantee broke."""
    forcing, stages, last = step.forcing, trial.stages, trial.stages[-1]
    volume, cells = system.grid.cell_volume, system.layout.population
    outflow = reacted = residual = rounding = overshoot = 0.0
    for stage in stages:
        outflow, reacted, overshoot = outflow + stage.outflow, reacted + stage.reacted, max(overshoot, stage.overshoot)
        residual, rounding = residual + stage.residual, rounding + stage.rounding
    where = f"in the step from t = {state.time:g}"
    if not all(map(math.isfinite, (last.total, outflow, reacted, last.low, last.high))):
        raise RunError(f"the solution became NaN or infinite {where}. Scale the data or the source down.")

    before, after = system.surroundings(step.end).enclose(*system.reachable(state)), (last.low, last.high)
    lower, upper = bounds.of_run(system, state, step, trial.method)
    size = max(_magnitude(before), min(max(-lower, upper), _magnitude(after)))
    noise = ROUNDINGS * EPS * size * max(step.courant, 1)
    # By L1 contraction no cell is further than the residual from the exact step, which keeps the bounds.
    if overshoot > residual + rounding + 1e3 * noise or _is_beyond_ceiling(system, state, step, trial, overshoot, size):
        raise _out_of_bounds(overshoot, where)
    if step.courant <= 1:
        # Stages put their values back within their own bounds, so only rounding may take them beyond these.
        allowed = bounds.of_step(system, state, step, trial.method)
        for excess, end, start in zip((allowed[0] - last.low, last.high - allowed[1]), allowed, before):
            if excess > 1e3 * noise + NEGLIGIBLE + ROOT_ERROR * bool(system.reaction) * abs(end - start):
                raise _out_of_bounds(excess, where)
        if last.low < lower or last.high > upper:
            # Rounding; or an explicit reaction, which keeps order only on the range of u and not out at the bounds.
            lower, upper = bounds.hull(bounds.hull((lower, upper), allowed), after)

    own = _added(*(stage.inflows for stage in stages))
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
        reaction_mass=state.reaction_mass + reacted * volume,
        outflow=state.outflow + (outflow - sum(forcing.inflows)) * volume,
        grown_outflow=grown_outflow(system, state, step.dt, state.grown_outflow, outflow * volume),
        last_flows=(outflow, reacted, residual, *own),
        inflows=_added(state.inflows, *([volume * flow for flow in part] for part in (own, forcing.inflows))),
        solver_error_bound=state.solver_error_bound + residual * volume,
        rounding=state.rounding + ((noise + 4 * EPS * forcing.size) * cells + rounding) * volume,
        steps_beyond_cfl=state.steps_beyond_cfl + int(step.courant > 1),
        steps_cut_by_reaction=state.steps_cut_by_reaction + (step.cause == "reaction"),
    )
    # Clipping to the bounds moves no more mass than the residual does.
    if abs(new.mass_defect) > 2 * new.solver_error_bound + new.rounding + _summing(system) * size * cells * volume:
        raise RunError(
            f"the mass balance is off by {new.mass_defect:.3g} {where}, more than the solver's error explains. "
            "Do not change u between steps; if nothing did, please report this case."
        )
    if _is_beyond_ceiling(system, state, step, trial, lost := _unexplained(system, state, step, trial), size):
        raise RunError(
            f"the mass balance is off by {lost * volume:.3g} {where}, more than the data allow for. A step of "
            f'{step.dt:.3g} may be so long that it is lost to rounding. Take shorter ones, or use time.end = "steady".'
        )
    if residual > (1e3 * (noise + last.resolution) + NEGLIGIBLE) * cells and _proves_nothing(system, new, residual):
        notices.warn(
            "some steps are so long that rounding hides whether their equations are solved, so weakly tied "
            'cells may not have moved. Take shorter steps, or use time.end = "steady".'
        )
    return new


def _proves_nothing(system: SemiDiscrete, state: State, residual: float) -> bool:
    """Whether the residual of the step to a state is so large that it may hide a weak link. Collective.

    A steady state has other proof.
    """
    low, high = system.surroundings(state.time).enclose(*state.seen)
    share = max(UNSOLVED, 16 * system.plan.solver_tolerance)
    if system.plan.time.is_steady or residual <= share * (high - low) * system.layout.population:
        return False
    ties = [
        tie
        for term, exchange in zip(system.implicit, exchanges(system.implicit, state.time))
        for tie in (exchange.diagonal.relative, exchange.links.rates / term.operator.diagonal)
    ]
    return bool(system.comm.max(any(((tie > 0) & (tie < WEAK)).any() for tie in ties))[0])


def _out_of_bounds(amount: float, where: str) -> RunError:
    return RunError(
        f"the maximum principle was broken by {amount:.3g} {where}. A φ or a reaction that is a formula or function "
        "may have a steep piece too narrow to be found: widen it, give φ as a table, or take shorter steps. "
        "If there is none, please report this case."
    )


def _is_beyond_ceiling(system: SemiDiscrete, state: State, step: Step, trial: Trial, error: float, size: float) -> bool:
    """Whether an error, summed over the cells, exceeds a small share of what the data hold and bring in a step.

    `size` is that of u, for its rounding. The dearer terms are worked out only if they are needed. Collective.
    """
    cells, around, forcing = system.layout.population, system.surroundings(step.end), step.forcing
    if error <= ROUNDINGS * EPS * size * cells:
        return False
    low, high = around.enclose(*bounds.hull(state.seen, system.reachable(state)))
    share = max(MOST_LOST, 4 * system.plan.solver_tolerance)
    grain = ROUNDINGS * (EPS * size * max(step.courant, 1) + max(stage.resolution for stage in trial.stages))
    error -= (share * (high - low) + grain + NEGLIGIBLE) * cells
    if error <= 0:
        return False
    brought = abs(forcing.factor) * system.layout.distance(forcing.values) if forcing.factor else 0.0
    if system.reaction:
        field = system.layout.field()
        for level in (low, high):
            system.reaction.fill(field + level, step.end, step.dt, rates := system.layout.field())
            brought += system.layout.distance(rates)
    if not system.domain.is_plain and around.low < around.high:  # What may flow from one wall to another.
        rates_of = ((term.weight * term.operator.diagonal, term.phi) for term in (*system.explicit, *system.implicit))
        through = sum(rate * (phi.at(around.high) - phi.at(around.low)) for rate, phi in rates_of)
        brought += step.dt * through * system.exposure(step.end)
    return error > share * brought
