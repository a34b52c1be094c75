"""One rank's view of a distributed grid."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from parpme.distributed.communicator import Communicator
from parpme.distributed.partition import Partition, indexed
from parpme.distributed.runtime import PETSc

CHUNK = 12_000  # Cells for one round of NumPy calls: their temporaries stay in cache.


def aligned_zeros(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that vector loads and stores do not straddle two."""
    values = np.zeros(size + 7)
    return values[-values.ctypes.data % 64 // 8 :][:size]


class Layout:
    """This rank's block. Fields are flat arrays of `size` values, in the order of a DMDA's global vector."""

    def __init__(self, comm: Communicator, partition: Partition, dimension: int) -> None:
        self.comm, self.partition, self.dimension = comm, partition, dimension
        self.box: np.ndarray = partition.boxes()[comm.rank]
        self.box *= np.diff(self.box).all()  # An empty block is empty along every axis.
        self.shape = tuple(int(stop - start) for start, stop in self.box)
        self.start = tuple(int(start) for start, _ in self.box)
        self.size = math.prod(self.shape)
        self.cells = partition.shape[::-1][:dimension]
        self.count = math.prod(self.cells)
        self.slices = tuple(slice(int(start), int(stop)) for start, stop in self.box[::-1][:dimension])

    def like(self, partition: Partition) -> "Layout":
        """The layout of another partition among the same ranks."""
        return Layout(self.comm, partition, self.dimension)

    def field(self) -> np.ndarray:
        """A new field of zeros."""
        return aligned_zeros(self.size)

    def view(self, field: np.ndarray) -> np.ndarray:
        """A field's block, indexed [x, y, z]."""
        return indexed(field.reshape(self.shape), self.dimension)

    def chunks(self) -> Iterator[slice]:
        """Pieces of a field that fit in cache."""
        return (slice(start, start + CHUNK) for start in range(0, self.size, CHUNK))

    def vector(self, field: np.ndarray) -> Any:
        """A PETSc Vec that shares the field's memory. The caller destroys it."""
        return PETSc.Vec().createWithArray(field, (self.size, self.count), comm=self.comm.mpi)

    def shell(self, context: object) -> Any:
        """A PETSc Mat that calls `context.mult`. The caller destroys it."""
        sizes = (self.size, self.count)
        return PETSc.Mat().createPython((sizes, sizes), context, comm=self.comm.mpi).setUp()

    def dmda(self) -> Any:
        """The DMDA of this layout. The caller destroys it.

        It is made only on request: its index maps take more memory than an explicit run's whole field.
        """
        cuts = self.partition.cuts[::-1][: self.dimension]
        return PETSc.DMDA().create(
            dim=self.dimension,
            sizes=self.cells,
            proc_sizes=[len(cut) - 1 for cut in cuts],
            ownership_ranges=[np.diff(cut).tolist() for cut in cuts],
            stencil_width=1,
            stencil_type="star",
            comm=self.comm.mpi,
        )

    def extremes(self, field: np.ndarray) -> tuple[float, float, float]:
        """The minimum, maximum and sum of a field over all ranks."""
        low, high = self.comm.max(-field.min(initial=math.inf), field.max(initial=-math.inf))
        return -low, high, self.comm.sum(field.sum())[0]

    def distance(self, field: np.ndarray, value: float = 0.0) -> float:
        """The sum of |field - value| over all ranks."""
        return self.comm.sum(sum(np.abs(field[part] - value).sum() for part in self.chunks()))[0]
