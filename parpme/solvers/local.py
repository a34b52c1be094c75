"""The local terms f within an implicit stage, u - γ f(u) - γ L φ(u) = ρ.

Mild ones are just another term of F, with a diagonal derivative. A stiff or non-Lipschitz sink would stall
Newton's method. It is therefore folded into the graph: w = e + Σ z_k, with the storage e = v - γ f(u) in the place
of v. That is again a monotone graph, so all that holds without local terms holds with them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parpme.distributed.jit import In, Kernel, Out, larger, smaller, unsigned
from parpme.mesh.storage import Storage
from parpme.model.phi import Phi
from parpme.model.phi.base import EPS, Factor
from parpme.model.phi.inverse import invert
from parpme.model.region import Range
from parpme.solvers.graph import LARGEST_SIGMA, STEEPEST, Graph, Maps, fill_sigmas
from parpme.terms.local.placement import Cells
from parpme.terms.local.total import LocalTerms

LEAST_STORAGE_SLOPE = 0.05
"""Steps are so short that u - γ f(u) has twice this slope or more, but a difference quotient may not say so."""


@dataclass(frozen=True)
class DifferenceQuotients:
    """The steps over which f is differenced. Newton's method needs only a few digits of a slope."""

    one_sided: float = 1e-7
    """The step for mild terms, as a share of the range of u: about √ε, where truncation and rounding balance."""
    central: float = 1e-6
    """The step for folded terms, as a share of |u|, so that it is fine near 0, where sinks are steep."""
    at_zero: float = 1e-20
    """Their step at u = 0, as a share of the range: far below its rounding, and far above underflow."""
    roundings: float = 16.0
    """No step is shorter than so many roundings of u and v, which leaves a quotient one digit."""
    roundings_of_f: float = 8.0
    """A rise of no more than so many is what evaluating f may leave, and counts as none."""


QUOTIENTS = DifferenceQuotients()


