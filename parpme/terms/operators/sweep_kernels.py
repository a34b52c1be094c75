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
    routine,
    smaller,
    unsigned,
)  # fmt: skip
from parpme.model.phi.base import ClosedForm
from parpme.model.region import Range
from parpme.terms.operators.lattice import PackedStencil
from parpme.terms.operators.phi_kernels import HUGE, PIECE, evaluate, evaluate_cheap


class Statistics(NamedTuple):
    """Of one rank's cells after a step: the minimum and maximum before clipping, and the total."""

    low: float
    high: float
    total: float


class Recurrence(NamedTuple):
    """What a stage adds its increment to: from_start start + own (u - start) + kept (out - start) + from_rate rate.

    In this form a cell at rest keeps its value exactly. Its φ sees u clipped to [floor, ceiling].
    """

    own: float
    kept: float
    from_start: float
    start: Floats
    from_rate: float
    rate: Floats
    floor: float
    ceiling: float


EULER = Recurrence(1.0, 0.0, 0.0, NOTHING, 0.0, NOTHING, -HUGE, HUGE)
"""The increment is added to u itself, in place."""


class Potential(NamedTuple):
    """φ(u) - level: in closed form, with u clipped to [floor, ceiling]; or else as `values` for each cell.

    `clipped` is room for a piece.
    """

    form: ClosedForm
    level: float
    values: Floats
    floor: float
    ceiling: float
    clipped: Floats


def closed_potential(form: ClosedForm, level: float, within: Range, values: np.ndarray = NOTHING) -> Potential:
    """The potential of a φ in closed form, which sees u clipped to lie within a range; or else that of its `values`."""
    return Potential(form, float(level), values, float(within[0]), float(within[1]), np.empty(PIECE))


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

    @staticmethod
    def within(shape: tuple[int, ...], first: np.ndarray, last: np.ndarray) -> "Runs":
        """The runs of the box from `first` up to `last` in a block."""
        counts = np.zeros(shape[:2], dtype=np.int64)
        counts[first[0] : last[0], first[1] : last[1]] = 1
        return Runs(np.append(0, counts.cumsum()), np.full(counts.sum(), first[2]), np.full(counts.sum(), last[2]))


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


@routine
def _fill(ring: Out, to: int, u: In, potential: Potential, start: int, count: int) -> None:
    """Put φ(u) - level of up to a piece of cells into the ring."""
    there, here = unsigned(to), unsigned(start)
    if len(potential.values):
        for i in range(unsigned(count)):
            ring[there + i] = potential.values[here + i]
    elif potential.floor > -HUGE:
        for i in range(unsigned(count)):
            potential.clipped[i] = smaller(larger(u[here + i], potential.floor), potential.ceiling)
        evaluate(ring, there, potential.clipped, unsigned(0), unsigned(count), potential.form, potential.level)
    else:
        evaluate(ring, there, u, here, unsigned(count), potential.form, potential.level)


@inline
def _fill_row(ring: Out, to: int, u: In, potential: Potential, row: int, nx: int, window: Ints, inside: Runs) -> None:
    """The same for a row's window, with 0 in its cells outside the domain."""
    begin, end, has_shape = window[2 * row], window[2 * row + 1], len(inside.starts) > 0
    _zero(ring, to + begin, to + end if has_shape else 0)
    for n in range(inside.starts[row] if has_shape else 0, inside.starts[row + 1] if has_shape else 1):
        first, stop = (max(begin, inside.begin[n]), min(end, inside.end[n])) if has_shape else (begin, end)
        for x in range(first, stop, PIECE):
            _fill(ring, to + x, u, potential, row * nx + x, min(PIECE, stop - x))


@inline
def _zero(ring: Out, first: int, stop: int) -> None:
    for i in range(unsigned(first), unsigned(max(stop, first))):
        ring[i] = 0.0


@inline
def _vacate(ring: Out, to: int, filled: Ints, slot: int, begin: int, end: int) -> None:
    """Make a slot of the ring 0 outside the cells from `begin` up to `end`, which are about to be `filled`."""
    _zero(ring, to + filled[2 * slot], to + min(filled[2 * slot + 1], begin))
    _zero(ring, to + max(filled[2 * slot], end), to + filled[2 * slot + 1])
    filled[2 * slot], filled[2 * slot + 1] = begin, end


@inline
def _mix(u: Out, out: Out, recurrence: Recurrence, start: np.uint64, count: np.uint64) -> None:
    own, kept, from_start, first, from_rate, rate, _, _ = recurrence
    for i in range(start, start + count):
        out[i] = from_start * first[i] + (own * (u[i] - first[i]) + kept * (out[i] - first[i]) + from_rate * rate[i])


@Kernel
def mix(u: Out, out: Out, recurrence: Recurrence, factor: float, change: In) -> None:
    """out = recurrence + factor change; with an empty change, the recurrence alone."""
    for start in range(0, len(u), PIECE):
        count = unsigned(min(PIECE, len(u) - start))
        _mix(u, out, recurrence, unsigned(start), count)
        for i in range(unsigned(start), unsigned(start) + count * unsigned(len(change) > 0)):
            out[i] += factor * change[i]


@Kernel
def fill_potential(u: In, out: Out, potential: Potential) -> None:
    """out = φ(u) - level."""
    for start in range(0, len(u), PIECE):
        _fill(out, start, u, potential, start, min(PIECE, len(u) - start))


@inline
def _place(k: int, j: int, slot: int, shape: Triple, rows: int, width: int, margin: int) -> int:
    """Where row (k, j) starts in the ring, given its slot up to one turn. Missing rows share a row of zeros."""
    slot += rows * ((slot < 0) - (slot >= rows))
    return (slot if 0 <= k < shape[0] and 0 <= j < shape[1] else rows) * width + margin


