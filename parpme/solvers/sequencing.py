"""A guess from the same stage on half the cells a side: grid sequencing.

Newton's method moves a local front by one cell in each iteration. A coarse solution puts it within a
few cells of its place, whatever the resolution.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Protocol

import numpy as np

from parpme.distributed.transfer import Transfer
from parpme.mesh.mesh import Mesh
from parpme.solvers.coarsening import coarser_layout, mean_surrogate
from parpme.solvers.graph import Graph
from parpme.solvers.newton import Attempt
from parpme.solvers.residual import Equations
from parpme.solvers.stage import Guess, Stage
from parpme.terms.operators.term import (
    PlannedTerm,
    Terms,
    built,
)

TOLERANCE = 1e-4
"""That of the coarse solution, whose error on the fine grid is larger in any case."""


class Searcher(Protocol):
    """A solver on the coarser grid."""

    def search(self, stage: Stage, guess: Guess, v: np.ndarray) -> Attempt | None:
        """The last attempt at a stage, with u - ū in `v`; None if u is ū."""

    def destroy(self) -> None:
        """Release the PETSc objects."""


class Coarser:
    """Some terms, and the `coarse` ones with their solver. `destroy` releases those."""

    def __init__(self, terms: Terms, coarse: Terms, solver: Searcher, destroy: Callable[[], None]) -> None:
        fine, mesh = terms[0].operator.mesh, coarse[0].operator.mesh
        self._fine, self._mesh, self._solver, self.destroy = fine, mesh, solver, destroy
        self._transfer = Transfer(fine, mesh)
        self._gains = [mine.operator.diagonal / theirs.operator.diagonal for mine, theirs in zip(terms, coarse)]
        self._rho, self._v, self._mean = mesh.field(), mesh.field(), mesh.field()
        # Means are taken over the cells inside. Even in a box they need weights, unless the grids are nested.
        self._transfer.restrict(fine.outside_as(0.0, np.ones(fine.size)), self._mean)
        self._cover = fine.field()
        if fine.inside is not None:
            self._transfer.prolong(self._mesh.outside_as(0.0, np.ones(mesh.size)), self._cover)

    @staticmethod
    def of(terms: Terms, make: Callable[[Terms], Searcher]) -> "Coarser | None":
        """That of some terms, with the solver that `make` gives. None if they have no likeness on a coarser grid."""
        fine = terms[0].operator.mesh
        layout = fine.like(fine.partition.halved())
        if all(term.spec.coarsens_by_axis for term in terms):
            layout = coarser_layout(fine, mean_surrogate([term.operator for term in terms], fine))
        planned = [PlannedTerm(spec, t.phi, t.weight) for t in terms if (spec := t.spec.coarsened(layout.cells))]
        if len(planned) < len(terms):
            return None
        with ExitStack() as stack:
            coarse = built(planned, Mesh(fine.comm, layout.partition, planned[0].spec.region), stack)
            if not all(term.operator.diagonal for term in coarse):
                return None
            solver = make(coarse)
            stack.callback(solver.destroy)
            return Coarser(terms, coarse, solver, stack.pop_all().close)

    def guess(self, stage: Stage, fine: Equations, graph: Graph, w: np.ndarray) -> bool:
        """Set `w` to the interpolated coarse solution. Returns whether there is one."""
        self._transfer.restrict(self._fine.outside_as(0.0, stage.rho), self._rho)
        np.divide(self._rho, self._mean, out=self._rho, where=self._mean > 0)
        self._mesh.blank(self._rho.clip(*self._fine.extremes(stage.rho)[:2], out=self._rho))
        attempt = self._solver.search(replace(stage, rho=self._rho, tolerance=TOLERANCE), [], self._v)
        if attempt is None:
            w[:] = 0.0
            return True
        if not attempt.converged:
            return False
        coarse, z = attempt.equations, np.empty((len(self._gains), len(self._v)))
        with self._mesh.comm.sharing_errors():
            local = coarse.graph.at(slice(None))
            v = local.held(attempt.w, local.split(attempt.w, list(z)), list(z))
        # The same u has a larger z_k on the fine grid, by the ratio of the ν_k.
        if fine.is_uniform:
            self._transfer.prolong(v + np.dot(self._gains, z), w)
            return True
        self._interpolate(v + (coarse.centre - fine.centre), w)
        for gain, part, theirs, mine in zip(self._gains, z, coarse.boundaries, fine.boundaries):
            self._interpolate(gain * part * theirs.diagonal.inverse, potential := self._fine.field())
            w += mine.diagonal.relative * potential
        graph.clip(self._fine, w)
        return True

    def _interpolate(self, coarse: np.ndarray, fine: np.ndarray) -> None:
        self._transfer.prolong(self._mesh.outside_as(0.0, coarse), fine)
        np.divide(fine, self._cover, out=fine, where=self._cover > 0)
        self._fine.blank(fine, 0.0)
