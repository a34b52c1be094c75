"""What operators share whose cells meet walls or exterior data: the terms of their boundary, and their diagonal.

    L v (x) = Σ ω(x, y) v(y) - ν(x) v(x) + b(x, t),    ν = Σ ω(x, y) + κ(x, t).

The weights m(x) ω(x, y) are symmetric and the exit rates κ nonnegative, so the paper's estimates hold as on the box.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from parpme.data.kept import Kept
from parpme.data.step_means import StepEnd
from parpme.discretisation.geometry import OUTSIDE
from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.region import BoundaryRange
from parpme.terms.operators.boundary_terms import BoundaryTerms, Diagonal, ExteriorJumps, WallLinks
from parpme.terms.operators.operator import Operator
from parpme.terms.operators.walls import WallCoupling

T = TypeVar("T")
WALL_ALLOWANCE = 1.5 + 1e-9
"""By how much walls may shorten the explicit step. This much is what the corner of a box takes."""


class Exterior(Protocol):
    """Nonlocal jumps that leave the domain. Each cell has a rate of them before the correction at walls, and after."""

    plain: np.ndarray
    rates: np.ndarray

    def at(self, t: float, phi: Phi) -> ExteriorJumps | None:
        """The jumps to the exterior at a time, if any leaves. Collective."""


class BoundedOperator(Operator):
    """A subclass sets its `_walls`, its `_exteriors`, the largest ν that is `_allowed`, and `inner`, which is W 1."""

    may_lag = True
    inner: np.ndarray
    _walls: WallCoupling
    _exteriors: Sequence[Exterior]
    _allowed: float

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh)
        region = mesh.region
        transfers = [condition.transfer for condition in region.conditions.values() if condition.transfer]
        self._transfers_change = any(region.modulation or not transfer.is_fixed for transfer in transfers)
        self._is_fixed = all(signal.is_fixed for signal in region.data) and not self._transfers_change
        self._terms: dict[Hashable, BoundaryTerms] = {}
        self._ranges: dict[Hashable, BoundaryRange] = {}
        self._jumps_outside: dict[int, tuple[Phi, Kept[list[ExteriorJumps]]]] = {}
        self._fixed_diagonal: Diagonal | None = None

    @cached_property
    def stiffness(self) -> float:
        """The largest ν, but no more than walls may make it. Collective."""
        return self._allowed if self._transfers_change else min(self._largest_rate, self._allowed)

    @cached_property
    def _largest_rate(self) -> float:
        return self.mesh.comm.max(self._first_diagonal().max(initial=0))[0]

    def _first_diagonal(self) -> np.ndarray:
        """A field of ν at the start. Collective."""
        with self.mesh.comm.sharing_errors():
            return np.asarray(self._diagonal(self._walls.rates_at(self.mesh.region.start)).relative * self.diagonal)

    def _largest_without_walls(self) -> float:
        """The largest ν if no wall were nearer than the next centre. Collective."""
        nu = sum((exterior.plain for exterior in self._exteriors), self.inner.copy())
        nu[self._walls.cells] += self._walls.uncut
        return self.mesh.comm.max(nu.max(initial=0))[0]

    def largest_rates(self) -> np.ndarray:
        rates = np.minimum(self._first_diagonal(), self.stiffness)
        if self._transfers_change:
            rates[self._walls.cells] = self.stiffness
        return rates

    def excess(self, t: float, phi: Phi) -> float:
        if self._transfers_change:
            return self.mesh.comm.max(self.boundary_terms(t, phi).diagonal.excess.max(initial=1))[0]
        return max(self._largest_rate / (self._allowed or math.inf), 1.0)

    def spectral_radius(self, headroom: float) -> float:
        """By Gershgorin's theorem: the largest ν, and the largest sum of a cell's weights."""
        return headroom * self.stiffness + min(self.stiffness, self._allowed / WALL_ALLOWANCE)

    def _diagonal(self, links: WallLinks) -> Diagonal:
        if self._fixed_diagonal:
            return self._fixed_diagonal
        nu = sum((exterior.rates for exterior in self._exteriors), self.inner.copy())
        nu[links.cells] += links.by_cell(links.rates)
        stiff, walls = np.flatnonzero(nu > self._allowed), np.full(self.mesh.size, OUTSIDE, dtype=np.int8)
        order = links.rates.argsort(kind="stable")  # A cell's strongest link comes last, and so counts.
        walls[links.cells[links.slots[order]]] = links.walls[order]
        excess = nu[stiff] / (self._allowed or 1.0)
        nu /= self.diagonal or 1.0
        diagonal = Diagonal(
            nu, np.divide(1, nu, out=np.ones(len(nu)), where=nu > 0), stiff, excess, walls[stiff].astype(int)
        )
        self._fixed_diagonal = None if self._transfers_change else diagonal
        return diagonal

    def boundary_terms(self, t: float, phi: Phi) -> BoundaryTerms:
        return self._terms_at(t, phi, is_checked=False)

    def _key(self, t: float, phi: Phi) -> Hashable:
        return (0.0 if self._is_fixed else t), (t.start if isinstance(t, StepEnd) else None), id(phi)

    def _terms_at(self, t: float, phi: Phi, *, is_checked: bool) -> BoundaryTerms:
        """Local terms send no message for them, unless an error in the data `is_checked` for."""
        if (key := self._key(t, phi)) not in self._terms:
            with self.mesh.comm.sharing_errors(is_checked):
                links = self._walls.over(t, phi) if isinstance(t, StepEnd) else self._walls.at(t)
            self._terms[key] = BoundaryTerms(
                self._diagonal(links),
                links,
                self._exterior_at(t, phi),
                masses=self.mesh.masses,
                wall_count=self.mesh.region.wall_count,
            )
        return _recalled(self._terms, key)

    def _exterior_at(self, t: float, phi: Phi) -> list[ExteriorJumps]:
        if not (self._exteriors and (value := self.mesh.region.outside_value)):
            return []
        self._jumps_outside.setdefault(id(phi), (phi, Kept(value, self.mesh.comm)))  # With φ, to keep its id taken.
        _, kept = _recalled(self._jumps_outside, id(phi))
        return kept.get(lambda: [found for coupling in self._exteriors if (found := coupling.at(t, phi))])

    def boundary_range(self, t: float, phi: Phi) -> BoundaryRange:
        if (key := self._key(t, phi)) not in self._ranges:
            met = self._terms_at(t, phi, is_checked=True)
            values = np.concatenate([met.links.values[met.links.rates > 0], *([j.low, j.high] for j in met.exterior)])
            depth, high = self.mesh.comm.max(-values.min(initial=math.inf), values.max(initial=-math.inf))
            self._ranges[key] = self.mesh.region.range_of(-depth, high)
        return _recalled(self._ranges, key)


def _recalled(cache: dict[Any, T], key: Any) -> T:
    """An entry. Only it and the one before are kept: each try at a step asks for its start and its end."""
    cache[key] = cache.pop(key)
    while len(cache) > 2:
        del cache[next(iter(cache))]
    return cache[key]
