"""What monitors and a long series cost: `python -m benchmarks.monitoring [--write]`."""

import argparse
import time
from typing import Any

import numpy as np

import parpme as pm
from benchmarks import workloads
from benchmarks.pages import publish
from benchmarks.runner import use_one_thread
from tests.data.test_series import ground, ground_by_modes, weather

ROUNDS = 5


def ten_monitors(grid: pm.Grid) -> list[pm.Monitor]:
    """Points, of which two lie on faces; what the run knows of u anyway; and formulas."""
    lower, sides = np.array(grid.lower), np.subtract(grid.upper, grid.lower)
    places = [np.array([x, 0.4])[: grid.dimension] for x in (0, 0.3, 0.52, 1)]
    return [
        *(pm.Monitor(f"probe {k}", at=lower + sides * place) for k, place in enumerate(places)),
        pm.Monitor("heat", integral="u"),
        pm.Monitor("top", maximum="u", above=1e9),
        pm.Monitor("bottom", minimum="u"),
        pm.Monitor("energy", integral="u^2"),
        pm.Monitor("moment", integral="u * x^2"),
        pm.Monitor("front", maximum="x * (u > 0.1)"),
    ]


def melting(dimension: int, cells: int) -> pm.Problem:
    """A Stefan problem that is heated through a Robin wall."""
    walls = pm.Domain(walls=pm.Neumann(), x_lower=pm.Robin(20, 3.0), x_upper=pm.Dirichlet(-1))
    grid = pm.Grid([0] * dimension, 1, cells)
    return pm.Problem(grid=grid, domain=walls, operator=pm.Laplacian(), phi=pm.Stefan(1, 1, 1), initial=-0.5)


def w2(cells: int) -> tuple[pm.Problem, dict[str, Any]]:
    """The workload W2, with its steps."""
    grid, h = pm.Grid((-8, -8), 8, cells), workloads.spacing(cells)
    problem = pm.Problem(
        grid=grid, operator=pm.Laplacian(), phi=pm.Power(2), initial=workloads.fixed_step_data(cells, 2)
    )
    return problem, {"step": h, "end": workloads.STEPS * h}


def seconds(problem: pm.Problem, **options: Any) -> float:
    """The seconds of the steps."""
    with pm.Simulation(problem, error_estimate=False, **options) as simulation:
        began = time.process_time()
        while not simulation.finished:
            simulation.step()
        return time.process_time() - began


def monitor_row(name: str, problem: pm.Problem, steps: dict[str, Any]) -> list[str]:
    """The time without monitors, and what ten add."""
    pairs = [[seconds(problem, monitors=m, **steps) for m in ([], ten_monitors(problem.grid))] for _ in range(ROUNDS)]
    plain, monitored = np.min(pairs, axis=0)
    return [name, f"{plain:.2f}", f"{monitored / plain - 1:.0%}"]


def series_row(name: str, **steps: Any) -> list[object]:
    """The steps, the seconds and the error of ten years."""
    t, air = weather(10)
    began = time.process_time()
    solution = pm.solve(ground(pm.Series(t, air)), end=t[-1], error_estimate=False, **steps)
    spent = time.process_time() - began
    error = np.abs(solution.gather() - ground_by_modes(t, air, 150, 15, 1e-6)).max()
    return [name, solution.step, f"{spent:.1f}", f"{error:.2f}"]


def main() -> None:
    """Print both tables."""
    use_one_thread()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the manual")
    write = parser.parse_args().write
    runs = {
        "Stefan with walls, 256²": (melting(2, 256), {"step": 1e-3, "end": 0.02}),
        "The same, 64²": (melting(2, 64), {"step": 1e-3, "end": 0.2}),
        "The same, 400 cells in 1D": (melting(1, 400), {"step": 1e-3, "end": 1}),
        "W2, 1024²": w2(1024),
    }
    rows = [monitor_row(name, *run) for name, run in runs.items()]
    publish("performance", "monitors", ["Implicit run", "Seconds", "Ten monitors add"], rows, write)
    series = [
        series_row("Automatic"),
        series_row("Automatic, `bdf2`", method="bdf2"),
        series_row("One for each row", step=3600),
    ]
    publish("performance", "series", ["Steps", "Their count", "Seconds", "Error in K"], series, write)


if __name__ == "__main__":
    main()
