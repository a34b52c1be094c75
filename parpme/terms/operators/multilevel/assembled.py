"""The `multilevel-aij` backend: the same operator, with its stencils and filters as assembled matrices."""

import math
from typing import Any

import numpy as np

from parpme.distributed.communicator import Communicator
from parpme.distributed.layout import Layout
from parpme.distributed.partition import Partition
from parpme.distributed.redistribution import Redistribution
from parpme.distributed.runtime import PETSc
from parpme.terms.operators.assembled import check_entries, matrix_memory
from parpme.terms.operators.backend import LevySum
from parpme.terms.operators.matrices import Product, assemble_rows
from parpme.terms.operators.multilevel.backend import LevelProduct, Multilevel
from parpme.terms.operators.multilevel.grids import GridPair
from parpme.terms.operators.operator import Memory


class AssembledLevel:
    """A `LevelProduct` of AIJ matrices, whose PETSc options begin with a prefix and their name.

    Attributes
    ----------
    stencil, restriction, prolongation
        N, R and P.
    """

    def __init__(
        self, comm: Communicator, grids: GridPair, orthant: np.ndarray, returning: np.ndarray, prefix: str
    ) -> None:
        n, reach = grids.dimension, grids.level.reach
        fine, coarse = Layout(comm, grids.fine, n), Layout(comm, grids.coarse, n)
        offsets = np.indices([2 * reach + 1] * n).reshape(n, -1).T - reach
        weights = orthant[tuple(np.abs(offsets).T)]
        stencil = assemble_rows(fine, fine, grids.boundary, np.pad(offsets[:, ::-1], ((0, 0), (3 - n, 0))), weights)
        taps = math.prod(np.ix_(*(level.filter for level in grids.axes)))
        places = np.indices(np.shape(taps)).reshape(3, -1).T + grids.shifts
        restriction = assemble_rows(coarse, fine, grids.boundary, places, np.ravel(taps), stride=2)
        prolongation = restriction.transpose(PETSc.Mat())
        prolongation.scale(2**n)
        self.stencil = _configured(stencil, f"{prefix}stencil_")
        self.restriction = _configured(restriction, f"{prefix}restriction_")
        self.prolongation = _configured(prolongation, f"{prefix}prolongation_")
        self._products = [
            Product(fine, self.stencil),
            Product(coarse, self.restriction, fine),
            Product(fine, self.prolongation, coarse),
        ]
        self._return = Redistribution(comm, returning, grids.coarse.boxes())
        self._coarse, self._fine = coarse.field(), fine.field()

    def load(self, real: np.dtype) -> None:
        """PETSc has one precision, and needs nothing."""

    def descend(self, x: np.ndarray, y: np.ndarray, coarse: np.ndarray, factor: float, shift: float) -> None:
        """y = factor N x + shift x, and coarse = R x."""
        self._products[0].multiply(x, y)
        y *= factor
        y += shift * x
        self._products[1].multiply(x, coarse)

    def ascend(self, coarse: np.ndarray, y: np.ndarray) -> None:
        """y += P coarse."""
        self._return.forward(coarse, self._coarse)
        self._products[2].multiply(self._coarse, self._fine)
        y += self._fine

    def destroy(self) -> None:
        """Release the matrices."""
        for product in self._products:
            product.destroy()


def _configured(mat: Any, prefix: str) -> Any:
    """A matrix of the type that the options ask for. Assembling it lets it answer `mat_view`."""
    mat.setOptionsPrefix(prefix)
    if kind := PETSc.Options(prefix).getString("mat_type", ""):
        mat.convert(kind)
    mat.assemble()
    return mat


class AssembledMultilevel(Multilevel):
    """For PETSc's tools and options. It takes some kilobytes for each cell in 3D, and is much slower."""

    has_single = False

    def _level(self, depth: int, grids: GridPair, stencil: np.ndarray, returning: np.ndarray) -> LevelProduct:
        return AssembledLevel(self.mesh.comm, grids, stencil, returning, f"multilevel_{depth}_")

    @staticmethod
    def suits(levy: LevySum) -> bool:
        return False

    @staticmethod
    def cost(levy: LevySum) -> float:
        return _entries(levy, Partition.choose(levy.region.grid.cells, 1, pencils=False)) / levy.region.grid.size / 8

    @staticmethod
    def memory(levy: LevySum, partition: Partition) -> Memory:
        parts = Multilevel.memory(levy, partition), matrix_memory(_entries(levy, partition), partition)
        return Memory(sum(part.kept for part in parts), max(part.building for part in parts))

    @staticmethod
    def check_fit(levy: LevySum, partition: Partition, ranks_on_node: int, available: float) -> None:
        check_entries(_entries(levy, partition), partition, ranks_on_node, available)


def _entries(levy: LevySum, partition: Partition) -> float:
    """Entries in the largest rank's rows of all the matrices."""
    n = levy.region.grid.dimension
    return sum(
        (2 * grids.level.reach + 1) ** n * math.prod(grids.fine.largest)
        + 2 * grids.level.taps**n * math.prod(grids.coarse.largest)
        for grids in GridPair.chain(partition, levy.region.boundary, n)
    )
