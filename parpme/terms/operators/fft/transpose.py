"""The all-to-all exchanges between the stages of a pencil transform."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parpme.distributed.communicator import Communicator
from parpme.distributed.timing import COMMUNICATION, count_message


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
            for count in send[1][0]:
                count_message(count * send[0].itemsize)
