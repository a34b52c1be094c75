"""Move fields between a grid and one with half the cells along some axes.

Both grids cover the same box, so they are nested only for even counts; linear interpolation between
cell centres serves for every count.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import Floats, Ints, Kernel, RealIn, RealOut, Triple, inline, load, unsigned
from parpme.distributed.layout import Layout, aligned_zeros, recast
from parpme.distributed.redistribution import Redistribution


class _Matrix(NamedTuple):
    """A sparse matrix along one axis, with equally many entries in each row: their columns and values, flattened.

    If the grids are nested, its rows from `first` up to `stop` repeat one pattern, which a faster loop takes.
    """

    columns: Ints
    shares: Floats
    first: int
    stop: int

    @staticmethod
    def of(columns: np.ndarray, shares: np.ndarray) -> "_Matrix":
        """The matrix with these entries [row, tap]. A pattern is two rows one column apart, or one row two apart."""
        rows, shift = (2, 1) if columns.shape[1] == 2 else (1, 2)
        first, stop = 2, len(columns) - 2 - len(columns) % 2
        inner, taps = slice(first, max(stop, first)), columns[:, :1] + np.arange(columns.shape[1])
        repeats = (
            stop - first >= 8
            and columns.shape[1] in (2, 4)
            and ((columns[inner] == taps[inner]) | (shares[inner] == 0)).all()
            and (columns[first + rows : stop, 0] - columns[first : stop - rows, 0] == shift).all()
            and abs(shares[first + rows : stop] - shares[first : stop - rows]).max() <= 1e-12
            and taps[inner].max() <= columns.max()
        )
        return _Matrix(columns.ravel(), shares.ravel(), *((first, stop) if repeats else (0, 0)))


def _interpolation(cells: np.ndarray, fine: int, coarse: int, by_pairs: bool) -> tuple[np.ndarray, np.ndarray]:
    """For some fine cells: the two coarse cells on either side of each, and their shares. Both have shape (k, 2)."""
    if by_pairs or coarse == fine:
        return np.array([cells // (1 + (coarse < fine))] * 2).T, np.array([[1.0, 0.0]]).repeat(len(cells), axis=0)
    position = np.minimum(np.maximum((cells + 0.5) * coarse / fine - 0.5, 0), coarse - 1)
    left = position.astype(np.int64)
    share = position - left
    return np.array([left, np.minimum(left + 1, coarse - 1)]).T, np.array([1 - share, share]).T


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


Interpolation = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Along one axis, for some fine cells: the two coarse cells on either side of each, and their shares."""


class Transfer:
    """Prolongation P, and restriction by the mean that is proportional to its transpose.

    P is linear; or, `by_pairs`, constant on each pair of fine cells. With `rules` for the axes (z, y, x) it is
    theirs, and restriction is the transpose itself, which keeps sums.
    """

    def __init__(
        self, fine: Layout, coarse: Layout, *, by_pairs: bool = False, rules: Sequence[Interpolation] = ()
    ) -> None:
        load(fine.comm, resample)
        self.fine, self.coarse = fine, coarse
        self._up: dict[str, _Matrix] = {}
        self._down: dict[str, _Matrix] = {}
        # A rank's window is the block of coarse cells that its fine cells lie between.
        blocks, boxes = fine.partition.boxes(), coarse.partition.boxes()
        windows, has_cells = np.zeros_like(blocks), np.diff(blocks).all(axis=1)
        for axis, (n, m) in enumerate(zip(fine.partition.shape, coarse.partition.shape)):
            rule = rules[axis] if rules else partial(_interpolation, fine=n, coarse=m, by_pairs=by_pairs)
            ends = rule((blocks[:, axis] - [0, 1]).ravel())[0]
            windows[:, axis] = np.array([ends[::2, 0], ends[1::2, 1] + 1]).T * has_cells
            if fine.size:
                index, shares = rule(np.arange(*fine.box[axis]))
                index -= index.min()
                name, down = (
                    f"along_{'zyx'[axis]}",
                    _transposed(index, shares if rules else shares * m / n, index.max() + 1),
                )
                self._up[name] = _Matrix.of(index, shares)
                self._down[name] = _Matrix.of(*down)
        self._shape = tuple(np.diff(windows[fine.comm.rank]).ravel().tolist())
        self._window = np.zeros(math.prod(self._shape))
        self._line = aligned_zeros(2 * max(fine.shape[2], self._shape[2]) + 16)
        self._move = None if np.array_equal(windows, boxes) else Redistribution(fine.comm, boxes, windows)

    def restrict(self, fine: np.ndarray, coarse: np.ndarray) -> None:
        """coarse = R fine."""
        window, line = recast(self._window, fine.dtype) if self._move else coarse, recast(self._line, fine.dtype)
        if self.fine.size:
            resample(
                source=fine,
                old=self.fine.shape,
                target=window,
                new=self._shape,
                scale=fine[:0],
                line=line,
                **self._down,
            )
        if self._move:
            self._move.backward(window, coarse)

    def prolong(self, coarse: np.ndarray, fine: np.ndarray, scale: np.ndarray | None = None) -> None:
        """fine = P coarse; or, given a scale, fine += scale P coarse."""
        window, line = recast(self._window, fine.dtype) if self._move else coarse, recast(self._line, fine.dtype)
        if self._move:
            self._move.forward(coarse, window)
        if self.fine.size:
            scale = fine[:0] if scale is None else scale
            resample(
                source=window, old=self._shape, target=fine, new=self.fine.shape, scale=scale, line=line, **self._up
            )


