"""Where a stencil has work to do.

A cell is quiet if φ(u) is at its level there, so that it sends nothing. Only cells within reach of the others, or
of a source, can change. They are kept as one span in each row of a rank's block: a flat array with the first cell
and the end for each row. No rank needs to ask another: what arrives from a neighbour shows in the block's rim.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from parpme.distributed.jit import NOTHING, In, Indices, Ints, Kernel, Out, inline, prefetch, unsigned
from parpme.model.region import Range
from parpme.terms.operators.simd import STRIDE, differing_bits, outside_bits
from parpme.terms.operators.sweep_kernels import Block, Runs, tally


def no_spans(block: Block) -> np.ndarray:
    """An empty span for each row."""
    return np.tile([block.shape[2], 0], block.shape[0] * block.shape[1])


def support(block: Block, field: np.ndarray) -> np.ndarray:
    """The spans outside which a field is 0."""
    spans = no_spans(block)
    whole = spans.reshape(-1, 2)[:, ::-1].flatten()
    _search(u=field, start=NOTHING, low=0.0, high=0.0, nx=block.shape[2], within=whole, rim=spans[:0], found=spans)
    return spans


def _hull(block: Block, runs: Runs) -> np.ndarray:
    """The spans that cover some runs."""
    spans, rows = no_spans(block), np.flatnonzero(np.diff(runs.starts))
    spans[2 * rows], spans[2 * rows + 1] = runs.begin[runs.starts[rows]], runs.end[runs.starts[rows + 1] - 1]
    return spans


class ActiveSet:
    """Follows a field through a sequence of passes, between which nothing else may change it.

    Each pass begins with `window`, and may end with `rest`, which refers to that window.

    Attributes
    ----------
    quiet
        The values of u that count as quiet.
    """

    def __init__(self, block: Block, rim: np.ndarray, clear: Runs, quiet: Range) -> None:
        self.quiet, self._block, self._rim, self._clear = quiet, block, rim, clear
        self._active, self._spare, self._window = (no_spans(block) for _ in range(3))
        self._searched = _hull(block, clear)  # The rim is always searched.
        self._tallied, self._rest = np.full(len(self._active), -1), np.empty(len(self._active) // 2 * 3)
        self._sources, self._cells = self._rim[:0], -1

    def window(self, u: np.ndarray, start: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, int]:
        """The spans that the next pass over u can change, given those of the `sources`, and their count of cells.

        If the passes are stages from a `start`, a cell stays in the window once it has left that.
        """
        has_moved = _search(
            u=u, start=start, low=self.quiet[0], high=self.quiet[1], nx=self._block.shape[2], within=self._searched,
            rim=self._rim, found=self._active,
        )  # fmt: skip
        if has_moved or self._cells < 0 or not (sources is self._sources or np.array_equal(sources, self._sources)):
            self._cells = _widen(
                active=self._active, sources=sources, block=self._block, only_grows=len(start) > 0, spare=self._spare,
                window=self._window,
            )  # fmt: skip
        self._searched, self._sources = self._window, sources
        return self._window, self._cells

    def rest(self, u: np.ndarray) -> tuple[float, float, float]:
        """The minimum, maximum and sum of the clear cells outside the last window."""
        if self._cells == len(u):
            self._tallied[:] = -1
            return math.inf, -math.inf, 0.0
        return _tally_rest(
            u=u, nx=self._block.shape[2], window=self._window, clear=self._clear, tallied=self._tallied, rest=self._rest
        )


@inline
def _marks(u: In, start: In, low: float, high: float, first: int, stop: int) -> int:
    """A bit for each cell of a stride, up to `stop`, that lies outside [low, high] or differs from a start.

    NaN does neither.
    """
    if stop - first >= STRIDE:
        return outside_bits(u, first, low, high) | (differing_bits(u, first, start) if len(start) else 0)
    marks = 0
    for k in range(stop - first):
        marks |= _is_active(u, start, low, high, first + k) << k
    return marks


@inline
def _is_active(u: In, start: In, low: float, high: float, cell: int) -> bool:
    i = unsigned(cell)
    return u[i] < low or u[i] > high or (len(start) > 0 and (u[i] < start[i] or u[i] > start[i]))


@Kernel
def _search(u: In, start: In, low: float, high: float, nx: int, within: Indices, rim: Indices, found: Ints) -> bool:
    """Set `found` to the spans of such cells, which lie `within` some spans or in the rim. Returns whether it changed.

    A row that has been found active from end to end is not looked at again.
    """
    has_moved = False
    for row in range(len(found) // 2):
        if found[2 * row + 1] - found[2 * row] == nx:
            continue
        if 2 * row + 17 < len(found) and within[2 * row + 17]:
            for line in (0, 8, 15):
                prefetch(u, (row + 8) * nx + within[2 * row + 16] + line)
                prefetch(u, (row + 8) * nx + within[2 * row + 17] - 1 - line)
        first, stop = row * nx + within[2 * row], row * nx + within[2 * row + 1]
        while first < stop:
            marks = _marks(u, start, low, high, first, stop)
            first += trailing_zeros(marks | 1 << STRIDE)
            if marks:
                break
        while first < stop:
            last = max(stop - STRIDE, first)
            marks = _marks(u, start, low, high, last, stop)
            stop = last + 64 - leading_zeros(marks)
            if marks:
                break
        begin, end = (first - row * nx, stop - row * nx) if first < stop else (nx, 0)
        has_moved |= begin != found[2 * row] or end != found[2 * row + 1]
        found[2 * row], found[2 * row + 1] = begin, end
    row = 0
    for cell in rim:
        while cell >= (row + 1) * nx:
            row += 1
        x = cell - row * nx
        if not found[2 * row] <= x < found[2 * row + 1] and _is_active(u, start, low, high, cell):
            found[2 * row], found[2 * row + 1], has_moved = min(found[2 * row], x), max(found[2 * row + 1], x + 1), True
    return has_moved


@inline
def _cover(spans: Ints, first: int, count: int, others: Indices, shift: int) -> None:
    """Make the spans of `count` rows cover those of the rows that lie a shift away among the others."""
    here, there, one = unsigned(2 * first), unsigned(2 * (first + shift)), unsigned(1)
    for n in range(unsigned(max(count, 0))):
        spans[here + n + n] = min(spans[here + n + n], others[there + n + n])
        spans[here + n + n + one] = max(spans[here + n + n + one], others[there + n + n + one])


@Kernel
def _widen(active: Indices, sources: Indices, block: Block, only_grows: bool, spare: Ints, window: Ints) -> int:
    """window = the cells within reach of the active ones, in whole strides, and the sources. Returns their count."""
    (nz, ny, nx), reach, cells = block.shape, block.reach, 0
    for row in range(nz * ny):
        begin, end = active[2 * row], active[2 * row + 1]
        spare[2 * row] = max(begin - reach[2], 0) & -STRIDE if begin < end else nx
        spare[2 * row + 1] = min((end + reach[2] + STRIDE - 1) & -STRIDE, nx) if begin < end else 0
        if not only_grows:
            window[2 * row], window[2 * row + 1] = nx, 0
    for k in range(nz):
        for dz in range(max(-reach[0], -k), min(reach[0], nz - 1 - k) + 1):
            for dy in range(-reach[1], reach[1] + 1):
                _cover(window, k * ny + max(-dy, 0), ny - abs(dy), spare, dz * ny + dy)
    _cover(window, 0, len(sources) // 2, sources, 0)
    for row in range(nz * ny):
        cells += max(window[2 * row + 1] - window[2 * row], 0)
    return cells


@Kernel
def _tally_rest(u: Out, nx: int, window: Indices, clear: Runs, tallied: Ints, rest: Out) -> tuple[float, float, float]:
    """`ActiveSet.rest`. Each row's three figures are kept in `rest`, for as long as its window is the `tallied` one."""
    low, high, total = 1e308, -1e308, 0.0
    for row in range(len(window) // 2):
        begin, end = window[2 * row], window[2 * row + 1]
        if begin != tallied[2 * row] or end != tallied[2 * row + 1]:
            figures = 1e308, -1e308, 0.0
            for n in range(clear.starts[row], clear.starts[row + 1]):
                for first, stop in (
                    (clear.begin[n], min(begin, clear.end[n])),
                    (max(begin, end, clear.begin[n]), clear.end[n]),
                ):
                    least, most, mass = tally(
                        u, unsigned(row * nx + first), unsigned(max(stop - first, 0)), -1e308, 1e308
                    )
                    figures = min(figures[0], least), max(figures[1], most), figures[2] + mass
            rest[3 * row], rest[3 * row + 1], rest[3 * row + 2] = figures
            tallied[2 * row], tallied[2 * row + 1] = begin, end
        low, high, total = min(low, rest[3 * row]), max(high, rest[3 * row + 1]), total + rest[3 * row + 2]
    return low, high, total


KERNELS = _search, _widen, _tally_rest
