"""A whole explicit step in one pass over u, in place.

The pass keeps φ of the old values in a ring of rows that runs ahead of the update, so memory sees one
read and one write for each cell. Cells next to a neighbour's block are finished when its values arrive.
"""

import math
from collections.abc import Callable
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
    load,
    prefetch,
    smaller,
    unsigned,
)  # fmt: skip
from parpme.distributed.layout import aligned_zeros
from parpme.distributed.timing import OPERATOR
from parpme.linalg.lattice import Jumps, Lattice, add_ghosts
from parpme.model.phi.base import ClosedForm, Phi
from parpme.model.region import Range

PIECE = 256


class Tally(NamedTuple):
    """Of one rank's cells after a step: the minimum and maximum before clipping, the sum, and Σ κ (φ - level)."""

    low: float
    high: float
    total: float
    outflow: float


class _Potential(NamedTuple):
    """φ(u) - level: in closed form, or else as `values` for each cell."""

    form: ClosedForm
    level: float
    values: Floats


class _Block(NamedTuple):
    """A block's shape and the stencil's reach. The halo adds nothing to the cells from `first` up to `last`."""

    shape: Triple
    reach: Triple
    first: Triple
    last: Triple


class _Runs(NamedTuple):
    """Stretches of cells, from `begin` up to `end` along x. Those of row r are `starts[r]` up to `starts[r + 1]`.

    With no `starts`, all cells count.
    """

    starts: Ints
    begin: Ints
    end: Ints

    @staticmethod
    def of(flags: np.ndarray | None, width: int) -> "_Runs":
        """The stretches of a field's true cells, in rows of that width."""
        if flags is None or not len(flags):
            return _Runs(*[np.zeros(0, dtype=np.int64)] * 3)
        rows, changes = np.nonzero(np.diff(flags.reshape(-1, width), prepend=False, append=False))
        starts = rows[::2].searchsorted(np.arange(len(flags) // width + 1))
        return _Runs(starts, changes[::2].copy(), changes[1::2].copy())


class _Exits(NamedTuple):
    """The rates κ of jumps to the exterior: `killing` everywhere, and `rates` more at the `cells`.

    Those of row r are the ones from `starts[r]` up to `starts[r + 1]`.
    """

    killing: float
    starts: Ints
    cells: Ints
    rates: Floats


class Sweep:
    """u += Δt L[φ(u) - level] + factor · source, with its bookkeeping.

    On a domain, φ(u) - level counts as 0 outside, and the caller mends the cells `at_walls`.
    """

    def __init__(self, lattice: Lattice, at_walls: np.ndarray | None = None) -> None:
        self._lattice = lattice
        layout, halo = lattice.layout, lattice.halo
        load(layout.comm, _sweep, _finish_rim)
        shape = np.array(layout.shape)
        reach = np.abs(lattice.jumps.offsets.reshape(-1, 3)).max(axis=0, initial=0)
        inner_faces = np.array([layout.box[:, 0] > 0, layout.box[:, 1] < layout.partition.shape]).T
        coupled = inner_faces | (lattice.boundary.is_closed or at_walls is not None)
        first = np.minimum(reach * coupled[:, 0], shape)
        last = np.maximum(shape - reach * coupled[:, 1], first)
        self._block = _Block(*(tuple(v.tolist()) for v in (shape, reach, first, last)))
        self._rim, clear = _outside(layout.shape, first, last), None
        if layout.inside is not None and at_walls is not None:
            self._rim, clear = np.union1d(self._rim[layout.inside[self._rim]], at_walls), layout.inside.copy()
            clear[self._rim] = False
        self._inside, self._clear = _Runs.of(layout.inside, shape[2]), _Runs.of(clear, shape[2])
        starts = halo.exits.searchsorted(np.arange(shape[0] * shape[1] + 1) * shape[2])
        self._exits = _Exits(float(lattice.stencil.killing), starts, halo.exits, halo.exit_rates)
        rows = min(2 * (reach[0] * shape[1] + reach[1]) + 1, shape[0] * shape[1])
        self._ring = aligned_zeros((rows + 1) * (_lines(shape[2]) + 2 * _lines(reach[2])))

    def run(
        self, u: np.ndarray, *, phi: Phi, level: float, values: np.ndarray, dt: float,
        source: np.ndarray, factor: float, bounds: Range, mend: Callable[[], None] = lambda: None,
    ) -> Tally:  # fmt: skip
        """Update u, `mend` it, and clip it to the bounds. `values` holds φ(u) - level, if φ has no closed form."""
        lattice, halo, form, (floor, ceiling) = self._lattice, self._lattice.halo, phi.closed_form, bounds
        potential = _Potential(form or ClosedForm(), float(level), NOTHING if form else values)
        with OPERATOR:
            outgoing = phi(u[halo.needed]) - level if form else values[halo.needed]
            with halo.exchange(lattice.layout.outside_as(0.0, outgoing, halo.needed)):
                low, high, total, outflow = _sweep(
                    u=u, potential=potential, dt=dt, diagonal=lattice.diagonal, jumps=lattice.jumps, exits=self._exits,
                    source=source, factor=factor, floor=floor, ceiling=ceiling, block=self._block, ring=self._ring,
                    inside=self._inside, clear=self._clear,
                )  # fmt: skip
            add_ghosts(y=u, c=dt, t=NOTHING, links=halo.links)
            mend()
            rim = _finish_rim(u=u, rim=self._rim, floor=floor, ceiling=ceiling)
        return Tally(min(low, rim[0]), max(high, rim[1]), total + rim[2], outflow)


def _lines(count: int) -> int:
    """The count, rounded up to whole cache lines."""
    return -(-count // 8) * 8


def _outside(shape: tuple[int, ...], first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The flat indices of the cells outside a box."""
    spans: list[np.ndarray] = [np.arange(n) for n in shape]
    found = []
    for axis, (start, stop) in enumerate(zip(first, last)):
        span = spans[axis]
        spans[axis] = np.concatenate([span[:start], span[stop:]])
        z, y, x = np.ix_(*spans)
        found.append(((z * shape[1] + y) * shape[2] + x).ravel())
        spans[axis] = span[start:stop]
    return np.sort(np.concatenate(found))


@Kernel
def _finish_rim(u: Out, rim: Indices, floor: float, ceiling: float) -> tuple[float, float, float]:
    """Clip the cells of the rim. Returns their minimum and maximum before that, and their sum."""
    low, high, total = math.inf, -math.inf, 0.0
    for cell in rim:
        low, high = min(low, u[cell]), max(high, u[cell])
        u[cell] = min(max(u[cell], floor), ceiling)
        total += u[cell]
    return low, high, total


@inline
def _fill(ring: Out, to: np.uint64, u: Out, potential: _Potential, start: np.uint64, count: np.uint64) -> None:
    """Put φ(u) - level of one row into the ring."""
    if len(potential.values):
        for i in range(count):
            ring[to + i] = potential.values[start + i]
        return
    (solid, liquid, latent, p, q, r), level = potential.form, potential.level
    if p + q + r:
        for i in range(count):
            size = abs(u[start + i])
            ring[to + i] = u[start + i] * size * (p + size * (q + size * r)) - level
    else:
        for i in range(count):
            ring[to + i] = solid * smaller(u[start + i], 0.0) + liquid * larger(u[start + i] - latent, 0.0) - level


@inline
def _fill_row(ring: Out, to: int, u: Out, potential: _Potential, row: int, nx: int, inside: _Runs) -> None:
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
def _sweep(
    u: Out, potential: _Potential, dt: float, diagonal: float, jumps: Jumps, exits: _Exits,
    source: In, factor: float, floor: float, ceiling: float, block: _Block, ring: Out,
    inside: _Runs, clear: _Runs,
) -> tuple[float, float, float, float]:  # fmt: skip
    """u += dt (W - ν) potential + factor source, over the jumps within the block.

    Cells that the halo does not reach, and in a shape are `clear` of walls, are then clipped to [floor, ceiling]
    and counted. Returns their `Tally`, with the outflow of all cells.
    """
    (shape, reach, first, last), (offsets, values, star) = block, jumps
    nz, ny, nx = shape
    margin = -(-reach[2] // 8) * 8
    width = -(-nx // 8) * 8 + 2 * margin
    rows, ahead, own = len(ring) // width - 1, reach[0] * ny + reach[1], dt * diagonal
    low, high, total, outflow = 1e308, -1e308, 0.0, 0.0
    for row in range(min(ahead, nz * ny)):
        _fill_row(ring, row * width + margin, u, potential, row, nx, inside)
    slot, is_box = 0, not len(inside.starts)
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
            inner = is_box and first[0] <= k < last[0] and first[1] <= j < last[1]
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
                if len(source):
                    for i in range(count):
                        u[start + i] += factor * source[start + i]

                if len(star) and margin:
                    west, east = unsigned(here + x - 1), unsigned(here + x + 1)
                    wz, wy, wx = dt * star[0], dt * star[1], dt * star[2]
                    south = unsigned(x + _place(k, j - reach[1], slot - reach[1], shape, rows, width, margin))
                    north = unsigned(x + _place(k, j + reach[1], slot + reach[1], shape, rows, width, margin))
                    if reach[0]:
                        below = unsigned(x + _place(k - 1, j, slot - ny, shape, rows, width, margin))
                        above = unsigned(x + _place(k + 1, j, slot + ny, shape, rows, width, margin))
                        for i in range(count):
                            u[start + i] += (
                                wx * (ring[west + i] + ring[east + i])
                                + wy * (ring[south + i] + ring[north + i])
                                + wz * (ring[below + i] + ring[above + i])
                                - own * ring[centre + i]
                            )
                    else:
                        for i in range(count):
                            u[start + i] += (
                                wx * (ring[west + i] + ring[east + i])
                                + wy * (ring[south + i] + ring[north + i])
                                - own * ring[centre + i]
                            )
                else:
                    for i in range(count):
                        u[start + i] -= own * ring[centre + i]
                    for n in range(len(values)):
                        dz, dy, weight = offsets[3 * n], offsets[3 * n + 1], dt * values[n]
                        other = _place(k + dz, j + dy, slot + dz * ny + dy, shape, rows, width, margin)
                        shifted = unsigned(other + x + offsets[3 * n + 2])
                        for i in range(count):
                            u[start + i] += weight * ring[shifted + i]

                left, right = max(x, first[2]), min(x + PIECE, last[2])
                if inner and left < right:
                    least, most, mass = _tally(u, unsigned(row * nx + left), unsigned(right - left), floor, ceiling)
                    low, high, total = min(low, least), max(high, most), total + mass

            for n in range(0 if is_box else clear.starts[row], 0 if is_box else clear.starts[row + 1]):
                count = unsigned(clear.end[n] - clear.begin[n])
                least, most, mass = _tally(u, unsigned(row * nx + clear.begin[n]), count, floor, ceiling)
                low, high, total = min(low, least), max(high, most), total + mass
            for n in range(exits.starts[row], exits.starts[row + 1]):
                outflow += exits.rates[n] * ring[here + exits.cells[n] - row * nx]
            if exits.killing:
                for i in range(unsigned(nx)):
                    outflow += exits.killing * ring[unsigned(here) + i]
            slot = (slot + 1) * (slot + 1 < rows)
    return low, high, total, outflow