@dataclass(frozen=True)
class LocalIncrement:
    """γ f at a time, for levels from `low` to `high`. It takes v = u - ū, whose `storage` is about the level `centre`.

    In a long step those bounds can be far from the `usual` values of u, which then give the scale of differences.
    If only some cells are `moving`, it is 0 in the others.
    """

    terms: LocalTerms
    gamma: float
    time: float
    storage: Storage
    centre: float
    low: float
    high: float
    usual: Range = (-math.inf, math.inf)
    moving: np.ndarray | None = None

    def __call__(self, v: np.ndarray, cells: Cells, out: np.ndarray | None = None) -> np.ndarray:
        return np.multiply(self._rates(self._u(self.storage.levels(v, cells)), cells), self.gamma, out=out)

    def _u(self, v: np.ndarray, step: float = 0.0) -> np.ndarray:
        """The u of some v, within the bounds; or a `step` from there."""
        u = np.empty(len(v))
        _place(v=v.ravel(), u=u, centre=self.centre, low=self.low, high=self.high, turn=self._turn(step), step=step)
        return u

    def _turn(self, step: float) -> float:
        """The v above which a step up would leave the bounds."""
        return self.high - step - self.centre

    def _rates(self, u: np.ndarray, cells: Cells) -> np.ndarray:
        rates = self.terms.rates(u, self.time, cells)
        return rates if self.moving is None else rates * self.moving[cells]

    @property
    def _width(self) -> float:
        return min(self.high - self.low, self.usual[1] - self.usual[0] or math.inf)

    def size_at_centre(self) -> float:
        """The total of its size at v = 0. Collective."""
        mesh, own = self.terms.mesh, 0.0
        with mesh.comm.sharing_errors():
            if not self.terms.is_uniform or self.terms.extreme(self.centre, self.time, 1):
                for cells in self.terms.batches():
                    own += mesh.own_distance(self(np.zeros(len(self.terms.places(cells))), cells), cells)
        return mesh.comm.sum(own)[0]

    def noise(self) -> float:
        """How much the rounding of u changes it, at the centre or the usual extremes. Collective."""
        levels, share = np.clip([self.usual[0], self.centre, self.usual[1]], self.low, self.high), QUOTIENTS.one_sided
        sites = self.terms.steepest_near(levels[1:], share, self.time)
        rises = np.subtract(*(self.terms.table(levels * (1 + side), sites, self.time) for side in (share, -share)))
        return self.gamma * EPS * float(np.abs(rises[np.isfinite(rises)]).max(initial=0)) / (2 * share)

    def storage_slope(self, v: np.ndarray, cells: Cells, share: float) -> np.ndarray:
        """The slope of v - γ f, by a central difference over a `share` of u. A jump may lie on either side."""
        u, width = self._u(v), self._width
        least = QUOTIENTS.roundings * EPS * (np.abs(u) + np.abs(v)) + QUOTIENTS.at_zero * width
        step = share * np.minimum(np.abs(u), width) + least
        left, right = np.maximum(u - step, self.low), np.minimum(u + step, self.high)
        here, there = (self._rates(x, cells) for x in (left, right))
        rise = np.where(np.abs(there - here) > QUOTIENTS.roundings_of_f * EPS * np.abs(here), there - here, 0.0)
        slope = 1 - self.gamma * rise / np.where(right == left, 1.0, right - left)
        return np.clip(slope, LEAST_STORAGE_SLOPE, STEEPEST)

    def add_in_few(self, v: np.ndarray, out: np.ndarray) -> None:
        """Fill a field with its values, if the terms act in few cells."""
        out[:] = 0.0
        for cells in self.terms.batches():
            out[cells] = self(v[cells], cells)

    def linearise_in_few(
        self, v: np.ndarray, here: np.ndarray, sigmas: Sequence[np.ndarray], diagonal: np.ndarray
    ) -> float:
        """`linearise` for whole fields, if the terms act in few cells. Returns the largest sum of the σ_k there."""
        diagonal[:], largest = 1.0, 0.0
        for cells in self.terms.batches():
            pieces, own = [sigma[cells] for sigma in sigmas], diagonal[cells]
            self.linearise(v[cells], here[cells], cells, pieces, own)
            diagonal[cells], largest = own, float(np.max(sum(pieces)))
            for sigma, piece in zip(sigmas, pieces):
                sigma[cells] = piece
        return largest

    def linearise(
        self, v: np.ndarray, here: np.ndarray, cells: Cells, sigmas: Sequence[np.ndarray], diagonal: np.ndarray
    ) -> None:
        """As a further term of F: fill the `diagonal` d = dF/dw of each cell by itself, and divide the σ_k by it.

        `here` are its values at v.
        """
        width, slopes, v = self.high - self.low, self.storage.slopes(v, cells), self.storage.levels(v, cells)
        width = min(max(self._width, float(np.abs(v).max())), width) if self._width < width else width
        least = 4 * QUOTIENTS.roundings * EPS * (abs(self.centre) + width)
        step = min(QUOTIENTS.one_sided * width + least, (self.high - self.low) / 2)
        there = np.ascontiguousarray(self._rates(self._u(v, step), cells))
        whole = sigmas[0] if len(sigmas) == 1 else np.sum(sigmas, axis=0)
        _scale_columns(
            here=here, there=there, gamma=self.gamma, v=v, turn=self._turn(step), step=step, slopes=slopes,
            sigma=whole, diagonal=diagonal,
        )  # fmt: skip
        for sigma in sigmas if len(sigmas) > 1 else ():
            sigma /= diagonal


@Kernel
def _place(v: In, u: Out, centre: float, low: float, high: float, turn: float, step: float) -> None:
    """u = v + centre within the bounds, and then a step up; or down, from a v beyond the `turn`."""
    for i in range(unsigned(len(v))):
        value = smaller(larger(v[i] + centre, low), high) if v[i] == v[i] else v[i]
        u[i] = smaller(larger(value + (step if v[i] <= turn else -step), low), high) if step else value


