"""The jumps of a stencil that leave a rank's block: to other ranks, round the box, or out of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from parpme.discretisation.boundaries import Boundary
from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.jit import Floats, Ints
from parpme.distributed.layout import Layout
from parpme.distributed.runtime import MPI, PETSc
from parpme.distributed.timing import COMMUNICATION, count_message


def stored_offsets(stencil: Stencil) -> np.ndarray:
    """A stencil's offsets as rows (z, y, x)."""
    return np.ascontiguousarray(np.pad(stencil.offsets[:, ::-1], ((0, 0), (3 - stencil.dimension, 0))))


class Links(NamedTuple):
    """The off-diagonal block of a matrix: cell `rows[k]` gains `weights[k] * ghosts[slots[k]]`."""

    rows: Ints
    slots: Ints
    weights: Floats
    ghosts: Floats


def _leaving(shape: tuple[int, ...], offset: np.ndarray) -> Iterator[np.ndarray]:
    """Disjoint groups (3, k) of the cells from which an offset leads out of the block."""
    spans = [np.arange(n) for n in shape]
    for axis in np.flatnonzero(offset):
        span = spans[axis]
        out = (span + offset[axis] < 0) | (span + offset[axis] >= shape[axis])
        yield np.array(np.meshgrid(*spans[:axis], span[out], *spans[axis + 1 :], indexing="ij")).reshape(3, -1)
        spans[axis] = span[~out]


def star_forest(layout: Layout, roots: int, ranks: np.ndarray, indices: np.ndarray) -> Any:
    """A PETSc SF by which this rank offers `roots` values, and gets those at the indices of these ranks."""
    forest = PETSc.SF().create(layout.comm.petsc)
    forest.setGraph(roots, None, np.column_stack([ranks, indices]).astype(PETSc.IntType).ravel())
    forest.setUp()
    return forest


class Halo:
    """The links of a symmetric stencil to cells of other blocks, and the PETSc scatter that feeds them.

    Attributes
    ----------
    links
        The jumps that land in the box.
    needed
        The cells of this rank whose values `exchange` takes.
    exits, exit_rates
        The cells, in order, that have jumps to the exterior, and their rates κ.
    """

    def __init__(self, layout: Layout, boundary: Boundary, offsets: np.ndarray, values: np.ndarray) -> None:
        none = np.zeros(0, dtype=np.int64)
        links, exits = [(none, none, none, np.zeros(0))], [(none, np.zeros(0))]
        for offset, value in zip(offsets, values):
            for cells in _leaving(layout.shape, offset) if layout.size else ():
                rows = np.ravel_multi_index(tuple(cells), layout.shape)
                ends = cells + (layout.box[:, 0] + offset)[:, None]
                ends = np.array([boundary.fold(*along) for along in zip(ends, layout.partition.shape, (2, 1, 0))])
                inside = (ends >= 0).all(axis=0)
                owner, index = layout.partition.locate(list(ends[:, inside]))
                links.append((rows[inside], owner, index, np.full(len(owner), value)))
                exits.append((rows[~inside], np.full(len(rows) - len(owner), value)))

        rows, rates = (np.concatenate(column) for column in zip(*exits))
        self.exits, index = np.unique(rows, return_inverse=True)
        self.exit_rates = np.bincount(index, rates, len(self.exits)).astype(float)

        rows, owners, index, weights = (np.concatenate(column) for column in zip(*links))
        stride = int(np.prod(layout.partition.largest))
        keys, slots = np.unique(owners * stride + index, return_inverse=True)
        self.links = Links(rows, slots, weights, np.zeros(len(keys)))
        # Jumps go both ways, so the cells that a rank needs from this one are those that have links to it.
        receivers, self.needed = np.divmod(np.unique(owners * stride + rows), stride)
        self._outgoing = np.zeros(len(self.needed))
        self._messages = 8 * np.unique(receivers[receivers != layout.comm.rank], return_counts=True)[1]
        self._forest = _connect(layout, receivers, keys // stride)

    @contextmanager
    def exchange(self, values: np.ndarray) -> Iterator[None]:
        """Send the values of the `needed` cells while the body runs. After it, the ghosts of `links` are filled."""
        self._outgoing[:] = values
        message = MPI.DOUBLE, self._outgoing, self.links.ghosts, MPI.REPLACE
        self._forest.bcastBegin(*message)
        try:
            yield
        finally:
            with COMMUNICATION:
                self._forest.bcastEnd(*message)
        for size in self._messages:
            count_message(size)

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self._forest.destroy()


def _connect(layout: Layout, receivers: np.ndarray, senders: np.ndarray) -> Any:
    """The scatter, given for each outgoing value its receiver and for each ghost its sender, both in rank order."""
    neighbours, firsts, counts = np.unique(senders, return_index=True, return_counts=True)
    # Each neighbour tells where the part for this rank begins among its outgoing values.
    mpi, mine = layout.comm.mpi, np.array(receivers.searchsorted(neighbours), dtype=np.int64)
    theirs, ranks = np.empty_like(mine), list(enumerate(neighbours.tolist()))
    MPI.Request.Waitall(
        [mpi.Irecv(theirs[k : k + 1], rank, tag=2) for k, rank in ranks]
        + [mpi.Isend(mine[k : k + 1], rank, tag=2) for k, rank in ranks]
    )
    return star_forest(layout, len(receivers), senders, np.arange(len(senders)) + (theirs - firsts).repeat(counts))
