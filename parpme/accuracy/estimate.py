"""The error that a run's time steps have left at its end.

Sums of the steps' own estimates overshoot it by far, as diffusion forgets. So it is taken from twins of the run. Those
with long steps are cheap, so twins with ever shorter steps are tried until one passes the tests of `trust`.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.accuracy.size import allowed_error, size_of
from parpme.accuracy.steps import Steps
from parpme.accuracy.trust import Trust, may_join, most_joined
from parpme.accuracy.twin import Twin, Twins
from parpme.distributed.communicator import Communicator
from parpme.errors import InputError, RunError
from parpme.model.settings import SOLVER_TOLERANCE
from parpme.stepping.stepper import Stepper


@dataclass(frozen=True)
class EstimateTuning:
    """What the estimate may cost, and when it stops. The figures of cost come from the benchmarks."""

    clear_miss: float = 2.0
    """An error that is this many times what is wanted needs no confirming, as the run will be repeated."""
    bound_over_error: float = 3.0
    """The sum of the solver's residuals overstates its error by at least this, as they cancel and fade."""
    share: float = 0.35
    many_steps: int = 200
    share_of_many: float = 0.15
    """By default it may take the first share of a run's time; or the second, if that has over so many steps to join."""
    short_run: float = 10.0
    short_factor: float = 6.0
    short_wait: float = 5.0
    """For a run of fewer seconds it may take that many times as long, and so many seconds more. Usual twins fit in."""
    most_over_cost: float = 2.4
    least_over_cost: float = 0.7
    """A twin takes between so many times its `cost`, as its first steps are short and its solves harder."""
    disagreeing: float = 1.3
    """Two twins count this many times their cost, as they may disagree and need a third."""
    rungs: int = 4
    """The first twin is chosen among so many in each doubling of the steps that it joins."""

    def share_for(self, steps: Steps) -> float:
        """The estimate's share of the time of a run with these steps."""
        return self.share_of_many if steps.count > self.many_steps else self.share


ESTIMATE = EstimateTuning()

TOO_DEAR = "that would take over {:.2g} s, in a run of {:.2g} s. Set time.error_estimate = true to wait for it"
LOOSE_SOLVER = "the solver may have left a larger error than the steps. Lower solver.tolerance"
CUT_SHORT = "a signal or the wall time cut that short"


class TimeError(NamedTuple):
    """The error relative to the solution's size, and as an L1 norm; or else the `doubt` why it cannot be told.

    `is_regular` says that it follows the order of the method over a wide range of steps.
    """

    relative: float | None = None
    l1: float | None = None
    doubt: str | None = None
    is_regular: bool = False


class Allowance(NamedTuple):
    """What an estimate may spend: its share of the run's `seconds`, if they are given, and until it `must_stop`.

    If the `wanted` L1 error is clearly missed, a rough figure will do.
    """

    seconds: float | None = None
    must_stop: Callable[[], bool] = bool
    wanted: float = math.inf


class _GivenUp(Exception):
    """Raised on all ranks, with a doubt."""


class _Budget:
    """Times an estimate from now on, against what it is allowed."""

    def __init__(self, comm: Communicator, steps: Steps, allowance: Allowance) -> None:
        self._comm, self._allowance, self._run_seconds = comm, allowance, allowance.seconds or 0.0
        self._began = self._last = time.perf_counter()
        if allowance.seconds is None:
            self._seconds = math.inf
        elif allowance.seconds < ESTIMATE.short_run:
            self._seconds = ESTIMATE.short_factor * allowance.seconds + ESTIMATE.short_wait
        else:
            self._seconds = ESTIMATE.share_for(steps) * allowance.seconds

    def check(self, coming: float = 0.0) -> None:
        """Give up if the time will be over after a further share of the run's; by default, after another step."""
        before, self._last = self._last, time.perf_counter()
        ahead = ESTIMATE.least_over_cost * coming * self._run_seconds or self._last - before
        is_stopped, is_dear = self._comm.max(
            self._allowance.must_stop(), self._last + ahead - self._began > self._seconds
        )
        if is_stopped or is_dear:
            raise _GivenUp(CUT_SHORT if is_stopped else TOO_DEAR.format(self._seconds, self._run_seconds))


