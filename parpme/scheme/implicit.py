"""The implicit part of a step: a first guess, Newton's method, and a coarser grid when that is slow."""

import math
from collections.abc import Sequence

import numpy as np

from parpme.parallel import multigrid
from parpme.parallel.backends.stencil import MatrixFree
from parpme.parallel.timing import SOLVER
from parpme.parallel.transfer import Transfer
from parpme.scheme.explicit import Outcome, Part
from parpme.scheme.newton import Newton
from parpme.scheme.residual import Residual
from parpme.scheme.trail import Prediction

NEGLIGIBLE = 1e-140
"""Deviations whose squares would underflow in a Krylov method."""


class Implicit:
    """Solves u - Δt Σ L[φ(u)] = ρ."""

    def __init__(self, parts: Sequence[Part], exterior: float, tolerance: float, prefix: str = "") -> None:
        self._parts, self._exterior, self._tolerance = parts, exterior, tolerance
        self._residual = Residual(parts)
        self._layout = self._residual.layout
        self.newton = Newton(self._residual, prefix)
        self._coarser: _Coarser | None = None
        coarse = self._layout.like(self._layout.partition.halved())
        self._can_coarsen = max(self._layout.cells) > 16 and all(
            multigrid.is_compact(part.backend) and multigrid.stand_in(part.backend, coarse).reach for part in parts
        )

    def solve(self, rho: np.ndarray, u: np.ndarray, dt: float, prediction: Prediction) -> Outcome | None:
        """Put the solution in `u`, which may be a field of the prediction. None if it was not found."""
        with SOLVER:
            return self._solve(rho, u, dt, prediction)

    def _solve(self, rho: np.ndarray, u: np.ndarray, dt: float, prediction: Prediction) -> Outcome | None:
        layout, residual, newton = self._layout, self._residual, self.newton
        low, high, total = layout.extremes(rho)
        if layout.boundary == "exterior":
            centre = self._exterior
            low, high = min(low, centre), max(high, centre)
        else:
            centre = min(max(total / layout.count, low), high)
        scale = layout.distance(rho, centre)
        residual.pose(rho, u, dt, centre, low, high)
        if scale <= NEGLIGIBLE:
            u[:] = centre
            newton.w[:] = 0.0
            return Outcome(centre, centre, centre * layout.count, residual=scale)
        if centre and layout.boundary != "exterior":
            scale = min(scale, layout.distance(rho))

        # The plain guess w = ρ - ū has a residual no larger than the data, however stiff the step.
        if not (prediction and self._extrapolate(prediction) < 1e6 * scale):
            np.subtract(rho, centre, out=newton.w)
            newton.measure()
        target = self._tolerance * scale
        converged = newton.solve(target, scale, impatient=self._can_coarsen)
        if not converged and self._can_coarsen and math.isfinite(newton.norm):
            self._coarser = self._coarser or _Coarser(self._parts, self._exterior)
            self._coarser.guess(rho, dt, newton.w)
            newton.measure()
            converged = newton.solve(target, scale)
        if not converged:
            return None
        outflow = residual.outflow()
        least, most, total = layout.extremes(u)
        overshoot = max(0.0, low - least, most - high)
        if overshoot:
            total = layout.team.sum(u.clip(low, high, out=u).sum())[0]
        return Outcome(max(least, low), min(most, high), total, outflow, overshoot, newton.norm, newton.floor)

    def _extrapolate(self, prediction: Prediction) -> float:
        """Extrapolate w rather than u: errors in u would be multiplied by the stiffness."""
        residual, w = self._residual, self.newton.w
        with self._layout.team.together(), np.errstate(over="ignore", invalid="ignore"):
            bounds = residual.unknown(np.array([residual.low, residual.high]))
            for cells in self._layout.chunks():
                guess = sum(factor * residual.unknown(field[cells]) for factor, field in prediction)
                np.minimum(np.maximum(guess, bounds[0]), bounds[1], out=w[cells])
        return self.newton.measure()

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.newton.destroy()
        if self._coarser:
            self._coarser.destroy()


class _Coarser:
    """The same step on half the cells a side.

    Newton's method moves a local front by one cell in each iteration. A coarse solution puts it within a
    few cells of its place, whatever the resolution.
    """

    def __init__(self, parts: Sequence[Part], exterior: float) -> None:
        self._transfer = Transfer(parts[0].backend.layout)
        layout = self._transfer.coarse
        self._parts = [Part(MatrixFree(layout, multigrid.stand_in(p.backend, layout)), p.phi, p.share) for p in parts]
        self._ratio = sum(p.share * p.backend.total for p in parts) / sum(
            p.share * p.backend.total for p in self._parts
        )
        self._implicit = Implicit(self._parts, exterior, 1e-4, "coarse_grid_")
        self._rho, self._u, self._mean = layout.field(), layout.field(), layout.field()
        self._transfer.restrict(np.ones(self._transfer.fine.size), self._mean)

    def guess(self, rho: np.ndarray, dt: float, w: np.ndarray) -> None:
        """Replace `w` by the interpolated coarse solution, if there is one."""
        self._transfer.restrict(rho, self._rho)
        self._rho /= self._mean  # On grids that are not nested, the restriction of 1 is only nearly 1.
        if self._implicit.solve(self._rho, self._u, dt, []):
            self._u -= self._implicit._residual.centre
            self._transfer.prolong(self._u + self._ratio * (self._implicit.newton.w - self._u), w)

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self._implicit.destroy()
        for part in self._parts:
            part.backend.destroy()
