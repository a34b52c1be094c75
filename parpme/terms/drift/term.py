"""The terms that a drift adds to the equation: one if F is known to be monotone, and else one for each of its parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from parpme.data.averages import scattered
from parpme.distributed.partition import Partition
from parpme.mesh.enthalpy import Enthalpy, HeatContent
from parpme.mesh.mesh import Mesh
from parpme.mesh.storage import Storage
from parpme.model.glance import Glance, sampled_signal
from parpme.model.phi import General, Linear, Phi
from parpme.model.phi.split import split
from parpme.model.problem import Problem
from parpme.model.region import Region
from parpme.model.settings import Time
from parpme.model.signal import Signal
from parpme.terms.bounds import LARGEST
from parpme.terms.drift.moving_body import MovingBody, check_body
from parpme.terms.drift.operator import DriftOperator, Limiter
from parpme.terms.operators.boundary_terms import BoundaryTerms
from parpme.terms.operators.operator import Memory, Operator, OperatorSpec
from parpme.terms.operators.term import OperatorTerm, PlannedTerm

POINTS, TIMES = 1024, 17
"""The samples that tell the usual speed. It is only a scale: limits on the steps go by the flows themselves."""


@dataclass(frozen=True, eq=False)
class DriftSpec(OperatorSpec):
    """The operator of a velocity, whose parts are its `signals`, times a `sign`. For `fades`, see `Openings`."""

    region: Region
    rate: float
    signals: Sequence[Signal] = field(kw_only=True)
    sign: int = 1
    fades: bool = True

    name = "upwind"
    is_symmetric = is_uniform = False
    cost = 4.0
    """A limited product takes about so many fused stages of the Laplacian."""

    def build(self, mesh: Mesh) -> Operator:
        kind = MovingBody if self.region.body else DriftOperator
        return kind(mesh, self.signals, self.sign, self.rate, fades=self.fades)

    def memory(self, partition: Partition) -> Memory:
        """It keeps the flows twice, ν in three forms, and the compression; all that for two times if b varies.

        Building it takes the flows through both faces of each cell along each axis, and the sums that make ν.
        """
        size, dimension = 8 * math.prod(partition.largest), self.region.grid.dimension
        moments = 1 + any(part.varies for part in self.signals)
        return Memory(size * (moments * (2 * dimension + 4) + dimension * (moments - 1)), size * (2 * dimension + 8))

    @property
    def slowest_rate(self) -> float:
        return self.rate / self.region.grid.span

    def speed(self, axis: int, points: Sequence[np.ndarray], t: float) -> float:
        return self.sign * float(self.signals[axis](points, t)[0])

    def coarsened(self, cells: Sequence[int]) -> OperatorSpec:
        shrinking = max(cells) / max(self.region.grid.cells)
        return replace(self, region=self.region.coarsened(cells), rate=self.rate * shrinking)


@dataclass(frozen=True)
class DriftTerm(PlannedTerm):
    """The term -div(b φ(u)). One that `is_limited` has the correction of second order."""

    is_limited: bool = field(default=False, kw_only=True)

    @property
    def is_monotone(self) -> bool:
        return not self.is_limited

    @property
    def has_nonlinear_links(self) -> bool:
        return self.is_limited

    @property
    def carries_content(self) -> bool:
        return isinstance(self.phi, Linear | HeatContent)

    def on(self, operator: Operator, storage: Storage) -> OperatorTerm:
        assert isinstance(operator, DriftOperator)
        return _BuiltDrift(
            self.spec, HeatContent(storage) if isinstance(storage, Enthalpy) else self.phi, self.weight,
            is_limited=self.is_limited, operator=operator, storage=storage,
            nonlinear_links=Limiter(operator) if self.is_limited else None,
        )  # fmt: skip


@dataclass(frozen=True)
class _BuiltDrift(OperatorTerm, DriftTerm):
    def act(self, boundary: BoundaryTerms, base: float, v: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The upwind flows and their correction, in one pass."""
        assert isinstance(self.operator, DriftOperator)
        self.operator.carry(boundary.time, v, out, is_limited=self.is_limited)
        return self.operator.add_inflow(boundary, self.phi, base, out) - boundary.outflow(v)


def drift_terms(problem: Problem, region: Region, time: Time, *, is_limited: bool) -> list[PlannedTerm]:
    """The terms of a problem's drift, with the θ of its `time`."""
    if problem.drift is None:
        return []
    flux, (start, end) = problem.drift.flux, time.interval
    if region.body:
        check_body(region.body, has_flux=flux is not None)
    points = scattered(region.grid, POINTS)
    times = np.linspace(start, end, TIMES).tolist() if end < math.inf else [start]
    rate = sum(
        np.abs(sampled_signal(part.sketch, points, times if part.varies else times[:1])).max(initial=0) / h
        for part, h in zip(problem.velocity, region.frame.spacing)
    )
    fades = not region.grid.is_unbounded or Glance.at(problem, time).fades
    spec = DriftSpec(region, float(rate) or 1 / min(end - start, LARGEST), signals=problem.velocity, fades=fades)
    flux = flux or Linear()
    parts = [flux] if isinstance(flux, Phi) and not isinstance(flux, General) else split(flux)
    return [
        DriftTerm(replace(spec, sign=sign), part, float(time.theta), is_limited=is_limited)
        for part, sign in zip(parts, (1, -1))
    ]
