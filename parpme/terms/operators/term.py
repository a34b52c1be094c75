"""The terms A φ(u) of the equation, and what several of them say together."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from parpme.data.modulation import Modulation
from parpme.mesh.mesh import Mesh
from parpme.mesh.storage import Storage
from parpme.model.phi import Phi
from parpme.model.region import BoundaryRange
from parpme.terms.operators.boundary_terms import BoundaryTerms
from parpme.terms.operators.operator import Operator, OperatorSpec
from parpme.terms.operators.sweep import Sweep


@dataclass(frozen=True)
class PlannedTerm:
    """`weight` · A φ(u), before the operator is built. It may vary in time by a `modulation`."""

    spec: OperatorSpec
    phi: Phi
    weight: float = 1.0
    modulation: Modulation | None = None

    def factor_at(self, t: float) -> float:
        """The modulation at a time."""
        return self.modulation(t) if self.modulation else 1.0

    @property
    def has_sweep(self) -> bool:
        """Whether an explicit step takes one pass."""
        return self.spec.has_sweep

    @property
    def can_crop(self) -> bool:
        """Whether a stage can be solved on a smaller box."""
        return self.spec.can_crop

    @property
    def has_nonlinear_links(self) -> bool:
        """Whether it will have `nonlinear_links`, which take the symmetry from Newton's systems."""
        return False

    @property
    def is_monotone(self) -> bool:
        """Whether what a cell gains never falls as another cell's u rises."""
        return True

    @property
    def carries_content(self) -> bool:
        """Whether it moves u itself, whatever the level is. Solvers then need not invert its φ."""
        return False

    def lipschitz(self, low: float, high: float) -> float:
        """How steeply φ rises with u on a range of levels, as far as that limits explicit steps."""
        return self.phi.lipschitz(low, high)

    def on(self, operator: Operator, storage: Storage) -> "OperatorTerm":
        """The same with its operator built. Collective."""
        return OperatorTerm(self.spec, self.phi, self.weight, self.modulation, operator=operator, storage=storage)


Correction = Callable[[np.ndarray, float, np.ndarray], None]
"""Given x, a factor and a field, it adds the factor times some matrix times x to that. Collective."""


class NonlinearLinks:
    """Links whose flows are not linear in the potential v = scale (φ - φ(base)), as the operator takes them to be.

    Such a flow depends on the cells that lie within a `reach` of the one that it enters.
    """

    reach = 1

    def add(
        self, boundary: BoundaryTerms, v: np.ndarray, out: np.ndarray, base: float, scale: float = 1.0
    ) -> Correction:
        """Add to A v what it lacks, and return the derivative of that. Collective."""
        raise NotImplementedError


@dataclass(frozen=True)
class OperatorTerm(PlannedTerm):
    """A term whose operator has been built on a mesh."""

    operator: Operator = field(kw_only=True)
    storage: Storage = field(kw_only=True)
    nonlinear_links: NonlinearLinks | None = field(default=None, kw_only=True)

    @property
    def rate(self) -> float:
        """Its weight times ν."""
        return self.weight * self.operator.diagonal

    def with_phi(self, phi: Phi) -> "OperatorTerm":
        """The same with another φ."""
        return self if phi is self.phi else replace(self, phi=phi)

    def sweep(self) -> Sweep | None:
        """An explicit step in one pass, if there is one."""
        return self.operator.sweep()

    def phi_at_links(self, boundary: BoundaryTerms, phi: Phi) -> Phi:
        """Its φ, or a likeness of that, as a function of the values that the boundary's links lead to."""
        return self.storage.phi_in(phi, boundary.links.cells[boundary.links.slots])

    def act(self, boundary: BoundaryTerms, base: float, v: np.ndarray, out: np.ndarray) -> np.ndarray:
        """`Operator.act` with its φ and its nonlinear links."""
        inflows = self.operator.act(boundary, self.phi_at_links(boundary, self.phi), base, v, out)
        if self.nonlinear_links:
            self.nonlinear_links.add(boundary, v, out, base)
        return inflows


Terms = Sequence[OperatorTerm]
T = TypeVar("T", bound=PlannedTerm)


def built(terms: Iterable[PlannedTerm], storage: Storage, stack: ExitStack) -> list[OperatorTerm]:
    """Some terms on the mesh of a storage. The stack is to destroy their operators. Collective."""
    found = []
    for term in terms:
        stack.callback((operator := term.spec.build(storage.mesh)).destroy)
        found.append(term.on(operator, storage))
    return found


def implicit_part(terms: Iterable[T]) -> list[T]:
    """Of terms whose weights are their θ, those with a share θ."""
    return [term for term in terms if term.weight > 0]


def explicit_part(terms: Iterable[T]) -> list[T]:
    """Of terms whose weights are their θ, the shares 1 - θ."""
    return [replace(term, weight=1 - term.weight) for term in terms if term.weight < 1]


def conductivities(terms: Sequence[PlannedTerm], mesh: Mesh) -> list[np.ndarray]:
    """For each axis, a field of the weight of each cell's link along it. Collective."""
    return [mesh.field() + sum(term.spec.link_weights(mesh, axis) for term in terms) for axis in range(mesh.dimension)]


def frozen_at(terms: Iterable[T], t: float) -> list[T]:
    """Some terms, with their modulations at a time in their weights."""
    return [
        replace(term, weight=term.weight * term.modulation(t), modulation=None) if term.modulation else term
        for term in terms
    ]


def boundary_range(terms: Terms, t: float) -> BoundaryRange:
    """The values that u meets at the boundary at a time. Collective."""
    if len(terms) == 1:
        return terms[0].operator.boundary_range(t, terms[0].phi)
    ranges = [term.operator.boundary_range(t, term.phi) for term in terms] or [BoundaryRange()]
    return type(ranges[0])(min(r.low for r in ranges), max(r.high for r in ranges))


def boundary_terms(terms: Terms, t: float) -> list[BoundaryTerms]:
    """The boundary terms of each term at a time. Collective."""
    return [term.operator.boundary_terms(t, term.phi) for term in terms]


def exchange_rate(terms: Terms, low: float, high: float) -> float:
    """The rate at which a cell at the level `high` loses u to neighbours at the level `low`."""
    return sum(term.rate * term.phi.rise(low, high) for term in terms)
