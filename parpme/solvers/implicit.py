"""Solve an implicit stage.

First by Newton's method from a guess; when that is slow, from the solution on a coarser grid; and when
that is not enough, with smoothing.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from parpme import notices
from parpme.distributed.timing import SOLVER
from parpme.errors import InputError
from parpme.linalg.surrogate import is_multiscale
from parpme.model.region import Range
from parpme.solvers.aggregation import AggregationMultigrid
from parpme.solvers.assembly import Assembler, Data
from parpme.solvers.graph import Graph
from parpme.solvers.multigrid import GeometricMultigrid
from parpme.solvers.newton import Attempt, Newton, Patience
from parpme.solvers.reaction import Reaction
from parpme.solvers.sequencing import Coarser
from parpme.solvers.smoothing import continue_smoothly
from parpme.solvers.stage import Guess, Outcome, Stage, StageResult, Terms, Work
from parpme.solvers.window import widened

HASTY = Patience(span=4, gain=20.0)
PATIENT = Patience(span=4, gain=3.0)
COARSEST = 16
LOOSEST = 4.0
"""A residual may be this many times the tolerance of a field that fills the range of the solution."""


class StageSolver:
    """Solves u - γ Σ weight · L[φ(u)] = ρ, perhaps with a `reaction`, to a relative `tolerance`.

    `prefix` is for PETSc's options. An `earlier` solver hands over its PETSc objects, and is then spent.
    """

    def __init__(
        self,
        terms: Terms,
        tolerance: float,
        reaction: Reaction | None = None,
        prefix: str = "",
        earlier: "StageSolver | None" = None,
    ) -> None:
        self._reaction, self._prefix = reaction, prefix
        self._terms, self.tolerance, self._layout = terms, tolerance, terms[0].operator.layout
        self.newton: Newton = Newton(terms, prefix, earlier.newton if earlier else None)
        if earlier:
            earlier._destroy_coarser()
        self._can_coarsen = max(self._layout.cells) > COARSEST and any(is_multiscale(t.operator) for t in terms)
        self._assembler = Assembler(terms, reaction)

    @staticmethod
    def fields(terms: int) -> float:
        """How many fields it takes for that many terms, in a plain box."""
        return Newton.fields(terms)

    @staticmethod
    def further_fields(dimension: int) -> float:
        """How many more it may take on a domain: a right side, a factor, and the larger multigrid cycle."""
        return 2 + AggregationMultigrid.fields(dimension) - GeometricMultigrid.fields(1)

    def solve(self, stage: Stage, guess: Guess, u: np.ndarray) -> StageResult:
        """Put the solution in `u`, which may be one of the fields of the guess."""
        with SOLVER:
            data = self._assembler.measure(stage)
            if not math.isfinite(data.high - data.low):
                return StageResult(None, Work())
            if data.is_at_rest:
                return StageResult(self._rest(stage, data, u), Work())
            window, work, most = data.surroundings.enclose(*stage.seen), Work(), math.inf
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
                outcome, work, guess = self._finish(attempt, data, u), attempt.work, [(1.0, u)]
                # In a long step ρ holds all that the source brings, and is no measure of the solution.
                low, high = data.surroundings.enclose(min(outcome.low, near[0]), max(outcome.high, near[1]))
                size = (high - low) * self._layout.population
                is_loose = attempt.target >= outcome.residual > LOOSEST * self.tolerance * size
                if is_loose and 0 < LOOSEST * size < most:
                    window, most = known, size
                    continue
                if outcome.rounding > self.tolerance * size and may_recentre:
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
        self._layout.blank(u)
        total = centre * self._layout.population
        if not stage.reacting:
            return Outcome(centre, centre, total, residual=data.distance)
        self._check_reach(stage, data)
        return Outcome(centre, centre, total, reacted=total - data.total)

    def _check_reach(self, stage: Stage, data: Data) -> None:
        if self._reaction and stage.reacting:
            rho = self._layout.extremes(stage.rho)[:2]
            self._reaction.check_reach((data.low, data.high), rho, stage.reacting, stage.time)

    def _within(self, window: Range, outcome: Outcome, u: np.ndarray) -> Outcome:
        """Put back what the solver's error has left where φ may be undefined."""
        if window[0] <= outcome.low and outcome.high <= window[1]:
            return outcome
        low, high, total = self._layout.extremes(u.clip(*window, out=u))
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
        newton, target = self.newton, self.tolerance * min(size, most)
        patience = HASTY if self._can_coarsen else PATIENT
        if guess:
            self._extrapolate(graph, data.centre, guess, v)
            attempt = newton.solve(equations, v, v, target, replace(patience, worst=1e6), spent)
        if not guess or not (attempt.converged or attempt.work.newton > spent.newton):
            # The plain guess w = ρ - ū has a residual no larger than the data, however stiff the step.
            plain = np.subtract(equations.rho, data.centre, out=v)
            attempt = newton.solve(equations, plain, v, target, patience, spent)
        has_front = self._can_coarsen and not attempt.converged and not graph.is_rough and stage.moving is None
        if has_front and newton.allows(attempt.work) and self._coarser:
            w = v if self._coarser.guess(stage, equations, graph, v) else attempt.w
            attempt = newton.solve(equations, w, v, target, PATIENT, attempt.work)
        if not attempt.converged and not equations.gain and np.isfinite(graph.ends[1] - graph.ends[0]):
            attempt = continue_smoothly(newton, self._layout, attempt)
        return attempt

    def _extrapolate(self, graph: Graph, centre: float, guess: Guess, w: np.ndarray) -> None:
        """Extrapolate w rather than u: errors in u would be multiplied by the stiffness."""
        layout = self._layout
        with layout.comm.sharing_errors(), np.errstate(over="ignore", invalid="ignore"):
            for cells in layout.chunks():
                local = graph.at(cells)
                values = (field[cells] - centre if centre else field[cells] for _, field in guess)
                unknowns = (local.unknown(layout.outside_as(0.0, v, cells)) for v in values)
                combined, (lowest, highest) = sum(factor * w for (factor, _), w in zip(guess, unknowns)), local.ends
                np.minimum(np.maximum(combined, lowest), highest, out=w[cells])

    def _finish(self, attempt: Attempt, data: Data, u: np.ndarray) -> Outcome:
        """Turn u - ū into u, and put back what the solver's error has left outside the bounds."""
        if data.centre:
            u += data.centre
        self._layout.blank(u)
        low, high, total = self._layout.extremes(u)
        overshoot = max(0.0, data.low - low, high - data.high)
        if overshoot:
            low, high, total = self._layout.extremes(u.clip(data.low, data.high, out=u))
        inflows = attempt.equations.inflows
        return Outcome(
            low=low, high=high, total=total, outflow=attempt.last.outflow - sum(inflows),
            inflows=tuple(np.subtract(inflows, attempt.last.by_wall).tolist()), overshoot=overshoot,
            reacted=attempt.last.reacted,
            residual=attempt.last.norm, rounding=attempt.floor, resolution=attempt.equations.graph.resolution,
        )  # fmt: skip

    @cached_property
    def _coarser(self) -> Coarser | None:
        """Built when first needed. None if the operator has no likeness on a coarser grid."""
        try:
            with notices.collecting([]):  # Doubts about a mere guess do not concern the user.
                return Coarser(self._terms, self._like)
        except InputError:
            return None

    def _like(self, terms: Terms) -> "StageSolver":
        reaction = self._reaction and Reaction(self._reaction.function, terms[0].operator.layout)
        return StageSolver(terms, 1e-4, reaction, self._prefix + "coarse_grid_")

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.newton.destroy()
        self._destroy_coarser()

    def _destroy_coarser(self) -> None:
        if coarser := vars(self).get("_coarser"):
            coarser.destroy()
