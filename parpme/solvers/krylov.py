"""PETSc's KSP for Newton's linear systems, and what a user may have asked of it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parpme.distributed.runtime import PETSc, default_options
from parpme.solvers.conjugate import Convergence
from parpme.terms.operators.boundary_terms import Diagonal
from parpme.terms.operators.operator import Operator


@dataclass(frozen=True)
class KrylovTuning:
    """The constants of the linear solves. The condition number of a system is about 2/(1 - σ)."""

    most_iterations: int = 1000
    """Only ends a solve that has failed. Newton's method goes on with what it has found."""
    slow_iterations: int = 40
    """Several times what a cycle that suits the operator takes. Stencils then change to algebraic multigrid."""
    mild_stencil_sigma: float = 0.9
    """Up to this σ the iterations that a cycle saves cost less than the cycle, as measured on the benchmarks."""
    mild_sigma: float = 0.5
    """The same without a stencil, where a product costs more than a cycle."""
    mild_directed_sigma: float = 0.25
    """The same with drift, where an iteration without a cycle gains only the factor σ."""
    stiffest_single: float = 1 - 1e-4
    """The largest σ for single precision, which then has three digits left."""
    fewest_single: int = 2**15
    """Fewer cells fit in the cache, so that single precision gains nothing."""


KRYLOV = KrylovTuning()
OURS = "python"
"""The type of a PC that applies our cycle."""
_UNSET = math.nextafter(1e-2, 0)
"""The KSP's rtol between solves. No user would type it, so any other is theirs."""


class Request(NamedTuple):
    """Whether a user has set anything that only PETSc's KSP can honour, and their `rtol`, or else -1.

    One rank may have done so alone, so the maxima over the ranks count.
    """

    needs_ksp: float
    rtol: float


class _KSP(PETSc.KSP):
    """Options can install monitors and tests that no getter shows. So it notes when it has read any."""

    def setFromOptions(self) -> None:
        if any(name.startswith(("ksp_", "pc_")) for name in PETSc.Options(self.getOptionsPrefix()).getAll()):
            self.setAttr("has_options", True)
        super().setFromOptions()


