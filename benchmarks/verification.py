"""Errors and orders against exact solutions. With --write, updates the table of docs/verification.md."""

import argparse
import logging
from pathlib import Path
from typing import Any

from benchmarks.pages import publish
from parpme.distributed.communicator import Communicator
from parpme.studies.convergence import converge


def named(
    solution: str, grid: tuple[int, float, int], operator: float, phi: Any, time: Any, **exact: Any
) -> dict[str, Any]:
    """A case that starts from an exact solution. `grid` is (dimension, half-width, cells)."""
    within = {"within": exact.pop("within")} if "within" in exact else {}
    return {
        "grid": {
            "lower": [-grid[1]] * grid[0],
            "upper": grid[1],
            "cells": grid[2],
            "boundary": exact.pop("boundary", "exterior"),
        },
        "operator": [{"kind": "fractional", "alpha": operator}],
        "phi": phi if isinstance(phi, dict) else {"kind": "power", "m": phi},
        "initial": {"solution": solution, **exact},
        "exact": {"solution": solution, **exact, **within},
        "time": time,
    }


def manufactured(theta: float) -> dict[str, Any]:
    """u = √(2 + e^-t sin x cos 2y), so that φ(u) = u² is an eigenfunction plus a constant."""
    wave = "exp(-t) * sin(x) * cos(2 * y)"
    return {
        "grid": {"lower": [0, 0], "upper": "2 * pi", "cells": 16, "boundary": "periodic"},
        "operator": [{"kind": "fractional", "alpha": 1}],
        "phi": {"kind": "power", "m": 2},
        "initial": {"expression": f"sqrt(2 + {wave})"},
        "exact": {"expression": f"sqrt(2 + {wave})"},
        "source": {"expression": f"{wave} * (sqrt(5) - 1 / (2 * sqrt(2 + {wave})))"},
        "time": {"end": 1, "step": "h / 4", "theta": theta},
        "solver": {"tolerance": 1e-11},
    }


IMPLICIT = {"start": 1, "end": 2, "step": "h / 2"}
STEFAN = {"kind": "stefan", "latent": 1, "solid": 2}
# Name: the case, and the order in L1 that its scheme and smoothness allow.
CASES = {
    "Barenblatt, 2D, m = 2": (named("barenblatt", (2, 6, 48), 2, 2, IMPLICIT), 1),
    "Barenblatt, 3D, m = 2, explicit": (
        named("barenblatt", (3, 6, 16), 2, 2, {"start": 1, "end": 2, "step": "h^2 / 16", "theta": 0}),
        1.5,
    ),
    "Barenblatt, 1D, m = 0.5": (named("barenblatt", (1, 128, 1024), 2, 0.5, IMPLICIT, within=8), 1),
    "Fractional Barenblatt, 1D, α = 0.5, m = 5/3": (
        named("fractional_barenblatt", (1, 512, 4096), 0.5, 5 / 3, IMPLICIT, within=8),
        1,
    ),
    "Fractional Barenblatt, 2D, α = 1.5, m = 5/7": (
        named("fractional_barenblatt", (2, 24, 96), 1.5, 5 / 7, IMPLICIT, within=4),
        1,
    ),
    "Poisson kernel, 2D": (named("poisson_kernel", (2, 24, 96), 1, 1, IMPLICIT, within=4), 1),
    "Extinction, 1D, α = 0.5, m = 1/3": (
        named("extinction", (1, 4096, 8192), 0.5, 1 / 3, {"end": 0.5, "step": "h / 8"}, within=4),
        1,
    ),
    "Neumann's Stefan solution": (
        named("neumann_stefan", (1, 12, 200), 2, STEFAN, {"end": 1, "step": "h / 2"}, boundary="reflect"),
        0.8,
    ),
    "Manufactured, 2D, α = 1, θ = 1": (manufactured(1), 1),
    "Manufactured, 2D, α = 1, θ = ½": (manufactured(0.5), 2),
}


def study(name: str, levels: int) -> list[dict[str, Any]]:
    """The rows of `parpme converge`."""
    return converge(CASES[name][0], Path(), levels, Communicator.of()).errors


def main() -> None:
    """Run all the cases."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write, rows = parser.parse_args().write, []
    logging.disable(logging.WARNING)
    for name, (case, _) in CASES.items():
        found = study(name, 3)
        orders = [", ".join(f"{row[f'{norm}_order']:.2f}" for row in found[1:]) for norm in ("max_l1", "l1")]
        grid, within, last = case["grid"], case["exact"].get("within"), found[-1]
        box = "2π" if grid["lower"][0] == 0 else f"±{grid['upper']}" + (f" (±{within})" if within else "")
        rows.append(
            [
                name,
                box,
                f"{last['h']:.3g}",
                f"{last['max_l1']:.1e}",
                orders[0],
                f"{last['l1']:.1e}",
                orders[1],
                f"{last['l2']:.1e}",
                f"{last['linf']:.1e}",
            ]
        )
    publish(
        "verification", "errors", ["Case", "Box", "h", "Largest L1", "Orders", "L1", "Orders", "L2", "L∞"], rows, write
    )


if __name__ == "__main__":
    main()
