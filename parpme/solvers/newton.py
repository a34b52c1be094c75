"""SNES newtonls on the residual, with line searches and a stopping test in the L1 norm.

The L1 norm is the scheme's own: it bounds the error of a step. PETSc's line searches demand a fall of
the 2-norm in every iteration, which holds fronts back; they stay selectable.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parpme.distributed.jit import load
from parpme.distributed.runtime import PETSc, default_options
from parpme.model.phi.base import EPS
from parpme.solvers.graph import Graph, restrain
from parpme.solvers.jacobian import Krylov, jacobian_for
from parpme.solvers.preconditioner import use_preconditioner
from parpme.solvers.residual import Equations, Evaluation, Residual
from parpme.solvers.stage import Work
from parpme.terms.operators.term import (
    PlannedTerm,
    Terms,
)

MAX_ITERATIONS = 1000
"""For all the attempts at one step."""
Reason = PETSc.SNES.ConvergedReason


@dataclass(frozen=True)
class StagnationTest:
    """When to give up: if the guess is `worst` times the data, or `span` iterations gain less than `gain`."""

    span: int
    gain: float
    worst: float = math.inf

    def has_stalled(self, norms: list[float], scale: float) -> bool:
        """Whether that is so, after these residuals."""
        if len(norms) <= self.span:
            return not norms[0] <= self.worst * scale
        earlier = norms[1 : len(norms) - self.span + 1]  # The first iteration often raises the norm.
        return min(norms[-self.span + 1 :]) * self.gain > min(earlier)


@dataclass(frozen=True)
class Attempt:
    """How a run of Newton's method ended.

    Attributes
    ----------
    equations, target
        Its task.
    w, v, last
        The last iterate, its u - ū, and F there. The solver's next run overwrites the fields.
    floor
        What rounding alone leaves in the norm.
    work
        That of this attempt and the stage's earlier ones.
    """

    equations: Equations
    target: float
    converged: bool
    w: np.ndarray
    v: np.ndarray
    last: Evaluation
    floor: float
    work: Work


@dataclass
class _Iteration:
    """What PETSc's callbacks share during one solve. `norms` are those of the guess and the iterates."""

    equations: Equations
    v: np.ndarray
    target: float
    stagnation: StagnationTest
    spent: Work
    norms: list[float] = field(default_factory=list)
    last: Evaluation = Evaluation(math.inf)
    floor: float = 0.0
    krylov: int = 0
    applications: int = 0
    damping: float = 1.0
    first_2_norm: float = 0.0
    converged: bool = False
    is_evaluated: bool = False
    error: BaseException | None = None

    @property
    def work(self) -> Work:
        spent, newton = self.spent, max(len(self.norms) - 1, 0)
        return Work(spent.newton + newton, spent.krylov + self.krylov, spent.applications + self.applications)


