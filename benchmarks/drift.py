"""Drift: the counts of Krylov iterations, the cost of an explicit step, and the time to an error beside Devito.

`python -m benchmarks.drift [--only counts|steps|peer] [--write]`.
"""

import argparse
import logging
import os
import time
from dataclasses import replace
from typing import Any

import numpy as np

import parpme as pm
from benchmarks import workloads as w
from benchmarks.pages import publish
from benchmarks.runner import peers_python, use_one_thread, with_answer

PECLET_NUMBERS, SIDES = (0.01, 1, 100), (128, 256, 512, 1024)
VELOCITIES = {"Even": (0.8, -0.6), "Turning": (lambda x, y: 1 - 2 * y, lambda x, y: 2 * x - 1)}
ROUNDS = 3


def counts(cells: int, peclet: float, velocity: Any) -> str:
    """The iterations of two backward Euler steps, each of which carries u over a tenth of the box."""
    problem = pm.Problem(
        grid=pm.Grid((0, 0), 1, cells), operator=pm.Laplacian() * (1 / cells / peclet),
        initial=lambda x, y: np.exp(-30 * ((x - 0.4) ** 2 + (y - 0.5) ** 2)),
    )  # fmt: skip
    problems = (replace(problem, drift=pm.Drift(velocity)), problem)
    return " / ".join(str(pm.solve(p, end=0.2, step=0.1).summary["krylov_iterations"]) for p in problems)


def count_rows() -> list[list[Any]]:
    """With drift and without."""
    return [
        [name, peclet, *(counts(cells, peclet, velocity) for cells in SIDES)]
        for name, velocity in VELOCITIES.items()
        for peclet in PECLET_NUMBERS
    ]


def step_row(cells: int, dimension: int) -> list[str]:
    """Explicit porous medium steps on data that fill the box: the best times, taken in turns."""
    grid = pm.Grid([0] * dimension, 1, cells, "periodic")
    start = np.sin(6 * sum(np.ix_(*grid.centres))) ** 2
    plain = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=pm.Power(2), initial=start)
    turning: list[Any] = [lambda x, y: np.sin(2 * np.pi * y), lambda x, y: np.sin(2 * np.pi * x)]
    if dimension == 3:
        turning = [lambda x, y, z: np.sin(2 * np.pi * y), lambda x, y, z: np.sin(2 * np.pi * x), 0.5]
    problems = [plain, *(replace(plain, drift=pm.Drift(b)) for b in ([1.0] * dimension, turning))]
    step = grid.h**2 / 8 / dimension

    def seconds(problem: pm.Problem) -> float:
        return float(pm.solve(problem, end=100 * step, step=step, theta=0).summary["seconds"]["stepping"])

    times = np.min([[seconds(problem) for problem in problems] for _ in range(ROUNDS)], axis=0)
    return [f"{cells}{'²³'[dimension - 2]}", f"{10 * times[0]:.2f}", *(f"{t / times[0]:.1f}" for t in times[1:])]


def peer_rows(cells: int) -> list[list[str]]:
    """Barenblatt's profile from t = 1 to 2, while it is carried. Errors are relative, in L1, from the exact one."""
    start, exact = w.carried_barenblatt(cells, 1.0), w.carried_barenblatt(cells, 2.0)
    problem = pm.Problem(
        grid=pm.Grid((-8, -8), 8, cells), operator=pm.Laplacian(), phi=pm.Power(2), drift=pm.Drift(w.VELOCITY),
        initial=start,
    )  # fmt: skip
    pm.solve(problem, end=1e-3, method="fastest")
    found = {}
    runs: dict[str, dict[str, Any]] = {
        "parpme, `rkl2`": {"method": "rkl2"},
        "parpme, `fastest` with `accuracy = 1e-4`": {"method": "fastest", "accuracy": 1e-4},
    }
    for name, options in runs.items():
        began = time.perf_counter()
        u = pm.solve(problem, end=1, **options).gather()
        found[name] = time.perf_counter() - began, u
    for name, solver in (("Devito, limited", "devito_carried"), ("Devito, central", "devito_carried_centrally")):
        result, change = with_answer([peers_python(), "-m", "benchmarks.peers", solver, cells, 2])
        found[name] = result["seconds"], start + change
    ours = found["parpme, `rkl2`"][0]
    return [
        [name, f"{np.abs(u - exact).sum() / exact.sum():.1e}", f"{u.min():.0e}", f"{spent:.1f}", f"{spent / ours:.1f}"]
        for name, (spent, u) in found.items()
    ]


def main() -> None:
    """Run the studies."""
    use_one_thread()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("counts", "steps", "peer"))
    parser.add_argument("--cells", type=int, default=1024, help="those of the comparison with the peer")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    os.environ["PARPME_ERROR_ESTIMATE"] = "0"
    if arguments.only in (None, "counts"):
        heads = ["Velocity", "Cell Péclet number", *(f"{n}²" for n in SIDES)]
        publish("performance", "drift-counts", heads, count_rows(), arguments.write)
    if arguments.only in (None, "steps"):
        heads = ["Cells", "Without drift, ms", "Times that, even b", "Turning b"]
        rows = [step_row(*size) for size in ((512, 2), (2048, 2), (160, 3))]
        publish("performance", "drift-steps", heads, rows, arguments.write)
    if arguments.only in (None, "peer"):
        heads = [f"Solver, {arguments.cells}²", "Error", "Least u", "Seconds", "Ratio"]
        publish("performance", "drift-peer", heads, peer_rows(arguments.cells), arguments.write)


if __name__ == "__main__":
    main()
