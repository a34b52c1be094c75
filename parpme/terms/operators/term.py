"""The terms A φ(u) of the equation, and what several of them say together."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TypeVar

from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.region import BoundaryRange
from parpme.terms.operators.boundary_terms import BoundaryTerms
from parpme.terms.operators.operator import Operator, OperatorSpec


@dataclass(frozen=True)
class PlannedTerm:
    """`weight` · A φ(u), before the operator is built."""

    spec: OperatorSpec
    phi: Phi
    weight: float = 1.0


@dataclass(frozen=True)
class OperatorTerm(PlannedTerm):
    """The same on a mesh."""

    operator: Operator = field(kw_only=True)

    @property
    def rate(self) -> float:
        """Its weight times ν."""
        return self.weight * self.operator.diagonal

    def with_phi(self, phi: Phi) -> "OperatorTerm":
        """The same with another φ."""
        return self if phi is self.phi else replace(self, phi=phi)


Terms = Sequence[OperatorTerm]
T = TypeVar("T", bound=PlannedTerm)


def built(terms: Iterable[PlannedTerm], mesh: Mesh, stack: ExitStack) -> list[OperatorTerm]:
    """Some terms on a mesh of their region. The stack is to destroy their operators. Collective."""
    found = []
    for term in terms:
        found.append(OperatorTerm(term.spec, term.phi, term.weight, operator=term.spec.build(mesh)))
        stack.callback(found[-1].operator.destroy)
    return found


def implicit_part(terms: Iterable[T]) -> list[T]:
    """Of terms whose weights are their θ, those with a share θ."""
    return [term for term in terms if term.weight > 0]


def explicit_part(terms: Iterable[T]) -> list[T]:
    """Of terms whose weights are their θ, the shares 1 - θ."""
    return [replace(term, weight=1 - term.weight) for term in terms if term.weight < 1]


def boundary_range(terms: Terms, t: float) -> BoundaryRange:
    """The values that u meets at the boundary at a time. Collective."""
    if len(terms) == 1:
        return terms[0].operator.boundary_range(t, terms[0].phi)
    ranges = [term.operator.boundary_range(t, term.phi) for term in terms] or [BoundaryRange()]
    return type(ranges[0])(min(r.low for r in ranges), max(r.high for r in ranges))


def boundary_terms(terms: Terms, t: float) -> list[BoundaryTerms]:
    """Those of each term at a time. Collective."""
    return [term.operator.boundary_terms(t, term.phi) for term in terms]


def exchange_rate(terms: Terms, low: float, high: float) -> float:
    """The rate at which a cell with the value `high` loses u to neighbours with the value `low`."""
    return sum(term.rate * (term.phi.at(high) - term.phi.at(low)) for term in terms)
