"""Coarse levels for weights that differ from face to face, as with conductivities and insulated walls.

Cells are joined in pairs. A coarse face has the weights of the fine faces that it covers, scaled to the coarse spacing,
so walls and barriers stay where they are on all levels.
"""

from collections.abc import Sequence

import numpy as np

from parpme.discretisation.boundaries import Slab
from parpme.discretisation.geometry import flat
from parpme.discretisation.weights.stencil import axis_stencil
from parpme.distributed.layout import Layout
from parpme.distributed.transfer import Transfer
from parpme.solvers.multigrid.coarsening import coarser_layout, is_coarsest, mean_surrogate
from parpme.solvers.multigrid.face_levels import FaceLevels, FaceMultigrid
from parpme.terms.operators.faces import FaceLattice
from parpme.terms.operators.lattice import Lattice
from parpme.terms.operators.operator import Operator

Faces = list[tuple[Operator, np.ndarray]]
"""For each part of the operators: that part on the box, and the factors on its upper faces [axis, cell]."""


class AggregationMultigrid(FaceMultigrid):
    """Several operators are replaced by their mean."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        mesh = operators[0].mesh
        faces = [(box, 1 / (o.diagonal * len(operators)) * factors) for o in operators for box, factors in o.faces()]
        has_medium = any(operator.has_medium for operator in operators)
        lattice = _face_lattice(mesh, faces) if has_medium else _plain_lattice(operators)
        super().__init__(operators, _levels(operators, mesh, faces, lattice, mesh.outside_as(0.0, np.ones(mesh.size))))

    @staticmethod
    def fields(dimension: int) -> int:
        """How many fields it takes, its coarse levels included."""
        return round((10 + dimension) / (1 - 0.5**dimension))


def _face_lattice(layout: Layout, faces: Faces) -> FaceLattice:
    return FaceLattice(layout, np.asarray(sum(box.surrogate(layout).star[:, None] * factors for box, factors in faces)))


def _plain_lattice(operators: Sequence[Operator]) -> Lattice:
    """On the finest grid, without a conductivity, one stencil has the same weights between cells, and is faster."""
    mesh = operators[0].mesh
    star = sum(box.surrogate(mesh).star / operator.diagonal for operator in operators for box, _ in operator.faces())
    wraps = Slab(np.flatnonzero(mesh.geometry.frame.wraps).tolist())
    return Lattice(mesh, wraps, axis_stencil(np.divide(star, len(operators)).tolist()).fitted(mesh.cells, wraps))


def _levels(
    operators: Sequence[Operator], layout: Layout, faces: Faces, lattice: Lattice | FaceLattice, present: np.ndarray
) -> FaceLevels:
    """The levels from a layout down."""
    if is_coarsest(layout):
        return FaceLevels(layout, lattice, present, None)
    coarse = coarser_layout(layout, mean_surrogate(operators, layout))
    transfer = Transfer(layout, coarse, by_pairs=True)
    joined = [(box, _joined(transfer, factors)) for box, factors in faces]
    coarser = _levels(operators, coarse, joined, _face_lattice(coarse, joined), np.ones(coarse.size))
    return FaceLevels(layout, lattice, present, (transfer, coarser))


def _joined(transfer: Transfer, factors: np.ndarray) -> np.ndarray:
    """For each coarse face, the mean factor of the fine faces in it."""
    fine, coarse = transfer.fine, transfer.coarse
    result = np.zeros((fine.dimension, coarse.size))
    indices = np.ix_(*(np.arange(part.start, part.stop) for part in fine.slices))
    for axis, (i, n, m) in enumerate(zip(indices, fine.cells, coarse.cells)):
        is_between = np.broadcast_to((i % 2 == 1) | (i == n - 1) | (m == n), fine.view(factors[axis]).shape)
        transfer.restrict(factors[axis] * flat(is_between) * (n / m), result[axis])
    return result
