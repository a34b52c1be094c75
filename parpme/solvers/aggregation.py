"""A matrix-free multigrid cycle for weights that differ from face to face: conductivities and insulated walls.

It is the cycle of `multigrid`, with cells joined in pairs. A coarse face has the weights of the fine faces
that it covers, scaled to the coarse spacing, so walls and barriers stay where they are on all levels.
Each level solves (D + A) x = r, where A only moves mass between cells, and D ≥ 0 holds all the rest.
"""

from collections.abc import Sequence

import numpy as np

from parpme.discretisation.boundaries import Slab
from parpme.discretisation.geometry import flat
from parpme.discretisation.weights.stencil import axis_stencil
from parpme.distributed.layout import Layout
from parpme.distributed.transfer import Transfer
from parpme.linalg.confined import Confined
from parpme.linalg.faces import FaceLattice
from parpme.linalg.lattice import Lattice
from parpme.linalg.operator import DiscreteOperator
from parpme.linalg.surrogate import coarser_layout, mean_surrogate, surrogate
from parpme.solvers.multigrid import is_coarsest, jacobi_weights
from parpme.solvers.preconditioner import NEARLY_ONE, Cycle, Multilevel

WHOLE = 1.1
"""A cell whose D is below ν/10 takes the whole correction. Truncating it a little would make curved walls leak."""
Faces = list[tuple[DiscreteOperator, np.ndarray]]
"""For each part of the operators: that part on the box, and the factors on its upper faces [axis, cell]."""


def _star(box: DiscreteOperator, layout: Layout) -> np.ndarray:
    """For each axis, the weight of the nearest-neighbour stencil that stands in for an operator on a grid."""
    stencil = surrogate(box, layout)
    return stencil.values @ stencil.offsets**2 / 2


def _lattice(operators: Sequence[Confined], layout: Layout, faces: Faces) -> FaceLattice | Lattice:
    """The faces' W. On the finest grid, without a conductivity, the plain stencil is the same and faster."""
    if layout is not operators[0].layout or any(p.medium.given is not None for o in operators for p in o.parts):
        return FaceLattice(layout, np.asarray(sum(_star(box, layout)[:, None] * factors for box, factors in faces)))
    star = sum(_star(part.box, layout) / operator.diagonal for operator in operators for part in operator.parts)
    wraps = Slab(np.flatnonzero(layout.geometry.frame.wraps).tolist())
    return Lattice(layout, wraps, axis_stencil(np.divide(star, len(operators)).tolist()).fitted(layout.cells, wraps))


class AggregationMultigrid(Multilevel):
    """A V(2, 2) cycle, which is symmetric and positive definite. Several operators are replaced by their mean."""

    def __init__(self, operators: Sequence[Confined]) -> None:
        layout = operators[0].layout
        shares = [(part, 1 / (operator.diagonal * len(operators))) for operator in operators for part in operator.parts]
        self._finest = _Level(operators, layout, [(part.box, share * part.medium.faces()) for part, share in shares])
        self._replaced = [self._replaced_diagonal(operator) for operator in operators]

    @staticmethod
    def fields(dimension: int) -> int:
        """How many fields it takes, its coarse levels included."""
        return round((10 + dimension) / (1 - 0.5**dimension))

    @staticmethod
    def _replaced_diagonal(operator: Confined) -> np.ndarray:
        """The share of the diagonal that the faces stand for. The rest counts as D.

        The faces stand for long jumps too, so of a nonlocal part's exits only those of its surrogate are left.
        """
        geometry, replaced = operator.layout.geometry, operator.inner.copy()
        for outside in operator.outsides:
            k, star = outside.part.medium.values(geometry.inside()), _star(outside.part.box, operator.layout)
            exits = sum(star[axis] * ~geometry.inside(geometry.step(axis, sign)) for axis, sign in geometry.directions)
            replaced += np.maximum(outside.plain - k * exits, 0)
        return replaced / operator.diagonal

    def cycle_for(self, t: np.ndarray, shares: Sequence[np.ndarray]) -> Cycle:
        level, inverse = self._finest, 1 / t
        replaced = sum(share * part for share, part in zip(shares, self._replaced)) if shares else self._replaced[0]
        level.pass_down(inverse - replaced)
        scaling = np.multiply(level.tau, inverse, out=inverse)

        def cycle(g: np.ndarray) -> np.ndarray:
            np.multiply(scaling, g, out=level.g)
            level.relax()
            return level.x

        return cycle

    def destroy(self) -> None:
        self._finest.destroy()


