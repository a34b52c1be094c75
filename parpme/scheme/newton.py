"""SNES newtonls on the residual, with line searches and a stopping test in the L1 norm.

The L1 norm is the scheme's own: it bounds the error of a step. PETSc's line searches demand a fall of
the 2-norm in every iteration, which holds fronts back; they stay selectable.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parpme.maths.phi.base import EPS
from parpme.parallel.jit import In, Kernel, Out, larger, load, smaller, unsigned
from parpme.parallel.runtime import PETSc
from parpme.scheme.graph import Graph
from parpme.scheme.jacobian import Jacobian, MixedJacobian, use_preconditioner
from parpme.scheme.residual import Equations, Residual

MAX_ITERATIONS = 1000
"""For all the attempts at one step."""
Reason = PETSc.SNES.ConvergedReason


@dataclass(frozen=True)
class Patience:
    """When to give up: if the guess is `worst` times the data, or `span` iterations gain less than `gain`."""

    span: int
    gain: float
    worst: float = math.inf

    def is_spent(self, norms: list[float], scale: float) -> bool:
        """Whether that is so, after these residuals."""
        if len(norms) <= self.span:
            return not norms[0] <= self.worst * scale
        earlier = norms[1 : len(norms) - self.span + 1]  # The first iteration often raises the norm.
        return min(norms[-self.span + 1 :]) * self.gain > min(earlier)


@dataclass
class Attempt:
    """One run of Newton's method: its task, and how it went.

    `norms` are the residuals of the guess and the iterates, and `floor` what rounding alone leaves in them.
    """

    equations: Equations
    v: np.ndarray
    target: float
    patience: Patience
    spent: int
    norms: list[float] = field(default_factory=list)
    norm: float = math.inf
    floor: float = 0.0
    converged: bool = False
    damping: float = 1.0
    is_evaluated: bool = False
    first: float = 0.0
    error: BaseException | None = None

    @property
    def iterations(self) -> int:
        """Those of the step so far, with this attempt's."""
        return self.spent + max(len(self.norms) - 1, 0)


