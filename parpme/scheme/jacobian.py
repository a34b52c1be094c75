"""The linear systems of Newton's method.

With s = √t and Ŵ = W/ν, the system (I - Ŵ t) δ = f is equivalent to the symmetric positive definite
(I - s Ŵ s) y = s f, with δ = f + Ŵ s y. CG solves that one, and is the KSP that PETSc options reach.
"""

from typing import Any

import numpy as np

from parpme.errors import InputError
from parpme.parallel import multigrid
from parpme.parallel.algebraic import AlgebraicMultigrid
from parpme.parallel.backends import WORTH_A_STENCIL
from parpme.parallel.backends.aij import assemble
from parpme.parallel.backends.base import Shell
from parpme.parallel.jit import NOTHING, In, Kernel, Out, load, unsigned
from parpme.parallel.runtime import PETSc
from parpme.scheme.residual import Equations, Residual

MAX_ITERATIONS = 1000
SLOW = 40
"""Iterations after which stencils change to algebraic multigrid."""


class _Preconditioner:
    """The context of a PETSc PC that works on arrays."""

    def __init__(self, apply: Any) -> None:
        self._apply = apply

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self._apply(x.getArray(readonly=True), y.getArray())


def use_preconditioner(ksp: Any, apply: Any) -> None:
    """Make `apply(x, y)` the preconditioner of a KSP."""
    pc = ksp.getPC()
    pc.setType("python")
    pc.setPythonContext(_Preconditioner(apply))
    pc.destroy()


