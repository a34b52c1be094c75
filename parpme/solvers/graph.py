"""The nonlinearity of an implicit stage, cell by cell, as a function of the unknown w.

With c_k = γ θ_k ν_k, a reference value ū and v = u - ū, let z_k = c_k (φ_k(u) - φ_k(ū)) and w = v + Σ z_k.
This is Minty's parametrisation of a monotone graph: v and the z_k are nondecreasing and Lipschitz in w
for any continuous nondecreasing φ. The slopes t_k = dz_k/dw add up to at most 1.

z is taken as what is left of w, not from φ, so its rounding stays on the scale of w however steep φ is.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parpme.distributed.jit import In, Kernel, Out, larger, unsigned
from parpme.model.phi import Phi
from parpme.model.phi.sampled import Sampled
from parpme.solvers.preconditioner import NEARLY_ONE

FLATTEST = 1e-30
"""The least t, so that the symmetric form may divide by its root."""
STEEPEST = 1e200
MOST_STOPS = 12


class Graph:
    """The exact maps, for ū = `centre` and a solution u from `low` to `high`.

    Attributes
    ----------
    low, high
        The bounds of v.
    value
        The map from w to v.
    resolution
        How much of v is lost to the rounding of φ and its inverse.
    """

    def __init__(self, phis: Sequence[Phi], factors: Sequence[float], centre: float, low: float, high: float) -> None:
        self._phis = phis = [phi.about(centre, low, high) for phi in phis]
        self._factors, self.low, self.high, self.terms = factors, low - centre, high - centre, len(phis)
        self._whole, factor = phis[0], factors[0]
        if self.terms > 1:
            # The stiffness would magnify any noise in how w is shared among the terms.
            self._phis = [phi.denoised() for phi in phis]
            kinks, factor = np.concatenate([phi.kinks() for phi in phis]), 1.0
            self._whole = Sampled(lambda v: np.asarray(sum(self.potentials(v))), self.low, self.high, kinks=kinks)
        self.value = self._whole.resolvent(factor, 0.0)
        self.resolution = max(phi.resolution for phi in phis)
        if self.resolution and low < high:
            # A nearly flat φ hides much of u, but then it has little say in the step.
            stiffness = np.ptp(self.unknown(np.array([self.low, self.high]))) / (high - low)
            self.resolution = min(self.resolution, sum(c * phi.noise for c, phi in zip(factors, phis)) / stiffness)
        if centre:
            near = np.clip(1e-13 * centre * np.arange(-4, 5) ** 3, self.low, self.high)
            self.resolution = max(self.resolution, float(np.abs(self.value(self.unknown(near)) - near).max()))

    def potentials(self, v: np.ndarray) -> list[np.ndarray]:
        """The z_k of some values of v."""
        return [c * phi(v) for c, phi in zip(self._factors, self._phis)]

    def unknown(self, v: np.ndarray) -> np.ndarray:
        """The w of some values of v."""
        return sum(self.potentials(v), v)

    def split(self, w: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        """Fill the z_k for some values of w, and return v."""
        v = self.value(w)
        if self.terms == 1:
            np.subtract(w, v, out=z[0])
            return v
        # What rounding leaves over goes to the steepest term. If that is most of w, φ is too steep at v = 0
        # for v to tell anything but the proportions.
        potentials, slopes = self.potentials(v), self.slopes(v)
        whole = sum(potentials)
        is_lost = np.abs(whole) > 2 * np.abs(w)
        rest, shrink = (w - v - whole) / sum(slopes, FLATTEST), (w - v) / np.where(is_lost, whole, 1.0)
        for out, potential, slope in zip(z, potentials, slopes):
            out[:] = np.where(is_lost, potential * shrink, potential + rest * slope)
        return v

    def slopes(self, v: np.ndarray) -> list[np.ndarray]:
        """The t_k at some values of v."""
        with np.errstate(over="ignore"):
            steep = [np.minimum(c * phi.slope(v), STEEPEST) for c, phi in zip(self._factors, self._phis)]
        whole = sum(steep, 1.0)
        return [part / whole for part in steep]

    def linearise(self, w: np.ndarray, v: np.ndarray, roots: Sequence[np.ndarray]) -> float:
        """Fill the √t_k at some values of w and their v. Returns the largest."""
        if self.terms == 1:
            return take_root(slope=self._phis[0].slope(v), c=self._factors[0], root=roots[0])
        return _fill_roots(self.slopes(v), roots)

    @cached_property
    def _inflections(self) -> np.ndarray:
        points = self._whole.inflections()
        return points[(points > self.low) & (points < self.high)]

    @property
    def is_rough(self) -> bool:
        """Whether φ has so many inflections that its slopes say little about it, as in a rounded table."""
        return len(self._inflections) > MOST_STOPS

    @cached_property
    def stops(self) -> np.ndarray:
        """The w of the bounds, and of φ's inflections between them unless it is rough."""
        return self.unknown(np.array([self.low, *([] if self.is_rough else self._inflections), self.high]))


