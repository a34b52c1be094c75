"""Levels that have a weight for each face. A only moves mass between cells, and D holds all the rest.

A level holds τ = 1/(D + ν), and solves x - τ W x = g. Its maker chooses the coarser grids, and their faces.
"""

from collections.abc import Sequence

import numpy as np

from parpme.distributed.layout import Layout
from parpme.distributed.transfer import Transfer
from parpme.solvers.graph import LARGEST_SIGMA
from parpme.solvers.multigrid.cycle import Coarsening, Cycle, Level, LevelSystem, Multigrid
from parpme.solvers.multigrid.tuning import MULTIGRID
from parpme.terms.operators.faces import FaceLattice
from parpme.terms.operators.lattice import Lattice
from parpme.terms.operators.operator import Operator


class FaceLevels:
    """A level, and those `below` it. `present` is 1 in the cells that take part, and 0 in the others."""

    def __init__(
        self, layout: Layout, lattice: Lattice | FaceLattice, present: np.ndarray,
        below: "tuple[Transfer, FaceLevels] | None",
    ) -> None:  # fmt: skip
        self.tau, self.g, self._x, self._spare = (layout.field() for _ in range(4))
        self._nu, self._truncation, self._weights = (layout.field() for _ in range(3))
        lattice.apply(present, self._nu, own=0.0, neighbours=1.0)
        self._level, self._below = Level(layout, lattice, 1.0, below[0].coarse if below else None), below

    def system(self, rest: np.ndarray) -> LevelSystem:
        """The system for a D, which is overwritten."""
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


class FaceMultigrid(Multigrid):
    """A cycle on some levels, which stand for the mean of some operators."""

    def __init__(self, operators: Sequence[Operator], finest: FaceLevels) -> None:
        self._finest = finest
        self._replaced = [operator.face_share() for operator in operators]  # The rest of the diagonal counts as D.

    def cycle_for(self, sigma: np.ndarray, shares: Sequence[np.ndarray]) -> Cycle:
        finest, inverse = self._finest, 1 / sigma
        replaced = sum(share * part for share, part in zip(shares, self._replaced)) if shares else self._replaced[0]
        system = finest.system(inverse - replaced)
        scaling = np.multiply(finest.tau, inverse, out=inverse)
        return lambda g: system.cycle(np.multiply(scaling, g, out=finest.g))
