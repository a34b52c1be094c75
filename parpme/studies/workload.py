"""How much work a run is: its steps, their stages or iterations, and the cells where something happens.

The counts come from a pilot, which is the same case on a coarse grid. What depends on h is scaled to the real one.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.distributed.partition import Partition
from parpme.errors import InputError, RunError
from parpme.model.region import Range
from parpme.model.settings import Solver, Time
from parpme.run.attempts import rehearsed_tolerance
from parpme.run.initial import initial_function
from parpme.solvers.cropping import CROPPING
from parpme.stepping.choice import CHOICE
from parpme.stepping.clock import CLOCK
from parpme.stepping.methods.legendre import RKL
from parpme.stepping.methods.legendre_stages import stages_for
from parpme.stepping.plan import Plan
from parpme.stepping.planning import plan_for
from parpme.stepping.stepper import Stepper
from parpme.studies.miniature import Miniatures, TimedStep, alone, coarse_grid, running, timed_step
from parpme.system.system import step_limit


@dataclass(frozen=True)
class PilotTuning:
    """The sizes of pilots. They trade the time of a prediction against its quality."""

    cells: int = 2**14
    """A step on so many takes milliseconds, so that most pilots reach their end."""
    explicit_side: int = 2**9
    """The most cells along an axis where a CFL limit applies, as the steps then number like the square of that."""
    least_covered: float = 0.25
    fewer_cells: int = 4
    """Early steps are often the hardest. A pilot that covers less of the run is repeated on so many times fewer."""
    finer_cells: int = 2**18
    finer_steps: int = 4
    """Newton's method needs more iterations where a front crosses more cells. So many steps on so many show that."""
    quiet_change: float = 1e-6
    """A cell is taken for quiet if it changes by less than this share of the largest change."""


PILOT = PilotTuning()
MANY_STEPS = 1000
"""More than any timing takes."""


class StepKind(Enum):
    """The kinds of step, each with the unit in which its work is counted."""

    EXPLICIT = "try"
    STABILISED = "stage"
    IMPLICIT = "Newton iteration"

    def units(self, step: TimedStep, terms: int) -> float:
        """How many of those a step with so many operators has taken."""
        counts = {StepKind.STABILISED: step.applications / max(terms, 1), StepKind.IMPLICIT: step.newton}
        return max(counts.get(self, 0), step.tries)


@dataclass(frozen=True)
class Workload:
    """The work of a run on its real grid.

    Attributes
    ----------
    steps, length
        How many steps it takes, and their mean length.
    covered
        The share of the run's time that the pilot has crossed. The rest is taken to go on like its last steps.
    units
        Those of the `kind` in a mean step.
    limits
        A mean step's length over the explicit limit.
    values
        The range of u over the run.
    background
        The value of the quiet cells.
    activity
        For each of the pilot's cells [z, y, x], the share of the steps in which it has changed.
    """

    kind: StepKind
    steps: float
    length: float
    covered: float
    units: float
    limits: float
    values: Range
    background: float
    activity: np.ndarray

    def busiest_share(self, partition: Partition) -> float:
        """The largest share of active cells that any block has."""
        means = self.activity
        for axis, cuts in enumerate(partition.cuts):
            edges = np.linspace(0, cuts[-1], means.shape[axis] + 1)
            overlaps = (np.minimum(cuts[1:, None], edges[1:]) - np.maximum(cuts[:-1, None], edges[:-1])).clip(0)
            means = np.moveaxis(np.tensordot(overlaps / np.diff(cuts)[:, None], means, (1, axis)), 0, axis)
        return min(float(means.max()), 1.0)

    def boxed_share(self, shape: Sequence[int]) -> float:
        """The share of a grid that cropping keeps in a mean step: a box round the active cells, with a margin."""
        lines = (np.moveaxis(self.activity, axis, 0) for axis in range(3))
        sides = (float(line.reshape(len(line), -1).max(axis=1).mean()) for line in lines)
        share = math.prod(min(side + CROPPING.side_multiple / n, 1.0) for side, n in zip(sides, shape))
        return share if share <= CROPPING.largest_share else 1.0


