"""The estimate of the error in time, and runs to an accuracy, against independent solutions; and the estimate's cost.

With --write, updates the tables of docs/accuracy.md.
"""

import argparse
import logging
from typing import Any

import numpy as np

import parpme as pm
from benchmarks import workloads as w
from benchmarks.pages import publish
from benchmarks.time_cases import KINDS, METHODS, Case, draw, log_uniform, steps_for

FIRST_SEED = 200
"""The estimate's thresholds were chosen on lower seeds, and the tests use those."""


def true_error(case: Case, solution: pm.Solution, exact: np.ndarray) -> float:
    """The L1 error in time."""
    return float(np.nansum(np.abs(solution.gather() - exact)) * case.problem.grid.cell_volume)


def estimate_over_error(case: Case, exact: np.ndarray, method: str, seed: int) -> float:
    """For one run with random steps. NaN if it gives no estimate."""
    solution = pm.solve(case.problem, error_estimate=True, **steps_for(case, method, seed))
    return (solution.summary["time_error_l1"] or np.nan) / true_error(case, solution, exact)


def error_over_accuracy(case: Case, exact: np.ndarray, method: str, seed: int) -> tuple[float, dict[str, Any]]:
    """For one run to a random accuracy, which has a callback for every third seed; and its summary."""
    rng = np.random.default_rng([seed, case.problem.grid.size])
    accuracy = log_uniform(rng, *((3e-3, 3e-2) if method in ("θ = 1", "θ = 0") else (3e-5, 1e-2)))
    options = METHODS[method] | {"end": case.end, "accuracy": accuracy, "callback": None if seed % 3 else id}
    solution = pm.solve(case.problem, **options)
    centre = exact.mean() if case.wall is None else case.wall
    size = np.nansum(np.abs(exact - centre)) * case.problem.grid.cell_volume
    return true_error(case, solution, exact) / size / accuracy, solution.summary


def study(seeds: int) -> list[list[str]]:
    """A row for each kind of case, with all methods."""
    rows = []
    for kind in KINDS:
        ratios, errors, attempts, warned = [], [], [], 0
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            case = draw(kind, seed)
            exact = case.solve()
            ratios += [estimate_over_error(case, exact, method, seed) for method in METHODS]
            for method in list(METHODS)[seed % 2 :: 2]:
                error, summary = error_over_accuracy(case, exact, method, seed)
                errors, attempts = [*errors, error], [*attempts, summary["attempts"]]
                warned += any("accuracy" in text for text in summary["warnings"])
        spread = (f"{value:.2f}" for value in np.nanquantile(ratios, [0, 0.5, 1]))
        beyond = sum(not 1 / 3 < ratio < 3 for ratio in ratios)
        rows.append([kind, f"{len(ratios)}", *spread, f"{beyond}", f"{len(errors)}", f"{max(errors):.2f}", f"{warned}"])
        print(*rows[-1], f"at most {max(attempts)} attempts", flush=True)
    return rows


def costs() -> list[list[str]]:
    """The default estimate's time over the rest, for runs of over 10 s."""

    def problem(n: int, operator: Any, phi: Any, data: Any) -> pm.Problem:
        return pm.Problem(grid=pm.Grid([-8, -8], 8, n), operator=operator, phi=phi, initial=data(n, 2))

    def porous(n: int) -> pm.Problem:
        return problem(n, pm.Laplacian(), pm.Power(2), w.barenblatt)

    def stefan(n: int) -> pm.Problem:
        return problem(n, pm.Laplacian(), pm.Stefan(1), w.melting_disc)

    fractional = problem(1280, pm.FractionalLaplacian(1.5), pm.Power(2), w.gaussian)
    runs: dict[str, tuple[pm.Problem, dict[str, Any]]] = {
        "Porous medium 1536², θ = 1, automatic": (porous(1536), {"end": 4}),
        "Porous medium 1280², θ = 1, given": (porous(1280), {"end": 1, "step": 1 / 400}),
        "Porous medium 1024², θ = 0": (porous(1024), {"end": 1, "theta": 0}),
        "Porous medium 2048², `rkl2`, automatic": (porous(2048), {"end": 1, "method": "rkl2", "time_tolerance": 5e-5}),
        "Fractional 1280², `bdf2`, automatic": (fractional, {"end": 1, "method": "bdf2", "time_tolerance": 1e-4}),
        "Stefan 1024², θ = 1, given": (stefan(1024), {"end": 1, "step": 1 / 300}),
        "Stefan 1024², `bdf2`, given": (stefan(1024), {"end": 1, "step": 1 / 300, "method": "bdf2"}),
    }
    rows = []
    for name, (subject, options) in runs.items():
        summary = pm.solve(subject, **options).summary
        seconds, found = (
            sum(summary["seconds"].values()) - summary["time_error_seconds"],
            summary["time_error_estimate"],
        )
        share = f"{summary['time_error_seconds'] / seconds:.0%}"
        rows.append([name, f"{summary['steps']}", f"{seconds:.0f}", share, f"{found:.1e}" if found else "none"])
        print(*rows[-1], flush=True)
    return rows


def main() -> None:
    """Measure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("errors", "cost"))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if arguments.only != "cost":
        heads = ["Kind", "Runs", "Estimate over error: least", "median", "most", "Off by over 3"]
        heads += ["Runs to an accuracy", "Largest error over it", "Warned"]
        publish("accuracy", "errors", heads, study(arguments.seeds), arguments.write)
    if arguments.only != "errors":
        publish("accuracy", "cost", ["Run", "Steps", "s", "The estimate adds", "Its result"], costs(), arguments.write)


if __name__ == "__main__":
    main()
