"""The linear systems of Newton's method: (I - Ŵ τ) δ = f, with Ŵ = W/ν.

In a box τ is the slope t. On a domain each cell's diagonal is N times the scalar ν, and τ = t/N.

With s = √τ the system is equivalent to the symmetric positive definite (I - s Ŵ s) y = s f, with δ = f + Ŵ s y.
That is what PETSc's KSP solves, if the user has any wish about it. Otherwise `conjugate` does the same for less.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parpme.distributed.jit import SINGLE, load
from parpme.distributed.layout import recast
from parpme.distributed.runtime import PETSc, default_options
from parpme.errors import InputError
from parpme.solvers.aggregation import AggregationMultigrid
from parpme.solvers.algebraic import AlgebraicMultigrid
from parpme.solvers.conjugate import ConjugateGradients, narrow
from parpme.solvers.graph import take_share
from parpme.solvers.multigrid import GeometricMultigrid
from parpme.solvers.preconditioner import NEARLY_ONE, AssembledSystem, Cycle, Multilevel, use_preconditioner
from parpme.solvers.reacting import temper
from parpme.solvers.residual import Equations
from parpme.terms.operators.backend import WORTH_A_STENCIL
from parpme.terms.operators.matrices import Shell
from parpme.terms.operators.term import (
    PlannedTerm,
    Terms,
)

MAX_ITERATIONS = 1000
GMRES_VECTORS = 34
"""Those that PETSc keeps, at its restart length of 30."""
SLOW = 40
"""Iterations after which stencils change to algebraic multigrid."""
STIFFEST_SINGLE = 1 - 1e-4
"""The largest t for single precision. The condition number is about 2/(1 - t), so three digits are left."""
FEWEST_SINGLE = 2**15
"""On fewer cells it gains nothing."""


@dataclass
class Krylov:
    """PETSc's `ksp` for these systems, and whether the user has asked for it. It outlives a Jacobian."""

    ksp: Any
    is_wanted: bool
    pc_type: str
    has_fixed_tolerance: bool
    is_set_up: bool = False
    is_algebraic: bool = False

    @staticmethod
    def create(comm: Any, prefix: str) -> "Krylov":
        """That which the options with this prefix describe. The caller destroys the KSP."""
        ksp, options = PETSc.KSP().create(comm), PETSc.Options(prefix or None)
        ksp.setOptionsPrefix(prefix or None)
        is_wanted = any(name.startswith(("ksp_", "pc_")) for name in options.getAll())
        return Krylov(ksp, is_wanted, options.getString("pc_type", "python"), options.hasName("ksp_rtol"))