class _Carried(NamedTuple):
    """A step of the pilot. It stands for `weight` real ones, each of so many explicit `limits`."""

    step: TimedStep
    length: float
    weight: float
    limits: float


def _carried(stepper: Stepper, real: Plan) -> _Carried:
    """Take a step. The explicit limit on the real grid is shorter by the ratio of the ν."""
    before, system = stepper.state, stepper.system
    rates = [sum(term.spec.rate for term in plan.equation.terms) for plan in (real, stepper.plan)]
    stiffening = rates[0] / rates[1] if rates[1] else 1.0
    is_limited = real.time.monotone and real.time.step == "auto"
    limit = CHOICE.cfl_share * system.cfl(before).limit / stiffening if is_limited else math.inf
    step = timed_step(stepper)
    after = stepper.state
    length, count = after.last_step, max(after.last_step / limit, 1.0) if limit else 1.0
    values = min(before.minimum, after.minimum), max(before.maximum, after.maximum)
    terms = [
        (term.with_phi(term.phi.on(*values)), term.operator.spectral_radius(1.0) / 2 * stiffening)
        for term in system.implicit
    ]
    stable = step_limit(terms, *values)
    return _Carried(step, length, count, length / count / stable if stable else math.inf)


def _coarse_plan(real: Plan, miniatures: Miniatures, size: int) -> Plan:
    """The same run on at most so many cells, with any backend."""
    grid, settings = coarse_grid(real.problem.grid, size), real.time
    given = initial_function(real.problem.initial, settings.interval[0])
    initial = miniatures.averaged("initial", given, grid.cells)
    if callable(given) and initial.min() == initial.max():  # The samples may have missed a speck, which a run finds.
        initial = given
    if step := settings.fixed_step(real.problem.grid.h):
        settings = replace(settings, step=step)
    return plan_for(miniatures.on(grid, initial), settings, Solver(tolerance=real.solver.tolerance), 1, frozenset())


def in_steps_of(plan: Plan, length: float) -> Time:
    """Its settings with a given step, unless a CFL limit or the search for a steady state has to choose it."""
    if plan.time.is_steady or plan.equation.explicit:
        return plan.time
    start = plan.time.interval[0]
    end = start + MANY_STEPS * length
    return replace(plan.time, start=start, end=end, step=length, grid=None, accuracy=None, tolerance=None)


def _newton_growth(real: Plan, pilot: Plan, miniatures: Miniatures, length: float) -> float:
    """The Newton iterations on the real grid over those of the pilot, if each halving of h adds equally many."""
    grid, coarse = real.problem.grid, pilot.problem.grid
    finer = coarse_grid(grid, PILOT.finer_cells)
    if not finer.h < coarse.h:
        return 1.0
    counts = []
    for plan in (pilot, _coarse_plan(real, miniatures, PILOT.finer_cells)):
        solver = Solver(tolerance=pilot.solver_tolerance)
        with running(plan_for(plan.problem, in_steps_of(plan, length), solver, 1, frozenset())) as stepper:
            steps = [timed_step(stepper) for _ in range(PILOT.finer_steps) if not stepper.finished]
        counts.append(max(fmean(step.newton for step in steps), 1))
    return 1 + max(counts[1] / counts[0] - 1, 0.0) * math.log(coarse.h / grid.h) / math.log(coarse.h / finer.h)


def _given_steps(real: Plan, stops: list[float]) -> float | None:
    """How many steps there are, if they are given."""
    settings, (start, end) = real.time, real.time.interval
    if settings.grid is not None:
        return len({t for t in (*settings.grid, *stops, end) if start < t <= end})
    if length := settings.fixed_step(real.problem.grid.h):
        return float(np.ceil(np.diff(sorted({start, *stops, end})) / length * (1 - CLOCK.slack)).sum())
    return None


