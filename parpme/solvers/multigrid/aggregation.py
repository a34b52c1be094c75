"""Coarse levels for weights that differ from face to face, as with conductivities and insulated walls.

Cells are joined in pairs. A coarse face has the weights of the fine faces that it covers, scaled to the coarse spacing,
so walls and barriers stay where they are on all levels. A only moves mass between cells, and D holds all the rest.
A level holds τ = 1/(D + ν), and solves x - τ W x = g.
"""

from collections.abc import Sequence

import numpy as np

from parpme.discretisation.boundaries import Slab
from parpme.discretisation.geometry import flat
from parpme.discretisation.weights.stencil import axis_stencil
from parpme.distributed.layout import Layout
from parpme.distributed.transfer import Transfer
from parpme.solvers.graph import LARGEST_SIGMA
from parpme.solvers.multigrid.coarsening import coarser_layout, is_coarsest, mean_surrogate
from parpme.solvers.multigrid.cycle import Coarsening, Cycle, Level, LevelSystem, Multigrid
from parpme.solvers.multigrid.tuning import MULTIGRID
from parpme.terms.operators.faces import FaceLattice
from parpme.terms.operators.lattice import Lattice
from parpme.terms.operators.operator import Operator

Faces = list[tuple[Operator, np.ndarray]]
"""For each part of the operators: that part on the box, and the factors on its upper faces [axis, cell]."""


class AggregationMultigrid(Multigrid):
    """Several operators are replaced by their mean."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        mesh = operators[0].mesh
        faces = [(box, 1 / (o.diagonal * len(operators)) * factors) for o in operators for box, factors in o.faces()]
        has_medium = any(operator.has_medium for operator in operators)
        lattice = _face_lattice(mesh, faces) if has_medium else _plain_lattice(operators)
        self._finest = _Aggregates(operators, mesh, faces, lattice, mesh.outside_as(0.0, np.ones(mesh.size)))
        self._replaced = [operator.face_share() for operator in operators]  # The rest of the diagonal counts as D.

    @staticmethod
    def fields(dimension: int) -> int:
        """How many fields it takes, its coarse levels included."""
        return round((10 + dimension) / (1 - 0.5**dimension))

    def cycle_for(self, sigma: np.ndarray, shares: Sequence[np.ndarray]) -> Cycle:
        finest, inverse = self._finest, 1 / sigma
        replaced = sum(share * part for share, part in zip(shares, self._replaced)) if shares else self._replaced[0]
        system = finest.system(inverse - replaced)
        scaling = np.multiply(finest.tau, inverse, out=inverse)
        return lambda g: system.cycle(np.multiply(scaling, g, out=finest.g))


def _face_lattice(layout: Layout, faces: Faces) -> FaceLattice:
    return FaceLattice(layout, np.asarray(sum(box.surrogate(layout).star[:, None] * factors for box, factors in faces)))


def _plain_lattice(operators: Sequence[Operator]) -> Lattice:
    """On the finest grid, without a conductivity, one stencil has the same weights between cells, and is faster."""
    mesh = operators[0].mesh
    star = sum(box.surrogate(mesh).star / operator.diagonal for operator in operators for box, _ in operator.faces())
    wraps = Slab(np.flatnonzero(mesh.geometry.frame.wraps).tolist())
    return Lattice(mesh, wraps, axis_stencil(np.divide(star, len(operators)).tolist()).fitted(mesh.cells, wraps))


class _Aggregates:
    """The levels from a layout down. `present` is 1 in the cells that take part, and 0 in the others."""

    def __init__(
        self, operators: Sequence[Operator], layout: Layout, faces: Faces, lattice: Lattice | FaceLattice,
        present: np.ndarray,
    ) -> None:  # fmt: skip
        self.tau, self.g, self._x, self._spare = (layout.field() for _ in range(4))
        self._nu, self._truncation, self._weights = (layout.field() for _ in range(3))
        lattice.apply(present, self._nu, own=0.0, neighbours=1.0)
        coarse = None if is_coarsest(layout) else coarser_layout(layout, mean_surrogate(operators, layout))
        self._level, self._below = Level(layout, lattice, 1.0, coarse), None
        if coarse:
            transfer = Transfer(layout, coarse, by_pairs=True)
            joined = [(box, _joined(transfer, factors)) for box, factors in faces]
            coarser = _Aggregates(operators, coarse, joined, _face_lattice(coarse, joined), np.ones(coarse.size))
            self._below = transfer, coarser

    def system(self, rest: np.ndarray) -> LevelSystem:
        """That for a D, which is overwritten."""
        nu, fields = self._nu, (self._x, self._spare, self.g)
        diagonal = np.add(np.maximum(rest, (1 / LARGEST_SIGMA - 1) * nu, out=rest), nu, out=rest)
        np.divide(1, np.where(diagonal > 0, diagonal, np.inf), out=self.tau)
        if self._below is None:
            return LevelSystem(self._level, self.tau, fields, None)
        # With the truncation p, the coarse D is the row sum p ((D + ν) p - W p) of the Galerkin product.
        (transfer, coarser), p = self._below, self._truncation
        np.minimum(np.multiply(self.tau, MULTIGRID.untruncated * nu, out=p), 1.0, out=p)
        np.multiply(p, np.multiply(p, diagonal, out=self._weights), out=self.g)
        self._level.lattice.apply(p, self._spare, own=0.0, neighbours=-1.0, given=1.0, g=self.g, scale=p)
        transfer.restrict(self._spare, coarser._x)
        coarsening = Coarsening(coarser.system(coarser._x), transfer, p, residual_weights=self._weights)
        return LevelSystem(self._level, self.tau, fields, coarsening)


def _joined(transfer: Transfer, factors: np.ndarray) -> np.ndarray:
    """For each coarse face, the mean factor of the fine faces in it."""
    fine, coarse = transfer.fine, transfer.coarse
    result = np.zeros((fine.dimension, coarse.size))
    indices = np.ix_(*(np.arange(part.start, part.stop) for part in fine.slices))
    for axis, (i, n, m) in enumerate(zip(indices, fine.cells, coarse.cells)):
        is_between = np.broadcast_to((i % 2 == 1) | (i == n - 1) | (m == n), fine.view(factors[axis]).shape)
        transfer.restrict(factors[axis] * flat(is_between) * (n / m), result[axis])
    return result
