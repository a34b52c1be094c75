"""The `aij` backend."""

import math

from parpme.distributed.partition import Partition
from parpme.errors import InputError, format_bytes
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.backend import Backend, LevySum
from parpme.terms.operators.matrices import assemble
from parpme.terms.operators.operator import Memory


class Assembled(Backend):
    """An AIJ matrix."""

    is_assembled = True

    def __init__(self, levy: LevySum, mesh: Mesh) -> None:
        super().__init__(levy, mesh)
        self.stencil = levy.stencil()
        self.diagonal = self.stencil.total
        self.mat = assemble(mesh, self.boundary, self.stencil, -self.diagonal)

    @staticmethod
    def can_apply(levy: LevySum) -> bool:
        return levy.is_listable

    @staticmethod
    def memory(levy: LevySum, partition: Partition) -> Memory:
        return matrix_memory(_entries(levy, partition), partition)

    @staticmethod
    def check_fit(levy: LevySum, partition: Partition, ranks_on_node: int, available: float) -> None:
        check_entries(_entries(levy, partition), partition, ranks_on_node, available)


def matrix_memory(entries: float, partition: Partition) -> Memory:
    """The memory of a matrix with so many entries on the largest rank."""
    return Memory(12 * entries + 24 * math.prod(partition.largest), 14 * entries + 60e6)


def check_entries(entries: float, partition: Partition, ranks_on_node: int, available: float) -> None:
    """Refuse such a matrix if a node cannot hold it, or PETSc cannot number its entries."""
    if 26 * entries * ranks_on_node > available or entries >= 2**31:
        total = entries * math.prod(partition.parts)
        raise InputError(
            f"the assembled matrix would have {total:.2g} entries and take {format_bytes(12 * total)}, and twice "
            f'that to build; a node has {format_bytes(available)}. Use "auto", which stores no matrix.',
            "solver.backend",
        )


def _entries(levy: LevySum, partition: Partition) -> float:
    """Entries in the largest rank's rows."""
    return math.prod(partition.largest) * min(levy.row_length + 1, levy.region.grid.size)
