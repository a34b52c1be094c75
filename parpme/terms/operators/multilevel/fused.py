"""A level that is applied by fused kernels, while its ghost cells travel."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from parpme.distributed.communicator import Communicator
from parpme.distributed.ghosts import Ghosts
from parpme.distributed.jit import load
from parpme.distributed.layout import aligned_zeros
from parpme.distributed.partition import Partition, even_cuts
from parpme.distributed.vectors import BYTES
from parpme.terms.operators.multilevel.grids import GridPair
from parpme.terms.operators.multilevel.kernels import (
    LONG_REACH,
    MANY_TAPS,
    MARGIN,
    PITCH,
    PLANES,
    Pass,
    ascend,
    descend,
)

TILE_CELLS = 3200
"""The most cells in a plane of a tile, so that the ring fits in the second cache."""
TILE_WIDTHS = {1: 1024, 2: 1024, 3: 256}
"""By dimension, the most in a row: its work fits in the first cache, and in 3D with its margins in the `PITCH`."""
NUDGES = 12
"""How often MPI is called while the inner tiles are worked on, at most."""
RIMS = (4, 4, 32)
"""The thickness (z, y, x) of the tiles that wait for ghost cells. Along x it is that of a vector."""


class FusedLevel:
    """Applies a stencil, which is given as an orthant [x, y, z], and the filters to and from the next grid.

    The values that return from that grid lie in the blocks `returning`. All methods are collective.
    """

    def __init__(self, comm: Communicator, grids: GridPair, stencil: np.ndarray, returning: np.ndarray) -> None:
        self._comm, self._grids = comm, grids
        self._order = [1, 0, 2] if grids.dimension == 2 else [0, 1, 2]  # The kernels march along the first axis.
        box, below = grids.fine.boxes()[comm.rank], grids.coarse.boxes()[comm.rank]
        self._block, self._coarse_block = (
            {"start": self._marching(b[:, 0]), "shape": self._marching(b[:, 1] - b[:, 0])} for b in (box, below)
        )
        self._down = self._ghosts(grids.fine, grids.fine.boxes(), grids.read_going_down(box))
        self._up = self._ghosts(grids.coarse, returning, grids.read_going_up(box))

        inner, outer = self._pieces(box)
        batches = itertools.pairwise(np.unique(even_cuts(len(inner), NUDGES)))
        self._inner = [self._tiles(inner[a:b], grids.read_going_down) for a, b in batches]
        self._outer = self._tiles(outer, grids.read_going_down)
        self._all = self._tiles(inner + outer, grids.read_going_up)
        read = np.diff(np.concatenate([*self._inner, self._outer]).reshape(-1, 3, 3, 2)[:, 2]).max(axis=0, initial=1)
        self._height, self._width = int(read[1, 0]), int(read[2, 0])

        self._weights = stencil.T.ravel()
        self._passes: dict[np.dtype, tuple[Pass, Pass]] = {}

    def _marching(self, values: Sequence[int] | np.ndarray) -> tuple[int, ...]:
        return tuple(int(values[axis]) for axis in self._order)

    def _ghosts(self, grid: Partition, boxes: np.ndarray, window: np.ndarray) -> Ghosts:
        order = self._order
        return Ghosts(self._comm, boxes[:, order], window[order], lambda i, a: self._grids.fold(i, order[a], grid))

    def _pieces(self, box: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The block in pieces: those that need nothing from other ranks, and the rest."""
        if not np.diff(box).all():
            return [], []
        fine, sides = self._grids.fine, np.diff(box).ravel()
        widest = TILE_WIDTHS[self._grids.dimension]
        width = -(-sides[2] // -(-sides[2] // widest))
        most = np.array([sides[0], TILE_CELLS // width if self._grids.dimension == 3 else sides[1], widest])
        axes = []
        for axis, ((a, b), rim) in enumerate(zip(box, RIMS)):
            beyond = self._grids.fold(np.array([a - 1, b]), axis, fine)
            waits = (beyond >= 0) & ((beyond < a) | (beyond >= b))
            first, stop = a + rim * waits[0], b - rim * waits[1]
            if first >= stop:
                axes.append([((a, b), True)])
                continue
            cuts = first + even_cuts(stop - first, -(-(stop - first) // most[axis]))
            rims = [(ends, True) for ends in ((a, first), (stop, b)) if ends[0] < ends[1]]
            axes.append([(ends, False) for ends in itertools.pairwise(cuts)] + rims)
        pieces: tuple[list[np.ndarray], list[np.ndarray]] = [], []
        for piece in itertools.product(*axes):
            pieces[any(waits for _, waits in piece)].append(np.array([ends for ends, _ in piece]))
        return pieces

    def _tiles(self, pieces: list[np.ndarray], read: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        tiles = [[box, [self._grids.below(box[axis], axis) for axis in range(3)], read(box)] for box in pieces]
        return np.array(tiles, dtype=np.int64).reshape(-1, 3, 3, 2)[:, :, self._order].ravel()

    def load(self, real: np.dtype) -> None:
        """Make it ready for a precision."""
        load(self._comm, descend, ascend, dtype=real)
        axes, step = [self._grids.axes[axis] for axis in self._order], BYTES // real.itemsize
        row = _padded(MARGIN + self._width + 3 * step)
        plane = _padded((self._height - 1) * PITCH + row)
        filters = np.array([np.pad(level.filter, (0, MANY_TAPS - level.taps)) for level in axes], dtype=real)
        down = Pass(
            reach=tuple(level.reach for level in axes),
            taps=tuple(level.taps for level in axes),
            shifts=self._marching(self._grids.shifts),
            filters=filters.ravel(),
            weights=np.zeros(len(self._weights), real),
            work=aligned_zeros(PLANES * plane + (LONG_REACH + 1) * row).view(real),
            plane=plane,
            row=row,
            starts=np.zeros(2 * LONG_REACH + 1, np.int64),
        )
        filters = filters.copy()
        filters[2] *= 2**self._grids.dimension
        self._passes[real] = down, down._replace(filters=filters.ravel())

    def descend(self, x: np.ndarray, y: np.ndarray, coarse: np.ndarray, factor: float, shift: float) -> None:
        """y = factor N x + shift x, and coarse = R x."""
        down, shell = self._passes[x.dtype][0], self._down.start(x)
        np.multiply(self._weights, factor, out=down.weights, casting="same_kind")
        down.weights[0] += shift
        run = partial(descend, x=x, shell=shell, y=y, coarse=coarse, **self._coarse_block, w=self._down.window, p=down)
        for tiles in self._inner:
            self._down.nudge()
            run(tiles=tiles)
        self._down.finish()
        if len(self._outer):
            run(tiles=self._outer)

    def ascend(self, coarse: np.ndarray, y: np.ndarray) -> None:
        """y += P coarse."""
        shell = self._up.start(coarse)
        self._up.finish()
        up = self._passes[y.dtype][1]
        ascend(coarse=coarse, shell=shell, y=y, **self._block, w=self._up.window, p=up, tiles=self._all)

    def destroy(self) -> None:
        """It holds no PETSc objects."""


def _padded(count: int) -> int:
    """So many numbers, rounded up to an odd count of cache lines in single precision."""
    return (-(-count // 16) | 1) * 16
