"""Move fields between a grid and one with half the cells along some axes.

Both grids cover the same box, so they are nested only for even counts; linear interpolation between
cell centres serves for every count.
"""

import math
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import NOTHING, Floats, In, Ints, Kernel, Out, Triple, load, unsigned
from parpme.distributed.layout import Layout, aligned_zeros
from parpme.distributed.redistribution import Redistribution


class _Matrix(NamedTuple):
    """A sparse matrix along one axis, with equally many entries in each row: their columns and values, flattened."""

    columns: Ints
    shares: Floats


def _interpolation(start: int, stop: int, fine: int, coarse: int) -> tuple[np.ndarray, np.ndarray]:
    """For some fine cells: the two coarse cells around each, and their shares. Both have shape (k, 2)."""
    position = np.clip((np.arange(start, stop) + 0.5) * coarse / fine - 0.5, 0, coarse - 1)
    left = position.astype(np.int64)
    share = position - left
    return np.stack([left, np.minimum(left + 1, coarse - 1)], axis=1), np.stack([1 - share, share], axis=1)


def _transposed(index: np.ndarray, shares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same coefficients, listed by coarse cell and padded with zeros to four or more."""
    fine, side = np.nonzero(shares)
    order = np.argsort(index[fine, side], kind="stable")
    fine, side = fine[order], side[order]
    coarse = index[fine, side]
    column = np.arange(len(coarse)) - coarse.searchsorted(coarse)
    shape = (count, max(4, column.max(initial=0) + 1))
    new_index, new_shares = np.zeros(shape, dtype=np.int64), np.zeros(shape)
    new_index[coarse, column], new_shares[coarse, column] = fine, shares[fine, side]
    return new_index, new_shares


class Transfer:
    """Prolongation P, and restriction by the mean that is proportional to its transpose.

    P is linear; or, `by_pairs`, constant on each pair of fine cells.
    """

    def __init__(self, fine: Layout, coarse: Layout, *, by_pairs: bool = False) -> None:
        load(fine.comm, _resample)
        self.fine, self.coarse = fine, coarse
        window = np.zeros((3, 2), dtype=np.int64)
        self._up: dict[str, _Matrix] = {}
        self._down: dict[str, _Matrix] = {}
        for axis, (n, m) in enumerate(zip(fine.partition.shape, self.coarse.partition.shape) if fine.size else ()):
            index, shares = _interpolation(fine.box[axis, 0], fine.box[axis, 1], n, m)
            if by_pairs and m < n:
                index[:], shares[:] = np.arange(*fine.box[axis])[:, None] // 2, (1.0, 0.0)
            window[axis] = index.min(), index.max() + 1
            index -= window[axis, 0]
            name, down = f"along_{'zyx'[axis]}", _transposed(index, shares * m / n, index.max() + 1)
            self._up[name] = _Matrix(index.ravel(), shares.ravel())
            self._down[name] = _Matrix(down[0].ravel(), down[1].ravel())
        # The window is the block of coarse cells that this rank's fine cells lie between.
        self._shape = tuple(np.diff(window).ravel().tolist())
        windows, boxes = np.array(fine.comm.mpi.allgather(window)), self.coarse.partition.boxes()
        self._window = np.zeros(math.prod(self._shape))
        self._rows = {name: aligned_zeros(max(fine.shape[2], self._shape[2])) for name in ("line", "result")}
        self._move = None if np.array_equal(windows, boxes) else Redistribution(fine.comm, boxes, windows)

    def restrict(self, fine: np.ndarray, coarse: np.ndarray) -> None:
        """coarse = R fine."""
        window = self._window if self._move else coarse
        if self.fine.size:
            _resample(
                source=fine, old=self.fine.shape, target=window, new=self._shape, t=NOTHING, **self._rows, **self._down
            )
        if self._move:
            self._move.backward(window, coarse)

    def prolong(self, coarse: np.ndarray, fine: np.ndarray, t: np.ndarray = NOTHING) -> None:
        """fine = P coarse; or, given t, fine += t P coarse."""
        window = self._window if self._move else coarse
        if self._move:
            self._move.forward(coarse, window)
        if self.fine.size:
            _resample(source=window, old=self._shape, target=fine, new=self.fine.shape, t=t, **self._rows, **self._up)


@Kernel
def _resample(
    source: In, old: Triple, target: Out, new: Triple, t: In, line: Out, result: Out,
    along_z: _Matrix, along_y: _Matrix, along_x: _Matrix,
) -> None:  # fmt: skip
    """target = M source; or, given t, target += t M source. M is the Kronecker product of the three matrices.

    `old` and `new` are the shapes of source and target; `line` and `result` are room for a row of each.
    """
    (z_index, z_shares), (y_index, y_shares), (x_index, x_shares) = along_z, along_y, along_x
    nz, ny, nx = new
    tz, ty, tx = len(z_index) // nz, len(y_index) // ny, len(x_index) // nx
    for k in range(nz):
        for j in range(ny):
            for i in range(unsigned(old[2])):
                line[i] = 0.0
            for a in range(k * tz, (k + 1) * tz):
                for b in range(j * ty, (j + 1) * ty):
                    share, start = (z_shares[a] * y_shares[b], unsigned((z_index[a] * old[1] + y_index[b]) * old[2]))
                    if share:
                        for i in range(unsigned(old[2])):
                            line[i] += share * source[start + i]
            if tx == 2:
                for i in range(unsigned(nx)):
                    n, m = unsigned(i + i), i + i + unsigned(1)
                    result[i] = x_shares[n] * line[unsigned(x_index[n])] + x_shares[m] * line[unsigned(x_index[m])]
            else:
                for i in range(unsigned(nx)):
                    n, value = unsigned(i * unsigned(tx)), 0.0
                    for tap in range(unsigned(4)):
                        value += x_shares[n + tap] * line[unsigned(x_index[n + tap])]
                    if tx > 4:
                        value += x_shares[n + unsigned(4)] * line[unsigned(x_index[n + unsigned(4)])]
                    result[i] = value
            row = unsigned((k * ny + j) * nx)
            if len(t):
                for i in range(unsigned(nx)):
                    target[row + i] += t[row + i] * result[i]
            else:
                for i in range(unsigned(nx)):
                    target[row + i] = result[i]
