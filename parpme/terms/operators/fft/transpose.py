"""The all-to-all exchanges between the stages of a pencil transform."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from parpme.distributed.communicator import Communicator
from parpme.distributed.runtime import MPI
from parpme.distributed.timing import COMMUNICATION, count_message

_FORTH, _BACK = 1, 2  # Tags.


class RankGrid:
    """The rows and columns of a pz × py grid of ranks."""

    def __init__(self, comm: Communicator, parts: Sequence[int]) -> None:
        self.comm = comm
        z, y = divmod(comm.rank, parts[1])
        self.along_y, self.along_z = comm.mpi.Split(z, y), comm.mpi.Split(y, z)

    def free(self) -> None:
        """Release the communicators."""
        self.along_y.Free()
        self.along_z.Free()


class Transpose:
    """An all-to-all from a flat buffer, cut at `cuts`, into `pieces` of these shapes, and back.

    This rank's own piece is not copied, but shared. The others lie in `theirs`.
    """

    def __init__(
        self, comm: Any, mine: np.ndarray, theirs: np.ndarray, cuts: np.ndarray, shapes: Sequence[tuple[int, ...]]
    ) -> None:
        counts = np.array([math.prod(shape) * (r != comm.rank) for r, shape in enumerate(shapes)])
        starts = np.cumsum(counts) - counts
        own = mine[cuts[comm.rank] : cuts[comm.rank + 1]]
        self.pieces = [
            (own if r == comm.rank else theirs[start : start + count]).reshape(shape)
            for r, (start, count, shape) in enumerate(zip(starts, counts, shapes))
        ]
        self._comm = comm
        self._mine: list[Any] = [mine, (np.diff(cuts) * (np.arange(comm.size) != comm.rank), cuts[:-1])]
        self._theirs: list[Any] = [theirs, (counts, starts)]

    def forward(self) -> None:
        """Fill the pieces."""
        self._exchange(self._mine, self._theirs)

    def backward(self) -> None:
        """Fill the buffer."""
        self._exchange(self._theirs, self._mine)

    def _exchange(self, send: list[Any], receive: list[Any]) -> None:
        if self._comm.size > 1:
            with COMMUNICATION:
                self._comm.Alltoallv(send, receive)
            _count(send)

    def in_rounds(self, rounds: int, rows: np.ndarray, *, back: bool) -> Iterator[range]:
        """Fill the pieces a range of their rows at a time, while the caller works on the range before.

        With `back`, each range then returns to the buffer. `rows` is the count that each rank's pieces have.
        """
        comm, parts = self._comm, []
        if rounds == 1:
            self.forward()
            yield range(rows[comm.rank])
            if back:
                self.backward()
            return
        for k in range(rounds):
            first, stop = rows * k // rounds, rows * (k + 1) // rounds
            own = range(first[comm.rank], stop[comm.rank])
            theirs = _rows_of(self._theirs, rows[comm.rank], own.start, own.stop)
            parts.append((own, _rows_of(self._mine, rows, first, stop), theirs))
        arriving, returning = [self._start(mine, theirs, _FORTH) for _, mine, theirs in parts], []
        for (own, mine, theirs), requests in zip(parts, arriving):
            with COMMUNICATION:
                MPI.Request.Waitall(requests)
            yield own
            if back:
                returning += self._start(theirs, mine, _BACK)
        with COMMUNICATION:
            MPI.Request.Waitall(returning)

    def _start(self, send: list[Any], receive: list[Any], tag: int) -> list[Any]:
        """Point to point, as Open MPI 4.1's Ialltoallv can hang if a rank has nothing to send or receive."""
        _count(send)
        with COMMUNICATION:
            return [
                post(buffer[starts[peer] : starts[peer] + counts[peer]], peer, tag)
                for post, (buffer, (counts, starts)) in ((self._comm.Irecv, receive), (self._comm.Isend, send))
                for peer in np.flatnonzero(counts).tolist()
            ]


def _rows_of(message: list[Any], rows: Any, first: Any, stop: Any) -> list[Any]:
    """The part of a message, in which each rank's share has so many `rows`, from one of them up to another."""
    buffer, (counts, starts) = message
    widths = counts // np.maximum(rows, 1)
    return [buffer, (widths * (stop - first), starts + widths * first)]


def _count(message: list[Any]) -> None:
    for count in message[1][0]:
        count_message(count * message[0].itemsize)
