"""Functions of the Laplacian on a product of axes, by the modes of each: the fast diagonalisation method.

A product takes the field to the modes along each axis in turn, multiplies them, and takes them back (Lynch, Rice and
Thomas, 1964). Each pass is a dense matrix product. A mirror symmetry halves it, and short waves, which die out in wide
cells, leave blocks of zeros that are skipped.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parpme.discretisation.chain import Chain
from parpme.discretisation.geometry import flat
from parpme.distributed.jit import In, Kernel, Out, Triple, load, unsigned
from parpme.distributed.partition import Partition
from parpme.distributed.redistribution import Redistribution
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.graded.sums import GradedSum
from parpme.terms.operators.operator import Memory

ROWS = 64
"""Of a block of a matrix. Fewer would follow its zeros more closely, but BLAS would be slower."""
WORK_MATRICES = 10
"""The matrices of a chain's size that finding its modes takes at once."""


class _Block(NamedTuple):
    rows: slice
    columns: slice
    entries: np.ndarray


def _blocks(matrices: Sequence[np.ndarray]) -> list[_Block]:
    """The matrix that has these along its diagonal, without most of its zeros."""
    blocks, top, left = [], 0, 0
    for matrix in matrices:
        for rows in np.array_split(np.arange(len(matrix)), max(round(len(matrix) / ROWS), 1)):
            used = np.flatnonzero(matrix[rows].any(axis=0))
            first, stop = (used[0], used[-1] + 1) if len(used) else (0, 1)
            entries = np.ascontiguousarray(matrix[rows, first:stop])
            blocks.append(_Block(slice(top + rows[0], top + rows[-1] + 1), slice(left + first, left + stop), entries))
        top, left = top + len(matrix), left + matrix.shape[1]
    return blocks


class AxisModes(NamedTuple):
    """The `rates` of a chain's modes, and the matrices to them, back, and for the diagonal of a function of them.

    If it `is_folded`, they work on the even part of a line, followed by the odd one.
    """

    rates: np.ndarray
    forward: list[_Block]
    backward: list[_Block]
    squares: list[_Block]
    is_folded: bool

    @staticmethod
    def of(chain: Chain) -> "AxisModes":
        """The modes for the chain's own cells."""
        parts = chain.halves() or [chain]
        rates, vectors = zip(*(part.modes() for part in parts))
        own = [(q[:, part.own], np.sqrt(part.masses[part.own])) for q, part in zip(vectors, parts)]
        squares = np.hstack([q.T**2 for q, _ in own]) / len(parts)
        return AxisModes(
            np.concatenate(rates),
            _blocks([q * root for q, root in own]),
            _blocks([(q / root).T / len(parts) for q, root in own]),
            _blocks([squares if len(parts) == 1 else np.vstack([squares[::-1], squares])]),
            len(parts) > 1,
        )


class _Pass(NamedTuple):
    """A pass along a stored axis. A `move` may come first, to blocks of whole lines [before, along, after]."""

    modes: AxisModes
    move: Redistribution | None
    size_before: int
    cells: tuple[int, int, int]
    waves: tuple[int, int, int]


def _with_whole_lines(partition: Partition, axis: int) -> Partition:
    """One that is not cut along a stored axis. Its ranks go to the other axis whose blocks are longest."""
    shape, parts = partition.shape, list(partition.parts)
    other = max((k for k in range(3) if k != axis), key=lambda k: shape[k] / parts[k])
    parts[other], parts[axis] = parts[other] * parts[axis], 1
    return Partition.even(shape, parts)


def _lines(partition: Partition, rank: int, axis: int) -> tuple[int, int, int]:
    sides = np.diff(partition.box(rank)).ravel().tolist()
    return math.prod(sides[:axis]), sides[axis], math.prod(sides[axis + 1 :])


def _resized(partition: Partition, axis: int, count: int) -> Partition:
    return Partition(tuple(np.array([0, count]) if k == axis else cut for k, cut in enumerate(partition.cuts)))


