"""The connected parts of a domain: the sets of cells between which some operator moves mass.

Each rank labels the pieces within its block. Pieces that touch across blocks then pass on the least of their labels
until none changes. A part belongs to the rank of that piece, so no rank holds more than its own block's share.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parpme.discretisation.boundaries import Boundary
from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.halo import Halo, stored_offsets
from parpme.mesh.mesh import Mesh


class Connections(NamedTuple):
    """The jumps of a `stencil`, folded by a `boundary`, between the cells that are `conducting`."""

    mesh: Mesh
    stencil: Stencil | None
    boundary: Boundary
    conducting: np.ndarray

    @property
    def joins_all(self) -> bool:
        """Whether these cells are taken for one part unseen. So they are if the weights are too many to be listed.

        That can only join parts that are separate, whose cells are still judged one by one. Collective.
        """
        stencil, mesh = self.stencil, self.mesh
        if stencil is None:
            return True
        steps = stencil.offsets[np.abs(stencil.offsets).sum(axis=1) == 1]
        has_all_axes = (steps.any(axis=0) | (np.array(mesh.cells) == 1)).all()
        return bool(has_all_axes) and not mesh.comm.max(not self.conducting.all())[0]

    @property
    def joins_box(self) -> bool:
        """Whether they are all the cells of the box, and one part. Collective."""
        return self.joins_all and not self.mesh.comm.max(not self.conducting.all())[0]

    def edges(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each offset, the pairs of cells within the block that it links."""
        assert self.stencil is not None
        shape = self.mesh.shape
        cells, conducting = np.arange(math.prod(shape)).reshape(shape), self.conducting.reshape(shape)
        for offset in stored_offsets(self.stencil).tolist():
            if offset > [0, 0, 0] and all(abs(step) < n for step, n in zip(offset, shape)):
                here, there = (
                    tuple(slice(max(-sign * step, 0), n - max(sign * step, 0)) for step, n in zip(offset, shape))
                    for sign in (1, -1)
                )
                linked = conducting[here] & conducting[there]
                yield cells[here][linked], cells[there][linked]


