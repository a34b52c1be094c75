"""Solve an implicit stage.

First by Newton's method from a guess; when that is slow, from the solution on a coarser grid; and when
that is not enough, with smoothing.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from parpme import notices
from parpme.distributed.timing import SOLVER
from parpme.errors import InputError
from parpme.model.region import Range
from parpme.solvers.assembly import ASSEMBLY, Assembler, StageData
from parpme.solvers.graph import Graph
from parpme.solvers.multigrid.aggregation import AggregationMultigrid
from parpme.solvers.multigrid.directed import DirectedMultigrid
from parpme.solvers.multigrid.geometric import GeometricMultigrid
from parpme.solvers.multigrid.graded import GradedMultigrid
from parpme.solvers.newton import Newton, NewtonResult, PetscSolvers, StagnationTest
from parpme.solvers.sequencing import CoarseGrid, coarsened
from parpme.solvers.smoothing import continue_smoothly
from parpme.solvers.stage import Guess, Outcome, Stage, StageResult, Work
from parpme.solvers.window import widened
from parpme.terms.accounts import Accounts, added, by_wall
from parpme.terms.local.term import LocalTerm
from parpme.terms.local.total import LocalTerms
from parpme.terms.operators.graded.spec import GradedSpec
from parpme.terms.operators.term import PlannedTerm, Terms, frozen_at


@dataclass(frozen=True)
class Fallbacks:
    """When a stage turns to its next way. The stagnation tests are what worked on the hard steps."""

    before_coarse_grid: StagnationTest = StagnationTest(iterations=4, factor=20.0)
    """A guess from a coarser grid is cheap, so little slowness is put up with."""
    before_smoothing: StagnationTest = StagnationTest(iterations=4, factor=3.0)
    """Smoothing is dear, so more is."""
    before_smoothing_tables: StagnationTest = StagnationTest(iterations=10, factor=3.0)
    """With the tables of materials it is dearer still, and a coarser grid has other joints and is a poor guide."""
    worst_guess: float = 1e6
    """An extrapolation whose residual is so many times the data has met a steep φ, and is dropped."""
    coarsest_side: int = 16
    """A front crosses so few cells in about the iterations that a coarser grid would take."""
    coarse_tolerance: float = 1e-4
    """The tolerance of a coarse solution, whose error on the fine grid is larger in any case."""
    loosest: float = 4.0
    """A stage is solved again if its residual is so many times the tolerance of a field that fills its range."""
    window_slack: float = 1e-6
    """The most, as a share of the window, by which the solver's error may take u out of it without a new solve."""


FALLBACKS = Fallbacks()


