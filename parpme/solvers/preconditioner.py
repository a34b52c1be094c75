"""The preconditioners of Newton's systems: what they have in common, and PETSc's own."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parpme.distributed.runtime import PETSc
from parpme.terms.operators.boundary_terms import Diagonal
from parpme.terms.operators.operator import Operator

NEARLY_ONE = 1 - 1e-13
"""The largest t. With 1, a box without an exterior would make the system singular."""

Cycle = Callable[[np.ndarray], np.ndarray]
"""Given g, returns an approximate x. The next call overwrites it."""


class Multilevel:
    """A multigrid method for x - t Σ W_k s_k x / ν_k = g, where t = Σ t_k and the shares are s_k = t_k / t."""

    def cycle_for(self, t: np.ndarray, shares: Sequence[np.ndarray]) -> Cycle:
        """One cycle for the system with this t and, if there are several terms, these shares.

        It is valid until the next is asked for, and while t stays as it is.
        """
        raise NotImplementedError

    def destroy(self) -> None:
        """Release the PETSc objects."""
        raise NotImplementedError


class _Context:
    """The context of a PETSc PC that works on arrays."""

    def __init__(self, apply: Callable[[np.ndarray, np.ndarray], None]) -> None:
        self._apply = apply

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self._apply(x.getArray(readonly=True), y.getArray())


def use_preconditioner(ksp: Any, apply: Callable[[np.ndarray, np.ndarray], None]) -> None:
    """Make `apply(x, y)` the preconditioner of a KSP, unless it has been given one of PETSc's."""
    pc = ksp.getPC()
    if pc.getType() in (None, "python"):
        pc.setType("python")
        pc.setPythonContext(_Context(apply))
    pc.destroy()


class AssembledSystem:
    """The entries `mat` of I - √τ Ŵ √τ, for the preconditioner that a user names with -pc_type."""

    def __init__(self, operator: Operator, ksp: Any, pc_type: str) -> None:
        self._mesh = operator.mesh
        self._weights = operator.negated_weights()
        self.mat = self._weights.copy()
        self._owned = [self._weights, self.mat]
        self._sums = self._mesh.field()
        if operator.stencil is None:
            vector = self._mesh.vector(self._sums)
            self._weights.getRowSum(vector)
            vector.destroy()
        if pc_type == "mg":
            self._set_levels(ksp)

    def _set_levels(self, ksp: Any) -> None:
        """Give PCMG the DMDA to coarsen; its coarse matrices are Galerkin products."""
        dmda = self._mesh.dmda()
        dmda.setInterpolationType(PETSc.DMDA.InterpolationType.Q0)
        self._owned.append(dmda)
        pc = ksp.getPC()
        pc.setDM(dmda)
        pc.destroy()

    def fill(self, root: np.ndarray, nu: Diagonal) -> None:
        """Set the entries for this √τ."""
        # A surrogate's weights may add up to more than the diagonal, which would make the matrix indefinite.
        diagonal = np.ones(len(root)) if nu.is_uniform else np.maximum(1.0, -self._sums * nu.inverse)
        scaling, shift = self._mesh.vector(root), self._mesh.vector(diagonal)
        self._weights.copy(self.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.mat.diagonalScale(scaling, scaling)
        self.mat.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
        scaling.destroy()
        shift.destroy()

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for item in self._owned:
            item.destroy()
