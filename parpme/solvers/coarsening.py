"""Coarser grids for some operators, and the compact stencil that takes their place on each."""

from collections.abc import Sequence

import numpy as np

from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.layout import Layout
from parpme.distributed.partition import stored
from parpme.terms.operators.lattice import Lattice
from parpme.terms.operators.operator import Operator


def mean_surrogate(operators: Sequence[Operator], layout: Layout) -> Stencil:
    """The mean of several operators' surrogates, each over its own ν."""
    stencils = [(operator.surrogate(layout), 1 / (operator.diagonal * len(operators))) for operator in operators]
    offsets, values, killing = zip(*((s.offsets, s.values * f / 2, s.killing * f) for s, f in stencils))
    return Stencil(np.vstack(offsets), np.concatenate(values), sum(killing))


def surrogate_lattice(operators: Sequence[Operator], layout: Layout) -> Lattice:
    """The mean surrogate, ready to be applied. The caller destroys it."""
    return Lattice(layout, operators[0].boundary, mean_surrogate(operators, layout))


def coarser_layout(layout: Layout, stencil: Stencil) -> Layout:
    """Half the cells along the axes on which the stencil couples strongly.

    Smoothing leaves the error rough along the others. An oblique stencil keeps its shape only if all
    the axes that it couples are halved together.
    """
    strengths = stencil.values @ stencil.offsets**2.0 * (np.array(layout.cells) > 1)
    along_axes = (np.count_nonzero(stencil.offsets, axis=1) == 1).all()
    strong = strengths >= strengths.max() * (0.3 if along_axes else 1e-12)
    return layout.like(layout.partition.halved(stored(strong.tolist(), True)))
