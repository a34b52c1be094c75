"""Steps of any length for the steady equation, and the time scales that tell which are long."""

import math
from dataclasses import dataclass, replace

import numpy as np

from parpme.stepping.choice import with_split
from parpme.stepping.imex import blow_up
from parpme.stepping.method import Method
from parpme.stepping.steady.balance import SteadyEquation
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.terms.sources.forcing import NO_FORCING


@dataclass(frozen=True)
class PseudoTimeTuning:
    """The limits and scales of those steps."""

    most_growth: float = 0.8
    """The largest Δt f' of the local terms. They need no accuracy, but from 0.9 on they would be partly explicit."""
    shortest_ulps: float = 1e3
    """No step is shorter than so many roundings of t, which may have grown huge."""
    crossings: float = 10.0
    """A small change means something only in a step this many times as long as diffusion takes to cross the box."""
    scale_factor: float = 4.0
    scales: int = 166
    """A time scale is sought among so many powers of that factor on each side of 1: from 1e-100 to 1e100."""


PSEUDO_TIME = PseudoTimeTuning()


def shortest_pseudo_step(t: float) -> float:
    """The shortest step from a time."""
    return PSEUDO_TIME.shortest_ulps * math.ulp(t)


class PseudoTime:
    """The steps for a method and an equation. All is collective."""

    def __init__(self, method: Method, equation: SteadyEquation) -> None:
        self._method, self._system, self._equation = method, method.system, equation

    def step(self, state: State, longest: float, moving: np.ndarray | None = None) -> Step:
        """One of that length, unless the local terms need a shorter one; for all cells, or those flagged `moving`."""
        supply, cause, t = self._equation.supply_to(moving), None, state.time
        while True:
            end = t + max(longest, shortest_pseudo_step(t))
            forcing = supply.times(end - t)
            step = Step(t, end, end - t, forcing, self._method.cfl(state, forcing), 0.0, cause, moving=moving)
            if isinstance(found := with_split(self._method, state, step, PSEUDO_TIME.most_growth), Step):
                return found
            if longest <= shortest_pseudo_step(t):
                raise blow_up(t, state, is_steady=True)
            longest, cause = found

    def cell_time(self, state: State) -> float:
        """The shortest time in which diffusion matters, on the range that the other terms give u in that time."""
        system, low, high = self._system, self._equation.supply.low, self._equation.supply.high
        if system.local and state.minimum == state.maximum:
            low += system.local.extreme(state.minimum, state.time, -1)
            high += system.local.extreme(state.maximum, state.time, 1)
        for dt in (PSEUDO_TIME.scale_factor ** np.arange(-PSEUDO_TIME.scales, PSEUDO_TIME.scales)).tolist():
            fastest = system.fastest_time(state, replace(NO_FORCING, low=dt * low, high=dt * high))
            if fastest <= PSEUDO_TIME.scale_factor * dt or not (low or high):
                break
        return fastest if fastest < math.inf else 1.0

    def horizon(self, state: State) -> float:
        """The length from which a step can show that a part is steady.

        A drift crosses the added cells of all of space far sooner, and steps for diffusion there would lose its mass.
        """
        grid = self._system.mesh.grid
        span = grid.span if self._system.equation.is_symmetric else grid.box.span
        return PSEUDO_TIME.crossings * span**2 * self.cell_time(state)
