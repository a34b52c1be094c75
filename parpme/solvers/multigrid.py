"""A matrix-free multigrid cycle for (D + A) x = r, where only the diagonal D ≥ 0 changes.

D is infinite where φ is flat, so each level holds t = ν/(ν + D) in [0, 1] instead and solves
x - t W x / ν = g. Interpolation is truncated by t, which keeps corrections out of the flat cells, and
the coarse D is the row sum of the Galerkin product. Each level applies a compact surrogate of A; the cycle
then inverts every frequency up to a bounded factor, without an FFT. Only the axes along which A couples
strongly are coarsened.

Several operators A_k may act on shares s_k of the unknown, as in Σ A_k s_k x. Each level then takes their
mean for A, and folds into its unknown how much stiffer than that the mixture in each cell is.
"""

from collections.abc import Sequence

import numpy as np

from parpme.distributed.jit import DOUBLE, load
from parpme.distributed.layout import Layout, recast
from parpme.distributed.transfer import Transfer, resample
from parpme.solvers.coarsening import coarser_layout, surrogate_lattice
from parpme.solvers.preconditioner import NEARLY_ONE, Cycle, Multilevel
from parpme.terms.operators.operator import Operator

COARSEST = 64


def is_coarsest(layout: Layout) -> bool:
    """Whether a grid is small enough to be solved directly, and one rank has all of it."""
    return layout.count <= COARSEST and layout.partition.largest == layout.partition.shape


def jacobi_weights(halved: int) -> list[float]:
    """For two steps: Chebyshev's, for the modes that a grid with that many axes halved misses."""
    low = 0.9 / halved if halved else 1.0
    return [1 / ((2 + low) / 2 + sign * (2 - low) / 8**0.5) for sign in (1, -1)]


class GeometricMultigrid(Multilevel):
    """A V(2, 2) cycle. For one operator it is symmetric and positive definite."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self._finest = _Level(operators, operators[0].mesh)

    @staticmethod
    def fields(terms: int) -> float:
        """How many fields it takes, its coarse levels included."""
        return 3 if terms == 1 else 5 + terms

    def cycle_for(self, t: np.ndarray, shares: Sequence[np.ndarray]) -> Cycle:
        self._finest.pass_down(t, shares)
        return self._finest.relax

    def destroy(self) -> None:
        self._finest.destroy()


class _Level:
    """One grid. It owns the coarser ones, and their t, g and shares. Its fields take the precision of t."""

    def __init__(self, operators: Sequence[Operator], layout: Layout) -> None:
        self._lattice = lattice = surrogate_lattice(operators, layout)
        self._rooms, self._loaded = [layout.field() for _ in range(4)], {DOUBLE}
        mixed = operators if len(operators) > 1 else []
        self._shares = [layout.field() for _ in mixed]
        self._rates = [operator.surrogate(layout).total / operator.diagonal for operator in mixed]
        self._coarser: _Level | None = None
        halved = sum(n > 1 for n in layout.cells)
        if not is_coarsest(layout):
            coarse = coarser_layout(layout, lattice.stencil)
            halved = sum(m < n for m, n in zip(coarse.cells, layout.cells))
            self._transfer, self._coarser = Transfer(layout, coarse), _Level(operators, coarse)
        else:  # One rank has all the cells, but the others take part in the products.
            rows = np.zeros((layout.count, layout.size))
            for unit, row in zip(np.eye(layout.count, layout.size), rows):
                lattice.apply(unit, row, own=0.0, neighbours=1 / lattice.diagonal)
            self._weights = rows[: layout.size]
        self._steps = jacobi_weights(halved)

    def _fields(self, dtype: np.dtype) -> list[np.ndarray]:
        """x, a spare, and room for the t and g that the finer level gives."""
        if dtype not in self._loaded:
            self._lattice.load(dtype)
            load(self._lattice.layout.comm, resample, dtype=dtype)
            self._loaded.add(dtype)
        return [recast(room, dtype) for room in self._rooms]

    def pass_down(self, t: np.ndarray, shares: Sequence[np.ndarray]) -> None:
        """Bring this level and the coarser ones into line with a t and the shares."""
        (self._x, self._spare, _, self._g), coarser = self._fields(t.dtype), self._coarser
        self._t = self._carry = t  # The latter is the factor on the coarse correction.
        if coarser is None:
            self._inverse = np.linalg.inv(np.eye(len(t)) - t[:, None] * self._weights)
            return
        self._lattice.apply(t, self._spare, own=self._lattice.diagonal, neighbours=-1.0, g=t, scale=t)
        if shares:
            self._mix(shares, coarser)
        diagonal, below = coarser._fields(t.dtype)[2], coarser._lattice
        self._transfer.restrict(self._spare, diagonal)
        # The row sums count the jumps to the exterior, and so does the coarse stencil.
        diagonal[below.halo.exits] -= below.halo.exit_rates
        diagonal += below.diagonal - below.stencil.killing
        np.maximum(diagonal, below.diagonal / (NEARLY_ONE if t.dtype == DOUBLE else 1 - 1e-6), out=diagonal)
        coarser.pass_down(np.divide(below.diagonal, diagonal, out=diagonal), coarser._shares)

    def _mix(self, shares: Sequence[np.ndarray], coarser: "_Level") -> None:
        """Pass the shares down, and rescale the row sums and the correction to the coarse level's unknown."""
        growths = np.divide(coarser._rates, self._rates) * (sum(self._rates) / sum(coarser._rates))
        stiffer = sum(growth * share for growth, share in zip(growths, shares))
        self._spare /= stiffer
        self._carry = self._t / stiffer
        for growth, share, coarse in zip(growths, shares, coarser._shares):
            self._transfer.restrict(growth * share * self._carry, coarse)
        whole = sum(coarser._shares)
        for coarse in coarser._shares:
            coarse /= whole

    def relax(self, g: np.ndarray) -> np.ndarray:
        """An approximate x for a right-hand side."""
        t, x, spare, coarser = self._t, self._x, self._spare, self._coarser
        if coarser is None:
            x[:] = self._inverse @ g
            return x
        apply, diagonal = self._lattice.apply, self._lattice.diagonal
        first, second = self._steps
        # Both Jacobi steps from x = 0, and then the residual on the coarse level's scale.
        apply(g, x, own=first + second - first * second, neighbours=first * second / diagonal, g=g, scale=t)
        ratio = diagonal / coarser._lattice.diagonal
        apply(x, spare, own=-ratio, neighbours=ratio / diagonal, given=ratio, g=g, scale=t)
        self._transfer.restrict(spare, coarser._g)
        coarser._g *= coarser._t
        self._transfer.prolong(coarser.relax(coarser._g), x, self._carry)
        apply(x, spare, own=1 - second, neighbours=second / diagonal, given=second, g=g, scale=t)
        apply(spare, x, own=1 - first, neighbours=first / diagonal, given=first, g=g, scale=t)
        return x

    def destroy(self) -> None:
        self._lattice.destroy()
        if self._coarser:
            self._coarser.destroy()
