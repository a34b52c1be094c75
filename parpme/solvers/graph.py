"""The nonlinearity of an implicit stage, cell by cell, as a function of the unknown w.

With c_k = γ θ_k ν_k, a reference value ū and v = u - ū, let z_k = c_k (φ_k(u) - φ_k(ū)) and w = v + Σ z_k.
This is Minty's parametrisation of a monotone graph: v and the z_k are nondecreasing and Lipschitz in w
for any continuous nondecreasing φ. The slopes σ_k = dz_k/dw add up to at most 1.

A `Graph` holds what all cells share. As ν, and so c, may differ from cell to cell, it gives the `Maps` of some cells.

z is taken as what is left of w, not from φ, so its rounding stays on the scale of w however steep φ is.
"""

import operator
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parpme.distributed.jit import NOTHING, In, Kernel, Out, larger, smaller, unsigned
from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.phi.base import Elementwise, Factor
from parpme.model.phi.inverse import resolvent
from parpme.model.phi.sampled import Sampled

LEAST_SIGMA = 1e-30
"""Keeps σ off 0, so that the symmetric form may divide by it."""
LARGEST_SIGMA = 1 - 1e-13
"""Keeps σ off 1, where a closed box would make the system singular."""
STEEPEST = 1e200
"""Stands for an infinite slope, and leaves room for factors and sums."""
LEAST_FACTOR = 1e-150
"""Stands for c = 0, as in a cell with no neighbours. A resolvent may divide by it."""
ON_A_CORNER = 1e-12
"""A cell that is within this share of |w| + |step| from a corner has landed on it, and may pass it."""
MOST_CORNERS = 12
"""Each corner may cost an iteration. A φ with more inflections is rough, and left to smoothing."""
_NEAR = 1e-13 * np.arange(-4, 5) ** 3
"""Shares of ū, from some hundred roundings upwards."""


