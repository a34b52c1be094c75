"""The workloads W8 and W9, in which a rank has so few cells that the costs round the arithmetic show.

They use only what release 1.1.0 has, so that `benchmarks.overheads` can run them with another checkout too.
"""

import logging
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

import parpme as pm
from benchmarks import workloads as w

DAY = 86400.0
YEAR = 365 * DAY
SWEEP = 1000
"""The solves of a sweep."""

logging.getLogger("parpme").setLevel(logging.ERROR)  # Each solve of W9 would say that mass has left the box.


def _best(problem: pm.Problem, repeats: int, part: str, **options: Any) -> w.Result | None:
    """The summary of the run that is quickest in one part of its time."""
    summaries = [pm.solve(problem, error_estimate=False, **options).summary for _ in range(repeats)]
    best = min(summaries, key=lambda summary: summary["seconds"][part])
    return None if MPI.COMM_WORLD.rank else best | {"seconds": best["seconds"][part]}


def _broad(n: int, dimension: int) -> pm.Problem:
    """W8's problem, whose data fill the box."""

    def initial(*x: np.ndarray) -> np.ndarray:
        return np.exp(-sum(c * c for c in x) / 30)

    return pm.Problem(grid=pm.Grid([-8] * dimension, 8, n), operator=pm.Laplacian(), phi=pm.Power(2), initial=initial)


def w8_explicit(n: int, dimension: int) -> w.Result | None:
    """500 explicit steps."""
    step = w.explicit_step(n)
    return _best(_broad(n, dimension), 3, "stepping", theta=0, step=step, end=500 * step)


def w8_implicit(n: int, dimension: int) -> w.Result | None:
    """Ten implicit steps of 0.25."""
    return _best(_broad(n, dimension), 3, "stepping", step=0.25, end=2.5)


def w8_set_up(n: int, dimension: int) -> w.Result | None:
    """What precedes those steps."""
    return _best(_broad(n, dimension), 3, "setup", step=0.25, end=0.25)


def _whole(problem: Callable[[], pm.Problem], **options: Any) -> w.Result:
    """All of a solve is timed, the estimate of its error too. The first loads the code."""
    summary = pm.solve(problem(), **options).summary
    return summary | {"seconds": w.best_of(5, lambda: pm.solve(problem(), **options))}


def _fitted(n: int, m: float = 1.7) -> pm.Problem:
    """W9's problem, as a fit solves it again and again."""
    return pm.Problem(
        grid=pm.Grid(-8, 8, n), operator=pm.FractionalLaplacian(1.3), phi=pm.Power(m), initial=lambda x: np.exp(-x * x)
    )


def w9_default(n: int, dimension: int) -> w.Result:
    """With the default settings."""
    return _whole(lambda: _fitted(n), end=1)


def w9_accuracy(n: int, dimension: int) -> w.Result:
    """To an accuracy."""
    return _whole(lambda: _fitted(n), end=1, accuracy=1e-3)


def w9_rkl2(n: int, dimension: int) -> w.Result:
    """In 20 steps of RKL2."""
    return _whole(lambda: _fitted(n), end=1, method="rkl2", step=0.05)


def soil_column(n: int) -> pm.Problem:
    """Ten metres of wet soil under seasonal frost, in SI units. u is the enthalpy, and φ is k times the temperature."""
    latent, frozen, thawed = 1e8, 2.0e6, 2.8e6  # J/m³, and J/(m³ K).

    def surface(x: np.ndarray, t: float) -> np.ndarray:
        celsius = 2 + 12 * np.sin(2 * np.pi * t / YEAR) + 0 * x
        return np.where(celsius > 0, latent + thawed * celsius, frozen * celsius)

    return pm.Problem(
        grid=pm.Grid(0, 10, n),
        operator=pm.Laplacian(),
        phi=pm.Table([-30 * frozen, 0, latent, latent + 30 * thawed], [-30 * 2.2, 0, 0, 30 * 1.4]),
        initial=latent + 2 * thawed,
        domain=pm.Domain(x_lower=pm.Dirichlet(surface), x_upper=pm.Neumann(0.0)),
    )


def w9_column(n: int, dimension: int) -> w.Result | None:
    """Two years of daily implicit steps."""
    return _best(soil_column(n), 3, "stepping", step=DAY, end=2 * YEAR)


def w9_sweep(n: int, dimension: int) -> w.Result:
    """Solves of 20 RKL2 steps, each with another m. `grown` is the bytes gained after the first tenth."""
    began, peaks = time.perf_counter(), []
    for m in np.linspace(1.5, 2.5, SWEEP):
        summary = pm.solve(_fitted(n, m), end=1, method="rkl2", step=0.05, error_estimate=False).summary
        peaks.append(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    return summary | {"seconds": time.perf_counter() - began, "grown": peaks[-1] - peaks[SWEEP // 10]}


if __name__ == "__main__":
    solvers = w8_explicit, w8_implicit, w8_set_up, w9_default, w9_accuracy, w9_rkl2, w9_column, w9_sweep
    w.serve({solver.__name__: solver for solver in solvers})
