"""The graph of some terms, the last of which carries u itself: its z is c v.

Then w / (1 + c) = v + Σ z_k / (1 + c) over the others, whose own graph serves with weights that are so much smaller.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from parpme.model.phi import Phi
from parpme.model.phi.base import Factor
from parpme.solvers.graph import Graph, Maps, fill_sigmas


class CarryingGraph(Graph):
    """The graph for a last term with a `phi` and a `factor`. `others` makes that of the rest from their weights."""

    def __init__(
        self, others: Callable[[list[np.ndarray]], Graph], weights: Sequence[np.ndarray], phi: Phi, factor: float
    ) -> None:
        self._factor, self._c = factor, factor * weights[-1]
        self._others = others([own / (1 + self._c) for own in weights[:-1]])
        self.phis, self.resolution = [*self._others.phis, phi], self._others.resolution
        self.low, self.high = self._others.low, self._others.high

    @property
    def is_uniform(self) -> bool:
        return False

    @property
    def is_rough(self) -> bool:
        return self._others.is_rough

    @property
    def width(self) -> float:
        return self._others.width + self._factor * self.spread

    def at(self, cells: slice) -> Maps:
        return _CarryingMaps(self._others.at(cells), self._c[cells])


class _CarryingMaps(Maps):
    def __init__(self, others: Maps, c: np.ndarray) -> None:
        self._others, self._c, self._scale, self.terms = others, c, 1 + c, others.terms + 1

    def unknown(self, v: np.ndarray) -> np.ndarray:
        return self._scale * self._others.unknown(v)

    def split(self, w: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        v = self._others.split(w / self._scale, z[:-1])
        for part in z[:-1]:
            part *= self._scale
        np.multiply(self._c, v, out=z[-1])
        return v

    def linearise(self, w: np.ndarray, v: np.ndarray, sigmas: Sequence[np.ndarray]) -> float:
        largest = self._others.linearise(w / self._scale, v, sigmas[:-1])
        return max(largest, fill_sigmas([(1 - sum(sigmas[:-1])) * (self._c / self._scale)], sigmas[-1:]))

    @cached_property
    def ends(self) -> tuple[Factor, Factor]:
        lowest, highest = self._others.ends
        return self._scale * lowest, self._scale * highest

    @cached_property
    def mean_slopes(self) -> list[Factor]:
        storage, *others = self._others.mean_slopes
        return [storage / self._scale, *others, storage * self._c / self._scale]

    def limit_step(self, w: np.ndarray, step: np.ndarray) -> None:
        step /= self._scale
        self._others.limit_step(w / self._scale, step)
        step *= self._scale
