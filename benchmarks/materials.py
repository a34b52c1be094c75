"""Materials: random runs that are hard for Newton's method, and the cost of a 3D casting.

`python -m benchmarks.materials [--only hunt|casting] [--write]`. Exits with 1 if a run fails or is retried.
"""

import argparse
import logging
import os
import sys
from typing import Any

import numpy as np

import parpme as pm
from benchmarks.hard_steps import outcome, sweep
from benchmarks.monitoring import seconds
from benchmarks.pages import publish
from benchmarks.runner import use_one_thread

STEFAN_NUMBERS = (1e-3, 0.1, 10, 1e3)
CAPACITY, CONDUCTIVITY, SPAN, SIDE = 2e6, 1.0, 100.0, 0.1
"""The scales of the random runs, in SI units."""
CELLS = [(200,), (1021,), (48, 40), (61, 9), (64,), (33, 35), (12, 10, 11)]
RADIATION = 0.9 * 5.670374e-8
ROUNDS = 3


def random_material(random: np.random.Generator, where: Any, k: float, latent: float, middle: float) -> pm.Material:
    """One that melts near a temperature, if it has a latent heat."""
    c, point = CAPACITY * 10 ** random.uniform(-0.5, 0.5), middle + SPAN * random.uniform(-0.3, 0.3)
    forms = [
        lambda size: size,
        lambda size: lambda T: size * (1.5 + np.sin(3 * (T - middle) / SPAN)),
        lambda size: (size, size * 10 ** random.uniform(-0.7, 0.7)),
    ]
    capacity, conductivity = (forms[random.integers(3 if latent else 2)](size) for size in (c, k))
    melting = (point, point + SPAN * random.choice([0, 0, 1e-4, 0.1])) if latent else None
    return pm.Material(where=where, capacity=capacity, conductivity=conductivity, latent=latent, melting=melting)


def hard_run(seed: int) -> tuple[str, str, dict[str, Any] | None]:
    """Ten steps with two or three materials: their Stefan number, a description, and the summary unless it failed."""
    random = np.random.default_rng([seed, 2])
    cells, stefan, middle = CELLS[seed % len(CELLS)], STEFAN_NUMBERS[seed % 4], random.choice([0.0, 900.0])
    grid = pm.Grid([0] * len(cells), SIDE * np.array(cells) / max(cells), cells)
    x = np.broadcast_arrays(*np.ix_(*(np.arange(n) / n for n in cells)))
    layouts = {
        "layers": (7 * x[0]).astype(int) % 3,
        "inclusion": 1 * (sum((c - 0.5) ** 2 for c in x) > 0.1),
        "speckle": random.integers(0, 3, cells),
    }
    numbers = layouts[layout := random.choice(list(layouts))]
    ratios, latent = random.permutation([1, 1e4, 10 ** random.uniform(0, 4)][: numbers.max() + 1]), CAPACITY * SPAN
    materials = [
        random_material(random, numbers == m, CONDUCTIVITY * k, latent / stefan * (m != 1), middle)
        for m, k in enumerate(ratios)
    ]
    hot, cold = (middle + side * SPAN / 2 for side in random.permutation([-1, 1]))
    walls = {
        "closed": pm.Neumann(),
        "held": pm.Dirichlet(cold),
        "Robin": pm.Robin(10 ** random.uniform(1, 5), cold),
        "radiating": pm.FluxLaw(lambda T: RADIATION * ((cold + 273) ** 4 - (T + 273) ** 4)),
    }
    starts = {"by material": np.where(numbers == 1, cold, hot), "noise": random.uniform(*sorted([cold, hot]), cells)}
    wall, start, method = (str(random.choice(list(names))) for names in (walls, starts, ("theta", "bdf2")))
    step = SIDE**2 * CAPACITY / CONDUCTIVITY * 10 ** random.uniform(-7, 1)
    domain = pm.Domain(walls=pm.Neumann(), x_lower=walls[wall])
    problem = pm.Problem(grid=grid, domain=domain, materials=materials, initial=starts[start])
    label = f"seed {seed}: Stefan number {stefan:g}, {cells}, {layout}, {wall}, {start}, {method}, Δt = {step:.3g}"
    return f"{stefan:g}", *outcome(problem, label, end=10 * step, step=step, method=method)


def castings(cells: int) -> dict[str, pm.Problem]:
    """An eighth of a cube of aluminium in a steel mould; and the same box all of aluminium, as an enthalpy."""
    grid, capacity, latent, melting = pm.Grid([0, 0, 0], 0.1, cells), 2.8e6, 1e9, 933.0

    def in_cavity(*x: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(x[0], x[1]), x[2]) < 0.075

    def domain(outside: Any) -> pm.Domain:
        return pm.Domain(walls=pm.Neumann(), x_upper=outside, y_upper=outside, z_upper=outside)

    def two_materials(conductivity: Any) -> pm.Problem:
        metal = pm.Material(
            where=in_cavity, capacity=capacity, conductivity=conductivity, latent=latent, melting=melting
        )
        return pm.Problem(
            grid=grid, materials=[metal, pm.Material(capacity=4e6, conductivity=30)],
            domain=domain(pm.FluxLaw(lambda T: 10 * (298 - T) + RADIATION * (298.0**4 - T**4))),
            initial=lambda *x: np.where(in_cavity(*x), 993.0, 500.0),
        )  # fmt: skip

    stefan = pm.Problem(
        grid=grid, operator=150 * pm.Laplacian(), phi=pm.Stefan(latent, 1 / capacity, 1 / capacity),
        domain=domain(pm.Robin(50, capacity * (298 - melting))),
        initial=lambda *x: np.where(in_cavity(*x), latent + 60 * capacity, capacity * (500 - melting)),
    )  # fmt: skip
    return {
        "One material, `stefan`, Robin walls": stefan,
        "Two materials, radiating walls": two_materials(150),
        "The same, with a conductivity for each phase": two_materials((210, 90)),
    }


def casting_rows(cells: int) -> list[list[str]]:
    """The best times of twenty steps, taken in turns."""
    problems = castings(cells)
    times = np.min([[seconds(p, end=20, step=1) for p in problems.values()] for _ in range(ROUNDS)], axis=0)
    return [[name, f"{spent:.1f}", f"{spent / times[0]:.2f}"] for name, spent in zip(problems, times)]


def main() -> int:
    """Run the studies."""
    use_one_thread()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("hunt", "casting"))
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--cells", type=int, default=96)
    parser.add_argument("--write", action="store_true")
    arguments, rows = parser.parse_args(), []
    logging.disable(logging.WARNING)
    os.environ["PARPME_ERROR_ESTIMATE"] = "0"
    if arguments.only != "casting":
        heads = ["Stefan number", "Runs", "Failed", "Retried", "Newton: median", "95%", "most"]
        publish("guarantees", "hard-materials", heads, rows := sweep(hard_run, arguments.count), arguments.write)
    if arguments.only != "hunt":
        heads = [f"Casting, {arguments.cells}³", "Seconds", "Ratio"]
        publish("performance", "casting", heads, casting_rows(arguments.cells), arguments.write)
    return int(any(row[2] or row[3] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
