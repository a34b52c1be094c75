"""The bounds on u that the data give before a step is taken. Nothing here looks at the step's result."""

import math

import numpy as np

from parpme.errors import InputError
from parpme.model.region import Range
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.timestepping.integrator import Step

LARGEST = 1e300
"""A bound beyond this counts as none."""


def hull(first: Range, second: Range) -> Range:
    """The least range that holds both."""
    return min(first[0], second[0]), max(first[1], second[1])


def _reacted(system: SemiDiscrete, known: Range, bound: float, duration: float, t: float, sign: int) -> float:
    """Where an implicit step of the strongest reaction takes a bound; infinite if it blows up, or f gives out."""
    assert system.reaction is not None
    try:
        found = system.reaction.bound(known, bound, duration, t, sign) if abs(bound) < LARGEST else math.inf
    except InputError:
        found = math.inf
    return found if abs(found) < LARGEST else sign * math.inf


def _gain(system: SemiDiscrete, bound: float, duration: float, t: float, sign: int) -> float:
    """What an explicit step of it adds to a bound; infinite in the same cases."""
    assert system.reaction is not None
    try:
        gain = duration * system.reaction.extreme(bound, t, sign) if abs(bound) < LARGEST else math.inf
    except InputError:
        gain = math.inf
    return gain if abs(gain) < LARGEST else sign * math.inf


def _followed(system: SemiDiscrete, values: Range, state: State, step: Step) -> Range:
    """Where a step of the θ-scheme takes two bounds, without diffusion and with the extremes of source and reaction."""
    around, share = system.surroundings(step.end), step.shares.explicit if step.shares else 0.0
    values = system.surroundings(state.time).enclose(*values)
    low, high = values[0] + step.forcing.low, values[1] + step.forcing.high
    if share:
        low += _gain(system, values[0], share * step.dt, state.time, -1)
        high += _gain(system, values[1], share * step.dt, state.time, 1)
    if system.explicit and not system.domain.is_plain:  # Cells at walls get only part of what is added.
        low, high = hull((low, high), values)
    if system.reaction and share < 1:
        known, duration = around.enclose(*values), (1 - share) * step.dt
        low, high = (_reacted(system, known, end, duration, step.end, sign) for end, sign in ((low, -1), (high, 1)))
    ends = min(low, high), max(low, high)
    return around.enclose(*(ends if step.moving is None else hull(ends, values)))


def widened(system: SemiDiscrete, values: Range, state: State, step: Step) -> Range:
    """A range of u, with all that the walls, the source and the reaction can make of it in a step."""
    known = hull(values, system.reachable(state))
    low, high = system.surroundings(state.time).enclose(*values)
    low, high = system.surroundings(step.end).enclose(low + min(step.forcing.low, 0), high + max(step.forcing.high, 0))
    if system.reaction:
        # Backward Euler lags behind a decay, but over twice the time it is ahead.
        for t in sorted({step.end, state.time if system.reaction.varies else step.end}):
            reach = [_reacted(system, known, end, 2 * step.dt, t, sign) for end, sign in ((low, -1), (high, 1))]
            low, high = min(low, *reach), max(high, *reach)
    return low, high


def _held_to(system: SemiDiscrete, state: State) -> Range:
    """With a reaction or a flux the bounds of the whole run may be far off, and values that u has had serve."""
    if system.reaction:
        return state.minimum, state.maximum
    return state.seen if system.flux else (state.lower_bound, state.upper_bound)


def bounds_of(system: SemiDiscrete, state: State, step: Step) -> Range:
    """What a step of RKL2 is held to, and the right side of BDF2."""
    return widened(system, _held_to(system, state), state, step)


def _advanced(system: SemiDiscrete, values: Range, state: State, step: Step, method: str) -> Range:
    """The range in which a step by a method must end, if it begins within these values."""
    if method == "theta":
        return _followed(system, values, state, step)
    low, high = widened(system, values, state, step)
    if method == "bdf2" and system.reaction:  # Its right side goes on to react.
        reach = [_reacted(system, (low, high), end, step.dt, step.end, sign) for end, sign in ((low, -1), (high, 1))]
        return min(low, *reach), max(high, *reach)
    return low, high


def of_step(system: SemiDiscrete, state: State, step: Step, method: str) -> Range:
    """The range in which a step must end, given where u was before it."""
    values = (state.minimum, state.maximum) if method == "theta" else _held_to(system, state)
    return _advanced(system, values, state, step, method)


def of_run(system: SemiDiscrete, state: State, step: Step, method: str) -> Range:
    """The a priori bounds at the end of a step, which follow from the initial range and the data alone."""
    return _advanced(system, (state.lower_bound, state.upper_bound), state, step, method)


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
