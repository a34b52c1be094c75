"""The two passes over a level: y = N x together with R x on the way down, and y += P c on the way up.

Each marches through a tile along its first axis. The last few planes are kept, with their ghost cells, in a ring
that stays in the second cache, and filters are applied one axis at a time. In 2D the planes are rows.

Short loops are fast only if they are unrolled. So each inlined function is called with its count as a constant.
"""

from typing import NamedTuple

from parpme.discretisation.multilevel.filters import LEVELS
from parpme.distributed.ghosts import Window, copy_row
from parpme.distributed.jit import Indices, Ints, Kernel, RealIn, RealOut, Triple, inline, routine
from parpme.distributed.vectors import at, evens, lanes, put, put_some, spread, zero, zip_first, zip_second

(SHORT_REACH, FEW_TAPS), (LONG_REACH, MANY_TAPS) = LEVELS
PITCH = 336
"""How far apart the rows of a plane lie in 3D: an odd count of cache lines, so that they do not evict one another."""
MARGIN = 16
"""Room before the cells that a row's stencil reads, which then start on a cache line. The filter may read further."""
PLANES = 3 * LONG_REACH + 3
"""The planes of the work space: the ring, the sums of its planes in pairs, and two for the filters."""
TILE_NUMBERS = 18


class Pass(NamedTuple):
    """What the passes over a level need to know.

    Attributes
    ----------
    reach, taps, shifts
        For each axis: those of the stencil and the filter, and the fine cell under the first tap of coarse cell 0.
    filters
        `MANY_TAPS` places for each axis.
    weights
        An orthant of the stencil.
    work, plane, row
        Room for `PLANES` planes of this size, and then for a row of this size for each distance along x.
    starts
        Room for places in `work`.
    """

    reach: Triple
    taps: Triple
    shifts: Triple
    filters: RealOut
    weights: RealOut
    work: RealOut
    plane: int
    row: int
    starts: Ints


class _Box(NamedTuple):
    z0: int
    z1: int
    y0: int
    y1: int
    x0: int
    x1: int


@inline
def _boxes(tiles: Indices, t: int) -> tuple[_Box, _Box, _Box]:
    """The fine cells of the tile at a place, the coarse cells below them, and the cells that it reads."""
    a = tiles[t : t + TILE_NUMBERS]
    return (
        _Box(a[0], a[1], a[2], a[3], a[4], a[5]),
        _Box(a[6], a[7], a[8], a[9], a[10], a[11]),
        _Box(a[12], a[13], a[14], a[15], a[16], a[17]),
    )


@inline
def _place(start: Triple, shape: Triple, z: int, y: int, x: int) -> int:
    return ((z - start[0]) * shape[1] + y - start[1]) * shape[2] + x - start[2]


@inline
def _combine_so_many(p: Pass, to: int, width: int, base: int, count: int, first_tap: int, tap_step: int) -> None:
    work = p.work
    for i in range(0, width, lanes(work)):
        total = spread(p.filters, first_tap) * at(work, base + p.starts[0] + i)
        for k in range(1, count):
            total += spread(p.filters, first_tap + k * tap_step) * at(work, base + p.starts[k] + i)
        put(work, to + i, total)


