"""The error that a run's time steps have left at its end.

Sums of the steps' own estimates overshoot it by far, as diffusion forgets. So the run's steps are repeated on a
coarse copy, once as they are and once halved, and the difference is extrapolated. Many steps are joined into fewer.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.accuracy.copy import CALL, Copy, coarse_problem, halved, order_of, size_of
from parpme.accuracy.digest import Digest, block_means
from parpme.discretisation.geometry import flat
from parpme.errors import InputError
from parpme.model.phi import General
from parpme.model.problem import Problem
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.survey import factors_of
from parpme.timestepping.stepper import Stepper

STEPS = {1: 40, 2: 120}
"""By the order, how many steps a copy takes at first. Joining steps distorts a second order error more."""
BUDGET = 3e6
"""The cells times steps that any run may spend on further copies, which is about a second."""
TOO_LONG = "its steps are too many to repeat, and too long to be joined"


class TimeError(NamedTuple):
    """The error relative to the solution's size, and as an L1 norm; or else the `doubt` why it cannot be told."""

    relative: float | None = None
    l1: float | None = None
    doubt: str | None = None


class StepLog:
    """The ends of a run's steps. Of a long run, every so many are kept."""

    def __init__(self, times: Sequence[float]) -> None:
        self._times, self._stride, self._count, self._last = [times[0]], 1, 0, times[0]
        for time in times[1:]:
            self.add(time)

    def add(self, time: float) -> None:
        """Note the end of a step, unless it is known."""
        if time > self._last:
            self._count, self._last = self._count + 1, time
            if self._count % self._stride == 0:
                self._times.append(time)
            if len(self._times) > 4096:
                self._times, self._stride = self._times[::2], 2 * self._stride

    def joined(self, most: int) -> tuple[list[float], int]:
        """The ends of at most about that many steps, and how many of the run's each of them joins."""
        every = math.ceil(len(self._times) / (most + 1))
        return sorted({*self._times[::every], self._last}), every * self._stride


def estimate(stepper: Stepper, digest: Digest, log: StepLog) -> TimeError:
    """The error of a run. Collective; it never fails, and leaves the run as it is."""
    system, state = stepper.system, stepper.state
    plan, comm, layout = system.plan, system.comm, system.layout
    size, moved = size_of(stepper), digest.mean_change(stepper.u)
    if not moved and state.minimum == state.maximum:
        return TimeError(0.0, 0.0)
    spent = (state.newton_iterations / 2 + state.operator_applications / 50) * (layout.count + CALL)
    dearness = 4 if system.reaction or any(isinstance(term.phi, General) for term in plan.terms) else 1
    budget = max(0.05 * spent, BUDGET / dearness)
    steps = max(min(STEPS[order_of(plan)], int(budget / 3.5 / (2000 + CALL))), STEPS[1])
    if system.source and system.source.varies and not factors_of(plan.problem.source):
        steps //= 2  # Averaging such a source anew in each step costs more than all the rest.
    sizes, doubt = list(digest.means), ""
    # Where a copy leaves a doubt, the next has more cells, or more steps.
    attempts = [(sizes[0], steps), (sizes[-1], steps), (sizes[0], 3 * steps), (sizes[0], 9 * steps)]
    for cells, most in dict.fromkeys(attempts):
        times, joined = log.joined(most)
        cost = 3.5 * len(times) * (math.prod(cells) + CALL)
        if most > steps and joined == log.joined(most // 3)[1] or most == steps and doubt == TOO_LONG:
            continue
        if doubt not in ("", TOO_LONG) and cost > budget:
            continue
        budget -= cost
        problem, end = coarse_problem(plan, digest, cells), flat(block_means(layout, stepper.u, cells))
        try:
            with notices.collecting([]):
                found = _on_copy(plan, problem, times, joined, _Run(end, size, moved))
        except Exception:
            found = "its steps fail on a coarse grid"
        if not isinstance(found := comm.mpi.bcast(found), str):
            return TimeError(found, found * size * layout.count * system.grid.cell_volume)
        doubt = found
    return TimeError(doubt=doubt)


class _Run(NamedTuple):
    """The run's last field on the coarse grid, and its mean size and change."""

    end: np.ndarray
    size: float
    moved: float


def _on_copy(plan: Plan, problem: Problem, times: list[float], joined: int, run: _Run) -> float | str:
    """The relative error, or a doubt."""
    with ExitStack() as stack:
        for free in (False, True):
            copy = Copy(plan, problem, [], free=free)
            stack.callback(copy.destroy)
            try:
                first = copy.follow(times)
                break
            except InputError:  # Joined steps may be above the CFL limit.
                if free:
                    raise
        if first.state.step > 1.1 * len(times):
            return TOO_LONG
        rough, finer = first.u, copy.follow(halved(times))
        order, difference = float(order_of(plan)), copy.distance(rough, finer.u)
        # Fronts and rough data lower the order, which matters when steps have been joined.
        if joined > 1 and order > 1 and difference:
            longer = copy.follow(sorted({*times[::2], times[-1]}))
            if longer.state.step <= len(times) / 2 + 1:
                order = min(max(math.log2(max(copy.distance(longer.u, rough) / difference, 1)), 1.3), order)
        mismatch = float(np.nansum(np.abs(finer.u - run.end))) / copy.layout.count
        moved = copy.distance(finer.u, copy.start)
        if mismatch > 0.4 * run.size + 3 * difference or moved < 0.5 * run.moved:
            is_same_grid = problem.grid.cells == plan.problem.grid.cells  # Then only the joining can be to blame.
            return TOO_LONG if is_same_grid else "a coarse grid does not resolve what changes"
        # Where u decays, longer steps leave a larger u, and it is the ratio that tells.
        size = max(run.size, size_of(finer)) if joined > 1 else run.size
        return difference / (1 - 2**-order) / joined**order / size if difference else 0.0
