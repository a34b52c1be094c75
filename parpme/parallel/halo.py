"""The jumps of a stencil that leave a rank's block: to other ranks, round the box, or out of it."""

from collections.abc import Iterator

import numpy as np

from parpme.maths.grid import fold
from parpme.parallel.layout import Layout
from parpme.parallel.runtime import MPI
from parpme.parallel.timing import COMMUNICATION, count_message


def _leaving(shape: tuple[int, ...], offset: np.ndarray) -> Iterator[np.ndarray]:
    """Disjoint groups (3, k) of the cells from which an offset leads out of the block."""
    spans = [np.arange(n) for n in shape]
    for axis in np.flatnonzero(offset):
        span = spans[axis]
        out = (span + offset[axis] < 0) | (span + offset[axis] >= shape[axis])
        yield np.array(np.meshgrid(*spans[:axis], span[out], *spans[axis + 1 :], indexing="ij")).reshape(3, -1)
        spans[axis] = span[~out]


class Halo:
    """The off-diagonal block of a stencil's matrix, and the exchange that feeds it.

    Attributes
    ----------
    rows, slots, weights
        Cell `rows[k]` gains `weights[k] * ghosts[slots[k]]`.
    needed
        The cells of this rank whose values `begin` takes.
    exits, exit_rates
        The cells, in order, that have jumps to the exterior, and their rates κ.
    """

    def __init__(self, layout: Layout, offsets: np.ndarray, values: np.ndarray) -> None:
        self._team = team = layout.team
        none = np.zeros(0, dtype=np.int64)
        links, exits = [(none, none, np.zeros(0))], [(none, np.zeros(0))]
        stride = int(np.prod(layout.partition.largest))
        for offset, value in zip(offsets, values):
            for cells in _leaving(layout.shape, offset) if layout.size else ():
                rows = np.ravel_multi_index(tuple(cells), layout.shape)
                ends = cells + (layout.box[:, 0] + offset)[:, None]
                ends = np.array([fold(end, n, layout.boundary) for end, n in zip(ends, layout.partition.shape)])
                inside = (ends >= 0).all(axis=0)
                owner, index = layout.partition.locate(list(ends[:, inside]))
                links.append((rows[inside], owner * stride + index, np.full(len(owner), value)))
                exits.append((rows[~inside], np.full(len(rows) - len(owner), value)))

        self.rows, keys, self.weights = (np.concatenate(column) for column in zip(*links))
        keys, self.slots = np.unique(keys, return_inverse=True)
        rows, rates = (np.concatenate(column) for column in zip(*exits))
        self.exits, index = np.unique(rows, return_inverse=True)
        self.exit_rates = np.bincount(index, rates, len(self.exits)).astype(float)

        self.ghosts = np.zeros(len(keys))
        cuts = keys.searchsorted(np.arange(team.size + 1) * stride)
        wishes = team.comm.alltoall([keys[a:b] % stride if b > a else None for a, b in zip(cuts, cuts[1:])])
        self._receives = {r: self.ghosts[a:b] for r, (a, b) in enumerate(zip(cuts, cuts[1:])) if b > a}
        wanted = {r: wish for r, wish in enumerate(wishes) if wish is not None}
        self.needed = np.concatenate([none, *wanted.values()])
        stops = np.cumsum([len(wish) for wish in wanted.values()], dtype=int)
        self._sends = {r: slice(stop - len(wish), stop) for (r, wish), stop in zip(wanted.items(), stops)}
        self._requests: list[object] = []

    def begin(self, values: np.ndarray) -> None:
        """Start sending the values of the `needed` cells."""
        comm, me = self._team.comm, self._team.rank
        self._in_flight = values  # MPI reads them until `end`.
        self._requests = [comm.Irecv(ghosts, r, tag=0) for r, ghosts in self._receives.items() if r != me]
        for r, part in self._sends.items():
            if r == me:
                self._receives[me][:] = values[part]
            else:
                self._requests.append(comm.Isend(values[part], r, tag=0))
                count_message(values[part].nbytes)

    def end(self) -> None:
        """Wait until `ghosts` is filled."""
        if self._requests:
            with COMMUNICATION:
                MPI.Request.Waitall(self._requests)
