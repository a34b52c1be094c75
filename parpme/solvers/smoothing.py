"""The solver of last resort: a smoothing Newton method, in the manner of Chen, Qi and Sun.

It converges from any guess, for any number of continuous nondecreasing φ:

1. On a smoothed graph F has a Lipschitz derivative. That is an M-matrix, invertible since v still rises
   with w, and ‖F‖ grows without bound with w. So Newton's method with Armijo's rule drives ‖F‖ to 0.
2. Each round does so until ‖F‖ is no larger than the gap between the smoothed F and the exact one.
3. The gap is at most the width for each cell, and the width falls at least fourfold in each round.

So the exact residual, which is at most twice the gap, falls below any tolerance in finitely many
iterations. In practice each round starts close to its solution, and takes two or three.
"""

from dataclasses import replace

import numpy as np

from parpme.mesh.mesh import Mesh
from parpme.solvers.graph import Graph, SmoothedGraph
from parpme.solvers.newton import Attempt, Newton, StagnationTest

DOGGED = StagnationTest(span=50, gain=1.001)
ONLY_MEASURE = StagnationTest(span=1, gain=1.0, worst=0.0)


def continue_smoothly(newton: Newton, mesh: Mesh, failed: Attempt) -> Attempt:
    """Go on from where an attempt on an exact graph was given up."""
    exact, graph, target = failed.equations, failed.equations.graph, failed.target
    assert isinstance(graph, Graph)
    w, v = graph.clip(mesh, np.nan_to_num(failed.w)), failed.v

    def gap_at(width: float) -> float:
        smoothed = SmoothedGraph(graph, width)
        with mesh.comm.sharing_errors():
            own = sum(smoothed.at(cells).distance(w[cells]) for cells in mesh.chunks())
        return mesh.comm.sum(own)[0]

    # In a very stiff step the bounds of w lie far beyond the solution, and the iterate tells its scale.
    low, high, _ = mesh.extremes(w)
    width = min(float(graph.ends[1] - graph.ends[0]), 16 * max(-low, high, graph.high - graph.low))
    attempt, wanted, fall = failed, min(exact.scale, failed.last.norm), 4.0
    narrowest = min(target / mesh.population, 1e-3 * width) / 64
    while newton.allows(attempt.work):
        width /= 4
        while (gap := gap_at(width)) > wanted and width > narrowest:
            width /= 4
        before, smoothed = attempt.work, replace(exact, graph=SmoothedGraph(graph, width))
        attempt = newton.solve(smoothed, w, v, max(gap, target / 4), DOGGED, before)
        if not attempt.converged:
            break
        w = attempt.w
        gap = gap_at(width)
        if gap <= max(target, attempt.floor) / 4 or width <= narrowest:
            v[:] = w
            attempt = newton.solve(exact, graph.clip(mesh, v), v, target, ONLY_MEASURE, attempt.work)
            if attempt.converged or width <= narrowest:
                return attempt
        fall = min(2 * fall, 100.0) if attempt.work.newton <= before.newton + 1 else 4.0
        wanted = gap / fall
    return replace(attempt, converged=False)
