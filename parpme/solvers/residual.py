"""The equations of an implicit stage, in the unknown w of `graph`:

    F(w) = u - ρ - Σ L_k z_k / ν_k = 0,    F'(w) = I - Σ W_k diag(t_k) / ν_k.

The reference value ū is the domain's equilibrium, which u tends to as the step grows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import In, Kernel, Out, load, unsigned
from parpme.solvers.graph import Graph, SmoothedGraph
from parpme.solvers.stage import Terms


@dataclass(frozen=True)
class Equations:
    """F for one right-hand side ρ. `centre` is ū, and `scale` the L1 size of ρ - ū.

    `may_raise` says that the graph calls a user's function, which may fail on some ranks only.
    """

    rho: np.ndarray
    centre: float
    scale: float
    graph: Graph | SmoothedGraph
    may_raise: bool


class Evaluation(NamedTuple):
    """At one w: the L1 norm of F, and the mass that leaves the box in the stage."""

    norm: float
    outflow: float


class Residual:
    """Evaluates F. It overwrites `scratch`, and expects nothing of it."""

    def __init__(self, terms: Terms, scratch: np.ndarray) -> None:
        self._operators = [term.operator for term in terms]
        self._layout = layout = self._operators[0].layout
        load(layout.comm, _finish)
        self._z = [scratch, *(layout.field() for _ in terms[1:])]
        self._product = layout.field()

    @staticmethod
    def fields(terms: int) -> int:
        """How many fields it takes, besides the scratch."""
        return 0 if terms == 1 else terms

    def evaluate(
        self, equations: Equations, w: np.ndarray, v: np.ndarray, f: np.ndarray, step: np.ndarray | None = None
    ) -> Evaluation:
        """Set v = u - ū and f = F, at w - step."""
        with self._layout.comm.sharing_errors(equations.may_raise), np.errstate(over="ignore", invalid="ignore"):
            for cells in self._layout.chunks():
                here = w[cells] if step is None else w[cells] - step[cells]
                v[cells] = equations.graph.split(here, [z[cells] for z in self._z])
        outflow = sum(operator.outflow(z) / operator.diagonal for operator, z in zip(self._operators, self._z))
        first = self._operators[0]
        first.apply(self._z[0], f)
        for operator, z in zip(self._operators[1:], self._z[1:]):
            operator.apply(z, self._product)
            f += first.diagonal / operator.diagonal * self._product
        norm = _finish(f=f, v=v, rho=equations.rho, centre=equations.centre, factor=1 / first.diagonal)
        return Evaluation(*self._layout.comm.sum(norm, outflow))


@Kernel
def _finish(f: Out, v: In, rho: In, centre: float, factor: float) -> float:
    """f = v - (rho - centre) - factor f. Returns Σ |f|."""
    norm = 0.0
    for i in range(unsigned(len(f))):
        f[i] = v[i] - (rho[i] - centre) - factor * f[i]
        norm += abs(f[i])
    return norm
