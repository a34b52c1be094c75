"""What domains cost: Krylov counts on a disc and in a random medium, and a step on a ball against one on its box.

With --write, updates the tables of docs/performance.md.
"""

import argparse
import logging
import os
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

import parpme as pm
from benchmarks.pages import publish
from benchmarks.runner import use_one_thread


def ball(*x: np.ndarray) -> np.ndarray:
    """The unit ball."""
    return sum(c * c for c in x) < 1


def _on_box(n: int, dimension: int, operator: Any, domain: pm.Domain | None) -> pm.Problem:
    grid = pm.Grid([-1] * dimension, 1, n)
    bump = np.maximum(1 - sum(c * c for c in np.ix_(*grid.centres)), 0)
    return pm.Problem(grid=grid, domain=domain, operator=operator, phi=pm.Power(2), initial=bump)


def _counts(summary: dict[str, Any]) -> str:
    newton, krylov = summary["newton_iterations"], summary["krylov_iterations"]
    return f"{krylov} ({krylov / newton:.1f})"


def on_a_disc() -> list[list[str]]:
    """Four steps of 0.1."""
    rows = []
    for name, operator, options in (
        ("Laplacian, value", pm.Laplacian(), {}),
        ("Laplacian, flux", pm.Laplacian(), {"walls": pm.Neumann(0)}),
        ("Laplacian, Robin", pm.Laplacian(), {"walls": pm.Robin(10)}),
        ("α = 1.5, restricted", pm.FractionalLaplacian(1.5), {}),
        ("α = 1.5, regional", pm.FractionalLaplacian(1.5), {"nonlocal_": "regional"}),
    ):
        problems = (_on_box(n, 2, operator, pm.Domain(inside=ball, **options)) for n in (128, 1024))
        coarse, fine = (pm.solve(problem, end=0.4, step=0.1).summary for problem in problems)
        rows.append(
            [name, _counts(coarse), _counts(fine), f"{fine['krylov_iterations'] / coarse['krylov_iterations']:.2f}"]
        )
    return rows


def in_a_medium() -> list[list[Any]]:
    """Two steps of 0.01 in the unit cube, with values on two faces and no flux through the others."""
    rows, grid = [], pm.Grid([0, 0, 0], 1, 128)
    domain = pm.Domain(walls=pm.Neumann(0), x_lower=pm.Dirichlet(1), x_upper=pm.Dirichlet(0.1))
    for length in (0, 4):
        noise = gaussian_filter(np.random.default_rng(0).normal(size=grid.cells), length)
        operator = pm.Laplacian(conductivity=10 ** (4 * (noise - noise.min()) / np.ptp(noise) - 2))
        problem, counts = pm.Problem(grid=grid, domain=domain, operator=operator, phi=pm.Power(2), initial=0.1), [0]
        with pm.Simulation(problem, end=0.02, step=0.01) as simulation:
            simulation.ksp.setMonitor(lambda ksp, iteration, norm, counts=counts: counts.append(iteration))
            while not simulation.finished:
                simulation.step()
        rows.append([f"{length} cells", _counts(simulation.solution.summary), max(counts)])
    return rows


def ball_and_box() -> list[list[str]]:
    """The best of three runs of each, taken in turn."""
    rows = []
    for name, operator, n, dimension, theta in (
        ("explicit Laplacian", pm.Laplacian(), 2048, 2, 0),
        ("explicit Laplacian", pm.Laplacian(), 192, 3, 0),
        ("implicit Laplacian", pm.Laplacian(), 96, 3, 1),
        ("implicit α = 1.5", pm.FractionalLaplacian(1.5), 80, 3, 1),
    ):
        step, count = (0.2 / n, 4) if theta else (0.2 / n**2, 50)
        domains = [None, pm.Domain(inside=ball), pm.Domain(inside=ball, walls=pm.Neumann(0))][: 2 + operator.is_local]
        problems = [_on_box(n, dimension, operator, domain) for domain in domains] * 3
        runs = [pm.solve(problem, end=count * step, step=step, theta=theta).summary for problem in problems]
        box, *balls = np.reshape([run["seconds"]["stepping"] for run in runs], (3, -1)).min(axis=0)
        rows.append([f"{name}, {n}{'²³'[dimension - 2]}", *[*(f"{seconds / box:.2f}" for seconds in balls), ""][:2]])
    return rows


def main() -> None:
    """Measure."""
    use_one_thread()
    tables = {
        "disc": (["On a disc", "128²", "1024²", "Ratio"], on_a_disc),
        "medium": (["Correlation length", "Krylov iterations", "Most in one Newton step"], in_a_medium),
        "ball": (["Step", "Ball with a value, over box", "Insulated ball, over box"], ball_and_box),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    os.environ["PARPME_ERROR_ESTIMATE"] = "0"
    for name in [arguments.only] if arguments.only else tables:
        publish("performance", name, tables[name][0], tables[name][1](), arguments.write)


if __name__ == "__main__":
    main()
