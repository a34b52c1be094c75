"""Single implicit steps that are hard for Newton's method, with default settings.

Exits with 1 if any fails. With --write, updates the table in docs/guarantees.md.
"""

import argparse
import logging
import sys
from collections import defaultdict
from typing import Any

import numpy as np

import parpme as pm
from benchmarks.pages import publish

SHAPES = ("discontinuous", "signed", "single cell", "all zero", "on the kink", "noise")


def nonlinearities(size: float) -> dict[str, Any]:
    """The kinks are placed on the scale of the data."""
    u, steps = (np.array([-1, -0.3, 0, 0.2, 0.25, 0.5, 0.6, 0.8, 1]), np.array([-1, 0, 0, 0, 1, 1, 1.1, 1.1, 3]))
    return {
        **{f"power {m:g}": pm.Power(m) for m in (0.05, 0.2, 0.5, 2, 8, 20)},
        "Stefan, one phase": pm.Stefan(0.5 * size),
        "Stefan, two phases": pm.Stefan(0.5 * size, solid=2.0),
        "table, three plateaus": pm.Table(size * u, size * steps),
        "function, plateau and infinite slope": lambda v: (
            size * (np.sqrt(np.maximum(v / size - 0.5, 0)) + np.cbrt(np.minimum(v / size, 0)))
        ),
    }


def data(shape: str, grid: pm.Grid, random: np.random.Generator) -> np.ndarray:
    """Values between -1 and 1."""
    x = np.ix_(*grid.centres)
    left, right = (sum((c - shift) ** 2 for c in x) < 0.16 for shift in (-0.2, 0.3))
    single = np.zeros(grid.cells)
    single[tuple(random.integers(n) for n in grid.cells)] = 1
    return {
        "discontinuous": 1.0 * left,
        "signed": left - 0.8 * right,
        "single cell": single,
        "all zero": 0 * single,
        "on the kink": 0.5 + 0.5 * left,
        "noise": random.uniform(-1, 1, grid.cells),
    }[shape]


def hard_step(seed: int) -> tuple[str, str, dict[str, Any] | None]:
    """One random step: its φ, a description, and its summary unless it failed."""
    random = np.random.default_rng(seed)
    cells = [(96, 80), (61, 67), (24, 20, 22)][seed % 3]
    half = np.array(cells) / max(cells)
    grid = pm.Grid(-half, half, cells, random.choice(["exterior", "exterior", "periodic", "reflect"]))
    size, alpha = 10.0 ** random.choice([-8, -4, 0, 0, 4, 8]), random.choice([0.1, 0.5, 1, 1.5, 1.9, 2, 2, 2])
    step, shape = random.choice([grid.h**2, grid.h, 1, 100]), SHAPES[random.integers(len(SHAPES))]
    name, phi = list(nonlinearities(size).items())[seed % 10]
    problem = pm.Problem(
        grid=grid, operator=pm.FractionalLaplacian(alpha), phi=phi, initial=size * data(shape, grid, random)
    )
    label = f"seed {seed}: {name}, {cells}, {grid.boundary}, α = {alpha}, {shape}, amplitude {size:g}, Δt = {step:.3g}"
    try:
        return name, label, pm.solve(problem, end=step, step=step).summary
    except pm.RunError as error:
        return name, f"{label}: {error}", None


def front_iterations(cells: int, phi: Any) -> int:
    """Fine-grid Newton iterations for one step in which a local front crosses a good part of the box."""
    problem = pm.Problem(
        grid=pm.Grid((-4, -4), (4, 4), cells),
        operator=pm.Laplacian(),
        phi=phi,
        initial=lambda x, y: 4.0 * (x * x + y * y < 1),
    )
    return pm.solve(problem, end=1.0, step=1.0).summary["newton_iterations"]


def main() -> int:
    """Run the sweep."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    results = defaultdict(list)
    for seed in range(arguments.count):
        name, label, summary = hard_step(seed)
        results[name].append(summary)
        if summary is None or summary["rejected_steps"] or summary["newton_iterations"] > 40:
            print(label, *(summary[key] for key in ("newton_iterations", "rejected_steps") if summary), flush=True)
    rows: list[list[Any]] = []
    for name, summaries in results.items():
        counts = [s["newton_iterations"] for s in summaries if s]
        retried = sum(s["rejected_steps"] > 0 for s in summaries if s)
        rows.append(
            [
                name,
                len(summaries),
                summaries.count(None),
                retried,
                *(f"{n:.0f}" for n in np.percentile(counts, [50, 95, 100])),
            ]
        )
    heads = ["φ", "Steps", "Failed", "Retried", "Newton: median", "95%", "most"]
    publish("guarantees", "hard-steps", heads, rows, arguments.write)
    sizes = [96, 192, 384, 768]
    fronts = [
        [name, *(front_iterations(n, phi) for n in sizes)]
        for name, phi in (("power 2", pm.Power(2)), ("Stefan", pm.Stefan(0.5)))
    ]
    publish("guarantees", "fronts", ["φ", *(f"{n}²" for n in sizes)], fronts, arguments.write)
    return int(any(row[2] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
