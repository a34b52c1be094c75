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

from parpme.distributed.layout import Layout
from parpme.distributed.transfer import Transfer
from parpme.linalg.operator import DiscreteOperator
from parpme.linalg.surrogate import coarser_layout, surrogate, surrogate_lattice
from parpme.solvers.preconditioner import NEARLY_ONE, Cycle, Multilevel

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

    def __init__(self, operators: Sequence[DiscreteOperator]) -> None:
        self._finest = _Level(operators, operators[0].layout)

    @staticmethod
    def fields(terms: int) -> int:
        """How many fields it takes, its coarse levels included."""
        return 5 if terms == 1 else 7 + terms

    def cycle_for(self, root: np.ndarray, roots: Sequence[np.ndarray]) -> Cycle:
        level = self._finest
        np.multiply(root, root, out=level.t)
        for share, part in zip(level.shares, roots):
            np.square(part / root, out=share)
        level.pass_down()

        def cycle(factor: np.ndarray, f: np.ndarray) -> np.ndarray:
            np.multiply(factor, f, out=level.g)
            level.relax()
            return level.x

        return cycle

    def destroy(self) -> None:
        self._finest.destroy()


class _Level:
    """One grid with its fields t, g, x and the shares. It owns the coarser ones."""

    def __init__(self, operators: Sequence[DiscreteOperator], layout: Layout) -> None:
        self._lattice = lattice = surrogate_lattice(operators, layout)
        self.t, self.g, self.x, self._spare = (layout.field() for _ in range(4))
        mixed = operators if len(operators) > 1 else []
        self.shares = [layout.field() for _ in mixed]
        self._rates = [surrogate(operator, layout).total / operator.diagonal for operator in mixed]
        self._carry = layout.field() if mixed else self.t  # The factor on the coarse correction.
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

    def pass_down(self) -> None:
        """Bring the coarser levels into line with `t` and `shares`."""
        t, coarser = self.t, self._coarser
        if coarser is None:
            self._inverse = np.linalg.inv(np.eye(len(t)) - t[:, None] * self._weights)
            return
        self._lattice.apply(t, self._spare, own=self._lattice.diagonal, neighbours=-1.0, g=t, t=t)
        if self.shares:
            self._mix(coarser)
        diagonal, below = coarser.t, coarser._lattice
        self._transfer.restrict(self._spare, diagonal)
        # The row sums count the jumps to the exterior, and so does the coarse stencil.
        diagonal[below.halo.exits] -= below.halo.exit_rates
        diagonal += below.diagonal - below.stencil.killing
        np.maximum(diagonal, below.diagonal / NEARLY_ONE, out=diagonal)
        np.divide(below.diagonal, diagonal, out=coarser.t)
        coarser.pass_down()

    def _mix(self, coarser: "_Level") -> None:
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

    def relax(self) -> None:
        """Set `x` to an approximate solution for the right-hand side `g`."""
        t, g, x, spare, coarser = self.t, self.g, self.x, self._spare, self._coarser
        if coarser is None:
            x[:] = self._inverse @ g
            return
        apply, diagonal = self._lattice.apply, self._lattice.diagonal
        first, second = self._steps
        # Both Jacobi steps from x = 0, and then the residual on the coarse level's scale.
        apply(g, x, own=first + second - first * second, neighbours=first * second / diagonal, g=g, t=t)
        ratio = diagonal / coarser._lattice.diagonal
        apply(x, spare, own=-ratio, neighbours=ratio / diagonal, given=ratio, g=g, t=t)
        self._transfer.restrict(spare, coarser.g)
        coarser.g *= coarser.t
        coarser.relax()
        self._transfer.prolong(coarser.x, x, self._carry)
        apply(x, spare, own=1 - second, neighbours=second / diagonal, given=second, g=g, t=t)
        apply(spare, x, own=1 - first, neighbours=first / diagonal, given=first, g=g, t=t)

    def destroy(self) -> None:
        self._lattice.destroy()
        if self._coarser:
            self._coarser.destroy()
