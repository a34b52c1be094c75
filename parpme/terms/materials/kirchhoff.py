"""Kirchhoff's potential: the φ of a body of materials."""

import functools
from collections.abc import Callable

import numpy as np

from parpme.mesh.heat_tables import HeatTables, Lookup
from parpme.model.materials.body import Body
from parpme.model.phi import Phi

Rebase = Callable[[float], HeatTables]


class Kirchhoff(Phi):
    """∫ k dT over a material's reference κ, from `origin` to an argument that is measured from `zero`.

    So within a material, div(k ∇T) is div(κ ∇φ). It is that of the first material, unless it is `among` others
    and given a value for each.
    """

    def __init__(
        self, body: Body, rebase: Rebase, origin: float, zero: float = 0.0, numbers: np.ndarray | None = None
    ) -> None:
        self._body, self.rebase, self._origin, self._zero, self._numbers = body, rebase, origin, zero, numbers

    @staticmethod
    def of(body: Body) -> "Kirchhoff":
        """The potential of a body. Its tables are made when they are first needed."""
        whole = functools.cache(lambda: HeatTables.of(body))
        return Kirchhoff(body, functools.lru_cache(maxsize=4)(lambda base: whole().about(base)), body.usual[0])

    def _lookup(self, rises: np.ndarray) -> Lookup:
        numbers = np.zeros(rises.size, dtype=np.int32) if self._numbers is None else self._numbers
        assert len(numbers) == rises.size
        return self.rebase(self._origin).at(numbers, rises.ravel())

    def __call__(self, u: np.ndarray) -> np.ndarray:
        rises = u + (self._zero - self._origin)
        return rises if self._body.conducts_linearly else self._lookup(rises).potential.reshape(rises.shape)

    def at(self, u: float) -> float:
        return float(Kirchhoff(self._body, self.rebase, self._origin, self._zero)(np.array([u], dtype=float))[0])

    def slope(self, u: np.ndarray) -> np.ndarray:
        return self._lookup(u + (self._zero - self._origin)).conductivity

    def rise_from(self, base: float) -> "Kirchhoff":
        return Kirchhoff(self._body, self.rebase, self._zero + base, self._zero, self._numbers)

    def about(self, centre: float, low: float, high: float) -> "Kirchhoff":
        return Kirchhoff(self._body, self.rebase, self._zero + centre, self._zero + centre, self._numbers)

    def among(self, materials: np.ndarray) -> "Kirchhoff":
        if self._body.conducts_alike or self._body.conducts_linearly:
            return self
        return Kirchhoff(self._body, self.rebase, self._origin, self._zero, materials.astype(np.int32, copy=False))
