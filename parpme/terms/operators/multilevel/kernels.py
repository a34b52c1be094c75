"""The two passes over a level: y = N x together with R x on the way down, and y += P c on the way up.

Each marches through a tile along its first axis. The last few planes are kept, with their ghost cells, in a ring
that stays in the second cache, and filters are applied one axis at a time. In 2D the planes are rows.
"""

from typing import NamedTuple

from parpme.distributed.ghosts import Window, copy_row
from parpme.distributed.jit import Indices, Ints, Kernel, RealIn, RealOut, Triple, inline, routine
from parpme.distributed.vectors import at, evens, lanes, put, put_some, spread, zero, zip_first, zip_second

LONGEST_REACH, MOST_TAPS = 4, 8
TILE_NUMBERS = 18
"""A tile is three boxes [axis, end]: its fine cells, the coarse cells below them, and the cells that it reads."""
MARGIN = 16
"""Room before the cells that a row's stencil reads, which then start on a cache line. The filter may read further."""


class Pass(NamedTuple):
    """What the passes over a level need to know.

    Attributes
    ----------
    reach, taps, shifts
        For each axis: those of the stencil and the filter, and the fine cell under the first tap of coarse cell 0.
    filters
        `MOST_TAPS` places for each axis.
    lines, weights
        The stencil's lines along x: the offsets (z, y) of each, and its weights from the middle outwards. Each line
        is applied to all four (±z, ±y), so its weights are halved for each offset that is 0.
    work, pitch, height
        Room for planes of `height` rows, which are `pitch` apart.
    starts
        Room for places in `work`.
    """

    reach: Triple
    taps: Triple
    shifts: Triple
    filters: RealOut
    lines: Ints
    weights: RealOut
    work: RealOut
    pitch: int
    height: int
    starts: Ints


@inline
def _combine(p: Pass, to: int, width: int, base: int, count: int, first_tap: int, tap_step: int) -> None:
    """work[to + i] = Σ filters[first_tap + k tap_step] work[base + starts[k] + i], for i < width."""
    work = p.work
    for i in range(0, width, lanes(work)):
        total = zero(work)
        for k in range(count):
            total += spread(p.filters, first_tap + k * tap_step) * at(work, base + p.starts[k] + i)
        put(work, to + i, total)


