"""How fast this machine takes a run's steps, from real steps on two windows of its grid.

A window has the run's h, operators, backend, φ, further terms and length of step. Its data are made up, in the
run's range.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

import numpy as np

from parpme.distributed.runtime import MPI
from parpme.model.grid import Grid
from parpme.model.problem import Problem
from parpme.model.settings import Solver, Time
from parpme.stepping.methods.legendre import RKL
from parpme.stepping.plan import Plan
from parpme.stepping.planning import plan_for
from parpme.studies.miniature import Miniatures, TimedStep, running, timed_step, window_grid
from parpme.studies.workload import StepKind, Workload, in_steps_of


@dataclass(frozen=True)
class TimingTuning:
    """The sizes of the timings."""

    large_cells: int = 2**18
    """A rank's usual share of a large run. The arithmetic outweighs the calls there, and a step is still quick."""
    smaller_by: int = 64
    """The small window has this share of the cells, so that its time is nearly all calls."""
    fewest_steps: int = 5
    most_steps: int = 200
    seconds: float = 0.25
    """After a first step, which builds the solver, a window takes between so many, and stops after this time."""
    most_limits: float = 256.0
    """No stabilised step is timed with more explicit limits. Its 32 stages already outweigh the rest of it."""
    quiet_cells: tuple[int, int] = (2**18, 2**20)
    """The windows round a speck. A quiet cell takes so little that it needs more of them."""
    skipped_share: float = 0.5
    """Quiet cells are taken to be skipped if a speck has operators applied to less than this share of the cells."""
    parcel: int = 2**14
    """The numbers in the longer of the two messages that are timed: a few faces of a block."""


TIMING = TimingTuning()


class Handling(NamedTuple):
    """The seconds that a rank itself spends on sending and receiving: for each message, and for each number."""

    message: float
    number: float


@dataclass(frozen=True)
class StepRates:
    """A unit of work on a block takes `fixed` seconds for each of its `depth`, and `per_cell` for each active cell.

    Attributes
    ----------
    per_quiet_cell
        The seconds of a step for a cell that is skipped. None if none are.
    krylov
        The Krylov iterations in a Newton iteration.
    """

    fixed: float
    per_cell: float
    per_quiet_cell: float | None
    krylov: float
    handling: Handling


def depth(kind: StepKind, cells: Sequence[int]) -> float:
    """What the calls in a unit of work grow like: multigrid has a level for each halving of the grid."""
    return math.log2(2 * max(cells)) if kind is StepKind.IMPLICIT else 1.0


def _handling() -> Handling:
    """Timed by picking numbers from a field, sending them to this very rank, and putting them in their places."""
    field, times = np.zeros(4 * TIMING.parcel), []
    for count in (1, TIMING.parcel):
        places, samples = 4 * np.arange(count), []
        for _ in range(TIMING.most_steps):
            began, arrival = time.perf_counter(), np.empty(count)
            MPI.Request.Waitall([MPI.COMM_SELF.Irecv(arrival, 0), MPI.COMM_SELF.Isend(field.take(places), 0)])
            field[places] = arrival
            samples.append(time.perf_counter() - began)
        times.append(median(samples))
    return Handling(times[0], max(times[1] - times[0], 0.0) / TIMING.parcel)


def _extreme(work: Workload) -> float:
    """The value of u that is farthest from the background."""
    return max(work.values, key=lambda value: abs(value - work.background))


def _filling(grid: Grid, work: Workload) -> np.ndarray:
    """A smooth cap, of which no cell is quiet."""
    square = sum(x * x for x in np.ix_(*(np.linspace(-1, 1, n + 2)[1:-1] for n in grid.cells)))
    return work.background + (_extreme(work) - work.background) * (1 - np.asarray(square) / (2 * grid.dimension))


