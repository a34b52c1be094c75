"""A graded sum before it is built."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parpme.distributed.partition import Partition
from parpme.errors import InputError, format_bytes
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.graded.operator import Conductor, GradedOperator, jumps_for
from parpme.terms.operators.graded.sums import GradedSum
from parpme.terms.operators.operator import Memory, Operator, OperatorSpec
from parpme.terms.operators.spec import AUTO

FACES_COST = 4.0
"""The cost of a product with a weight for each face, over that of a fused step with the Laplacian."""
STENCIL, ASSEMBLED = "stencil", "aij"


class GradedSpec(OperatorSpec):
    """The spec of a sum, for which a user has asked for some `backend`."""

    is_uniform = False

    def __init__(self, levy: GradedSum, backend: str = AUTO) -> None:
        self.levy, self.region, self._is_assembled = levy, levy.region, backend == ASSEMBLED
        self._jumps = jumps = jumps_for(levy) if levy.nonlocal_ else None
        if backend not in ([AUTO] if jumps else [AUTO, STENCIL, ASSEMBLED]):
            raise InputError(
                f'"{backend}" needs a lattice of equal cells for this operator, and the grid is graded, radial or '
                'unbounded. Use "auto".',
                "solver.backend",
            )
        self.name = jumps.name if jumps else ASSEMBLED if self._is_assembled else STENCIL
        self.rate = float(sum(s.rate([2 / h**2 for h in levy.frame.spacing]) for s in levy.summands))
        self.cost = FACES_COST * bool(levy.by_medium) + (jumps.cost(levy) if jumps else 0)
        self.reach, self.uses_pencils = (None, jumps.uses_pencils) if jumps else (1, False)

    def build(self, mesh: Mesh) -> Operator:
        return GradedOperator(self.levy, mesh, is_assembled=self._is_assembled)

    def memory(self, partition: Partition) -> Memory:
        """The masses, ν and its parts, a scratch field, the faces and any conductivities; and the nonlocal part."""
        field, dimension = 8 * math.prod(partition.largest), self.region.grid.dimension
        media = sum(group[0].origin.medium is not None for group in self.levy.by_medium)
        kept, building = (4.5 + media + dimension * bool(self.levy.by_medium)) * field, (4 + 3 * dimension) * field
        jumps = self._jumps.memory(self.levy, partition) if self._jumps else Memory(0.0)
        return Memory(kept + jumps.kept + 3 * field * bool(self._jumps), max(building, jumps.building))

    def check_fit(self, partition: Partition, ranks_on_node: int, available: float) -> None:
        if self._jumps and (needed := self._jumps.memory(self.levy, partition).building) > available:
            longest = max(len(chain.masses) for chain in self.levy.chains.values())
            raise InputError(
                f"a nonlocal operator on an axis of {longest:,} cells, with those beyond the box, needs "
                f"{format_bytes(needed)}, and a node has {format_bytes(available)}. Use fewer, and grade them.",
                "grid.cells",
            )

    @property
    def slowest_rate(self) -> float:
        """The rate of the longest wave in the user's box."""
        box = self.region.own_grid.box
        rate = (math.pi / box.longest_side) ** 2
        return float(sum(summand.rate([rate] * box.dimension) for summand in self.levy.summands))

    def link_weights(self, mesh: Mesh, axis: int) -> np.ndarray | float:
        levy, total = replace(self.levy, region=mesh.region), mesh.field()
        for part in Conductor.local(levy, mesh):
            total += part.star(levy.frame).star[axis] * part.medium.values(mesh.geometry.inside())
        return total

    def coarsened(self, cells: Sequence[int]) -> OperatorSpec:
        return GradedSpec(replace(self.levy, region=self.region.coarsened(cells)))
