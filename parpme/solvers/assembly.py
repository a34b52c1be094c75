"""From a stage to its equations: the bounds and the equilibrium, the graph, and what walls and local terms add."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import load
from parpme.mesh.enthalpy import Enthalpy
from parpme.model.phi import General, Phi
from parpme.model.phi.base import EPS
from parpme.model.region import BoundaryRange, Range
from parpme.solvers.carrying import CarryingGraph
from parpme.solvers.compiled import KERNELS, compiled
from parpme.solvers.graph import Graph
from parpme.solvers.heat_graph import KERNELS as HEAT_KERNELS
from parpme.solvers.heat_graph import HeatGraph
from parpme.solvers.local import KERNELS as LOCAL_KERNELS
from parpme.solvers.local import LEAST_STORAGE_SLOPE, FoldedGraph, LocalIncrement
from parpme.solvers.residual import Equations
from parpme.solvers.stage import NEGLIGIBLE, Stage
from parpme.terms.accounts import no_flows
from parpme.terms.bounds import Bounds, hull
from parpme.terms.local.total import LocalTerms
from parpme.terms.operators.boundary_terms import BoundaryTerms
from parpme.terms.operators.term import Terms, boundary_range, boundary_terms, exchange_rate, frozen_at

STIFF = 1e7
"""From this γ ν φ' on, the rounding of φ(u) - φ(ū), times that, nears the solver's tolerance."""


@dataclass(frozen=True)
class AssemblyTuning:
    """How ū and the size of the solution are chosen. The values are what worked on the tests of long steps."""

    most_amplified: float = 10.0
    """Local terms widen a distance in L1 by 1 / (1 - γ f'), and a step keeps γ f' below 0.9."""
    far_from_centre: float = 4.0
    """u is far from ū if the gap is so many times its own range. Another ū then has clearly more digits."""
    most_added: float = 1 / 16
    """Walls and local terms add at most this share of a full range to the size. In a long step they nearly cancel."""


ASSEMBLY = AssemblyTuning()


class StageData(NamedTuple):
    """Of a stage: the bounds for u, its equilibrium ū, and ρ's L1 distance from that and its total.

    `boundary_values` are those that u meets, and `usual` is the range that u and they have had.
    """

    low: float
    high: float
    centre: float
    distance: float
    total: float
    boundary_values: BoundaryRange
    usual: Range

    @property
    def is_at_rest(self) -> bool:
        """Whether u is ū."""
        return self.high - self.low <= NEGLIGIBLE


class Assembler:
    """Assembles the equations for the stages of some terms, with the local ones. All methods are collective."""

    def __init__(self, terms: Terms, local: LocalTerms) -> None:
        self._terms, self._local, self._mesh = terms, local, local.mesh
        self._bounds, self._storage = Bounds(terms, local), local.storage
        self._is_uniform = all(term.spec.is_uniform for term in terms)  # Then no wall is weak.
        self._is_symmetric = all(term.spec.is_symmetric for term in terms)  # Then nothing is carried about.
        self._right = self._mesh.field()
        load(
            self._mesh.comm,
            *KERNELS,
            *LOCAL_KERNELS if local else (),
            *() if local.storage.is_identity else HEAT_KERNELS,
        )

    def measure(self, stage: Stage) -> StageData:
        """What ρ and the boundary say of the solution."""
        (low, high, total), values = self._storage.extremes(stage.rho), boundary_range(self._terms, stage.time)
        mean, near, usual = self._storage.mean_level(total), stage.near or stage.seen, values.enclose(*stage.seen)
        low, high = self._bounds.implicit_stage((low, high), usual, stage.time, stage.local_time, stage.gamma)
        if self._bounds.may_compress and self._storage.is_identity and not math.isfinite(high - low):
            low, high = self._by_contraction(stage, low, high)
        if self._local and stage.local_time:
            if values.is_empty:
                mean = self._local.bound(usual, mean, stage.local_time, stage.time, 1)
            if not self._local.is_uniform:  # That may be where a source takes the cells that have no sink.
                mean = min(max(mean, near[0]), near[1])
            if stage.moving is not None:  # The local terms leave the other cells as they are.
                low, high = hull((low, high), stage.seen)
        centre = values.equilibrium(min(max(mean, low), high))
        low, high = values.enclose(low, high)
        # Behind weak walls, or in parts that do not move, u can be nearly level and far from the equilibrium.
        may_stay_away = stage.moving is not None if values.is_empty else not self._is_uniform
        if may_stay_away and self._loses_digits(centre, near, usual, stage):
            centre = min(max((near[0] + near[1]) / 2, low), high)
        return StageData(low, high, centre, self._storage.distance(stage.rho, centre), total, values, usual)

    def _by_contraction(self, stage: Stage, low: float, high: float) -> Range:
        """Bounds that hold however long a stage compresses u: in L1 it contracts, also towards a constant z."""
        mesh, z = self._mesh, min(max(0.0, low), high)
        radius, rate = mesh.distance(stage.rho, z), mesh.field()
        for term, boundary in zip(frozen_at(self._terms, stage.time), boundary_terms(self._terms, stage.time)):
            term.operator.act(boundary, term.phi, z, mesh.field(), rate)
            radius += stage.gamma * term.weight * mesh.distance(rate)
        if self._local and stage.local_time:
            most = max(abs(self._local.extreme(z, stage.time, sign)) for sign in (-1, 1))
            radius = ASSEMBLY.most_amplified * (radius + stage.local_time * most * mesh.population)
        return max(low, z - radius), min(high, z + radius)

    def _loses_digits(self, centre: float, near: Range, usual: Range, stage: Stage) -> bool:
        """Whether the stage is stiff, and u far from ū."""
        is_far = max(near[0] - centre, centre - near[1]) > ASSEMBLY.far_from_centre * (near[1] - near[0])
        terms = frozen_at(self._terms, stage.time)
        return is_far and stage.gamma * exchange_rate(terms, *usual) > STIFF * self._storage.amount(*usual)

    def assemble(self, stage: Stage, data: StageData) -> tuple[Equations, Graph, float]:
        """The equations, their graph, and the size of the solution. The next call overwrites their ρ."""
        mesh, values = self._mesh, data.boundary_values
        phis = [compiled(term.phi.on(*stage.seen)) for term in self._terms]
        boundaries, increment = boundary_terms(self._terms, stage.time), self._increment(stage, data)
        factors = [stage.gamma * term.weight * term.operator.diagonal for term in frozen_at(self._terms, stage.time)]
        graph = self._graph(
            phis, factors, self._weights(stage, boundaries), data, increment if stage.is_stiff else None
        )
        may_raise = bool(increment) or any(isinstance(term.phi, General) for term in self._terms)
        spread = self._storage.amount(data.low, data.high)
        size = values.size_from(mesh.localised(data.distance, spread))
        most = ASSEMBLY.most_added * spread * mesh.occupied(size, spread)
        rho, centre, noise = self._right_side(stage.rho, data.centre)
        links = [
            partial(term.nonlinear_links.add, boundary, base=data.centre, scale=c) if term.nonlinear_links else None
            for term, boundary, c in zip(self._terms, boundaries, factors)
        ]
        equations = Equations(rho, centre, size, graph, may_raise, boundaries, links, noise=noise)
        if increment:
            added = increment.size_at_centre()
            equations = replace(
                equations, scale=equations.scale + added, has_local_terms=True,
                local=None if stage.is_stiff else increment, noise=noise + increment.noise(),
                has_growing_tails=stage.may_grow and any(phi.slope(np.zeros(1))[0] for phi in graph.phis),
            )  # fmt: skip
            size += min(added, most)
        if not (self._is_symmetric and (values.is_empty or values.low == values.high == data.centre)):
            before = None if self._is_symmetric else equations.rho.copy()  # It may be the right side itself.
            self._right[:] = equations.rho
            inflows = self._add_inflow(stage, data.centre, boundaries, phis, graph)
            if before is None:
                added = sum(map(abs, inflows))
            else:
                added = mesh.distance(np.subtract(before, self._right, out=before))
            equations = replace(equations, rho=self._right, scale=equations.scale + added, inflows=inflows)
            size += min(added, most)
        if mesh.masses is not None and self._is_symmetric:
            most = (data.distance + equations.scale) / (LEAST_STORAGE_SLOPE if increment else 1.0)
            equations = replace(equations, most=2 * most)
        return equations, graph, size

    def _graph(
        self, phis: list[Phi], factors: list[float], weights: list[np.ndarray], data: StageData,
        folded: LocalIncrement | None,
    ) -> Graph:  # fmt: skip
        is_folded = folded and self._storage.is_identity
        if len(phis) > 1 and self._terms[len(phis) - 1].carries_content and not is_folded:
            others = partial(self._graph, phis[:-1], factors[:-1], data=data, folded=None)
            return CarryingGraph(others, weights, phis[-1].about(data.centre, data.low, data.high), factors[-1])
        if isinstance(self._storage, Enthalpy):
            (phi,), (factor,) = phis, factors
            return HeatGraph(self._storage, phi, factor, data.centre, data.low, data.high, weights)
        if folded:
            return FoldedGraph(phis, factors, folded, weights)
        return Graph(phis, factors, data.centre, data.low, data.high, weights)

    def _right_side(self, rho: np.ndarray, level: float) -> tuple[np.ndarray, float, float]:
        """ρ, and the ū of a level. One that differs between cells is taken from ρ, and leaves its rounding as noise."""
        if not isinstance(centre := self._storage.content(level), np.ndarray):
            return self._mesh.outside_as(centre, rho), centre, 0.0
        self._mesh.blank(np.subtract(rho, centre, out=self._right), 0.0)
        return self._right, 0.0, EPS * self._storage.magnitude(level, level)

    def _increment(self, stage: Stage, data: StageData) -> LocalIncrement | None:
        if not (self._local and stage.local_time):
            return None
        return LocalIncrement(
            self._local,
            stage.local_time,
            stage.time,
            self._storage.about(data.centre),
            data.centre,
            data.low,
            data.high,
            data.usual,
            stage.moving,
        )

    def _weights(self, stage: Stage, boundaries: list[BoundaryTerms]) -> list[np.ndarray]:
        """For each term, a field of each cell's c over the usual one. Empty if those are all 1."""
        if stage.moving is None and self._is_uniform:
            return []
        weights = (
            b.diagonal.relative if stage.moving is None else b.diagonal.relative * stage.moving for b in boundaries
        )
        return [w if isinstance(w, np.ndarray) else np.full(self._mesh.size, w) for w in weights]

    def _add_inflow(
        self, stage: Stage, centre: float, boundaries: list[BoundaryTerms], phis: list[Phi], graph: Graph
    ) -> list[float]:
        """Add γ b to the right side, and return its sum for each wall."""
        flows = no_flows(self._mesh.region.wall_count)
        with self._mesh.comm.sharing_errors():
            for term, terms, phi, shifted in zip(frozen_at(self._terms, stage.time), boundaries, phis, graph.phis):
                shifted = term.phi_at_links(terms, shifted)
                flows += (terms if stage.moving is None else terms.restricted_to(stage.moving)).add_inflow(
                    lambda g, phi=shifted: phi(g - centre), phi.at(centre), stage.gamma * term.weight, self._right  # type: ignore[misc]
                )  # fmt: skip
        return self._mesh.comm.sum(*flows.tolist())
