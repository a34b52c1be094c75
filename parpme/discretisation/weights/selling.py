"""Monotone stencils for tr(D D²ψ), D positive semidefinite."""

import itertools
from collections.abc import Sequence

import numpy as np

from parpme.discretisation.weights.stencil import COMPACT, Stencil, interpolated


def diffusion_stencil(sigma: np.ndarray, spacing: Sequence[float], feature: float) -> Stencil:
    """tr(σσᵀD²): compact if it can be, and else wide, with the η for each column that balances its two errors.

    A wide jump spans whole cells along its main axis, so that it is interpolated along the others only. The solution
    is expected to vary over a `feature` of that many of the widest cells.
    """
    h = max(spacing)
    aspects = np.divide(spacing, h)
    scaled = sigma / aspects[:, None]
    if stencil := compact_stencil(scaled @ scaled.T, h, aspects):
        return stencil
    sizes = np.abs(sigma).max(axis=0)
    cells = max(2, round(feature**0.5))
    return wide_stencil(sigma[:, sizes > 0], spacing, cells * h / sizes[sizes > 0])


def wide_stencil(sigma: np.ndarray, spacing: Sequence[float], eta: np.ndarray) -> Stencil:
    """Interpolated second differences, from jumps of η times each column of σ. The error is O(h²/η² + η²)."""
    return interpolated((sigma * eta).T / spacing, eta**-2.0)


def compact_stencil(matrix: np.ndarray, h: float, aspects: np.ndarray | float = 1.0) -> Stencil | None:
    """A second-order stencil from D = Σ ρ e eᵀ with ρ ≥ 0 and short integer vectors e, if one is found.

    Along each axis a step is its share `aspects` of h long.
    """
    noise = 1e-13 * np.trace(matrix)
    for decompose in (_dominant, _selling):
        vectors, shares = decompose(matrix, noise)
        stencil = Stencil(vectors, np.where(shares > noise, shares, 0) / h**2)
        if shares.min() >= -noise and np.abs(stencil.offsets * aspects).max(initial=0) <= COMPACT:
            return stencil
    return None


def _dominant(matrix: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Axes and diagonals. The shares are nonnegative if the matrix is diagonally dominant."""
    unit = np.eye(len(matrix))
    pairs = list(itertools.combinations(range(len(matrix)), 2))
    vectors = [*unit, *(unit[i] + np.sign(matrix[i, j]) * unit[j] for i, j in pairs)]
    shares = [*(2 * np.diag(matrix) - np.abs(matrix).sum(axis=1)), *(abs(matrix[pair]) for pair in pairs)]
    return np.array(vectors), np.array(shares)


def _selling(matrix: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Selling's algorithm: flip a superbase until all its angles are obtuse in the metric of the matrix."""
    n = len(matrix)
    base = np.vstack([np.eye(n), -np.ones(n)])
    pairs = list(itertools.combinations(range(n + 1), 2))
    for _ in range(100):
        products = np.array([base[i] @ matrix @ base[j] for i, j in pairs])
        if products.max() <= noise or np.abs(base).max() > 1e3:
            break
        i, j = pairs[products.argmax()]
        others = [k for k in range(n + 1) if k not in (i, j)]
        base[others] += base[i] * (2 if n == 2 else 1)
        base[i] *= -1
    rest = [np.delete(base, pair, axis=0) for pair in pairs]
    vectors = [[-e[0, 1], e[0, 0]] if n == 2 else np.cross(*e) for e in rest]
    return np.array(vectors), np.array([-base[i] @ matrix @ base[j] for i, j in pairs])