class NewtonSolver:
    """Solves the stages of some terms on their whole mesh, with PETSc's `solvers`, which it only borrows."""

    def __init__(self, terms: Terms, local: LocalTerms, solvers: PetscSolvers) -> None:
        self._terms, self._local, self._mesh, self._prefix = terms, local, local.mesh, solvers.prefix
        self._storage = local.storage
        self._newton, self._assembler = Newton(terms, solvers), Assembler(terms, local)
        self._coarse_parts = ExitStack()
        is_multiscale = any(term.operator.is_multiscale for term in terms)
        self._can_coarsen = (
            is_multiscale and self._storage.is_identity and max(self._mesh.cells) > FALLBACKS.coarsest_side
        )

    @staticmethod
    def fields(terms: Sequence[PlannedTerm], local: Sequence[LocalTerm]) -> float:
        """How many fields it takes. Where ν varies, those include a right side, a factor, and the larger cycle."""
        fields = Newton.fields(terms) + 2 * bool(local)
        if all(term.spec.is_uniform for term in terms):
            return fields
        dimension, others = terms[0].spec.region.grid.dimension, fields + 2 - GeometricMultigrid.fields(1)
        if not all(term.spec.is_symmetric for term in terms):
            return others + DirectedMultigrid.fields(dimension, len(terms)) + 2 * len(terms)
        if not (graded := [term.spec.levy for term in terms if isinstance(term.spec, GradedSpec)]):
            return others + AggregationMultigrid.fields(dimension)
        fields = others + GradedMultigrid.fields(graded[0].frame, [part for levy in graded for part in levy.summands])
        # Fronts cross many narrow cells in a step, and so need all that once more on each coarser grid.
        return fields if any(levy.nonlocal_ for levy in graded) else (fields + dimension + 5) / (1 - 0.5**dimension)

    def solve(self, stage: Stage, guess: Guess, u: np.ndarray) -> StageResult:
        """Put the solution in `u`, which may be one of the fields of the guess."""
        with SOLVER:
            data = self._assembler.measure(stage)
            if not math.isfinite(data.high - data.low):
                return StageResult(None, Work())
            if data.is_at_rest:
                return StageResult(self._rest(stage, data, u), Work())
            return self._solve_and_revise(stage, data, guess, u)

    def _solve_and_revise(self, stage: Stage, data: StageData, guess: Guess, u: np.ndarray) -> StageResult:
        """The size of the solution, its ū and the window for φ are guesses. Solve again until it bears them out."""
        known, work, most = data.usual, Work(), math.inf
        near, may_recentre = stage.near or stage.seen, stage.moving is None and stage.near is not None
        while True:
            window = widened(frozen_at(self._terms, stage.time), stage.gamma, known, (data.low, data.high))
            result = self._iterate(replace(stage, seen=window), data, guess, u, work, most)
            if not result.converged and result.equations.local and self._local.may_be_stiff:
                stage = replace(stage, is_stiff=True)
                result = self._iterate(replace(stage, seen=window), data, [], u, result.work, most)
            if not result.converged:
                self._check_reach(stage, data)
                return StageResult(None, result.work)
            outcome, work, guess = self._finish(result, stage, data, u), result.work, [(1.0, u)]

            # In a long step ρ holds all that the source brings, and is no measure of the solution.
            low, high = data.boundary_values.enclose(min(outcome.low, near[0]), max(outcome.high, near[1]))
            size = self._storage.amount(low, high) * self._mesh.population
            is_loose = result.target >= outcome.residual > FALLBACKS.loosest * stage.tolerance * size
            if is_loose and 0 < FALLBACKS.loosest * size < most:
                most = size
                continue

            # The solution may be far from where it was expected, and have more digits about another ū.
            if may_recentre and outcome.rounding > stage.tolerance * size:
                stage, may_recentre = replace(stage, near=(outcome.low, outcome.high)), False
                better = self._assembler.measure(stage)
                if abs(better.centre - data.centre) > ASSEMBLY.far_from_centre * (outcome.high - outcome.low):
                    data = better
                    continue

            error = (outcome.residual + outcome.rounding) / self._storage.least_capacity(*window)
            slack = min(error, FALLBACKS.window_slack * (window[1] - window[0]))
            if window[0] - slack <= outcome.low and outcome.high <= window[1] + slack:
                return StageResult(self._within(window, outcome, u), work)
            if window == known:  # It can grow no more, and this says why.
                for term in self._terms:
                    term.phi.on(outcome.low, outcome.high)
                window = min(window[0], outcome.low), max(window[1], outcome.high)
            known = window

    def _iterate(
        self, stage: Stage, data: StageData, guess: Guess, v: np.ndarray, spent: Work, most: float = math.inf
    ) -> NewtonResult:
        """Try ever surer ways, until one arrives. Each guess at w is laid out in `v`, which ends as u - ū.

        The tolerance refers to the L1 size of the data, but to `most` if that is less.
        """
        equations, graph, size = self._assembler.assemble(stage, data)
        newton, target = self._newton, stage.tolerance * min(size, most)
        stagnation = FALLBACKS.before_coarse_grid if self._can_coarsen else FALLBACKS.before_smoothing
        stagnation = stagnation if self._storage.is_identity else FALLBACKS.before_smoothing_tables
        if guess:
            with self._mesh.comm.sharing_errors(equations.may_raise):
                self._extrapolate(graph, data.centre, guess, v)
            result = newton.solve(
                equations, v, v, target, replace(stagnation, worst_guess=FALLBACKS.worst_guess), spent
            )
        if not guess or not (result.converged or result.work.newton > spent.newton):
            # The plain guess w = ρ - ū has a residual no larger than the data, however stiff the step.
            plain = np.subtract(equations.rho, equations.centre, out=v)
            result = newton.solve(equations, plain, v, target, stagnation, spent)
        has_front = self._can_coarsen and not result.converged and not graph.is_rough and stage.moving is None
        if has_front and newton.allows(result.work) and self._coarse_grid:
            w = v if self._coarse_grid.guess(stage, equations, graph, v) else result.w
            result = newton.solve(equations, w, v, target, FALLBACKS.before_smoothing, result.work)
        may_fold = equations.local and self._local.may_be_stiff  # That is tried first.
        if not (result.converged or may_fold) and math.isfinite(graph.width):
            result = continue_smoothly(newton, self._mesh, graph, result)
        return result

    def _extrapolate(self, graph: Graph, centre: float, guess: Guess, w: np.ndarray) -> None:
        """Extrapolate w rather than u: errors in u would be multiplied by the stiffness."""
        mesh = self._mesh
        with np.errstate(over="ignore", invalid="ignore"):
            for cells in mesh.chunks():
                maps, origin = graph.at(cells), self._storage.content(centre, cells)
                values = (field[cells] - origin if np.ndim(origin) or origin else field[cells] for _, field in guess)
                unknowns = (maps.unknown(mesh.outside_as(0.0, v, cells)) for v in values)
                combined, (lowest, highest) = sum(factor * w for (factor, _), w in zip(guess, unknowns)), maps.ends
                np.minimum(np.maximum(combined, lowest), highest, out=w[cells])

    @cached_property
    def _coarse_grid(self) -> CoarseGrid | None:
        """Built when first needed. None if an operator has no likeness on a coarser grid."""
        parts = self._coarse_parts
        try:
            with notices.collecting([]):  # Doubts about a mere guess do not concern the user.
                if not (terms := coarsened(self._terms, parts)):
                    return None
                local = self._local.coarsened(terms[0].storage)
        except InputError:
            return None
        parts.callback((solvers := PetscSolvers(terms, self._prefix + "coarse_grid_")).destroy)
        parts.callback((solver := NewtonSolver(terms, local, solvers)).destroy)
        return CoarseGrid(self._terms, terms, solver._solve_roughly)

    def _solve_roughly(self, stage: Stage, v: np.ndarray) -> NewtonResult | None:
        data = self._assembler.measure(stage)
        if data.is_at_rest or not math.isfinite(data.high - data.low):
            return None
        return self._iterate(replace(stage, tolerance=FALLBACKS.coarse_tolerance), data, [], v, Work())

    def _finish(self, result: NewtonResult, stage: Stage, data: StageData, u: np.ndarray) -> Outcome:
        """Turn u - ū into u, and put back what the solver's error has left outside the bounds."""
        storage = self._storage
        if np.ndim(origin := storage.content(data.centre)) or origin:
            u += origin
        self._mesh.blank(u)
        low, high, total = storage.extremes(u)
        if overshoot := max(0.0, data.low - low, high - data.high) * storage.least_capacity(data.low, data.high):
            low, high, total = storage.confine(u, (data.low, data.high))
        flows = by_wall(a - b for a, b in zip_longest(result.equations.inflows, result.last.outflows, fillvalue=0.0))
        return Outcome(
            low, high, total, added(flows, self._local_accounts(result.last.local_total, stage, u)), overshoot,
            residual=result.last.norm, rounding=result.floor, resolution=result.equations.graph.resolution,
        )  # fmt: skip

    def _within(self, window: Range, outcome: Outcome, u: np.ndarray) -> Outcome:
        """Put back what the solver's error has left where φ may be undefined."""
        if window[0] <= outcome.low and outcome.high <= window[1]:
            return outcome
        low, high, total = self._storage.confine(u, window)
        return replace(outcome, low=low, high=high, total=total, rounding=outcome.rounding + abs(total - outcome.total))

    def _rest(self, stage: Stage, data: StageData, u: np.ndarray) -> Outcome:
        centre = data.centre
        total = self._mesh.extremes(self._storage.clip(stage.rho, (centre, centre), out=u))[2]
        if not stage.local_time:
            return Outcome(centre, centre, total, residual=data.distance)
        self._check_reach(stage, data)
        return Outcome(centre, centre, total, self._local_accounts(total - data.total, stage, u))

    def _local_accounts(self, total: float, stage: Stage, u: np.ndarray) -> Accounts:
        return self._local.share_out(total, u, stage.time, stage.local_time, stage.moving)

    def _check_reach(self, stage: Stage, data: StageData) -> None:
        if self._local and stage.local_time:
            rho = self._storage.extremes(stage.rho)[:2]
            self._local.check_reach((data.low, data.high), rho, stage.local_time, stage.time)

    def destroy(self) -> None:
        """Release the PETSc objects, but for the borrowed solvers."""
        self._newton.destroy()
        self._coarse_parts.close()