class Newton:
    """Solves F(w) = 0 from the guess in `w`.

    On an exact graph it takes bold steps, which are fast but may cycle. On a smoothed one it backtracks by
    Armijo's rule, which converges from any guess.
    """

    _attempt: Attempt

    def __init__(self, residual: Residual, prefix: str = "") -> None:
        self._residual = residual
        self._layout = layout = residual.layout
        load(layout.team, _restrain)
        self.jacobian = (Jacobian if len(residual.parts) == 1 else MixedJacobian)(residual, prefix)
        self._w, self._f = (layout.vector(layout.field()) for _ in range(2))
        self.iterations = 0

        self.snes = snes = PETSc.SNES().create(layout.team.comm)
        snes.setOptionsPrefix(prefix or None)
        snes.setType("newtonls")
        snes.setFunction(self._guarded(self._function), self._f)
        snes.setJacobian(self._guarded(self._linearise), self.jacobian.mat)
        snes.setTolerances(rtol=0.0, atol=0.0, stol=0.0, max_it=MAX_ITERATIONS)
        snes.setMaxFunctionEvaluations(10**9)
        # The SNES's own KSP only hands over to the one for the symmetric form.
        ksp = snes.getKSP()
        ksp.setOptionsPrefix(prefix + "newton_")
        ksp.setType("preonly")
        use_preconditioner(ksp, lambda f, delta: self.jacobian.solve(f, delta, self._forcing()))
        ksp.destroy()

        options = PETSc.Options(prefix or None)
        own_search = not any(
            options.hasName(f"snes_{name}") for name in ("linesearch_type", "linesearch_damping", "type")
        )
        if own_search:
            options["snes_linesearch_type"] = "basic"
        snes.setFromOptions()
        if own_search:
            del options["snes_linesearch_type"]
            snes.setLineSearchPreCheck(self._guarded(self._search))
        snes.setConvergenceTest(self._test)

    @property
    def w(self) -> np.ndarray:
        """The unknown."""
        return self._w.getArray()

    def allows(self, iterations: int) -> bool:
        """Whether a step that has taken this many iterations may take more."""
        return iterations < self.snes.getTolerances()[3]

    def solve(self, equations: Equations, v: np.ndarray, target: float, patience: Patience, spent: int) -> Attempt:
        """Iterate until the norm is below `target`, and leave u - ū in `v`. The step has `spent` iterations."""
        self._attempt = attempt = Attempt(equations, v, target, patience, spent)
        self.snes.solve(None, self._w)
        self.iterations += attempt.iterations - spent
        if attempt.error is not None:
            raise attempt.error
        return attempt

    def _guarded(self, callback: Callable[..., Any]) -> Callable[..., bool]:
        """An exception must not unwind through PETSc, so it is kept until the solve has ended."""

        def guarded(*arguments: Any) -> bool:
            if self._attempt.error is None:
                try:
                    callback(self._attempt, *arguments)
                except BaseException as error:
                    self._layout.team.share(error)
                    self._attempt.error = error
            return True

        return guarded

    def _function(self, attempt: Attempt, snes: Any, w: Any, f: Any) -> None:
        if not (attempt.is_evaluated and f == self._f):
            values = w.getArray(readonly=True)
            attempt.norm = self._residual.evaluate(attempt.equations, values, attempt.v, f.getArray())
        attempt.is_evaluated = False

    def _linearise(self, attempt: Attempt, snes: Any, w: Any, *matrices: Any) -> None:
        self.jacobian.update(attempt.equations, w.getArray(readonly=True), attempt.v)

    def _search(self, attempt: Attempt, snes_w: Any, direction: Any) -> None:
        """Shorten the step. On an exact graph the norm often rises on the way to the solution, so it may."""
        w, step, equations = snes_w.getArray(readonly=True), direction.getArray(), attempt.equations
        if bold := isinstance(equations.graph, Graph):
            _restrain(w, step, equations.graph.stops)
        for halvings in range(6 if bold else 30):
            if halvings:
                step *= 0.5
            attempt.damping = 0.5**halvings
            attempt.norm = self._residual.evaluate(equations, w, attempt.v, self._f.getArray(), step)
            armijo = max((1 - 1e-4 * attempt.damping) * attempt.norms[-1], attempt.floor)
            if attempt.norm <= (1e3 * max(attempt.norms[0], equations.scale) if bold else armijo):
                break
        attempt.is_evaluated = True

    def _forcing(self) -> float:
        """The relative tolerance of a linear solve, after Eisenstat and Walker: as tight as progress can use.

        After a damped step it is tighter, so that the next direction is sure to lead downhill.
        """
        attempt = self._attempt
        enough = 0.3 * attempt.target / attempt.norm
        progress = (attempt.norms[-1] / attempt.norms[-2]) ** 2 if len(attempt.norms) > 1 else 1.0
        most = 0.1 if isinstance(attempt.equations.graph, Graph) else 1e-2
        return max(min(most, max(enough, min(1e-2, progress), 1e-6)) * attempt.damping, 1e-10)

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        attempt = self._attempt
        norm, history, equations = attempt.norm, attempt.norms, attempt.equations
        history.append(norm)
        if attempt.error is not None or not math.isfinite(norm):
            return Reason.DIVERGED_FUNCTION_DOMAIN
        if iteration == 0:
            attempt.first = norms[2]
        # What rounding leaves in F: that of w, which an FFT spreads evenly, hence the 2-norm; of u; and of φ.
        count = self._layout.count
        of_w, of_u = EPS * math.sqrt(count) * self._w.norm(), EPS * count * abs(equations.centre)
        of_data = of_u + count * equations.graph.resolution
        attempt.floor = 16 * (of_w + of_data)
        trusted = min(attempt.floor, 1e-5 * equations.scale + 64 * of_data)
        # A step's first guess is improved at least once, or very short steps would never change u.
        improved = attempt.iterations > 0
        stuck = norm <= trusted and (norm > 0.5 * history[-2] if iteration else improved or norm < of_w + of_u)
        rtol, atol, _, _ = snes.getTolerances()
        strict = not (rtol or atol) or norms[2] <= max(atol, rtol * attempt.first)
        if stuck or norm == 0 or (norm <= max(attempt.target, of_u) and strict and improved):
            attempt.converged = True
            return Reason.CONVERGED_FNORM_ABS
        if attempt.patience.is_spent(history, equations.scale) or not self.allows(attempt.iterations):
            return Reason.DIVERGED_MAX_IT
        return Reason.ITERATING

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for item in (self.snes, self._w, self._f, self.jacobian):
            item.destroy()


@Kernel
def _restrain(w: In, step: Out, stops: In) -> None:
    """Shorten the step, cell by cell, so that w - step ends at the first of the stops on its way.

    Between inflections of φ Newton's method converges monotonically. Cells that leap over one, such as a
    Stefan problem's plateau, tend to leap back.
    """
    lowest, highest = stops[0], stops[-1]
    if len(stops) == 2:
        for i in range(unsigned(len(w))):
            step[i] = smaller(larger(step[i], w[i] - highest), w[i] - lowest)
        return
    for i in range(unsigned(len(w))):
        below, above = lowest, highest
        near = 1e-12 * (abs(w[i]) + abs(step[i]))  # A cell that has landed on a stop may pass it.
        for k in range(1, len(stops) - 1):
            if stops[k] > w[i] + near:
                above = stops[k]
                break
            if stops[k] < w[i] - near:
                below = stops[k]
        step[i] = min(max(step[i], w[i] - above), w[i] - below)
