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
from parpme.mesh.mesh import Mesh
from parpme.solvers.coarsening import coarser_layout, mean_surrogate
from parpme.solvers.multigrid import is_coarsest, jacobi_weights
from parpme.solvers.preconditioner import NEARLY_ONE, Cycle, Multilevel
from parpme.terms.operators.faces import FaceLattice
from parpme.terms.operators.lattice import Lattice
from parpme.terms.operators.operator import Operator

WHOLE = 1.1
"""A cell whose D is below ν/10 takes the whole correction. Truncating it a little would make curved walls leak."""
Faces = list[tuple[Operator, np.ndarray]]
"""For each part of the operators: that part on the box, and the factors on its upper faces [axis, cell]."""


def _lattice(operators: Sequence[Operator], layout: Layout, faces: Faces) -> FaceLattice | Lattice:
    """The faces' W. On the finest grid, without a conductivity, the plain stencil is the same and faster."""
    if layout is not operators[0].mesh or any(operator.has_medium for operator in operators):
        return FaceLattice(
            layout, np.asarray(sum(box.surrogate(layout).star[:, None] * factors for box, factors in faces))
        )
    star = sum(box.surrogate(layout).star / operator.diagonal for operator in operators for box, _ in operator.faces())
    wraps = Slab(np.flatnonzero(operators[0].mesh.geometry.frame.wraps).tolist())
    return Lattice(layout, wraps, axis_stencil(np.divide(star, len(operators)).tolist()).fitted(layout.cells, wraps))


class AggregationMultigrid(Multilevel):
    """A V(2, 2) cycle, which is symmetric and positive definite. Several operators are replaced by their mean."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        layout = operators[0].mesh
        faces = [(box, 1 / (o.diagonal * len(operators)) * factors) for o in operators for box, factors in o.faces()]
        self._finest = _Level(operators, layout, faces)
        self._replaced = [operator.face_share() for operator in operators]  # The rest of the diagonal counts as D.

    @staticmethod
    def fields(dimension: int) -> int:
        """How many fields it takes, its coarse levels included."""
        return round((10 + dimension) / (1 - 0.5**dimension))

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

    def __init__(self, operators: Sequence[Operator], layout: Layout, faces: Faces) -> None:
        self._lattice = lattice = _lattice(operators, layout, faces)
        self.tau, self._t, self.g, self.x, self._spare, self._nu, self._weight = (layout.field() for _ in range(7))
        inside = layout.geometry.inside().astype(float) if isinstance(layout, Mesh) else np.ones(layout.size)
        lattice.apply(inside, self._nu, own=0.0, neighbours=1.0)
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
            t, self._spare, own=0.0, neighbours=-1.0, given=1.0, g=np.multiply(t, self._weight, out=self.g), scale=t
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
        apply(g, x, own=first + second - first * second, neighbours=first * second, g=g, scale=tau)
        apply(x, spare, own=-1.0, neighbours=1.0, given=1.0, g=g, scale=tau)
        spare *= self._weight
        self._transfer.restrict(spare, coarser.g)
        coarser.g *= coarser.tau
        coarser.relax()
        self._transfer.prolong(coarser.x, x, self._t)
        apply(x, spare, own=1 - second, neighbours=second, given=second, g=g, scale=tau)
        apply(spare, x, own=1 - first, neighbours=first, given=first, g=g, scale=tau)

    def destroy(self) -> None:
        self._lattice.destroy()
        if self._coarser:
            self._coarser.destroy()
