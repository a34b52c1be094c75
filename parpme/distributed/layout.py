"""One rank's view of a distributed grid."""

import math
import mmap
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from parpme.distributed.communicator import Communicator
from parpme.distributed.partition import Partition, indexed
from parpme.distributed.runtime import PETSc

HUGE_PAGE = 2**21  # Bytes.
CHUNK = 12_000  # Cells for one round of NumPy calls: their temporaries stay in cache.


def _mapped(size: int) -> np.ndarray:
    """Zeros straight from the system, in huge pages. They take no memory until they are touched.

    Once a large array has been freed, the C library would clear its own memory for them at once.
    """
    try:
        memory = mmap.mmap(-1, 8 * size, mmap.MAP_PRIVATE)
    except OSError:
        raise MemoryError from None
    with suppress(OSError, AttributeError):  # Not every system has them.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory)


def aligned_zeros(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that vector loads and stores do not straddle two."""
    values = np.zeros(size + 7) if 8 * size < HUGE_PAGE else _mapped(size + 7)
    return values[-values.ctypes.data % 64 // 8 :][:size]


def recast(room: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """As many numbers of another precision, in the same memory. What they do not need is never touched, nor taken."""
    return room.view(dtype)[: len(room)]


class Layout:
    """This rank's block. Fields are flat arrays of `size` values, in the order of a DMDA's global vector.

    Attributes
    ----------
    count
        The cells of all ranks.
    """

    def __init__(self, comm: Communicator, partition: Partition, dimension: int) -> None:
        self.comm, self.partition, self.dimension = comm, partition, dimension
        self.box: np.ndarray = partition.box(comm.rank)
        self.box *= np.diff(self.box).all()  # An empty block is empty along every axis.
        self.shape = tuple(int(stop - start) for start, stop in self.box)
        self.start = tuple(int(start) for start, _ in self.box)
        self.size = math.prod(self.shape)
        self.cells = partition.shape[::-1][:dimension]
        self.count = math.prod(self.cells)
        self.slices = tuple(slice(int(start), int(stop)) for start, stop in self.box[::-1][:dimension])
        self._chunks = tuple(slice(start, start + CHUNK) for start in range(0, self.size, CHUNK))

    def like(self, partition: Partition) -> "Layout":
        """The layout of another partition among the same ranks."""
        return Layout(self.comm, partition, self.dimension)

    def field(self) -> np.ndarray:
        """A new field of zeros."""
        return aligned_zeros(self.size)

    def view(self, field: np.ndarray) -> np.ndarray:
        """A field's block, indexed [x, y, z]."""
        return indexed(field.reshape(self.shape), self.dimension)

    def chunks(self) -> Sequence[slice]:
        """Pieces of a field that fit in cache."""
        return self._chunks

    def vector(self, field: np.ndarray) -> Any:
        """A PETSc Vec that shares the field's memory. The caller destroys it."""
        return PETSc.Vec().createWithArray(field, (self.size, self.count), comm=self.comm.petsc)

    def shell(self, context: object) -> Any:
        """A PETSc Mat that calls `context.mult`. The caller destroys it."""
        sizes = (self.size, self.count)
        return PETSc.Mat().createPython((sizes, sizes), context, comm=self.comm.petsc).setUp()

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
            comm=self.comm.petsc,
        )