def estimate(run: Stepper, steps: Steps, start: Callable[[], np.ndarray], allowance: Allowance) -> TimeError:
    """The error of a run that has ended; see `Twins`. Collective. It never fails, and leaves u as it is."""
    comm = run.system.comm
    check = _Budget(comm, steps, allowance).check
    try:
        with notices.collecting([]), comm.sharing_errors():
            l1, is_regular = _by_twins(run, steps, Twins(run, steps, start, check), check, allowance.wanted)
            if _is_solved_loosely(run, l1):
                return TimeError(doubt=LOOSE_SOLVER)
            return TimeError(l1 / size_of(run), l1, is_regular=is_regular)
    except _GivenUp as given_up:
        return TimeError(doubt=str(given_up))
    except Exception as error:
        return TimeError(doubt=f"the run fails with shorter steps ({str(error).partition('. ')[0].rstrip('.'):.200})")


def _is_solved_loosely(run: Stepper, l1: float) -> bool:
    """Whether a tolerance that the user has loosened may have left more than the steps. Twins do not show that."""
    plan = run.plan
    if (plan.solver.tolerance or 0.0) <= SOLVER_TOLERANCE:
        return False
    return run.state.solver_error_bound > ESTIMATE.bound_over_error * max(
        l1, allowed_error(run) if plan.time.accuracy else 0.0
    )


def _by_twins(
    run: Stepper, steps: Steps, twins: Twins, check: Callable[[float], None], wanted: float
) -> tuple[float, bool]:
    """The L1 error, and whether it is regular."""
    trust, witness = Trust(run, steps), None
    for joined in _ladder(run, steps, twins, trust):
        check(twins.cost(joined))
        if (twin := _coarser(run, twins, joined, witness)) is None:
            continue
        if twin.l1 > ESTIMATE.clear_miss * wanted and trust.is_plausible(twin):
            return twin.l1, trust.stands_alone(twin, joined)
        if trust.stands_alone(twin, joined):
            return twin.l1, True
        if witness and trust.agree(twin, witness):
            return twin.l1, joined > 2
        witness = twin
    witness = twin = None  # Their memory is needed.
    check(twins.cost(1 / twins.parts))
    return twins.finer().l1, False


def _coarser(run: Stepper, twins: Twins, joined: int, last: Twin | None) -> Twin | None:
    """The twin after the `last`; None if its steps are too long for the CFL limit, the local terms or the solver."""
    try:
        with run.system.comm.sharing_errors():
            return twins.coarser(joined, tries_loose=last is None or last.is_loose)
    except (InputError, RunError):
        return None


def _ladder(run: Stepper, steps: Steps, twins: Twins, trust: Trust) -> Iterator[int]:
    """How many steps each of the coarser twins joins. They begin with the finest that are cheap enough."""
    least, most = run.scheme.method.fewest_joined, most_joined(run, steps)
    if most < least or not may_join(run, steps):
        return

    def first(joined: int) -> list[int]:
        return [2 * joined, joined] if trust.needs_witness(joined) else [joined]

    def cost(joined: int) -> float:
        share = max(ESTIMATE.most_over_cost * sum(map(twins.cost, first(joined))), ESTIMATE.share_for(steps))
        return share * (ESTIMATE.disagreeing if trust.needs_witness(joined) else 1.0)

    rungs = range(math.floor(ESTIMATE.rungs * math.log2(most / least)) + 1)
    choices = sorted({int(least * 2 ** (rung / ESTIMATE.rungs)) for rung in rungs})
    joined = first(min(choices, key=cost))[0]
    while joined >= least:
        yield joined
        joined //= 2
