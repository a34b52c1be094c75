"""One rank's view of a distributed grid."""

import math
import mmap
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from parpme.discretisation.geometry import Geometry
from parpme.distributed.communicator import Communicator
from parpme.distributed.jit import Flags, In, Kernel, larger, load, smaller, unsigned
from parpme.distributed.partition import Partition, indexed
from parpme.distributed.runtime import PETSc
from parpme.errors import InputError
from parpme.model.region import Region

_EVERYWHERE = np.zeros(0, dtype=bool)
BATCH = 2**14  # Cells that are summed by themselves, which keeps the rounding of a large sum small.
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
    count, population
        The cells of all ranks, and those of them that lie in the domain.
    inside
        If the domain has a shape, which of this rank's cells lie in it. The others hold NaN in u, and count in no sum.
    geometry
        The walls in this block, once it is `cut_to` a region.
    """

    inside: np.ndarray | None = None
    geometry: Geometry

    def __init__(self, comm: Communicator, partition: Partition, dimension: int) -> None:
        self.comm, self.partition, self.dimension = comm, partition, dimension
        self.box: np.ndarray = partition.boxes()[comm.rank]
        self.box *= np.diff(self.box).all()  # An empty block is empty along every axis.
        self.shape = tuple(int(stop - start) for start, stop in self.box)
        self.start = tuple(int(start) for start, _ in self.box)
        self.size = math.prod(self.shape)
        self.cells = partition.shape[::-1][:dimension]
        self.count = self.population = math.prod(self.cells)
        self.slices = tuple(slice(int(start), int(stop)) for start, stop in self.box[::-1][:dimension])

    def like(self, partition: Partition) -> "Layout":
        """The layout of another partition among the same ranks."""
        return Layout(self.comm, partition, self.dimension)

    def cut_to(self, region: Region) -> "Layout":
        """The same blocks, with a region's shape. Collective."""
        layout = self.like(self.partition)
        load(self.comm, _extremes, _distance)
        with self.comm.sharing_errors(region.has_shape):
            layout.geometry = region.geometry(self.slices)
            layout.inside = layout.geometry.inside() if region.has_shape else None
        if layout.inside is not None:
            layout.population = int(self.comm.sum(np.count_nonzero(layout.inside))[0])
        if not layout.population:
            raise InputError(
                "no cell's centre lies in the shape. Check it against the box, or refine the grid.", "domain"
            )
        return layout

    def outside_as(self, value: float, values: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The values of some cells, with another in place of those outside the domain."""
        return values if self.inside is None else np.where(self.inside[cells], values, value)

    def blank(self, field: np.ndarray, value: float = math.nan) -> None:
        """Set a field to a value outside the domain."""
        if self.inside is not None:
            np.copyto(field, value, where=~self.inside)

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

    def extremes(self, field: np.ndarray) -> tuple[float, float, float]:
        """The minimum, maximum and sum of a field over all ranks."""
        low, high, total = _extremes(field=field, inside=_EVERYWHERE if self.inside is None else self.inside)
        (depth, high), (total,) = self.comm.reduce(maxima=(-low, high), sums=(total,))
        return (math.nan, math.nan, total) if math.isnan(total) else (-depth, high, total)

    def norm(self, values: np.ndarray) -> float:
        """The sum of the sizes of some values, but for the NaN outside the domain."""
        sizes = np.abs(values)
        return float((sizes if self.inside is None else np.fmax(sizes, 0, out=sizes)).sum())

    def distance(self, field: np.ndarray, value: float = 0.0) -> float:
        """The sum of |field - value| over all ranks."""
        return self.comm.sum(_distance(field=field, value=value, skips_nan=self.inside is not None))[0]


@Kernel
def _extremes(field: In, inside: Flags) -> tuple[float, float, float]:
    """The minimum, maximum and sum of a field inside, or with no flags of all of it. A NaN there shows in the sum."""
    low, high, total = 1e308, -1e308, 0.0
    for start in range(0, len(field), BATCH):
        first, part = unsigned(start), 0.0
        for i in range(unsigned(min(BATCH, len(field) - start))):
            value, counts = field[first + i], not len(inside) or inside[first + i]
            low, high = smaller(low, value if counts else 1e308), larger(high, value if counts else -1e308)
            part += value if counts else 0.0
        total += part
    return low, high, total


@Kernel
def _distance(field: In, value: float, skips_nan: bool) -> float:
    """Σ |field - value|."""
    total = 0.0
    for i in range(unsigned(len(field))):
        total += 0.0 if skips_nan and field[i] != field[i] else abs(field[i] - value)
    return total
