"""PETSc's algebraic multigrid, for stencils that the geometric cycle does not suit.

It finds the strong couplings whichever way they run, at some ten times the time and thrice the memory.
"""

from collections.abc import Sequence

import numpy as np

from parpme.parallel.backends import Backend
from parpme.parallel.backends.aij import assemble
from parpme.parallel.runtime import PETSc

PREFIX = "algebraic_"
_DEFAULTS = {
    "pc_gamg_threshold": "0.02",
    "pc_gamg_aggressive_coarsening": "0",
    "pc_gamg_use_sa_esteig": "false",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}
LEAST_T = 1e-6
"""A cell with a smaller t is as good as cut off, and its diagonal is kept in range."""


class AlgebraicMultigrid:
    """Solves x - t Σ W_k s_k x / ν_k = g approximately, with the attributes and methods of `Multigrid`."""

    def __init__(self, backends: Sequence[Backend]) -> None:
        self._layout = layout = backends[0].layout
        self.t, self.g, self.x, self._work = (layout.field() for _ in range(4))
        self.shares = [layout.field() for _ in backends if len(backends) > 1]
        self._x, self._right = layout.vector(self.x), layout.vector(self._work)
        self._weights = []
        for backend in backends:
            assert backend.stencil is not None
            self._weights.append(mat := assemble(layout, backend.stencil))
            mat.shift(backend.total)
            mat.scale(-1 / backend.total)
        self._pc = PETSc.PC()

    def update(self) -> None:
        """Coarsen anew, as the couplings that count have changed with `t` and `shares`."""
        terms = [weights.copy() for weights in self._weights]
        for term, share in zip(terms, self.shares):
            self._right.getArray()[:] = share
            term.diagonalScale(R=self._right)
        matrix = terms[0]
        for term in terms[1:]:
            matrix.axpy(1.0, term)
        self._right.getArray()[:] = 1 / np.maximum(self.t, LEAST_T)
        matrix.setDiagonal(self._right, PETSc.InsertMode.ADD_VALUES)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, len(terms) == 1)

        self._pc.destroy()
        self._pc = pc = PETSc.PC().create(self._layout.team.comm)
        pc.setOptionsPrefix(PREFIX)
        pc.setType("gamg")
        pc.setOperators(matrix)
        options = PETSc.Options(PREFIX)
        ours = [name for name in _DEFAULTS if not options.hasName(name)]
        for name in ours:
            options[name] = _DEFAULTS[name]
        try:
            pc.setFromOptions()
            pc.setUp()
        finally:
            for name in ours:
                del options[name]
            for term in terms:
                term.destroy()

    def cycle(self) -> None:
        """Set `x` to an approximate solution for the right-hand side `g`."""
        # Undo the cap on the diagonal: on both sides for CG, and else so that x / t stays bounded.
        capped = np.minimum(self.t / LEAST_T, 1.0)
        before, after = (1.0, capped) if self.shares else (np.sqrt(capped),) * 2
        self._right.getArray()[:] = self.g / self.t * before
        self._pc.apply(self._right, self._x)
        self._x.getArray()[:] *= after

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for item in (self._pc, self._x, self._right, *self._weights):
            item.destroy()
