"""Random problems that are hard for an estimate of the error in time, each with an independent solution.

That solution is exact in time on the same grid: by the cosine transform, or by Radau's method on a sparse matrix that
is built here. Lengths, times and amplitudes are drawn in units of all sizes.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, integrate, sparse

import parpme as pm

Random = np.random.Generator


class Case(NamedTuple):
    """A problem, its end, its explicit step limit, and a function that returns its solution at the end.

    If it has walls, u tends to the value of the `wall` at the end.
    """

    problem: pm.Problem
    end: float
    limit: float
    solve: Callable[[], np.ndarray]
    wall: float | None = None


class Nonlinearity(NamedTuple):
    """φ for parpme, and its values and slopes for the reference. No slope exceeds `steepest` for u in [-1, 3]."""

    phi: Any
    value: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]
    steepest: float


LINEAR = Nonlinearity(pm.Linear(), lambda u: u, np.ones_like, 1)
POROUS = Nonlinearity(pm.Power(2), lambda u: u * abs(u), lambda u: 2 * abs(u), 6)
STEFAN = Nonlinearity(
    pm.Stefan(1, 1, 1), lambda u: np.maximum(u - 1, 0) + np.minimum(u, 0), lambda u: 1.0 * ((u > 1) | (u < 0)), 1
)


def log_uniform(rng: Random, low: float, high: float) -> float:
    """A number whose logarithm is evenly spread."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def laplacian(cells: Sequence[int]) -> sparse.csr_matrix:
    """The Laplacian of an insulated box with h = 1, for fields in C order."""
    gradients = [sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n)) for n in cells]
    return sparse.csr_matrix(reduce(lambda a, b: sparse.kronsum(b, a), [-g.T @ g for g in gradients]))


def radau(matrix: Any, law: Nonlinearity, start: np.ndarray, times: Sequence[float], supply: Any = None) -> np.ndarray:
    """u' = matrix φ(u) + supply(t), piece by piece between the times, at which the supply may jump."""
    u = start.ravel()
    for a, b in pairwise(times):
        inner = a + (b - a) * 1e-12, b - (b - a) * 1e-12
        u = integrate.solve_ivp(
            lambda t, u, inner=inner: matrix @ law.value(u) + (supply(np.clip(t, *inner)) if supply else 0),
            (a, b), u, "Radau", [b], rtol=1e-8, atol=1e-10, jac=lambda t, u: matrix @ sparse.diags(law.slope(u)),
        ).y[:, -1]  # fmt: skip
    return u.reshape(start.shape)


def _units(rng: Random, cells: Sequence[int], boundary: str = "reflect") -> tuple[pm.Grid, Any, float]:
    """A grid, a Laplacian, and the time in which that crosses a cell."""
    h, time = log_uniform(rng, 1e-4, 1e2), log_uniform(rng, 1e-6, 1e6)
    return pm.Grid([0] * len(cells), h * np.array(cells), cells, boundary), h * h / time * pm.Laplacian(), time


def _shape(rng: Random, line: int, side: int) -> tuple[int, ...]:
    """A 1D grid of up to `line` cells, or a 2D one of up to `side` along each axis."""
    is_line = rng.random() < 0.5
    return tuple(int(n) for n in (rng.integers(line // 2, line, 1) if is_line else rng.integers(side // 2, side, 2)))


def _by_cosines(rng: Random, start: np.ndarray, end: float) -> Case:
    grid, operator, time = _units(rng, start.shape)
    rates = sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in start.shape)))
    if rng.random() < 0.3:
        alpha = rng.uniform(0.6, 1.8)
        operator, rates = grid.h**alpha / time * pm.FractionalLaplacian(alpha), rates ** (alpha / 2)
        end = end ** (alpha / 2)
    start = log_uniform(rng, 1e-3, 1e6) * (start + rng.choice([0, 300]))
    problem, limit = (
        pm.Problem(grid=grid, operator=operator, initial=start),
        time / max(2 * start.ndim, rates.max() / 2),
    )
    return Case(problem, end * time, limit, lambda: fft.idctn(fft.dctn(start) * np.exp(-end * rates)))


def _waves(rng: Random, cells: Sequence[int]) -> np.ndarray:
    x = np.ix_(*((np.arange(n) + 0.5) / n for n in cells))
    return sum(rng.normal() / k * reduce(np.multiply, [np.cos(np.pi * k * c) for c in x]) for k in (1, 2, 3))


def smooth(rng: Random) -> Case:
    """A few long waves."""
    cells = _shape(rng, 200, 60)
    return _by_cosines(rng, _waves(rng, cells), log_uniform(rng, 0.003, 0.1) * max(cells) ** 2)


def rough(rng: Random) -> Case:
    """Detail at the scale of a cell: a rounded raster, noise, or a ripple."""
    cells = _shape(rng, 400, 90)
    ripple = np.cos(np.pi * rng.uniform(0.3, 1) * (np.indices(cells)[0] + 0.5))
    start = [np.round(20 * _waves(rng, cells)), rng.uniform(size=cells), ripple][rng.integers(3)]
    return _by_cosines(rng, start, log_uniform(rng, 0.2, 100))


