"""The time loop's one move: choose a step, take it, and retry it if it fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from parpme.errors import RunError
from parpme.maths.grid import length_at
from parpme.parallel.backends import BACKENDS
from parpme.parallel.layout import Layout
from parpme.parallel.runtime import check_index_width
from parpme.parallel.team import Team
from parpme.scheme import clock, guarantees, memory
from parpme.scheme.data import NO_FORCING, Averager, Forcing, Source
from parpme.scheme.explicit import Explicit, Outcome, Part
from parpme.scheme.implicit import Implicit, Prediction
from parpme.scheme.plan import Plan
from parpme.scheme.state import State

MAX_HALVINGS = 12


def default_epsilon(plan: Plan, low: float, high: float, added: Callable[[], float]) -> float:
    """The width of φ^h's chords: (h/L)^(3/2) times the size of the data, or else of what the source adds."""
    grid = plan.problem.grid
    if plan.time.epsilon is not None:
        return length_at("time.epsilon", plan.time.epsilon, grid.h)
    size = max(abs(low), abs(high)) or (added() if plan.explicit and plan.problem.source else 0) or 1.0
    return size * max(grid.cells) ** -1.5


class Stepper:
    """The fields and operators of a run. Call `start` or `restore`, then `step`.

    Attributes
    ----------
    u
        This rank's values.
    intact
        False if a failed step has overwritten them.
    """

    state: State

    def __init__(self, plan: Plan, team: Team, stops: Sequence[float] = ()) -> None:
        self.plan, self.team = plan, team
        self.grid = grid = plan.problem.grid
        self.clock = clock.Clock(plan.time, grid.h, stops)
        check_index_width(grid.size)
        memory.check_fit(plan, team)
        self.layout = layout = Layout(team, plan.partition, grid.dimension, grid.boundary)
        self.averager = Averager(grid, layout)
        self._source = Source(plan.problem.source, self.averager) if plan.problem.source else None
        self.backends = [BACKENDS[group.backend](layout, group.weights) for group in plan.groups]
        acting = [(backend, group) for backend, group in zip(self.backends, plan.groups) if backend.total > 0]
        explicit = [Part(backend, group.phi, 1 - group.theta) for backend, group in acting if group.theta < 1]
        implicit = [Part(backend, group.phi, group.theta) for backend, group in acting if group.theta > 0]
        self._parts = explicit + implicit
        self._explicit = Explicit(layout, explicit, grid.exterior)
        self._has_explicit = bool(explicit or self._source or not implicit)
        self.implicit = Implicit(implicit, grid.exterior, plan.solver.tolerance) if implicit else None
        self.u, self._rho = layout.field(), layout.field()
        # The last two fields, newest first, and the lengths of the steps from those that are still valid.
        self._earlier = [layout.field(), layout.field()]
        self._gaps: list[float] = []
        self._in_place = not (implicit or plan.adaptive)
        self.intact = True

    @property
    def previous(self) -> np.ndarray | None:
        """The field before the last step, if the step control needs it."""
        return self._earlier[0] if self.plan.adaptive and self._gaps else None

    @property
    def chord(self) -> float:
        """The width of φ^h's chords in the last step, or 0 if it used φ itself."""
        return max((phi.chord for phi in self._explicit.phis), default=0.0)

    @property
    def finished(self) -> bool:
        """Whether the end has been reached."""
        return self.state.time >= self.plan.time.interval[1]

    def start(self) -> None:
        """Begin from the values in `u`."""
        grid = self.grid
        low, high, total = self.layout.extremes(self.u)
        lower, upper = guarantees.with_exterior(grid, low, high)
        mass, norm = total * grid.cell_volume, self.layout.distance(self.u, grid.exterior) * grid.cell_volume
        epsilon = default_epsilon(self.plan, lower, upper, self._added)
        self.state = State(self.plan.time.interval[0], low, high, lower, upper, mass, mass, norm, epsilon)
        self._check_first_step()

    def _added(self) -> float:
        whole = self._source.over(*self.plan.time.interval) if self._source else NO_FORCING
        return max(-whole.low, whole.high)

    def restore(self, state: State, read_previous: Callable[[np.ndarray], bool]) -> None:
        """Continue from the values in `u`."""
        self.state = state
        self._gaps = [state.last_step] if self.plan.adaptive and read_previous(self._earlier[0]) else []
        if not self.finished:
            self._check_first_step()

    def _check_first_step(self) -> None:
        for part in self._parts:
            part.phi.on(*guarantees.reachable(self.grid, self.state, NO_FORCING))
        self.clock.check_first_step(self.state.time, self._limit(NO_FORCING))

    def _limit(self, forcing: Forcing) -> float:
        bounds = guarantees.envelope(self.state, forcing)
        return self._explicit.prepare(self.state.epsilon, bounds, guarantees.reachable(self.grid, self.state, forcing))

    def step(self) -> None:
        """Take one step."""
        plan, failures = self.plan, 0
        proposal = self.state.next_step or (self._first_proposal() if plan.adaptive else math.inf)
        while True:
            t = self.state.time
            shortest = 64 * math.ulp(t)  # An initial layer may be over sooner than t can tell.
            end, dt, forcing, courant = self._choose(max(proposal, shortest))
            stages = self._attempt(dt, forcing, courant)
            error = self._error(dt, forcing) if stages and plan.adaptive else 0.0
            if stages and not (error > 1 and dt > 2 * shortest):
                break
            self.state.rejected_steps += 1
            if not stages:
                self.state.failed_solves += 1
                failures += 1
                if failures > MAX_HALVINGS:
                    raise RunError(
                        f"Newton's method did not converge at t = {t:g}, even with a step of {dt:.3g}. Raise "
                        "solver.tolerance, or remove PETSc options that limit the solver; -snes_monitor shows more."
                    )
            proposal = clock.adapted(dt, error) if stages else dt / 2

        state = guarantees.account(self.grid, self.state, forcing, stages, courant)
        if plan.adaptive:
            following = clock.adapted(dt, error)
            # A step that was cut short to land on a stop says little about a longer one.
            proposal = max(following, proposal) if following >= dt and dt < 0.99 * proposal else following
        elif not failures:
            proposal = 2 * proposal if dt > 0.49 * proposal else math.inf
        self.state = replace(
            state, time=end, step=state.step + 1, last_step=dt, next_step=proposal if proposal < math.inf else 0.0
        )
        if not self._in_place:
            self.u, self._earlier = self._earlier[1], [self.u, self._earlier[0]]
            self._gaps = [dt, *self._gaps[:1]]
        self.intact = True

    def _first_proposal(self) -> float:
        """The time in which the finest mode changes, going by φ's mean slope."""
        low, high = guarantees.reachable(self.grid, self.state, NO_FORCING)
        rate = sum(p.share * p.backend.total * (p.phi.at(high) - p.phi.at(low)) for p in self._parts)
        return clock.rounded((high - low) / rate) if 0 < rate < math.inf else math.inf

    def _choose(self, longest: float) -> tuple[float, float, Forcing, float]:
        """The end of a step that the CFL limit allows, its length, its forcing, and its length over the limit."""
        time, t = self.plan.time, self.state.time
        automatic = time.monotone and not self.clock.is_given
        if not self.clock.is_given and self._source and self._source.varies:
            longest = min(longest, (time.interval[1] - time.interval[0]) / 100)  # Or a pulse could pass unseen.
        if automatic:
            longest = min(longest, clock.SAFETY * self._limit(NO_FORCING))
        while True:
            end = self.clock.target(t, longest)
            if not end > t:
                raise RunError(
                    f"the step at t = {t:g} is too short to change t. Raise time.tolerance, or use theta = 1."
                )
            forcing = self._source.over(t, end) if self._source else NO_FORCING
            limit = self._limit(forcing)
            if end - t <= limit * (1 + 1e-9) + 4 * math.ulp(end):  # A step at the limit, up to the rounding of t.
                return end, min(end - t, limit), forcing, min((end - t) / limit, 1.0)
            if not time.monotone:
                return end, end - t, forcing, (end - t) / limit if limit else math.inf
            if not automatic:
                raise clock.cfl_refusal(end - t, limit, time, t)
            longest = max(clock.SAFETY * limit, (end - t) / 4)

    def _attempt(self, dt: float, forcing: Forcing, courant: float) -> list[Outcome]:
        """Compute the new field into the oldest one's memory, or in place. Empty if Newton's method failed."""
        state, stages = self.state, []
        prediction = self._prediction(dt)
        new = self.u if self._in_place else self._earlier[1]
        self._gaps, self.intact = self._gaps[:1], not self._in_place
        rho = self.u
        if self._has_explicit:
            rho = self._rho if self.implicit else new
            if rho is not self.u:
                rho[:] = self.u
            low, high = guarantees.with_exterior(self.grid, state.minimum, state.maximum)
            after = (low + forcing.low, high + forcing.high) if courant <= 1 else (-math.inf, math.inf)
            stages.append(self._explicit.advance(rho, dt, forcing, (low, high), after))
            if not math.isfinite(stages[0].total):
                return stages
        if self.implicit:
            newton = self.implicit.newton
            before = newton.iterations, newton.jacobian.iterations
            outcome = self.implicit.solve(rho, new, dt, prediction)
            state.newton_iterations += newton.iterations - before[0]
            state.krylov_iterations += newton.jacobian.iterations - before[1]
            return [*stages, outcome] if outcome else []
        return stages

    def _prediction(self, dt: float) -> Prediction:
        """Lagrange extrapolation from the earlier fields, unless the step is much longer than theirs."""
        count = 1 + len(self._gaps) if self._gaps and dt <= 4.1 * min(self._gaps) else 1
        times = [0.0, *(-np.cumsum(self._gaps))][:count]
        factors = [math.prod((dt - s) / (t - s) for s in times if s != t) for t in times]
        return list(zip(factors, [self.u, *self._earlier]))

    def _error(self, dt: float, forcing: Forcing) -> float:
        """The step's estimated L1 error over what the tolerance allows.

        It is the distance from the linear extrapolation, as in Milne's device, but no more than all that
        diffusion did: that serves for the first step, and when a source is switched on.
        """
        new, old, older = self._earlier[1], self.u, self._earlier[0]
        ratio = dt / self._gaps[0] if self._gaps else 0.0
        sums = np.zeros(3)
        for cells in self.layout.chunks():
            change = new[cells] - old[cells]
            diffused = change - forcing.factor * forcing.values[cells] if forcing.factor else change
            surprise = change - ratio * (old[cells] - older[cells]) if ratio else diffused
            sums += [np.abs(part).sum() for part in (diffused, surprise, new[cells] - self.grid.exterior)]
        whole, surprise, norm = (value * self.grid.cell_volume for value in self.team.sum(*sums))
        estimate = min(whole, surprise * ratio / (1 + ratio)) if ratio else whole
        # A solution that dies out is measured against what it was, or the steps would never grow.
        allowed = self.plan.time.tolerance * max(norm, 1e-3 * max(self.state.largest_norm, self.state.data_norm))
        noise = min(10 * self.plan.solver.tolerance, 1e-7) * norm
        error = estimate / max(allowed, noise) if estimate else 0.0
        if error <= 1:
            self.state.largest_norm = max(self.state.largest_norm, norm)
        return error

    def destroy(self) -> None:
        """Release the PETSc objects."""
        if self.implicit:
            self.implicit.destroy()
        for backend in self.backends:
            backend.destroy()
