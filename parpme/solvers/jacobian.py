"""The linear systems of Newton's method.

With s = √t and Ŵ = W/ν, the system (I - Ŵ t) δ = f is equivalent to the symmetric positive definite
(I - s Ŵ s) y = s f, with δ = f + Ŵ s y. CG solves that one, and is the KSP that PETSc options reach.

On a domain each cell's diagonal is N times the scalar ν. The two are then (I - Ŵ t/N) δ = f and (N - s Ŵ s) y = s f.
"""

import numpy as np

from parpme.distributed.jit import NOTHING, In, Kernel, Out, load, unsigned
from parpme.distributed.runtime import PETSc
from parpme.errors import InputError
from parpme.linalg.confined import Confined
from parpme.linalg.operator import Shell
from parpme.linalg.spec import WORTH_A_STENCIL
from parpme.linalg.surrogate import is_multiscale
from parpme.solvers.aggregation import AggregationMultigrid
from parpme.solvers.algebraic import AlgebraicMultigrid
from parpme.solvers.graph import take_root
from parpme.solvers.multigrid import GeometricMultigrid
from parpme.solvers.preconditioner import NEARLY_ONE, AssembledSystem, Cycle, Multilevel, use_preconditioner
from parpme.solvers.reacting import temper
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
        load(layout.comm, _combine, take_root, temper)
        self._roots = [layout.field() for _ in terms]
        self._root = self._roots[0] if len(terms) == 1 else layout.field()  # √ Σ t_k
        self._confined = [operator for operator in self._operators if isinstance(operator, Confined)]
        self._inverses = [NOTHING for _ in terms]  # The 1/N_k.
        self._factor = layout.field() if self._confined else self._root  # From the Krylov method's f to the cycle's g.
        self._divisor, self._is_divided = layout.field(), False  # A mild reaction makes F' the above times diag(d).
        self._multigrid: Multilevel | None = None
        self._cycle: Cycle | None = None
        self._assembled: AssembledSystem | None = None

        self.mat = layout.shell(Shell(lambda x, y: self._multiply(x * self._divisor if self._is_divided else x, y)))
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
        if self._is_divided:
            delta /= self._divisor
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
                largest = max(largest, equations.graph.at(cells).linearise(w[cells], v[cells], roots))
                if equations.gain:
                    equations.gain.temper(v[cells], cells, roots, self._divisor[cells])
        self._is_divided = equations.gain is not None
        if len(self._roots) > 1:
            np.sqrt(np.minimum(sum(root * root for root in self._roots), NEARLY_ONE), out=self._root)
            largest = self._root.max(initial=0)
        if equations.exchanges:
            self._inverses = [exchange.diagonal.inverse for exchange in equations.exchanges]
        # The condition number is about 2/(1 - t). While it is small, plain CG is the faster.
        mild = 0.9 if all(operator.stencil for operator in self._operators) else 0.5
        self._cycle = None
        if self._wants_multigrid and layout.comm.max(largest)[0] ** 2 > mild:
            self._multigrid = self._multigrid or self._new_multigrid()
            self._cycle = self._multigrid.cycle_for(*self._prepare_cycle())
        if self._assembled:
            self._assembled.fill(self._root, self._inverses[0])

    def _new_multigrid(self) -> Multilevel:
        if all(operator.is_masked_box for operator in self._confined):
            return GeometricMultigrid(self._operators)
        return AggregationMultigrid(self._confined)

    def _prepare_cycle(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Set the factor, and return the roots of Σ t_k/N_k and of its terms."""
        if not self._confined:
            return self._root, self._roots
        np.multiply(self._root, self._inverses[0], out=self._factor)
        root = np.sqrt(np.multiply(self._root, self._factor, out=self._scratch), out=self._scratch)
        return self._capped(root), [root]

    def _capped(self, root: np.ndarray) -> np.ndarray:
        """A nonlocal operator's N may be a little below 1 at a wall, which the geometric cycle cannot take."""
        return np.minimum(root, NEARLY_ONE**0.5, out=root) if isinstance(self._multigrid, GeometricMultigrid) else root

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
        self._spread(0, self._solution.getArray(readonly=True), delta, first=f, root=NOTHING)

    def _spread(self, k: int, y: np.ndarray, result: np.ndarray, *, first: np.ndarray, root: np.ndarray) -> None:
        """result = first + Ŵ_k s_k y; or, given a root, N first - root Ŵ_k s_k y."""
        x, operator = np.multiply(self._roots[k], y, out=self._scratch), self._operators[k]
        (self._confined[k].jumps if self._confined else operator).apply(x, result)
        _combine(result=result, first=first, factor=1 / operator.diagonal, x=x, root=root, inverse=self._inverses[k])

    def _multiply_symmetric(self, y: np.ndarray, result: np.ndarray) -> None:
        self._spread(0, y, result, first=y, root=self._root)

    def _multiply(self, x: np.ndarray, result: np.ndarray) -> None:
        total = x.copy()
        for k, (root, inverse) in enumerate(zip(self._roots, self._inverses)):
            self._spread(k, -root * x * (inverse if self._confined else 1), result, first=total, root=NOTHING)
            total[:] = result

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        if self._cycle:
            np.divide(self._cycle(self._factor, f), self._root, out=y)
        elif self._confined:
            np.multiply(self._inverses[0], f, out=y)
        else:
            y[:] = f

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
        self._owned.append(system := self._layout.shell(Shell(self._multiply)))
        self.ksp.setOperators(system)

    def _prepare_cycle(self) -> tuple[np.ndarray, list[np.ndarray]]:
        roots = [root * np.sqrt(n) for root, n in zip(self._roots, self._inverses)] if self._confined else self._roots
        root = self._capped(np.sqrt(sum(root * root for root in roots))) if self._confined else self._root
        self._factor = root * root
        return root, roots

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        y[:] = self._cycle(self._factor, f) / self._factor if self._cycle else f

    def _iterate(self, f: np.ndarray, delta: np.ndarray) -> None:
        self._right.getArray()[:] = f
        self.ksp.solve(self._right, self._solution)
        delta[:] = self._solution.getArray(readonly=True)


@Kernel
def _combine(result: Out, first: In, factor: float, x: In, root: In, inverse: In) -> None:
    """Given result = L x and factor = 1/ν, make it first + Ŵ x; or, given a root, first - root Ŵ x.

    With the `inverse` of N, it is given result = W x, and the latter is N first - root Ŵ x.
    """
    if len(inverse) and len(root):
        for i in range(unsigned(len(result))):
            result[i] = first[i] / inverse[i] - root[i] * factor * result[i]
    elif len(inverse):
        for i in range(unsigned(len(result))):
            result[i] = first[i] + factor * result[i]
    elif len(root):
        for i in range(unsigned(len(result))):
            result[i] = first[i] - root[i] * (x[i] + factor * result[i])
    else:
        for i in range(unsigned(len(result))):
            result[i] = first[i] + x[i] + factor * result[i]
