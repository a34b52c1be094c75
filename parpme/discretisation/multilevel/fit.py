"""Fit the stencils and the core of the coarse weights, so that the levels together act like the fine weights.

All unknowns are kept nonnegative. The measure is the error of the symbol, and the aliasing, over the grid's own
error, for waves of all lengths. The second moment is kept exactly, as it decides the longest waves.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from parpme.discretisation.multilevel.coarse import far_weights
from parpme.discretisation.multilevel.filters import LEVELS, STRIDE, blur, damping, spread
from parpme.discretisation.weights.base import Weights

EPS = np.finfo(float).eps
TOLERATED = 0.15
"""The largest misfit of any wave. Solutions are made of many, and lie within a tenth of the grid's own error."""
CORE_RADIUS = 7.5
"""Within so many coarse cells the kernel is too steep to be sharpened, so its weights there are fitted."""
OVERREACH = STRIDE * math.ceil(CORE_RADIUS) + len(blur(len(LEVELS))) // 2
"""The fitted weights reach no more than so many fine cells further than those that they stand for."""
WINDOWS = {1: (2048,), 2: (256,), 3: (56, 128)}
"""By dimension, the fine cells over which the residual is summed: at first, and if that leaves too much out."""
USUAL_CELLS = 1024
"""What is too much is judged for a box of so many cells across."""
UNTAPERED = 0.75
"""The share of a window in which the residual counts in full. It fades towards the edge."""
ANGLES = np.r_[0, 0.02, 0.05, 0.09, 0.14, 0.2, 0.27, 0.35, 0.45, 0.57, 0.72, 0.9, 1.15, 1.45, 1.8, 2.2, 2.65, np.pi]
"""The waves along each axis, in radians per cell. They lie closer where the far weights make the symbol vary."""
DEEPEST_DENT = 0.4
"""A bounded density's weights dip next to 0, too sharply for coarse grids. So N₀ may take this share of a weight away
from what they give, if they give at least twice as much. The whole then has no negative weight."""
ALIKE = 1e-5
"""Weights along different axes that differ by this share are alike, but for the errors of their integrals."""
LONG_WAVE, LONG_EMPHASIS = 0.8, 5.0
"""Waves below that angle make up smooth solutions, and count so much more. That costs the shorter ones nothing."""
SPARE_RATE = 0.0002
"""ν is kept below the exact one, by this share of the grid's error for short waves: no step becomes too long."""
REWEIGHTINGS = 4
EXACT = 1e5
"""The emphasis on the second moment."""
RIDGE = 1e-7
"""A penalty on the unknowns, each scaled to its effect. It makes the fit unique, and so alike on all machines."""


@dataclass(frozen=True)
class Fit:
    """The levels that stand for some `weights`.

    Attributes
    ----------
    lumped
        The weights on the coarsest grid, from which C is made.
    stencils, core
        N₀ and N₁, and the middle of C, as orthants that are indexed [x, y, z].
    misfit
        The largest error for any wave, over the grid's own error for that wave.
    leak
        About the error of the second moment.
    seen
        Within how many cells the fit has seen all weights.
    """

    weights: Weights
    lumped: Weights
    stencils: tuple[np.ndarray, ...]
    core: np.ndarray
    misfit: float
    leak: float
    seen: int
    _rough: dict[int, float] = field(default_factory=dict)

    def misfit_in(self, cells: int, farthest: int) -> float:
        """The same with the longest waves in so many cells, and with what is rough in the weights that were not seen.

        Such a feature is blurred, which adds the filters' variance to its jumps. Those beyond the `farthest` are
        taken to be smooth.
        """
        variance = _second_moments(np.ones(1), len(LEVELS)).item()
        if farthest not in self._rough:
            self._rough[farthest] = self.weights.rough_mass(self.seen, farthest)
        moment = self.leak + variance * self._rough[farthest]
        return max(self.misfit, moment / _allowed_moment(self.weights, cells))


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


class _Waves:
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


