"""A matrix-free multigrid cycle for (D + A) x = r, where only the diagonal D ≥ 0 changes.

D is infinite where φ is flat, so each level holds t = ν/(ν + D) in [0, 1] instead and solves
x - t W x / ν = g. Interpolation is truncated by t, which keeps corrections out of the flat cells, and
the coarse D is the row sum of the Galerkin product. A nonlocal A is replaced on each level by the
nearest-neighbour stencil that is as stiff at that level's scale; the cycle then inverts every frequency
up to a bounded factor, without an FFT. Only the axes along which A couples strongly are coarsened.
"""

import math
from collections.abc import Sequence

import numpy as np

from parpme.maths.weights.stencil import COMPACT, Stencil, axis_stencil, interpolated
from parpme.parallel.backends import Backend
from parpme.parallel.lattice import Lattice
from parpme.parallel.layout import Layout
from parpme.parallel.partition import stored
from parpme.parallel.transfer import Transfer

COARSEST = 64
NEARLY_ONE = 1 - 1e-13
"""The largest t. With 1, a box without an exterior would make the system singular."""


def is_compact(backend: Backend) -> bool:
    """Whether the operator is a differential operator's stencil, which coarser grids can reuse."""
    stencil = backend.stencil
    return stencil is not None and 0 < stencil.reach <= COMPACT and len(stencil.values) <= 26


def benefits(backend: Backend) -> bool:
    """Whether the operator grows stiffer all the way to the grid's scale, as multigrid assumes."""
    if backend.layout.count <= 4:
        return False
    if is_compact(backend):
        return True
    rough, middle, smooth = (sum(backend.symbol([angle] * 3)) for angle in (math.pi, math.pi / 3, math.pi / 9))
    return rough > 1.2 * middle > 1.44 * smooth > 0


def stand_in(backend: Backend, layout: Layout) -> Stencil:
    """The operator's compact stencil, or the nearest thing to it, on a grid over the same box."""
    ratios = np.divide(layout.cells, backend.layout.cells)
    if backend.stencil is not None and is_compact(backend):
        stencil = coarsened(backend.stencil, ratios)
    else:
        angle = math.pi / 2
        scale = backend.total / (2 * sum(backend.symbol([angle] * 3)))
        stencil = axis_stencil([scale * max(s, 1e-12 * backend.total) for s in backend.symbol(angle * ratios)])
    fitted = stencil.fitted(layout.cells, layout.boundary)
    # What folds onto the cell itself is gone; a weightless stencil needs some ν to divide by.
    return fitted if fitted.total else Stencil(fitted.offsets, fitted.values, stencil.total * 1e-13)


def coarsened(stencil: Stencil, ratios: np.ndarray) -> Stencil:
    """The same operator on a grid with `ratios` times the cells.

    Short jumps stand for derivatives, so they keep their offsets. Long ones keep their lengths.
    """
    short = np.abs(stencil.offsets).max(axis=1) <= COMPACT
    squares = stencil.offsets[short] ** 2.0
    values = stencil.values[short] * (squares @ ratios**2) / squares.sum(axis=1)
    far = interpolated(stencil.offsets[~short] * ratios, stencil.values[~short] / 2)
    offsets = np.vstack([stencil.offsets[short], far.offsets])
    return Stencil(offsets, np.append(values, far.values) / 2, stencil.killing)


def coarser_layout(layout: Layout, stencil: Stencil) -> Layout:
    """Half the cells along the axes on which the stencil couples strongly.

    Smoothing leaves the error rough along the others. An oblique stencil keeps its shape only if all
    the axes that it couples are halved together.
    """
    strengths = stencil.values @ stencil.offsets**2.0 * (np.array(layout.cells) > 1)
    along_axes = (np.count_nonzero(stencil.offsets, axis=1) == 1).all()
    strong = strengths >= strengths.max() * (0.3 if along_axes else 1e-12)
    return layout.like(layout.partition.halved(stored(strong.tolist(), True)))


def mean_stand_in(backends: Sequence[Backend], layout: Layout) -> Stencil:
    """The mean of several operators' stand-ins, each over its own ν."""
    stencils = [(stand_in(backend, layout), 1 / (backend.total * len(backends))) for backend in backends]
    offsets, values, killing = zip(*((s.offsets, s.values * f / 2, s.killing * f) for s, f in stencils))
    return Stencil(np.vstack(offsets), np.concatenate(values), sum(killing))


