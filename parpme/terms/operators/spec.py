"""Choose how a sum of Lévy operators is applied: by which backend, and on a plain box or on a domain."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme.discretisation.boundaries import BOUNDARIES, Alternating
from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.partition import Partition
from parpme.distributed.runtime import check_index_width
from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.assembled import Assembled
from parpme.terms.operators.backend import Backend, LevySum, Summand
from parpme.terms.operators.domain import DomainOperator
from parpme.terms.operators.fft.convolution import Convolution
from parpme.terms.operators.matrix_free import MatrixFree
from parpme.terms.operators.medium import Medium
from parpme.terms.operators.multilevel.assembled import AssembledMultilevel
from parpme.terms.operators.multilevel.backend import Multilevel
from parpme.terms.operators.operator import Memory, Operator, OperatorSpec

BACKENDS: dict[str, type[Backend]] = {
    "aij": Assembled,
    "stencil": MatrixFree,
    "multilevel": Multilevel,
    "multilevel-aij": AssembledMultilevel,
    "fft": Convolution,
}
"""By the names that `solver.backend` takes. "auto" takes the first that suits."""
AUTO = "auto"


class Wish(NamedTuple):
    """The backend that a user asks for, and the operators that must have fitted weights, if that is settled.

    It is for a run that is resumed, and for the grids of a study: all other operators then get exact weights.
    """

    name: str = AUTO
    fitted: frozenset[str] | None = None

    def backend_for(self, levy: LevySum) -> str:
        """The name of the one that applies a sum on a box."""
        allowed = BACKENDS
        if self.fitted is not None:
            allowed = {name: kind for name, kind in BACKENDS.items() if kind.is_exact}
            if any(summand.key in self.fitted for summand in levy.summands):
                fitting = [name for name in BACKENDS if name not in allowed]
                name = self.name if self.name in fitting else fitting[0]
                with suppress(InputError):  # The caller sees from the spec that it could not be had.
                    if BACKENDS[name].can_apply(levy):
                        return name
        if self.name in allowed and allowed[self.name].can_apply(levy):
            return self.name
        return next(name for name, kind in allowed.items() if kind.suits(levy) and kind.can_apply(levy))


def spec_of(levy: LevySum, wish: Wish = Wish()) -> OperatorSpec:  # noqa: B008
    """The spec of a sum, with the backend that is wished for if it can be had."""
    return (_BoxSpec if levy.region.is_plain else _DomainSpec)(levy, wish)


class _LevySpec(OperatorSpec):
    """What follows from the weights, and from the dearest backend that applies them."""

    def __init__(self, levy: LevySum, wish: Wish, name: str) -> None:
        self.levy, self._wish, self.name, self.backend = levy, wish, name, BACKENDS[name]
        self.region, self.rate, self.reach = levy.region, levy.weights.total, levy.weights.reach
        self.cost, self.uses_pencils = self.backend.cost(levy), self.backend.uses_pencils
        self.can_crop, self.coarsens_by_axis = levy.is_one_stencil, isinstance(levy.weights, Stencil)

    @property
    def slowest_rate(self) -> float:
        """By short jumps, and by those longer than a quarter of the box."""
        cells = self.region.grid.cells
        return super().slowest_rate + self.levy.weights.beyond([max(cells) // 4] * len(cells))

    def link_weights(self, mesh: Mesh, axis: int) -> np.ndarray | float:
        inside, total = mesh.geometry.inside(), mesh.field()
        for factor, weights, origin, key in self.levy.summands:
            if origin.is_local and isinstance(weights, Stencil):
                total += factor * weights.star[axis] * Medium(mesh, origin.medium, f"{key}.conductivity").values(inside)
        return total * (mesh.cells[axis] / self.region.grid.cells[axis]) ** 2

    def coarsened(self, cells: Sequence[int]) -> OperatorSpec:
        return spec_of(self.levy.coarsened(cells))

    def cropped(self, cells: Sequence[int], value: float) -> OperatorSpec:
        return spec_of(replace(self.levy, region=self.region.box(BOUNDARIES["exterior"], cells, value)), self._wish)


class _BoxSpec(_LevySpec):
    def __init__(self, levy: LevySum, wish: Wish) -> None:
        super().__init__(levy, wish, wish.backend_for(levy))
        self.fitted = frozenset(s.key for s in levy.summands if not (self.backend.is_exact or s.origin.is_local))
        self.has_sweep = self.backend.has_sweep

    def build(self, mesh: Mesh) -> Operator:
        return self.backend(self.levy, mesh)

    def memory(self, partition: Partition) -> Memory:
        return self.backend.memory(self.levy, partition)

    def check_fit(self, partition: Partition, ranks_on_node: int, available: float) -> None:
        self.backend.check_fit(self.levy, partition, ranks_on_node, available)


class _DomainSpec(_LevySpec):
    """It has a part on the plain box for each kind of summand: local or not, and by its conductivity."""

    is_uniform = False

    def __init__(self, levy: LevySum, wish: Wish) -> None:
        kinds: dict[tuple[bool, int], list[Summand]] = {}
        for summand in levy.summands:
            kinds.setdefault((summand.origin.is_local, id(summand.origin.medium)), []).append(summand)
        mirror = Alternating() if levy.region.definition == "spectral" else None
        specs = [
            _BoxSpec(LevySum(levy.region.box(None if is_local else mirror), tuple(summands), levy.seeds), wish)
            for (is_local, _), summands in kinds.items()
        ]
        dearest = max(specs, key=lambda spec: (spec.uses_pencils, bool(spec.fitted), spec.cost))
        super().__init__(levy, wish, dearest.name)
        self.fitted = frozenset().union(*(spec.fitted for spec in specs))
        self._parts = [(spec.backend, spec.levy) for spec in specs]
        self.has_sweep = self.backend.has_sweep and levy.is_one_stencil

    def build(self, mesh: Mesh) -> Operator:
        return DomainOperator(self._parts, mesh)

    def memory(self, partition: Partition) -> Memory:
        return DomainOperator.memory(self._parts, self.region, partition)

    def check_fit(self, partition: Partition, ranks_on_node: int, available: float) -> None:
        for backend, levy in self._parts:
            if wide := DomainOperator.wider_box(backend, levy, self.region, partition):
                grid = wide.levy.region.grid
                sides = " × ".join(map(str, grid.cells))
                check_index_width(grid.size, f"The data that jumps meet outside are summed on a box of {sides}.")
            # Its weights are kept twice, with and without the domain.
            backend.check_fit(levy, partition, ranks_on_node, available / 2)
