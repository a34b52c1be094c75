"""The time loop's one move: choose a step, take it, and retry it if it fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from parpme.errors import RunError
from parpme.maths.grid import length_at
from parpme.parallel.backends import BACKENDS
from parpme.parallel.layout import Layout
from parpme.parallel.team import Team
from parpme.scheme import clock, guarantees, memory
from parpme.scheme.data import NO_FORCING, Averager, Forcing, Source
from parpme.scheme.explicit import Explicit, Outcome, Part
from parpme.scheme.implicit import Implicit
from parpme.scheme.plan import Plan
from parpme.scheme.state import State
from parpme.scheme.trail import Trail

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
    intact
        False if a failed step has overwritten `u`.
    """

    state: State

    def __init__(self, plan: Plan, team: Team, stops: Sequence[float] = ()) -> None:
        self.plan, self.team = plan, team
        self.grid = grid = plan.problem.grid
        self.clock = clock.Clock(plan.time, grid.h, stops)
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
        self._trail, self._rho = Trail(layout), layout.field()
        self._in_place = not (implicit or plan.adaptive)
        self.intact = True

    @property
    def u(self) -> np.ndarray:
        """This rank's values."""
        return self._trail.now

    @property
    def previous(self) -> np.ndarray | None:
        """The field before the last step, if the step control needs it."""
        return self._trail.previous if self.plan.adaptive and self._trail.gaps else None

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
        self._trail.gaps = [state.last_step] if self.plan.adaptive and read_previous(self._trail.previous) else []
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
            error = self._error(dt, forcing, stages[-1]) if stages and plan.adaptive else 0.0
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
            self._trail.accept(dt)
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
        """Compute the new field into the trail, or in place. Empty if Newton's method failed."""
        state, stages = self.state, []
        prediction, self.intact = self._trail.predict(dt), not self._in_place
        new = self.u if self._in_place else self._trail.coming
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

    def _error(self, dt: float, forcing: Forcing, outcome: Outcome) -> float:
        """The step's estimated L1 error over what the tolerance allows."""
        grid, state = self.grid, self.state
        centre = grid.exterior if grid.boundary == "exterior" else outcome.total / grid.size
        estimate, norm = (value * grid.cell_volume for value in self._trail.judge(dt, forcing, centre))
        # A solution that dies out is measured against what it was, or the steps would never grow.
        allowed = self.plan.time.tolerance * max(norm, 1e-3 * state.largest_norm)
        noise = min(10 * self.plan.solver.tolerance, 1e-7) * norm + 1e-13 * abs(centre) * grid.size * grid.cell_volume
        error = estimate / max(allowed, noise, 1e-300)
        if error <= 1:
            state.largest_norm = max(state.largest_norm, norm)
        return error

    def destroy(self) -> None:
        """Release the PETSc objects."""
        if self.implicit:
            self.implicit.destroy()
        for backend in self.backends:
            backend.destroy()
