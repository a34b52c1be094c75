"""Solve an implicit stage.

First by Newton's method from a guess; when that is slow, from the solution on a coarser grid; and when
that is not enough, with smoothing.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.timing import SOLVER
from parpme.distributed.transfer import Transfer
from parpme.errors import InputError
from parpme.linalg.surrogate import coarser_layout, is_multiscale, mean_surrogate
from parpme.model.phi import General
from parpme.solvers.graph import Graph
from parpme.solvers.newton import Attempt, Newton, Patience
from parpme.solvers.residual import Equations
from parpme.solvers.smoothing import continue_smoothly
from parpme.solvers.stage import Guess, Outcome, Stage, StageResult, Terms, Work

NEGLIGIBLE = 1e-140
"""Deviations whose squares would underflow in a Krylov method."""
HASTY = Patience(span=4, gain=20.0)
PATIENT = Patience(span=4, gain=3.0)
COARSEST = 16


class _Data(NamedTuple):
    """Of a stage's ρ: the bounds that it sets for u, its equilibrium ū, and its L1 distance from that."""

    low: float
    high: float
    centre: float
    distance: float


class StageSolver:
    """Solves u - γ Σ weight · L[φ(u)] = ρ to a relative `tolerance`. `prefix` is for PETSc's options."""

    def __init__(self, terms: Terms, tolerance: float, prefix: str = "") -> None:
        self._terms, self._tolerance = terms, tolerance
        self._layout, self._domain = terms[0].operator.layout, terms[0].operator.spec.domain
        self.newton = Newton(terms, prefix)
        self._can_coarsen = max(self._layout.cells) > COARSEST and any(is_multiscale(t.operator) for t in terms)

    @staticmethod
    def fields(terms: int) -> int:
        """How many fields it takes for that many terms."""
        return Newton.fields(terms)

    def solve(self, stage: Stage, guess: Guess, u: np.ndarray) -> StageResult:
        """Put the solution in `u`, which may be one of the fields of the guess."""
        with SOLVER:
            data = self._measure(stage)
            if data.distance <= NEGLIGIBLE:
                u[:] = centre = data.centre
                return StageResult(Outcome(centre, centre, centre * self._layout.count, residual=data.distance), Work())
            attempt = self._iterate(stage, data, guess, u)
            return StageResult(self._finish(attempt, data, u) if attempt.converged else None, attempt.work)

    def _measure(self, stage: Stage) -> _Data:
        low, high, total = self._layout.extremes(stage.rho)
        centre = self._domain.equilibrium(min(max(total / self._layout.count, low), high))
        return _Data(*self._domain.enclose(low, high), centre, self._layout.distance(stage.rho, centre))

    def _iterate(self, stage: Stage, data: _Data, guess: Guess, v: np.ndarray) -> Attempt:
        """Try ever surer ways, until one arrives. Each guess at w is laid out in `v`, which ends as u - ū."""
        stage = replace(stage, seen=(min(stage.seen[0], data.low), max(stage.seen[1], data.high)))
        phis = [term.phi.on(*stage.seen) for term in self._terms]
        factors = [stage.gamma * term.weight * term.operator.diagonal for term in self._terms]
        graph = Graph(phis, factors, data.centre, data.low, data.high)
        may_raise = any(isinstance(term.phi, General) for term in self._terms)
        equations = Equations(stage.rho, data.centre, self._domain.size_from(data.distance), graph, may_raise)

        newton, target = self.newton, self._tolerance * equations.scale
        patience = HASTY if self._can_coarsen else PATIENT
        if guess:
            self._extrapolate(graph, data.centre, guess, v)
            attempt = newton.solve(equations, v, v, target, replace(patience, worst=1e6), Work())
        if not guess or not (attempt.converged or attempt.work.newton):
            # The plain guess w = ρ - ū has a residual no larger than the data, however stiff the step.
            attempt = newton.solve(equations, np.subtract(stage.rho, data.centre, out=v), v, target, patience, Work())
        has_front = self._can_coarsen and not attempt.converged and not graph.is_rough
        if has_front and newton.allows(attempt.work) and self._coarser:
            w = v if self._coarser.guess(stage, v) else attempt.w
            attempt = newton.solve(equations, w, v, target, PATIENT, attempt.work)
        if not attempt.converged and np.isfinite(graph.stops).all():
            attempt = continue_smoothly(newton, self._layout, attempt)
        return attempt

    def _extrapolate(self, graph: Graph, centre: float, guess: Guess, w: np.ndarray) -> None:
        """Extrapolate w rather than u: errors in u would be multiplied by the stiffness."""
        with self._layout.comm.sharing_errors(), np.errstate(over="ignore", invalid="ignore"):
            bounds = graph.unknown(np.array([graph.low, graph.high]))
            for cells in self._layout.chunks():
                values = (field[cells] - centre if centre else field[cells] for _, field in guess)
                combined = sum(factor * graph.unknown(v) for (factor, _), v in zip(guess, values))
                np.minimum(np.maximum(combined, bounds[0]), bounds[1], out=w[cells])

    def _finish(self, attempt: Attempt, data: _Data, u: np.ndarray) -> Outcome:
        """Turn u - ū into u, and put back what the solver's error has left outside the bounds."""
        if data.centre:
            u += data.centre
        low, high, total = self._layout.extremes(u)
        overshoot = max(0.0, data.low - low, high - data.high)
        if overshoot:
            total = self._layout.comm.sum(u.clip(data.low, data.high, out=u).sum())[0]
        return Outcome(
            low=max(low, data.low), high=min(high, data.high), total=total, outflow=attempt.last.outflow,
            overshoot=overshoot, residual=attempt.last.norm, rounding=attempt.floor,
            resolution=attempt.equations.graph.resolution,
        )  # fmt: skip

    @cached_property
    def _coarser(self) -> "_Coarser | None":
        """Built when first needed. None if the operator has no likeness on a coarser grid."""
        try:
            with notices.collecting([]):  # Doubts about a mere guess do not concern the user.
                return _Coarser(self._terms)
        except InputError:
            return None

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.newton.destroy()
        if coarser := vars(self).get("_coarser"):
            coarser.destroy()


