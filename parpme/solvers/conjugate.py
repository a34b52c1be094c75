"""Conjugate gradients for (I - Ŵ τ) δ = f, in few passes and with two reductions for each iteration.

With x = τ δ that is the symmetric system (1/τ - Ŵ) x = f. Its residual q and the direction p may be in single
precision: Newton's method wants a few digits of δ, and measures its own residual in double. Ending with
δ = x/τ + q takes no further product, and is right even where τ = 0.
"""

from collections.abc import Callable

import numpy as np

from parpme.distributed.jit import DOUBLE, In, Kernel, Out, Real, RealIn, RealOut, load, unsigned
from parpme.distributed.layout import Layout, recast
from parpme.solvers.preconditioner import Cycle

FAINT = 1e-12
"""In single precision, a smaller t, or a smaller share of the mean f, counts as 0. Products then do not underflow."""


class ConjugateGradients:
    """Preconditioned CG with its work fields. It overwrites `scratch`, and expects nothing of it."""

    def __init__(self, layout: Layout, scratch: np.ndarray) -> None:
        self._comm, self._count, self._rooms = layout.comm, layout.count, (layout.field(), layout.field(), scratch)
        self.load(DOUBLE)

    def load(self, dtype: np.dtype) -> None:
        """Make its kernels ready for a precision. Collective."""
        load(self._comm, narrow, _begin, _dot, _new_direction, _inner_products, _advance, dtype=dtype)

    def solve(
        self, f: np.ndarray, delta: np.ndarray, *, size: float, tau: np.ndarray, t: np.ndarray,
        average: Callable[[np.ndarray, np.ndarray], None], cycle: Cycle | None, tolerance: float, most: int,
    ) -> int:  # fmt: skip
        """Iterate, in the precision of τ, until Σ t q² has fallen by the tolerance squared. Returns the count.

        `size` is about the L1 norm of f, and `average` applies Ŵ.
        """
        q, p, g = (recast(room, tau.dtype) for room in self._rooms)
        unit, faint = size / self._count or 1.0, 0.0 if tau.dtype == DOUBLE else FAINT
        own_norm = _begin(q=q, g=g, f=f, factor=1 / unit, faint=faint, tau=tau, t=t)
        enough, before, count = 0.0, 0.0, 0
        while True:
            x = cycle(g) if cycle else g
            along, norm = self._comm.sum(_dot(a=q, b=x), own_norm)
            enough = enough or tolerance**2 * norm
            _new_direction(p=p, x=x, beta=along / before if count else 0.0)
            average(p, g)
            curvature, mixed, square = self._comm.sum(*_inner_products(image=g, p=p, q=q, tau=tau, t=t))
            # Rounding can make a system indefinite that is nearly singular. What has been found then has to do.
            alpha, count = along / curvature if along > 0 and curvature > 0 else 0.0, count + 1
            is_last = not (alpha and norm - alpha * (2 * mixed - alpha * square) > enough and count < most)
            own_norm = _advance(
                q=q, g=g, delta=delta, p=p, tau=tau, t=t, alpha=alpha, unit=unit, is_first=count == 1, is_last=is_last
            )
            if is_last:
                return count
            before = along


@Kernel
def narrow(out: RealOut, values: In) -> None:
    """Copy some t into single precision."""
    for i in range(unsigned(len(out))):
        out[i] = values[i] if values[i] > FAINT else 0.0


@Kernel
def _begin(q: RealOut, g: RealOut, f: In, factor: float, faint: float, tau: RealIn, t: RealIn) -> float:
    """q = factor f and g = τ q. Returns Σ t q²."""
    norm = 0.0
    for i in range(unsigned(len(q))):
        value = factor * f[i]
        q[i] = kept = q.dtype.type(0.0 if abs(value) < faint else value)
        g[i] = tau[i] * kept
        norm += t[i] * value * value
    return norm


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
def _inner_products(image: RealOut, p: RealIn, q: RealIn, tau: RealIn, t: RealIn) -> tuple[float, float, float]:
    """Given image = Ŵ p, make it a = p/τ - Ŵ p. Returns Σ p a, Σ t q a and Σ t a²."""
    curvature = mixed = square = 0.0
    for i in range(unsigned(len(p))):
        image[i] = a = (p[i] / tau[i] if tau[i] else tau[i]) - image[i]
        weighted = np.float64(t[i]) * a
        curvature += np.float64(p[i]) * a
        mixed += weighted * q[i]
        square += weighted * a
    return curvature, mixed, square


@Kernel
def _advance(
    q: RealOut, g: RealOut, delta: Out, p: RealIn, tau: RealIn, t: RealIn, alpha: Real, unit: float,
    is_first: bool, is_last: bool,
) -> float:  # fmt: skip
    """Given g = a: δ += unit α p/τ, q -= α a and g = τ q. Returns Σ t q². In the end q joins δ."""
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
        norm += np.float64(t[i]) * left * left
    return norm
