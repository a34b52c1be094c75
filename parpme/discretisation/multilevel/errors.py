"""How weights on the levels differ from the fine ones in what they do to waves, over the grid's own error."""

import itertools
import math

import numpy as np

from parpme.discretisation.multilevel.filters import LEVELS, damping
from parpme.discretisation.multilevel.orthants import along_axes, cosines, refined, second_moments
from parpme.discretisation.weights.base import Weights

EPS = np.finfo(float).eps
ANGLES = np.r_[0, 0.02, 0.05, 0.09, 0.14, 0.2, 0.27, 0.35, 0.45, 0.57, 0.72, 0.9, 1.15, 1.45, 1.8, 2.2, 2.65, np.pi]
"""The waves along each axis, in radians per cell. They lie closer where the far weights make the symbol vary."""
LONG_WAVE, LONG_EMPHASIS = 0.8, 5.0
"""Waves below that angle make up smooth solutions, and count so much more. That costs the shorter ones nothing."""
SPARE_RATE = 0.0002
"""ν is kept below the exact one, by this share of the grid's error for short waves: no step becomes too long."""
EXACT = 1e5
"""The emphasis on the second moment."""
FAINT_ALIAS = 0.015
"""An alias that would have less than this share of the grid's error, whatever the weights, is left out."""


class Waves:
    """The wave vectors that are compared. If the weights are alike along all axes, one of each class stands for it."""

    def __init__(self, dimension: int, is_cubic: bool) -> None:
        self._dimension, self._is_cubic = dimension, is_cubic
        indices = np.indices([len(ANGLES)] * dimension).reshape(dimension, -1).T[1:]
        self._indices = indices[(np.diff(indices) >= 0).all(axis=1) | (not is_cubic)]
        self.vectors = ANGLES[self._indices]

    def transform(self, orthant: np.ndarray, depth: int = 0) -> np.ndarray:
        """Σ w cos(k·β) for weights on the grid at a depth: at k = 0, and then for each wave."""
        whole = along_axes(orthant, [cosines(2**depth * ANGLES, len(orthant))] * self._dimension)
        return np.append(whole.flat[0], whole[tuple(self._indices.T)])

    def classes(self, count: int, radius: float = math.inf) -> np.ndarray:
        """Orthants [unknown, x, y, z] of ones on the offsets that share a weight."""
        offsets = np.indices([count] * self._dimension).reshape(self._dimension, -1).T
        kinds = np.sort(offsets) if self._is_cubic else offsets
        distinct = np.unique(kinds[np.linalg.norm(kinds, axis=1) < radius], axis=0)
        return (kinds == distinct[:, None]).all(axis=2).reshape(-1, *[count] * self._dimension).astype(float)


def _allowed(weights: Weights, waves: np.ndarray) -> np.ndarray:
    """The grid's own error, which is never below rounding."""
    return np.abs(weights.grid_error(waves)) + EPS * weights.total


def allowed_moment(weights: Weights, cells: float) -> float:
    """The second moment that is as large as the grid's error for the longest wave in so many cells."""
    angle = np.pi / cells
    return float(_allowed(weights, angle * np.eye(weights.dimension)).min()) / (angle**2 / 2)


class Errors:
    """Turns weights at any depth into their part of the errors that the fit makes small.

    The rows are the symbol for each wave, and its aliases on each coarse grid. An alias is a shorter wave, which decays
    faster than the one that feeds it, and so counts for less. Then come the sums that are to be kept: the second
    moment along each axis, and ν.

    Attributes
    ----------
    emphasis
        The weight of each row in the least squares.
    compared
        How many of the rows are for waves.
    """

    def __init__(self, waves: Waves, weights: Weights, table: np.ndarray) -> None:
        self._waves, k, depths, n = waves, waves.vectors, range(len(LEVELS) + 1), table.ndim
        self._allowed, self._allowed_moment = _allowed(weights, k), allowed_moment(weights, np.pi / ANGLES[1])
        self._spare_rate = SPARE_RATE * self._allowed[(k >= np.pi / 4).all(axis=1)].mean()
        self._damping = [damping(k, depth).prod(axis=1) for depth in depths]
        rates = weights.total - along_axes(table, [cosines(ANGLES, len(table))] * n)
        own, gains = rates[tuple(ANGLES.searchsorted(k).T)], []
        for first, axis in itertools.product(depths[1:], range(n)):
            alias = k.copy()
            alias[:, axis] = np.pi / 2 ** (first - 1) - k[:, axis]
            faster = np.maximum(rates[tuple(np.abs(alias[..., None] - ANGLES).argmin(axis=2).T)], own)
            share = (alias[:, axis] > k[:, axis]) * own / faster / self._allowed
            gains.append([(d >= first) * share * self._damping[d] * damping(alias, d).prod(axis=1) for d in depths])
        kinds, self._aliased = np.nonzero(np.abs(gains).max(axis=1) * weights.total > FAINT_ALIAS)
        self._gains = np.array(gains)[kinds, :, self._aliased].T

        long = LONG_EMPHASIS / (1 + (np.linalg.norm(k, axis=1) / LONG_WAVE) ** 4)
        self.compared = len(k) + len(self._aliased)
        self.emphasis = np.r_[1 + long, np.ones(len(self._aliased)), [EXACT] * n, 1.0]

    def of(self, orthant: np.ndarray, depth: int) -> np.ndarray:
        """The rows of some weights."""
        transform = self._waves.transform(orthant, depth)
        symbol = (transform[0] - self._damping[depth] ** 2 * transform[1:]) / self._allowed
        aliases = self._gains[depth] * transform[1 + self._aliased]
        rate = transform[0] - refined(orthant, 1, depth).item()
        moments = second_moments(orthant, depth) / self._allowed_moment
        return np.r_[symbol, aliases, moments, rate / self._spare_rate]

    def aliases(self, orthant: np.ndarray, depth: int) -> np.ndarray:
        """The same, with all but the aliases set to 0."""
        rows = self.of(orthant, depth)
        rows[: len(self._allowed)] = rows[self.compared :] = 0.0
        return rows