def _continued(steps: list[_Carried], left: float) -> list[_Carried]:
    """Some steps, whose last quarter also stands for the time that is left."""
    first = len(steps) - math.ceil(len(steps) / 4)
    factor = 1 + left / sum(step.length for step in steps[first:])
    return steps[:first] + [s._replace(length=s.length * factor, weight=s.weight * factor) for s in steps[first:]]


class _Pilot(NamedTuple):
    """The steps of a coarse run, and what it has found for a `Workload`."""

    plan: Plan
    steps: list[_Carried]
    covered: float
    values: Range
    background: float
    activity: np.ndarray


def _pilot(real: Plan, plan: Plan, stops: list[float], seconds: float) -> _Pilot:
    """Step a coarse plan for so long. One with an accuracy has as long again to find its tolerance."""
    if real.time.accuracy:
        deadline = time.thread_time() + seconds
        with notices.collecting([]):
            tolerance = rehearsed_tolerance(plan, alone(), stops, lambda: time.thread_time() > deadline)
        plan = replace(plan, tolerance=tolerance)
    with running(plan, stops) as stepper:
        mesh, first, began = stepper.system.mesh, stepper.u.copy(), time.thread_time()
        steps: list[_Carried] = []
        changes, values = np.zeros(mesh.size), (stepper.state.minimum, stepper.state.maximum)
        while not steps or not (stepper.finished or time.thread_time() > began + seconds):
            before = stepper.u.copy()
            steps.append(_carried(stepper, real))
            if len(steps) == 1:  # It may have compiled kernels.
                began = time.thread_time()
            change = np.nan_to_num(np.abs(stepper.u - before))
            changes += steps[-1].weight * (change > PILOT.quiet_change * change.max())
            values = min(values[0], stepper.state.minimum), max(values[1], stepper.state.maximum)
        (start, end), reached = real.time.interval, stepper.state.time
        covered = 1.0 if stepper.finished else (reached - start) / (end - start)
    activity = (changes / sum(step.weight for step in steps)).reshape(mesh.shape)
    background = float(first[np.nanargmin(np.where(np.isnan(first), np.nan, changes))])
    steps = _continued(steps, end - reached) if covered < 1 and not real.time.is_steady else steps
    return _Pilot(plan, steps, covered, values, background, activity)


def workload_of(real: Plan, stops: list[float], miniatures: Miniatures, seconds: float) -> Workload:
    """The work of a run whose steps land on the `stops`, from pilots that may each step for so many seconds."""
    grid = real.problem.grid
    size = min(grid.size, PILOT.cells, PILOT.explicit_side**grid.dimension if real.equation.explicit else grid.size)
    pilot = _pilot(real, _coarse_plan(real, miniatures, size), stops, seconds)
    if pilot.covered < PILOT.least_covered:
        with suppress(InputError, RunError):  # That grid may be too coarse for the case.
            coarser = _pilot(real, _coarse_plan(real, miniatures, math.ceil(size / PILOT.fewer_cells)), stops, seconds)
            pilot = coarser if coarser.covered >= PILOT.least_covered else pilot

    steps, weights = pilot.steps, [step.weight for step in pilot.steps]
    length = sum(step.length for step in steps) / sum(weights)
    if 2 * sum(step.step.is_stabilised for step in steps) > len(steps):
        kind = StepKind.STABILISED
        stages = (stages_for(min(RKL.margin * step.limits, RKL.most_limits)) * step.step.tries for step in steps)
        units = fmean(stages, weights)
    else:
        kind = StepKind.IMPLICIT if real.equation.implicit else StepKind.EXPLICIT
        units = fmean([kind.units(step.step, len(real.equation.terms)) for step in steps], weights)
        if kind is StepKind.IMPLICIT:
            with suppress(InputError, RunError):  # A first step of the mean length may be too long.
                units *= _newton_growth(real, pilot.plan, miniatures, length)
    count, limits = _given_steps(real, stops) or sum(weights), median(step.limits for step in steps)
    return Workload(kind, count, length, pilot.covered, units, limits, pilot.values, pilot.background, pilot.activity)
