"""A whole explicit step in one pass over u, in place.

The pass keeps φ of the old values in a ring of rows that runs ahead of the update, so memory sees one
read and one write for each cell. Cells next to a neighbour's block are finished when its values arrive.
"""

import math

import numpy as np

from parpme.maths.phi import Phi
from parpme.parallel.jit import (
    NOTHING,
    In,
    Indices,
    Kernel,
    Out,
    Triple,
    inline,
    larger,
    load,
    prefetch,
    smaller,
    unsigned,
)
from parpme.parallel.lattice import Lattice, add_ghosts
from parpme.parallel.layout import aligned_zeros
from parpme.parallel.timing import OPERATOR

PIECE = 256


class Sweep:
    """u += Δt L[φ(u) - level] + factor · source, with its bookkeeping."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        layout, halo = lattice.layout, lattice.halo
        load(layout.team, _sweep, add_ghosts, _finish_rim)
        shape = np.array(layout.shape)
        reach = np.abs(lattice.offsets).max(axis=0, initial=0)
        coupled: np.ndarray = np.ones((3, 2), dtype=bool)
        if layout.boundary == "exterior":
            coupled = np.array([layout.box[:, 0] > 0, layout.box[:, 1] < layout.partition.shape]).T
        # Cells outside the box from `first` to `last` may get a share from the halo.
        first = np.minimum(reach * coupled[:, 0], shape)
        last = np.maximum(shape - reach * coupled[:, 1], first)
        self._first, self._last, self._reach = (tuple(v.tolist()) for v in (first, last, reach))
        self._rim = _outside(layout.shape, first, last)
        self._exit_starts = halo.exits.searchsorted(np.arange(shape[0] * shape[1] + 1) * shape[2])
        rows = min(2 * (reach[0] * shape[1] + reach[1]) + 1, shape[0] * shape[1])
        self._ring = aligned_zeros((rows + 1) * (_lines(shape[2]) + 2 * _lines(reach[2])))

    def run(
        self, u: np.ndarray, phi: Phi, level: float, given: np.ndarray, dt: float,
        source: np.ndarray, factor: float, floor: float, ceiling: float,
    ) -> tuple[float, float, float, float]:  # fmt: skip
        """Update u, and clip it to [floor, ceiling]. `given` holds φ(u) - level, if φ has no coefficients.

        Returns this rank's minimum and maximum before clipping, its sum, and its Σ κ (φ - level).
        """
        lattice, halo = self._lattice, self._lattice.halo
        form = np.array([*phi.coefficients, level], dtype=float) if phi.coefficients else NOTHING
        with OPERATOR:
            halo.begin(phi(u[halo.needed]) - level if len(form) else given[halo.needed])
            low, high, total, outflow = _sweep(
                u, given, form, dt, lattice.total, source, factor, floor, ceiling, self._ring,
                lattice.layout.shape, self._reach, self._first, self._last,
                lattice.star, lattice.offsets.ravel(), lattice.stencil.values,
                lattice.stencil.killing, self._exit_starts, halo.exits, halo.exit_rates,
            )  # fmt: skip
            halo.end()
            add_ghosts(u, dt, NOTHING, halo.rows, halo.slots, halo.weights, halo.ghosts)
            rim = _finish_rim(u, self._rim, floor, ceiling)
        return min(low, rim[0]), max(high, rim[1]), total + rim[2], outflow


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
    low, high, total = math.inf, -math.inf, 0.0
    for cell in rim:
        low, high = min(low, u[cell]), max(high, u[cell])
        u[cell] = min(max(u[cell], floor), ceiling)
        total += u[cell]
    return low, high, total


@inline
def _fill(ring: Out, to: np.uint64, u: Out, given: In, start: np.uint64, count: np.uint64, form: In) -> None:
    """Put φ(u) - level of one row into the ring."""
    if not len(form):
        for i in range(count):
            ring[to + i] = given[start + i]
        return
    solid, liquid, latent, p, q, r, level = form[0], form[1], form[2], form[3], form[4], form[5], form[6]
    if p + q + r:
        for i in range(count):
            size = abs(u[start + i])
            ring[to + i] = u[start + i] * size * (p + size * (q + size * r)) - level
    else:
        for i in range(count):
            ring[to + i] = solid * smaller(u[start + i], 0.0) + liquid * larger(u[start + i] - latent, 0.0) - level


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
    u: Out, given: In, form: In, dt: float, rate: float, source: In, factor: float, floor: float, ceiling: float,
    ring: Out, shape: Triple, reach: Triple, first: Triple, last: Triple, star: In, offsets: Indices, values: In,
    killing: float, exit_starts: Indices, exits: Indices, exit_rates: In,
) -> tuple[float, float, float, float]:  # fmt: skip
    nz, ny, nx = shape
    margin = -(-reach[2] // 8) * 8
    width = -(-nx // 8) * 8 + 2 * margin
    rows, ahead, own = len(ring) // width - 1, reach[0] * ny + reach[1], dt * rate
    low, high, total, outflow = 1e308, -1e308, 0.0, 0.0
    for row in range(min(ahead, nz * ny)):
        _fill(ring, unsigned(row * width + margin), u, given, unsigned(row * nx), unsigned(nx), form)
    slot = 0
    for k in range(nz):
        for j in range(ny):
            row, here = k * ny + j, slot * width + margin
            coming = _place(0, 0, slot + ahead, shape, rows, width, margin)
            # Oblique jumps read the coming row beyond the piece in hand, so they need all of it first.
            piecewise = ahead > 0 and len(star) > 0 and row + ahead < nz * ny
            if not piecewise and row + ahead < nz * ny:
                _fill(ring, unsigned(coming), u, given, unsigned((row + ahead) * nx), unsigned(nx), form)
            inner = first[0] <= k < last[0] and first[1] <= j < last[1]
            # Short pieces stay in the first cache, and let the next one arrive from memory meanwhile.
            for x in range(0, nx, PIECE):
                start, centre, count = (unsigned(row * nx + x), unsigned(here + x), unsigned(min(PIECE, nx - x)))
                if piecewise:
                    _fill(ring, unsigned(coming + x), u, given, unsigned((row + ahead) * nx + x), count, form)
                    for line in range(0, min(PIECE, nx - x), 8):
                        prefetch(u, (row + ahead) * nx + x + line + 2 * PIECE)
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

            for n in range(exit_starts[row], exit_starts[row + 1]):
                outflow += exit_rates[n] * ring[here + exits[n] - row * nx]
            if killing:
                for i in range(unsigned(nx)):
                    outflow += killing * ring[unsigned(here) + i]
            slot = (slot + 1) * (slot + 1 < rows)
    return low, high, total, outflow