class Krylov:
    """The `ksp` of a run, of the type `method`. It serves one Jacobian after another.

    If it `may_go_algebraic`, the first slow solve makes it `is_algebraic` for good.
    """

    def __init__(self, comm: Any, prefix: str, method: str, *, may_go_algebraic: bool) -> None:
        self.ksp = ksp = _KSP().create(comm)
        options = PETSc.Options(prefix or None)
        pc_type = options.getString("pc_type", OURS)
        self._may_go_algebraic, self.is_algebraic = may_go_algebraic and pc_type == OURS, False
        ksp.setOptionsPrefix(prefix or None)
        ksp.setType(method)
        most = KRYLOV.slow_iterations if self._may_go_algebraic else KRYLOV.most_iterations
        ksp.setTolerances(rtol=_UNSET, atol=0.0, divtol=1e30, max_it=most)
        if not options.hasName("ksp_type"):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        with pc_of(ksp) as pc:
            pc.setType(OURS)
        self._as_left = list(self._settings())
        with default_options(prefix, {"pc_mg_galerkin": "pmat", "pc_use_amat": "false"} if pc_type == "mg" else {}):
            ksp.setFromOptions()

    def _settings(self) -> Iterator[Any]:
        """All that our CG would pass over. Python's monitors, tests and histories are in the dictionary."""
        ksp = self.ksp
        yield from (ksp.getType(), sorted(ksp.getDict()), ksp.getTolerances()[:3], self.pc_type)
        yield from (ksp.getInitialGuessNonzero(), ksp.getInitialGuessKnoll(), ksp.getErrorIfNotConverged())
        yield from (ksp.getComputeEigenvalues(), ksp.getComputeSingularValues())
        yield from (ksp.getNormType(), ksp.getPCSide())  # Last, as they fail if they do not suit a new type.

    def request(self) -> Request:
        """What this rank's KSP says now."""
        differs = any(now != then for now, then in zip(self._settings(), self._as_left))
        rtol = self.ksp.getTolerances()[0]
        return Request(differs, -1.0 if rtol == _UNSET else rtol)

    @property
    def pc_type(self) -> str:
        """The type of its preconditioner. A user's own in Python counts as "shell"."""
        with pc_of(self.ksp) as pc:
            return "shell" if pc.getType() == OURS and not _is_ours(pc) else pc.getType()

    @property
    def most_iterations(self) -> int:
        """The most iterations of one solve, for our CG too."""
        return self.ksp.getTolerances()[3]

    def solve(self, right: Any, solution: Any, tolerance: float) -> int:
        """Solve to a relative tolerance, and return the iterations."""
        before = self.ksp.getTolerances()[0]
        self.ksp.setTolerances(rtol=tolerance)
        try:
            self.ksp.solve(right, solution)
        finally:
            self.ksp.setTolerances(rtol=before)
        return self._count(self.ksp.getIterationNumber())

    def record(self, convergence: Convergence) -> int:
        """Let the KSP tell of a solve in which our CG stood in for it. Returns the iterations."""
        reasons, (iterations, norm, has_converged) = PETSc.KSP.ConvergedReason, convergence
        failure = reasons.DIVERGED_MAX_IT if iterations >= self.most_iterations else reasons.DIVERGED_BREAKDOWN
        self.ksp.setIterationNumber(iterations)
        self.ksp.setResidualNorm(math.inf if math.isnan(norm) else norm)  # PETSc would raise, and end the run.
        self.ksp.setConvergedReason(reasons.CONVERGED_RTOL if has_converged else failure)
        return self._count(iterations)

    def _count(self, iterations: int) -> int:
        if self._may_go_algebraic and iterations >= KRYLOV.slow_iterations:
            self._may_go_algebraic, self.is_algebraic = False, True
            if self.most_iterations == KRYLOV.slow_iterations:
                self.ksp.setTolerances(max_it=KRYLOV.most_iterations)
        return iterations


@contextmanager
def pc_of(ksp: Any) -> Iterator[Any]:
    """A KSP's preconditioner. The reference is given back at once, and not by the garbage collector."""
    pc = ksp.getPC()
    try:
        yield pc
    finally:
        pc.destroy()


class _Context:
    """The context of a PETSc PC that works on arrays."""

    def __init__(self, apply: Callable[[np.ndarray, np.ndarray], None]) -> None:
        self._apply = apply

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self._apply(x.getArray(readonly=True), y.getArray())


def _is_ours(pc: Any) -> bool:
    return pc.getType() == OURS and isinstance(pc.getPythonContext(), _Context | None)


def use_preconditioner(ksp: Any, apply: Callable[[np.ndarray, np.ndarray], None]) -> None:
    """Make `apply(x, y)` the preconditioner of a KSP, unless a user has given it another."""
    with pc_of(ksp) as pc:
        if _is_ours(pc):
            pc.setPythonContext(_Context(apply))


class AssembledSystem:
    """The entries `mat` of I - √τ Ŵ √τ, for one of PETSc's preconditioners."""

    def __init__(self, operator: Operator, krylov: Krylov) -> None:
        self._mesh = operator.mesh
        self._weights = operator.symmetric_weights()
        self.mat = self._weights.copy()
        self._owned = [self._weights, self.mat]
        self._sums = self._mesh.field()
        if operator.stencil is None:
            vector = self._mesh.vector(self._sums)
            self._weights.getRowSum(vector)
            vector.destroy()
            self._sums /= self._mesh.weighted(np.ones(self._mesh.size))
        if krylov.pc_type == "mg":  # It coarsens the DMDA, and its coarse matrices are Galerkin products.
            self._owned.append(dmda := self._mesh.dmda())
            dmda.setInterpolationType(PETSc.DMDA.InterpolationType.Q0)
            with pc_of(krylov.ksp) as pc:
                pc.setDM(dmda)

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
