"""A stencil applied to a distributed field, without a matrix.

As in PETSc's own parallel matrices, the jumps within a block are applied while the values for the other
jumps travel. So fields need no ghost layers, and the kernel knows nothing of boundaries or ranks.
"""

import numpy as np

from parpme.maths.weights.stencil import Stencil
from parpme.parallel.halo import Halo
from parpme.parallel.jit import NOTHING, In, Indices, Kernel, Out, Triple, inline, load, unsigned
from parpme.parallel.layout import Layout, aligned_zeros


def stored_offsets(stencil: Stencil) -> np.ndarray:
    """A stencil's offsets as rows (z, y, x)."""
    return np.ascontiguousarray(np.pad(stencil.offsets[:, ::-1], ((0, 0), (3 - stencil.dimension, 0))))


class Lattice:
    """The weights W of a stencil that has been fitted to the layout's box."""

    def __init__(self, layout: Layout, stencil: Stencil) -> None:
        self.layout, self.stencil, self.total = layout, stencil, stencil.total
        self.offsets = stored_offsets(stencil)
        self.halo = Halo(layout, self.offsets, stencil.values)
        self._row = aligned_zeros(layout.shape[2])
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
        _apply(x, y, a, b, c, g, t, self.layout.shape, self.star, self.offsets.ravel(), self.stencil.values, self._row)
        halo.end()
        add_ghosts(y, c, t, halo.rows, halo.slots, halo.weights, halo.ghosts)

    def load_kernels(self) -> None:
        """Compile what `apply` needs."""
        load(self.layout.team, _apply, add_ghosts)


@Kernel
def add_ghosts(y: Out, c: float, t: In, rows: Indices, slots: Indices, weights: In, ghosts: In) -> None:
    """Add the jumps that leave the block."""
    for k in range(len(rows)):
        y[rows[k]] += c * weights[k] * ghosts[slots[k]] * (t[rows[k]] if len(t) else 1.0)


@inline
def _star_row(sums: Out, x: In, k: int, j: int, shape: Triple, star: In) -> None:
    nz, ny, nx = shape
    here = (k * ny + j) * nx
    # A missing row is read as this one, with weight 0.
    south, ws = unsigned(here - nx * (j > 0)), star[1] * (j > 0)
    north, wn = unsigned(here + nx * (j < ny - 1)), star[1] * (j < ny - 1)
    below, wb = unsigned(here - nx * ny * (k > 0)), star[0] * (k > 0)
    above, wa = unsigned(here + nx * ny * (k < nz - 1)), star[0] * (k < nz - 1)
    if nz > 1:
        for i in range(unsigned(nx)):
            sums[i] = ws * x[south + i] + wn * x[north + i] + wb * x[below + i] + wa * x[above + i]
    else:
        for i in range(unsigned(nx)):
            sums[i] = ws * x[south + i] + wn * x[north + i]
    if nx > 1:
        west, east, one, wx = unsigned(here), unsigned(here + 2), unsigned(1), star[2]
        for i in range(unsigned(nx - 2)):
            sums[i + one] += wx * (x[west + i] + x[east + i])
        sums[0] += wx * x[here + 1]
        sums[nx - 1] += wx * x[here + nx - 2]


@inline
def _general_row(sums: Out, x: In, k: int, j: int, shape: Triple, offsets: Indices, values: In) -> None:
    nz, ny, nx = shape
    sums[:] = 0.0
    for n in range(len(values)):
        z, y, shift = k + offsets[3 * n], j + offsets[3 * n + 1], offsets[3 * n + 2]
        if 0 <= z < nz and 0 <= y < ny and abs(shift) < nx:
            to, start, weight = unsigned(max(-shift, 0)), unsigned((z * ny + y) * nx + max(shift, 0)), values[n]
            for i in range(unsigned(nx - abs(shift))):
                sums[to + i] += weight * x[start + i]


@Kernel
def _apply(
    x: In, y: Out, a: float, b: float, c: float, g: In, t: In, shape: Triple, star: In, offsets: Indices, values: In, sums: Out
) -> None:
    nz, ny, nx = shape
    for k in range(nz):
        for j in range(ny):
            if len(star):
                _star_row(sums, x, k, j, shape, star)
            else:
                _general_row(sums, x, k, j, shape, offsets, values)
            row = unsigned((k * ny + j) * nx)
            if len(t):
                for i in range(unsigned(nx)):
                    y[row + i] = a * x[row + i] + b * g[row + i] + c * t[row + i] * sums[i]
            else:
                for i in range(unsigned(nx)):
                    y[row + i] = a * x[row + i] + c * sums[i]
