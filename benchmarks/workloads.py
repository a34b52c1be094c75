"""The workloads that parpme and its peers share: box [-8, 8]^N, zero exterior, point values as data.

This module needs only NumPy, as the peers run in an environment of their own.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

STEPS = 10  # Of W2 and W4.
EXPLICIT_STEPS = 50
VELOCITY = (2.0, 1.0)  # Of the workload with drift.
Result = dict[str, Any]


def spacing(n: int) -> float:
    """h."""
    return 16 / n


def explicit_step(n: int) -> float:
    """W1's step, which is under the CFL limit in 2D and 3D."""
    return spacing(n) ** 2 / 16


def squared_radius(n: int, dimension: int) -> np.ndarray:
    """r² at the cell centres."""
    x = -8 + (np.arange(n) + 0.5) * spacing(n)
    return sum(c * c for c in np.ix_(*[x] * dimension))


def barenblatt(n: int, dimension: int, t: float = 1.0) -> np.ndarray:
    """Barenblatt's solution for m = 2."""
    beta = 1 / (dimension + 2)
    return t ** (-dimension * beta) * np.maximum(1 - beta / 4 * squared_radius(n, dimension) * t ** (-2 * beta), 0)


def carried_barenblatt(n: int, t: float) -> np.ndarray:
    """The same in 2D, moving at VELOCITY. It passes the origin at t = 1.5."""
    x = -8 + (np.arange(n) + 0.5) * spacing(n)
    squares = sum(c * c for c in np.ix_(*(x - b * (t - 1.5) for b in VELOCITY)))
    return np.maximum(1 - squares / (16 * np.sqrt(t)), 0) / np.sqrt(t)


def fixed_step_data(n: int, dimension: int) -> np.ndarray:
    """The data of W1 and W2: Barenblatt's solution; or, with FULL set, a cap that fills the box."""
    if os.environ.get("FULL"):
        return 1 - squared_radius(n, dimension) / (64 * dimension)
    return barenblatt(n, dimension)


def gaussian(n: int, dimension: int) -> np.ndarray:
    """exp(-r²)."""
    return np.exp(-squared_radius(n, dimension))


def answer(before: np.ndarray, after: np.ndarray) -> None:
    """Save what a workload changed, if ANSWER names a file. Solvers are compared by these whole fields."""
    if path := os.environ.get("ANSWER"):
        np.save(path, after - before)


def melting_disc(n: int, dimension: int) -> np.ndarray:
    """The enthalpy of the Stefan workload, whose latent heat is 1."""
    return 6 * np.exp(-squared_radius(n, dimension) / 4)


def effort() -> float:
    """The accuracy or tolerance that a workload is to be solved with."""
    return float(os.environ.get("EFFORT", 1e-4))


def best_of(count: int, action: Callable[[], Any]) -> float:
    """The shortest of some timings, in seconds."""
    times = []
    for _ in range(count):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def serve(solvers: dict[str, Callable[[int, int], Result | None]]) -> None:
    """Run the solver named on the command line, for a size and a dimension, and print its result."""
    name, n, dimension = sys.argv[1:4]
    if result := solvers[name](int(n), int(dimension)):
        print("RESULT", json.dumps(result), flush=True)
