"""The workloads, solved by parpme with default settings. Set-up is not timed, here or for the peers.

BACKEND names another backend, PHI another φ, and FULL asks for data that fill the box. The workloads that
fix the error take METHOD and EFFORT, and for them everything is timed.
"""

import os
import time
from typing import Any

import numpy as np

import parpme as pm
from benchmarks import workloads as w
from parpme.distributed.runtime import MPI


def _phi() -> Any:
    """u², unless PHI names another power, or asks for a table of u² with a thousand rows."""
    name, u = os.environ.get("PHI", "2"), np.linspace(0, 1, 1000)
    return pm.Table(u, u * u) if name == "table" else pm.Power(float(name))


def _solve(
    start: np.ndarray, operator: Any, phi: Any, repeats: int, reaction: Any = None, **options: Any
) -> w.Result | None:
    options["error_estimate"] = False
    options["backend"] = os.environ.get("BACKEND", "auto")
    problem = pm.Problem(
        grid=pm.Grid([-8] * start.ndim, 8, len(start)),
        operator=operator,
        phi=phi,
        initial=start,
        reaction=reaction,
    )
    solutions = (pm.solve(problem, **options) for _ in range(repeats))
    best = min(solutions, key=lambda solution: solution.summary["seconds"]["stepping"])
    w.answer(start, best.gather())
    return None if MPI.COMM_WORLD.rank else best.summary | {"seconds": best.summary["seconds"]["stepping"]}


def _to_accuracy(start: np.ndarray, operator: Any, phi: Any) -> w.Result:
    """Set-up, the pilot and the estimate of the error all count. A small run loads the code beforehand."""
    options = {"end": 1, "method": os.environ.get("METHOD", "fastest"), "accuracy": w.effort(), "error_estimate": True}
    for data, changes in ((start[::16, ::16], {"accuracy": 0.1}), (start, {})):
        problem = pm.Problem(grid=pm.Grid([-8, -8], 8, len(data)), operator=operator, phi=phi, initial=data)
        solution = pm.solve(problem, **options | changes)
    w.answer(start, solution.gather())
    return solution.summary | {"seconds": sum(solution.summary["seconds"].values())}


def w5(n: int, dimension: int) -> w.Result:
    """The porous medium equation from Barenblatt's solution, to an accuracy."""
    return _to_accuracy(w.barenblatt(n, dimension), pm.Laplacian(), pm.Power(2))


def w6(n: int, dimension: int) -> w.Result:
    """The fractional porous medium equation, to an accuracy."""
    return _to_accuracy(w.gaussian(n, dimension), pm.FractionalLaplacian(1.5), pm.Power(2))


def stefan(n: int, dimension: int) -> w.Result:
    """A one-phase Stefan problem, to an accuracy."""
    return _to_accuracy(w.melting_disc(n, dimension), pm.Laplacian(), pm.Stefan(1))


def w1(n: int, dimension: int) -> w.Result | None:
    """Explicit porous medium steps."""
    step = w.explicit_step(n)
    return _solve(
        w.fixed_step_data(n, dimension), pm.Laplacian(), _phi(), 4, theta=0, step=step, end=w.EXPLICIT_STEPS * step
    )


def w2(n: int, dimension: int) -> w.Result | None:
    """Implicit porous medium steps."""
    h = w.spacing(n)
    return _solve(w.fixed_step_data(n, dimension), pm.Laplacian(), _phi(), 3, step=h, end=w.STEPS * h)


def w2_reacting(n: int, dimension: int) -> w.Result | None:
    """W2 with the logistic reaction."""
    h = w.spacing(n)
    return _solve(
        w.fixed_step_data(n, dimension), pm.Laplacian(), _phi(), 3, lambda u: u * (1 - u), step=h, end=w.STEPS * h
    )


def w3(n: int, dimension: int) -> w.Result:
    """One application of the fractional Laplacian."""
    start, backend = w.gaussian(n, dimension), os.environ.get("BACKEND", "auto")
    began = time.perf_counter()
    with pm.matrix(pm.FractionalLaplacian(1.0), pm.Grid([-8] * dimension, 8, n), backend=backend) as mat:
        set_up = time.perf_counter() - began
        x, y = mat.createVecs()
        x.array[:] = start.ravel()
        seconds = w.best_of(5, lambda: mat.mult(x, y))
        w.answer(start, y.array.reshape(start.shape))
        return {"seconds": seconds, "setup": set_up}


def w4(n: int, dimension: int) -> w.Result | None:
    """Implicit fractional porous medium steps."""
    h = w.spacing(n)
    return _solve(w.gaussian(n, dimension), pm.FractionalLaplacian(1.5), _phi(), 3, step=h, end=w.STEPS * h)


def stiff(n: int, dimension: int) -> w.Result | None:
    """One long step of fractional fast diffusion."""
    return _solve(w.gaussian(n, dimension), pm.FractionalLaplacian(1.9), pm.Power(0.5), 1, step=1.0, end=1.0)


if __name__ == "__main__":
    w.serve({solver.__name__: solver for solver in (w1, w2, w2_reacting, w3, w4, w5, w6, stefan, stiff)})
