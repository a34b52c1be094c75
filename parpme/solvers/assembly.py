"""From a stage to its equations: the bounds and the equilibrium, the graph, and what walls and a reaction add."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import load
from parpme.linalg.exchange import Exchange, no_flows
from parpme.model.phi import General, Phi
from parpme.model.region import Range, Surroundings
from parpme.solvers.compiled import KERNELS, compiled
from parpme.solvers.graph import Graph
from parpme.solvers.reacting import Gain, ReactingGraph
from parpme.solvers.reaction import Reaction
from parpme.solvers.residual import Equations
from parpme.solvers.stage import Stage, Terms, exchanges, surroundings

NEGLIGIBLE = 1e-140
"""Deviations whose squares would underflow in a Krylov method."""
STIFF = 1e7
"""From this γ ν φ' on, the rounding of φ(u) - φ(ū), times that, nears the solver's tolerance."""


class Data(NamedTuple):
    """Of a stage's ρ and surroundings: the bounds for u, its equilibrium ū, ρ's L1 distance from that, and its sum.

    `usual` is the range that u and the surroundings have had.
    """

    low: float
    high: float
    centre: float
    distance: float
    surroundings: Surroundings
    total: float
    usual: Range

    @property
    def is_at_rest(self) -> bool:
        """Whether u is ū."""
        return self.high - self.low <= NEGLIGIBLE


class Assembler:
    """Assembles the equations for the stages of some terms, and perhaps a reaction. All methods are collective."""

    def __init__(self, terms: Terms, reaction: Reaction | None) -> None:
        self._terms, self._reaction, self._layout = terms, reaction, terms[0].operator.layout
        self._right = self._layout.field()
        load(self._layout.comm, *KERNELS)

    def measure(self, stage: Stage) -> Data:
        """What ρ and the surroundings say of the solution."""
        (low, high, total), around = self._layout.extremes(stage.rho), surroundings(self._terms, stage.time)
        mean, near = total / self._layout.population, stage.near or stage.seen
        if self._reaction and stage.reacting:
            known = around.enclose(*stage.seen)
            low, high = self._reaction.reach(known, (low, high), stage.reacting, stage.time)
            if around.is_empty:
                mean = self._reaction.bound(known, mean, stage.reacting, stage.time, 1)
            if not self._reaction.is_uniform:  # That may be where a source takes the cells that have no sink.
                mean = min(max(mean, near[0]), near[1])
            if stage.moving is not None:  # Cells at rest do not react.
                low, high = min(low, stage.seen[0]), max(high, stage.seen[1])
        centre = around.equilibrium(min(max(mean, low), high))
        low, high = around.enclose(low, high)
        if self._is_far_from(centre, near, stage) and (around.is_empty or exchanges(self._terms, stage.time)):
            centre = min(max((near[0] + near[1]) / 2, low), high)
        return Data(
            low, high, centre, self._layout.distance(stage.rho, centre), around, total, around.enclose(*stage.seen)
        )

    def _is_far_from(self, centre: float, near: Range, stage: Stage) -> bool:
        """Whether a stiff stage would lose digits, as u is nearly level and far from ū. So it is behind weak walls."""
        gap = max(near[0] - centre, centre - near[1])
        if gap <= 4 * (near[1] - near[0]):
            return False
        low, high = surroundings(self._terms, stage.time).enclose(*stage.seen)
        rate = sum(t.weight * t.operator.diagonal * (t.phi.at(high) - t.phi.at(low)) for t in self._terms)
        is_left_behind = stage.moving is not None or not surroundings(self._terms, stage.time).is_empty
        return is_left_behind and stage.gamma * rate > STIFF * (high - low)

    def assemble(self, stage: Stage, data: Data) -> tuple[Equations, Graph, float]:
        """The equations, their graph, and the size of the solution. The next call overwrites their ρ."""
        phis, contacts = (
            [compiled(term.phi.on(*stage.seen)) for term in self._terms],
            exchanges(self._terms, stage.time),
        )
        factors = [stage.gamma * term.weight * term.operator.diagonal for term in self._terms]
        weights = [contact.diagonal.relative for contact in contacts]
        if stage.moving is not None:
            weights = [field * stage.moving for field in weights or [np.ones(self._layout.size)] * len(phis)]
        graph = Graph(phis, factors, data.centre, data.low, data.high, weights)
        may_raise = any(isinstance(term.phi, General) for term in self._terms)
        size = data.surroundings.size_from(data.distance)
        equations = Equations(stage.rho, data.centre, size, graph, may_raise)
        most = (data.high - data.low) * self._layout.population / 16
        if self._reaction and stage.reacting:
            gain = Gain(
                self._reaction, stage.reacting, stage.time, data.centre, data.low, data.high, data.usual, stage.moving
            )
            graph = ReactingGraph(graph, gain) if stage.is_stiff else graph
            with self._layout.comm.sharing_errors():
                at_centre = (gain(np.zeros(len(stage.rho[cells])), cells) for cells in self._layout.chunks())
                driven = sum(float(np.abs(part).sum()) for part in at_centre) if gain.is_at_work else 0.0
            driven = self._layout.comm.sum(driven)[0]
            equations = replace(
                equations, scale=size + driven, graph=graph, may_raise=True,
                gain=None if stage.is_stiff else gain, is_folded=stage.is_stiff, noise=gain.noise,
            )  # fmt: skip
            size += min(driven, most)
        if contacts:
            self._right[:] = self._layout.outside_as(data.centre, stage.rho)
            inflows = self._add_inflow(stage, data.centre, contacts, phis, graph)
            scale = equations.scale + sum(map(abs, inflows))
            equations = replace(equations, rho=self._right, scale=scale, exchanges=contacts, inflows=inflows)
            size += min(sum(map(abs, inflows)), most)  # In a long step nearly all that comes in goes out again.
        return equations, graph, size

    def _add_inflow(
        self, stage: Stage, centre: float, contacts: list[Exchange], phis: list[Phi], graph: Graph
    ) -> list[float]:
        """Add γ b to the right side, and return its sum for each wall."""
        flows = no_flows()
        with self._layout.comm.sharing_errors():
            for term, exchange, phi, about in zip(self._terms, contacts, phis, graph.phis):
                flows += _restricted(exchange, stage.moving).add_inflow(
                    lambda g, about=about: about(g - centre), phi.at(centre), stage.gamma * term.weight, self._right  # type: ignore[misc]
                )  # fmt: skip
        return self._layout.comm.sum(*flows)


def _restricted(exchange: Exchange, moving: np.ndarray | None) -> Exchange:
    """The contacts of the cells that are moving."""
    if moving is None:
        return exchange
    links = exchange.links._replace(rates=exchange.links.rates * moving[exchange.links.cells][exchange.links.slots])
    return replace(exchange, links=links, leaps=[j._replace(rates=j.rates * moving) for j in exchange.leaps])
