"""A window on a distributed field: what a rank does not own of it is fetched into a shell round what it does.

The field itself is not copied. This suits wide stencils, where a `Halo`, which lists each link, would be too large.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from parpme.distributed.communicator import Communicator
from parpme.distributed.jit import Ints, RealIn, RealOut, Triple, inline
from parpme.distributed.runtime import MPI
from parpme.distributed.timing import COMMUNICATION, count_message
from parpme.distributed.vectors import copy_over

_TAG = 7
Selection = Sequence[np.ndarray]
"""The cells with some indices along each axis."""


class Window(NamedTuple):
    """For kernels. Indices are those of the whole grid, and may go beyond it.

    The window has a `shape` from `start` on. Its cells from `first` up to `stop` are read from the rank's own block,
    which has `own_shape` from `own_start` on. The rest of each row follows in the shell, from its entry in `rows` on.
    """

    start: Triple
    shape: Triple
    first: Triple
    stop: Triple
    own_start: Triple
    own_shape: Triple
    rows: Ints


@inline
def copy_row(out: RealOut, to: int, field: RealIn, shell: RealIn, w: Window, z: int, y: int, a: int, b: int) -> None:
    """Copy the cells from a up to b of a window's row. Up to a vector after them may be overwritten too."""
    row = w.rows[(z - w.start[0]) * w.shape[1] + y - w.start[1]] - w.start[2]
    if not (w.first[0] <= z < w.stop[0] and w.first[1] <= y < w.stop[1]):
        copy_over(out, to, shell, row + a, b - a)
        return
    left, right = min(max(w.first[2], a), b), max(min(w.stop[2], b), a)
    own = ((z - w.own_start[0]) * w.own_shape[1] + y - w.own_start[1]) * w.own_shape[2] - w.own_start[2]
    copy_over(out, to, shell, row + a, left - a)
    copy_over(out, to + left - a, field, own + left, right - left)
    copy_over(out, to + right - a, shell, row + right - (w.stop[2] - w.first[2]), b - right)


def sources_of(cells: Selection, boxes: np.ndarray) -> Iterator[tuple[int, Selection]]:
    """The ranks whose boxes hold some of the cells, each with the places of those in the lists."""
    ordered = [np.sort(axis) for axis in cells]
    counts = np.prod([np.diff(axis.searchsorted(boxes[:, a])).ravel() for a, axis in enumerate(ordered)], axis=0)
    for rank in np.flatnonzero(counts).tolist():
        yield rank, [np.flatnonzero((axis >= a) & (axis < b)) for axis, (a, b) in zip(cells, boxes[rank])]


class Ghosts:
    """Fills the shell of this rank's `window`, which is indexed [axis, end]. Building it is collective.

    The field is cut into `boxes`. `fold(indices, axis)` gives the cells that indices stand for, or -1 for a zero.
    """

    def __init__(
        self, comm: Communicator, boxes: np.ndarray, window: np.ndarray, fold: Callable[[np.ndarray, int], np.ndarray]
    ) -> None:
        self._comm, self._own, self._start = comm, boxes[comm.rank], window[:, 0]
        inner = np.clip(self._own, window[:, :1], window[:, 1:])
        indices = [np.arange(*ends) for ends in window]
        is_inner = [(axis >= a) & (axis < b) for axis, (a, b) in zip(indices, inner)]
        self._gaps, self._gap_end = np.outer(*is_inner[:2]) * is_inner[2].sum(), inner[2, 1] - window[2, 0]
        lengths = len(indices[2]) - self._gaps
        self._rows, self._size = lengths.cumsum().reshape(lengths.shape) - lengths, int(lengths.sum())
        corners = window[:, 0], np.diff(window), *inner.T, self._own[:, 0], np.diff(self._own)
        self.window = Window._make([*(tuple(corner.ravel().tolist()) for corner in corners), self._rows.ravel()])

        cells = [fold(axis, a) for a, axis in enumerate(indices)]
        wanted: list[Selection | None] = [None] * comm.size
        self._receives: dict[int, np.ndarray] = {}
        copied: list[Selection] = []
        for rank, places in sources_of(cells, boxes):
            if rank == comm.rank:  # The slabs round the inner cells, which wrap round or are mirrored.
                direct = [axis[flags[axis]] for axis, flags in zip(places, is_inner)]
                copied = [[*direct[:a], np.setdiff1d(places[a], direct[a]), *places[a + 1 :]] for a in range(3)]
            else:
                wanted[rank], self._receives[rank] = _picked(cells, places), self._in_shell(places)
        self._sends = {r: self._in_field(asked) for r, asked in enumerate(comm.mpi.alltoall(wanted)) if asked}
        self._copies = [(self._in_field(_picked(cells, p)), self._in_shell(p)) for p in copied if all(map(len, p))]
        self._shells: dict[np.dtype, np.ndarray] = {}
        self._requests: list[Any] = []
        self._arrivals: dict[int, np.ndarray] = {}

    def _in_shell(self, places: Selection) -> np.ndarray:
        z, y, x = np.ix_(*places)
        return (self._rows[z, y] + x - self._gaps[z, y] * (x >= self._gap_end)).ravel()

    def _in_field(self, cells: Selection) -> np.ndarray:
        local = np.ix_(*(axis - start for axis, start in zip(cells, self._own[:, 0])))
        return np.ravel_multi_index(local, self.window.own_shape).ravel()

    def start(self, field: np.ndarray) -> np.ndarray:
        """Send off what others want of a field. Returns the shell, which so far holds what this rank can supply."""
        if field.dtype not in self._shells:
            self._shells[field.dtype] = np.zeros(self._size, field.dtype)
        shell, mpi = self._shells[field.dtype], self._comm.mpi
        if self._receives or self._sends:
            with COMMUNICATION:
                self._arrivals = {r: np.empty(len(places), field.dtype) for r, places in self._receives.items()}
                self._requests = [mpi.Irecv(values, r, _TAG) for r, values in self._arrivals.items()]
                for rank, places in self._sends.items():
                    self._requests.append(mpi.Isend(values := field.take(places), rank, _TAG))
                    count_message(values.nbytes)
        for source, target in self._copies:
            shell[target] = field.take(source)
        return shell

    def nudge(self) -> None:
        """Let MPI move the messages on, which most libraries do only when they are called."""
        MPI.Request.Testall(self._requests)

    def finish(self) -> None:
        """Complete the shell."""
        if self._requests:
            with COMMUNICATION:
                MPI.Request.Waitall(self._requests)
                for rank, values in self._arrivals.items():
                    self._shells[values.dtype][self._receives[rank]] = values
            self._requests, self._arrivals = [], {}


def _picked(cells: Selection, places: Selection) -> Selection:
    return [axis[chosen] for axis, chosen in zip(cells, places)]