@inline
def _along_x(line: RealOut, to: np.uint64, matrix: _Matrix, count: int) -> None:
    """Put the product of a matrix with the start of a line at a later place in it."""
    (columns, shares, first, stop), real, taps = matrix, line.dtype.type, len(matrix.columns) // count
    one, two, n = unsigned(1), unsigned(2), first * taps
    if first and taps == 2:
        even, odd, out = unsigned(columns[n]), unsigned(columns[n + 2]), to + unsigned(first)
        a, b, c, d = real(shares[n]), real(shares[n + 1]), real(shares[n + 2]), real(shares[n + 3])
        for i in range(unsigned((stop - first) // 2)):
            line[out + i + i] = a * line[even + i] + b * line[even + i + one]
            line[out + i + i + one] = c * line[odd + i] + d * line[odd + i + one]
    elif first:
        start, out = unsigned(columns[n]), to + unsigned(first)
        a, b, c, d = real(shares[n]), real(shares[n + 1]), real(shares[n + 2]), real(shares[n + 3])
        for i in range(unsigned(stop - first)):
            k = start + i + i
            line[out + i] = a * line[k] + b * line[k + one] + c * line[k + two] + d * line[k + two + one]
    for begin, end in ((0, first), (stop, count)):
        for i in range(unsigned(begin), unsigned(end)):
            k = i * unsigned(taps)
            value = shares[k] * line[unsigned(columns[k])] + shares[k + one] * line[unsigned(columns[k + one])]
            if taps > 2:
                value += shares[k + two] * line[unsigned(columns[k + two])]
                value += shares[k + two + one] * line[unsigned(columns[k + two + one])]
            if taps > 4:
                value += shares[k + two + two] * line[unsigned(columns[k + two + two])]
            line[to + i] = value


@Kernel
def resample(
    source: RealIn, old: Triple, target: RealOut, new: Triple, scale: RealIn, line: RealOut,
    along_z: _Matrix, along_y: _Matrix, along_x: _Matrix,
) -> None:  # fmt: skip
    """target = M source; or, given a scale, target += scale M source. M is the Kronecker product of the three matrices.

    `old` and `new` are the shapes of source and target; `line` is room for a row of each.
    """
    (z_index, z_shares, _, _), (y_index, y_shares, _, _) = along_z, along_y
    nz, ny, nx = new
    tz, ty, result = len(z_index) // nz, len(y_index) // ny, unsigned((old[2] + 15) & -16)
    for k in range(nz):
        for j in range(ny):
            for i in range(unsigned(old[2])):
                line[i] = 0.0
            for a in range(k * tz, (k + 1) * tz):
                for b in range(j * ty, (j + 1) * ty):
                    share = line.dtype.type(z_shares[a] * y_shares[b])
                    start = unsigned((z_index[a] * old[1] + y_index[b]) * old[2])
                    if share:
                        for i in range(unsigned(old[2])):
                            line[i] += share * source[start + i]
            _along_x(line, result, along_x, nx)
            row = unsigned((k * ny + j) * nx)
            if len(scale):
                for i in range(unsigned(nx)):
                    target[row + i] += scale[row + i] * line[result + i]
            else:
                for i in range(unsigned(nx)):
                    target[row + i] = line[result + i]