def thin(rng: Random) -> Case:
    """Heated channels, one to three cells wide, with cold sides."""
    cells = tuple(int(n) for n in rng.integers(14, 28, 2))
    (grid, operator, time), (i, j) = _units(rng, cells, "exterior"), np.indices(cells)
    inside = (j % 5 < rng.integers(1, 4)) | (i % 12 < 2)
    start, heating, end = 1.0 * (i < cells[0] // 2), rng.choice([0, 0.1]), log_uniform(rng, 0.3, 5)
    links = (laplacian(cells) - sparse.diags(laplacian(cells).diagonal()))[inside.ravel()][:, inside.ravel()]
    neighbours = np.asarray(links.sum(axis=1)).ravel()
    matrix = links - sparse.diags(neighbours + 2 * (4 - neighbours))  # A wall is half a cell away.

    def solve() -> np.ndarray:
        u = np.full(cells, np.nan)
        u[inside] = radau(matrix, LINEAR, start[inside], [0, end], lambda t: heating)
        return u

    problem = pm.Problem(
        grid=grid, domain=pm.Domain(inside=inside), operator=operator, initial=start, source=heating / time or None
    )
    return Case(problem, end * time, time / 6, solve, 0.0)


def _in_closed_box(rng: Random, law: Nonlinearity, start: np.ndarray, end: float) -> Case:
    grid, operator, time = _units(rng, start.shape)
    problem = pm.Problem(grid=grid, operator=operator, phi=law.phi, initial=start)
    limit = time / (2 * start.ndim * law.steepest)
    return Case(problem, end * time, limit, lambda: radau(laplacian(start.shape), law, start, [0, end]))


def small(rng: Random) -> Case:
    """A few cells of a porous medium solution in a large box."""
    start = np.zeros(_shape(rng, 3000, 70))
    start[tuple(slice(n // 3, n // 3 + rng.integers(1, 6)) for n in start.shape)] = 3
    return _in_closed_box(rng, POROUS, start, log_uniform(rng, 0.5, 40))


def stefan(rng: Random) -> Case:
    """A hot part that melts its cold surroundings, and may freeze again."""
    cells = _shape(rng, 120, 22)
    radius = np.sqrt(sum((c / max(cells)) ** 2 for c in np.indices(cells)))
    start = np.where(radius < rng.uniform(0.2, 0.5), rng.uniform(1.5, 3), rng.choice([0, rng.uniform(-1, 0)]))
    return _in_closed_box(rng, STEFAN, start, log_uniform(rng, 0.003, 0.06) * max(cells) ** 2)


def _column(rng: Random, surface: Callable[[Any], Any], breaks: Sequence[float]) -> Case:
    """A column whose surface has a value that is a function of the share of the run, and jumps at the `breaks`."""
    n, law = int(rng.integers(20, 50)), [LINEAR, STEFAN][rng.integers(2)]
    (grid, operator, time), end = _units(rng, [n], "exterior"), log_uniform(rng, 0.05, 0.5) * n * n
    top, start = 2.0 * (np.arange(n) == 0), np.full(n, -0.3)
    wall = pm.Dirichlet(lambda x, t: surface(t / (end * time)) + 0 * x)
    problem = pm.Problem(
        grid=grid, domain=pm.Domain(x_lower=wall, x_upper=pm.Neumann(0)), operator=operator, phi=law.phi, initial=start
    )
    matrix, times = laplacian([n]) - sparse.diags(top), end * np.array([0, *breaks, 1])

    def solve() -> np.ndarray:
        return radau(matrix, law, start, times, lambda t: top * law.value(surface(t / end)))

    return Case(problem, end * time, time / 3, solve, float(surface(1.0)))


def seasons(rng: Random) -> Case:
    """Ground under a surface that thaws and freezes several times."""
    years = rng.uniform(1.2, 6)
    return _column(rng, lambda share: 0.8 + 1.7 * np.sin(2 * np.pi * years * share), [])


def jumps(rng: Random) -> Case:
    """A surface that is switched between values."""
    breaks = np.sort(rng.uniform(0.05, 0.97, rng.integers(1, 4)))
    values = np.where(np.arange(4) % 2, rng.uniform(-1, 0, 4), rng.uniform(1.5, 3, 4))
    return _column(rng, lambda share: values[breaks.searchsorted(share)], breaks)


KINDS = {kind.__name__: kind for kind in (smooth, rough, thin, small, stefan, seasons, jumps)}
METHODS: dict[str, dict[str, Any]] = {
    "θ = 1": {},
    "θ = ½": {"theta": 0.5, "monotone": False},
    "θ = 0": {"theta": 0},
    **{name: {"method": name} for name in ("bdf2", "rkl2", "fastest")},
}


def draw(kind: str, seed: int) -> Case:
    """The same case for the same seed."""
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))


def steps_for(case: Case, method: str, seed: int) -> dict[str, Any]:
    """Options of `solve` for a method: automatic steps with some tolerance, or from 3 to 400 equal ones."""
    rng = np.random.default_rng([seed, list(METHODS).index(method), case.problem.grid.size])
    options = METHODS[method] | {"end": case.end}
    if rng.random() < 0.5:
        return options | {"time_tolerance": log_uniform(rng, 1e-4 if method == "θ = 1" else 3e-6, 3e-3)}
    step = case.end / int(log_uniform(rng, 3, 400))
    return options | {"step": min(step, case.limit * rng.uniform(0.5, 0.99)) if method == "θ = 0" else step}
