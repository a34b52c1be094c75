"""Coarser grids for some operators, and the compact stencil that takes their place on each."""

from collections.abc import Sequence

import numpy as np

from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.layout import Layout
from parpme.distributed.partition import stored
from parpme.solvers.multigrid.tuning import MULTIGRID
from parpme.terms.operators.operator import Operator


def mean_surrogate(operators: Sequence[Operator], layout: Layout) -> Stencil:
    """The mean of several operators' surrogates, each over its own ν."""
    stencils = [(operator.surrogate(layout), 1 / (operator.diagonal * len(operators))) for operator in operators]
    offsets, values, killing = zip(*((s.offsets, s.values * f / 2, s.killing * f) for s, f in stencils))
    return Stencil(np.vstack(offsets), np.concatenate(values), sum(killing))


def is_coarsest(layout: Layout) -> bool:
    """Whether a grid is small enough to be solved directly, and one rank has all of it."""
    return layout.count <= MULTIGRID.coarsest_cells and layout.partition.largest == layout.partition.shape


def coarser_layout(layout: Layout, stencil: Stencil) -> Layout:
    """Half the cells along the axes on which the stencil couples strongly.

    Smoothing leaves the error rough along the others. An oblique stencil keeps its shape only if all
    the axes that it couples are halved together.
    """
    strengths = stencil.values @ stencil.offsets**2.0 * (np.array(layout.cells) > 1)
    along_axes = (np.count_nonzero(stencil.offsets, axis=1) == 1).all()
    strong = strengths >= strengths.max() * (MULTIGRID.strong_coupling if along_axes else MULTIGRID.any_coupling)
    return layout.like(layout.partition.halved(stored(strong.tolist(), True)))
