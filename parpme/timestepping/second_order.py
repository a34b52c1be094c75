"""What the integrators of second order share: the bounds that they are held to, and their estimate of a step's error.

They keep the mass balance, the sign and the bounds, but not the order of two solutions or L1 contraction.
"""

import numpy as np

from parpme.distributed.jit import In, Kernel, load, unsigned
from parpme.model.region import Range
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Estimate, Integrator, Step, Trial, first_order_estimate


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


class SecondOrder(Integrator):
    """An integrator whose error in a step is a multiple of its distance from the quadratic extrapolation."""

    order, depth = 2, 2

    def __init__(self, system: SemiDiscrete) -> None:
        super().__init__(system)
        load(system.comm, _distances)

    def estimate(self, history: History, step: Step, trial: Trial, centre: float) -> Estimate:
        if len(history.gaps) < 2 or trial.method == "theta":
            return first_order_estimate(self._system.layout, history, step, trial, centre)
        layout, forcing, (_, (a, previous), (b, older)) = (
            self._system.layout,
            step.forcing,
            history.lagrange(step.dt, 3),
        )
        own = _distances(
            new=trial.u, now=history.now, a=float(a), previous=previous, b=float(b), older=older,
            factor=forcing.factor, added=forcing.values, centre=centre,
        )  # fmt: skip
        surprise, norm, moved, diffused = layout.comm.sum(*own)
        # The extrapolation's own error grows with the length of the steps before.
        spans = np.cumsum([step.dt, *history.gaps[:2]])
        return Estimate(min(diffused, CONSTANTS[trial.method] * surprise * 6 * step.dt**3 / spans.prod()), norm, moved)


CONSTANTS = {"bdf2": 0.25, "rkl2": 0.1}
"""A step's error over its distance from the quadratic extrapolation, for equal steps."""


@Kernel
def _distances(
    new: In, now: In, a: float, previous: In, b: float, older: In, factor: float, added: In, centre: float
) -> tuple[float, float, float, float]:
    """The L1 distances of `new` from the extrapolation, the centre, `now`, and now + factor added.

    The extrapolation is now + a (previous - now) + b (older - now).
    Cells outside the domain, which hold NaN, are left out.
    """
    surprise = norm = moved = diffused = 0.0
    for i in range(unsigned(len(new))):
        change, counts = new[i] - now[i], now[i] == now[i]
        surprise += abs(change - a * (previous[i] - now[i]) - b * (older[i] - now[i])) if counts else 0.0
        norm += abs(new[i] - centre) if counts else 0.0
        moved += abs(change) if counts else 0.0
        diffused += abs(change - factor * added[i]) if counts and len(added) else 0.0
    return surprise, norm, moved, diffused if len(added) else moved