def _second_moments(orthant: np.ndarray, depth: int = 0) -> np.ndarray:
    """For each axis, Σ w β² over the fine weights that those at a depth stand for."""
    taps = blur(depth)
    squares = (2**depth * np.arange(len(orthant))) ** 2 + taps @ (np.arange(len(taps)) - len(taps) // 2) ** 2
    return np.array([squares @ marginal(orthant, axis) for axis in range(orthant.ndim)])


def _refined(coarse: np.ndarray, count: int, depth: int = len(LEVELS)) -> np.ndarray:
    """The first fine weights that some at a depth stand for, on average."""
    taps, fine, nodes = blur(depth), np.arange(count)[:, None], 2**depth * np.arange(len(coarse))
    half = np.append(taps[len(taps) // 2 :], 0.0)
    direct, mirrored = (half[np.minimum(np.abs(fine - sign * nodes), len(half) - 1)] for sign in (1, -1))
    return along_axes(coarse, [direct + mirrored * (nodes > 0)] * coarse.ndim)


def _least_from_below(coarser: Sequence[np.ndarray]) -> np.ndarray:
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


def _taper(count: int, dimension: int) -> np.ndarray:
    """1 in the inner part of a window, and falling smoothly to 0 at its edge."""
    ramp = np.sin(np.pi / 2 * np.clip((1 - np.arange(count) / count) / (1 - UNTAPERED), 0, 1)) ** 2
    return reduce(np.multiply.outer, [ramp] * dimension)


def _allowed(weights: Weights, waves: np.ndarray) -> np.ndarray:
    """The grid's own error, which is never below rounding."""
    return np.abs(weights.grid_error(waves)) + EPS * weights.total


def _allowed_moment(weights: Weights, cells: float) -> float:
    """The second moment that is as large as the grid's error for the longest wave in so many cells."""
    angle = np.pi / cells
    return float(_allowed(weights, angle * np.eye(weights.dimension)).min()) / (angle**2 / 2)


class _Errors:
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

    def __init__(self, waves: _Waves, weights: Weights, table: np.ndarray) -> None:
        self._waves, k, depths, n = waves, waves.vectors, range(len(LEVELS) + 1), table.ndim
        self._allowed, self._allowed_moment = _allowed(weights, k), _allowed_moment(weights, np.pi / ANGLES[1])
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
        # Most aliases are too faint to matter, whatever the weights.
        kinds, self._aliased = np.nonzero(np.abs(gains).max(axis=1) * weights.total > TOLERATED / 10)
        self._gains = np.array(gains)[kinds, :, self._aliased].T

        long = LONG_EMPHASIS / (1 + (np.linalg.norm(k, axis=1) / LONG_WAVE) ** 4)
        self.compared = len(k) + len(self._aliased)
        self.emphasis = np.r_[1 + long, np.ones(len(self._aliased)), [EXACT] * n, 1.0]

    def of(self, orthant: np.ndarray, depth: int) -> np.ndarray:
        """The rows of some weights."""
        transform = self._waves.transform(orthant, depth)
        symbol = (transform[0] - self._damping[depth] ** 2 * transform[1:]) / self._allowed
        aliases, rate = (
            self._gains[depth] * transform[1 + self._aliased],
            transform[0] - _refined(orthant, 1, depth).item(),
        )
        moments = _second_moments(orthant, depth) / self._allowed_moment
        return np.r_[symbol, aliases, moments, rate / self._spare_rate]

    def aliases(self, orthant: np.ndarray, depth: int) -> np.ndarray:
        """The same, with all but the aliases set to 0."""
        rows = self.of(orthant, depth)
        rows[: len(self._allowed)] = rows[self.compared :] = 0.0
        return rows


def _windowed(weights: Weights, lumped: Weights) -> tuple[np.ndarray, np.ndarray, float]:
    """The fine and the far weights in a window, and about the second moment of their difference beyond it."""
    n, deepest = weights.dimension, len(LEVELS)
    for window in WINDOWS[n]:
        table, taper = weights.block([range(window)] * n), _taper(window, n)
        coarse = np.maximum(far_weights(lumped, [range((window + len(blur(deepest)) // 2) // STRIDE + 1)] * n), 0)
        # What the taper takes from the residual is about what lies beyond the window.
        leak = np.abs(_second_moments((1 - taper) * (table - _refined(coarse, window)))).max()
        if leak < TOLERATED / 10 * _allowed_moment(weights, USUAL_CELLS):
            break
    return table, coarse, leak


def fit(weights: Weights, lumped: Weights) -> Fit:
    """The fit to even weights. It depends on no box."""
    table, coarse, leak = _windowed(weights, lumped)
    n, window, deepest, taper = weights.dimension, len(table), len(LEVELS), _taper(len(table), table.ndim)
    is_cubic = all(np.allclose(table, table.swapaxes(0, a), ALIKE, ALIKE**2 * table.max()) for a in range(n))
    waves, count = _Waves(n, is_cubic), math.ceil(CORE_RADIUS)
    bases = [waves.classes(level.reach + 1)[depth == 0 :] for depth, level in enumerate(LEVELS)]
    bases.append(waves.classes(count, CORE_RADIUS))
    core = coarse[(slice(count),) * n]
    core *= 1 - bases[-1].sum(axis=0)
    residual, errors = taper * (table - _refined(coarse, window)), _Errors(waves, weights, taper * table)
    matrix = np.array([errors.of(orthant, depth) for depth, basis in enumerate(bases) for orthant in basis]).T
    orders = list(itertools.permutations(range(n))) if is_cubic else [tuple(range(n))]
    target = errors.of(sum(map(residual.transpose, orders), 0 * residual) / len(orders), 0)
    target -= errors.aliases(coarse * _taper(len(coarse), n), deepest)
    target[-1] -= 1
    matrix = np.column_stack([matrix, np.eye(1, len(target), len(target) - 1)[0]])  # ν may be smaller still.
    ends = np.cumsum([len(basis) for basis in bases])
    nearest = np.array([table[(slice(len(orthant)),) * n][orthant > 0].min() for orthant in bases[0]])
    for dent in (DEEPEST_DENT, 0.0):
        least = np.pad(-dent * nearest, (0, ends[-1] + 1 - ends[0]))
        values, misfit = _minimax(matrix, target - matrix @ least, errors.emphasis, errors.compared)
        found = [np.tensordot(part, basis, 1) for part, basis in zip(np.split(values + least, ends), bases)]
        *stencils, fitted = found
        below = _least_from_below([*stencils[1:], core + fitted])
        if (stencils[0] + below / 2).min() >= 0:
            break
    stencils[0].flat[0] = -below.flat[0]  # What all cells give back to themselves would only add to ν.
    leak += np.abs(sum(map(_second_moments, found, itertools.count())) - _second_moments(residual)).max()
    return Fit(weights, lumped, tuple(stencils), core + fitted, misfit, leak, int(window * UNTAPERED))


def _minimax(matrix: np.ndarray, target: np.ndarray, emphasis: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """An x ≥ 0 for which the first so many |matrix x - target| are small, and the largest of them.

    It takes a few of Lawson's reweighted least squares. The other rows keep their emphasis beside the largest.
    """
    from scipy.optimize import nnls

    sizes = np.abs(matrix[:count]).max(axis=0)
    scales = 1 / np.where(sizes > 0, sizes, 1.0)
    system, ridge = np.column_stack([matrix * scales, target]), RIDGE * np.eye(len(scales), len(scales) + 1)
    for _ in range(REWEIGHTINGS):
        small: Any = np.linalg.qr(np.vstack([emphasis[:, None] * system, ridge]), mode="r")
        values = scales * nnls(small[:, :-1], small[:, -1], maxiter=100 * len(scales))[0]
        errors = np.abs(matrix @ values - target)[:count]
        shares = np.pad(errors / (errors.max() or 1.0), (0, len(target) - count), constant_values=1.0)
        emphasis = emphasis * np.sqrt((1 + 10 * shares) / 11)
    return values, float(errors.max())