@inline
def _combine(p: Pass, to: int, width: int, base: int, axis: int, phase: int, tap_step: int) -> int:
    """Σ filters[axis, phase + k tap_step] work[base + starts[k] + i], for i < width. Returns where that is."""
    first = axis * MANY_TAPS + phase
    if p.taps[axis] == 1:
        return base + p.starts[0]
    if p.taps[axis] == FEW_TAPS:
        _combine_so_many(p, to, width, base, FEW_TAPS // tap_step, first, tap_step)
    else:
        _combine_so_many(p, to, width, base, MANY_TAPS // tap_step, first, tap_step)
    return to


@inline
def _stencil_row(p: Pass, y: RealOut, to: int, width: int, middle: int, pairs: int, across: int, reach: int) -> None:
    """y[to:][:width] = N x, from a row of the `middle` plane and those of the `pairs` of planes round it.

    Rows are summed for each distance along x, and these sums are then shifted and added.
    """
    work, weights, sums, row = p.work, p.weights, PLANES * p.plane, p.row
    for i in range(0, width + 2 * reach, lanes(work)):
        s0 = s1 = s2 = s3 = s4 = zero(work)
        here, w = middle + i, 0
        for dz in range(p.reach[0] + 1):
            for dy in range(across + 1):
                both = at(work, here - dy * PITCH) + at(work, here + dy * PITCH) if dy else at(work, here)
                s0 += spread(weights, w) * both
                s1 += spread(weights, w + 1) * both
                s2 += spread(weights, w + 2) * both
                if reach == LONG_REACH:
                    s3 += spread(weights, w + 3) * both
                    s4 += spread(weights, w + 4) * both
                w += reach + 1
            here = pairs + dz * p.plane + i
        put(work, sums + i, s0)
        put(work, sums + row + i, s1)
        put(work, sums + 2 * row + i, s2)
        if reach == LONG_REACH:
            put(work, sums + 3 * row + i, s3)
            put(work, sums + 4 * row + i, s4)
    for i in range(0, width, lanes(work)):
        here = sums + reach + i
        total = at(work, here)
        for d in range(1, reach + 1):
            total += at(work, here + d * row - d) + at(work, here + d * row + d)
        put_some(y, to + i, total, width - i, False)


@routine
def _stencil_plane(p: Pass, y: RealOut, w: Window, fine: _Box, read: _Box, z: int, depth: int) -> None:
    """Plane z of a tile. Each row of the pairs is made just before the first row that needs it."""
    work, (above, across, reach), width, pairs = p.work, p.reach, fine.x1 - fine.x0, depth * p.plane
    for d in range(-above, above + 1):
        p.starts[above + d] = (z + d - read.z0) % depth * p.plane
    for j in range(fine.y0 - 2 * across, fine.y1):
        row = (j - read.y0) * PITCH + MARGIN
        ahead = row + across * PITCH
        for d in range(1, above + 1):
            to, a, b = pairs + (d - 1) * p.plane + ahead, p.starts[above - d] + ahead, p.starts[above + d] + ahead
            for i in range(0, width + 2 * reach, lanes(work)):
                put(work, to + i, at(work, a + i) + at(work, b + i))
        if j < fine.y0:
            continue
        to, middle = _place(w.own_start, w.own_shape, z, j, fine.x0), p.starts[above] + row
        if across == SHORT_REACH:
            _stencil_row(p, y, to, width, middle, pairs + row, SHORT_REACH, SHORT_REACH)
        elif across == LONG_REACH:
            _stencil_row(p, y, to, width, middle, pairs + row, LONG_REACH, LONG_REACH)
        elif reach == SHORT_REACH:
            _stencil_row(p, y, to, width, middle, pairs + row, 0, SHORT_REACH)
        else:
            _stencil_row(p, y, to, width, middle, pairs + row, 0, LONG_REACH)


@inline
def _restrict_row(p: Pass, coarse: RealOut, to: int, width: int, first: int, taps: int) -> None:
    work = p.work
    for i in range(0, width, lanes(work)):
        low = high = zero(work)
        for k in range(taps):
            tap, here = spread(p.filters, 2 * MANY_TAPS + k), first + 2 * i + k
            low += tap * at(work, here)
            high += tap * at(work, here + lanes(work))
        put_some(coarse, to + i, evens(low, high), width - i, False)


@routine
def _restrict_plane(
    p: Pass, coarse: RealOut, start: Triple, shape: Triple, fine: _Box, below: _Box, read: _Box, z: int, depth: int
) -> None:
    """Coarse plane z of a tile, into a block with this start and shape."""
    along_z, along_y, width = (PLANES - 2) * p.plane, (PLANES - 1) * p.plane, below.x1 - below.x0
    first = MARGIN + 2 * below.x0 + p.shifts[2] - fine.x0 + p.reach[2]
    used = first + 2 * width + p.taps[2]
    for k in range(p.taps[0]):
        p.starts[k] = (2 * z + p.shifts[0] + k - read.z0) % depth * p.plane
    for j in range(2 * below.y0 + p.shifts[1], 2 * below.y1 - 2 + p.shifts[1] + p.taps[1]):
        row = (j - read.y0) * PITCH
        along_z = _combine(p, (PLANES - 2) * p.plane + row, used, row, 0, 0, 1) - row
    for k in range(p.taps[1]):
        p.starts[k] = k * PITCH
    for j in range(below.y0, below.y1):
        row = _combine(p, along_y, used, along_z + (2 * j + p.shifts[1] - read.y0) * PITCH, 1, 0, 1)
        if p.taps[2] == FEW_TAPS:
            _restrict_row(p, coarse, _place(start, shape, z, j, below.x0), width, row + first, FEW_TAPS)
        else:
            _restrict_row(p, coarse, _place(start, shape, z, j, below.x0), width, row + first, MANY_TAPS)


@Kernel
def descend(
    x: RealIn, shell: RealIn, y: RealOut, coarse: RealOut, start: Triple, shape: Triple, w: Window, p: Pass,
    tiles: Indices,
) -> None:  # fmt: skip
    """y = N x and coarse = R x on some tiles. x has a window, and the coarse block a `start` and a `shape`."""
    depth = max(2 * p.reach[0] + 1, p.taps[0])
    for t in range(0, len(tiles), TILE_NUMBERS):
        fine, below, read = _boxes(tiles, t)
        for z in range(read.z0, read.z1):
            to = (z - read.z0) % depth * p.plane + MARGIN + read.x0 - fine.x0 + p.reach[2]
            for j in range(read.y0, read.y1):
                copy_row(p.work, to + (j - read.y0) * PITCH, x, shell, w, z, j, read.x0, read.x1)
            if fine.z0 <= z - p.reach[0] < fine.z1:
                _stencil_plane(p, y, w, fine, read, z - p.reach[0], depth)
            twice = z + 1 - p.taps[0] - p.shifts[0]
            if twice % 2 == 0 and below.z0 <= twice // 2 < below.z1:
                _restrict_plane(p, coarse, start, shape, fine, below, read, twice // 2, depth)


@inline
def _prolong_row(p: Pass, y: RealOut, to: int, width: int, row: int, phase: int, half: int) -> None:
    """Even and odd cells each take `half` the taps."""
    work, step = p.work, lanes(p.work)
    for i in range(0, width, 2 * step):
        first = second = zero(work)
        for k in range(half):
            here, tap = row + half - 1 - k + i // 2, 2 * MANY_TAPS + 2 * k
            first += spread(p.filters, tap + phase) * at(work, here)
            second += spread(p.filters, tap + 1 - phase) * at(work, here + phase)
        put_some(y, to + i, zip_first(first, second), width - i, True)
        if width - i > step:
            put_some(y, to + i + step, zip_second(first, second), width - i - step, True)


@Kernel
def ascend(
    coarse: RealIn, shell: RealIn, y: RealOut, start: Triple, shape: Triple, w: Window, p: Pass, tiles: Indices
) -> None:
    """y += Rᵀ coarse on some tiles. The coarse field has a window, and y a `start` and a `shape`."""
    depth, along_z, along_y = (p.taps[0] + 1) // 2, (PLANES - 2) * p.plane, (PLANES - 1) * p.plane
    for t in range(0, len(tiles), TILE_NUMBERS):
        fine, _, read = _boxes(tiles, t)
        width, used, phase, loaded = fine.x1 - fine.x0, read.x1 - read.x0, (fine.x0 - p.shifts[2]) % 2, read.z0
        for z in range(fine.z0, fine.z1):
            last = (z - p.shifts[0]) // 2
            for k in range(loaded, last + 1):
                to = (k - read.z0) % depth * p.plane
                for j in range(read.y0, read.y1):
                    copy_row(p.work, to + (j - read.y0) * PITCH, coarse, shell, w, k, j, read.x0, read.x1)
            loaded = last + 1
            for k in range(depth):
                p.starts[k] = (last - k - read.z0) % depth * p.plane
            for row in range(0, (read.y1 - read.y0) * PITCH, PITCH):
                along_z = _combine(p, (PLANES - 2) * p.plane + row, used, row, 0, (z - p.shifts[0]) % 2, 2) - row
            for k in range((p.taps[1] + 1) // 2):
                p.starts[k] = -k * PITCH
            for j in range(fine.y0, fine.y1):
                base = along_z + ((j - p.shifts[1]) // 2 - read.y0) * PITCH
                row, to = (
                    _combine(p, along_y, used, base, 1, (j - p.shifts[1]) % 2, 2),
                    _place(start, shape, z, j, fine.x0),
                )
                if p.taps[2] == FEW_TAPS:
                    _prolong_row(p, y, to, width, row, phase, FEW_TAPS // 2)
                else:
                    _prolong_row(p, y, to, width, row, phase, MANY_TAPS // 2)
