"""The error that a run's time steps have left at its end.

Sums of the steps' own estimates overshoot it by far, as diffusion forgets. So it is taken from twins of the run. Those
with long steps are cheap, so twins with ever shorter steps are tried until one passes the tests of `trust`.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.accuracy.size import allowed_error, size_of
from parpme.accuracy.steps import Steps
from parpme.accuracy.trust import Trust, may_join, most_joined
from parpme.accuracy.twin import Twin, Twins
from parpme.errors import InputError, RunError
from parpme.model.settings import SOLVER_TOLERANCE
from parpme.stepping.stepper import Stepper

CLEAR_MISS = 2.0
"""An error that is this many times what is wanted needs no confirming, as the run will be repeated."""
BOUND_OVER_ERROR = 3.0
"""The sum of the solver's residuals overstates its error by at least this, as they cancel and fade."""
LONG_RUN = 200
SHARES = {False: 0.35, True: 0.15}
"""By whether a run has more steps than that, the share of its time that the estimate may take by default."""
SHORT_RUN, SHORT_FACTOR, SHORT_WAIT = 10.0, 6.0, 5.0
"""For a run of fewer seconds it may take that many times as long, and so many seconds more. Any usual twins fit in."""
OVERHEAD, HOPE = 2.4, 0.7
"""A twin takes up to so many times its `cost`, for its first short steps and its harder solves; and at least so."""
DISAGREEING = 1.3
"""Two twins count this many times their cost, as they may disagree and need a third."""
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


def estimate(run: Stepper, steps: Steps, start: Callable[[], np.ndarray], allowance: Allowance) -> TimeError:
    """The error of a run that has ended; see `Twins`. Collective. It never fails, and leaves u as it is."""
    comm, seconds, began = run.system.comm, allowance.seconds or 0.0, time.perf_counter()
    budget = SHARES[steps.count > LONG_RUN] * seconds if seconds >= SHORT_RUN else SHORT_FACTOR * seconds + SHORT_WAIT
    last = began

    def check(coming: float = 0.0) -> None:
        """Give up if the time will be over after a further share of the run's; by default, after another step."""
        nonlocal last
        now = time.perf_counter()
        is_dear = allowance.seconds is not None and now + (HOPE * coming * seconds or now - last) - began > budget
        last = now
        is_stopped, is_too_dear = comm.max(allowance.must_stop(), is_dear)
        if is_stopped or is_too_dear:
            raise _GivenUp(CUT_SHORT if is_stopped else TOO_DEAR.format(budget, seconds))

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
    return run.state.solver_error_bound > BOUND_OVER_ERROR * max(l1, allowed_error(run) if plan.time.accuracy else 0.0)


def _by_twins(
    run: Stepper, steps: Steps, twins: Twins, check: Callable[[float], None], wanted: float
) -> tuple[float, bool]:
    """The L1 error, and whether it is regular."""
    trust, witness = Trust(run, steps), None
    for joined in _ladder(run, steps, twins, trust):
        check(twins.cost(joined))
        if (twin := _attempt(run, twins, joined)) is None:
            continue
        if twin.l1 > CLEAR_MISS * wanted and trust.is_plausible(twin):
            return twin.l1, trust.stands_alone(twin, joined)
        if trust.stands_alone(twin, joined):
            return twin.l1, True
        if witness and trust.agree(twin, witness):
            return twin.l1, joined > 2
        witness = twin
    witness = twin = None  # Their memory is needed.
    check(twins.cost(1 / twins.parts))
    return twins.finer().l1, False


def _attempt(run: Stepper, twins: Twins, joined: int) -> Twin | None:
    """A coarser twin; None if its steps are too long for the CFL limit, the reaction or the solver."""
    try:
        with run.system.comm.sharing_errors():
            return twins.coarser(joined)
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
        share = max(OVERHEAD * sum(map(twins.cost, first(joined))), SHARES[steps.count > LONG_RUN])
        return share * (DISAGREEING if trust.needs_witness(joined) else 1.0)

    choices = sorted({int(k) for k in least * 2 ** np.arange(0, math.log2(most / least) + 1e-9, 0.25)})
    joined = first(min(choices, key=cost))[0]
    while joined >= least:
        yield joined
        joined //= 2
