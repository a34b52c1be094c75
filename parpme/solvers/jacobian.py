"""The linear systems of Newton's method: (I - Σ Ŵ_k τ_k) δ = f, with Ŵ = W/ν.

If each cell's diagonal is N times the scalar ν, then τ = σ/N. In a box τ is the slope σ itself.
Mild local terms make F' that matrix times a diagonal d.

Where the cells' masses m differ, all below works with m δ, m f, m Ŵ and τ/m. The system keeps its form, Ŵ becomes
symmetric, and a residual counts by the mass that it stands for.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from parpme.distributed.jit import SINGLE
from parpme.distributed.layout import recast
from parpme.errors import InputError
from parpme.solvers.banded import BandedSolver, is_banded
from parpme.solvers.conjugate import ConjugateGradients, Convergence, narrow
from parpme.solvers.graph import LARGEST_SIGMA
from parpme.solvers.krylov import KRYLOV, OURS, AssembledSystem, Krylov, Request, use_preconditioner
from parpme.solvers.multigrid.aggregation import AggregationMultigrid
from parpme.solvers.multigrid.algebraic import AlgebraicMultigrid
from parpme.solvers.multigrid.cycle import Cycle, Multigrid
from parpme.solvers.multigrid.directed import DirectedMultigrid
from parpme.solvers.multigrid.geometric import GeometricMultigrid
from parpme.solvers.multigrid.graded import GradedMultigrid
from parpme.solvers.residual import Equations
from parpme.terms.operators.boundary_terms import BoundaryTerms
from parpme.terms.operators.matrices import Shell
from parpme.terms.operators.term import Correction, PlannedTerm, Terms

GMRES_VECTORS = 34
"""The vectors that PETSc keeps, at its restart length of 30."""
_NEED_NO_ENTRIES = (OURS, "shell", "none")


@dataclass(frozen=True)
class LinearSystem:
    """F' δ = f, to a relative `tolerance`. `size` is about the L1 norm of f.

    F' is taken at w and its v, where the local terms have `added` something, and joints have `corrections`.
    """

    equations: Equations
    w: np.ndarray
    v: np.ndarray
    added: np.ndarray
    corrections: Mapping[int, Correction]
    f: np.ndarray
    size: float
    tolerance: float


class Jacobian:
    """F' for some terms. It overwrites `scratch`, and expects nothing of it.

    Attributes
    ----------
    method
        The type of KSP that suits it.
    mat
        F' at the point of the last solve, as PETSc's line searches want it.
    """

    method: str

    def __init__(self, terms: Terms, scratch: np.ndarray, krylov: Krylov) -> None:
        self._operators, self._scratch, self._krylov = [term.operator for term in terms], scratch, krylov
        self._mesh = mesh = self._operators[0].mesh
        self._is_masked_box = all(operator.is_masked_box for operator in self._operators)
        self._is_multiscale = any(operator.is_multiscale for operator in self._operators)
        self._is_directed = not all(term.spec.is_symmetric for term in terms)
        self._rooms = [mesh.field() for _ in terms]
        self._taus, self._diagonal, self._is_scaled = self._rooms, mesh.field(), False
        self._boundaries: Sequence[BoundaryTerms] = [BoundaryTerms()] * len(terms)
        self._corrections: Mapping[int, Correction] = {}
        self._banded = BandedSolver(terms) if is_banded(terms) else None
        self._multigrid: Multigrid | None = None
        self._cycle: Cycle | None = None
        self.mat = mesh.shell(Shell(self._multiply_for_snes))
        self._system = mesh.shell(Shell(self._multiply_for_ksp))
        self._right, self._solution = (mesh.vector(mesh.field()) for _ in range(2))
        self._owned = [self.mat, self._system, self._right, self._solution]
        krylov.ksp.setOperators(self._system, self._system)
        use_preconditioner(krylov.ksp, self._precondition)

    @staticmethod
    def fields(terms: int) -> float:
        """How many fields it takes in double precision: the τ_k, the Krylov method's, and the preconditioner's."""
        raise NotImplementedError

    def solve(self, system: LinearSystem, delta: np.ndarray) -> int:
        """Set δ to an approximate solution. Returns the iterations."""
        self._is_scaled, self._boundaries = system.equations.local is not None, system.equations.boundaries
        self._corrections = system.corrections
        iterations = self._solve_unscaled(replace(system, f=self._mesh.weighted(system.f)), delta)
        self._by_masses(delta)
        if self._is_scaled:
            delta /= self._diagonal
        return iterations

    def _by_masses(self, field: np.ndarray) -> None:
        """Divide a field by them."""
        if self._mesh.masses is not None:
            field /= self._mesh.masses

    def _average(self, k: int, x: np.ndarray, y: np.ndarray) -> None:
        """y = Ŵ_k x."""
        self._operators[k].average_with(self._boundaries[k], x, y)
        if k in self._corrections:
            self._corrections[k](x, 1 / self._operators[k].diagonal, y)
        if self._mesh.masses is not None:
            y *= self._mesh.masses

    def _multiply_for_snes(self, x: np.ndarray, result: np.ndarray) -> None:
        self._multiply(self._mesh.weighted(x * self._diagonal if self._is_scaled else x), result)
        self._by_masses(result)

    def _solve_unscaled(self, system: LinearSystem, delta: np.ndarray) -> int:
        raise NotImplementedError

    def _multiply_for_ksp(self, x: np.ndarray, result: np.ndarray) -> None:
        raise NotImplementedError

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        raise NotImplementedError

    def _linearise(self, system: LinearSystem, sigmas: Sequence[np.ndarray]) -> tuple[float, Request]:
        """Fill the σ_k. Returns the largest σ and the user's request, which all ranks learn in one message."""
        mesh, equations, w, v, largest = self._mesh, system.equations, system.w, system.v, 0.0
        local = equations.local
        is_everywhere = local and local.terms.few is None
        with mesh.comm.postponing_errors():
            for cells in mesh.chunks():
                pieces = [sigma[cells] for sigma in sigmas]
                most = equations.graph.at(cells).linearise(w[cells], v[cells], pieces)
                if local and is_everywhere:
                    local.linearise(v[cells], system.added[cells], cells, pieces, self._diagonal[cells])
                largest = max(largest, np.max(sum(pieces)) if len(pieces) > 1 or is_everywhere else most)
            if local and not is_everywhere:
                largest = max(largest, local.linearise_in_few(v, system.added, sigmas, self._diagonal))
        (largest, *request), _ = mesh.comm.reduce(maxima=(largest, *self._krylov.request()))
        return largest, Request(*request)

    def _cycle_for(self, largest: float, tau: np.ndarray, shares: Sequence[np.ndarray]) -> Cycle | None:
        """None if the system is better solved without one."""
        mild = KRYLOV.mild_stencil_sigma if all(operator.stencil for operator in self._operators) else KRYLOV.mild_sigma
        mild, can_help = (KRYLOV.mild_directed_sigma, True) if self._is_directed else (mild, self._is_multiscale)
        if largest <= mild or not (can_help or self._krylov.is_algebraic) or self._krylov.pc_type != OURS:
            return None
        on_lattice = GeometricMultigrid if self._is_masked_box else AggregationMultigrid
        kind = on_lattice if self._mesh.masses is None else GradedMultigrid
        wanted = AlgebraicMultigrid if self._krylov.is_algebraic else DirectedMultigrid if self._is_directed else kind
        if self._multigrid is None or type(self._multigrid) is not wanted:
            self._destroy_multigrid()
            self._multigrid = wanted(self._operators)
        self._multigrid.follow(self._boundaries)
        return self._multigrid.cycle_for(tau, shares)

    def _solve_directly(self, system: LinearSystem, request: Request, delta: np.ndarray) -> int:
        """Returns 1, as PETSc counts a direct solve; or 0 if the system is left to a Krylov method."""
        if self._banded and not request.needs_ksp and self._banded.solve(self._taus, self._average, system.f, delta):
            return self._krylov.record(Convergence(1, 0.0, True))
        return 0

    def _solve_by_ksp(self, system: LinearSystem, request: Request) -> int:
        return self._krylov.solve(self._right, self._solution, request.rtol if request.rtol >= 0 else system.tolerance)

    def _spread(self, k: int, factor: np.ndarray, y: np.ndarray, result: np.ndarray) -> None:
        """result = Ŵ_k factor y."""
        self._average(k, np.multiply(factor, y, out=self._scratch), result)

    def _multiply(self, x: np.ndarray, result: np.ndarray) -> None:
        total = x.copy()
        for k, tau in enumerate(self._taus):
            self._spread(k, tau, x, result)
            total -= result
        result[:] = total

    def _destroy_multigrid(self) -> None:
        if self._multigrid:
            self._multigrid.destroy()
        self._multigrid = self._cycle = None

    def destroy(self) -> None:
        """Release its own PETSc objects, and what the KSP holds of this grid."""
        self._krylov.ksp.reset()
        self._destroy_multigrid()
        for item in self._owned:
            item.destroy()