class _Level:
    """One grid, which solves x - τ W x = g for τ = 1/(D + ν), g = τ r. It owns the coarser ones."""

    def __init__(self, operators: Sequence[Confined], layout: Layout, faces: Faces) -> None:
        self._lattice = lattice = _lattice(operators, layout, faces)
        self.tau, self._t, self.g, self.x, self._spare, self._nu, self._weight = (layout.field() for _ in range(7))
        lattice.apply(layout.outside_as(0.0, np.ones(layout.size)), self._nu, own=0.0, neighbours=1.0)
        self._coarser: _Level | None = None
        halved = sum(n > 1 for n in layout.cells)
        if is_coarsest(layout):
            rows = np.zeros((layout.count, layout.size))
            for unit, row in zip(np.eye(layout.count, layout.size), rows):
                lattice.apply(unit, row, own=0.0, neighbours=1.0)
            self._weights = rows[: layout.size]
        else:
            coarse = coarser_layout(layout, mean_surrogate(operators, layout))
            halved = sum(m < n for m, n in zip(coarse.cells, layout.cells))
            self._transfer = Transfer(layout, coarse, by_pairs=True)
            self._coarser = _Level(operators, coarse, [(box, self._joined(factors)) for box, factors in faces])
        self._steps = jacobi_weights(halved)

    def _joined(self, factors: np.ndarray) -> np.ndarray:
        """For each coarse face, the mean factor of the fine faces in it."""
        fine, coarse = self._transfer.fine, self._transfer.coarse
        result = np.zeros((fine.dimension, coarse.size))
        indices = np.ix_(*(np.arange(part.start, part.stop) for part in fine.slices))
        for axis, (i, n, m) in enumerate(zip(indices, fine.cells, coarse.cells)):
            is_between = np.broadcast_to((i % 2 == 1) | (i == n - 1) | (m == n), fine.view(self.x).shape)
            self._transfer.restrict(factors[axis] * flat(is_between) * (n / m), result[axis])
        return result

    def pass_down(self, rest: np.ndarray) -> None:
        """Bring this level and the coarser ones into line with a D, which is overwritten."""
        nu, t = self._nu, self._t
        diagonal = np.add(np.maximum(rest, (1 / NEARLY_ONE - 1) * nu, out=rest), nu, out=rest)
        np.divide(1, np.where(diagonal > 0, diagonal, np.inf), out=self.tau)
        if self._coarser is None:
            self._inverse = np.linalg.inv(np.eye(len(t)) - self.tau[:, None] * self._weights)
            return
        # Interpolation is truncated by t, and the coarse D is the row sum t ((D + ν) t - W t) of the Galerkin product.
        np.minimum(np.multiply(self.tau, WHOLE * nu, out=t), 1.0, out=t)
        np.multiply(t, diagonal, out=self._weight)
        self._lattice.apply(
            t, self._spare, own=0.0, neighbours=-1.0, given=1.0, g=np.multiply(t, self._weight, out=self.g), t=t
        )
        self._transfer.restrict(self._spare, self._coarser.x)
        self._coarser.pass_down(self._coarser.x)

    def relax(self) -> None:
        """Set `x` to an approximate solution for the right-hand side `g`."""
        tau, g, x, spare, coarser = self.tau, self.g, self.x, self._spare, self._coarser
        if coarser is None:
            x[:] = self._inverse @ g
            return
        apply, (first, second) = self._lattice.apply, self._steps
        apply(g, x, own=first + second - first * second, neighbours=first * second, g=g, t=tau)
        apply(x, spare, own=-1.0, neighbours=1.0, given=1.0, g=g, t=tau)
        spare *= self._weight
        self._transfer.restrict(spare, coarser.g)
        coarser.g *= coarser.tau
        coarser.relax()
        self._transfer.prolong(coarser.x, x, self._t)
        apply(x, spare, own=1 - second, neighbours=second, given=second, g=g, t=tau)
        apply(spare, x, own=1 - first, neighbours=first, given=first, g=g, t=tau)

    def destroy(self) -> None:
        self._lattice.destroy()
        if self._coarser:
            self._coarser.destroy()
