"""Fit the stencils and the core of the coarse weights, so that the levels together act like the fine weights.

No weight of the whole becomes negative. The measure is that of `errors`. The second moment is kept exactly, as it
decides the longest waves.
"""

import itertools
import math
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from parpme.discretisation.multilevel.coarse import far_weights
from parpme.discretisation.multilevel.errors import Errors, Waves, allowed_moment
from parpme.discretisation.multilevel.filters import LEVELS, STRIDE, blur
from parpme.discretisation.multilevel.orthants import least_from_below, refined, second_moments
from parpme.discretisation.weights.base import Weights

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
DEEPEST_DENT = 0.4
"""A bounded density's weights dip next to 0, too sharply for coarse grids. So N₀ may take this share of a weight away
from what they give, if they give at least twice as much. The whole then has no negative weight."""
ALIKE = 1e-5
"""Weights along different axes that differ by this share are alike, but for the errors of their integrals."""
REWEIGHTINGS = 4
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
        variance = second_moments(np.ones(1), len(LEVELS)).item()
        if farthest not in self._rough:
            self._rough[farthest] = self.weights.rough_mass(self.seen, farthest)
        moment = self.leak + variance * self._rough[farthest]
        return max(self.misfit, moment / allowed_moment(self.weights, cells))


def _taper(count: int, dimension: int) -> np.ndarray:
    """1 in the inner part of a window, and falling smoothly to 0 at its edge."""
    ramp = np.sin(np.pi / 2 * np.clip((1 - np.arange(count) / count) / (1 - UNTAPERED), 0, 1)) ** 2
    return reduce(np.multiply.outer, [ramp] * dimension)


def _windowed(weights: Weights, lumped: Weights) -> tuple[np.ndarray, np.ndarray, float]:
    """The fine and the far weights in a window, and about the second moment of their difference beyond it."""
    n, deepest = weights.dimension, len(LEVELS)
    for window in WINDOWS[n]:
        table, taper = weights.block([range(window)] * n), _taper(window, n)
        coarse = np.maximum(far_weights(lumped, [range((window + len(blur(deepest)) // 2) // STRIDE + 1)] * n), 0)
        # What the taper takes from the residual is about what lies beyond the window.
        leak = np.abs(second_moments((1 - taper) * (table - refined(coarse, window)))).max()
        if leak < TOLERATED / 10 * allowed_moment(weights, USUAL_CELLS):
            break
    return table, coarse, leak


def fit(weights: Weights, lumped: Weights) -> Fit:
    """The fit to even weights. It depends on no box."""
    table, coarse, leak = _windowed(weights, lumped)
    n, window, deepest, taper = weights.dimension, len(table), len(LEVELS), _taper(len(table), table.ndim)
    is_cubic = all(np.allclose(table, table.swapaxes(0, a), ALIKE, ALIKE**2 * table.max()) for a in range(n))
    waves, count = Waves(n, is_cubic), math.ceil(CORE_RADIUS)
    bases = [waves.classes(level.reach + 1)[depth == 0 :] for depth, level in enumerate(LEVELS)]
    bases.append(waves.classes(count, CORE_RADIUS))
    core = coarse[(slice(count),) * n]
    core *= 1 - bases[-1].sum(axis=0)
    residual, errors = taper * (table - refined(coarse, window)), Errors(waves, weights, taper * table)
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
        below = least_from_below([*stencils[1:], core + fitted])
        if (stencils[0] + below / 2).min() >= 0:
            break
    stencils[0].flat[0] = -below.flat[0]  # What all cells give back to themselves would only add to ν.
    leak += np.abs(sum(map(second_moments, found, itertools.count())) - second_moments(residual)).max()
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
        try:
            values = scales * nnls(small[:, :-1], small[:, -1], maxiter=100 * len(scales))[0]
        except (RuntimeError, ValueError):  # It did not end, or the rows overflow. There is no fit then.
            return np.zeros(len(scales)), math.inf
        errors = np.abs(matrix @ values - target)[:count]
        shares = np.pad(errors / (errors.max() or 1.0), (0, len(target) - count), constant_values=1.0)
        emphasis = emphasis * np.sqrt((1 + 10 * shares) / 11)
    return values, float(errors.max())
