"""∫ μ(y - x) F(y) dy over all y that are farther from a box than some margin, for the cells x of the box.

The space is cut into shells that double in size, each with its own even grid of points. What a shell adds is
smooth in x, so it is found at a few Chebyshev points, and interpolated. Lengths are in cells.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from parpme.discretisation.frame import Frame
from parpme.discretisation.geometry import flat
from parpme.discretisation.integration import Function
from parpme.errors import InputError

SHELLS = 30
# By dimension: the least and the most points across a shell, and the digits of the interpolation, in powers of e.
_EFFORT = {1: (2048, 16384, 16.0), 2: (32, 256, 9.0), 3: (12, 24, 6.5)}


class _Shell(NamedTuple):
    """Points, as coordinates; the weight of each for each Chebyshev point; and how many of those each axis has."""

    points: list[np.ndarray]
    matrix: np.ndarray
    counts: list[int]


def margin_for(cells: Sequence[int], reach: int | None) -> int:
    """How many cells beyond the box are summed exactly: all that short jumps reach, or else a quarter of the box."""
    return reach if reach is not None and 2 * reach <= max(cells) else max(-(-max(cells) // 4), 8)


def shell_at(level: int, cells: Sequence[int], margin: int) -> tuple[np.ndarray, int]:
    """Half the sides of a shell's hole, which are a quarter of its own; and how many points it has along each."""
    least, most, _ = _EFFORT[len(cells)]
    across = min(max(1.5 * max(cells), 1.5 * least), most)
    return (np.array(cells) / 2 + margin) * 2**level, 4 * math.ceil(max(across / 2 ** (level // 2), least) / 4)


class FarField:
    """The integrals for the cells with these `indices` along each axis.

    Each rank takes a `share` of every shell's points. The caller adds up `weights` and `sums` over the ranks.
    """

    def __init__(
        self, density: Function, frame: Frame, margins: Sequence[int], indices: Sequence[np.ndarray], share: slice
    ) -> None:
        half, dimension = np.array(frame.cells) / 2, len(frame.cells)
        digits = _EFFORT[dimension][2]
        self._places = [(i + 0.5) / a - 1 for i, a in zip(indices, half)]
        self._shells = []
        for level in range(SHELLS):
            inner, count = shell_at(level, frame.cells, max(margins))
            y = (np.indices([count] * dimension).reshape(dimension, -1) + 0.5) * 4 / count - 2
            y = y[:, (np.abs(y) > 1).any(axis=0)] * inner[:, None]
            # Along the axes that wrap, all that lies beside the box is within the margin.
            y = y[:, (np.abs(y) > (half + margins)[:, None])[np.array(margins) > 0].any(axis=0)][:, share]
            counts = [max(2, math.ceil(digits / math.acosh(1 + (inner - half).min() / a))) for a in half]
            nodes = np.meshgrid(*(a * chebyshev.chebpts1(n) for a, n in zip(half, counts)), indexing="ij")
            matrix = np.array([density(*(y - np.array(x)[:, None])) for x in zip(*(n.ravel() for n in nodes))])
            matrix = np.nan_to_num(matrix, posinf=0) * np.prod(4 * inner / count)
            self._shells.append(_Shell(frame.points(y + half[:, None] - 0.5), matrix, counts))
        self._starts = np.cumsum([0, *(len(shell.matrix) for shell in self._shells)])

    def weights(self) -> np.ndarray:
        """The integrals of μ, for each shell's Chebyshev points."""
        return np.concatenate([shell.matrix.sum(axis=1) for shell in self._shells])

    def _by_shell(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values[: self._starts[-1]], self._starts[:-1])

    def sums(self, function: Callable[[Sequence[np.ndarray]], np.ndarray], weights: np.ndarray) -> np.ndarray:
        """The same of μ F, and then for each shell that of μ |F|. F is not asked for where μ has died out."""
        sums, sizes, by_shell = np.zeros(self._starts[-1]), np.zeros(SHELLS), self._by_shell(weights)
        for level in np.flatnonzero(by_shell > 1e-30 * by_shell.max()):
            shell = self._shells[level]
            values = function(shell.points)
            sums[self._starts[level] : self._starts[level + 1]] = shell.matrix @ values
            sizes[level] = shell.matrix[0] @ np.abs(values)
        return np.concatenate([sums, sizes])

    def spread(self, sums: np.ndarray, weights: np.ndarray, exact: np.ndarray) -> np.ndarray:
        """A field of the integrals, scaled so that F = 1 gives the `exact` one."""
        before, last = self._by_shell(weights)[-2:]
        decay = min(last / before, 0.999) if before else 0.0
        if sums[-1] > max(0.97, 1.02 * decay) * sums[-2] > 0:
            raise InputError("this grows so fast far away that the operator's integral of it diverges. Bound it there.")
        integral, weight = (self._interpolate(values, decay) for values in (sums, weights))
        # Where the density has all but died out, the interpolant is too rough to divide by.
        return integral * np.divide(exact, weight, out=np.ones(len(exact)), where=weight > 1e-3 * weights.max())

    def _interpolate(self, values: np.ndarray, decay: float) -> np.ndarray:
        """The shells after the last are taken to be like it, each with `decay` times the weight."""
        series = np.zeros(self._shells[0].counts)
        for level, shell in enumerate(self._shells):
            part = values[self._starts[level] : self._starts[level + 1]].reshape(shell.counts)
            for n in shell.counts if part.any() else ():
                part = np.tensordot(part, _to_series(n), (0, 1))
            series[tuple(map(slice, shell.counts))] += part / (1 - decay * (level == SHELLS - 1))
        for places in self._places:
            series = np.tensordot(series, chebyshev.chebvander(places, len(series) - 1), (0, 1))
        return flat(series)


@functools.cache
def _to_series(count: int) -> np.ndarray:
    """The matrix from values at that many Chebyshev points to coefficients."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))
