"""L1 truncation errors of every rule on a Gaussian, and the cost of its weights.

With --write, updates the tables and the figure of docs/operators.md.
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
from tests.launch import on_ranks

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


def print_setup_time(keys: dict[str, Any], dimension: int, n: int) -> None:
    """For a run under mpirun."""
    from parpme.distributed.communicator import Communicator

    setup_cost(pm.FractionalLaplacian(1.0, **keys), dimension, 16)
    seconds = Communicator.of().max(setup_cost(pm.FractionalLaplacian(1.0, **keys), dimension, n)[0])[0]
    if Communicator.of().rank == 0:
        print(seconds)


def other_costs() -> list[list[str]]:
    """The cost of other densities and boundaries."""

    def oblique(*z: np.ndarray) -> np.ndarray:
        return (sum(c * c for c in z) + z[0] * z[1]) ** (-(len(z) + 1) / 2)

    rows = []
    for name, operator, boundary in [
        ("Tempered", pm.Tempered(1.0, 1.0), "exterior"),
        ("Relativistic, multilinear", pm.Relativistic(1.0, 1.0, method="multilinear"), "exterior"),
        ("An oblique density", pm.Density(oblique), "exterior"),
        ("Fractional, multilinear, periodic", pm.FractionalLaplacian(1.0, method="multilinear"), "periodic"),
    ]:
        rows.append([name, *_costs(operator, boundary)])
    return rows


def _costs(operator: Any, boundary: str = "exterior") -> list[str]:
    return [f"{np.divide(*setup_cost(operator, *size, boundary)):.0f}" for size in ((2, 1024), (3, 128))]


def sharing() -> list[list[str]]:
    """The gain from sharing the work of building."""
    from benchmarks import truncation  # Under its own name, so that the ranks can import it.

    rows = []
    for name in ("power", "multilinear"):
        one, two = (float(on_ranks(n, truncation.print_setup_time, RULES[name].keys, 3, 192)) for n in (1, 2))
        rows.append([name, f"{one / two:.1f}"])
    return rows


def multilinear_orders(sizes: list[int]) -> list[list[str]]:
    """The order between each of some 1D grids and the next."""
    rows, rule = [], RULES["multilinear"]
    for alpha in ALPHAS:
        operator = pm.FractionalLaplacian(alpha, **rule.keys)
        errors = [truncation_error(operator, 1, n, lambda x, a=alpha: _closed_form(a, 1, x.size)) for n in sizes]
        orders = [*-np.diff(np.log(errors)) / np.diff(np.log(sizes)), rule.order(alpha)]
        rows.append([f"{alpha:g}", *(f"{order:.2f}" for order in orders)])
    return rows


def main() -> None:
    """Measure every rule."""
    from parpme.plots.figures import new_picture

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    figure = new_picture(11, 3.8)
    panels = figure.subplots(1, 3, sharey=True)
    rows, orders = [], []
    for name, rule in RULES.items():
        errors = {(d, a): fractional_errors(rule, a, d) for d in (1, 2) for a in ALPHAS}
        for a in ALPHAS:
            found = [rule.order(a), *(observed_order(errors[d, a], d) for d in (1, 2))]
            orders.append([name * (a == ALPHAS[0]), f"{a:g}", *(f"{order:.2f}" for order in found)])
        costs = _costs(pm.FractionalLaplacian(1.0, **rule.keys))
        rows.append([name, rule.formula, f"{errors[2, 1.0][-1]:.0e}", *costs, rule.advice])
        for axes, alpha in zip(panels, ALPHAS if name[-1] not in "356" else ()):
            axes.loglog(16 / np.array(SIZES[1]), errors[1, alpha], "o-", label=name)
            axes.set(title=f"α = {alpha:g}", xlabel="h")
    costs, sizes = ["Cost, 1024²", "Cost, 128³"], [256 * 4**k for k in range(6)]
    publish("operators", "rules", ["Rule", "Order in theory", "Error", *costs, "Choose it for"], rows, write)
    publish("operators", "orders", ["Rule", "α", "Order in theory", "Measured, 1D", "Measured, 2D"], orders, write)
    publish("operators", "costs", ["Operator", *costs], other_costs(), write)
    publish("operators", "sharing", ["Rule", "Gain from 2 ranks at 192³"], sharing(), write)
    heads = ["α", *(f"Up to {n:,} cells" for n in sizes[1:]), "Theory"]
    publish("operators", "multilinear", heads, multilinear_orders(sizes), write)
    if write:
        panels[0].set_ylabel("L1 truncation error in 1D")
        panels[-1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        figure.savefig(DOCS / "figures" / "truncation.png")


if __name__ == "__main__":
    main()