class Jacobian:
    """F' for one φ. It overwrites `scratch`, and expects nothing of it.

    Attributes
    ----------
    mat
        F' at the point of the last solve, as PETSc's line searches want it.
    """

    method = "cg"

    def __init__(self, terms: Terms, scratch: np.ndarray, krylov: Krylov) -> None:
        self._operators, self._scratch, self._krylov = [term.operator for term in terms], scratch, krylov
        self._mesh = mesh = self._operators[0].mesh
        load(mesh.comm, take_share, temper)
        self._is_uniform = all(term.spec.is_uniform for term in terms)
        self._is_masked_box = all(operator.is_masked_box for operator in self._operators)
        self._rooms = [mesh.field() for _ in range(max(len(terms), 2))]  # For the τ_k; or for τ and t.
        self._taus, self._root = self._rooms[: len(terms)], mesh.field()
        self._divisor, self._is_divided = mesh.field(), False  # A mild reaction makes F' the above times diag(d).
        self._conjugate = ConjugateGradients(mesh, scratch)
        self._multigrid: Multilevel | None = None
        self._cycle: Cycle | None = None
        self._assembled: AssembledSystem | None = None
        self._wants_multigrid = krylov.pc_type == "python" and any(
            operator.is_multiscale for operator in self._operators
        )
        self._may_change = krylov.pc_type == "python" and all(
            operator.stencil and len(operator.stencil.values) <= WORTH_A_STENCIL for operator in self._operators
        )
        self._has_single = mesh.comm.mpi.bcast(os.environ.get("PARPME_SINGLE") != "0") and (
            len(terms) == 1 and self._operators[0].has_single and mesh.count >= FEWEST_SINGLE
        )
        if self._has_single:
            self._operators[0].load_single()
            self._conjugate.load(SINGLE)

        self.mat = mesh.shell(Shell(lambda x, y: self._multiply(x * self._divisor if self._is_divided else x, y)))
        self._right, self._solution = (mesh.vector(mesh.field()) for _ in range(2))
        self._owned = [self.mat, self._right, self._solution]
        self._set_operators(krylov.ksp, krylov.pc_type)
        if not krylov.is_set_up:
            ksp, krylov.is_set_up = krylov.ksp, True
            ksp.setType(self.method)
            ksp.setTolerances(atol=0.0, divtol=1e30, max_it=SLOW if self._may_change else MAX_ITERATIONS)
            if not PETSc.Options(ksp.getOptionsPrefix()).hasName("ksp_type"):
                ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            galerkin = {"pc_mg_galerkin": "pmat", "pc_use_amat": "false"} if krylov.pc_type == "mg" else {}
            with default_options(ksp.getOptionsPrefix(), galerkin):
                ksp.setFromOptions()
        if krylov.is_algebraic:
            self._change_to_algebraic()

    @staticmethod
    def fields(terms: int) -> float:
        """How many fields it takes in double precision: the τ_k, the Krylov method's, and the preconditioner's."""
        return 1 + 2 + GeometricMultigrid.fields(terms)

    def _set_operators(self, ksp: Any, pc_type: str) -> None:
        system = self._mesh.shell(Shell(self._multiply_symmetric))
        self._owned.append(system)
        if pc_type == "python":
            use_preconditioner(ksp, self._precondition)
        elif pc_type != "none":  # PETSc's own preconditioners need entries.
            self._assembled = AssembledSystem(self._operators[0], ksp, pc_type)
            self._owned.append(self._assembled)
        ksp.setOperators(system, self._assembled.mat if self._assembled else system)

    def solve(
        self, equations: Equations, w: np.ndarray, v: np.ndarray, f: np.ndarray, delta: np.ndarray, *,
        size: float, tolerance: float,
    ) -> int:  # fmt: skip
        """Set δ to about F'⁻¹ f, with F' taken at w and its v, for an f of that L1 `size`. Returns the iterations."""
        if not self._krylov.has_fixed_tolerance:
            self._krylov.ksp.setTolerances(rtol=tolerance)
        iterations = self._iterate(equations, w, v, f, delta, size)
        if self._is_divided:
            delta /= self._divisor
        if self._may_change and iterations >= SLOW:
            self._change_to_algebraic()
        return iterations

    def _linearise(self, equations: Equations, w: np.ndarray, v: np.ndarray, slopes: list[np.ndarray]) -> float:
        """Fill the t_k, and return the largest t of all ranks."""
        mesh, largest, self._is_divided = self._mesh, 0.0, equations.gain is not None
        with mesh.comm.postponing_errors():
            for cells in mesh.chunks():
                pieces = [t[cells] for t in slopes]
                most = equations.graph.at(cells).linearise(w[cells], v[cells], pieces)
                if equations.gain:
                    equations.gain.temper(v[cells], cells, pieces, self._divisor[cells])
                largest = max(largest, np.max(sum(pieces)) if len(pieces) > 1 or equations.gain else most)
        (largest, is_wanted), _ = mesh.comm.reduce(maxima=(largest, self._krylov.is_wanted))
        self._krylov.is_wanted = bool(is_wanted)  # One rank may have asked alone.
        return largest

    def _fit_cycle(self, largest: float, t: np.ndarray, shares: list[np.ndarray]) -> None:
        # While the condition number is small, plain CG is the faster.
        mild = 0.9 if all(operator.stencil for operator in self._operators) else 0.5
        self._cycle = None
        if self._wants_multigrid and largest > mild:
            self._multigrid = self._multigrid or self._new_multigrid()
            if (
                not self._is_uniform
                and isinstance(self._multigrid, GeometricMultigrid)
                and not self._operators[0].stencil
            ):
                t = np.minimum(t, NEARLY_ONE)  # A nonlocal operator's N may be a little below 1 at a wall.
            self._cycle = self._multigrid.cycle_for(t, shares)

    def _new_multigrid(self) -> Multilevel:
        return (GeometricMultigrid if self._is_masked_box else AggregationMultigrid)(self._operators)

    def _change_to_algebraic(self) -> None:
        """For a stencil that geometric coarsening does not suit, such as an oblique degenerate one."""
        if self._multigrid:
            self._multigrid.destroy()
        self._multigrid, self._wants_multigrid = AlgebraicMultigrid(self._operators), True
        self._may_change = self._has_single = False
        self._krylov.is_algebraic = True
        if self._krylov.ksp.getTolerances()[3] == SLOW:
            self._krylov.ksp.setTolerances(max_it=MAX_ITERATIONS)

    def _iterate(
        self, equations: Equations, w: np.ndarray, v: np.ndarray, f: np.ndarray, delta: np.ndarray, size: float
    ) -> int:
        ksp, slope = self._krylov.ksp, self._scratch
        largest = self._linearise(equations, w, v, [slope])
        is_single = self._has_single and largest < STIFFEST_SINGLE and not self._krylov.is_wanted
        if (equations.gain or equations.is_folded) and self._operators[0].spreads_rounding:
            is_single = False  # Its rounding reaches the empty cells, where a reaction may amplify it.
        tau, t = (recast(room, SINGLE) for room in self._rooms) if is_single else self._rooms
        diagonal = equations.boundaries[0].diagonal
        _store(slope, t := tau if diagonal.is_uniform else t)
        if not diagonal.is_uniform:
            diagonal.divide(slope)
            _store(slope, tau)
        self._taus = [tau]
        self._fit_cycle(largest, tau, [])
        if not self._krylov.is_wanted:
            tolerance, _, _, most = ksp.getTolerances()
            count = self._conjugate.solve(
                f, delta, size=size, tau=tau, t=t, average=self._operators[0].average, cycle=self._cycle,
                tolerance=tolerance, most=most,
            )  # fmt: skip
            reasons = PETSc.KSP.ConvergedReason
            ksp.setIterationNumber(count)
            ksp.setConvergedReason(reasons.CONVERGED_RTOL if count < most else reasons.DIVERGED_MAX_IT)
            return count
        np.sqrt(tau, out=self._root)
        if self._assembled:
            self._assembled.fill(self._root, diagonal)
        np.multiply(self._root, f, out=self._right.getArray())
        ksp.solve(self._right, self._solution)
        self._spread(0, self._root, self._solution.getArray(readonly=True), delta)
        delta += f
        return ksp.getIterationNumber()

    def _spread(self, k: int, factor: np.ndarray, y: np.ndarray, result: np.ndarray) -> None:
        """result = Ŵ_k factor y."""
        self._operators[k].average(np.multiply(factor, y, out=self._scratch), result)

    def _multiply_symmetric(self, y: np.ndarray, result: np.ndarray) -> None:
        self._spread(0, self._root, y, result)
        np.subtract(y, np.multiply(self._root, result, out=result), out=result)

    def _multiply(self, x: np.ndarray, result: np.ndarray) -> None:
        total = x.copy()
        for k, tau in enumerate(self._taus):
            self._spread(k, tau, x, result)
            total -= result
        result[:] = total

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        y[:] = self._cycle(np.multiply(self._root, f, out=self._scratch)) / self._root if self._cycle else f

    def destroy(self) -> None:
        """Release the PETSc objects, but for the KSP."""
        for item in [*self._owned, *filter(None, [self._multigrid])]:
            item.destroy()


