"""Move a field from one set of blocks to another."""

import numpy as np

from parpme.distributed.communicator import Communicator
from parpme.distributed.runtime import MPI
from parpme.distributed.timing import COMMUNICATION, count_message

_TAG = 1
Pieces = dict[int, tuple[slice, ...]]


def _overlaps(box: np.ndarray, others: np.ndarray) -> Pieces:
    """For each rank whose block meets `box`: where in `box`."""
    start = np.maximum(others[:, :, 0], box[:, 0]) - box[:, 0]
    stop = np.minimum(others[:, :, 1], box[:, 1]) - box[:, 0]
    return {int(r): tuple(map(slice, start[r], stop[r])) for r in np.flatnonzero((start < stop).all(axis=1))}


class Redistribution:
    """From the blocks `sources` to the blocks `targets`, which may overlap. Both are indexed [rank, axis, end]."""

    def __init__(self, comm: Communicator, sources: np.ndarray, targets: np.ndarray) -> None:
        self._comm = comm
        source, target = sources[comm.rank], targets[comm.rank]
        self._source = tuple(np.diff(source).ravel()), _overlaps(source, targets)
        self._target = tuple(np.diff(target).ravel()), _overlaps(target, sources)

    def forward(self, source: np.ndarray, target: np.ndarray) -> None:
        """Fill the target block."""
        (shape, sends), (other, receives) = self._source, self._target
        self._move(source.reshape(shape), sends, target.reshape(other), receives, add=False)

    def backward(self, target: np.ndarray, source: np.ndarray) -> None:
        """The transpose of `forward`: overlapping values add up."""
        (shape, sends), (other, receives) = self._target, self._source
        source[:] = 0.0
        self._move(target.reshape(shape), sends, source.reshape(other), receives, add=True)

    def _move(self, origin: np.ndarray, sends: Pieces, goal: np.ndarray, receives: Pieces, add: bool) -> None:
        comm, me = self._comm.mpi, self._comm.rank
        arrivals = {r: np.empty(goal[at].shape, goal.dtype) for r, at in receives.items() if r != me}
        requests = [comm.Irecv(values, r, _TAG) for r, values in arrivals.items()]
        for r, at in sends.items():
            if r != me:
                requests.append(comm.Isend(values := np.ascontiguousarray(origin[at]), r, _TAG))
                count_message(values.nbytes)
        if me in sends:  # Meanwhile. It is the first to arrive, and so has nothing to be added to.
            goal[receives[me]] = origin[sends[me]]
        if requests:
            with COMMUNICATION:
                MPI.Request.Waitall(requests)
        for r, values in arrivals.items():
            if add:
                goal[receives[r]] += values
            else:
                goal[receives[r]] = values
