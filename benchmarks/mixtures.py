"""Random runs that combine grids, walls, operators, drift, reactions, wells, materials and methods, on rough data.

Each is made twice, in units that differ by powers of 2, and the results must agree. Under `mpirun` the second is made
on all ranks, and the first on one. `python -m benchmarks.mixtures [--first N] [--count N] [--write]`.
Exits with 1 if a run fails or two differ.
"""

import argparse
import inspect
import logging
import os
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import parpme as pm
from benchmarks.pages import publish
from parpme.distributed.runtime import MPI

CELLS = [(101,), (400,), (33, 21), (48, 48), (61, 7), (11, 9, 10)]
GRIDS = ("exterior", "periodic", "walls", "shape", "graded", "radial", "unbounded")
EXTRAS = ("well", "coefficient in t", "film", "materials")
FIRST_WITH_EXTRA = 140
"""From this seed on, each run has one of those as well."""
STEPS = 8
AGREEMENT = 1e-4
"""The share of u by which two runs may differ in the mean. It is far above the solver's tolerance."""
FADED = 1e-3
"""A u that has flowed away counts as this share of its data."""

PHI = {
    "linear": lambda: pm.Linear(),
    "power 2": lambda: pm.Power(2),
    "power 0.5": lambda: pm.Power(0.5),
    "Stefan": lambda: pm.Stefan(0.4, 1, 0.5),
}
FLUXES: dict[str, Callable[[np.ndarray], np.ndarray] | None] = {
    "u": None,
    "Burgers": lambda u: u * u / 2,
    "traffic": lambda u: u * (1 - u),
    "Buckley-Leverett": lambda u: u * u / (u * u + (1 - u) ** 2 / 2),
    "sine": lambda u: np.sin(5 * u) / 5,
}
VELOCITIES: dict[str, Callable[..., Any]] = {
    "even": lambda axis, x, t: (1, -0.6, 0.3)[axis] + 0 * x[0],
    "turning": lambda axis, x, t: np.sin(2 * np.pi * x[axis - 1]),
    "gathering": lambda axis, x, t: 1 - 2 * x[axis],
    "tidal": lambda axis, x, t: np.cos(9 * t + axis) + 0 * x[0],
    "layered": lambda axis, x, t: (axis == 0) * np.where(x[-1] > 0.37, 1, 0.01),
}
METHODS = {"Euler": {}, "explicit": {"theta": 0}, "bdf2": {"method": "bdf2"}, "fastest": {"method": "fastest"}}


class Units(NamedTuple):
    """The units of length and of time."""

    length: float = 1.0
    time: float = 1.0


