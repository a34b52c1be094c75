"""The entries of any operator, for the preconditioners that need them."""

from typing import Any

from parpme.linalg.assembled import assemble
from parpme.linalg.confined import Confined
from parpme.linalg.operator import DiscreteOperator
from parpme.linalg.surrogate import surrogate


def negated_weights(operator: DiscreteOperator) -> Any:
    """-W over the scalar ν as an AIJ matrix; without a stencil, a surrogate's. The caller destroys it."""
    if isinstance(operator, Confined):
        mat, total = operator.weights(), operator.diagonal
    else:
        stencil = operator.stencil or surrogate(operator, operator.layout)
        mat, total = assemble(operator.layout, operator.spec.domain.boundary, stencil, 0.0), stencil.total
    mat.scale(-1 / total)
    return mat