class Graph:
    """The exact graph, for ū = `centre` and a solution u from `low` to `high`.

    Each term's c is its factor, times its field of `weights` if there are any.

    Attributes
    ----------
    phis
        Each φ(ū + v) - φ(ū), as a function of v.
    low, high
        The bounds of v.
    resolution
        How much of v is lost to the rounding of φ and its inverse.
    """

    def __init__(
        self, phis: Sequence[Phi], factors: Sequence[float], centre: float, low: float, high: float,
        weights: Sequence[np.ndarray] = (),
    ) -> None:  # fmt: skip
        shifted = [phi.about(centre, low, high) for phi in phis]
        self._factors, self._weights, self.low, self.high = factors, weights, low - centre, high - centre
        if len(phis) == 1:
            self.phis, self._sum, self._resolvent = shifted, shifted[0], shifted[0].resolvent(factors[0], 0.0)
        else:
            # The stiffness would magnify any noise in how w is shared among the terms.
            self.phis = smooth = [phi.denoised() for phi in shifted]
            self._sum = Sampled(
                lambda v: np.asarray(sum(c * phi(v) for c, phi in zip(factors, smooth))), self.low, self.high,
                kinks=np.concatenate([phi.kinks() for phi in shifted]),
            )  # fmt: skip
            self._resolvent = self._sum.resolvent(1.0, 0.0)
        self.resolution = self._measure_resolution(shifted, centre)

    def _measure_resolution(self, phis: Sequence[Phi], centre: float) -> float:
        maps, resolution = self._typical, max(phi.resolution for phi in phis)
        if resolution and self.low < self.high:
            # A nearly flat φ hides much of u, but then it has little say in the step.
            stiffness = np.ptp(maps.unknown(np.array([self.low, self.high]))) / (self.high - self.low)
            resolution = min(resolution, sum(c * phi.noise for c, phi in zip(self._factors, phis)) / stiffness)
        if centre:  # See what is lost on the way to w and back.
            near = np.minimum(np.maximum(centre * _NEAR, self.low), self.high)
            resolution = max(resolution, float(np.abs(maps.resolvent(maps.unknown(near)) - near).max()))
        return resolution

    @property
    def spread(self) -> float:
        """How far u may differ from cell to cell."""
        return self.high - self.low

    @property
    def is_uniform(self) -> bool:
        """Whether all cells have the same maps."""
        return not self._weights

    @property
    def _typical(self) -> "Maps":
        """The maps of a cell whose weights are 1."""
        return Maps(self, self._factors)

    def _factors_at(self, cells: slice) -> Sequence[Factor]:
        return [c * weights[cells] for c, weights in zip(self._factors, self._weights)] or self._factors

    def at(self, cells: slice) -> "Maps":
        """The maps of some cells, whose values they must then be given."""
        return Maps(self, self._factors_at(cells))

    def resolvent(self, factors: Sequence[Factor]) -> Elementwise:
        """The map from w to v, for the factors of some cells."""
        if factors is self._factors:
            return self._resolvent
        if len(factors) == 1:
            return self._sum.resolvent(factors[0] + LEAST_FACTOR, 0.0)
        return resolvent(self.phis, factors, *self._tables, [np.zeros(2)] * len(factors))

    @cached_property
    def _tables(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Knots that suit all of several φ, and their values there."""
        assert isinstance(self._sum, Sampled)
        return self._sum.knots, [np.maximum.accumulate(phi(self._sum.knots)) for phi in self.phis]

    @cached_property
    def _inflections(self) -> np.ndarray:
        points = self._sum.inflections()
        return points[(points > self.low) & (points < self.high)]

    @property
    def is_rough(self) -> bool:
        """Whether φ has so many inflections that its slopes say little about it, as in a rounded table."""
        return len(self._inflections) > MOST_CORNERS

    @cached_property
    def corners(self) -> np.ndarray:
        """The rows v, φ_1, φ_2, ... at the bounds, and at φ's inflections between them unless it is rough."""
        v = np.array([self.low, *([] if self.is_rough else self._inflections), self.high])
        return np.array([v, *(phi(v) for phi in self.phis)])

    @property
    def width(self) -> float:
        """How far a typical cell's w rises between the bounds."""
        lowest, highest = self._typical.ends
        return float(highest - lowest)

    def limit_by_mass(self, mesh: Mesh, w: np.ndarray, step: np.ndarray, most: float) -> None:
        """Shorten a step so that no cell of w - step holds more than a total by itself.

        Where φ is steep at ū, Newton's method would fill the largest cells as if nothing were stored in them.
        """
        for cells in mesh.chunks():
            maps, sizes = self.at(cells), most / mesh.weighted(np.ones(len(w[cells])), cells)
            lowest, highest = (maps.unknown(np.clip(sign * sizes, self.low, self.high)) for sign in (-1, 1))
            step[cells].clip(w[cells] - highest, w[cells] - lowest, out=step[cells])

    def clip(self, mesh: Mesh, w: np.ndarray) -> np.ndarray:
        """Bring a field within the w of the bounds, in place, and return it."""
        for cells in mesh.chunks():
            w[cells].clip(*self.at(cells).ends, out=w[cells])
        return w


class Maps:
    """The maps between v, the z_k and w in some cells of a graph, which have these `factors` c_k."""

    def __init__(self, graph: Graph, factors: Sequence[Factor]) -> None:
        self._graph, self._factors, self.terms = graph, factors, len(factors)

    def resolvent(self, w: np.ndarray) -> np.ndarray:
        """The v of some values of w."""
        return self._graph.resolvent(self._factors)(w)

    def potentials(self, v: np.ndarray) -> list[np.ndarray]:
        """The z_k of some values of v."""
        return [c * phi(v) for c, phi in zip(self._factors, self._graph.phis)]

    def unknown(self, v: np.ndarray) -> np.ndarray:
        """The w of some values of v."""
        return sum(self.potentials(v), v)

    def split(self, w: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        """Fill the z_k for some values of w, and return v."""
        v = self.resolvent(w)
        if self.terms == 1:
            np.subtract(w, v, out=z[0])
            return v
        # What rounding leaves over goes to the steepest term. If that is most of w, φ is too steep at v = 0
        # for v to tell anything but the proportions.
        potentials, sigmas = self.potentials(v), self._sigmas(v, 1.0)
        whole = sum(potentials)
        is_lost = np.abs(whole) > 2 * np.abs(w)
        rest, shrink = (w - v - whole) / sum(sigmas, LEAST_SIGMA), (w - v) / np.where(is_lost, whole, 1.0)
        for out, potential, sigma in zip(z, potentials, sigmas):
            out[:] = np.where(is_lost, potential * shrink, potential + rest * sigma)
        return v

    def storage(self, w: np.ndarray, v: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        """The part of w that is not in the z_k, given what `split` made of it."""
        return v

    def _sigmas(self, v: np.ndarray, storage_slope: Factor) -> list[np.ndarray]:
        with np.errstate(over="ignore"):
            slopes = [
                np.minimum(c * np.minimum(phi.slope(v), STEEPEST), STEEPEST)
                for c, phi in zip(self._factors, self._graph.phis)
            ]
        whole = sum(slopes, storage_slope)
        return [slope / whole for slope in slopes]

    def linearise(self, w: np.ndarray, v: np.ndarray, sigmas: Sequence[np.ndarray]) -> float:
        """Fill the σ_k at some values of w and their v. Returns the largest."""
        if self.terms > 1:
            return fill_sigmas(self._sigmas(v, 1.0), sigmas)
        slope, c = self._graph.phis[0].slope(v), self._factors[0]
        if isinstance(c, np.ndarray):
            return _fill_sigma(slope=slope, c=1.0, weights=c, sigma=sigmas[0])
        return _fill_sigma(slope=slope, c=c, weights=NOTHING, sigma=sigmas[0])

    def _corner(self, index: int) -> Factor:
        """The w of one of the graph's corners."""
        v, *values = self._graph.corners[:, index].tolist()
        return sum((c * value for c, value in zip(self._factors, values) if value), v)

    @cached_property
    def ends(self) -> tuple[Factor, Factor]:
        """The w of the bounds."""
        return self._corner(0), self._corner(-1)

    @cached_property
    def mean_slopes(self) -> list[Factor]:
        """The mean slopes of the storage and the z_k between the bounds."""
        (lowest, highest), corners = self.ends, self._graph.corners
        return [c * rise / (highest - lowest) for c, rise in zip([1.0, *self._factors], corners[:, -1] - corners[:, 0])]

    def limit_step(self, w: np.ndarray, step: np.ndarray) -> None:
        """Shorten a step, cell by cell, so that w - step ends at the first corner on its way.

        Between inflections of φ Newton's method converges monotonically. Cells that leap over one, such as a
        Stefan problem's plateau, tend to leap back.
        """
        corners = self._corners()
        _limit_step(w=w, step=step, corners=corners.ravel(), count=len(corners))

    def _corners(self) -> np.ndarray:
        """The w of all the graph's corners, indexed [corner, cell]. Cells that are alike share one column."""
        v, *values = self._graph.corners[:, :, None]
        return sum(map(operator.mul, self._factors, values), v)


def fill_sigmas(values: Sequence[np.ndarray], sigmas: Sequence[np.ndarray]) -> float:
    """Set the σ_k to some values, kept off 0 and 1, and return the largest."""
    return max(float(np.add(LARGEST_SIGMA * value, LEAST_SIGMA, out=out).max()) for value, out in zip(values, sigmas))


@Kernel
def _fill_sigma(slope: In, c: float, weights: In, sigma: Out) -> float:
    """σ = c φ' / (1 + c φ'), given φ' as `slope`; c is times the weights, if any. Returns the largest."""
    largest = 0.0
    for i in range(unsigned(len(sigma))):
        factor = c * weights[i] if len(weights) else c
        steep = factor * slope[i] if factor > 0 else 0.0
        steep = steep if steep < STEEPEST else STEEPEST
        sigma[i] = value = LARGEST_SIGMA * (steep / (1 + steep)) + LEAST_SIGMA
        largest = larger(largest, value)
    return largest


@Kernel
def _limit_step(w: In, step: Out, corners: In, count: int) -> None:
    """`Maps.limit_step`, for `count` corners."""
    if len(corners) == 2:
        lowest, highest = corners[0], corners[1]
        for i in range(unsigned(len(w))):
            step[i] = smaller(larger(step[i], w[i] - highest), w[i] - lowest)
        return
    columns = len(corners) // count
    for i in range(len(w)):
        first = i if columns > 1 else 0
        last = first + (count - 1) * columns
        below, above = corners[first], corners[last]
        near = ON_A_CORNER * (abs(w[i]) + abs(step[i]))
        for k in range(first + columns, last, columns):
            if corners[k] > w[i] + near:
                above = corners[k]
                break
            if corners[k] < w[i] - near:
                below = corners[k]
        step[i] = min(max(step[i], w[i] - above), w[i] - below)


KERNELS = _fill_sigma, _limit_step
