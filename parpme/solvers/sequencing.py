"""A guess from the same stage on half the cells a side: grid sequencing.

Newton's method moves a local front by one cell in each iteration. A coarse solution puts it within a
few cells of its place, whatever the resolution.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np

from parpme.distributed.transfer import Transfer
from parpme.mesh.enthalpy import storage_of
from parpme.mesh.mesh import Mesh
from parpme.solvers.graph import Graph
from parpme.solvers.multigrid.coarsening import coarser_layout, mean_surrogate
from parpme.solvers.newton import NewtonResult
from parpme.solvers.residual import Equations
from parpme.solvers.stage import Stage
from parpme.terms.operators.term import Terms, built


def coarsened(terms: Terms, stack: ExitStack) -> Terms:
    """Some terms on a coarser grid, which the stack is to destroy. Empty if one has no likeness there."""
    fine = terms[0].operator.mesh
    layout = fine.like(fine.partition.halved())
    if all(term.spec.coarsens_by_axis for term in terms):
        layout = coarser_layout(fine, mean_surrogate([term.operator for term in terms], fine))
    planned = [replace(term, spec=spec) for term in terms if (spec := term.spec.coarsened(layout.cells))]
    if len(planned) < len(terms):
        return []
    coarse = built(planned, storage_of(Mesh(fine.comm, layout.partition, planned[0].spec.region)), stack)
    return coarse if all(term.operator.diagonal for term in coarse) else []


class CoarseGrid:
    """Makes guesses for some terms from their `coarse` likenesses.

    `solve` runs Newton's method on a coarse stage, with room for u - ū. It gives None if u is ū.
    """

    def __init__(self, terms: Terms, coarse: Terms, solve: Callable[[Stage, np.ndarray], NewtonResult | None]) -> None:
        fine, mesh = terms[0].operator.mesh, coarse[0].operator.mesh
        self._fine, self._mesh, self._solve, self._transfer = fine, mesh, solve, Transfer(fine, mesh)
        self._ratios = [mine.operator.diagonal / theirs.operator.diagonal for mine, theirs in zip(terms, coarse)]
        self._rho, self._v, self._restricted_one = mesh.field(), mesh.field(), mesh.field()
        # Means are taken over the cells inside. Even in a box they need weights, unless the grids are nested.
        self._transfer.restrict(fine.outside_as(0.0, np.ones(fine.size)), self._restricted_one)

    @cached_property
    def _prolonged_one(self) -> np.ndarray:
        self._transfer.prolong(self._mesh.outside_as(0.0, np.ones(self._mesh.size)), field := self._fine.field())
        return field

    def guess(self, stage: Stage, fine: Equations, graph: Graph, w: np.ndarray) -> bool:
        """Set `w` to the interpolated coarse solution. Returns whether there is one."""
        self._transfer.restrict(self._fine.outside_as(0.0, stage.rho), self._rho)
        np.divide(self._rho, self._restricted_one, out=self._rho, where=self._restricted_one > 0)
        self._mesh.blank(self._rho.clip(*self._fine.extremes(stage.rho)[:2], out=self._rho))
        result = self._solve(replace(stage, rho=self._rho), self._v)
        if result is None:
            w[:] = 0.0
            return True
        if not result.converged:
            return False
        coarse, z = result.equations, np.empty((len(self._ratios), len(self._v)))
        with self._mesh.comm.sharing_errors():
            maps = coarse.graph.at(slice(None))
            storage = maps.storage(result.w, maps.split(result.w, list(z)), list(z))
        # The same u has a larger z_k on the fine grid, by the ratio of the ν_k.
        if fine.is_uniform:
            self._transfer.prolong(storage + np.dot(self._ratios, z), w)
            return True
        self._interpolate(storage + (coarse.centre - fine.centre), w)
        for ratio, part, theirs, mine in zip(self._ratios, z, coarse.boundaries, fine.boundaries):
            self._interpolate(ratio * part * theirs.diagonal.inverse, potential := self._fine.field())
            w += mine.diagonal.relative * potential
        graph.clip(self._fine, w)
        return True

    def _interpolate(self, coarse: np.ndarray, fine: np.ndarray) -> None:
        self._transfer.prolong(self._mesh.outside_as(0.0, coarse), fine)
        np.divide(fine, self._prolonged_one, out=fine, where=self._prolonged_one > 0)
        self._fine.blank(fine, 0.0)
