"""The compiled passes of explicit stages, and the records that they take. `sweep` explains them."""

import math
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import (
    NOTHING,
    Floats,
    In,
    Indices,
    Ints,
    Kernel,
    Out,
    Triple,
    inline,
    larger,
    prefetch,
    smaller,
    unsigned,
)  # fmt: skip
from parpme.linalg.lattice import Jumps
from parpme.model.phi.base import ClosedForm
from parpme.model.region import Range

PIECE = 256


class Tally(NamedTuple):
    """Of one rank's cells after a step: the minimum and maximum before clipping, the sum, and Σ κ (φ - level)."""

    low: float
    high: float
    total: float
    outflow: float


class Blend(NamedTuple):
    """What a stage adds its increment to: own u + kept out + from_start start + from_rate rate.

    Its φ sees u clipped to [floor, ceiling].
    """

    own: float
    kept: float
    from_start: float
    start: Floats
    from_rate: float
    rate: Floats
    floor: float
    ceiling: float


EULER = Blend(1.0, 0.0, 0.0, NOTHING, 0.0, NOTHING, -math.inf, math.inf)
"""The increment is added to u itself, in place."""


class Potential(NamedTuple):
    """φ(u) - level: in closed form, with u clipped to [floor, ceiling]; or else as `values` for each cell."""

    form: ClosedForm
    level: float
    values: Floats
    floor: float
    ceiling: float


class Block(NamedTuple):
    """A block's shape and the stencil's reach. The halo adds nothing to the cells from `first` up to `last`."""

    shape: Triple
    reach: Triple
    first: Triple
    last: Triple


