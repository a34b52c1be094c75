"""The coarsest level: a convolution by the FFT, on as many ranks as gain from it."""

import numpy as np

from parpme.discretisation.multilevel.coarse import CoarseWeights
from parpme.distributed.communicator import Communicator
from parpme.distributed.layout import aligned_zeros, recast
from parpme.distributed.partition import Partition
from parpme.distributed.redistribution import Redistribution
from parpme.distributed.runtime import MPI, unmarked
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.backend import LevySum
from parpme.terms.operators.fft.convolution import Convolution, wrapping_periods
from parpme.terms.operators.multilevel.grids import transform_boxes, transform_layout


def coarse_sum(levy: LevySum, weights: CoarseWeights, partition: Partition) -> LevySum:
    """A sum with coarse weights, on a box with the cells of a partition."""
    cells = partition.shape[::-1][: weights.dimension]
    return LevySum(levy.region.box(cells=cells), (levy.summands[0]._replace(factor=1.0, weights=weights),))


class Coarsest:
    """Applies C to fields that are cut by a `partition`. All methods are collective.

    Attributes
    ----------
    boxes
        The blocks in which it leaves its result, for each rank.
    total, staying
        The sum of all its weights, and of them that at β = 0.
    depth
        By how much its least eigenvalue may be below 0.
    marginals
        As for an `Operator`.
    """

    def __init__(self, comm: Communicator, levy: LevySum, partition: Partition) -> None:
        cells, weights = levy.region.grid.cells, levy.weights
        assert isinstance(weights, CoarseWeights)
        members, pencils = transform_layout(cells, comm.size)
        self.boxes = transform_boxes(cells, comm.size)
        self._move = Redistribution(comm, partition.boxes(), self.boxes)
        self._buffer = aligned_zeros(int(np.diff(self.boxes[comm.rank]).prod()))
        self._team = comm.mpi.Split(0 if comm.rank in members else MPI.UNDEFINED, comm.rank)
        self._fft: Convolution | None = None
        self._comm = Communicator(self._team) if self._team else None
        with comm.sharing_errors(), unmarked():
            if self._comm:
                self._fft = Convolution(levy, Mesh(self._comm, pencils, levy.region))

        def findings() -> tuple[float, float, float, list[tuple[np.ndarray, np.ndarray]]]:
            fft, staying = self._fft, weights.staying(wrapping_periods(levy))
            assert fft
            total = fft.diagonal + staying
            return total, staying, max(fft.spectral_radius(1) - total, 0), fft.marginals()

        self.total, self.staying, self.depth, self.marginals = comm.on_root(findings)

    def load_single(self) -> None:
        """Make it ready for single precision."""
        if self._fft:
            self._fft.load_single()

    def apply(self, x: np.ndarray, factor: float) -> np.ndarray:
        """factor C x, in this rank's entry of `boxes`. The next call overwrites it."""
        self._move.forward(x, result := recast(self._buffer, x.dtype))
        if self._fft:
            self._fft.convolve(result, result, factor, factor * self.total)
        return result

    def destroy(self) -> None:
        """Release the PETSc objects and the communicators."""
        if self._fft and self._comm:
            self._fft.destroy()
            self._comm.free()
            self._team.Free()
