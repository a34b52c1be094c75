"""What a reaction would have made of the mass that has left the box.

Without one, the outflow is the L1 distance to the solution on the whole lattice. With one, what has left lies near
the exterior value g, and so grows or decays at the rate f′(g). For a concave f, as Fisher's, this is an upper bound.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from parpme.stepping.observer import Observer, View
from parpme.system.state import State
from parpme.system.system import System

NEAR = 1e-6
"""f′(g) is the slope of a chord over this share of the range of u."""
LARGEST_EXPONENT, LARGEST = 300.0, 1e150
"""The result stays finite, as snapshots store it."""


class Escaped(NamedTuple):
    """What the local terms would have made of the outflow by now, had they gone on outside the box."""

    grown_outflow: float = 0.0


class Escape(Observer):
    """Follows that, in a box that stands for all of space."""

    def __init__(self) -> None:
        self._sites = functools.lru_cache(maxsize=1)(_outer_sites)

    def observe(self, view: View) -> Escaped:
        before, outflow = view.state.recall(Escaped).grown_outflow, view.state.outflow - view.before.outflow
        if not (outflow or before):
            return Escaped()
        exponent = min(self._growth_rate(view.system, view.before) * view.step.dt, LARGEST_EXPONENT)
        mean_growth = math.expm1(exponent) / exponent if exponent else 1.0  # Of what leaves evenly during the step.
        return Escaped(min(before * math.exp(exponent) + abs(outflow) * mean_growth, LARGEST))

    def _growth_rate(self, system: System, state: State) -> float:
        """The largest f′(g) at those sites."""
        g, (low, high) = system.mesh.region.exterior_range.low, state.seen
        farthest = high if high - g >= g - low else low
        if (near := g + NEAR * (farthest - g)) == g:
            return 0.0
        at_g, beside = system.local.table(np.array([g, near]), self._sites(system), state.time)
        with np.errstate(all="ignore"):
            rate = float(np.fmax.reduce(np.ravel(beside - at_g) / (near - g)))
        return rate if math.isfinite(rate) else 0.0


def _outer_sites(system: System) -> np.ndarray:
    """The sites of the cells at the box's corners, and at the middles of its edges and faces. Collective."""
    mesh = system.mesh
    indices = list(itertools.product(*((0, n // 2, n - 1) for n in mesh.cells)))
    del indices[len(indices) // 2]
    own = [index for index in indices if all(part.start <= i < part.stop for i, part in zip(index, mesh.slices))]
    cells = [
        np.ravel_multi_index(tuple(np.subtract(index[::-1], mesh.start[-len(index) :])), mesh.shape[-len(index) :])
        for index in own
    ]
    return np.hstack(mesh.comm.mpi.allgather(system.local.sites(np.array(cells, dtype=int))))
