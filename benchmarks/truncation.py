"""L1 truncation errors of every rule on a Gaussian, and the cost of its weights.

With --write, updates the table and the figure of docs/operators.md.
"""

import argparse
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

import parpme as pm
from benchmarks.pages import DOCS, publish
from benchmarks.workloads import best_of

ALPHAS = (0.5, 1.0, 1.5)
SIZES = {1: (256, 1024, 4096), 2: (384, 1024), 3: (24, 48, 96)}


@dataclass(frozen=True)
class Rule:
    """Keys of the fractional Laplacian, and the order that the paper proves for them."""

    keys: dict[str, Any]
    formula: str
    order: Callable[[float], float]
    advice: str


def _lagrange(k: int, advice: str) -> Rule:
    # The paper states the order for k = 7; its balance r = h^(k/(k + 5)) gives the others.
    return Rule(
        {"method": "lagrange", "order": k}, f"{k}(4 − α)/{k + 5}", lambda a: min(2.04, k / (k + 5) * (4 - a)), advice
    )


RULES = {
    "power": Rule({}, "2", lambda a: 2, "Whenever the operator has it"),
    "midpoint, no viscosity": Rule(
        {"method": "midpoint", "singular": "none"}, "min(1, 2 − α)", lambda a: min(1, 2 - a), "To repeat the paper"
    ),
    "midpoint": Rule({"method": "midpoint"}, "1", lambda a: 1, "Densities with jumps on cell faces"),
    "multilinear, no viscosity": Rule(
        {"method": "multilinear", "singular": "none"}, "2 − α", lambda a: 2 - a, "Small α"
    ),
    "multilinear": Rule({"method": "multilinear"}, "2 − α/2", lambda a: 2 - a / 2, "Any density, also a rough one"),
    **{
        f"Lagrange {k}": _lagrange(k, "Smooth densities" + ", very fine grids" * (k not in (2, 4))) for k in range(2, 8)
    },
}


def _grid(dimension: int, n: int) -> pm.Grid:
    half = 6 if dimension == 3 else 8
    return pm.Grid([-half] * dimension, half, n)


def truncation_error(operator: Any, dimension: int, n: int, exact: Callable[..., np.ndarray]) -> float:
    """‖L_h ψ - L ψ‖₁ on [-8, 8]^N, in 3D on [-6, 6]³, for ψ = exp(-|x|²)."""
    grid = _grid(dimension, n)
    x = np.ix_(*grid.centres)
    with pm.matrix(operator, grid) as mat:
        psi, image = mat.createVecs()
        psi.array[:] = np.exp(-sum(c * c for c in x)).ravel()
        mat.mult(psi, image)
        return float(np.abs(image.array.reshape(grid.cells).T - exact(*x)).sum()) * grid.cell_volume


@functools.cache
def _closed_form(alpha: float, dimension: int, n: int) -> np.ndarray:
    a, b = (dimension + alpha) / 2, dimension / 2
    squares, index = np.unique(sum(c * c for c in np.ix_(*_grid(dimension, n).centres)), return_inverse=True)
    values = -(2**alpha) * special.gamma(a) / special.gamma(b) * special.hyp1f1(a, b, -squares)
    return values[index].reshape([n] * dimension)


def fractional_errors(rule: Rule, alpha: float, dimension: int) -> list[float]:
    """The errors on each of the sizes, against the closed form."""
    operator = pm.FractionalLaplacian(alpha, **rule.keys)
    return [
        truncation_error(operator, dimension, n, lambda *x: _closed_form(alpha, dimension, x[0].size))
        for n in SIZES[dimension]
    ]


def observed_order(errors: list[float], dimension: int) -> float:
    """From the coarsest size to the finest."""
    return float(np.log(errors[0] / errors[-1]) / np.log(SIZES[dimension][-1] / SIZES[dimension][0]))


def setup_cost(operator: Any, dimension: int, n: int, boundary: str = "exterior") -> tuple[float, float]:
    """Seconds to build the operator, and to apply it."""
    began = time.perf_counter()
    with pm.matrix(operator, pm.Grid([-8] * dimension, 8, n, boundary)) as mat:
        built = time.perf_counter() - began
        x, y = mat.createVecs()
        x.set(1.0)
        return built, best_of(3, lambda: mat.mult(x, y))


def main() -> None:
    """Measure every rule."""
    from parpme.plots.views import new_picture

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    figure = new_picture(11, 3.8)
    panels = figure.subplots(1, 3, sharey=True)
    rows = []
    for name, rule in RULES.items():
        errors = {(d, a): fractional_errors(rule, a, d) for d in (1, 2) for a in ALPHAS}
        orders = [" / ".join(f"{observed_order(errors[d, a], d):.2f}" for a in ALPHAS) for d in (1, 2)]
        costs = [setup_cost(pm.FractionalLaplacian(1.0, **rule.keys), *size) for size in ((2, 1024), (3, 128))]
        theory = f"{rule.formula}: {' / '.join(f'{rule.order(a):.2f}' for a in ALPHAS)}"
        cost = " / ".join(f"{built / applied:.0f}" for built, applied in costs)
        rows.append([name, theory, *orders, f"{errors[2, 1.0][-1]:.0e}", cost, rule.advice])
        for axes, alpha in zip(panels, ALPHAS if name[-1] not in "356" else ()):
            axes.loglog(16 / np.array(SIZES[1]), errors[1, alpha], "o-", label=name)
            axes.set(title=f"α = {alpha:g}", xlabel="h")
    heads = ["Rule", "Order in theory", "Measured, 1D", "Measured, 2D", "Error", "Cost", "Choose it for"]
    publish("operators", "rules", heads, rows, write)
    if write:
        panels[0].set_ylabel("L1 truncation error in 1D")
        panels[-1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        figure.savefig(DOCS / "figures" / "truncation.png")


if __name__ == "__main__":
    main()