class Newton:
    """Solves F(w) = 0.

    On an exact graph it takes bold steps, which are fast but may cycle. On a smoothed one it backtracks by
    Armijo's rule, which converges from any guess.

    It takes over the SNES and the KSP of an `earlier` one, with all that a user has set in them.
    """

    _running: _Iteration

    def __init__(self, terms: Terms, prefix: str = "", earlier: "Newton | None" = None) -> None:
        self._mesh = mesh = terms[0].operator.mesh
        self._terms = len(terms)
        load(mesh.comm, restrain)
        scratch = mesh.field()
        self._residual = Residual(terms, scratch)
        self.krylov: Krylov = earlier.krylov if earlier else Krylov.create(mesh.comm.petsc, prefix)
        self.snes: Any = earlier.snes if earlier else PETSc.SNES().create(mesh.comm.petsc)
        self._has_own_search: bool = earlier is not None and earlier._has_own_search
        if earlier:
            earlier._release()
        self._jacobian = jacobian_for(terms)(terms, scratch, self.krylov)
        self._iterate = mesh.field()
        self._w, self._f = mesh.vector(self._iterate), mesh.vector(mesh.field())
        self.snes.setFunction(self._guarded(self._function), self._f)
        self.snes.setJacobian(lambda *_: None, self._jacobian.mat)  # It is linearised where it is solved.
        # The SNES's own KSP only hands over to the Jacobian.
        ksp = self.snes.getKSP()
        use_preconditioner(ksp, self._guarded(self._direction))
        if not earlier:
            self._configure(ksp, prefix)
        ksp.destroy()
        if self._has_own_search:
            self.snes.setLineSearchPreCheck(self._guarded(self._search))
        self.snes.setConvergenceTest(self._test)

    def _configure(self, ksp: Any, prefix: str) -> None:
        snes = self.snes
        snes.setOptionsPrefix(prefix or None)
        snes.setType("newtonls")
        snes.setTolerances(rtol=0.0, atol=0.0, stol=0.0, max_it=MAX_ITERATIONS)
        snes.setMaxFunctionEvaluations(10**9)
        ksp.setOptionsPrefix(prefix + "newton_")
        ksp.setType("preonly")
        options = PETSc.Options(prefix or None)
        self._has_own_search = own_search = not any(
            options.hasName(f"snes_{name}") for name in ("linesearch_type", "linesearch_damping", "type")
        )
        with default_options(prefix, {"snes_linesearch_type": "none"} if own_search else {}):
            snes.setFromOptions()

    @staticmethod
    def fields(terms: Sequence[PlannedTerm]) -> float:
        """How many fields it takes: w, F, the step, the line search's and the scratch, and those of its parts."""
        return 5 + Residual.fields(len(terms)) + jacobian_for(terms).fields(len(terms))

    def allows(self, spent: Work) -> bool:
        """Whether a stage that has taken this much may take more."""
        return spent.newton < self.snes.getTolerances()[3]

    def solve(
        self,
        equations: Equations,
        guess: np.ndarray,
        v: np.ndarray,
        target: float,
        stagnation: StagnationTest,
        spent: Work,
    ) -> Attempt:
        """Iterate from a guess at w until the norm is below `target`. u - ū goes to `v`, which may hold the guess."""
        self._w.getArray()[:] = guess  # On all ranks, even empty ones, so that all drop PETSc's cached norm.
        self._running = run = _Iteration(equations, v, target, stagnation, spent)
        self.snes.solve(None, self._w)
        if run.error is not None:
            try:
                raise run.error
            finally:  # Its traceback holds PETSc objects, which a cycle through here would keep alive.
                run.error = None
        return Attempt(equations, target, run.converged, self._iterate, v, run.last, run.floor, run.work)

    def _guarded(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        """An exception must not unwind through PETSc, so it is kept until the solve has ended."""

        def guarded(*arguments: Any) -> bool:
            if self._running.error is None:
                try:
                    callback(self._running, *arguments)
                except BaseException as error:
                    self._mesh.comm.share(error)
                    self._running.error = error
            return True

        return guarded

    def _function(self, run: _Iteration, snes: Any, w: Any, f: Any) -> None:
        if not (run.is_evaluated and f == self._f):
            run.last = self._residual.evaluate(run.equations, w.getArray(readonly=True), run.v, f.getArray())
            run.applications += self._terms
        run.is_evaluated = False

    def _direction(self, run: _Iteration, f: np.ndarray, delta: np.ndarray) -> None:
        count = self._jacobian.solve(
            run.equations, self._iterate, run.v, f, delta, size=run.last.norm, tolerance=_forcing_term(run)
        )
        run.krylov, run.applications = run.krylov + count, run.applications + count * self._terms

    def _search(self, run: _Iteration, iterate: Any, direction: Any) -> None:
        """Shorten the step. On an exact graph the norm often rises on the way to the solution, so it may."""
        w, step, equations = iterate.getArray(readonly=True), direction.getArray(), run.equations
        if bold := isinstance(equations.graph, Graph):
            for cells in self._mesh.chunks() if not equations.graph.is_uniform else [slice(None)]:
                equations.graph.at(cells).restrain(w[cells], step[cells])
        for halvings in range(6 if bold else 30):
            if halvings:
                step *= 0.5
            run.damping = 0.5**halvings
            run.last = self._residual.evaluate(equations, w, run.v, self._f.getArray(), step)
            run.applications += self._terms
            armijo = max((1 - 1e-4 * run.damping) * run.norms[-1], run.floor)
            if run.last.norm <= (1e3 * max(run.norms[0], equations.scale) if bold else armijo):
                break
        run.is_evaluated = True

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        run = self._running
        norm, history, equations = run.last.norm, run.norms, run.equations
        history.append(norm)
        if run.error is not None or not math.isfinite(norm):
            return Reason.DIVERGED_FUNCTION_DOMAIN
        if iteration == 0:
            run.first_2_norm = norms[2]
        # What rounding leaves in F: that of w, which an FFT spreads evenly, hence the 2-norm; of u; and of φ.
        count = self._mesh.population
        of_w, of_u = EPS * math.sqrt(count) * self._w.norm(), EPS * count * abs(equations.centre)
        of_u += count * equations.noise
        of_data = of_u + count * equations.graph.resolution
        run.floor = 16 * (of_w + of_data)
        # Behind a poor conductor w stays large in the longest steps, whereas in a plain box it tends to 0.
        trusted = min(run.floor, (1e-5 if equations.is_uniform else 1e-2) * equations.scale + 64 * of_data)
        # A step's first guess is improved at least once, or very short steps would never change u.
        improved = run.work.newton > 0
        stuck = norm <= trusted and (norm > 0.5 * history[-2] if iteration else improved or norm < of_w + of_u)
        rtol, atol, _, _ = snes.getTolerances()
        strict = not (rtol or atol) or norms[2] <= max(atol, rtol * run.first_2_norm)
        if stuck or norm == 0 or (norm <= max(run.target, of_u) and strict and improved):
            run.converged = True
            return Reason.CONVERGED_FNORM_ABS
        if run.stagnation.has_stalled(history, equations.scale) or not self.allows(run.work):
            return Reason.DIVERGED_MAX_IT
        return Reason.ITERATING

    def _release(self) -> None:
        """Free all that has the size of this grid."""
        self.snes.reset()
        self.krylov.ksp.reset()
        for item in (self._w, self._f, self._jacobian):
            item.destroy()

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for item in (self.snes, self.krylov.ksp, self._w, self._f, self._jacobian):
            item.destroy()


def _forcing_term(run: _Iteration) -> float:
    """The relative tolerance of a linear solve, after Eisenstat and Walker: as tight as progress can use.

    After a damped step it is tighter, so that the next direction is sure to lead downhill.
    """
    enough = 0.3 * run.target / run.last.norm
    progress = (run.norms[-1] / run.norms[-2]) ** 2 if len(run.norms) > 1 else 1.0
    most = 0.1 if isinstance(run.equations.graph, Graph) else 1e-2
    return max(min(most, max(enough, min(1e-2, progress), 1e-6)) * run.damping, 1e-10)
