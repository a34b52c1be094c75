"""A reaction within an implicit stage, u - γ f(u) - γ L φ(u) = ρ.

A mild one is just another term of F, with a diagonal derivative. A stiff or non-Lipschitz sink would stall
Newton's method. It is therefore folded into the graph: w = e + Σ z_k, with e = v - γ f(u) in the place of v.
That is again a monotone graph, so all that holds without a reaction holds with it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parpme.distributed.jit import In, Kernel, Out, larger, smaller, unsigned
from parpme.model.phi.base import EPS, Factor
from parpme.model.phi.inverse import close_in
from parpme.model.region import Range
from parpme.solvers.graph import STEEPEST, Graph, fill_slopes
from parpme.solvers.preconditioner import NEARLY_ONE
from parpme.terms.local.extremes import LocalTerms
from parpme.terms.local.total import Cells

LEAST_SLOPE = 0.05
"""Of u - γ f(u). Steps are so short that it is more, but a difference quotient may not say so."""


@dataclass(frozen=True)
class LocalIncrement:
    """γ f at a time, as a function of v = u - `centre`, for u from `low` to `high`.

    In a long step those bounds can be far from the `usual` values of u, which then give the scale of differences.
    If only some cells are `moving`, it is 0 in the others.
    """

    local: LocalTerms
    gamma: float
    time: float
    centre: float
    low: float
    high: float
    usual: Range = (-math.inf, math.inf)
    moving: np.ndarray | None = None

    @property
    def _width(self) -> float:
        return min(self.high - self.low, self.usual[1] - self.usual[0] or math.inf)

    def _rates(self, u: np.ndarray, cells: Cells) -> np.ndarray:
        rates = self.local.rates(u, self.time, cells)
        return rates if self.moving is None else rates * self.moving[cells]

    @property
    def is_at_work(self) -> bool:
        """Whether it may be other than 0 at the centre."""
        return not self.local.is_uniform or self.local.extreme(self.centre, self.time, 1) != 0

    @property
    def noise(self) -> float:
        """How much the rounding of u changes it, at the centre or the usual extremes. Collective."""
        levels = np.clip([self.usual[0], self.centre, self.usual[1]], self.low, self.high)
        points = self.local.steepest_near(levels[1:], 1e-7, self.time)
        rises = np.subtract(*(self.local.table(levels * (1 + side), points, self.time) for side in (1e-7, -1e-7)))
        return self.gamma * EPS * float(np.abs(rises[np.isfinite(rises)]).max(initial=0)) / 2e-7

    def _u(self, v: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(v + self.centre if self.centre else v, self.low), self.high)

    def __call__(self, v: np.ndarray, cells: Cells) -> np.ndarray:
        return self.gamma * self._rates(self._u(v), cells)

    def slope(self, v: np.ndarray, cells: Cells, share: float = 1e-6) -> np.ndarray:
        """That of v - γ f, by a difference quotient over a `share` of u: fine near 0, where sinks are steep."""
        u, width = self._u(v), self._width
        step = share * np.minimum(np.abs(u), width) + (16 * EPS * (np.abs(u) + np.abs(v)) + 1e-20 * width)
        u, other = np.maximum(u - step, self.low), np.minimum(u + step, self.high)  # A jump may lie on either side.
        here, there = (self._rates(x, cells) for x in (u, other))
        rise = np.where(np.abs(there - here) > 8 * EPS * np.abs(here), there - here, 0.0)
        return np.clip(1 - self.gamma * rise / np.where(other == u, 1.0, other - u), LEAST_SLOPE, STEEPEST)

    def temper(self, v: np.ndarray, cells: slice, slopes: Sequence[np.ndarray], divisor: np.ndarray) -> None:
        """Fit F' to a mild reaction: fill the `divisor` d = dF/dw of each cell by itself, and divide the t_k by it."""
        width = min(max(self._width, float(np.abs(v).max())), self.high - self.low)
        step = min(1e-7 * width + 64 * EPS * (abs(self.centre) + width), (self.high - self.low) / 2)
        u = np.minimum(np.maximum(v + self.centre if self.centre else v, self.low), self.high - step)
        here, there = (self._rates(x, cells) for x in (u, np.minimum(u + step, self.high)))
        whole = slopes[0] if len(slopes) == 1 else np.sum(slopes, axis=0)
        temper(
            here=np.ascontiguousarray(here), there=np.ascontiguousarray(there),
            factor=self.gamma / step if step else 0.0, t=whole, divisor=divisor,
        )  # fmt: skip
        for t in slopes if len(slopes) > 1 else ():
            t /= divisor


@Kernel
def temper(here: In, there: In, factor: float, t: Out, divisor: Out) -> None:
    """d = t + (1 - t) (1 - γ f') and t /= d, for γ f' = factor (there - here)."""
    for i in range(unsigned(len(t))):
        divisor[i] = d = t[i] + larger(1 - t[i], 0.0) * larger(1 - factor * (there[i] - here[i]), LEAST_SLOPE)
        t[i] = smaller(t[i] / d, NEARLY_ONE)


