"""From a stage to its equations: the bounds and the equilibrium, the graph, and what walls and a reaction add."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import load
from parpme.model.phi import General, Phi
from parpme.model.phi.base import Factor
from parpme.model.region import BoundaryRange, Range
from parpme.solvers.compiled import KERNELS, compiled
from parpme.solvers.graph import Graph
from parpme.solvers.reacting import LocalIncrement, ReactingGraph
from parpme.solvers.residual import Equations
from parpme.solvers.stage import NEGLIGIBLE, Stage
from parpme.terms.accounts import no_flows
from parpme.terms.bounds import Bounds, hull
from parpme.terms.local.extremes import LocalTerms
from parpme.terms.operators.boundary_terms import BoundaryTerms
from parpme.terms.operators.term import (
    Terms,
    boundary_range,
    boundary_terms,
    exchange_rate,
)

STIFF = 1e7
"""From this γ ν φ' on, the rounding of φ(u) - φ(ū), times that, nears the solver's tolerance."""


class Data(NamedTuple):
    """Of a stage's ρ and boundary: the bounds for u, its equilibrium ū, ρ's L1 distance from that, and its sum.

    `usual` is the range that u and the boundary have had.
    """

    low: float
    high: float
    centre: float
    distance: float
    boundary: BoundaryRange
    total: float
    usual: Range

    @property
    def is_at_rest(self) -> bool:
        """Whether u is ū."""
        return self.high - self.low <= NEGLIGIBLE


class Assembler:
    """Assembles the equations for the stages of some terms, with the local ones. All methods are collective."""

    def __init__(self, terms: Terms, local: LocalTerms) -> None:
        self._terms, self._local, self._mesh = terms, local, local.mesh
        self._bounds = Bounds(terms, local)
        self._is_uniform = all(term.spec.is_uniform for term in terms)  # Then no wall is weak.
        self._right = self._mesh.field()
        load(self._mesh.comm, *KERNELS)

    def measure(self, stage: Stage) -> Data:
        """What ρ and the boundary say of the solution."""
        (low, high, total), around = self._mesh.extremes(stage.rho), boundary_range(self._terms, stage.time)
        mean, near = total / self._mesh.population, stage.near or stage.seen
        if self._local and stage.local_time:
            known = around.enclose(*stage.seen)
            low, high = self._bounds.implicit_stage((low, high), known, stage.time, stage.local_time)
            if around.is_empty:
                mean = self._local.bound(known, mean, stage.local_time, stage.time, 1)
            if not self._local.is_uniform:  # That may be where a source takes the cells that have no sink.
                mean = min(max(mean, near[0]), near[1])
            if stage.moving is not None:  # Cells at rest do not react.
                low, high = hull((low, high), stage.seen)
        centre = around.equilibrium(min(max(mean, low), high))
        low, high = around.enclose(low, high)
        if self._is_far_from(centre, near, stage) and (around.is_empty or not self._is_uniform):
            centre = min(max((near[0] + near[1]) / 2, low), high)
        return Data(
            low, high, centre, self._mesh.distance(stage.rho, centre), around, total, around.enclose(*stage.seen)
        )

    def _is_far_from(self, centre: float, near: Range, stage: Stage) -> bool:
        """Whether a stiff stage would lose digits, as u is nearly level and far from ū. So it is behind weak walls."""
        gap = max(near[0] - centre, centre - near[1])
        if gap <= 4 * (near[1] - near[0]):
            return False
        low, high = boundary_range(self._terms, stage.time).enclose(*stage.seen)
        rate = exchange_rate(self._terms, low, high)
        is_left_behind = stage.moving is not None or not boundary_range(self._terms, stage.time).is_empty
        return is_left_behind and stage.gamma * rate > STIFF * (high - low)

    def assemble(self, stage: Stage, data: Data) -> tuple[Equations, Graph, float]:
        """The equations, their graph, and the size of the solution. The next call overwrites their ρ."""
        phis, boundaries = (
            [compiled(term.phi.on(*stage.seen)) for term in self._terms],
            boundary_terms(self._terms, stage.time),
        )
        factors = [stage.gamma * term.weight * term.operator.diagonal for term in self._terms]
        weights = [b.diagonal.relative for b in boundaries]
        if stage.moving is not None:
            weights = [field * stage.moving for field in weights]
        fields = [] if stage.moving is None and self._is_uniform else [self._as_field(w) for w in weights]
        graph = Graph(phis, factors, data.centre, data.low, data.high, fields)
        may_raise = any(isinstance(term.phi, General) for term in self._terms)
        size = data.boundary.size_from(data.distance)
        equations = Equations(stage.rho, data.centre, size, graph, may_raise, boundaries)
        most = (data.high - data.low) * self._mesh.population / 16
        if self._local and stage.local_time:
            gain = LocalIncrement(
                self._local, stage.local_time, stage.time, data.centre, data.low, data.high, data.usual, stage.moving
            )
            graph = ReactingGraph(graph, gain) if stage.is_stiff else graph
            with self._mesh.comm.sharing_errors():
                at_centre = (gain(np.zeros(len(stage.rho[cells])), cells) for cells in self._mesh.chunks())
                driven = sum(float(np.abs(part).sum()) for part in at_centre) if gain.is_at_work else 0.0
            driven = self._mesh.comm.sum(driven)[0]
            equations = replace(
                equations, scale=size + driven, graph=graph, may_raise=True,
                gain=None if stage.is_stiff else gain, is_folded=stage.is_stiff, noise=gain.noise,
            )  # fmt: skip
            size += min(driven, most)
        values = data.boundary
        if self._mesh.inside is not None or not (values.is_empty or values.low == values.high == data.centre):
            self._right[:] = self._mesh.outside_as(data.centre, stage.rho)
            inflows = self._add_inflow(stage, data.centre, boundaries, phis, graph)
            scale = equations.scale + sum(map(abs, inflows))
            equations = replace(equations, rho=self._right, scale=scale, inflows=inflows)
            size += min(sum(map(abs, inflows)), most)  # In a long step nearly all that comes in goes out again.
        return equations, graph, size

    def _as_field(self, values: Factor) -> np.ndarray:
        return values if isinstance(values, np.ndarray) else np.full(self._mesh.size, values)

    def _add_inflow(
        self, stage: Stage, centre: float, boundaries: list[BoundaryTerms], phis: list[Phi], graph: Graph
    ) -> list[float]:
        """Add γ b to the right side, and return its sum for each wall."""
        flows = no_flows()
        with self._mesh.comm.sharing_errors():
            for term, boundary, phi, about in zip(self._terms, boundaries, phis, graph.phis):
                flows += (boundary if stage.moving is None else boundary.restricted_to(stage.moving)).add_inflow(
                    lambda g, about=about: about(g - centre), phi.at(centre), stage.gamma * term.weight, self._right  # type: ignore[misc]
                )  # fmt: skip
        return self._mesh.comm.sum(*flows)
