"""Solve an implicit stage.

First by Newton's method from a guess; when that is slow, from the solution on a coarser grid; and when
that is not enough, with smoothing.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from parpme import notices
from parpme.distributed.timing import SOLVER
from parpme.errors import InputError
from parpme.model.region import Range
from parpme.solvers.aggregation import AggregationMultigrid
from parpme.solvers.assembly import Assembler, Data
from parpme.solvers.graph import Graph
from parpme.solvers.multigrid import GeometricMultigrid
from parpme.solvers.newton import Attempt, Newton, StagnationTest
from parpme.solvers.sequencing import Coarser
from parpme.solvers.smoothing import continue_smoothly
from parpme.solvers.stage import Guess, Outcome, Stage, StageResult, Work
from parpme.solvers.window import widened
from parpme.terms.accounts import Accounts, added, by_wall
from parpme.terms.local.extremes import LocalTerms
from parpme.terms.local.term import LocalTerm
from parpme.terms.operators.term import (
    PlannedTerm,
    Terms,
)

HASTY = StagnationTest(span=4, gain=20.0)
PATIENT = StagnationTest(span=4, gain=3.0)
COARSEST = 16
LOOSEST = 4.0
"""A residual may be this many times the tolerance of a field that fills the range of the solution."""


class NewtonSolver:
    """Solves the stages of some terms on their whole mesh.

    `prefix` is for PETSc's options. An `earlier` solver hands over its PETSc objects, and is then spent.
    """

    def __init__(
        self, terms: Terms, local: LocalTerms, prefix: str = "", earlier: "NewtonSolver | None" = None
    ) -> None:
        self._terms, self._local, self._mesh, self._prefix = terms, local, local.mesh, prefix
        self.newton: Newton = Newton(terms, prefix, earlier.newton if earlier else None)
        if earlier:
            earlier._destroy_coarser()
        self._can_coarsen = max(self._mesh.cells) > COARSEST and any(t.operator.is_multiscale for t in terms)
        self._assembler = Assembler(terms, local)

    @staticmethod
    def fields(terms: Sequence[PlannedTerm], local: Sequence[LocalTerm]) -> float:
        """How many fields it takes. Where ν varies, those include a right side, a factor, and the larger cycle."""
        fields = Newton.fields(terms) + 2 * bool(local)
        if all(term.spec.is_uniform for term in terms):
            return fields
        cycle = AggregationMultigrid.fields(terms[0].spec.region.grid.dimension) - GeometricMultigrid.fields(1)
        return fields + 2 + cycle

    def solve(self, stage: Stage, guess: Guess, u: np.ndarray) -> StageResult:
        """Put the solution in `u`, which may be one of the fields of the guess."""
        with SOLVER:
            data = self._assembler.measure(stage)
            if not math.isfinite(data.high - data.low):
                return StageResult(None, Work())
            if data.is_at_rest:
                return StageResult(self._rest(stage, data, u), Work())
            window, work, most = data.boundary.enclose(*stage.seen), Work(), math.inf
            near, may_recentre = stage.near or stage.seen, stage.moving is None and stage.near is not None
            while True:
                known, window = window, widened(self._terms, stage.gamma, window, (data.low, data.high))
                attempt = self._iterate(replace(stage, seen=window), data, guess, u, work, most)
                if not attempt.converged and attempt.equations.gain:
                    stage = replace(stage, is_stiff=True)
                    attempt = self._iterate(replace(stage, seen=window), data, [], u, attempt.work, most)
                if not attempt.converged:
                    self._check_reach(stage, data)
                    return StageResult(None, attempt.work)
                outcome, work, guess = self._finish(attempt, stage, data, u), attempt.work, [(1.0, u)]
                # In a long step ρ holds all that the source brings, and is no measure of the solution.
                low, high = data.boundary.enclose(min(outcome.low, near[0]), max(outcome.high, near[1]))
                size = (high - low) * self._mesh.population
                is_loose = attempt.target >= outcome.residual > LOOSEST * stage.tolerance * size
                if is_loose and 0 < LOOSEST * size < most:
                    window, most = known, size
                    continue
                if outcome.rounding > stage.tolerance * size and may_recentre:
                    # The solution may be far from where it was expected, and have more digits about another ū.
                    stage, may_recentre = replace(stage, near=(outcome.low, outcome.high)), False
                    better = self._assembler.measure(stage)
                    if abs(better.centre - data.centre) > LOOSEST * (outcome.high - outcome.low):
                        window, data = known, better
                        continue
                slack = min(outcome.residual + outcome.rounding, 1e-6 * (window[1] - window[0]))
                if window[0] - slack <= outcome.low and outcome.high <= window[1] + slack:
                    return StageResult(self._within(window, outcome, u), work)
                if window == known:  # It can grow no more, and this says why.
                    for term in self._terms:
                        term.phi.on(outcome.low, outcome.high)
                    window = min(window[0], outcome.low), max(window[1], outcome.high)

    def _rest(self, stage: Stage, data: Data, u: np.ndarray) -> Outcome:
        u[:] = centre = data.centre
        self._mesh.blank(u)
        total = centre * self._mesh.population
        if not stage.local_time:
            return Outcome(centre, centre, total, residual=data.distance)
        self._check_reach(stage, data)
        return Outcome(centre, centre, total, self._local_gains(total - data.total, stage, u))

    def _local_gains(self, total: float, stage: Stage, u: np.ndarray) -> Accounts:
        return self._local.share_out(total, u, stage.time, stage.local_time, stage.moving)

    def _check_reach(self, stage: Stage, data: Data) -> None:
        if self._local and stage.local_time:
            rho = self._mesh.extremes(stage.rho)[:2]
            self._local.check_reach((data.low, data.high), rho, stage.local_time, stage.time)

    def _within(self, window: Range, outcome: Outcome, u: np.ndarray) -> Outcome:
        """Put back what the solver's error has left where φ may be undefined."""
        if window[0] <= outcome.low and outcome.high <= window[1]:
            return outcome
        low, high, total = self._mesh.extremes(u.clip(*window, out=u))
        return replace(outcome, low=low, high=high, total=total, rounding=outcome.rounding + abs(total - outcome.total))

    def search(self, stage: Stage, guess: Guess, v: np.ndarray) -> Attempt | None:
        """The last attempt at a stage, with u - ū in `v`; None if u is ū."""
        data = self._assembler.measure(stage)
        if data.is_at_rest or not math.isfinite(data.high - data.low):
            return None
        return self._iterate(stage, data, guess, v, Work())

    def _iterate(
        self, stage: Stage, data: Data, guess: Guess, v: np.ndarray, spent: Work, most: float = math.inf
    ) -> Attempt:
        """Try ever surer ways, until one arrives. Each guess at w is laid out in `v`, which ends as u - ū.

        The tolerance refers to the L1 size of the data, but to `most` if that is less.
        """
        equations, graph, size = self._assembler.assemble(stage, data)
        newton, target = self.newton, stage.tolerance * min(size, most)
        stagnation = HASTY if self._can_coarsen else PATIENT
        if guess:
            self._extrapolate(graph, data.centre, guess, v)
            attempt = newton.solve(equations, v, v, target, replace(stagnation, worst=1e6), spent)
        if not guess or not (attempt.converged or attempt.work.newton > spent.newton):
            # The plain guess w = ρ - ū has a residual no larger than the data, however stiff the step.
            plain = np.subtract(equations.rho, data.centre, out=v)
            attempt = newton.solve(equations, plain, v, target, stagnation, spent)
        has_front = self._can_coarsen and not attempt.converged and not graph.is_rough and stage.moving is None
        if has_front and newton.allows(attempt.work) and self._coarser:
            w = v if self._coarser.guess(stage, equations, graph, v) else attempt.w
            attempt = newton.solve(equations, w, v, target, PATIENT, attempt.work)
        if not attempt.converged and not equations.gain and np.isfinite(graph.ends[1] - graph.ends[0]):
            attempt = continue_smoothly(newton, self._mesh, attempt)
        return attempt

    def _extrapolate(self, graph: Graph, centre: float, guess: Guess, w: np.ndarray) -> None:
        """Extrapolate w rather than u: errors in u would be multiplied by the stiffness."""
        mesh = self._mesh
        with mesh.comm.sharing_errors(), np.errstate(over="ignore", invalid="ignore"):
            for cells in mesh.chunks():
                local = graph.at(cells)
                values = (field[cells] - centre if centre else field[cells] for _, field in guess)
                unknowns = (local.unknown(mesh.outside_as(0.0, v, cells)) for v in values)
                combined, (lowest, highest) = sum(factor * w for (factor, _), w in zip(guess, unknowns)), local.ends
                np.minimum(np.maximum(combined, lowest), highest, out=w[cells])

    def _finish(self, attempt: Attempt, stage: Stage, data: Data, u: np.ndarray) -> Outcome:
        """Turn u - ū into u, and put back what the solver's error has left outside the bounds."""
        if data.centre:
            u += data.centre
        self._mesh.blank(u)
        low, high, total = self._mesh.extremes(u)
        overshoot = max(0.0, data.low - low, high - data.high)
        if overshoot:
            low, high, total = self._mesh.extremes(u.clip(data.low, data.high, out=u))
        flows = by_wall(np.subtract(attempt.equations.inflows, attempt.last.outflows))
        return Outcome(
            low, high, total, added(flows, self._local_gains(attempt.last.local_gain, stage, u)), overshoot,
            residual=attempt.last.norm, rounding=attempt.floor, resolution=attempt.equations.graph.resolution,
        )  # fmt: skip

    @cached_property
    def _coarser(self) -> Coarser | None:
        """Built when first needed. None if the operator has no likeness on a coarser grid."""
        try:
            with notices.collecting([]):  # Doubts about a mere guess do not concern the user.
                return Coarser.of(self._terms, self._like)
        except InputError:
            return None

    def _like(self, terms: Terms) -> "NewtonSolver":
        return NewtonSolver(terms, LocalTerms(self._local.terms, terms[0].operator.mesh), self._prefix + "coarse_grid_")

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.newton.destroy()
        self._destroy_coarser()

    def _destroy_coarser(self) -> None:
        if coarser := vars(self).get("_coarser"):
            coarser.destroy()
