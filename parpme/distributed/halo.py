"""The jumps of a stencil that leave a rank's block: to other ranks, round the box, or out of it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from parpme.discretisation.boundaries import Boundary
from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.jit import Floats, Ints
from parpme.distributed.layout import Layout
from parpme.distributed.runtime import MPI
from parpme.distributed.timing import COMMUNICATION, count_message

_TAG = 2
_NO_EXCHANGE = nullcontext()


def stored_offsets(stencil: Stencil) -> np.ndarray:
    """A stencil's offsets as rows (z, y, x)."""
    offsets = np.zeros((len(stencil.offsets), 3), dtype=np.int64)
    offsets[:, 3 - stencil.dimension :] = stencil.offsets[:, ::-1]
    return offsets


class Links(NamedTuple):
    """The off-diagonal block of a matrix: cell `rows[k]` gains `weights[k] * ghosts[slots[k]]`."""

    rows: Ints
    slots: Ints
    weights: Floats
    ghosts: Floats


def _leaving(shape: tuple[int, ...], offset: np.ndarray) -> Iterator[np.ndarray]:
    """Disjoint groups (3, k) of the cells from which an offset leads out of the block."""
    starts, counts = np.zeros((3, 1), dtype=np.int64), list(shape)
    for axis, step in enumerate(offset.tolist()):
        if out := min(abs(step), shape[axis]):
            counts[axis], starts[axis] = out, (shape[axis] - out) * (step > 0)
            yield np.indices(counts).reshape(3, -1) + starts
            counts[axis], starts[axis] = shape[axis] - out, out * (step < 0)


class Halo:
    """The links of a symmetric stencil to cells of other blocks, and the messages that feed them.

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
        self._outgoing, self._mpi = np.zeros(len(self.needed)), layout.comm.mpi
        self._sends, self._receives = _by_rank(self._outgoing, receivers), _by_rank(self.links.ghosts, keys // stride)
        self._own = [parts.pop(layout.comm.rank, self._outgoing[:0]) for parts in (self._sends, self._receives)]
        self._requests: list[Any] = []

    def exchange(self, values: np.ndarray) -> AbstractContextManager[None]:
        """A context that sends the values of the `needed` cells. After it, the ghosts of `links` are filled."""
        self._outgoing[:] = values
        return self

    def exchange_of(self, field: np.ndarray) -> AbstractContextManager[None]:
        """The same with the values of a field."""
        return self.exchange(field.take(self.needed)) if len(self.needed) else _NO_EXCHANGE

    def __enter__(self) -> None:
        for rank, part in self._receives.items():
            self._requests.append(self._mpi.Irecv([part, MPI.DOUBLE], rank, _TAG))
        for rank, part in self._sends.items():
            self._requests.append(self._mpi.Isend([part, MPI.DOUBLE], rank, _TAG))
            count_message(part.nbytes)
        self._own[1][:] = self._own[0]

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        if requests := self._requests:
            self._requests = []
            with COMMUNICATION:
                MPI.Request.Waitall(requests)


def _by_rank(values: np.ndarray, ranks: np.ndarray) -> dict[int, np.ndarray]:
    """Views of the values that belong to each rank. They are in rank order."""
    found, firsts = np.unique(ranks, return_index=True)
    return dict(zip(found.tolist(), np.split(values, firsts[1:])))
