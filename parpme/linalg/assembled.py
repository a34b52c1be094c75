"""The `aij` backend."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from parpme.discretisation.boundaries import Boundary
from parpme.discretisation.weights.stencil import Stencil, stencil_on_box
from parpme.distributed.layout import Layout
from parpme.distributed.partition import Partition
from parpme.distributed.runtime import PETSc
from parpme.errors import InputError, format_bytes
from parpme.linalg.lattice import stored_offsets
from parpme.linalg.operator import DiscreteOperator, Memory

if TYPE_CHECKING:
    from parpme.linalg.spec import OperatorSpec

BATCH = 2**19  # Matrix entries built at a time.


class Assembled(DiscreteOperator):
    """An AIJ matrix."""

    def __init__(self, spec: "OperatorSpec", layout: Layout) -> None:
        super().__init__(spec, layout)
        self.stencil = stencil_on_box(spec.weights, layout.cells, spec.domain.boundary)
        self.diagonal = self.stencil.total
        self.mat = assemble(layout, spec.domain.boundary, self.stencil, -self.diagonal)

    @staticmethod
    def memory(spec: "OperatorSpec", partition: Partition) -> Memory:
        entries = _entries(spec, partition)
        return Memory(12 * entries + 24 * math.prod(partition.largest), 14 * entries + 60e6)

    @staticmethod
    def check_fit(spec: "OperatorSpec", partition: Partition, ranks_on_node: int, available: float) -> None:
        entries = _entries(spec, partition)
        if 26 * entries * ranks_on_node > available or entries >= 2**31:
            total = entries * math.prod(partition.parts)
            raise InputError(
                f"the assembled matrix would have {total:.2g} entries and take {format_bytes(12 * total)}, and twice "
                f'that to build; a node has {format_bytes(available)}. Use "auto", which stores no matrix.',
                "solver.backend",
            )


def _entries(spec: "OperatorSpec", partition: Partition) -> float:
    """Entries in the largest rank's rows."""
    return math.prod(partition.largest) * min(spec.row_length + 1, spec.domain.grid.size)


def assemble(
    layout: Layout, boundary: Boundary, stencil: Stencil, diagonal: float, factors: np.ndarray | None = None
) -> Any:
    """W + diagonal as a matrix in the ordering of the layout's DMDA, allocated exactly from its CSR arrays.

    The weights may have `factors`, indexed [offset, cell]. The caller destroys the matrix.
    """
    from scipy import sparse

    offsets = np.vstack([stored_offsets(stencil), np.zeros(3, dtype=int)])
    values = np.append(stencil.values, diagonal) * (-1.0) ** (boundary.alternates * offsets.sum(axis=1))
    sizes = np.diff(layout.partition.boxes()).prod(axis=(1, 2))
    firsts = np.cumsum(sizes) - sizes
    batches = []
    for rows in np.array_split(np.arange(layout.size), layout.size * len(values) // BATCH + 1):
        cells = np.array(np.unravel_index(rows, layout.shape)) + layout.box[:, :1]
        ends = [
            boundary.fold(cell[:, None] + offset, n, axis)
            for cell, offset, n, axis in zip(cells, offsets.T, layout.partition.shape, (2, 1, 0))
        ]
        row, entry = np.nonzero((ends[0] >= 0) & (ends[1] >= 0) & (ends[2] >= 0))
        owner, index = layout.partition.locate([end[row, entry] for end in ends])
        entries = values[entry] * (
            1 if factors is None else np.vstack([factors[:, rows], np.ones(len(rows))])[entry, row]
        )
        # Jumps that fold onto the same cell add up here.
        batches.append(sparse.csr_matrix((entries, (row, firsts[owner] + index)), (len(rows), layout.count)))
    block = sparse.vstack(batches, format="csr")
    batches.clear()
    csr = (block.indptr.astype(PETSc.IntType, copy=False), block.indices.astype(PETSc.IntType, copy=False), block.data)
    shape = (layout.size, layout.count)
    mat = PETSc.Mat().createAIJ((shape, shape), csr=csr, comm=layout.comm.petsc)
    mat.assemble()
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return mat