class _Coarser:
    """The same stage on half the cells a side: grid sequencing.

    Newton's method moves a local front by one cell in each iteration. A coarse solution puts it within a
    few cells of its place, whatever the resolution.
    """

    def __init__(self, terms: Terms) -> None:
        operators, fine = [term.operator for term in terms], terms[0].operator.layout
        layout = fine.like(fine.partition.halved())
        if all(isinstance(operator.spec.weights, Stencil) for operator in operators):
            layout = coarser_layout(fine, mean_surrogate(operators, fine))
        with ExitStack() as stack:
            coarse = []
            for term in terms:
                coarse.append(replace(term, operator=term.operator.coarser(layout)))
                stack.callback(coarse[-1].operator.destroy)
            if not all(term.operator.diagonal for term in coarse):
                raise InputError("no jump is left on the coarse grid.")
            self._solver = StageSolver(coarse, 1e-4, "coarse_grid_")
            stack.callback(self._solver.destroy)
            self.destroy = stack.pop_all().close
        self._transfer = Transfer(fine, layout)
        self._gains = [mine.diagonal / theirs.operator.diagonal for mine, theirs in zip(operators, coarse)]
        self._rho, self._v, self._mean = layout.field(), layout.field(), layout.field()
        self._transfer.restrict(np.ones(fine.size), self._mean)

    def guess(self, stage: Stage, w: np.ndarray) -> bool:
        """Set `w` to the interpolated coarse solution. Returns whether there is one."""
        self._transfer.restrict(stage.rho, self._rho)
        self._rho /= self._mean  # On grids that are not nested, the restriction of 1 is only nearly 1.
        stage = replace(stage, rho=self._rho.clip(*stage.seen, out=self._rho))
        data = self._solver._measure(stage)
        if data.distance <= NEGLIGIBLE:
            w[:] = 0.0
            return True
        attempt = self._solver._iterate(stage, data, [], self._v)
        if attempt.converged:
            # The same u has a larger z_k on the fine grid, by the ratio of the ν_k.
            z = np.empty((len(self._gains), len(self._v)))
            with self._transfer.coarse.comm.sharing_errors():
                v = attempt.equations.graph.split(attempt.w, list(z))
            self._transfer.prolong(v + np.dot(self._gains, z), w)
        return attempt.converged