@Kernel
def _scale_columns(
    here: In, there: In, gamma: float, v: In, turn: float, step: float, slopes: In, sigma: Out, diagonal: Out
) -> None:
    """d = σ + (1 - σ) (1 - γ f') and σ /= d. γ f is `here`, and f is `there` after the step of `_place`.

    That is a step of the level, which rises with u by the `slopes` if there are any.
    """
    factor = 1 / step if step else 0.0
    for i in range(unsigned(len(sigma))):
        rise = (gamma * there[i] - here[i]) * (factor if v[i] <= turn else -factor)
        rise *= slopes[i] if len(slopes) else 1.0
        diagonal[i] = d = sigma[i] + larger(1 - sigma[i], 0.0) * larger(1 - rise, LEAST_STORAGE_SLOPE)
        sigma[i] = smaller(sigma[i] / d, LARGEST_SIGMA)


KERNELS = _place, _scale_columns


class FoldedGraph(Graph):
    """A graph whose storage includes the local terms, with the centre and the bounds of their `increment`."""

    def __init__(
        self, phis: Sequence[Phi], factors: Sequence[float], increment: LocalIncrement, weights: Sequence[np.ndarray]
    ) -> None:
        super().__init__(phis, factors, increment.centre, increment.low, increment.high, weights)
        self.increment, self.knots = increment, knots_between(self.low, self.high)

    @property
    def is_uniform(self) -> bool:
        return False

    def at(self, cells: slice) -> Maps:
        return _FoldedMaps(self, self._factors_at(cells), cells)


class _FoldedMaps(Maps):
    def __init__(self, graph: FoldedGraph, factors: Sequence[Factor], cells: slice) -> None:
        super().__init__(graph, factors)
        self._increment, self._knots = graph.increment, graph.knots
        self._cells, self._places = cells, graph.increment.terms.places(cells)

    def resolvent(self, w: np.ndarray) -> np.ndarray:
        def unknown(v: np.ndarray, some: np.ndarray) -> np.ndarray:
            factors = (c[some] if isinstance(c, np.ndarray) else c for c in self._factors)
            storage = v - self._increment(v, self._places[some])
            return sum((c * phi(v) for c, phi in zip(factors, self._graph.phis)), storage)

        return invert(unknown, self._knots, w, self.ends)

    def unknown(self, v: np.ndarray) -> np.ndarray:
        return super().unknown(v) - self._increment(v, self._cells)

    def storage(self, w: np.ndarray, v: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        return w - sum(z)

    def split(self, w: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        v = self.resolvent(w)
        potentials = self.potentials(v)
        # What is left over, where a sink or a φ is too steep for v to tell, is shared out by the slopes.
        rest = w - sum(potentials, v - self._increment(v, self._cells))
        sigmas = self._sigmas(v, self._increment.storage_slope(v, self._cells, 0.0))
        for out, potential, sigma in zip(z, potentials, sigmas):
            out[:] = potential + rest * sigma
        return v

    def linearise(self, w: np.ndarray, v: np.ndarray, sigmas: Sequence[np.ndarray]) -> float:
        return fill_sigmas(self._sigmas(v, self._increment.storage_slope(v, self._cells, QUOTIENTS.central)), sigmas)

    def _corner(self, index: int) -> Factor:
        v = np.full(len(self._places), self._graph.corners[0, index])
        return super()._corner(index) - self._increment(v, self._cells)

    def _corners(self) -> np.ndarray:
        return np.array([self._corner(index) for index in range(self._graph.corners.shape[1])])

    @cached_property
    def mean_slopes(self) -> list[Factor]:
        width, corners = np.maximum(self.ends[1] - self.ends[0], 1e-300), self._graph.corners
        slopes = [c * rise / width for c, rise in zip(self._factors, corners[1:, -1] - corners[1:, 0])]
        return [np.maximum(1 - sum(slopes), EPS / 2), *slopes]


def knots_between(low: float, high: float) -> np.ndarray:
    """Points that bracket any root closely, and crowd towards 0 as closely as `invert` seeks one."""
    small = (high - low) * 2.0 ** -np.arange(6, 76, 2)
    knots = np.concatenate([np.linspace(low, high, 33), small, [0.0], -small])
    return np.unique(knots[(knots >= low) & (knots <= high)])
