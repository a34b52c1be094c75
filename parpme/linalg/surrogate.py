"""Compact stencils that take an operator's place in a preconditioner, on its own grid or on coarser ones.

A nonlocal operator is replaced by the nearest-neighbour stencil that is as stiff at the grid's scale.
"""

import math
from collections.abc import Sequence

import numpy as np

from parpme.discretisation.weights.stencil import COMPACT, Stencil, axis_stencil
from parpme.distributed.layout import Layout
from parpme.distributed.partition import stored
from parpme.linalg.lattice import Lattice
from parpme.linalg.operator import DiscreteOperator


def is_compact(operator: DiscreteOperator) -> bool:
    """Whether the operator is a differential operator's stencil, which coarser grids can reuse."""
    stencil = operator.stencil
    return stencil is not None and 0 < stencil.reach <= COMPACT and len(stencil.values) <= 26


def is_multiscale(operator: DiscreteOperator) -> bool:
    """Whether the operator grows stiffer all the way to the grid's scale, as multigrid assumes."""
    if operator.layout.count <= 4:
        return False
    if is_compact(operator):
        return True
    rough, middle, smooth = (sum(operator.symbol([angle] * 3)) for angle in (math.pi, math.pi / 3, math.pi / 9))
    return rough > 1.2 * middle > 1.44 * smooth > 0


def surrogate(operator: DiscreteOperator, layout: Layout) -> Stencil:
    """The operator's compact stencil, or the nearest thing to it, on a grid over the same box."""
    ratios, diagonal = np.divide(layout.cells, operator.layout.cells), operator.diagonal
    if operator.stencil is not None and is_compact(operator):
        stencil = operator.stencil.coarsened(ratios)
    elif inside := sum(operator.symbol([math.pi / 2] * 3)):
        scale = diagonal / (2 * inside)
        stencil = axis_stencil([scale * max(s, 1e-12 * diagonal) for s in operator.symbol(math.pi / 2 * ratios)])
    else:  # All its jumps leave the box.
        stencil = Stencil(np.zeros((0, layout.dimension)), np.zeros(0), diagonal)
    fitted = stencil.fitted(layout.cells, operator.spec.domain.boundary)
    # What folds onto the cell itself is gone; a weightless stencil needs some ν to divide by.
    return fitted if fitted.total else Stencil(fitted.offsets, fitted.values, stencil.total * 1e-13)


def mean_surrogate(operators: Sequence[DiscreteOperator], layout: Layout) -> Stencil:
    """The mean of several operators' surrogates, each over its own ν."""
    stencils = [(surrogate(operator, layout), 1 / (operator.diagonal * len(operators))) for operator in operators]
    offsets, values, killing = zip(*((s.offsets, s.values * f / 2, s.killing * f) for s, f in stencils))
    return Stencil(np.vstack(offsets), np.concatenate(values), sum(killing))


def surrogate_lattice(operators: Sequence[DiscreteOperator], layout: Layout) -> Lattice:
    """The mean surrogate, ready to be applied. The caller destroys it."""
    return Lattice(layout, operators[0].spec.domain.boundary, mean_surrogate(operators, layout))


def coarser_layout(layout: Layout, stencil: Stencil) -> Layout:
    """Half the cells along the axes on which the stencil couples strongly.

    Smoothing leaves the error rough along the others. An oblique stencil keeps its shape only if all
    the axes that it couples are halved together.
    """
    strengths = stencil.values @ stencil.offsets**2.0 * (np.array(layout.cells) > 1)
    along_axes = (np.count_nonzero(stencil.offsets, axis=1) == 1).all()
    strong = strengths >= strengths.max() * (0.3 if along_axes else 1e-12)
    return layout.like(layout.partition.halved(stored(strong.tolist(), True)))
