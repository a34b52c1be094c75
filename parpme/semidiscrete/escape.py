"""What a reaction would have made of the mass that has left the box.

Without one, the outflow is the L1 distance to the solution on the whole lattice. With one, what has left lies near
the exterior value g, and so grows or decays at the rate f′(g). For a concave f, as Fisher's, this is an upper bound.
"""

import itertools
import math

import numpy as np

from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete

NEAR = 1e-6
"""f′(g) is the slope of a chord over this share of the range of u."""
LARGEST_EXPONENT, LARGEST = 300.0, 1e150
"""The result stays finite, as snapshots store it."""


def is_window(system: SemiDiscrete) -> bool:
    """Whether the box stands for all of space, with one value outside."""
    return not system.domain.constant_surroundings.is_empty


def _growth_rate(system: SemiDiscrete, state: State) -> float:
    """The largest f′(g) in the cells at the box's corners and at the middles of its edges and faces."""
    grid, (low, high) = system.grid, state.seen
    g = system.domain.constant_surroundings.low
    assert system.reaction
    farthest = high if high - g >= g - low else low
    if (near := g + NEAR * (farthest - g)) == g:
        return 0.0
    picks = [(x[0], x[len(x) // 2], x[-1]) for x in grid.centres]
    points = np.delete(np.array(list(itertools.product(*picks))), 3**grid.dimension // 2, axis=0).T
    at_g, beside = system.reaction.table(np.array([g, near]), points, state.time)
    with np.errstate(all="ignore"):
        rate = float(np.fmax.reduce(np.ravel(beside - at_g) / (near - g)))
    return rate if math.isfinite(rate) else 0.0


def grown_outflow(system: SemiDiscrete, state: State, dt: float, before: float, outflow: float) -> float:
    """Its value after a step from `state`, given that `before` the step and the mass that has left in it."""
    if not (system.reaction and is_window(system) and (outflow or before)):
        return 0.0
    exponent = min(_growth_rate(system, state) * dt, LARGEST_EXPONENT)
    mean_growth = math.expm1(exponent) / exponent if exponent else 1.0  # Of what leaves evenly during the step.
    return min(before * math.exp(exponent) + abs(outflow) * mean_growth, LARGEST)