class Runs(NamedTuple):
    """Stretches of cells, from `begin` up to `end` along x. Those of row r are `starts[r]` up to `starts[r + 1]`.

    With no `starts`, all cells count.
    """

    starts: Ints
    begin: Ints
    end: Ints

    @staticmethod
    def of(flags: np.ndarray | None, width: int) -> "Runs":
        """The stretches of a field's true cells, in rows of that width."""
        if flags is None or not len(flags):
            return Runs(*[np.zeros(0, dtype=np.int64)] * 3)
        rows, changes = np.nonzero(np.diff(flags.reshape(-1, width), prepend=False, append=False))
        starts = rows[::2].searchsorted(np.arange(len(flags) // width + 1))
        return Runs(starts, changes[::2].copy(), changes[1::2].copy())


class Exits(NamedTuple):
    """The rates κ of jumps to the exterior: `killing` everywhere, and `rates` more at the `cells`.

    Those of row r are the ones from `starts[r]` up to `starts[r + 1]`.
    """

    killing: float
    starts: Ints
    cells: Ints
    rates: Floats


@Kernel
def finish_rim(u: Out, rim: Indices, floor: float, ceiling: float) -> tuple[float, float, float]:
    """Clip the cells of the rim. Returns their minimum and maximum before that, and their sum."""
    low, high, total = math.inf, -math.inf, 0.0
    for cell in rim:
        low, high = min(low, u[cell]), max(high, u[cell])
        u[cell] = min(max(u[cell], floor), ceiling)
        total += u[cell]
    return low, high, total


@inline
def _fill(ring: Out, to: np.uint64, u: Out, potential: Potential, start: np.uint64, count: np.uint64) -> None:
    """Put φ(u) - level of one row into the ring."""
    if len(potential.values):
        for i in range(count):
            ring[to + i] = potential.values[start + i]
        return
    if potential.floor > -1e308:
        for i in range(count):
            ring[to + i] = smaller(larger(u[start + i], potential.floor), potential.ceiling)
        _evaluate(ring, to, ring, potential, to, count)
    else:
        _evaluate(ring, to, u, potential, start, count)


@inline
def _evaluate(ring: Out, to: np.uint64, u: Out, potential: Potential, start: np.uint64, count: np.uint64) -> None:
    (solid, liquid, latent, p, q, r), level = potential.form, potential.level
    if p + q + r:
        for i in range(count):
            size = abs(u[start + i])
            ring[to + i] = u[start + i] * size * (p + size * (q + size * r)) - level
    else:
        for i in range(count):
            ring[to + i] = solid * smaller(u[start + i], 0.0) + liquid * larger(u[start + i] - latent, 0.0) - level


@inline
def _fill_row(ring: Out, to: int, u: Out, potential: Potential, row: int, nx: int, inside: Runs) -> None:
    """The same for a whole row, with 0 in its cells outside."""
    if not len(inside.starts):
        _fill(ring, unsigned(to), u, potential, unsigned(row * nx), unsigned(nx))
        return
    for i in range(unsigned(nx)):
        ring[unsigned(to) + i] = 0.0
    for n in range(inside.starts[row], inside.starts[row + 1]):
        x = inside.begin[n]
        _fill(ring, unsigned(to + x), u, potential, unsigned(row * nx + x), unsigned(inside.end[n] - x))


@inline
def _mix(u: Out, out: Out, blend: Blend, start: np.uint64, count: np.uint64) -> None:
    own, kept, from_start, first, from_rate, rate, _, _ = blend
    for i in range(start, start + count):
        out[i] = own * u[i] + kept * out[i] + from_start * first[i] + from_rate * rate[i]


@Kernel
def mix(u: Out, out: Out, blend: Blend, factor: float, change: In) -> None:
    """out = blend + factor change; with an empty change, the blend alone."""
    for start in range(0, len(u), PIECE):
        count = unsigned(min(PIECE, len(u) - start))
        _mix(u, out, blend, unsigned(start), count)
        for i in range(unsigned(start), unsigned(start) + count * unsigned(len(change) > 0)):
            out[i] += factor * change[i]


def closed_potential(form: ClosedForm, level: float, within: Range, u: np.ndarray, out: np.ndarray) -> None:
    """out = φ(u) - level for a φ in closed form, with u clipped to lie within a range."""
    fill_potential(u=u, out=out, potential=Potential(form, float(level), NOTHING, float(within[0]), float(within[1])))


@Kernel
def fill_potential(u: Out, out: Out, potential: Potential) -> None:
    """The same."""
    for start in range(0, len(u), PIECE):
        _fill(out, unsigned(start), u, potential, unsigned(start), unsigned(min(PIECE, len(u) - start)))


@inline
def _place(k: int, j: int, slot: int, shape: Triple, rows: int, width: int, margin: int) -> int:
    """Where row (k, j) starts in the ring, given its slot up to one turn. Missing rows share a row of zeros."""
    slot += rows * ((slot < 0) - (slot >= rows))
    return (slot if 0 <= k < shape[0] and 0 <= j < shape[1] else rows) * width + margin


@inline
def _tally(u: Out, start: np.uint64, count: np.uint64, floor: float, ceiling: float) -> tuple[float, float, float]:
    """The minimum, maximum and sum of some cells, which are then clipped."""
    least, most, mass = 1e308, -1e308, 0.0
    for i in range(count):
        value = u[start + i]
        least, most, mass = smaller(least, value), larger(most, value), mass + value
    if least < floor or most > ceiling:
        for i in range(count):
            u[start + i] = smaller(larger(u[start + i], floor), ceiling)
    return least, most, mass


@Kernel
def sweep(
    u: Out, out: Out, blend: Blend, potential: Potential, dt: float, diagonal: float, jumps: Jumps, exits: Exits,
    source: In, factor: float, floor: float, ceiling: float, block: Block, ring: Out,
    inside: Runs, clear: Runs,
) -> tuple[float, float, float, float]:  # fmt: skip
    """out = blend + dt (W - ν) potential + factor source, over the jumps within the block.

    For Euler's blend, cells that the halo does not reach, and in a shape are `clear` of walls, are then clipped
    to [floor, ceiling] and counted. Returns their `Tally`, with the outflow of all cells.
    """
    (shape, reach, first, last), (offsets, values, star) = block, jumps
    nz, ny, nx = shape
    margin = -(-reach[2] // 8) * 8
    width = -(-nx // 8) * 8 + 2 * margin
    rows, ahead, own = len(ring) // width - 1, reach[0] * ny + reach[1], dt * diagonal
    low, high, total, outflow = 1e308, -1e308, 0.0, 0.0
    for row in range(min(ahead, nz * ny)):
        _fill_row(ring, row * width + margin, u, potential, row, nx, inside)
    slot, is_box, is_euler = 0, not len(inside.starts), not len(blend.start)
    for k in range(nz):
        for j in range(ny):
            row, here = k * ny + j, slot * width + margin
            coming = _place(0, 0, slot + ahead, shape, rows, width, margin)
            # Oblique jumps read the coming row beyond the piece in hand, so they need all of it first.
            piecewise = is_box and ahead > 0 and len(star) > 0 and row + ahead < nz * ny
            if not piecewise and row + ahead < nz * ny:
                _fill_row(ring, coming, u, potential, row + ahead, nx, inside)
            begin, end = 0, nx
            if not is_box:
                runs = inside.starts[row], inside.starts[row + 1]
                begin, end = (inside.begin[runs[0]] // 8 * 8, inside.end[runs[1] - 1]) if runs[0] < runs[1] else (0, 0)
            inner = is_box and is_euler and first[0] <= k < last[0] and first[1] <= j < last[1]
            # Short pieces stay in the first cache, and let the next one arrive from memory meanwhile.
            for x in range(begin, end, PIECE):
                start, centre, count = (unsigned(row * nx + x), unsigned(here + x), unsigned(min(PIECE, end - x)))
                if piecewise:
                    _fill(ring, unsigned(coming + x), u, potential, unsigned((row + ahead) * nx + x), count)
                    for line in range(0, min(PIECE, nx - x), 8):
                        prefetch(u, (row + ahead) * nx + x + line + 2 * PIECE)
                elif not is_box:
                    for line in range(0, min(PIECE, end - x), 8):
                        prefetch(u, (row + ahead + 1) * nx + x + line)
                if not is_euler:
                    _mix(u, out, blend, start, count)
                if len(source):
                    for i in range(count):
                        out[start + i] += factor * source[start + i]

                if len(star) and margin:
                    west, east = unsigned(here + x - 1), unsigned(here + x + 1)
                    wz, wy, wx = dt * star[0], dt * star[1], dt * star[2]
                    south = unsigned(x + _place(k, j - reach[1], slot - reach[1], shape, rows, width, margin))
                    north = unsigned(x + _place(k, j + reach[1], slot + reach[1], shape, rows, width, margin))
                    if reach[0]:
                        below = unsigned(x + _place(k - 1, j, slot - ny, shape, rows, width, margin))
                        above = unsigned(x + _place(k + 1, j, slot + ny, shape, rows, width, margin))
                        for i in range(count):
                            out[start + i] += (
                                wx * (ring[west + i] + ring[east + i])
                                + wy * (ring[south + i] + ring[north + i])
                                + wz * (ring[below + i] + ring[above + i])
                                - own * ring[centre + i]
                            )
                    else:
                        for i in range(count):
                            out[start + i] += (
                                wx * (ring[west + i] + ring[east + i])
                                + wy * (ring[south + i] + ring[north + i])
                                - own * ring[centre + i]
                            )
                else:
                    for i in range(count):
                        out[start + i] -= own * ring[centre + i]
                    for n in range(len(values)):
                        dz, dy, weight = offsets[3 * n], offsets[3 * n + 1], dt * values[n]
                        other = _place(k + dz, j + dy, slot + dz * ny + dy, shape, rows, width, margin)
                        shifted = unsigned(other + x + offsets[3 * n + 2])
                        for i in range(count):
                            out[start + i] += weight * ring[shifted + i]

                left, right = max(x, first[2]), min(x + PIECE, last[2])
                if inner and left < right:
                    least, most, mass = _tally(out, unsigned(row * nx + left), unsigned(right - left), floor, ceiling)
                    low, high, total = min(low, least), max(high, most), total + mass

            for n in range(
                0 if is_box or not is_euler else clear.starts[row],
                0 if is_box or not is_euler else clear.starts[row + 1],
            ):
                count = unsigned(clear.end[n] - clear.begin[n])
                least, most, mass = _tally(out, unsigned(row * nx + clear.begin[n]), count, floor, ceiling)
                low, high, total = min(low, least), max(high, most), total + mass
            for n in range(exits.starts[row], exits.starts[row + 1]):
                outflow += exits.rates[n] * ring[here + exits.cells[n] - row * nx]
            if exits.killing:
                for i in range(unsigned(nx)):
                    outflow += exits.killing * ring[unsigned(here) + i]
            slot = (slot + 1) * (slot + 1 < rows)
    return low, high, total, outflow
