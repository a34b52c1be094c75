"""The solver of last resort: a smoothing Newton method, in the manner of Chen, Qi and Sun.

It converges from any guess, for any number of continuous nondecreasing φ:

1. On a smoothed graph F has a Lipschitz derivative. That is an M-matrix, invertible since v still rises
   with w, and ‖F‖ grows without bound with w. So Newton's method with Armijo's rule drives ‖F‖ to 0.
2. Each round does so until ‖F‖ is no larger than the gap between the smoothed F and the exact one.
3. The gap is at most the width for each cell, and the width falls at least fourfold in each round.

So the exact residual, which is at most twice the gap, falls below any tolerance in finitely many
iterations. In practice each round starts close to its solution, and takes two or three.
"""

from dataclasses import dataclass, replace

import numpy as np

from parpme.mesh.mesh import Mesh
from parpme.solvers.graph import Graph
from parpme.solvers.newton import Newton, NewtonResult, StagnationTest
from parpme.solvers.smoothed_graph import SmoothedGraph


@dataclass(frozen=True)
class SmoothingTuning:
    """How the width falls. The proof holds for any such values, and these are what worked on the hard steps."""

    stagnation: StagnationTest = StagnationTest(iterations=50, factor=1.001)
    """A round must converge, so it is given up only when rounding has stopped it."""
    widest: float = 16.0
    """The first width over the iterate. In a very stiff step the bounds of w lie far beyond the solution."""
    fall: float = 4.0
    """The least by which the width, and the gap that is wanted, fall in a round."""
    gap_share: float = 1 / 4
    """Of the target. A gap and a smoothed residual of this share each leave the exact one well below it."""
    narrowest: float = 1 / 64
    """The last width, over a cell's share of the target. The gap is then surely small enough."""


SMOOTHING = SmoothingTuning()
_NO_ITERATIONS = StagnationTest(iterations=1, factor=1.0, worst_guess=0.0)


def continue_smoothly(newton: Newton, mesh: Mesh, graph: Graph, failed: NewtonResult) -> NewtonResult:
    """Go on from where Newton's method was given up on an exact graph."""
    exact, target = failed.equations, failed.target
    w, v = graph.clip(mesh, np.nan_to_num(failed.w)), failed.v

    def gap_at(width: float) -> float:
        smoothed = SmoothedGraph(graph, width)
        with mesh.comm.sharing_errors():
            own = sum(mesh.own_total(smoothed.at(cells).gaps(w[cells]), cells) for cells in mesh.chunks())
        return mesh.comm.sum(own)[0]

    low, high, _ = mesh.extremes(w)
    width = min(graph.width, SMOOTHING.widest * max(-low, high, graph.high - graph.low))
    result, wanted = failed, min(exact.scale, failed.last.norm)
    narrowest = SMOOTHING.narrowest * target / mesh.population
    while newton.allows(result.work):
        width /= SMOOTHING.fall
        while (gap := gap_at(width)) > wanted and width > narrowest:
            width /= SMOOTHING.fall
        smoothed = replace(exact, graph=SmoothedGraph(graph, width))
        result = newton.solve(smoothed, w, v, max(gap, SMOOTHING.gap_share * target), SMOOTHING.stagnation, result.work)
        if not result.converged:
            break
        w = result.w
        gap = gap_at(width)
        if gap <= SMOOTHING.gap_share * max(target, result.floor) or width <= narrowest:
            v[:] = w
            result = newton.solve(exact, graph.clip(mesh, v), v, target, _NO_ITERATIONS, result.work)
            if result.converged or width <= narrowest:
                return result
        wanted = gap / SMOOTHING.fall
    return replace(result, converged=False)
