"""The equations of an implicit stage, in the unknown w of `graph`:

    F(w) = u - ρ - Σ L_k z_k / ν_k = 0,    F'(w) = I - Σ W_k diag(t_k) / ν_k.

The reference value ū is the domain's equilibrium, which u tends to as the step grows. On a domain with walls,
ρ includes their inflow γ b, and the same F is evaluated as w - (ρ - ū) - Σ W_k (z_k / ν_k).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import NOTHING, In, Kernel, Out, load, unsigned
from parpme.linalg.confined import Confined
from parpme.linalg.exchange import Exchange, no_flows
from parpme.solvers.graph import Graph, SmoothedGraph
from parpme.solvers.stage import Terms


@dataclass(frozen=True)
class Equations:
    """F for one right-hand side ρ. `centre` is ū, and `scale` the L1 size of ρ - ū.

    `may_raise` says that the graph calls a user's function, which may fail on some ranks only. On a domain there are
    `exchanges` for the terms, and `inflows` is what each wall has added to ρ.
    """

    rho: np.ndarray
    centre: float
    scale: float
    graph: Graph | SmoothedGraph
    may_raise: bool
    exchanges: Sequence[Exchange] = ()
    inflows: Sequence[float] = ()


class Evaluation(NamedTuple):
    """At one w: the L1 norm of F, and the mass that leaves in the stage, in all and by wall."""

    norm: float
    outflow: float
    by_wall: Sequence[float] = ()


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
        norm = _finish(f=f, v=v, step=NOTHING, rho=equations.rho, centre=equations.centre, factor=1 / first.diagonal)
        norm, outflow = self._layout.comm.sum(norm, outflow)
        return Evaluation(norm, outflow)


class ConfinedResidual(Residual):
    """F on a domain, where ν is a field."""

    def evaluate(
        self, equations: Equations, w: np.ndarray, v: np.ndarray, f: np.ndarray, step: np.ndarray | None = None
    ) -> Evaluation:
        layout, exchanges = self._layout, equations.exchanges
        with layout.comm.sharing_errors(equations.may_raise), np.errstate(over="ignore", invalid="ignore"):
            for cells in layout.chunks():
                here = w[cells] if step is None else w[cells] - step[cells]
                v[cells] = equations.graph.at(cells).split(here, [z[cells] for z in self._z])
                for z, exchange in zip(self._z, exchanges):
                    z[cells] *= exchange.diagonal.inverse[cells]
        first, flows = self._operators[0], no_flows()
        for operator, z, exchange in zip(self._operators, self._z, exchanges):
            assert isinstance(operator, Confined)
            flows += exchange.outflow(z) / operator.diagonal
            operator.jumps.apply(z, f if operator is first else self._product)
            if operator is not first:
                f += first.diagonal / operator.diagonal * self._product
        norm = _finish(
            f=f, v=w, step=NOTHING if step is None else step, rho=equations.rho, centre=equations.centre,
            factor=1 / first.diagonal,
        )  # fmt: skip
        norm, *by_wall = layout.comm.sum(norm, *flows)
        return Evaluation(norm, sum(by_wall), by_wall)


@Kernel
def _finish(f: Out, v: In, step: In, rho: In, centre: float, factor: float) -> float:
    """f = v - step - (rho - centre) - factor f. Returns Σ |f|."""
    norm = 0.0
    for i in range(unsigned(len(f))):
        f[i] = (v[i] - step[i] if len(step) else v[i]) - (rho[i] - centre) - factor * f[i]
        norm += abs(f[i])
    return norm