class SmoothedGraph:
    """A graph whose corners are rounded over a `width` in w.

    Each map is replaced by the quadratic B-spline with its values at the multiples of the width as
    coefficients. That keeps it nondecreasing and the sum equal to w, moves it by less than the width, and
    makes its slope Lipschitz. It needs values of φ alone, so it also irons out rounded tables.

    Beyond the bounds the maps continue with their mean slopes. So the corner at a bound is rounded too,
    and a front can advance into cells that lie on it.
    """

    def __init__(self, graph: Graph, width: float) -> None:
        self._graph, self._width = graph, width
        self.resolution = graph.resolution
        ends = np.array([graph.low, graph.high])
        self._ends = graph.unknown(ends)
        self._mean_slopes = np.diff([ends, *graph.potentials(ends)]) / np.diff(self._ends)

    def _sharp(self, w: np.ndarray) -> np.ndarray:
        """The rows v, z_1, z_2, ... of the continued graph."""
        inside = np.clip(w, *self._ends)
        rows = np.empty((1 + self._graph.terms, len(w)))
        rows[0] = self._graph.split(inside, list(rows[1:]))
        return rows + self._mean_slopes * (w - inside)

    def _spline(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same rows smoothed, and their slopes."""
        # Where w is too large for the width to show, a multiple of it serves.
        width = self._width * 2.0 ** np.ceil(np.log2(np.maximum(1e-12 * np.abs(w) / self._width, 1)))
        nearest = np.rint(w / width) * width
        place = (w - nearest) / width
        nodes = np.concatenate([nearest - width, nearest, nearest + width])
        before, middle, after = np.split(self._sharp(nodes), 3, axis=1)
        behind, ahead = (middle - before) * (0.5 - place), (after - middle) * (0.5 + place)
        return middle + (ahead * (0.5 + place) - behind * (0.5 - place)) / 2, (ahead + behind) / width

    def split(self, w: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        """As for the exact graph."""
        rows = self._spline(w)[0]
        for out, row in zip(z, rows[1:]):
            out[:] = row
        return rows[0]

    def linearise(self, w: np.ndarray, v: np.ndarray, roots: Sequence[np.ndarray]) -> float:
        """As for the exact graph."""
        slopes = np.maximum(self._spline(w)[1], 0)
        # The slope of v has more digits than 1 - Σ t_k, and in a stiff step they matter.
        return _fill_roots(list(slopes[1:] * np.maximum(1 - slopes[0], 0) / (slopes[1:].sum(axis=0) + FLATTEST)), roots)

    def distance(self, w: np.ndarray) -> float:
        """Σ |z_k - exact z_k| over some cells, which bounds the change that smoothing makes to F."""
        return float(np.abs(self._spline(w)[0][1:] - self._sharp(w)[1:]).sum())


def _fill_roots(slopes: Sequence[np.ndarray], roots: Sequence[np.ndarray]) -> float:
    return max(float(np.sqrt(NEARLY_ONE * t + FLATTEST, out=root).max()) for t, root in zip(slopes, roots))


@Kernel
def take_root(slope: In, c: float, root: Out) -> float:
    """root = √t for t = c φ' / (1 + c φ'), given φ' as `slope`. Returns the largest."""
    largest = 0.0
    for i in range(unsigned(len(root))):
        steep = c * slope[i] if c * slope[i] < STEEPEST else STEEPEST
        root[i] = value = np.sqrt(NEARLY_ONE * (steep / (1 + steep)) + FLATTEST)
        largest = larger(largest, value)
    return largest
