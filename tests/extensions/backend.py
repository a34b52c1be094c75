"""An operator backend for small grids: every rank gathers the whole field."""

import numpy as np

from parpme.terms.operators.backend import Backend
from parpme.terms.operators.matrices import Shell
from parpme.terms.operators.operator import Memory


def shifted(mesh, boundary, field, offsets):
    """For each offset, this rank's block of the values that lie so far away; 0 where that is outside."""
    whole = np.zeros([n + 1 for n in mesh.cells])  # A jump that leaves is folded to the index -1.
    whole[mesh.slices] = mesh.view(field)
    whole = mesh.comm.sum_array(whole)
    for offset in offsets:
        axes = enumerate(zip(mesh.slices, offset, mesh.cells))
        yield whole[np.ix_(*(boundary.fold(np.arange(s.start, s.stop) + k, n, axis) for axis, (s, k, n) in axes))]


class Gathering(Backend):
    def __init__(self, levy, mesh):
        super().__init__(levy, mesh)
        self.stencil = levy.stencil()
        self.diagonal, self.mat = self.stencil.total, mesh.shell(Shell(self._multiply))

    @staticmethod
    def memory(levy, partition):
        return Memory(16 * levy.region.grid.size)

    def _multiply(self, x, y):
        ends = shifted(self.mesh, self.boundary, x, self.stencil.offsets)
        gains = sum(weight * values for weight, values in zip(self.stencil.values, ends))
        self.mesh.view(y)[...] = gains - self.diagonal * self.mesh.view(x)