class Multigrid:
    """One level, which owns the coarser ones. For one operator `cycle` is symmetric and positive definite.

    Several operators A_k may act on `shares` s_k of the unknown, as in Σ A_k s_k x. Each level then takes
    their mean for A, and folds into its unknown how much stiffer than that the mixture in each cell is.
    """

    def __init__(self, backends: Sequence[Backend], layout: Layout | None = None) -> None:
        self._layout = layout = layout or backends[0].layout
        self._lattice = Lattice(layout, mean_stand_in(backends, layout))
        self._lattice.load_kernels()
        self.t, self.g, self.x, self._spare = (layout.field() for _ in range(4))
        self.shares = [layout.field() for _ in backends if len(backends) > 1]
        self._rates = [stand_in(backend, layout).total / backend.total for backend, _ in zip(backends, self.shares)]
        self._carry = layout.field() if self.shares else self.t
        self._coarser: Multigrid | None = None
        halved = sum(n > 1 for n in layout.cells)
        if layout.count > COARSEST or layout.team.size > 1 and layout.partition.largest != layout.partition.shape:
            coarse = coarser_layout(layout, self._lattice.stencil)
            halved = sum(m < n for m, n in zip(coarse.cells, layout.cells))
            self._transfer, self._coarser = Transfer(layout, coarse), Multigrid(backends, coarse)
        else:
            self._weights = np.zeros((layout.size, layout.size))
            for unit, row in zip(np.eye(layout.size), self._weights):
                self._lattice.apply(unit, row, 0.0, 1 / self._lattice.total)
        # Two Jacobi steps, with the Chebyshev weights for the modes that the coarse grid misses.
        low = 0.9 / halved if halved else 1.0
        self._steps = [1 / ((2 + low) / 2 + sign * (2 - low) / 8**0.5) for sign in (1, -1)]

    def update(self) -> None:
        """Bring the coarser levels into line with `t` and `shares`."""
        t, rate, coarser = self.t, self._lattice.total, self._coarser
        if coarser is None:
            self._inverse = np.linalg.inv(np.eye(len(t)) - t[:, None] * self._weights)
            return
        self._lattice.apply(t, self._spare, rate, -1.0, 0.0, t, t)
        if self.shares:
            self._mix(coarser)
        diagonal, below = coarser.t, coarser._lattice
        self._transfer.restrict(self._spare, diagonal)
        # The row sums count the jumps to the exterior, and so does the coarse stencil.
        diagonal[below.halo.exits] -= below.halo.exit_rates
        diagonal += below.total - below.stencil.killing
        np.maximum(diagonal, below.total / NEARLY_ONE, out=diagonal)
        np.divide(below.total, diagonal, out=coarser.t)
        coarser.update()

    def _mix(self, coarser: "Multigrid") -> None:
        """Pass the shares down, and rescale the row sums and the correction to the coarse level's unknown."""
        growths = np.divide(coarser._rates, self._rates) * (sum(self._rates) / sum(coarser._rates))
        stiffer = sum(growth * share for growth, share in zip(growths, self.shares))
        self._spare /= stiffer
        np.divide(self.t, stiffer, out=self._carry)
        for growth, share, coarse in zip(growths, self.shares, coarser.shares):
            self._transfer.restrict(growth * share * self._carry, coarse)
        whole = sum(coarser.shares)
        for coarse in coarser.shares:
            coarse /= whole

    def cycle(self) -> None:
        """Set `x` to an approximate solution for the right-hand side `g`."""
        t, g, x, spare, coarser = self.t, self.g, self.x, self._spare, self._coarser
        if coarser is None:
            x[:] = self._inverse @ g
            return
        apply, rate = self._lattice.apply, self._lattice.total
        first, second = self._steps
        apply(g, x, first + second - first * second, first * second / rate, 0.0, g, t)  # Both steps, from x = 0.
        ratio = rate / coarser._lattice.total
        apply(x, spare, -ratio, ratio / rate, ratio, g, t)
        self._transfer.restrict(spare, coarser.g)
        coarser.g *= coarser.t
        coarser.cycle()
        self._transfer.prolong(coarser.x, x, self._carry)
        apply(x, spare, 1 - second, second / rate, second, g, t)
        apply(spare, x, 1 - first, first / rate, first, g, t)

    def destroy(self) -> None:
        """There are no PETSc objects to release."""
