"""What cells that are no equal cubes cost: products on all of space, and Krylov counts at large aspect ratios.

With --write, updates the tables of docs/performance.md.
"""

import argparse
import logging
import math
import time
from contextlib import ExitStack
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import parpme as pm
from benchmarks.pages import publish
from benchmarks.runner import size, use_one_thread
from parpme.model.grid import ExtendedGrid

ROUNDS = 15


def all_of_space(cells: int, dimension: int) -> pm.Grid:
    """One of so many cells a side, of which a quarter are the box's, as in a run with α = 1."""
    own = cells // 4
    box = pm.Grid([-2] * dimension, 2, own, "unbounded", reach=1e5, growth=math.exp(8 / own))
    return ExtendedGrid.with_added(box, [[(cells - own) // 2] * 2] * dimension)


def products(cells: int, dimension: int) -> list[Any]:
    """The two take turns, and the fastest round of each counts."""
    operator, best = pm.FractionalLaplacian(1.0), [math.inf, math.inf]
    cases = (all_of_space(cells, dimension), "auto"), (pm.Grid([-2] * dimension, 2, cells), "fft")
    with ExitStack() as stack:
        mats = [stack.enter_context(pm.matrix(operator, grid, backend=backend)) for grid, backend in cases]
        x, y = mats[0].createVecs()
        x.setRandom()
        for k in [0, 1] * ROUNDS:
            began = time.perf_counter()
            mats[k].mult(x, y)
            best[k] = min(best[k], time.perf_counter() - began)
    return [size(cells, dimension), *(f"{1e9 * t / cells**dimension:.1f}" for t in best), f"{best[0] / best[1]:.2f}"]


GRIDS = {
    "Equal cubes": pm.Grid((0, 0), 1, 256, "reflect"),
    "Equal cells, 1000 times as wide as high": pm.Grid((0, 0), (1, 1e-3), 256, "reflect"),
    "Graded 1000-fold along y": pm.Grid((0, 0), 1, 256, "reflect", widths={"y": lambda y: 1e-3 + y}),
    "Graded 1000-fold towards all faces": pm.Grid(
        (0, 0), 1, 256, "reflect", widths=dict.fromkeys("xy", lambda s: 1e-3 + 4 * s * (1 - s))
    ),
    "Axisymmetric": pm.Grid((0, 0), 1, 256, "reflect", radial=2),
    "All of space, round 128²": pm.Grid((0, 0), 1, 128, "unbounded"),
}


def iterations(grid: pm.Grid, alpha: float, m: float) -> str:
    """Krylov iterations for each of Newton's, in five long steps from a cap."""

    def cap(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(1 - 8 * ((x - 0.4) ** 2 + (y / grid.upper[1] - 0.4) ** 2), 0)

    problem = pm.Problem(grid=grid, operator=pm.FractionalLaplacian(alpha), phi=pm.Power(m), initial=cap)
    summary = pm.solve(problem, end=0.05, step=0.01, error_estimate=False).summary
    return f"{summary['krylov_iterations'] / summary['newton_iterations']:.1f}"


def main() -> None:
    """Measure both."""
    use_one_thread()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        rows = [products(512, 2), products(192, 3)]
        publish("performance", "all-space", ["Cells", "All of space, ns a cell", "FFT", "Ratio"], rows, write)
        cases = [(2, 1), (2, 2), (1.5, 1), (1.5, 2)]
        rows = [[name, *(iterations(grid, *case) for case in cases)] for name, grid in GRIDS.items()]
        publish("performance", "aspects", ["256²", *(f"α = {a}, m = {m}" for a, m in cases)], rows, write)


if __name__ == "__main__":
    main()
