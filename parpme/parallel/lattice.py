"""A stencil applied to a distributed field, without a matrix.

As in PETSc's own parallel matrices, the jumps within a block are applied while the values for the other
jumps travel. So fields need no ghost layers, and the kernel knows nothing of boundaries or ranks.
"""

import numpy as np

from parpme.maths.weights.stencil import Stencil
from parpme.parallel.halo import Halo
from parpme.parallel.jit import NOTHING, In, Indices, Kernel, Out, Triple, load, unsigned
from parpme.parallel.layout import Layout


def stored_offsets(stencil: Stencil) -> np.ndarray:
    """A stencil's offsets as rows (z, y, x)."""
    return np.ascontiguousarray(np.pad(stencil.offsets[:, ::-1], ((0, 0), (3 - stencil.dimension, 0))))


class Lattice:
    """The weights W of a stencil that has been fitted to the layout's box."""

    def __init__(self, layout: Layout, stencil: Stencil) -> None:
        self.layout, self.stencil, self.total = layout, stencil, stencil.total
        self.offsets = stored_offsets(stencil)
        self.halo = Halo(layout, self.offsets, stencil.values)
        nearest = (np.abs(self.offsets).sum(axis=1) == 1).all()
        # The weight along each axis, if the stencil has only nearest neighbours: they get a faster loop.
        self.star = stencil.values @ np.maximum(self.offsets, 0) if nearest else NOTHING

    def apply(
        self, x: np.ndarray, y: np.ndarray, a: float, c: float, b: float = 0.0,
        g: np.ndarray = NOTHING, t: np.ndarray = NOTHING,
    ) -> None:  # fmt: skip
        """y = a x + c W x; or, given g and t, y = a x + b g + c t W x. Call `load_kernels` first."""
        if not self.layout.size:
            return
        halo = self.halo
        halo.begin(x[halo.needed])
        if len(self.star):
            _apply_star(x, y, a, b, c, g, t, self.layout.shape, self.star)
        else:
            _apply_general(x, y, a, b, c, g, t, self.layout.shape, self.offsets.ravel(), self.stencil.values)
        halo.end()
        add_ghosts(y, c, t, halo.rows, halo.slots, halo.weights, halo.ghosts)

    def load_kernels(self) -> None:
        """Compile what `apply` needs."""
        load(self.layout.team, _apply_star if len(self.star) else _apply_general, add_ghosts)


@Kernel
def add_ghosts(y: Out, c: float, t: In, rows: Indices, slots: Indices, weights: In, ghosts: In) -> None:
    """Add the jumps that leave the block."""
    for k in range(len(rows)):
        y[rows[k]] += c * weights[k] * ghosts[slots[k]] * (t[rows[k]] if len(t) else 1.0)


@Kernel
def _apply_star(x: In, y: Out, a: float, b: float, c: float, g: In, t: In, shape: Triple, star: In) -> None:
    """One loop for each row, so that all the fields stream from memory at once."""
    nz, ny, nx = shape
    wx, one = c * star[2], unsigned(1)
    for k in range(nz):
        for j in range(ny):
            row = (k * ny + j) * nx
            # A missing row is read as this one, with weight 0.
            south, ws = unsigned(row - nx * (j > 0)), c * star[1] * (j > 0)
            north, wn = unsigned(row + nx * (j < ny - 1)), c * star[1] * (j < ny - 1)
            below, wb = unsigned(row - nx * ny * (k > 0)), c * star[0] * (k > 0)
            above, wa = unsigned(row + nx * ny * (k < nz - 1)), c * star[0] * (k < nz - 1)
            here = unsigned(row)
            # Where it can, the loop runs over whole vectors into the next rows; the ends are then done again.
            edge = unsigned(row == 0 or row + nx == len(x))
            if len(t):
                for i in range(edge, unsigned(nx) - edge):
                    across = ws * x[south + i] + wn * x[north + i] + wb * x[below + i] + wa * x[above + i]
                    gain = across + wx * (x[here + i - one] + x[here + i + one])
                    y[here + i] = a * x[here + i] + b * g[here + i] + t[here + i] * gain
            else:
                for i in range(edge, unsigned(nx) - edge):
                    across = ws * x[south + i] + wn * x[north + i] + wb * x[below + i] + wa * x[above + i]
                    y[here + i] = a * x[here + i] + across + wx * (x[here + i - one] + x[here + i + one])
            for end, inner in ((0, 1), (nx - 1, nx - 2)):
                e = unsigned(end)
                gain = ws * x[south + e] + wn * x[north + e] + wb * x[below + e] + wa * x[above + e]
                gain += wx * x[row + inner] if nx > 1 else 0.0
                y[here + e] = a * x[here + e] + (b * g[here + e] + t[here + e] * gain if len(t) else gain)


@Kernel
def _apply_general(
    x: In, y: Out, a: float, b: float, c: float, g: In, t: In, shape: Triple, offsets: Indices, values: In
) -> None:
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
                    weight = c * values[n]
                    for i in range(unsigned(nx - abs(shift))):
                        y[to + i] += weight * x[start + i]
            if len(t):
                for i in range(unsigned(nx)):
                    y[here + i] = a * x[here + i] + b * g[here + i] + t[here + i] * y[here + i]
            else:
                for i in range(unsigned(nx)):
                    y[here + i] += a * x[here + i]
