"""The implicit part of a step: a first guess and Newton's method; when that is slow, a coarser grid; and
when that is not enough, smoothing.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from parpme import notices
from parpme.errors import InputError
from parpme.maths.grid import Grid
from parpme.maths.weights.stencil import Stencil, combine
from parpme.parallel import multigrid
from parpme.parallel.backends import BACKENDS, choose_backend
from parpme.parallel.layout import Layout
from parpme.parallel.timing import SOLVER
from parpme.parallel.transfer import Transfer
from parpme.scheme.explicit import Outcome, Part, Range
from parpme.scheme.graph import Graph
from parpme.scheme.newton import Attempt, Newton, Patience
from parpme.scheme.plan import Group
from parpme.scheme.residual import Equations, Residual
from parpme.scheme.smoothing import continue_smoothly
from parpme.scheme.trail import Prediction

NEGLIGIBLE = 1e-140
"""Deviations whose squares would underflow in a Krylov method."""
HASTY = Patience(span=4, gain=20.0)
PATIENT = Patience(span=4, gain=3.0)
COARSEST = 16


class Implicit:
    """Solves u - Δt Σ L[φ(u)] = ρ. `groups` are what the `parts` were built from."""

    def __init__(
        self, grid: Grid, groups: Sequence[Group], parts: Sequence[Part], tolerance: float, prefix: str = ""
    ) -> None:
        self._grid, self._groups, self._parts, self._tolerance = grid, groups, parts, tolerance
        self._residual = Residual(parts)
        self._layout = self._residual.layout
        self.newton = Newton(self._residual, prefix)
        self._can_coarsen = max(self._layout.cells) > COARSEST and any(multigrid.benefits(p.backend) for p in parts)

    def solve(self, rho: np.ndarray, u: np.ndarray, dt: float, seen: Range, prediction: Prediction) -> Outcome | None:
        """Put the solution in `u`, which may be a field of the prediction. None if it was not found.

        `seen` is the range that u has had so far, on which φ is known to be defined.
        """
        with SOLVER:
            return self._solve(rho, u, dt, seen, prediction)

    def _solve(self, rho: np.ndarray, u: np.ndarray, dt: float, seen: Range, prediction: Prediction) -> Outcome | None:
        layout = self._layout
        low, high, total = layout.extremes(rho)
        if layout.boundary == "exterior":
            centre = self._grid.exterior
            low, high = min(low, centre), max(high, centre)
        else:
            centre = min(max(total / layout.count, low), high)
        distance = layout.distance(rho, centre)
        seen = min(seen[0], low), max(seen[1], high)
        phis = [part.phi.on(*seen) for part in self._parts]
        if distance <= NEGLIGIBLE:
            u[:] = centre
            for field in (self.newton.w, *self._residual.z):
                field[:] = 0.0
            return Outcome(centre, centre, centre * layout.count, residual=distance)
        graph = Graph(phis, [dt * p.share * p.backend.total for p in self._parts], centre, low, high)
        # Half the distance from the mean is no more than the distance from any other constant.
        equations = Equations(rho, centre, distance / (1 if layout.boundary == "exterior" else 2), graph)

        attempt = self._iterate(equations, graph, u, dt, seen, prediction)
        if not attempt.converged:
            return None
        outflow = self._residual.outflow()
        if centre:
            u += centre
        least, most, total = layout.extremes(u)
        overshoot = max(0.0, low - least, most - high)
        if overshoot:
            total = layout.team.sum(u.clip(low, high, out=u).sum())[0]
        least, most = max(least, low), min(most, high)
        return Outcome(least, most, total, outflow, overshoot, attempt.norm, attempt.floor, graph.resolution)

    def _iterate(
        self, equations: Equations, graph: Graph, v: np.ndarray, dt: float, seen: Range, prediction: Prediction
    ) -> Attempt:
        """Try ever surer ways, until one arrives."""
        newton, target = self.newton, self._tolerance * equations.scale
        patience = HASTY if self._can_coarsen else PATIENT
        if prediction:
            self._extrapolate(graph, equations.centre, prediction)
            attempt = newton.solve(equations, v, target, replace(patience, worst=1e6), 0)
        if not prediction or not (attempt.converged or attempt.iterations):
            # The plain guess w = ρ - ū has a residual no larger than the data, however stiff the step.
            np.subtract(equations.rho, equations.centre, out=newton.w)
            attempt = newton.solve(equations, v, target, patience, 0)
        has_front = self._can_coarsen and not attempt.converged and not graph.is_rough
        if has_front and newton.allows(attempt.iterations) and self._coarser:
            self._coarser.guess(equations.rho, dt, seen, newton.w)
            attempt = newton.solve(equations, v, target, PATIENT, attempt.iterations)
        if not attempt.converged and np.isfinite(graph.stops).all():
            attempt = continue_smoothly(newton, self._layout, attempt)
        return attempt

    def _extrapolate(self, graph: Graph, centre: float, prediction: Prediction) -> None:
        """Extrapolate w rather than u: errors in u would be multiplied by the stiffness."""
        with self._layout.team.together(), np.errstate(over="ignore", invalid="ignore"):
            w, bounds = self.newton.w, graph.unknown(np.array([graph.low, graph.high]))
            for cells in self._layout.chunks():
                values = (field[cells] - centre if centre else field[cells] for _, field in prediction)
                guess = sum(factor * graph.unknown(v) for (factor, _), v in zip(prediction, values))
                np.minimum(np.maximum(guess, bounds[0]), bounds[1], out=w[cells])

    @cached_property
    def _coarser(self) -> "_Coarser | None":
        """Built when first needed. None if the operator has no likeness on a coarser grid."""
        try:
            with notices.collecting([]):  # Doubts about a mere guess do not concern the user.
                return _Coarser(self._grid, self._groups, self._parts)
        except InputError:
            return None

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.newton.destroy()
        if coarser := vars(self).get("_coarser"):
            coarser.destroy()


def _coarse_group(group: Group, fine: Layout, coarse: Layout, grid: Grid) -> Group:
    """A group on a coarser grid: stencils are carried over, and other weights are worked out anew."""
    ratios = np.divide(coarse.cells, fine.cells)
    pieces = tuple(
        (c, multigrid.coarsened(weights, ratios) if isinstance(weights, Stencil) else term.discretise(grid), term)
        for c, weights, term in group.pieces
    )
    weights = combine([piece[:2] for piece in pieces])
    return replace(group, weights=weights, backend=choose_backend("auto", weights, grid.cells), pieces=pieces)


class _Coarser:
    """The same step on half the cells a side.

    Newton's method moves a local front by one cell in each iteration. A coarse solution puts it within a
    few cells of its place, whatever the resolution.
    """

    def __init__(self, grid: Grid, groups: Sequence[Group], parts: Sequence[Part]) -> None:
        fine = parts[0].backend.layout
        layout = fine.like(fine.partition.halved())
        if all(isinstance(group.weights, Stencil) for group in groups):
            layout = multigrid.coarser_layout(fine, multigrid.mean_stand_in([p.backend for p in parts], fine))
        # Where a count is odd, this box is a cell longer; that moves a front by no more than a cell.
        grid = Grid(
            [0] * grid.dimension, 2 * grid.h * np.array(layout.cells), layout.cells, grid.boundary, grid.exterior
        )
        groups = [_coarse_group(group, fine, layout, grid) for group in groups]
        self._parts = []
        try:
            for group in groups:
                self._parts.append(Part(BACKENDS[group.backend](layout, group.weights), group.phi, group.theta))
            if not all(part.backend.total for part in self._parts):
                raise InputError("no jump is left on the coarse grid.")
        except InputError:
            for part in self._parts:
                part.backend.destroy()
            raise
        self._transfer = Transfer(fine, layout)
        self._gains = [mine.backend.total / theirs.backend.total for mine, theirs in zip(parts, self._parts)]
        self._implicit = Implicit(grid, groups, self._parts, 1e-4, "coarse_grid_")
        self._rho, self._u, self._mean = layout.field(), layout.field(), layout.field()
        self._transfer.restrict(np.ones(fine.size), self._mean)

    def guess(self, rho: np.ndarray, dt: float, seen: Range, w: np.ndarray) -> None:
        """Replace `w` by the interpolated coarse solution, if there is one."""
        self._transfer.restrict(rho, self._rho)
        self._rho /= self._mean  # On grids that are not nested, the restriction of 1 is only nearly 1.
        self._rho.clip(*seen, out=self._rho)
        if self._implicit.solve(self._rho, self._u, dt, seen, []):
            # The same u has a larger z_k on the fine grid, by the ratio of the ν_k.
            surplus = sum((gain - 1) * z for gain, z in zip(self._gains, self._implicit._residual.z))
            self._transfer.prolong(self._implicit.newton.w + surplus, w)

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self._implicit.destroy()
        for part in self._parts:
            part.backend.destroy()
