"""Conjugate gradients for (I - Ŵ τ) δ = f, in few passes and with two reductions for each iteration.

With x = τ δ that is the symmetric system (1/τ - Ŵ) x = f. Its residual q and the direction p may be in single
precision: Newton's method wants a few digits of δ, and measures its own residual in double. Ending with
δ = x/τ + q takes no further product, and is right even where τ = 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import DOUBLE, In, Kernel, Out, Real, RealIn, RealOut, load, unsigned
from parpme.distributed.layout import Layout, recast
from parpme.solvers.multigrid.cycle import Cycle

FAINT = 1e-12
"""In single precision, a smaller σ, or a smaller share of the mean f, counts as 0. Products then do not underflow."""
FLAT = 1e-25
"""Up to this σ a cell sends nothing that double precision could tell. It is well above the least σ of a graph."""


class Convergence(NamedTuple):
    """How a solve ended, with the norm √(Σ σ q²) of its residual."""

    iterations: int
    norm: float
    has_converged: bool


class ConjugateGradients:
    """Preconditioned CG with its work fields. It overwrites `scratch`, and expects nothing of it."""

    def __init__(self, layout: Layout, scratch: np.ndarray) -> None:
        self._comm, self._count, self._rooms = layout.comm, layout.count, (layout.field(), layout.field(), scratch)
        self.load(DOUBLE)

    def load(self, dtype: np.dtype) -> None:
        """Make its kernels ready for a precision. Collective."""
        load(
            self._comm,
            narrow,
            _begin,
            _dot,
            _new_direction,
            _inner_products,
            _advance,
            _add_faint,
            _clear_flat,
            dtype=dtype,
        )

    def solve(
        self, f: np.ndarray, delta: np.ndarray, *, size: float, tau: np.ndarray, sigma: np.ndarray,
        average: Callable[[np.ndarray, np.ndarray], None], cycle: Cycle | None, tolerance: float, most: int,
        keeps_faint: bool = False,
    ) -> Convergence:  # fmt: skip
        """Iterate, in the precision of τ, until Σ σ q² has fallen by the tolerance squared.

        `size` is about the L1 norm of f, and `average` applies Ŵ. If it `keeps_faint` values, which a local term
        may amplify, then where φ is flat it neither drops any of f nor leaves its rounding.
        """
        q, p, g = (recast(room, tau.dtype) for room in self._rooms)
        unit, faint = size / self._count or 1.0, 0.0 if tau.dtype == DOUBLE else FAINT
        own_norm = _begin(q=q, g=g, f=f, factor=1 / unit, faint=faint, tau=tau, sigma=sigma)
        enough, before, count = 0.0, 0.0, 0
        while True:
            x = cycle(g) if cycle else g
            if keeps_faint and not faint:
                _clear_flat(x=x, sigma=sigma)
            along, norm = self._comm.sum(_dot(a=q, b=x), own_norm)
            enough = enough or tolerance**2 * norm
            _new_direction(p=p, x=x, beta=along / before if count else 0.0)
            average(p, g)
            curvature, mixed, square = self._comm.sum(*_inner_products(image=g, p=p, q=q, tau=tau, sigma=sigma))
            # Rounding can make a system indefinite that is nearly singular. What has been found then has to do.
            alpha, count = along / curvature if along > 0 and curvature > 0 else 0.0, count + 1
            left = norm - alpha * (2 * mixed - alpha * square)
            is_last = not (alpha and left > enough and count < most)
            own_norm = _advance(
                q=q, g=g, delta=delta, p=p, tau=tau, sigma=sigma, alpha=alpha, unit=unit,
                is_first=count == 1, is_last=is_last,
            )  # fmt: skip
            if is_last:
                if faint and keeps_faint:
                    _add_faint(delta=delta, f=f, factor=1 / unit, faint=faint)
                return Convergence(count, unit * math.sqrt(max(left, 0.0)), left <= enough)
            before = along


@Kernel
def narrow(out: RealOut, values: In) -> None:
    """Copy some σ into single precision."""
    for i in range(unsigned(len(out))):
        out[i] = values[i] if values[i] > FAINT else 0.0


@Kernel
def _begin(q: RealOut, g: RealOut, f: In, factor: float, faint: float, tau: RealIn, sigma: RealIn) -> float:
    """q = factor f and g = τ q. Returns Σ σ q²."""
    norm = 0.0
    for i in range(unsigned(len(q))):
        value = factor * f[i]
        q[i] = kept = q.dtype.type(0.0 if abs(value) < faint else value)
        g[i] = tau[i] * kept
        norm += sigma[i] * value * value
    return norm


@Kernel
def _add_faint(delta: Out, f: In, factor: float, faint: float) -> None:
    """δ += f, in the cells that `_begin` has left out."""
    for i in range(unsigned(len(f))):
        delta[i] += f[i] if abs(factor * f[i]) < faint else 0.0


@Kernel
def _clear_flat(x: Out, sigma: In) -> None:
    """x = 0 where φ is flat, as it is in single precision. Or x/τ and q would cancel there, but for their rounding."""
    for i in range(unsigned(len(x))):
        x[i] = x[i] if sigma[i] > FLAT else 0.0


@Kernel
def _dot(a: RealIn, b: RealIn) -> float:
    total = 0.0
    for i in range(unsigned(len(a))):
        total += np.float64(a[i]) * b[i]
    return total


@Kernel
def _new_direction(p: RealOut, x: RealIn, beta: Real) -> None:
    """p = x + β p. With β = 0, p may hold anything."""
    for i in range(unsigned(len(p))):
        p[i] = x[i] + beta * p[i] if beta else x[i]


@Kernel
def _inner_products(image: RealOut, p: RealIn, q: RealIn, tau: RealIn, sigma: RealIn) -> tuple[float, float, float]:
    """Given image = Ŵ p, make it a = p/τ - Ŵ p. Returns Σ p a, Σ σ q a and Σ σ a²."""
    curvature = mixed = square = 0.0
    for i in range(unsigned(len(p))):
        image[i] = a = (p[i] / tau[i] if tau[i] else tau[i]) - image[i]
        weighted = np.float64(sigma[i]) * a
        curvature += np.float64(p[i]) * a
        mixed += weighted * q[i]
        square += weighted * a
    return curvature, mixed, square


@Kernel
def _advance(
    q: RealOut, g: RealOut, delta: Out, p: RealIn, tau: RealIn, sigma: RealIn, alpha: Real, unit: float,
    is_first: bool, is_last: bool,
) -> float:  # fmt: skip
    """Given g = a: δ += unit α p/τ, q -= α a and g = τ q. Returns Σ σ q². In the end q joins δ."""
    norm = 0.0
    if is_last:
        for i in range(unsigned(len(p))):
            change = alpha * ((p[i] / tau[i] if tau[i] else tau[i]) - g[i]) + q[i]
            delta[i] = (0.0 if is_first else delta[i]) + unit * change
        return norm
    for i in range(unsigned(len(p))):
        delta[i] = (0.0 if is_first else delta[i]) + unit * (alpha * (p[i] / tau[i] if tau[i] else tau[i]))
        q[i] = left = q[i] - alpha * g[i]
        g[i] = tau[i] * left
        norm += np.float64(sigma[i]) * left * left
    return norm
