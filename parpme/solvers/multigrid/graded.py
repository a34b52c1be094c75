"""Coarse levels for graded grids, by conditional semicoarsening.

Along each axis, a level joins only those pairs of cells that are nearly the narrowest. A long cell is so coarsened
across, and not along, until it is a cube, and simple smoothing serves at any aspect ratio. Every level is again a
product of axes, on which the operators are worked out anew.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from parpme.discretisation.axes import GridAxis
from parpme.discretisation.frame import GradedFrame
from parpme.discretisation.geometry import flat
from parpme.distributed.layout import Layout
from parpme.distributed.partition import stored
from parpme.distributed.transfer import Transfer
from parpme.solvers.multigrid.coarsening import is_coarsest
from parpme.solvers.multigrid.face_levels import FaceLevels, FaceMultigrid
from parpme.solvers.multigrid.tuning import MULTIGRID
from parpme.terms.operators.faces import FaceLattice
from parpme.terms.operators.graded.operator import GradedOperator
from parpme.terms.operators.graded.sums import GradedSummand, conductances
from parpme.terms.operators.operator import Operator

Parts = list[tuple[list[GradedSummand], np.ndarray | None]]
"""Summands, with the factors of a shape and a medium on their upper faces [axis, cell], if there are any."""
_POINT = GridAxis(np.arange(2.0))


class GradedMultigrid(FaceMultigrid):
    """Several operators are replaced by their mean."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        mesh, graded = operators[0].mesh, [operator for operator in operators if isinstance(operator, GradedOperator)]
        # Linear interpolation would reach across walls and barriers.
        has_barriers = mesh.inside is not None or any(operator.has_medium for operator in graded)
        parts: Parts = [
            (
                [s._replace(factor=s.factor / (operator.diagonal * len(operators))) for s in summands],
                medium.faces() if has_barriers else None,
            )
            for operator in graded
            for summands, medium in operator.conductors
        ]
        frame = graded[0].levy.frame
        super().__init__(operators, _levels(mesh, frame, parts, frame.least_volume))

    @staticmethod
    def fields(frame: GradedFrame, parts: Sequence[GradedSummand]) -> float:
        """How many fields it takes, its coarse levels included."""
        cells = size = math.prod(frame.cells)
        while math.prod(frame.cells) > MULTIGRID.coarsest_cells:
            frame = _coarser(frame, parts)
            cells += math.prod(frame.cells)
        return 7 + (7 + len(frame.cells)) * cells / size


def _coarser(frame: GradedFrame, summands: Sequence[GradedSummand]) -> GradedFrame:
    return coarser_frame(frame, np.sum([s.along * s.diffusivity(frame.spacing) for s in summands], axis=0))


def coarser_frame(frame: GradedFrame, factors: np.ndarray) -> GradedFrame:
    """The frame that joins the most strongly coupled pairs, for an operator with these factors on each ∂²."""
    if not any(factor and n > 1 for factor, n in zip(factors, frame.cells)):
        factors = np.ones(len(factors))
    couplings = [factor / line.gaps()[1:-1] ** 2 for factor, line in zip(factors, frame.axes)]
    least = MULTIGRID.joined_coupling * max(coupling.max(initial=0) for coupling in couplings)
    axes = []
    for line, coupling in zip(frame.axes, couplings):
        # Every other edge goes, in each run of strong links.
        links, is_strong = np.arange(len(coupling)), coupling >= least
        into_run = links - np.maximum.accumulate(np.where(is_strong, -1, links))
        axes.append(GridAxis(np.delete(line.edges, 1 + np.flatnonzero(into_run % 2)), line.dimension))
    return GradedFrame.of(axes, frame.wraps)


def _by_pairs(fine: GridAxis, coarse: GridAxis, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    holders = coarse.edges.searchsorted(fine.centres.take(cells, mode="clip")) - 1
    return np.column_stack([holders, holders]), np.tile([1.0, 0.0], (len(cells), 1))


def _linear(fine: GridAxis, coarse: GridAxis, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    position = np.interp(fine.centres.take(cells, mode="clip"), coarse.centres, np.arange(len(coarse)))
    left, share = position.astype(int), position % 1
    return np.column_stack([left, np.minimum(left + 1, len(coarse) - 1)]), np.column_stack([1 - share, share])


def transfer_between(layout: Layout, frame: GradedFrame, below: GradedFrame, *, by_pairs: bool) -> Transfer:
    """The transfer from the layout of a frame to a coarser frame. Its restriction keeps sums."""
    pairs = zip(stored(frame.axes, _POINT), stored(below.axes, _POINT))
    rules = [partial(_by_pairs if by_pairs else _linear, *pair) for pair in pairs]
    return Transfer(layout, layout.like(layout.partition.coarsened(stored(below.cells))), rules=rules)


def _levels(layout: Layout, frame: GradedFrame, parts: Parts, unit: float) -> FaceLevels:
    """The levels from a layout down, for totals whose `unit` is some volume."""
    faces = np.zeros((layout.dimension, layout.size))
    for summands, factors in parts:
        faces += conductances(summands, frame, layout.slices, unit) * (1 if factors is None else factors)
    for axis, (part, n, wraps) in enumerate(zip(layout.slices, frame.cells, frame.wraps)):
        if part.stop == n and not (wraps and n > 1):
            np.moveaxis(layout.view(faces[axis]), axis, 0)[-1:] = 0.0
    lattice, present = FaceLattice(layout, faces), np.ones(layout.size)
    del faces
    if is_coarsest(layout):
        return FaceLevels(layout, lattice, present, None)
    below = _coarser(frame, [summand for summands, _ in parts for summand in summands])
    transfer = transfer_between(layout, frame, below, by_pairs=parts[0][1] is not None)
    parts = [(own, None if factors is None else _joined(transfer, frame, below, factors)) for own, factors in parts]
    return FaceLevels(layout, lattice, present, (transfer, _levels(transfer.coarse, below, parts, unit)))


def _joined(transfer: Transfer, frame: GradedFrame, below: GradedFrame, factors: np.ndarray) -> np.ndarray:
    """For each coarse face, the mean factor of the fine faces in it, by their areas."""
    fine, result = transfer.fine, np.zeros((len(factors), transfer.coarse.size))
    shares = []
    for line, coarse, part in zip(frame.axes, below.axes, fine.slices):
        shares.append((line.volumes / coarse.volumes[coarse.edges.searchsorted(line.centres) - 1])[part])
    for axis, (line, coarse, part) in enumerate(zip(frame.axes, below.axes, fine.slices)):
        is_between = np.isin(line.edges[1:][part], coarse.edges) * 1.0
        weights = np.asarray(math.prod(np.ix_(*shares[:axis], is_between, *shares[axis + 1 :])))
        transfer.restrict(factors[axis] * flat(weights), result[axis])
    return result