class Jacobian:
    """F' for one φ."""

    method = "cg"

    def __init__(self, residual: Residual, prefix: str) -> None:
        self._residual = residual
        self._layout = layout = residual.layout
        load(layout.team, _combine)
        self._backends = [part.backend for part in residual.parts]
        self._roots = [layout.field() for _ in self._backends]
        # z is worked out afresh after every solve, so its memory is free until then.
        self._spare = residual.z[0]
        self._root = self._roots[0] if len(self._roots) == 1 else layout.field()  # √ Σ t_k
        self._cycle: multigrid.Multigrid | AlgebraicMultigrid | None = None
        self._is_stiff = False
        self.iterations = 0

        self.mat = layout.shell(Shell(self._multiply))
        self._right, self._solution = (layout.vector(layout.field()) for _ in range(2))
        self.ksp = PETSc.KSP().create(layout.team.comm)
        self._owned = [self.ksp, self.mat, self._right, self._solution]
        options = PETSc.Options(prefix or None)
        self._fixed_tolerance = options.hasName("ksp_rtol")
        self._assembled = None
        self.ksp.setOptionsPrefix(prefix or None)
        self.ksp.setType(self.method)
        pc_type = options.getString("pc_type", "python")
        self._benefits = pc_type == "python" and any(map(multigrid.benefits, self._backends))
        self._may_change = pc_type == "python" and all(
            backend.stencil and len(backend.stencil.values) <= WORTH_A_STENCIL for backend in self._backends
        )
        self.ksp.setTolerances(atol=0.0, divtol=1e30, max_it=SLOW if self._may_change else MAX_ITERATIONS)
        if not options.hasName("ksp_type"):
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self._set_operators(pc_type)
        self.ksp.setFromOptions()

    def _set_operators(self, pc_type: str) -> None:
        system = self._layout.shell(Shell(self._multiply_symmetric))
        self._owned.append(system)
        if pc_type == "python":
            use_preconditioner(self.ksp, self._precondition)
        elif pc_type != "none":  # PETSc's own preconditioners need entries.
            backend = self._backends[0]
            stencil = backend.stencil or multigrid.stand_in(backend, self._layout)
            self._weights = assemble(self._layout, stencil)
            self._weights.shift(stencil.total)
            self._weights.scale(-1 / stencil.total)
            self._assembled = self._weights.copy()
            self._owned += [self._weights, self._assembled]
            if pc_type == "mg":
                self._set_levels()
        self.ksp.setOperators(system, system if self._assembled is None else self._assembled)

    def _set_levels(self) -> None:
        """Give PCMG the DMDA to coarsen; its coarse matrices are Galerkin products."""
        dmda = self._layout.dmda()
        dmda.setInterpolationType(PETSc.DMDA.InterpolationType.Q0)
        self._owned.append(dmda)
        pc = self.ksp.getPC()
        pc.setDM(dmda)
        pc.destroy()
        options = PETSc.Options(self.ksp.getOptionsPrefix())
        if not options.hasName("pc_mg_galerkin"):
            options["pc_mg_galerkin"] = "pmat"
        if not options.hasName("pc_use_amat"):
            options["pc_use_amat"] = "false"

    def update(self, equations: Equations, w: np.ndarray, v: np.ndarray) -> None:
        """Linearise at w and its v."""
        largest, root = self._residual.linearise(equations, w, v, self._roots), self._root
        if len(self._roots) > 1:
            np.sqrt(np.minimum(sum(part * part for part in self._roots), multigrid.NEARLY_ONE), out=root)
            largest = self._layout.team.max(root.max(initial=0))[0] ** 2
        # The condition number is about 2/(1 - t). While it is small, plain CG is the faster.
        mild = 0.9 if all(backend.stencil for backend in self._backends) else 0.5
        self._is_stiff = self._benefits and largest > mild
        if self._is_stiff:
            self._cycle = cycle = self._cycle or multigrid.Multigrid(self._backends)
            np.multiply(root, root, out=cycle.t)
            for share, part in zip(cycle.shares, self._roots):
                np.square(part / root, out=share)
            cycle.update()
        if self._assembled is not None:
            scaling = self._layout.vector(root)
            self._weights.copy(self._assembled, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._assembled.diagonalScale(scaling, scaling)
            self._assembled.shift(1.0)
            scaling.destroy()

    def solve(self, f: np.ndarray, delta: np.ndarray, tolerance: float) -> None:
        """Set δ to about F'⁻¹ f."""
        np.multiply(self._roots[0], f, out=self._right.getArray())
        self._iterate(tolerance)
        self._spread(0, self._solution.getArray(readonly=True), delta)
        _combine(delta, f, 1 / self._backends[0].total, self._spare, NOTHING)

    def _iterate(self, tolerance: float) -> None:
        if not self._fixed_tolerance:
            self.ksp.setTolerances(rtol=tolerance)
        self.ksp.solve(self._right, self._solution)
        self.iterations += self.ksp.getIterationNumber()
        if self._may_change and self.ksp.getIterationNumber() >= SLOW:
            # The stencil is one that geometric coarsening does not suit, such as an oblique degenerate one.
            self._cycle, self._benefits, self._may_change = AlgebraicMultigrid(self._backends), True, False
            self._is_stiff = False  # Until the next update has filled it.
            if self.ksp.getTolerances()[3] == SLOW:
                self.ksp.setTolerances(max_it=MAX_ITERATIONS)

    def _spread(self, k: int, y: np.ndarray, result: np.ndarray) -> None:
        """result = L_k s_k y, leaving s_k y in the spare field."""
        np.multiply(self._roots[k], y, out=self._spare)
        self._backends[k].apply(self._spare, result)

    def _multiply_symmetric(self, y: np.ndarray, result: np.ndarray) -> None:
        self._spread(0, y, result)
        _combine(result, y, 1 / self._backends[0].total, self._spare, self._roots[0])

    def _multiply(self, x: np.ndarray, result: np.ndarray) -> None:
        total = x.copy()
        for k, (backend, root) in enumerate(zip(self._backends, self._roots)):
            self._spread(k, root * x, result)
            total -= result / backend.total + self._spare
        result[:] = total

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        self._apply_cycle(self._root, self._root, f, y)

    def _apply_cycle(self, factor: np.ndarray, divisor: np.ndarray, f: np.ndarray, y: np.ndarray) -> None:
        """y = cycle(factor · f) / divisor, or in a mild step y = f."""
        if not (self._cycle and self._is_stiff):
            y[:] = f
            return
        np.multiply(factor, f, out=self._cycle.g)
        self._cycle.cycle()
        np.divide(self._cycle.x, divisor, out=y)

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for item in [*self._owned, *filter(None, [self._cycle])]:
            item.destroy()


class MixedJacobian(Jacobian):
    """F' for several φ, which has no symmetric form: GMRES, with one cycle for the mixture of the terms."""

    method = "gmres"

    def _set_operators(self, pc_type: str) -> None:
        if pc_type not in ("python", "none"):
            raise InputError("implicit terms with different φ have no assembled matrix. Leave this out.", "-pc_type")
        use_preconditioner(self.ksp, self._precondition)
        self.ksp.setOperators(self.mat)

    def _precondition(self, f: np.ndarray, y: np.ndarray) -> None:
        t = self._root**2
        self._apply_cycle(t, t, f, y)

    def solve(self, f: np.ndarray, delta: np.ndarray, tolerance: float) -> None:
        self._right.getArray()[:] = f
        self._iterate(tolerance)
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
