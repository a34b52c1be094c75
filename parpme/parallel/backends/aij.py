"""The `aij` backend."""

from typing import Any

import numpy as np

from parpme.maths.grid import fold
from parpme.maths.weights.base import Weights
from parpme.maths.weights.stencil import Stencil, stencil_on_box
from parpme.parallel.backends.base import Backend
from parpme.parallel.lattice import stored_offsets
from parpme.parallel.layout import Layout
from parpme.parallel.runtime import PETSc

BATCH = 2**19  # Matrix entries built at a time.


class Assembled(Backend):
    """An AIJ matrix."""

    def __init__(self, layout: Layout, weights: Weights) -> None:
        super().__init__(layout, weights)
        self.stencil = stencil_on_box(weights, layout.cells, layout.boundary)
        self.total = self.stencil.total
        self.mat = assemble(layout, self.stencil)


def assemble(layout: Layout, stencil: Stencil) -> Any:
    """W - ν as a matrix in the ordering of the layout's DMDA, allocated exactly from its CSR arrays."""
    from scipy import sparse

    offsets = np.vstack([stored_offsets(stencil), np.zeros(3, dtype=int)])
    values = np.append(stencil.values, -stencil.total)
    sizes = np.diff(layout.partition.boxes()).prod(axis=(1, 2))
    firsts = np.cumsum(sizes) - sizes
    batches = []
    for rows in np.array_split(np.arange(layout.size), layout.size * len(values) // BATCH + 1):
        cells = np.array(np.unravel_index(rows, layout.shape)) + layout.box[:, :1]
        ends = [
            fold(cell[:, None] + offset, n, layout.boundary)
            for cell, offset, n in zip(cells, offsets.T, layout.partition.shape)
        ]
        row, entry = np.nonzero((ends[0] >= 0) & (ends[1] >= 0) & (ends[2] >= 0))
        owner, index = layout.partition.locate([end[row, entry] for end in ends])
        # Jumps that fold onto the same cell add up here.
        batches.append(sparse.csr_matrix((values[entry], (row, firsts[owner] + index)), (len(rows), layout.count)))
    block = sparse.vstack(batches, format="csr")
    batches.clear()
    csr = (block.indptr.astype(PETSc.IntType, copy=False), block.indices.astype(PETSc.IntType, copy=False), block.data)
    shape = (layout.size, layout.count)
    mat = PETSc.Mat().createAIJ((shape, shape), csr=csr, comm=layout.team.comm)
    mat.assemble()
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return mat
