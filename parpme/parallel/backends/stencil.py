"""The `stencil` backend."""

import numpy as np

from parpme.maths.weights.base import Weights
from parpme.maths.weights.stencil import stencil_on_box
from parpme.parallel.backends.base import Backend, Shell
from parpme.parallel.lattice import Lattice
from parpme.parallel.layout import Layout


class MatrixFree(Backend):
    """A shell Mat over compiled stencil kernels."""

    def __init__(self, layout: Layout, weights: Weights) -> None:
        super().__init__(layout, weights)
        self.stencil = stencil_on_box(weights, layout.cells, layout.boundary)
        self.total = total = self.stencil.total
        self.lattice = lattice = Lattice(layout, self.stencil)
        lattice.load_kernels()
        self.mat = layout.shell(Shell(lambda x, y: lattice.apply(x, y, -total, 1.0)))

    def outflow(self, x: np.ndarray) -> float:
        halo, killing = self.lattice.halo, self.lattice.stencil.killing
        return float(halo.exit_rates @ x[halo.exits] + (killing * x.sum() if killing else 0.0))