class SymmetricJacobian(Jacobian):
    """F' for one φ and a symmetric operator.

    With s = √τ the system is equivalent to the positive definite (I - s Ŵ s) y = s f, with δ = f + Ŵ s y. That is what
    PETSc's KSP solves, if the user has changed it. Otherwise `conjugate` does the same for less.
    """

    method = "cg"

    def __init__(self, terms: Terms, scratch: np.ndarray, krylov: Krylov) -> None:
        super().__init__(terms, scratch, krylov)
        mesh, operator = self._mesh, self._operators[0]
        self._sigma, self._root = mesh.field(), mesh.field()
        self._conjugate = ConjugateGradients(mesh, scratch)
        self._assembled: AssembledSystem | None = None
        is_allowed = mesh.comm.mpi.bcast(os.environ.get("PARPME_SINGLE") != "0") and not self._banded
        self._has_single = is_allowed and operator.has_single and mesh.count >= KRYLOV.fewest_single
        if self._has_single:
            operator.load_single()
            self._conjugate.load(SINGLE)

    @staticmethod
    def fields(terms: int) -> float:
        return 1 + 2 + GeometricMultigrid.fields(terms)

    def _suits_single(self, equations: Equations, largest: float) -> bool:
        # Rounding that spreads reaches the empty cells, where a local term may amplify it.
        may_be_amplified = equations.has_local_terms and self._operators[0].spreads_rounding
        is_mild = largest < KRYLOV.stiffest_single and not self._krylov.is_algebraic
        return self._has_single and is_mild and not (may_be_amplified or equations.has_growing_tails)

    def _solve_unscaled(self, system: LinearSystem, delta: np.ndarray) -> int:
        operator, nu, slope = self._operators[0], system.equations.boundaries[0].diagonal, self._scratch
        largest, request = self._linearise(system, [slope])
        tau, sigma = self._rooms[0], self._sigma
        if not request.needs_ksp and self._suits_single(system.equations, largest):
            tau, sigma = recast(tau, SINGLE), recast(sigma, SINGLE)
        if nu.is_uniform:
            sigma = tau
        else:
            _store(slope, sigma)
            nu.divide(slope)
            self._by_masses(slope)
        _store(slope, tau)
        self._taus = [tau]
        if iterations := self._solve_directly(system, request, delta):
            return iterations
        may_exceed_one = self._is_masked_box and not (nu.is_uniform or operator.stencil)  # N < 1 at a nonlocal wall.
        self._cycle = self._cycle_for(largest, np.minimum(tau, LARGEST_SIGMA) if may_exceed_one else tau, [])
        if not request.needs_ksp:
            convergence = self._conjugate.solve(
                system.f, delta, size=system.size, tau=tau, sigma=sigma, average=partial(self._average, 0),
                cycle=self._cycle, tolerance=system.tolerance, most=self._krylov.most_iterations,
                keeps_faint=system.equations.has_local_terms,
            )  # fmt: skip
            return self._krylov.record(convergence)
        np.sqrt(tau, out=self._root)
        if self._krylov.pc_type not in _NEED_NO_ENTRIES:
            self._assembled_system().fill(self._root, nu)
        np.multiply(self._root, system.f, out=self._right.getArray())
        iterations = self._solve_by_ksp(system, request)
        self._spread(0, self._root, self._solution.getArray(readonly=True), delta)
        delta += system.f
        return iterations

    def _assembled_system(self) -> AssembledSystem:
        if self._assembled is None:
            self._assembled = AssembledSystem(self._operators[0], self._krylov)
            self._owned.append(self._assembled)
            self._krylov.ksp.setOperators(self._system, self._assembled.mat)
        return self._assembled

    def _multiply_for_ksp(self, x: np.ndarray, result: np.ndarray) -> None:
        self._spread(0, self._root, x, result)
        np.subtract(x, np.multiply(self._root, result, out=result), out=result)

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        y[:] = self._cycle(np.multiply(self._root, f, out=self._scratch)) / self._root if self._cycle else f


