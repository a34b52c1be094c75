"""How far the multilevel operator's solutions lie from those with exact weights, and how fast its product is.

With --write, updates the tables of docs/performance.md.
"""

import argparse
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

import parpme as pm
from benchmarks.pages import publish
from benchmarks.runner import ours, size, use_one_thread

HALF_WIDTH = 4.0
ALPHAS = (0.1, 0.5, 1.0, 1.5, 1.95)


def _radius(*x: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(c * c for c in x))


def _blocks(*x: np.ndarray) -> np.ndarray:
    """A value of its own in each of 16 blocks a side."""
    values = np.random.default_rng(1).uniform(0, 1, [16] * len(x))
    return values[tuple(np.clip((c + HALF_WIDTH) * 8 / HALF_WIDTH, 0, 15).astype(int) for c in x)]


# φ and the initial data.
PROBLEMS: dict[str, tuple[Any, Any]] = {
    "smooth": (pm.Power(2), lambda *x: np.exp(-(_radius(*x) ** 2))),
    "front": (
        pm.Stefan(0.5),
        lambda *x: 2.0 * np.all([np.abs(c - k / 2) < 1 for k, c in enumerate(np.broadcast_arrays(*x))], 0),
    ),
    "rough": (pm.Power(2), _blocks),
    "full box": (pm.Power(1), lambda *x: 1.0),
}


def share(operator: Any, name: str, cells: int, dimension: int, boundary: str = "exterior") -> float:
    """The L1 distance of the two backends' solutions, over that of the exact weights' on h and on h/2."""
    phi, data = PROBLEMS[name]

    def solved(n: int, backend: str) -> np.ndarray:
        grid = pm.Grid([-HALF_WIDTH] * dimension, HALF_WIDTH, n, boundary)
        halves = pm.Grid([-HALF_WIDTH] * dimension, HALF_WIDTH, 2 * cells)
        start = np.broadcast_to(data(*np.ix_(*halves.centres)), halves.cells)
        problem = pm.Problem(grid=grid, operator=operator, phi=phi, initial=start if n > cells else _halved(start))
        options = {"step": 0.25 / 4, "tolerance": 1e-11, "error_estimate": False}  # The same steps on all grids.
        return pm.solve(problem, end=0.25, backend=backend, **options).gather()

    exact = solved(cells, "fft")
    return np.abs(solved(cells, "multilevel") - exact).sum() / np.abs(_halved(solved(2 * cells, "fft")) - exact).sum()


def _halved(field: np.ndarray) -> np.ndarray:
    return field.reshape([k for n in field.shape for k in (n // 2, 2)]).mean(axis=tuple(range(1, 2 * field.ndim, 2)))


def shares() -> Iterator[list[str]]:
    """For each operator and grid, the share for each problem."""
    operators = {f"α = {alpha:g}": pm.FractionalLaplacian(alpha) for alpha in ALPHAS}
    operators["Tempered, α = 1.5"] = pm.Tempered(1.5, decay=1)
    operators["Relativistic, α = 1"] = pm.Relativistic(1, mass=1)
    operators["Gaussian density"] = pm.Density(lambda *z: np.exp(-(_radius(*z) ** 2) / 4))
    for label, operator in operators.items():
        row = [label]
        for cells, dimension in ((512, 1), (256, 2), (48, 3)):
            row.append(f"{max(share(operator, name, cells, dimension) for name in PROBLEMS):.3f}")
        yield row


def products() -> Iterator[list[str]]:
    """The time of a product with each backend, and of setting it up."""
    for n, dimension in ((2048, 2), (192, 3)):
        rounds = [[ours("w3", n, dimension, BACKEND=name) for name in ("fft", "multilevel")] for _ in range(3)]
        (fft, fast), (_, set_up) = (
            [min(r[key] for r in side) for side in zip(*rounds)] for key in ("seconds", "setup")
        )
        cells = n**dimension / 1e9
        yield [size(n, dimension), f"{fft / cells:.1f}", f"{fast / cells:.1f}", f"{fft / fast:.1f}", f"{set_up:.2f}"]


def main() -> None:
    """Measure."""
    use_one_thread()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("shares", "products"))
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # Mass leaves these boxes on purpose.
    tables = {
        "shares": (["Operator", "512", "256²", "48³"], shares),
        "products": (["Cells", "`fft`, ns a cell", "`multilevel`, ns a cell", "Ratio", "Its set-up, s"], products),
    }
    for name in [arguments.only] if arguments.only else tables:
        publish("performance", name, tables[name][0], list(tables[name][1]()), arguments.write)


if __name__ == "__main__":
    main()
