"""SNES newtonls on the residual, with a line search and a stopping test in the L1 norm.

The L1 norm is the scheme's own: it bounds the error of a step. PETSc's line searches demand a fall of
the 2-norm in every iteration, which holds fronts back; they stay selectable.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parpme.maths.phi.base import EPS
from parpme.parallel.runtime import PETSc
from parpme.scheme.jacobian import Jacobian, MixedJacobian, use_preconditioner
from parpme.scheme.residual import Residual

MAX_ITERATIONS = 300
Reason = PETSc.SNES.ConvergedReason


class Newton:
    """Solves F(w) = 0 from the guess in `w`."""

    def __init__(self, residual: Residual, prefix: str = "") -> None:
        self._residual = residual
        self._layout = layout = residual.layout
        self.jacobian = (Jacobian if len(residual.parts) == 1 else MixedJacobian)(residual, prefix)
        self._w, self._f = (layout.vector(layout.field()) for _ in range(2))
        self.iterations = 0
        self.norm = self.floor = 0.0
        self._is_current = False
        self._error: BaseException | None = None

        self.snes = snes = PETSc.SNES().create(layout.team.comm)
        snes.setOptionsPrefix(prefix or None)
        snes.setType("newtonls")
        snes.setFunction(self._guarded(self._function), self._f)
        snes.setJacobian(self._guarded(lambda *_: self.jacobian.update()), self.jacobian.mat)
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

    def measure(self) -> float:
        """Evaluate F at `w`, and return its norm."""
        self.norm = self._residual.evaluate(self.w, self._f.getArray())
        self._is_current = True
        return self.norm

    def solve(self, target: float, scale: float, impatient: bool = False) -> bool:
        """Iterate from a measured guess until the norm is below `target`; `scale` is that of the data.

        If `impatient`, give up as soon as convergence is slow.
        """
        self._target, self._scale, self._impatient = target, scale, impatient
        self._norms: list[float] = []
        self._converged = False
        self.snes.solve(None, self._w)
        self._is_current = False
        self.iterations += self.snes.getIterationNumber()
        if self._error is not None:
            error, self._error = self._error, None
            raise error
        return self._converged

    def _guarded(self, callback: Callable[..., Any]) -> Callable[..., bool]:
        """An exception must not unwind through PETSc, so it is kept until the solve has ended."""

        def guarded(*arguments: Any) -> bool:
            if self._error is None:
                try:
                    callback(*arguments)
                except BaseException as error:
                    self._layout.team.share(error)
                    self._error = error
            return True

        return guarded

    def _function(self, snes: Any, w: Any, f: Any) -> None:
        if not (self._is_current and f == self._f):
            self.norm = self._residual.evaluate(w.getArray(readonly=True), f.getArray())
        self._is_current = False

    def _search(self, w: Any, direction: Any) -> None:
        """Restrain the step, and halve it while the norm is too large.

        On the way to the solution the norm often rises for a while, so a fall is demanded only once
        the iteration has gone long without progress.
        """
        step, norms = direction.getArray(), self._norms
        self._residual.restrain(w.getArray(readonly=True), step)
        stalled = len(norms) > 20 and min(norms[-20:]) > 0.99 * min(norms[:-20]) and len(norms) % 10 < 5
        allowed = norms[-1] if stalled else 1e3 * max(norms[0], self._scale)
        for attempt in range(6):
            if attempt:
                step *= 0.5
            self.norm = self._residual.evaluate(w.getArray(readonly=True), self._f.getArray(), step)
            if self.norm <= allowed:
                break
        self._is_current = True

    def _forcing(self) -> float:
        """The relative tolerance of a linear solve: as tight as Newton's own progress can use."""
        enough = 0.3 * self._target / self.norm
        progress = (self._norms[-1] / self._norms[-2]) ** 2 if len(self._norms) > 1 else 1.0
        return min(0.1, max(enough, min(1e-2, progress), 1e-6))

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        norm, history = self.norm, self._norms
        history.append(norm)
        if self._error is not None or not math.isfinite(norm):
            return Reason.DIVERGED_FUNCTION_DOMAIN
        if iteration == 0:
            self._first = norms[2]
        # What rounding alone leaves in F. An FFT spreads it evenly, hence the 2-norm.
        count = self._layout.count
        self.floor = 16 * EPS * (math.sqrt(count) * self._w.norm() + count * abs(self._residual.centre))
        trusted = 1e-5 * self._scale + 64 * EPS * count * abs(self._residual.centre)
        stuck = norm <= min(self.floor, trusted) and (norm > 0.5 * history[-2] if iteration else norm < self.floor / 16)
        rtol, atol, _, most = snes.getTolerances()
        strict = not (rtol or atol) or norms[2] <= max(atol, rtol * self._first)
        # A guess is improved at least once, or very short steps would never change u.
        if stuck or norm == 0 or (norm <= self._target and strict and iteration):
            self._converged = True
            return Reason.CONVERGED_FNORM_ABS
        slow = self._impatient and iteration >= 4 and norm > 0.05 * history[-4]
        return Reason.DIVERGED_MAX_IT if slow or iteration >= most else Reason.ITERATING

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for item in (self.snes, self._w, self._f, self.jacobian):
            item.destroy()
