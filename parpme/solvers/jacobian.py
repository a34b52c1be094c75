"""The linear systems of Newton's method.

With s = √t and Ŵ = W/ν, the system (I - Ŵ t) δ = f is equivalent to the symmetric positive definite
(I - s Ŵ s) y = s f, with δ = f + Ŵ s y. CG solves that one, and is the KSP that PETSc options reach.
"""

import numpy as np

from parpme.distributed.jit import NOTHING, In, Kernel, Out, load, unsigned
from parpme.distributed.runtime import PETSc
from parpme.errors import InputError
from parpme.linalg.operator import Shell
from parpme.linalg.spec import WORTH_A_STENCIL
from parpme.linalg.surrogate import is_multiscale
from parpme.solvers.algebraic import AlgebraicMultigrid
from parpme.solvers.graph import take_root
from parpme.solvers.multigrid import GeometricMultigrid
from parpme.solvers.preconditioner import NEARLY_ONE, AssembledSystem, Cycle, Multilevel, use_preconditioner
from parpme.solvers.residual import Equations
from parpme.solvers.stage import Terms

MAX_ITERATIONS = 1000
SLOW = 40
"""Iterations after which stencils change to algebraic multigrid."""


class Jacobian:
    """F' for one φ. It overwrites `scratch`, and expects nothing of it.

    Attributes
    ----------
    mat
        F' at the point of the last solve, as PETSc's line searches want it.
    ksp
        The Krylov solver.
    """

    method = "cg"

    def __init__(self, terms: Terms, scratch: np.ndarray, prefix: str) -> None:
        self._operators, self._scratch = [term.operator for term in terms], scratch
        self._layout = layout = self._operators[0].layout
        load(layout.comm, _combine, take_root)
        self._roots = [layout.field() for _ in terms]
        self._root = self._roots[0] if len(terms) == 1 else layout.field()  # √ Σ t_k
        self._multigrid: Multilevel | None = None
        self._cycle: Cycle | None = None
        self._assembled: AssembledSystem | None = None

        self.mat = layout.shell(Shell(self._multiply))
        self._right, self._solution = (layout.vector(layout.field()) for _ in range(2))
        self.ksp = PETSc.KSP().create(layout.comm.mpi)
        self._owned = [self.ksp, self.mat, self._right, self._solution]
        options = PETSc.Options(prefix or None)
        self._fixed_tolerance = options.hasName("ksp_rtol")
        self.ksp.setOptionsPrefix(prefix or None)
        self.ksp.setType(self.method)
        pc_type = options.getString("pc_type", "python")
        self._wants_multigrid = pc_type == "python" and any(map(is_multiscale, self._operators))
        self._may_change = pc_type == "python" and all(
            operator.stencil and len(operator.stencil.values) <= WORTH_A_STENCIL for operator in self._operators
        )
        self.ksp.setTolerances(atol=0.0, divtol=1e30, max_it=SLOW if self._may_change else MAX_ITERATIONS)
        if not options.hasName("ksp_type"):
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self._set_operators(pc_type)
        self.ksp.setFromOptions()

    @staticmethod
    def fields(terms: int) -> int:
        """How many fields it takes: the roots, two vectors, the Krylov method's own, and the preconditioner's."""
        return (1 + 2 + 3 if terms == 1 else terms + 1 + 2 + 34) + GeometricMultigrid.fields(terms)

    def _set_operators(self, pc_type: str) -> None:
        system = self._layout.shell(Shell(self._multiply_symmetric))
        self._owned.append(system)
        if pc_type == "python":
            use_preconditioner(self.ksp, self._precondition)
        elif pc_type != "none":  # PETSc's own preconditioners need entries.
            self._assembled = AssembledSystem(self._operators[0], self.ksp, pc_type)
            self._owned.append(self._assembled)
        self.ksp.setOperators(system, self._assembled.mat if self._assembled else system)

    def solve(
        self, equations: Equations, w: np.ndarray, v: np.ndarray, f: np.ndarray, delta: np.ndarray, tolerance: float
    ) -> int:
        """Set δ to about F'⁻¹ f, with F' taken at w and its v. Returns the number of iterations."""
        self._linearise(equations, w, v)
        if not self._fixed_tolerance:
            self.ksp.setTolerances(rtol=tolerance)
        self._iterate(f, delta)
        iterations = self.ksp.getIterationNumber()
        if self._may_change and iterations >= SLOW:
            self._change_to_algebraic()
        return iterations

    def _linearise(self, equations: Equations, w: np.ndarray, v: np.ndarray) -> None:
        """Fill the roots, and fit the preconditioner to them."""
        layout, largest = self._layout, 0.0
        with layout.comm.sharing_errors(equations.may_raise):
            for cells in layout.chunks():
                roots = [root[cells] for root in self._roots]
                largest = max(largest, equations.graph.linearise(w[cells], v[cells], roots))
        if len(self._roots) > 1:
            np.sqrt(np.minimum(sum(root * root for root in self._roots), NEARLY_ONE), out=self._root)
            largest = self._root.max(initial=0)
        # The condition number is about 2/(1 - t). While it is small, plain CG is the faster.
        mild = 0.9 if all(operator.stencil for operator in self._operators) else 0.5
        self._cycle = None
        if self._wants_multigrid and layout.comm.max(largest)[0] ** 2 > mild:
            self._multigrid = self._multigrid or GeometricMultigrid(self._operators)
            self._cycle = self._multigrid.cycle_for(self._root, self._roots)
        if self._assembled:
            self._assembled.fill(self._root)

    def _change_to_algebraic(self) -> None:
        """For a stencil that geometric coarsening does not suit, such as an oblique degenerate one."""
        if self._multigrid:
            self._multigrid.destroy()
        self._multigrid, self._wants_multigrid, self._may_change = AlgebraicMultigrid(self._operators), True, False
        if self.ksp.getTolerances()[3] == SLOW:
            self.ksp.setTolerances(max_it=MAX_ITERATIONS)

    def _iterate(self, f: np.ndarray, delta: np.ndarray) -> None:
        np.multiply(self._root, f, out=self._right.getArray())
        self.ksp.solve(self._right, self._solution)
        self._spread(0, self._solution.getArray(readonly=True), delta)
        _combine(result=delta, first=f, factor=1 / self._operators[0].diagonal, x=self._scratch, root=NOTHING)

    def _spread(self, k: int, y: np.ndarray, result: np.ndarray) -> None:
        """result = L_k s_k y, leaving s_k y in the scratch field."""
        np.multiply(self._roots[k], y, out=self._scratch)
        self._operators[k].apply(self._scratch, result)

    def _multiply_symmetric(self, y: np.ndarray, result: np.ndarray) -> None:
        self._spread(0, y, result)
        _combine(result=result, first=y, factor=1 / self._operators[0].diagonal, x=self._scratch, root=self._root)

    def _multiply(self, x: np.ndarray, result: np.ndarray) -> None:
        total = x.copy()
        for k, (operator, root) in enumerate(zip(self._operators, self._roots)):
            self._spread(k, root * x, result)
            total -= result / operator.diagonal + self._scratch
        result[:] = total

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        if self._cycle:
            scaling = self._scaling()
            np.divide(self._cycle(scaling, f), scaling, out=y)
        else:
            y[:] = f

    def _scaling(self) -> np.ndarray:
        """The factor that takes the Krylov method's unknown to the cycle's."""
        return self._root

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for item in [*self._owned, *filter(None, [self._multigrid])]:
            item.destroy()


class MixedJacobian(Jacobian):
    """F' for several φ, which has no symmetric form: GMRES, with one cycle for the mixture of the terms."""

    method = "gmres"

    def _set_operators(self, pc_type: str) -> None:
        if pc_type not in ("python", "none"):
            raise InputError("implicit terms with different φ have no assembled matrix. Leave this out.", "-pc_type")
        use_preconditioner(self.ksp, self._precondition)
        self.ksp.setOperators(self.mat)

    def _scaling(self) -> np.ndarray:
        return self._root**2

    def _iterate(self, f: np.ndarray, delta: np.ndarray) -> None:
        self._right.getArray()[:] = f
        self.ksp.solve(self._right, self._solution)
        delta[:] = self._solution.getArray(readonly=True)


@Kernel
def _combine(result: Out, first: In, factor: float, x: In, root: In) -> None:
    """Given result = L x and factor = 1/ν, make it first + Ŵ x; or, given a root, first - root Ŵ x."""
    if len(root):
        for i in range(unsigned(len(result))):
            result[i] = first[i] - root[i] * (x[i] + factor * result[i])
    else:
        for i in range(unsigned(len(result))):
            result[i] = first[i] + x[i] + factor * result[i]
