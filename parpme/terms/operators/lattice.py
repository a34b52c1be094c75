"""A stencil applied to a distributed field, without a matrix.

As in PETSc's own parallel matrices, the jumps within a block are applied while the values for the other
jumps travel. So fields need no ghost layers, and the kernel knows nothing of boundaries or ranks.
"""

from typing import NamedTuple

import numpy as np

from parpme.discretisation.boundaries import Boundary
from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.halo import Halo, Links, stored_offsets
from parpme.distributed.jit import DOUBLE, NOTHING, Floats, Ints, Kernel, Real, RealIn, RealOut, Triple, load, unsigned
from parpme.distributed.layout import Layout


class PackedStencil(NamedTuple):
    """A stencil for kernels: its offsets as flattened rows (z, y, x), and their weights.

    If it has only nearest neighbours, `star` is its weight along each axis, for a faster loop; else that is empty.
    """

    offsets: Ints
    weights: Floats
    star: Floats


class Lattice:
    """The weights W of a stencil that has been fitted to the layout's box. Their sum ν is `diagonal`."""

    def __init__(self, layout: Layout, boundary: Boundary, stencil: Stencil) -> None:
        self.layout, self.boundary, self.stencil, self.diagonal = layout, boundary, stencil, stencil.total
        offsets = stored_offsets(stencil)
        is_star = (np.abs(offsets).sum(axis=1) == 1).all()
        self.jumps = PackedStencil(
            offsets.ravel(), stencil.values, stencil.values @ np.maximum(offsets, 0) if is_star else NOTHING
        )
        self._kernel = _apply_star if is_star else _apply_general
        self.load(DOUBLE)
        self.halo = Halo(layout, boundary, offsets, stencil.values)

    def load(self, dtype: np.dtype) -> None:
        """Make its kernels ready for fields of a precision. Collective."""
        load(self.layout.comm, self._kernel, add_ghosts, dtype=dtype)

    def apply(
        self, x: np.ndarray, y: np.ndarray, *, own: float, neighbours: float,
        given: float = 0.0, g: np.ndarray | None = None, scale: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        """y = own x + neighbours W x; with two fields, y = own x + given g + neighbours scale W x. Collective."""
        g, scale, halo = x[:0] if g is None else g, x[:0] if scale is None else scale, self.halo
        with halo.exchange_of(x):
            self._kernel(
                x=x, y=y, a=own, b=given, c=neighbours, g=g, scale=scale, shape=self.layout.shape, jumps=self.jumps
            )
        if len(halo.needed):
            add_ghosts(y=y, c=neighbours, scale=scale, links=halo.links)


@Kernel
def add_ghosts(y: RealOut, c: float, scale: RealIn, links: Links) -> None:
    """y += c scale W ghosts, over the jumps that leave the block. An empty scale stands for 1."""
    rows, slots, weights, ghosts = links
    for k in range(len(rows)):
        y[rows[k]] += c * weights[k] * ghosts[slots[k]] * (scale[rows[k]] if len(scale) else 1.0)


@Kernel
def _apply_star(
    x: RealIn, y: RealOut, a: Real, b: Real, c: float, g: RealIn, scale: RealIn, shape: Triple, jumps: PackedStencil
) -> None:
    """y = a x + b g + c scale W x, over the jumps to nearest neighbours in the block. Without it, y = a x + c W x.

    There is one loop for each row, so that all the fields stream from memory at once.
    """
    star, real = jumps.star, y.dtype.type
    nz, ny, nx = shape
    wx, one = real(c * star[2]), unsigned(1)
    for k in range(nz):
        for j in range(ny):
            row = (k * ny + j) * nx
            # A missing row is read as this one, with weight 0.
            south, ws = unsigned(row - nx * (j > 0)), real(c * star[1] * (j > 0))
            north, wn = unsigned(row + nx * (j < ny - 1)), real(c * star[1] * (j < ny - 1))
            below, wb = unsigned(row - nx * ny * (k > 0)), real(c * star[0] * (k > 0))
            above, wa = unsigned(row + nx * ny * (k < nz - 1)), real(c * star[0] * (k < nz - 1))
            here = unsigned(row)
            # Where it can, the loop runs over whole vectors into the next rows; the ends are then done again.
            edge = unsigned(row == 0 or row + nx == len(x))
            if len(scale):
                for i in range(edge, unsigned(nx) - edge):
                    across = ws * x[south + i] + wn * x[north + i] + wb * x[below + i] + wa * x[above + i]
                    gain = across + wx * (x[here + i - one] + x[here + i + one])
                    y[here + i] = a * x[here + i] + b * g[here + i] + scale[here + i] * gain
            else:
                for i in range(edge, unsigned(nx) - edge):
                    across = ws * x[south + i] + wn * x[north + i] + wb * x[below + i] + wa * x[above + i]
                    y[here + i] = a * x[here + i] + across + wx * (x[here + i - one] + x[here + i + one])
            for end, inner in ((0, 1), (nx - 1, nx - 2)):
                e = unsigned(end)
                gain = ws * x[south + e] + wn * x[north + e] + wb * x[below + e] + wa * x[above + e]
                gain += wx * x[row + inner] if nx > 1 else real(0)
                y[here + e] = a * x[here + e] + (b * g[here + e] + scale[here + e] * gain if len(scale) else gain)


@Kernel
def _apply_general(
    x: RealIn, y: RealOut, a: Real, b: Real, c: float, g: RealIn, scale: RealIn, shape: Triple, jumps: PackedStencil
) -> None:
    """The same for any stencil, with one loop over a row for each offset."""
    offsets, values = jumps.offsets, jumps.weights
    nz, ny, nx = shape
    for k in range(nz):
        for j in range(ny):
            row = (k * ny + j) * nx
            here = unsigned(row)
            for i in range(unsigned(nx)):
                y[here + i] = 0.0
            for n in range(len(values)):
                plane, line, shift = k + offsets[3 * n], j + offsets[3 * n + 1], offsets[3 * n + 2]
                if 0 <= plane < nz and 0 <= line < ny and abs(shift) < nx:
                    to, start = (unsigned(row + max(-shift, 0)), unsigned((plane * ny + line) * nx + max(shift, 0)))
                    weight = y.dtype.type(c * values[n])
                    for i in range(unsigned(nx - abs(shift))):
                        y[to + i] += weight * x[start + i]
            if len(scale):
                for i in range(unsigned(nx)):
                    y[here + i] = a * x[here + i] + b * g[here + i] + scale[here + i] * y[here + i]
            else:
                for i in range(unsigned(nx)):
                    y[here + i] += a * x[here + i]