def _store(values: np.ndarray, out: np.ndarray) -> None:
    if out.dtype == SINGLE:
        narrow(out=out, values=values)
    else:
        out[:] = values


class NonsymmetricJacobian(Jacobian):
    """F' for several φ, joints, or an operator without symmetry: GMRES, with one cycle for the mixture of the terms."""

    method = "gmres"

    def __init__(self, terms: Terms, scratch: np.ndarray, krylov: Krylov) -> None:
        _refuse_need_of_entries(krylov)
        super().__init__(terms, scratch, krylov)
        self._sum = self._mesh.field()

    @staticmethod
    def fields(terms: int) -> float:
        return 2 * terms + 1 + 2 + GMRES_VECTORS + GeometricMultigrid.fields(terms)

    def _solve_unscaled(self, system: LinearSystem, delta: np.ndarray) -> int:
        _refuse_need_of_entries(self._krylov)
        largest, request = self._linearise(system, self._taus)
        for tau, terms in zip(self._taus, system.equations.boundaries):
            terms.diagonal.divide(tau)
            self._by_masses(tau)
        if iterations := self._solve_directly(system, request, delta):
            return iterations
        np.sum(self._taus, axis=0, out=self._sum)
        shares = [tau / self._sum for tau in self._taus]
        if self._is_masked_box:
            np.minimum(self._sum, LARGEST_SIGMA, out=self._sum)
        self._cycle = self._cycle_for(largest, self._sum, shares)
        self._right.getArray()[:] = system.f
        iterations = self._solve_by_ksp(system, request)
        delta[:] = self._solution.getArray(readonly=True)
        return iterations

    def _multiply_for_ksp(self, x: np.ndarray, result: np.ndarray) -> None:
        self._multiply(x, result)

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        y[:] = self._cycle(self._sum * f) / self._sum if self._cycle else f


def _refuse_need_of_entries(krylov: Krylov) -> None:
    if krylov.pc_type not in _NEED_NO_ENTRIES:
        raise InputError(
            "implicit terms with different φ, or without symmetry, have no assembled matrix. Leave this out.",
            "-pc_type",
        )


def jacobian_for(terms: Sequence[PlannedTerm]) -> type[Jacobian]:
    """The kind that suits some terms."""
    is_symmetric = len(terms) == 1 and terms[0].spec.is_symmetric and not terms[0].has_nonlinear_links
    return SymmetricJacobian if is_symmetric else NonsymmetricJacobian