def _speck(grid: Grid, work: Workload) -> np.ndarray:
    """The background, but for one cell, in the middle of where the run is active."""
    values, activity = np.full(grid.cells, work.background), work.activity.T
    places = np.argwhere(activity == activity.max())
    middle = places[np.abs(places - places.mean(axis=0)).sum(axis=1).argmin()]
    values[tuple((2 * i + 1) * n // (2 * m) for i, n, m in zip(middle, grid.cells, activity.shape))] = _extreme(work)
    return values


def _timed(real: Plan, problem: Problem, settings: Time, most: int) -> list[TimedStep]:
    """Some steps on a window, with the weights that the real run has."""
    solver = Solver(tolerance=real.solver_tolerance, backend=real.solver.backend)
    steps: list[TimedStep] = []
    with running(plan_for(problem, settings, solver, 1, real.equation.fitted)) as stepper:
        first = timed_step(stepper)
        while not stepper.finished and len(steps) < most:
            steps.append(timed_step(stepper))
            if len(steps) >= TIMING.fewest_steps and sum(step.seconds for step in steps) > TIMING.seconds:
                break
    return steps or [first]


def _swept(steps: Sequence[TimedStep]) -> float:
    """The cells in an application of an operator."""
    return sum(step.swept for step in steps) / max(sum(step.applications for step in steps), 1)


def _per_quiet_cell(real: Plan, work: Workload, miniatures: Miniatures, length: float, swept: float) -> float | None:
    """From how the time grows with the empty space round a speck. A full window has the share `swept` in a product."""
    if work.activity.mean() > TIMING.skipped_share or not real.problem.operator.is_local:
        return None
    large = window_grid(real.problem.grid, TIMING.quiet_cells[1])
    grids = window_grid(large, large.size * TIMING.quiet_cells[0] // TIMING.quiet_cells[1] + 1), large
    # In a long step a speck would spread over the window. Adaptive steps begin short, and have passes of their own.
    is_solved = work.kind is StepKind.IMPLICIT
    short = length / min(max(work.limits, 1.0), RKL.most_limits) if is_solved else length
    settings, times = real.time if real.adaptive else in_steps_of(real, short), []
    for grid in reversed(grids):
        steps = _timed(real, miniatures.on(grid, _speck(grid, work)), settings, TIMING.fewest_steps)
        if grid is large and _swept(steps) > TIMING.skipped_share * swept * grid.size:
            return None
        times.append(min(step.seconds / step.tries for step in steps))
    return max(times[0] - times[1], 0.0) / max(large.size - grids[0].size, 1)


def measure(real: Plan, work: Workload, miniatures: Miniatures) -> StepRates:
    """The rates of a run with some workload. Each time is the median over the steps."""
    kind, terms = work.kind, len(real.equation.terms)
    large = window_grid(real.problem.grid, TIMING.large_cells)
    grids = window_grid(large, max(large.size // TIMING.smaller_by, 1)), large
    length = work.length
    if kind is StepKind.STABILISED and work.limits > TIMING.most_limits:
        length *= TIMING.most_limits / work.limits
    runs = [
        _timed(real, miniatures.on(g, _filling(g, work)), in_steps_of(real, length), TIMING.most_steps) for g in grids
    ]
    few, many = (median(step.seconds / kind.units(step, terms) for step in steps) for steps in runs)
    shallow, deep = (depth(kind, grid.cells) for grid in grids)
    # The line through both, with neither part negative, however the times have scattered. It meets the large window's.
    spread = grids[1].size * shallow - grids[0].size * deep
    per_cell = min(max((many * shallow - few * deep) / spread, 0.0), many / large.size) if spread > 0 else 0.0
    fixed = (many - per_cell * large.size) / deep
    quiet = _per_quiet_cell(real, work, miniatures, length, _swept(runs[1]) / large.size)
    krylov = sum(step.krylov for step in runs[1]) / max(sum(step.newton for step in runs[1]), 1)
    return StepRates(fixed, per_cell, quiet, krylov, _handling())
