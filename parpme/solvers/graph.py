"""The nonlinearity of an implicit stage, cell by cell, as a function of the unknown w.

With c_k = γ θ_k ν_k, a reference value ū and v = u - ū, let z_k = c_k (φ_k(u) - φ_k(ū)) and w = v + Σ z_k.
This is Minty's parametrisation of a monotone graph: v and the z_k are nondecreasing and Lipschitz in w
for any continuous nondecreasing φ. The slopes t_k = dz_k/dw add up to at most 1.

On a domain ν, and so c, differs from cell to cell, and `Graph.at` gives the maps of some cells.

z is taken as what is left of w, not from φ, so its rounding stays on the scale of w however steep φ is.
"""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parpme.distributed.jit import NOTHING, In, Kernel, Out, larger, smaller, unsigned
from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.phi.base import Factor
from parpme.model.phi.inverse import Inverse
from parpme.model.phi.sampled import Sampled
from parpme.solvers.preconditioner import NEARLY_ONE

FLATTEST = 1e-30
"""The least t, so that the symmetric form may divide by it."""
STEEPEST = 1e200
MOST_STOPS = 12


class Graph:
    """The exact maps, for ū = `centre` and a solution u from `low` to `high`.

    Each term's c is its factor, times its field of `weights` if there are any.

    Attributes
    ----------
    low, high
        The bounds of v.
    is_uniform
        Whether all cells have the same maps.
    value
        The map from w to v.
    resolution
        How much of v is lost to the rounding of φ and its inverse.
    """

    def __init__(
        self, phis: Sequence[Phi], factors: Sequence[float], centre: float, low: float, high: float,
        weights: Sequence[np.ndarray] = (),
    ) -> None:  # fmt: skip
        self.phis = phis = [phi.about(centre, low, high) for phi in phis]
        self._factors: Sequence[Factor] = factors
        self._weights, self.low, self.high, self.terms = weights, low - centre, high - centre, len(phis)
        self._whole, factor, self.is_uniform = phis[0], factors[0], not weights
        if self.terms > 1:
            # The stiffness would magnify any noise in how w is shared among the terms.
            self.phis = [phi.denoised() for phi in phis]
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

    def at(self, cells: slice) -> "Graph":
        """The maps for some cells, whose values they must then be given."""
        if not self._weights:
            return self
        local = copy.copy(self)
        local._weights, local._corners = (), self._corners
        local._factors = factors = [c * weights[cells] for c, weights in zip(self._factors, self._weights)]
        if self.terms == 1:
            local.value = self._whole.resolvent(factors[0] + 1e-150, 0.0)
        else:
            inverse = self._inverse
            local.value = lambda w: inverse(factors, w)
        return local

    @cached_property
    def _inverse(self) -> Inverse:
        assert isinstance(self._whole, Sampled)
        return Inverse(self.phis, self._whole.knots, [np.zeros(2)] * self.terms)

    def potentials(self, v: np.ndarray) -> list[np.ndarray]:
        """The z_k of some values of v."""
        return [c * phi(v) for c, phi in zip(self._factors, self.phis)]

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

    def held(self, w: np.ndarray, v: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        """The part of w that is not in the z_k, given what `split` made of it."""
        return v

    def slopes(self, v: np.ndarray, own: Factor = 1.0) -> list[np.ndarray]:
        """The t_k at some values of v, if that part has the slope `own`."""
        with np.errstate(over="ignore"):
            steep = [
                np.minimum(c * np.minimum(phi.slope(v), STEEPEST), STEEPEST) for c, phi in zip(self._factors, self.phis)
            ]
        whole = sum(steep, own)
        return [part / whole for part in steep]

    def linearise(self, w: np.ndarray, v: np.ndarray, slopes: Sequence[np.ndarray]) -> float:
        """Fill the t_k at some values of w and their v. Returns the largest."""
        if self.terms > 1:
            return fill_slopes(self.slopes(v), slopes)
        slope, c = self.phis[0].slope(v), self._factors[0]
        if isinstance(c, np.ndarray):
            return take_share(slope=slope, c=1.0, weights=c, t=slopes[0])
        return take_share(slope=slope, c=c, weights=NOTHING, t=slopes[0])

    @cached_property
    def _inflections(self) -> np.ndarray:
        points = self._whole.inflections()
        return points[(points > self.low) & (points < self.high)]

    @property
    def is_rough(self) -> bool:
        """Whether φ has so many inflections that its slopes say little about it, as in a rounded table."""
        return len(self._inflections) > MOST_STOPS

    @cached_property
    def _corners(self) -> np.ndarray:
        """The rows v, φ_1, φ_2, ... at the bounds, and at φ's inflections between them unless it is rough."""
        v = np.array([self.low, *([] if self.is_rough else self._inflections), self.high])
        return np.array([v, *(phi(v) for phi in self.phis)])

    def _image(self, corner: int) -> Factor:
        v, *values = self._corners[:, corner]
        return sum((c * value for c, value in zip(self._factors, values) if value), v)

    @property
    def ends(self) -> tuple[Factor, Factor]:
        """The w of the bounds."""
        return self._image(0), self._image(-1)

    def clip(self, mesh: Mesh, w: np.ndarray) -> np.ndarray:
        """Bring a field within them, in place, and return it."""
        for cells in mesh.chunks():
            w[cells].clip(*self.at(cells).ends, out=w[cells])
        return w

    @property
    def mean_slopes(self) -> list[Factor]:
        """Those of v and the z_k between the bounds."""
        (lowest, highest), rises = self.ends, self._corners[:, -1] - self._corners[:, 0]
        return [c * rise / (highest - lowest) for c, rise in zip([1.0, *self._factors], rises)]

    def restrain(self, w: np.ndarray, step: np.ndarray) -> None:
        """Shorten a step, cell by cell, so that w - step ends at the first corner on its way.

        Between inflections of φ Newton's method converges monotonically. Cells that leap over one, such as a
        Stefan problem's plateau, tend to leap back.
        """
        stops = [self._image(corner) for corner in range(self._corners.shape[1])]
        if not any(map(np.ndim, stops)):
            restrain(w=w, step=step, stops=np.array(stops))
            return
        near = 1e-12 * (np.abs(w) + np.abs(step)) if len(stops) > 2 else 0.0  # A cell on a stop may pass it.
        for distance in (w - stop for stop in stops[1:-1]):
            np.copyto(
                step, distance, where=((distance > near) & (step > distance)) | ((distance < -near) & (step < distance))
            )
        np.minimum(np.maximum(step, w - stops[-1], out=step), w - stops[0], out=step)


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

    def at(self, cells: slice) -> "SmoothedGraph":
        """As for the exact graph."""
        return SmoothedGraph(self._graph.at(cells), self._width)

    def _sharp(self, w: np.ndarray) -> np.ndarray:
        """The rows v, z_1, z_2, ... of the continued graph."""
        inside = np.clip(w, *self._graph.ends)
        rows = np.empty((1 + self._graph.terms, len(w)))
        rows[0] = self._graph.held(inside, self._graph.split(inside, list(rows[1:])), list(rows[1:]))
        return rows + [slope * (w - inside) for slope in self._graph.mean_slopes]

    def _spline(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same rows smoothed, and their slopes."""
        # Where w is too large for the width to show, a multiple of it serves.
        width = self._width * 2.0 ** np.ceil(np.log2(np.maximum(1e-12 * np.abs(w) / self._width, 1)))
        nearest = np.rint(w / width) * width
        place = (w - nearest) / width
        before, middle, after = (self._sharp(node) for node in (nearest - width, nearest, nearest + width))
        behind, ahead = (middle - before) * (0.5 - place), (after - middle) * (0.5 + place)
        return middle + (ahead * (0.5 + place) - behind * (0.5 - place)) / 2, (ahead + behind) / width

    def split(self, w: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        """As for the exact graph."""
        rows = self._spline(w)[0]
        for out, row in zip(z, rows[1:]):
            out[:] = row
        return rows[0]

    def held(self, w: np.ndarray, v: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        """That is what `split` has returned."""
        return v

    def linearise(self, w: np.ndarray, v: np.ndarray, slopes: Sequence[np.ndarray]) -> float:
        """As for the exact graph."""
        rows = np.maximum(self._spline(w)[1], 0)
        # The slope of v has more digits than 1 - Σ t_k, and in a stiff step they matter.
        return fill_slopes(list(rows[1:] * np.maximum(1 - rows[0], 0) / (rows[1:].sum(axis=0) + FLATTEST)), slopes)

    def distance(self, w: np.ndarray) -> float:
        """Σ |z_k - exact z_k| over some cells, which bounds the change that smoothing makes to F."""
        return float(np.abs(self._spline(w)[0][1:] - self._sharp(w)[1:]).sum())


def fill_slopes(values: Sequence[np.ndarray], slopes: Sequence[np.ndarray]) -> float:
    """Set the t_k to some values, kept off 0 and 1, and return the largest."""
    return max(float(np.add(NEARLY_ONE * t, FLATTEST, out=out).max()) for t, out in zip(values, slopes))


@Kernel
def take_share(slope: In, c: float, weights: In, t: Out) -> float:
    """t = c φ' / (1 + c φ'), given φ' as `slope`; c is times the weights, if any. Returns the largest."""
    largest = 0.0
    for i in range(unsigned(len(t))):
        factor = c * weights[i] if len(weights) else c
        steep = factor * slope[i] if factor > 0 else 0.0
        steep = steep if steep < STEEPEST else STEEPEST
        t[i] = value = NEARLY_ONE * (steep / (1 + steep)) + FLATTEST
        largest = larger(largest, value)
    return largest


@Kernel
def restrain(w: In, step: Out, stops: In) -> None:
    """`Graph.restrain`, where all cells have the same stops."""
    lowest, highest = stops[0], stops[-1]
    if len(stops) == 2:
        for i in range(unsigned(len(w))):
            step[i] = smaller(larger(step[i], w[i] - highest), w[i] - lowest)
        return
    for i in range(unsigned(len(w))):
        below, above = lowest, highest
        near = 1e-12 * (abs(w[i]) + abs(step[i]))  # A cell that has landed on a stop may pass it.
        for k in range(1, len(stops) - 1):
            if stops[k] > w[i] + near:
                above = stops[k]
                break
            if stops[k] < w[i] - near:
                below = stops[k]
        step[i] = min(max(step[i], w[i] - above), w[i] - below)
