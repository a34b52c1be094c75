"""The `stencil` backend."""

import math
from typing import TYPE_CHECKING

import numpy as np

from parpme.discretisation.weights.stencil import Stencil, stencil_on_box
from parpme.distributed.jit import SINGLE
from parpme.distributed.layout import Layout
from parpme.distributed.partition import Partition
from parpme.distributed.timing import OPERATOR, count_cells
from parpme.linalg.lattice import Lattice
from parpme.linalg.operator import DiscreteOperator, Memory, Shell
from parpme.linalg.sweep import Sweep

if TYPE_CHECKING:
    from parpme.linalg.spec import OperatorSpec


class MatrixFree(DiscreteOperator):
    """A shell Mat over compiled stencil kernels."""

    fuses = has_single = True

    def __init__(self, spec: "OperatorSpec", layout: Layout) -> None:
        super().__init__(spec, layout)
        self.stencil = stencil_on_box(spec.weights, layout.cells, spec.domain.boundary)
        self.diagonal = diagonal = self.stencil.total
        self.lattice = lattice = Lattice(layout, spec.domain.boundary, self.stencil)
        self.mat = layout.shell(Shell(lambda x, y: lattice.apply(x, y, own=-diagonal, neighbours=1.0)))

    @staticmethod
    def memory(spec: "OperatorSpec", partition: Partition) -> Memory:
        """Only the links of the cells near a block's faces are stored."""
        grid, block = spec.domain.grid, partition.largest
        reach = spec.weights.reach or max(grid.cells)
        rim = min(1.0, sum(reach / side for side, n in zip(block, partition.shape) if n > 1) / grid.dimension)
        links = math.prod(block) * rim * spec.row_length / (1 if isinstance(spec.weights, Stencil) else 2)
        return Memory(24 * links, 60 * links)

    def average(self, x: np.ndarray, y: np.ndarray) -> None:
        with OPERATOR:
            self.lattice.apply(x, y, own=0.0, neighbours=1 / self.diagonal)
        count_cells(len(x))

    def load_single(self) -> None:
        self.lattice.load(SINGLE)

    def sweep(self) -> Sweep:
        return Sweep(self.lattice)

    def outflow(self, x: np.ndarray) -> float:
        halo, killing = self.lattice.halo, self.lattice.stencil.killing
        return float(halo.exit_rates @ x[halo.exits] + (killing * x.sum() if killing else 0.0))

    def destroy(self) -> None:
        super().destroy()
        self.lattice.destroy()