def _store(values: np.ndarray, out: np.ndarray) -> None:
    if out.dtype == SINGLE:
        narrow(out=out, values=values)
    else:
        out[:] = values


class MixedJacobian(Jacobian):
    """F' where it has no symmetric form, as for several φ: GMRES, with one cycle for the mixture of the terms."""

    method = "gmres"

    @staticmethod
    def fields(terms: int) -> float:
        return 2 * terms + 1 + 2 + GMRES_VECTORS + GeometricMultigrid.fields(terms)

    def _set_operators(self, ksp: Any, pc_type: str) -> None:
        if pc_type not in ("python", "none"):
            raise InputError(
                "implicit terms with different φ, or without symmetry, have no assembled matrix. Leave this out.",
                "-pc_type",
            )
        use_preconditioner(ksp, self._precondition)
        self._owned.append(system := self._mesh.shell(Shell(self._multiply)))
        ksp.setOperators(system)

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        y[:] = self._cycle(self._whole * f) / self._whole if self._cycle else f

    def _iterate(
        self, equations: Equations, w: np.ndarray, v: np.ndarray, f: np.ndarray, delta: np.ndarray, size: float
    ) -> int:
        largest = self._linearise(equations, w, v, self._taus)
        for tau, boundary in zip(self._taus, equations.boundaries):
            boundary.diagonal.divide(tau)
        self._whole = whole = np.sum(self._taus, axis=0)
        shares = [tau / whole for tau in self._taus] if len(self._taus) > 1 else []
        if self._is_masked_box:
            np.minimum(whole, NEARLY_ONE, out=whole)
        self._fit_cycle(largest, whole, shares)
        self._right.getArray()[:] = f
        self._krylov.ksp.solve(self._right, self._solution)
        delta[:] = self._solution.getArray(readonly=True)
        return self._krylov.ksp.getIterationNumber()


def jacobian_for(terms: Sequence[PlannedTerm]) -> type[Jacobian]:
    """The kind that suits some terms."""
    return Jacobian if len(terms) == 1 and terms[0].spec.is_symmetric else MixedJacobian
