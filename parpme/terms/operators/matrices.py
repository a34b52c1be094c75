"""PETSc matrices for fields: products with arrays, shells, and stencils that are assembled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parpme.discretisation.boundaries import Boundary
from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.halo import stored_offsets
from parpme.distributed.layout import Layout
from parpme.distributed.runtime import PETSc
from parpme.distributed.timing import OPERATOR, count_cells

BATCH = 2**19
"""Matrix entries that are built at a time."""


class Product:
    """A PETSc Mat that is applied to fields. Its `columns` have the layout of its rows, unless they are given."""

    def __init__(self, layout: Layout, mat: Any, columns: Layout | None = None) -> None:
        self._layouts, self.mat, self._is_lent = (columns or layout, layout), mat, False
        self._x, self._y = self._borrowers()

    def _borrowers(self) -> list[Any]:
        """Two vectors to lend arrays to. Their own memory is never touched, and so never taken."""
        return [layout.vector(np.empty(layout.size)) for layout in self._layouts]

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = mat x, by MatMult."""
        if self._is_lent:  # A product was cut short, which leaves the vectors locked and with its arrays.
            self._x.destroy()
            self._y.destroy()
            self._x, self._y = self._borrowers()
        self._is_lent = True
        self._x.placeArray(x)
        self._y.placeArray(y)
        self.mat.mult(self._x, self._y)
        self._x.resetArray()
        self._y.resetArray()
        self._is_lent = False

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """The same, timed and counted as the product of an operator."""
        with OPERATOR:
            self.multiply(x, y)
        count_cells(len(x))

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for item in (self._x, self._y, self.mat):
            item.destroy()


class Shell:
    """The context of a shell Mat that works on arrays."""

    def __init__(self, multiply: Callable[[np.ndarray, np.ndarray], None]) -> None:
        self._multiply = multiply

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        """PETSc's MatMult."""
        self._multiply(x.getArray(readonly=True), y.getArray())


def assemble(
    layout: Layout, boundary: Boundary, stencil: Stencil, diagonal: float, factors: np.ndarray | None = None
) -> Any:
    """W + diagonal as a matrix in the ordering of the layout's DMDA, allocated exactly from its CSR arrays.

    The weights may have `factors`, indexed [offset, cell]. The caller destroys the matrix.
    """
    offsets = np.vstack([stored_offsets(stencil), np.zeros(3, dtype=int)])
    values = np.append(stencil.values, diagonal) * (-1.0) ** (boundary.alternates * offsets.sum(axis=1))
    mat = assemble_rows(layout, layout, boundary, offsets, values, factors=factors)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return mat


def assemble_rows(
    layout: Layout, columns: Layout, boundary: Boundary, offsets: np.ndarray, values: np.ndarray, *,
    stride: int = 1, factors: np.ndarray | None = None,
) -> Any:  # fmt: skip
    """The matrix whose row for cell i has `values` in the columns' cells stride · i + offsets (z, y, x).

    All values but the last may have `factors`. The caller destroys the matrix.
    """
    from scipy import sparse

    sizes = np.diff(columns.partition.boxes()).prod(axis=(1, 2))
    firsts = np.cumsum(sizes) - sizes
    batches = []
    for rows in np.array_split(np.arange(layout.size), layout.size * len(values) // BATCH + 1):
        cells = np.array(np.unravel_index(rows, layout.shape)) + layout.box[:, :1]
        ends = [
            boundary.fold(stride * cell[:, None] + offset, n, axis)
            for cell, offset, n, axis in zip(cells, offsets.T, columns.partition.shape, (2, 1, 0))
        ]
        row, entry = np.nonzero((ends[0] >= 0) & (ends[1] >= 0) & (ends[2] >= 0))
        owner, index = columns.partition.locate([end[row, entry] for end in ends])
        entries = values[entry] * (
            1 if factors is None else np.vstack([factors[:, rows], np.ones(len(rows))])[entry, row]
        )
        # Jumps that fold onto the same cell add up here.
        batches.append(sparse.csr_matrix((entries, (row, firsts[owner] + index)), (len(rows), columns.count)))
    block = sparse.vstack(batches, format="csr")
    batches.clear()
    csr = (block.indptr.astype(PETSc.IntType, copy=False), block.indices.astype(PETSc.IntType, copy=False), block.data)
    shape = (layout.size, layout.count), (columns.size, columns.count)
    mat = PETSc.Mat().createAIJ(shape, csr=csr, comm=layout.comm.petsc)
    mat.assemble()
    return mat