class Draw:
    """The choices for a seed, on the unit box."""

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng([seed, 3])
        self.seed, self.cells, self.grid = seed, CELLS[seed % len(CELLS)], GRIDS[seed % len(GRIDS)]
        self.phi, self.flux, self.velocity, self.method, self.start, self.wall = (
            str(random.choice(list(names)))
            for names in (PHI, FLUXES, VELOCITIES, METHODS, ("noise", "cell", "block"), ("value", "flux", "law"))
        )
        self.alpha, self.has_reaction = float(random.choice([2, 2, 0.5, 1.5])), random.random() < 0.25
        self.peclet, self.courant = 10 ** random.uniform([-2, -1], [3, 1.5])
        if self.grid in ("radial", "unbounded"):
            self.cells = self.cells[:2]
        if self.grid in ("radial", "graded", "shape") or (self.grid == "walls" and self.wall != "value"):
            self.alpha = 2.0
        self.values = np.zeros(self.cells)
        self.values[
            tuple(slice(n // 2, n // 2 + (1 if self.start == "cell" else n // 3)) for n in self.cells)
        ] = 1  # fmt: skip
        if self.start == "noise":
            self.values = random.uniform(0, 1, self.cells)
        self.extra = str(random.choice(EXTRAS)) if seed >= FIRST_WITH_EXTRA else "none"
        if self.extra == "materials" and (self.grid == "unbounded" or self.alpha < 2):
            self.extra = "well"

    def __str__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if name != "values"}
        return ", ".join(f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in shown.items())

    def _place(self, units: Units) -> dict[str, Any]:
        length, speed = units.length, units.length / units.time
        corners = [0] * len(self.cells), length, self.cells
        if self.grid in ("exterior", "periodic", "unbounded"):
            return {"grid": pm.Grid(*corners, self.grid)}
        options: dict[str, dict[str, Any]] = {
            "graded": {"widths": {"x": lambda x: 0.2 + x / length}},
            "radial": {"radial": 2},
        }
        walls = {"value": pm.Dirichlet(0.7), "flux": pm.Neumann(), "law": pm.FluxLaw(lambda u: speed * (0.2 - u**3))}

        def inside(*x: np.ndarray) -> np.ndarray:
            return sum((c / length - 0.3) ** 2 for c in x) > 0.02

        domain = pm.Domain(inside=inside if self.grid == "shape" else None, walls=walls[self.wall])
        return {"grid": pm.Grid(*corners, **options.get(self.grid, {})), "domain": domain}

    def _extra(self, units: Units, kind: Callable[..., Any], coefficient: float) -> dict[str, Any]:
        """What that changes in a problem whose operator is of some kind."""
        dimension, length = len(self.cells), units.length
        if self.extra == "well":
            volume = length ** (dimension + (self.grid == "radial")) / np.prod(self.cells)
            rate = pm.Series(np.array([0, 0.01, 0.02, 99]) * units.time, np.array([0, 9, 0, 1]) * volume / units.time)
            return {"point_sources": [pm.PointSource([0.71 * length] * dimension, rate)]}
        if self.extra == "coefficient in t":
            return {"operator": kind(coefficient=lambda t: coefficient * (1 + np.sin(20 * t / units.time) / 2))}
        if self.extra == "film" and self.alpha == 2:
            k = np.ones(self.cells)
            k[self.cells[0] // 3] = 1e-4
            return {"operator": kind(coefficient=coefficient, conductivity=k)}
        if self.extra == "materials":
            melts = pm.Material(where=self.values > 0.5, capacity=1, conductivity=(1, 0.3), latent=2, melting=0.55)
            return {"materials": [melts, pm.Material(capacity=3, conductivity=0.01)], "phi": pm.Linear(), "drift": None}
        return {}

    def solve(self, units: Units, comm: Any) -> np.ndarray:
        """The field at the end."""
        dimension, h, speed = len(self.cells), 1 / max(self.cells), units.length / units.time

        def part(axis: int) -> Callable[..., np.ndarray]:
            def in_units(*at: Any) -> np.ndarray:
                x = [c / units.length for c in at[:dimension]]
                return speed * VELOCITIES[self.velocity](axis, x, sum(at[dimension:]) / units.time)

            # The number of its arguments tells whether it varies in time.
            names = [*"xyz"[:dimension], *"t" * (self.velocity == "tidal")]
            arguments = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
            vars(in_units)["__signature__"] = inspect.Signature(arguments)
            return in_units

        coefficient = h ** (self.alpha - 1) / self.peclet * units.length**self.alpha / units.time
        kind = pm.Laplacian if self.alpha == 2 else partial(pm.FractionalLaplacian, self.alpha)
        problem = pm.Problem(
            **self._place(units), phi=PHI[self.phi](), initial=self.values, operator=kind(coefficient=coefficient),
            drift=pm.Drift([part(axis) for axis in range(dimension)], FLUXES[self.flux]),
            reaction=(lambda u: u * (1 - u) / units.time) if self.has_reaction else None,
        )  # fmt: skip
        step = self.courant * h * units.time
        options = {"end": STEPS * step, "step": step}
        if self.method == "explicit":
            options = {"end": STEPS * min(self.courant, self.peclet, 1) * h * units.time / 4}
        problem = replace(problem, **self._extra(units, kind, coefficient))
        return pm.solve(problem, comm=comm, **options, **METHODS[self.method]).gather()


def verdict(draw: Draw) -> str:
    """The verdict on a pair of runs, on rank 0."""
    try:
        second = draw.solve(Units(2.0**-10, 2.0**17), MPI.COMM_WORLD)
        first = draw.solve(Units(), MPI.COMM_SELF)
    except (pm.InputError, pm.RunError) as error:
        return f"{'Refused' if isinstance(error, pm.InputError) else 'Failed'}: {error}"
    if MPI.COMM_WORLD.rank:
        return "Agree"
    difference = np.nanmean(np.abs(first - second))
    size = max(np.nanmean(np.abs(first)), FADED * draw.values.mean())
    return "Agree" if difference <= AGREEMENT * size else f"Differ: by {difference:.1e}, of {size:.1e}"


def main() -> int:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=105)
    parser.add_argument("--count", type=int, default=105)
    parser.add_argument("--write", action="store_true")
    arguments, tallies = parser.parse_args(), defaultdict[str, Counter[str]](Counter)
    logging.disable(logging.WARNING)
    os.environ["PARPME_ERROR_ESTIMATE"] = "0"
    for draw in map(Draw, range(arguments.first, arguments.first + arguments.count)):
        began = time.perf_counter()
        found = verdict(draw)
        tallies[draw.grid][found.partition(":")[0]] += 1
        if MPI.COMM_WORLD.rank == 0 and (found != "Agree" or time.perf_counter() - began > 8):
            print(f"{draw}\n  {found} ({time.perf_counter() - began:.0f} s)", flush=True)
    kinds = ["Agree", "Differ", "Refused", "Failed"]
    if MPI.COMM_WORLD.rank == 0:
        rows = [[grid, *(tally[kind] for kind in kinds)] for grid, tally in tallies.items()]
        publish("guarantees", "mixtures", ["Grid", *kinds], rows, arguments.write)
    return int(any(tally["Differ"] or tally["Failed"] for tally in tallies.values()))


if __name__ == "__main__":
    sys.exit(main())
