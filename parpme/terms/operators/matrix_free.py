"""The `stencil` backend."""

import math

import numpy as np

from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.jit import SINGLE
from parpme.distributed.partition import Partition
from parpme.distributed.timing import OPERATOR, count_cells
from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.backend import WORTH_A_STENCIL, Backend, LevySum
from parpme.terms.operators.lattice import Lattice
from parpme.terms.operators.matrices import Shell
from parpme.terms.operators.operator import Memory
from parpme.terms.operators.sweep import Sweep

MOST_WEIGHTS = 5000
"""A longer stencil would take minutes for what an FFT does at once."""


class MatrixFree(Backend):
    """A shell Mat over compiled stencil kernels."""

    has_sweep = has_single = True

    def __init__(self, levy: LevySum, mesh: Mesh) -> None:
        super().__init__(levy, mesh)
        self.stencil = levy.stencil()
        self.diagonal = diagonal = self.stencil.total
        self.lattice = lattice = Lattice(mesh, self.boundary, self.stencil)
        self.mat = mesh.shell(Shell(lambda x, y: lattice.apply(x, y, own=-diagonal, neighbours=1.0)))

    @staticmethod
    def can_apply(levy: LevySum) -> bool:
        if not Backend.can_apply(levy):
            return False
        if levy.row_length > MOST_WEIGHTS:
            raise InputError(
                f'{levy.row_length:,} weights are too many for a stencil. Use "fft" or "auto".', "solver.backend"
            )
        return True

    @staticmethod
    def suits(levy: LevySum) -> bool:
        return levy.weights.reach is not None and levy.row_length <= WORTH_A_STENCIL

    @staticmethod
    def memory(levy: LevySum, partition: Partition) -> Memory:
        """Only the links of the cells near a block's faces are stored."""
        grid, block = levy.region.grid, partition.largest
        reach = levy.weights.reach or max(grid.cells)
        rim = min(1.0, sum(reach / side for side, n in zip(block, partition.shape) if n > 1) / grid.dimension)
        links = math.prod(block) * rim * levy.row_length / (1 if isinstance(levy.weights, Stencil) else 2)
        return Memory(24 * links, 60 * links)

    def average(self, x: np.ndarray, y: np.ndarray) -> None:
        with OPERATOR:
            self.lattice.apply(x, y, own=0.0, neighbours=1 / self.diagonal)
        count_cells(len(x))

    def apply_weights(self, x: np.ndarray, y: np.ndarray, mask: np.ndarray | None) -> bool:
        self.lattice.apply(x, y, own=0.0, neighbours=1.0, g=None if mask is None else x, scale=mask)
        return True

    def load_single(self) -> None:
        self.lattice.load(SINGLE)

    def sweep(self) -> Sweep:
        return Sweep(self.lattice, self.mesh)

    def outflow(self, x: np.ndarray) -> float:
        halo, killing = self.lattice.halo, self.lattice.stencil.killing
        return float(halo.exit_rates @ x[halo.exits] + (killing * x.sum() if killing else 0.0))
