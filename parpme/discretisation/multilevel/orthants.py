"""Sums and transforms of weights that are even along each axis, and so are held as one orthant [x, y, z]."""

from collections.abc import Sequence

import numpy as np

from parpme.discretisation.multilevel.filters import LEVELS, STRIDE, blur, spread


def along_axes(orthant: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """The product with a matrix along each axis."""
    for matrix in matrices:
        orthant = np.tensordot(orthant, matrix, (0, 1))
    return orthant


def cosines(angles: np.ndarray, count: int) -> np.ndarray:
    """The matrix [angle, offset] that takes half of an even row to its Fourier transform."""
    return np.cos(np.outer(angles, np.arange(count))) * (1 + (np.arange(count) > 0))


def marginal(orthant: np.ndarray, axis: int) -> np.ndarray:
    """The sums of all weights at each distance along an axis."""
    (copies,), line = cosines(np.zeros(1), len(orthant)), np.moveaxis(orthant, axis, 0)
    while line.ndim > 1:
        line = line @ copies
    return line * copies


def second_moments(orthant: np.ndarray, depth: int = 0) -> np.ndarray:
    """For each axis, Σ w β² over the fine weights that those at a depth stand for."""
    taps = blur(depth)
    squares = (2**depth * np.arange(len(orthant))) ** 2 + taps @ (np.arange(len(taps)) - len(taps) // 2) ** 2
    return np.array([squares @ marginal(orthant, axis) for axis in range(orthant.ndim)])


def refined(coarse: np.ndarray, count: int, depth: int = len(LEVELS)) -> np.ndarray:
    """The first fine weights that some at a depth stand for, on average."""
    taps, fine, nodes = blur(depth), np.arange(count)[:, None], 2**depth * np.arange(len(coarse))
    half = np.append(taps[len(taps) // 2 :], 0.0)
    direct, mirrored = (half[np.minimum(np.abs(fine - sign * nodes), len(half) - 1)] for sign in (1, -1))
    return along_axes(coarse, [direct + mirrored * (nodes > 0)] * coarse.ndim)


def least_from_below(coarser: Sequence[np.ndarray]) -> np.ndarray:
    """The least weight that the coarser levels give each offset of N₀, wherever the jump starts."""
    n, reach, total = coarser[0].ndim, LEVELS[0].reach, 0.0
    starts, offsets = np.arange(STRIDE)[:, None], np.arange(reach + 1)
    for depth, orthant in enumerate(coarser, 1):
        # By symmetry the offsets of one sign will do, as the starts are of all kinds.
        taps, step = np.pad(spread(depth), STRIDE + reach), 2**depth
        rows = np.array([np.pad(taps, (step * j, step * (2 * len(taps) - j))) for j in range(2 * len(taps) + 1)])
        here = step * len(taps) + starts
        pairs = np.einsum("jp,kpb->pbjk", rows[:, here[:, 0]], rows[:, here + offsets]) * step
        distances = np.abs(np.subtract.outer(*[np.arange(len(rows))] * 2))
        matrix = np.stack([pairs[..., distances == d].sum(axis=2) for d in range(len(orthant))], axis=2)
        total += along_axes(orthant, [matrix.reshape(-1, len(orthant))] * n)
    return np.reshape(total, [STRIDE, reach + 1] * n).min(axis=tuple(range(0, 2 * n, 2)))