class ReactingGraph(Graph):
    """A graph with a reaction folded in. Only the graphs that `at` gives know of it."""

    def __init__(self, graph: Graph, gain: LocalIncrement) -> None:
        vars(self).update(vars(graph), is_uniform=False)
        self._plain, self._gain = graph, gain
        self._knots = knots_between(graph.low, graph.high, -gain.centre)

    def at(self, cells: slice) -> "Graph":
        return _Local(self._plain.at(cells), self._gain, self._knots, cells)


class _Local(Graph):
    """The maps of some cells."""

    def __init__(self, graph: Graph, gain: LocalIncrement, knots: np.ndarray, cells: slice) -> None:
        vars(self).update(vars(graph), _corners=graph._corners)
        self._gain, self._knots = gain, knots
        self._cells, self._numbers = cells, gain.local.places(cells)
        self.value = lambda w: invert(self._image_at, self._knots, w, self.ends)

    def _image_at(self, v: np.ndarray, places: np.ndarray) -> np.ndarray:
        factors = (c[places] if isinstance(c, np.ndarray) else c for c in self._factors)
        return sum((c * phi(v) for c, phi in zip(factors, self.phis)), v - self._gain(v, self._numbers[places]))

    def unknown(self, v: np.ndarray) -> np.ndarray:
        return super().unknown(v) - self._gain(v, self._cells)

    def held(self, w: np.ndarray, v: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        return w - sum(z)

    def split(self, w: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        v = self.value(w)
        potentials = self.potentials(v)
        # What is left over, where a sink or a φ is too steep for v to tell, is shared out by the slopes.
        rest = w - sum(potentials, v - self._gain(v, self._cells))
        for out, potential, slope in zip(z, potentials, super().slopes(v, self._gain.slope(v, self._cells, 0.0))):
            out[:] = potential + rest * slope
        return v

    def slopes(self, v: np.ndarray, own: Factor = 1.0) -> list[np.ndarray]:
        return super().slopes(v, self._gain.slope(v, self._cells))

    def linearise(self, w: np.ndarray, v: np.ndarray, slopes: Sequence[np.ndarray]) -> float:
        return fill_slopes(self.slopes(v), slopes)

    def _image(self, corner: int) -> Factor:
        return super()._image(corner) - self._gain(np.full(len(self._numbers), self._corners[0, corner]), self._cells)

    @cached_property
    def ends(self) -> tuple[Factor, Factor]:
        return self._image(0), self._image(-1)

    @cached_property
    def mean_slopes(self) -> list[Factor]:
        width, rises = np.maximum(self.ends[1] - self.ends[0], 1e-300), self._corners[1:, -1] - self._corners[1:, 0]
        slopes = [c * rise / width for c, rise in zip(self._factors, rises)]
        return [np.maximum(1 - sum(slopes), 1e-16), *slopes]


def knots_between(low: float, high: float, steep: float) -> np.ndarray:
    """Points that bracket any root closely, and crowd towards 0 and a point where the function may be `steep`."""
    small = (high - low) * 2.0 ** -np.arange(6, 76, 2)
    knots = np.concatenate([np.linspace(low, high, 33), *(at + np.append(small, [0, *-small]) for at in (0, steep))])
    return np.unique(knots[(knots >= low) & (knots <= high)])


def invert(
    image: Callable[[np.ndarray, np.ndarray], np.ndarray], knots: np.ndarray, w: np.ndarray, ends: tuple[Factor, Factor]
) -> np.ndarray:
    """The v between some knots with `image(v, places)` = w, given the images of the first and the last."""
    v, todo = np.where(w <= ends[0], knots[0], knots[-1]), np.flatnonzero((w > ends[0]) & (w < ends[1]))
    target = w[todo]
    below, above = np.zeros(len(todo), dtype=int), np.full(len(todo), len(knots) - 1)
    short, over = (np.broadcast_to(end, w.shape)[todo] - target for end in ends)
    for _ in range((len(knots) - 1).bit_length() if len(todo) else 0):
        middle = (below + above) // 2
        excess = image(knots[middle], todo) - target
        is_short = excess < 0
        below, short = np.where(is_short, middle, below), np.where(is_short, excess, short)
        above, over = np.where(is_short, above, middle), np.where(is_short, over, excess)
    least = 1e-6 * EPS * max(-knots[0], knots[-1], 1e-280)
    close_in(
        lambda x, places: image(np.clip(x, knots[0], knots[-1]), places) - w[places], v, todo,
        (knots[below], knots[above], short, over), sizes=np.abs(target), least=least,
    )  # fmt: skip
    return v.clip(knots[0], knots[-1], out=v)
