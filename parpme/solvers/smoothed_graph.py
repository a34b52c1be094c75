"""A graph whose corners are rounded over a width in w.

Each map is replaced by the quadratic B-spline with its values at the multiples of the width as coefficients. That keeps
it nondecreasing and the sum equal to w, moves it by less than the width, and makes its slope Lipschitz. It needs values
of φ alone, so it also irons out rounded tables.

Beyond the bounds the maps continue with their mean slopes. So the corner at a bound is rounded too, and a front can
advance into cells that lie on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parpme.solvers.graph import LEAST_SIGMA, Graph, Maps, fill_sigmas

LEAST_WIDTH = 1e-12
"""As a share of |w|. Differences over it still have four digits."""


@dataclass(frozen=True)
class SmoothedGraph:
    """An `exact` graph, smoothed over a `width`."""

    exact: Graph
    width: float

    @property
    def resolution(self) -> float:
        """The resolution of the exact graph."""
        return self.exact.resolution

    @property
    def spread(self) -> float:
        """Likewise."""
        return self.exact.spread

    def at(self, cells: slice) -> "SmoothedMaps":
        """The maps of some cells."""
        return SmoothedMaps(self.exact.at(cells), self.width)


class SmoothedMaps:
    """What the residual and the Jacobian ask of `Maps`, smoothed."""

    def __init__(self, exact: Maps, width: float) -> None:
        self._exact, self._width = exact, width

    def _continued(self, w: np.ndarray) -> np.ndarray:
        """The rows storage, z_1, z_2, ... of the exact maps, continued beyond the bounds."""
        inside, rows = np.clip(w, *self._exact.ends), np.empty((1 + self._exact.terms, len(w)))
        z = list(rows[1:])
        rows[0] = self._exact.storage(inside, self._exact.split(inside, z), z)
        return rows + [slope * (w - inside) for slope in self._exact.mean_slopes]

    def _spline(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same rows smoothed, and their slopes."""
        # Where w is too large for the width to show, a multiple of it serves.
        width = self._width * 2.0 ** np.ceil(np.log2(np.maximum(LEAST_WIDTH * np.abs(w) / self._width, 1)))
        nearest = np.rint(w / width) * width
        place = (w - nearest) / width
        before, middle, after = (self._continued(node) for node in (nearest - width, nearest, nearest + width))
        behind, ahead = (middle - before) * (0.5 - place), (after - middle) * (0.5 + place)
        return middle + (ahead * (0.5 + place) - behind * (0.5 - place)) / 2, (ahead + behind) / width

    def split(self, w: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        """Fill the z_k for some values of w, and return the storage."""
        rows = self._spline(w)[0]
        for out, row in zip(z, rows[1:]):
            out[:] = row
        return rows[0]

    def storage(self, w: np.ndarray, v: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        """The storage is what `split` has returned."""
        return v

    def linearise(self, w: np.ndarray, v: np.ndarray, sigmas: Sequence[np.ndarray]) -> float:
        """Fill the σ_k at some values of w. Returns the largest."""
        rows = np.maximum(self._spline(w)[1], 0)
        # The storage's slope has more digits than 1 - Σ σ_k, and in a stiff step they matter.
        return fill_sigmas(list(rows[1:] * np.maximum(1 - rows[0], 0) / (rows[1:].sum(axis=0) + LEAST_SIGMA)), sigmas)

    def gaps(self, w: np.ndarray) -> np.ndarray:
        """Σ |z_k - exact z_k| in each cell. Their total bounds the change that smoothing makes to F."""
        return np.abs(self._spline(w)[0][1:] - self._continued(w)[1:]).sum(axis=0)