def _joined(labels: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """New labels, in which those of each pair of cells are one."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    count = int(labels.max(initial=0)) + 1
    pairs = sparse.coo_matrix((np.ones(len(first), dtype=bool), (labels[first], labels[second])), (count, count))
    return connected_components(pairs, directed=False)[1][labels]


class Components:
    """The parts that some operators connect. A cell that conducts nothing is a part by itself. All is collective.

    A figure for each part is an array with one entry for each of this rank's pieces, and the pieces of a part agree.

    Attributes
    ----------
    labels
        The piece of each cell. Cells outside the domain make up a piece with no `cells`.
    cells
        The population of each part.
    """

    def __init__(self, mesh: Mesh, connections: Sequence[Connections]) -> None:
        self._mesh, comm = mesh, mesh.comm
        graphs = [(graph, graph.joins_all) for graph in connections]
        labels, outside = np.arange(mesh.size), np.flatnonzero(~mesh.geometry.inside())
        labels[outside] = outside[:1]
        for graph, joins_all in graphs:
            if joins_all:
                is_member = np.zeros(mesh.size, dtype=bool)
                is_member[labels[graph.conducting]] = True
                labels[is_member[labels]] = is_member.argmax() if mesh.size else 0
            else:
                for first, second in graph.edges():
                    labels = _joined(labels, first, second)
        is_used = np.bincount(labels) > 0
        self.labels, self._count = (is_used.cumsum(dtype=np.int32) - 1)[labels], int(is_used.sum())

        stride = math.prod(mesh.partition.largest)
        self._names = names = self._least_names(graphs, comm.rank * stride + np.arange(self._count, dtype=float))
        owners, places = np.divmod(names.astype(int), stride)
        self._sent = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
        self._received = comm.mpi.alltoall([places[pieces] for pieces in self._sent])
        self.cells = self.sum(np.ones(mesh.size))

    @property
    def are_several(self) -> bool:
        """Whether there is more than one."""
        last, before_first = self._mesh.comm.max(
            *(s.max(initial=-math.inf, where=self.cells > 0) for s in (self._names, -self._names))
        )
        return last > -before_first

    def _least_names(self, graphs: Sequence[tuple[Connections, bool]], names: np.ndarray) -> np.ndarray:
        """For each piece, the least of the names of its part's pieces."""
        mesh, labels = self._mesh, self.labels
        halos, cliques = [], []
        for (_, stencil, boundary, conducting), joins_all in graphs:
            if joins_all:
                cliques.append(labels[np.flatnonzero(conducting)[:1]])
            elif stencil is not None:
                halos.append((Halo(mesh, boundary, stored_offsets(stencil), stencil.values), conducting))
        while True:
            before = names.copy()
            for piece in cliques:
                names[piece] = -mesh.comm.max(-names[piece].min(initial=math.inf))[0]
            for halo, conducting in halos:
                with halo.exchange(np.where(conducting[halo.needed], names[labels[halo.needed]], math.inf)):
                    rows, slots, _, ghosts = halo.links
                np.minimum.at(names, labels[rows], np.where(conducting[rows], ghosts[slots], math.inf))
            if not mesh.comm.max((names != before).any())[0]:
                return names

    def _combined(self, figures: np.ndarray, operation: np.ufunc, neutral: float) -> np.ndarray:
        """Combine the figures of each part's pieces on the rank that owns it, and send the result back."""
        mpi, whole = self._mesh.comm.mpi, np.full(self._count, neutral)
        for places, values in zip(self._received, mpi.alltoall([figures[pieces] for pieces in self._sent])):
            operation.at(whole, places, values)
        for pieces, values in zip(self._sent, mpi.alltoall([whole[places] for places in self._received])):
            figures[pieces] = values
        return figures

    def sum(self, field: np.ndarray) -> np.ndarray:
        """The total of a field over each part."""
        field = self._mesh.weighted(self._mesh.outside_as(0.0, field))
        own = np.array([field.sum()]) if self._count == 1 else np.bincount(self.labels, field, self._count)
        return self._combined(own.astype(float), np.add, 0.0)

    def tally(self, rows: int) -> np.ndarray:
        """Zeros [row, piece], to `add` chunks of fields to, and then to be `totalled`. That takes no whole fields."""
        return np.zeros((rows, self._count))

    def add(self, tally: np.ndarray, cells: slice, *values: np.ndarray | None) -> None:
        """Add some cells' values to the rows of a tally, but for the rows with None. Not collective."""
        pieces, places = np.unique(self.labels[cells], return_inverse=True)
        for row, some in zip(tally, values, strict=True):
            if some is not None:
                row[pieces] += np.bincount(places, self._mesh.weighted(self._mesh.outside_as(0.0, some, cells), cells))

    def totalled(self, tally: np.ndarray) -> list[np.ndarray]:
        """Its rows' sums over each part."""
        return [self._combined(row, np.add, 0.0) for row in tally]

    def mean(self, field: np.ndarray) -> np.ndarray:
        """Its mean over each part."""
        return self.sum(field) / np.maximum(self.cells, 1)

    def largest(self, field: np.ndarray) -> np.ndarray:
        """The largest size of a field in each part."""
        own = np.zeros(self._count)
        for cells in self._mesh.chunks():
            sizes, labels = self._mesh.outside_as(0.0, np.abs(field[cells]), cells), self.labels[cells]
            starts = np.flatnonzero(np.diff(labels, prepend=-1))  # Of runs of cells in one piece.
            np.maximum.at(own, labels[starts], np.maximum.reduceat(sizes, starts))
        return self._combined(own, np.maximum, 0.0)

    def any(self, flags: np.ndarray) -> bool:
        """Whether some part is flagged."""
        return bool(self._mesh.comm.max((flags & (self.cells > 0)).any())[0])

    def most(self, figures: np.ndarray, among: np.ndarray | bool = True) -> float:
        """The largest figure of all parts, or `among` some; 0 if that is more."""
        return self._mesh.comm.max(figures.max(initial=0.0, where=among & (self.cells > 0)))[0]

    def example(self, flags: np.ndarray, *figures: np.ndarray) -> tuple[list[float], list[float]]:
        """Of the flagged parts' cells, the first in the grid's order: its centre, and its part's figures."""
        mesh, geometry = self._mesh, self._mesh.geometry
        cell, own = np.flatnonzero((flags & (self.cells > 0))[self.labels])[:1], []
        if len(cell):
            index = geometry.indices_of(cell)
            point = [float(x[0]) for x in geometry.frame.points(index)]
            own.append((index[::-1, 0].tolist(), point, [float(figure[self.labels[cell[0]]]) for figure in figures]))
        return min(found for theirs in mesh.comm.mpi.allgather(own) for found in theirs)[1:]