class Diagonalised:
    """The nonlocal part of a sum on a mesh, whatever its shape. All is collective."""

    name, uses_pencils, spreads_rounding = "diagonalised", True, True

    def __init__(self, levy: GradedSum, mesh: Mesh) -> None:
        comm, partition, self._passes = mesh.comm, mesh.partition, list[_Pass]()
        load(comm, _fold)
        rates = [np.zeros(n) for n in mesh.cells]
        for axis, chain in levy.chains.items():
            # A mode's sign is arbitrary, and all ranks need the same.
            modes, stored = comm.on_root(lambda chain=chain: AxisModes.of(chain)), 2 - axis  # type: ignore[misc]
            before, move, size = partition, None, math.prod(_lines(partition, comm.rank, stored))
            if partition.parts[stored] > 1:
                partition = _with_whole_lines(before, stored)
                move = Redistribution(comm, before.boxes(), partition.boxes())
            cells, partition = _lines(partition, comm.rank, stored), _resized(partition, stored, len(modes.rates))
            self._passes.append(_Pass(modes, move, size, cells, _lines(partition, comm.rank, stored)))
            rates[axis] = modes.rates
        own = np.ix_(*(line[slice(*ends)] for line, ends in zip(rates, partition.box(comm.rank)[::-1])))
        symbol = flat(-np.asarray(sum((summand.rate(own) for summand in levy.nonlocal_), 0 * sum(own))))
        self._symbol = symbol[: math.prod(self._passes[-1].waves)]  # A line is on one rank only.
        largest = max(max(step.size_before, math.prod(step.waves)) for step in self._passes)
        self._rooms, self._size = np.empty((2, largest)), mesh.size

    @staticmethod
    def cost(levy: GradedSum) -> float:
        """The cost of a product, over a fused step's with the Laplacian. Some 100 entries of a row cost as much."""
        return 4 + _excess(levy) * sum(len(chain.masses) for chain in levy.chains.values()) / 100

    @staticmethod
    def memory(levy: GradedSum, partition: Partition) -> Memory:
        """The symbol and two rooms; and each axis's matrices, which every rank has."""
        entries = [len(chain.masses) ** 2 / (2 if chain.halves() else 1) for chain in levy.chains.values()]
        kept = 24 * _excess(levy) * math.prod(partition.largest) + 32 * sum(entries)
        return Memory(kept, 8 * WORK_MATRICES * max(entries))

    def _room(self, shape: Sequence[int], busy: np.ndarray) -> np.ndarray:
        """An array in the room that does not hold a `busy` one."""
        return self._rooms[int(np.may_share_memory(busy, self._rooms[0]))][: math.prod(shape)].reshape(shape)

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = A x."""
        for step in self._passes:
            if step.move:
                step.move.forward(x, x := self._room(step.cells, x))
            if step.modes.is_folded:
                _fold(x=x.ravel(), out=(x := self._room(step.cells, x)).ravel(), shape=step.cells, unfolds=False)
            _multiply(step.modes.forward, x.reshape(step.cells), x := self._room(step.waves, x))
        x *= self._symbol.reshape(x.shape)
        self._back(x, y, is_diagonal=False)

    def diagonal(self) -> np.ndarray:
        """A field of ν."""
        self._back(-self._symbol, nu := np.empty(self._size), is_diagonal=True)
        return nu

    def _back(self, x: np.ndarray, y: np.ndarray, *, is_diagonal: bool) -> None:
        for step in reversed(self._passes):
            blocks = step.modes.squares if is_diagonal else step.modes.backward
            _multiply(blocks, x.reshape(step.waves), x := self._room(step.cells, x))
            if step.modes.is_folded and not is_diagonal:
                _fold(x=x.ravel(), out=(x := self._room(step.cells, x)).ravel(), shape=step.cells, unfolds=True)
            if step.move:
                step.move.backward(x, x := self._room([step.size_before], x))
        y[:] = x.ravel()


def _excess(levy: GradedSum) -> float:
    """How many modes there are for each cell."""
    return math.prod(len(chain.masses) / levy.frame.cells[axis] for axis, chain in levy.chains.items())


def _multiply(blocks: Sequence[_Block], x: np.ndarray, out: np.ndarray) -> None:
    """The product of a matrix with each line [before, along, after]."""
    for rows, columns, entries in blocks:
        if x.shape[2] == 1:
            np.matmul(x[:, columns, 0], entries.T, out=out[:, rows, 0])
        else:
            np.matmul(entries, x[:, columns], out=out[:, rows])


@Kernel
def _fold(x: In, out: Out, shape: Triple, unfolds: bool) -> None:
    """From each line, the sums of the cells that mirror each other, and then their differences; or the transpose."""
    before, count, after = shape
    half = count // 2
    for line in range(before):
        start = line * count * after
        if after == 1:
            low, middle, last = unsigned(start), unsigned(start + half), unsigned(start + half - 1)
            if unfolds:
                for i in range(unsigned(half)):
                    out[middle + i], out[last - i] = x[low + i] + x[middle + i], x[low + i] - x[middle + i]
            else:
                for i in range(unsigned(half)):
                    out[low + i], out[middle + i] = x[middle + i] + x[last - i], x[middle + i] - x[last - i]
            continue
        for j in range(half):
            even, upper = unsigned(start + j * after), unsigned(start + (half + j) * after)
            lower = unsigned(start + (half - 1 - j) * after)
            a, b, plus, minus = (even, upper, upper, lower) if unfolds else (upper, lower, even, upper)
            for i in range(unsigned(after)):
                out[plus + i], out[minus + i] = x[a + i] + x[b + i], x[a + i] - x[b + i]
