"""The time loop's one move: choose a step, take it, and retry it if it fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parpme.errors import RunError
from parpme.maths.phi.base import EPS
from parpme.parallel.backends import BACKENDS
from parpme.parallel.layout import Layout
from parpme.parallel.team import Team
from parpme.scheme import clock, guarantees, memory
from parpme.scheme.chords import default_epsilon
from parpme.scheme.data import Averager
from parpme.scheme.explicit import Explicit, Outcome, Part
from parpme.scheme.implicit import NEGLIGIBLE, Implicit
from parpme.scheme.pace import Pace
from parpme.scheme.plan import Plan
from parpme.scheme.source import NO_FORCING, Forcing, source_on
from parpme.scheme.state import State
from parpme.scheme.survey import WINDOWS
from parpme.scheme.trail import Trail

MAX_HALVINGS = 12
FADED = 1e-3
"""A solution smaller than this share of what it was is measured against that share."""
RISING = 0.03
"""The same for what a source is about to make it."""


@dataclass(frozen=True)
class Step:
    """A step that may be tried: `courant` is its length over the CFL limit, and `cause` what cut it short."""

    end: float
    dt: float
    forcing: Forcing
    courant: float
    cause: str | None


class Stepper:
    """The fields and operators of a run. Call `start` or `restore`, then `step`.

    Attributes
    ----------
    intact
        False if a failed step has overwritten `u`.
    in_place
        Whether steps overwrite `u` as they go.
    """

    state: State

    def __init__(self, plan: Plan, team: Team, stops: Sequence[float] = ()) -> None:
        self.plan, self.team = plan, team
        self.grid = grid = plan.problem.grid
        (start, end), source, moments = plan.time.interval, plan.problem.source, plan.problem.source_times
        landings = [t for t in moments if start < t < end and plan.time.step == "auto"]
        self.clock, self.pace = clock.Clock(plan.time, grid.h, [*stops, *landings]), Pace(end)
        memory.check_fit(plan, team)
        self.layout = layout = Layout(team, plan.partition, grid.dimension, grid.boundary)
        self.averager = Averager(grid, layout)
        self._source = source_on(source, self.averager, (start, end), moments) if callable(source) else None
        self.backends = [BACKENDS[group.backend](layout, group.weights) for group in plan.groups]
        acting = [(backend, group) for backend, group in zip(self.backends, plan.groups) if backend.total > 0]
        explicit = [Part(backend, group.phi, 1 - group.theta) for backend, group in acting if group.theta < 1]
        implicit = [Part(backend, group.phi, group.theta) for backend, group in acting if group.theta > 0]
        groups = [group for _, group in acting if group.theta > 0]
        self._parts = explicit + implicit
        self._explicit = Explicit(layout, explicit, grid.exterior)
        self._has_explicit = bool(explicit or self._source or not implicit)
        self.implicit = Implicit(grid, groups, implicit, plan.solver.tolerance) if implicit else None
        self._trail, self._rho = Trail(layout), layout.field()
        self.in_place = not (implicit or plan.adaptive)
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
    def coarse_chord(self) -> float:
        """The width of φ^h's chords, if they made it another function on the range that u has now; else 0."""
        low, high = guarantees.reachable(self.grid, self.state, NO_FORCING)
        for used, part in zip(self._explicit.phis, self._parts):
            if 1e3 * used.resolution < high - low < 10 * used.chord:
                rise, true = (phi.at(high) - phi.at(low) for phi in (used, part.phi))
                if low <= 0 <= high and not used.resolution or abs(rise - true) > 0.1 * true:
                    return used.chord
        return 0.0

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
        epsilon = default_epsilon(self.plan, lower, upper, self._source.survey if self._source else None)
        self.state = State(self.plan.time.interval[0], low, high, lower, upper, mass, mass, norm, epsilon)
        self._check_first_step()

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
        epsilon = self.state.epsilon or default_epsilon(self.plan, *bounds, None) or math.inf
        return self._explicit.prepare(epsilon, bounds, guarantees.reachable(self.grid, self.state, forcing))

    def step(self) -> None:
        """Take one step."""
        plan, failures, t = self.plan, 0, self.state.time
        proposal = self.state.next_step or (self._first_proposal() if plan.adaptive else math.inf)
        shortest = 64 * math.ulp(t)  # An initial layer may be over sooner than t can tell.
        while True:
            step = self._choose(max(proposal, shortest))
            dt, stages = step.dt, self._attempt(step.dt, step.forcing, step.courant)
            error = self._error(dt, step.forcing, stages[-1]) if stages and plan.adaptive else 0.0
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

        state = guarantees.account(self.grid, self.state, step.forcing, stages, step.courant)
        if step.cause or plan.adaptive or proposal < math.inf:
            self.pace.note(t, step.end, step.cause or ("error" if plan.adaptive and not failures else "solver"))
        if plan.adaptive:
            following = clock.adapted(dt, error)
            # A step that was cut short to land on a stop says little about a longer one.
            landed = following >= dt and dt < 0.99 * proposal and step.cause != "source"
            proposal = max(following, proposal) if landed else following
        elif not failures:
            proposal = 2 * proposal if dt > 0.49 * proposal else math.inf
        self.state = replace(
            state, time=step.end, step=state.step + 1, last_step=dt, next_step=proposal if proposal < math.inf else 0.0
        )
        if not self.in_place:
            self._trail.accept(dt)
        self.intact = True

    def _first_proposal(self) -> float:
        """The time in which the finest mode changes, going by φ's mean slope."""
        low, high = guarantees.reachable(self.grid, self.state, NO_FORCING)
        rate = sum(p.share * p.backend.total * (p.phi.at(high) - p.phi.at(low)) for p in self._parts)
        return (high - low) / rate if 0 < rate < math.inf else math.inf

    def _choose(self, longest: float) -> Step:
        """A step that the CFL limit allows; if it is automatic, also one that follows the source."""
        time, t = self.plan.time, self.state.time
        automatic, most_hidden, cause = time.monotone and not self.clock.is_given, math.inf, None
        span = time.interval[1] - time.interval[0]
        if not self.clock.is_given and self._source and self._source.varies:
            longest, most_hidden = min(longest, span / WINDOWS), self._most_hidden(self._source.survey.coming(t))
        if automatic and (safe := clock.SAFETY * self._limit(NO_FORCING)) < longest:
            longest, cause = safe, "chord" if any(phi.chord for phi in self._explicit.phis) else "cfl"
        while True:
            end = self.clock.target(t, longest)
            if not end > t:
                raise RunError(
                    f"the step at t = {t:g} is too short to change t. Raise time.tolerance, or use theta = 1."
                )
            if end - t < max(1e-13 * span, 256 * math.ulp(t)):  # A jump in a source that has nothing to go by.
                most_hidden = math.inf
            forcing = self._source.over(t, end, most_hidden) if self._source else NO_FORCING
            if forcing.hidden > most_hidden:
                longest, cause = (end - t) / 2, "source"
                continue
            limit = self._limit(forcing)
            if end - t <= limit * (1 + 1e-9) + 4 * math.ulp(end):  # A step at the limit, up to the rounding of t.
                return Step(end, min(end - t, limit), forcing, min((end - t) / limit, 1.0), cause)
            if not time.monotone:
                return Step(end, end - t, forcing, (end - t) / limit if limit else math.inf, cause)
            if not automatic:
                raise clock.cfl_refusal(end - t, limit, time, t)
            longest, cause = max(clock.SAFETY * limit, (end - t) / 4), cause or "cfl"

    def _most_hidden(self, coming: float) -> float:
        """How much of the source's doing a step may hide: no more than the error that the whole run is to have."""
        (low, high), seen = guarantees.reachable(self.grid, self.state, NO_FORCING), self.state.seen
        size = max(high - low, FADED * (seen[1] - seen[0]), FADED * coming)
        return 0.1 * math.sqrt(self.plan.time.tolerance) * size + 16 * EPS * max(-low, high) + NEGLIGIBLE

    def _attempt(self, dt: float, forcing: Forcing, courant: float) -> list[Outcome]:
        """Compute the new field into the trail, or in place. Empty if Newton's method failed."""
        state, stages = self.state, []
        prediction, self.intact = self._trail.predict(dt), not self.in_place
        new = self.u if self.in_place else self._trail.coming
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
            outcome = self.implicit.solve(rho, new, dt, state.seen, prediction)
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
        allowed = self.plan.time.tolerance * max(norm, FADED * state.largest_norm)
        if self._source and self._source.varies and forcing.size:
            # Nor would they while a pulse rises from almost nothing: what it adds is measured against its height.
            added = abs(forcing.factor) * self.layout.distance(forcing.values) * grid.cell_volume
            window = (self.plan.time.interval[1] - self.plan.time.interval[0]) / WINDOWS
            growth = self._source.survey.coming(state.time) / window / ((forcing.size + forcing.hidden) / dt)
            allowed = max(allowed, min(self.plan.time.tolerance * RISING * growth * norm, 4 * added))
        blur = 32 * (EPS * abs(centre) + outcome.resolution) * grid.size * grid.cell_volume
        noise = min(10 * self.plan.solver.tolerance, 1e-7) * norm + blur
        error = estimate / max(allowed, noise, 10 * NEGLIGIBLE * grid.cell_volume)
        if error <= 1:
            state.largest_norm = max(state.largest_norm, norm)
        return error

    def destroy(self) -> None:
        """Release the PETSc objects."""
        if self.implicit:
            self.implicit.destroy()
        for backend in self.backends:
            backend.destroy()
