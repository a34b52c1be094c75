"""A guess from the same stage on half the cells a side: grid sequencing.

Newton's method moves a local front by one cell in each iteration. A coarse solution puts it within a
few cells of its place, whatever the resolution.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.transfer import Transfer
from parpme.errors import InputError
from parpme.linalg.surrogate import coarser_layout, mean_surrogate
from parpme.solvers.graph import Graph
from parpme.solvers.residual import Equations
from parpme.solvers.stage import Stage, Terms

if TYPE_CHECKING:
    from parpme.solvers.implicit import StageSolver


class Coarser:
    """The terms on a coarser grid, with the solver that `make` gives for them. Raises if they have no likeness."""

    def __init__(self, terms: Terms, make: "Callable[[Terms], StageSolver]") -> None:
        operators, fine = [term.operator for term in terms], terms[0].operator.layout
        layout = fine.like(fine.partition.halved())
        if all(isinstance(operator.spec.weights, Stencil) for operator in operators):
            layout = coarser_layout(fine, mean_surrogate(operators, fine))
        with ExitStack() as stack:
            coarse = []
            for term in terms:
                coarse.append(replace(term, operator=term.operator.coarser(layout)))
                stack.callback(coarse[-1].operator.destroy)
            if not all(term.operator.diagonal for term in coarse):
                raise InputError("no jump is left on the coarse grid.")
            self._solver = make(coarse)
            stack.callback(self._solver.destroy)
            self.destroy = stack.pop_all().close
        self._fine, self._layout = fine, coarse[0].operator.layout
        self._transfer = Transfer(fine, layout)
        self._gains = [mine.diagonal / theirs.operator.diagonal for mine, theirs in zip(operators, coarse)]
        self._rho, self._v, self._mean = layout.field(), layout.field(), layout.field()
        # Means are taken over the cells inside. Even in a box they need weights, unless the grids are nested.
        self._transfer.restrict(fine.outside_as(0.0, np.ones(fine.size)), self._mean)
        self._cover = fine.field()
        if fine.inside is not None:
            self._transfer.prolong(self._layout.outside_as(0.0, np.ones(layout.size)), self._cover)

    def guess(self, stage: Stage, fine: Equations, graph: Graph, w: np.ndarray) -> bool:
        """Set `w` to the interpolated coarse solution. Returns whether there is one."""
        self._transfer.restrict(self._fine.outside_as(0.0, stage.rho), self._rho)
        np.divide(self._rho, self._mean, out=self._rho, where=self._mean > 0)
        self._layout.blank(self._rho.clip(*self._fine.extremes(stage.rho)[:2], out=self._rho))
        attempt = self._solver.search(replace(stage, rho=self._rho), [], self._v)
        if attempt is None:
            w[:] = 0.0
            return True
        if not attempt.converged:
            return False
        coarse, z = attempt.equations, np.empty((len(self._gains), len(self._v)))
        with self._layout.comm.sharing_errors():
            local = coarse.graph.at(slice(None))
            v = local.held(attempt.w, local.split(attempt.w, list(z)), list(z))
        # The same u has a larger z_k on the fine grid, by the ratio of the ν_k.
        if not fine.exchanges:
            self._transfer.prolong(v + np.dot(self._gains, z), w)
            return True
        self._interpolate(v + (coarse.centre - fine.centre), w)
        for gain, part, theirs, mine in zip(self._gains, z, coarse.exchanges, fine.exchanges):
            self._interpolate(gain * part * theirs.diagonal.inverse, potential := self._fine.field())
            w += mine.diagonal.relative * potential
        graph.clip(self._fine, w)
        return True

    def _interpolate(self, coarse: np.ndarray, fine: np.ndarray) -> None:
        self._transfer.prolong(self._layout.outside_as(0.0, coarse), fine)
        np.divide(fine, self._cover, out=fine, where=self._cover > 0)
        self._fine.blank(fine, 0.0)