@inline
def tally(u: Out, start: np.uint64, count: np.uint64, floor: float, ceiling: float) -> tuple[float, float, float]:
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
    u: Out, out: Out, recurrence: Recurrence, potential: Potential, dt: float, diagonal: float, jumps: PackedStencil,
    exits: Exits, source: In, factor: float, floor: float, ceiling: float, block: Block, ring: Out, filled: Ints,
    window: Ints, inside: Runs, clear: Runs,
) -> tuple[float, float, float, float]:  # fmt: skip
    """out = recurrence + dt (W - ν) potential + factor source, over the jumps within the block.

    Only the `window` is touched, which is two ends for each row. Outside it the potential counts as 0.

    For Euler's recurrence, cells that the halo does not reach, and in a shape are `clear` of walls, are then clipped
    to [floor, ceiling] and counted. Returns their `Statistics`, and Σ κ (φ - level) over all cells.
    """
    (shape, reach, first, last), (offsets, values, star) = block, jumps
    nz, ny, nx = shape
    margin = -(-reach[2] // 8) * 8
    width = -(-nx // 8) * 8 + 2 * margin
    rows, ahead, own = len(ring) // width - 1, reach[0] * ny + reach[1], dt * diagonal
    low, high, total, outflow, soon = 1e308, -1e308, 0.0, 0.0, 1 + 2 * PIECE // max(nx, 1)
    for row in range(min(ahead, nz * ny)):
        _vacate(ring, row * width + margin, filled, row, window[2 * row], window[2 * row + 1])
        _fill_row(ring, row * width + margin, u, potential, row, nx, window, inside)
    slot, is_box, is_euler = 0, not len(inside.starts), not len(recurrence.start)
    is_cheap = not (len(potential.values) or len(potential.form.knots) or potential.form.exponent)
    for k in range(nz):
        for j in range(ny):
            row, here = k * ny + j, slot * width + margin
            begin, end = window[2 * row], window[2 * row + 1]
            lead, next_slot = row + ahead, slot + ahead - rows * (slot + ahead >= rows)
            if begin >= end and (lead >= nz * ny or window[2 * lead + 1] + filled[2 * next_slot + 1] == 0):
                slot = (slot + 1) * (slot + 1 < rows)
                continue
            if not is_box and inside.starts[row] == inside.starts[row + 1]:
                begin, end = nx, 0
            elif not is_box:
                begin = max(begin, inside.begin[inside.starts[row]] // 8 * 8)
                end = min(end, inside.end[inside.starts[row + 1] - 1])
            coming, lead_begin, lead_end = next_slot * width + margin, nx, 0
            if lead < nz * ny:
                _vacate(ring, coming, filled, next_slot, window[2 * lead], window[2 * lead + 1])
                # Oblique jumps read the coming row beyond the piece in hand, so they need all of it first.
                if is_box and ahead > 0 and len(star) > 0:
                    lead_begin, lead_end = window[2 * lead], window[2 * lead + 1]
                else:
                    _fill_row(ring, coming, u, potential, lead, nx, window, inside)
            inner = is_box and is_euler and first[0] <= k < last[0] and first[1] <= j < last[1]
            # Short pieces stay in the first cache, and let the next one arrive from memory meanwhile.
            for piece in range(min(begin, lead_begin), max(end, lead_end), PIECE):
                x, stop = max(piece, lead_begin), min(piece + PIECE, lead_end)
                if x < stop and is_cheap:  # In short rows a call would cost more than the work.
                    evaluate_cheap(
                        ring, unsigned(coming + x), u, unsigned(lead * nx + x), unsigned(stop - x), potential.form,
                        potential.level, potential.floor, potential.ceiling,
                    )  # fmt: skip
                elif x < stop:
                    _fill(ring, coming + x, u, potential, lead * nx + x, stop - x)
                for line in range(piece, min(piece + PIECE, max(end, lead_end)), 8):
                    prefetch(u, (lead + soon) * nx + line)
                    if not is_euler:
                        prefetch(out, (row + soon) * nx + line)
                        prefetch(recurrence.start, (row + soon) * nx + line)
                        prefetch(recurrence.rate, (row + soon) * nx + line)
                x, stop = max(piece, begin), min(piece + PIECE, end)
                if x >= stop:
                    continue
                start, centre, count = unsigned(row * nx + x), unsigned(here + x), unsigned(stop - x)
                if not is_euler:
                    _mix(u, out, recurrence, start, count)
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

                left, right = max(x, first[2]), min(stop, last[2])
                if inner and left < right:
                    least, most, mass = tally(out, unsigned(row * nx + left), unsigned(right - left), floor, ceiling)
                    low, high, total = min(low, least), max(high, most), total + mass

            if is_euler and not is_box:
                for n in range(clear.starts[row], clear.starts[row + 1]):
                    left, right = max(begin, clear.begin[n]), min(end, clear.end[n])
                    cells = unsigned(row * nx + left), unsigned(max(right - left, 0))
                    least, most, mass = tally(out, cells[0], cells[1], floor, ceiling)
                    low, high, total = min(low, least), max(high, most), total + mass
            for n in range(exits.starts[row], exits.starts[row + 1]):
                outflow += exits.rates[n] * ring[here + exits.cells[n] - row * nx]
            if exits.killing:
                for i in range(unsigned(begin), unsigned(max(begin, end))):
                    outflow += exits.killing * ring[unsigned(here) + i]
            slot = (slot + 1) * (slot + 1 < rows)
    return low, high, total, outflow
