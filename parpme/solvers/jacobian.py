"""The linear systems of Newton's method: (I - Ŵ τ) δ = f, with Ŵ = W/ν.

In a box τ is the slope t. On a domain each cell's diagonal is N times the scalar ν, and τ = t/N.

With s = √τ the system is equivalent to the symmetric positive definite (I - s Ŵ s) y = s f, with δ = f + Ŵ s y.
That is what PETSc's KSP solves, if the user has any wish about it. Otherwise `conjugate` does the same for less.
"""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from parpme.distributed.jit import NOTHING, SINGLE, load
from parpme.distributed.layout import recast
from parpme.distributed.runtime import PETSc, default_options
from parpme.errors import InputError
from parpme.linalg.confined import Confined
from parpme.linalg.operator import Shell
from parpme.linalg.spec import WORTH_A_STENCIL
from parpme.linalg.surrogate import is_multiscale
from parpme.solvers.aggregation import AggregationMultigrid
from parpme.solvers.algebraic import AlgebraicMultigrid
from parpme.solvers.conjugate import ConjugateGradients, narrow
from parpme.solvers.graph import take_share
from parpme.solvers.multigrid import GeometricMultigrid
from parpme.solvers.preconditioner import NEARLY_ONE, AssembledSystem, Cycle, Multilevel, use_preconditioner
from parpme.solvers.reacting import temper
from parpme.solvers.residual import Equations
from parpme.solvers.stage import Terms

MAX_ITERATIONS = 1000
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
        self._layout = layout = self._operators[0].layout
        load(layout.comm, take_share, temper)
        self._confined = [operator for operator in self._operators if isinstance(operator, Confined)]
        self._rooms = [layout.field() for _ in range(max(len(terms), 2))]  # For the τ_k; or for τ and t.
        self._taus, self._root = self._rooms[: len(terms)], layout.field()
        self._divisor, self._is_divided = layout.field(), False  # A mild reaction makes F' the above times diag(d).
        self._conjugate = ConjugateGradients(layout, scratch)
        self._multigrid: Multilevel | None = None
        self._cycle: Cycle | None = None
        self._assembled: AssembledSystem | None = None
        self._wants_multigrid = krylov.pc_type == "python" and any(map(is_multiscale, self._operators))
        self._may_change = krylov.pc_type == "python" and all(
            operator.stencil and len(operator.stencil.values) <= WORTH_A_STENCIL for operator in self._operators
        )
        self._has_single = layout.comm.mpi.bcast(os.environ.get("PARPME_SINGLE") != "0") and (
            len(terms) == 1 and self._operators[0].has_single and layout.count >= FEWEST_SINGLE
        )
        if self._has_single:
            self._operators[0].load_single()
            self._conjugate.load(SINGLE)

        self.mat = layout.shell(Shell(lambda x, y: self._multiply(x * self._divisor if self._is_divided else x, y)))
        self._right, self._solution = (layout.vector(layout.field()) for _ in range(2))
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
        return (1 + 2 if terms == 1 else 2 * terms + 1 + 2 + 34) + GeometricMultigrid.fields(terms)

    def _set_operators(self, ksp: Any, pc_type: str) -> None:
        system = self._layout.shell(Shell(self._multiply_symmetric))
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
        layout, largest, self._is_divided = self._layout, 0.0, equations.gain is not None
        with layout.comm.postponing_errors():
            for cells in layout.chunks():
                pieces = [t[cells] for t in slopes]
                most = equations.graph.at(cells).linearise(w[cells], v[cells], pieces)
                if equations.gain:
                    equations.gain.temper(v[cells], cells, pieces, self._divisor[cells])
                largest = max(largest, np.max(sum(pieces)) if len(pieces) > 1 or equations.gain else most)
        (largest, is_wanted), _ = layout.comm.reduce(maxima=(largest, self._krylov.is_wanted))
        self._krylov.is_wanted = bool(is_wanted)  # One rank may have asked alone.
        return largest

    def _fit_cycle(self, largest: float, t: np.ndarray, shares: list[np.ndarray]) -> None:
        # While the condition number is small, plain CG is the faster.
        mild = 0.9 if all(operator.stencil for operator in self._operators) else 0.5
        self._cycle = None
        if self._wants_multigrid and largest > mild:
            self._multigrid = self._multigrid or self._new_multigrid()
            if self._confined and isinstance(self._multigrid, GeometricMultigrid) and not self._operators[0].stencil:
                t = np.minimum(t, NEARLY_ONE)  # A nonlocal operator's N may be a little below 1 at a wall.
            self._cycle = self._multigrid.cycle_for(t, shares)

    def _new_multigrid(self) -> Multilevel:
        if all(operator.is_masked_box for operator in self._confined):
            return GeometricMultigrid(self._operators)
        return AggregationMultigrid(self._confined)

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
        if (equations.gain or equations.is_folded) and self._operators[0].spec.backend == "fft":
            is_single = False  # Its rounding reaches the empty cells, where a reaction may amplify it.
        tau, t = (recast(room, SINGLE) for room in self._rooms) if is_single else self._rooms
        inverse = equations.exchanges[0].diagonal.inverse if equations.exchanges else NOTHING
        _store(slope, t := t if len(inverse) else tau)
        if len(inverse):
            _store(np.multiply(slope, inverse, out=slope), tau)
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
            self._assembled.fill(self._root, inverse)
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
    """F' for several φ, which has no symmetric form: GMRES, with one cycle for the mixture of the terms."""

    method = "gmres"

    def _set_operators(self, ksp: Any, pc_type: str) -> None:
        if pc_type not in ("python", "none"):
            raise InputError("implicit terms with different φ have no assembled matrix. Leave this out.", "-pc_type")
        use_preconditioner(ksp, self._precondition)
        self._owned.append(system := self._layout.shell(Shell(self._multiply)))
        ksp.setOperators(system)

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        y[:] = self._cycle(self._whole * f) / self._whole if self._cycle else f

    def _iterate(
        self, equations: Equations, w: np.ndarray, v: np.ndarray, f: np.ndarray, delta: np.ndarray, size: float
    ) -> int:
        largest = self._linearise(equations, w, v, self._taus)
        for tau, exchange in zip(self._taus, equations.exchanges):
            tau *= exchange.diagonal.inverse
        self._whole = whole = np.sum(self._taus, axis=0)
        shares = [tau / whole for tau in self._taus]
        if all(operator.is_masked_box for operator in self._confined):
            np.minimum(whole, NEARLY_ONE, out=whole)
        self._fit_cycle(largest, whole, shares)
        self._right.getArray()[:] = f
        self._krylov.ksp.solve(self._right, self._solution)
        delta[:] = self._solution.getArray(readonly=True)
        return self._krylov.ksp.getIterationNumber()
