"""The workloads, solved by other packages."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import fft, optimize, special

from benchmarks import workloads as w


def devito(n: int, dimension: int) -> w.Result:
    """W1 by Devito's generated C, with its default optimisations."""
    os.environ.setdefault("DEVITO_LOGGING", "WARNING")
    import devito as dv

    grid = dv.Grid(shape=(n,) * dimension, extent=((n - 1) * w.spacing(n),) * dimension, dtype=np.float64)
    u = dv.TimeFunction(name="u", grid=grid, space_order=2)
    operator = dv.Operator(dv.Eq(u.forward, u + w.explicit_step(n) * (u * u).laplace))
    start = w.barenblatt(n, dimension)

    def run() -> float:
        u.data[0] = start
        return w.best_of(1, lambda: operator.apply(time_M=w.EXPLICIT_STEPS - 1))

    seconds = min(run() for _ in range(4))
    return {
        "seconds": seconds,
        "answer": w.answer(start, np.array(u.data[w.EXPLICIT_STEPS % 2])),
        "version": dv.__version__,
    }


def py_pde(n: int, dimension: int) -> w.Result:
    """W1 by py-pde's compiled Laplacian."""
    import pde

    grid = pde.CartesianGrid([(-8, 8)] * dimension, n)
    laplace = grid.make_operator("laplace", bc={"value": 0}, backend="numba")
    start = w.barenblatt(n, dimension)
    u = start.copy()
    laplace(u)
    began = time.perf_counter()
    for _ in range(w.EXPLICIT_STEPS):
        u += w.explicit_step(n) * laplace(u * u)
    return {"seconds": time.perf_counter() - began, "answer": w.answer(start, u), "version": pde.__version__}


def fipy(n: int, dimension: int) -> w.Result:
    """W2 by Picard sweeps with CG. With the arithmetic face mean this is the same discrete scheme."""
    import fipy as fp

    h, start = w.spacing(n), w.barenblatt(n, dimension)
    u = fp.CellVariable(mesh=fp.Grid2D(nx=n, ny=n, dx=h, dy=h), value=start.ravel().copy(), hasOld=True)
    equation = fp.TransientTerm() == fp.DiffusionTerm(coeff=2 * u.arithmeticFaceValue)
    # Each sweep's solve is inexact, as parpme's are; that is the faster for FiPy too.
    solver = fp.LinearPCGSolver(tolerance=1e-2, criterion="initial", iterations=10_000)
    began = time.perf_counter()
    for _ in range(w.STEPS):
        u.updateOld()
        old = u.value.reshape(n, n).copy()
        while True:
            equation.sweep(var=u, dt=h, solver=solver)
            now = u.value.reshape(n, n)
            v = np.pad(now * now, 1)
            laplacian = (v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * now * now) / h**2
            if np.abs(now - old - h * laplacian).sum() <= 1e-8 * np.abs(old).sum():
                break
    return {"seconds": time.perf_counter() - began, "answer": w.answer(start, now), "version": fp.__version__}


def fractional_laplacian(n: int, dimension: int, alpha: float) -> Callable[[np.ndarray], np.ndarray]:
    """The power of the discrete Laplacian, by zero-padded rfftn with a stored symbol."""
    t = np.exp(np.arange(-120, 20, 0.25))
    factors = 0.25 * t ** (-alpha / 2) / -special.gamma(-alpha / 2) / w.spacing(n) ** alpha
    rows = special.ive(np.abs(fft.fftfreq(2 * n, 0.5 / n)), 2 * t[:, None])
    kernel = (rows.T * factors) @ rows if dimension == 2 else np.array([(rows.T * factors * r) @ rows for r in rows.T])
    kernel.flat[0] = 0
    leaving = np.where(t < 1e-8, 2 * dimension * t, 1 - rows[:, 0] ** dimension)
    total = factors @ leaving + factors[-1] / np.expm1(alpha / 8)
    symbol, shape, box = fft.rfftn(kernel).real - total, kernel.shape, (slice(n),) * dimension
    return lambda x: fft.irfftn(fft.rfftn(x, shape) * symbol, shape)[box]


def rfftn(n: int, dimension: int) -> w.Result:
    """W3."""
    apply, x = fractional_laplacian(n, dimension, 1.0), w.gaussian(n, dimension)
    return {"seconds": w.best_of(5, lambda: apply(x)), "answer": w.answer(x, apply(x)), "version": scipy.__version__}


def newton_krylov(n: int, dimension: int) -> w.Result:
    """W4 by SciPy's Newton-Krylov solver over the stored-symbol rfftn."""
    apply, h = fractional_laplacian(n, dimension, 1.5), w.spacing(n)
    u = start = w.gaussian(n, dimension)

    def l1(x: Any) -> float:
        return np.abs(x).sum()

    began = time.perf_counter()
    for _ in range(w.STEPS):
        u = optimize.newton_krylov(
            lambda v, old=u: v - old - h * apply(v * np.abs(v)), u, f_tol=1e-8 * l1(u), tol_norm=l1
        )
    return {"seconds": time.perf_counter() - began, "answer": w.answer(start, u), "version": scipy.__version__}


if __name__ == "__main__":
    w.serve({solver.__name__: solver for solver in (devito, py_pde, fipy, rfftn, newton_krylov)})