@inline
def _stencil_row(p: Pass, y: RealOut, to: int, width: int, row: int, sums: int, reach: int) -> None:
    """y[to:][:width] = N x. Lines are summed for each distance along x, and these sums are then shifted and added."""
    work, starts, weights, pitch = p.work, p.starts, p.weights, p.pitch
    for i in range(0, width + 2 * reach, lanes(work)):
        s0 = s1 = s2 = s3 = s4 = zero(work)
        for line in range(len(p.lines) // 2):
            k, w, here = 4 * line, (reach + 1) * line, row + i
            four = (at(work, here + starts[k]) + at(work, here + starts[k + 1])) + (
                at(work, here + starts[k + 2]) + at(work, here + starts[k + 3])
            )
            s0 += spread(weights, w) * four
            s1 += spread(weights, w + 1) * four
            s2 += spread(weights, w + 2) * four
            if reach > 2:
                s3 += spread(weights, w + 3) * four
                s4 += spread(weights, w + 4) * four
        put(work, sums + i, s0)
        put(work, sums + pitch + i, s1)
        put(work, sums + 2 * pitch + i, s2)
        if reach > 2:
            put(work, sums + 3 * pitch + i, s3)
            put(work, sums + 4 * pitch + i, s4)
    for i in range(0, width, lanes(work)):
        middle = sums + reach + i
        total = at(work, middle)
        for d in range(1, reach + 1):
            total += at(work, middle + d * pitch - d) + at(work, middle + d * pitch + d)
        put_some(y, to + i, total, width - i, False)


@routine
def _stencil_plane(p: Pass, y: RealOut, w: Window, tile: Indices, z: int, depth: int) -> None:
    plane = p.height * p.pitch
    for line in range(len(p.lines) // 2):
        dz, dy = p.lines[2 * line], p.lines[2 * line + 1] * p.pitch
        below, above = (z - dz - tile[12]) % depth * plane, (z + dz - tile[12]) % depth * plane
        k = 4 * line
        p.starts[k], p.starts[k + 1], p.starts[k + 2], p.starts[k + 3] = below - dy, below + dy, above - dy, above + dy
    for j in range(tile[2], tile[3]):
        to = ((z - w.own_start[0]) * w.own_shape[1] + j - w.own_start[1]) * w.own_shape[2] + tile[4] - w.own_start[2]
        row = (j - tile[14]) * p.pitch + MARGIN
        if p.reach[2] == 2:  # So that each reach has code of its own.
            _stencil_row(p, y, to, tile[5] - tile[4], row, depth * plane, 2)
        else:
            _stencil_row(p, y, to, tile[5] - tile[4], row, depth * plane, LONGEST_REACH)


@routine
def _restrict_plane(p: Pass, coarse: RealOut, start: Triple, shape: Triple, tile: Indices, z: int, depth: int) -> None:
    """Coarse plane z of a tile, into a block with this start and shape."""
    work, pitch, plane, step = p.work, p.pitch, p.height * p.pitch, lanes(p.work)
    along_z, along_y, width = depth * plane, (depth + 1) * plane, tile[11] - tile[10]
    first = MARGIN + 2 * tile[10] + p.shifts[2] - tile[4] + p.reach[2]
    used = first + 2 * width + p.taps[2]
    for k in range(p.taps[0]):
        p.starts[k] = (2 * z + p.shifts[0] + k - tile[12]) % depth * plane
    for j in range(2 * tile[8] + p.shifts[1], 2 * tile[9] - 2 + p.shifts[1] + p.taps[1]):
        _combine(p, along_z + (j - tile[14]) * pitch, used, (j - tile[14]) * pitch, p.taps[0], 0, 1)
    for k in range(p.taps[1]):
        p.starts[k] = k * pitch
    for j in range(tile[8], tile[9]):
        _combine(p, along_y, used, along_z + (2 * j + p.shifts[1] - tile[14]) * pitch, p.taps[1], MOST_TAPS, 1)
        to = ((z - start[0]) * shape[1] + j - start[1]) * shape[2] + tile[10] - start[2]
        for i in range(0, width, step):
            low = high = zero(work)
            for k in range(p.taps[2]):
                tap, here = spread(p.filters, 2 * MOST_TAPS + k), along_y + first + 2 * i + k
                low += tap * at(work, here)
                high += tap * at(work, here + step)
            put_some(coarse, to + i, evens(low, high), width - i, False)


@Kernel
def descend(
    x: RealIn, shell: RealIn, y: RealOut, coarse: RealOut, start: Triple, shape: Triple, w: Window, p: Pass,
    tiles: Indices,
) -> None:  # fmt: skip
    """y = N x and coarse = R x on some tiles. x has a window, and the coarse block a `start` and a `shape`."""
    depth = max(2 * p.reach[0] + 1, p.taps[0])
    for t in range(0, len(tiles), TILE_NUMBERS):
        tile = tiles[t : t + TILE_NUMBERS]
        for z in range(tile[12], tile[13]):
            to = (z - tile[12]) % depth * p.height * p.pitch + MARGIN + tile[16] - tile[4] + p.reach[2]
            for j in range(tile[14], tile[15]):
                copy_row(p.work, to + (j - tile[14]) * p.pitch, x, shell, w, z, j, tile[16], tile[17])
            if tile[0] <= z - p.reach[0] < tile[1]:
                _stencil_plane(p, y, w, tile, z - p.reach[0], depth)
            twice = z + 1 - p.taps[0] - p.shifts[0]
            if twice % 2 == 0 and tile[6] <= twice // 2 < tile[7]:
                _restrict_plane(p, coarse, start, shape, tile, twice // 2, depth)


@Kernel
def ascend(
    coarse: RealIn, shell: RealIn, y: RealOut, start: Triple, shape: Triple, w: Window, p: Pass, tiles: Indices
) -> None:
    """y += Rᵀ coarse on some tiles. The coarse field has a window, and y a `start` and a `shape`."""
    work, pitch, plane, step = p.work, p.pitch, p.height * p.pitch, lanes(p.work)
    depth, rows, half = (p.taps[0] + 1) // 2, (p.taps[1] + 1) // 2, p.taps[2] // 2
    along_z, along_y = depth * plane, (depth + 1) * plane
    for t in range(0, len(tiles), TILE_NUMBERS):
        tile = tiles[t : t + TILE_NUMBERS]
        width, used, phase, loaded = tile[5] - tile[4], tile[17] - tile[16], (tile[4] - p.shifts[2]) % 2, tile[12]
        for z in range(tile[0], tile[1]):
            last = (z - p.shifts[0]) // 2
            for k in range(loaded, last + 1):
                for j in range(tile[14], tile[15]):
                    to = (k - tile[12]) % depth * plane + (j - tile[14]) * pitch
                    copy_row(work, to, coarse, shell, w, k, j, tile[16], tile[17])
            loaded = last + 1
            for k in range(depth):
                p.starts[k] = (last - k - tile[12]) % depth * plane
            for j in range(tile[15] - tile[14]):
                _combine(p, along_z + j * pitch, used, j * pitch, depth, (z - p.shifts[0]) % 2, 2)
            for k in range(rows):
                p.starts[k] = -k * pitch
            for j in range(tile[2], tile[3]):
                base = along_z + ((j - p.shifts[1]) // 2 - tile[14]) * pitch
                _combine(p, along_y, used, base, rows, MOST_TAPS + (j - p.shifts[1]) % 2, 2)
                to = ((z - start[0]) * shape[1] + j - start[1]) * shape[2] + tile[4] - start[2]
                for i in range(0, width, 2 * step):
                    first = second = zero(work)
                    for k in range(half):
                        here, tap = along_y + half - 1 - k + i // 2, 2 * MOST_TAPS + 2 * k
                        first += spread(p.filters, tap + phase) * at(work, here)
                        second += spread(p.filters, tap + 1 - phase) * at(work, here + phase)
                    put_some(y, to + i, zip_first(first, second), width - i, True)
                    if width - i > step:
                        put_some(y, to + i + step, zip_second(first, second), width - i - step, True)
