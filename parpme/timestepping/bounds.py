"""The bounds that a step of second order is held to."""

import numpy as np

from parpme.model.region import Range
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.timestepping.integrator import Step


def widened(system: SemiDiscrete, values: Range, state: State, step: Step) -> Range:
    """A range of u, with all that the walls, the source and the reaction can make of it in a step."""
    low, high = system.surroundings(state.time).enclose(*values)
    low, high = system.surroundings(step.end).enclose(low + min(step.forcing.low, 0), high + max(step.forcing.high, 0))
    if system.reaction:
        # Backward Euler lags behind a decay, but over twice the time it is ahead.
        for t in {step.end, state.time if system.reaction.varies else step.end}:
            known = system.reachable(state)
            reach = system.reaction.reach(known, (low, high), 2 * step.dt, t)
            low, high = min(low, reach[0]), max(high, reach[1])
    return low, high


def bounds_of(system: SemiDiscrete, state: State, step: Step) -> Range:
    """What a step is held to. With a reaction the a priori bounds may be far off, and u's own range serves."""
    own = (state.minimum, state.maximum)
    return widened(system, own if system.reaction else (state.lower_bound, state.upper_bound), state, step)


def beyond(system: SemiDiscrete, u: np.ndarray, bounds: Range) -> float:
    """The L1 distance of a field from a range. Collective."""
    layout = system.layout
    return layout.comm.sum(sum(layout.norm(u[cells] - u[cells].clip(*bounds)) for cells in layout.chunks()))[0]


def negligible(system: SemiDiscrete, state: State) -> float:
    """A sum over the cells that is no more than what the solver may leave."""
    spread = state.maximum - state.minimum
    # Given steps do not measure the size. For a run from rest, the spread is at least that of one cell.
    size = max(max(state.largest_norm, state.data_norm) / system.grid.cell_volume, spread)
    return min(system.plan.solver_tolerance, 1e-8) * min(size, spread * system.layout.population)
