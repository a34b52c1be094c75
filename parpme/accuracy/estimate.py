"""The error that a run's time steps have left at its end.

Sums of the steps' own estimates overshoot it by far, as diffusion forgets. So it is taken from twins of the run. Those
with long steps are cheap, but Richardson's rule holds for them only if the error keeps its shape and its order. Fronts,
rough data and long steps spoil that. So twins with ever shorter steps are tried until one is confirmed:

- by the twin before it, if their errors agree cell by cell;
- in a plain adaptive run, by the steps' own estimates, if they have grown as the order says;
- by being backward Euler's, with enough steps and data that do not vary;
- or by having shorter steps than the run, so that nothing is extrapolated.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.accuracy.steps import Steps
from parpme.accuracy.twin import Twin, Twins, order_of
from parpme.errors import InputError, RunError
from parpme.model.phi import Linear, Power
from parpme.model.phi.base import EPS
from parpme.model.settings import SOLVER_TOLERANCE
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.assembly import NEGLIGIBLE
from parpme.timestepping.controller import MOVING, VANISHED
from parpme.timestepping.stepper import Stepper

FEWEST_STEPS = 5
"""Of a twin that is to be believed. The one that confirms it has half as many."""
ASSURED_STEPS = 10
"""Of a twin by backward Euler that is believed as it is."""
ALIKE = 0.5
"""Adaptive steps have like errors if these are spread as if over this share of them."""
AGREEMENT = {1: 0.6, 2: 0.4}
"""By the order, the L1 distance up to which two twins' errors agree, over the norm of the finer one's.

An error of second order may have a part of first order from fronts, which long steps hide, and so it is held tighter.
"""
DISTINCT = 1.5
"""A twin confirms another only if its gain is this many times as large. Times that both land on make them alike."""
SATURATED = {1: 1.0, 2: 0.15}
"""By the order, a twin whose own error is over this share of the solution's size is beyond Richardson's rule."""
MOST_JOINED = 16
"""Where fronts, a reaction or data in time can lower the second order, no twin that joins more is believed.

It also needs twice the steps, for the chance errors of fronts to even out.
"""
LOOSEST = 0.035
"""The largest local error of a twin's steps of second order. Beyond it RKL2 hardly damps, and BDF2 meets its bounds."""
LOCAL_GAINS = (0.15, 2.5)
"""The range in which the steps' own estimates confirm the gain.

They look back in time, and so overstate it where u decays. They understate it at a front, whose errors fade.
"""
MOST_ALONE = {1: 16, 2: 8}
"""By the order, the most steps that a twin may join if it is to be confirmed in that way."""
CLEAR_MISS = 2.0
"""An error that is this many times what is wanted needs no confirming, as the run will be repeated."""
FEWEST_IN_A_PIECE = 0.25
"""Given steps resolve the walls' data if none is longer than four of the pieces on which those are straight."""
HIDDEN = 0.05
"""They resolve the source if the last one hides no more than this share of what it adds."""
ROUNDINGS = 8
"""The roundings of u by which two runs may differ in a cell."""
BOUND_OVER_ERROR = 3.0
"""The sum of the solver's residuals overstates its error by at least this, as they cancel and fade."""
LONG_RUN = 200
SHARES = {False: 0.35, True: 0.15}
"""By whether a run has more steps than that, the share of its time that the first twins are chosen to take."""
OVERHEAD, HOPE = 2.0, 0.7
"""A twin takes up to so many times its `cost`, for its first short steps and its harder solves; and at least so."""
TOO_DEAR = "that would take over {:.0%} of the run's time. Set time.error_estimate = true to wait for it"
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


def size_of(stepper: Stepper) -> float:
    """What an error is measured against: the L1 distance of u from its equilibrium.

    A constant that a reaction moves has none, so how far it will move counts too. What has faded to a millionth
    of its size counts as that millionth. Collective.
    """
    system, state = stepper.system, stepper.state
    layout, volume = system.layout, system.grid.cell_volume
    centre = system.surroundings(state.time).equilibrium(state.mass / volume / layout.population)
    largest = state.largest_norm / volume or min(
        state.data_norm / volume, (state.seen[1] - state.seen[0]) * layout.population
    )
    if state.maximum - state.minimum < VANISHED * (state.seen[1] - state.seen[0]):  # A source may move u as a whole.
        largest = max(largest, (state.seen[1] - state.seen[0]) * layout.population)
    size = max(layout.distance(stepper.u, centre), VANISHED * largest)
    if state.largest_norm < VANISHED * state.travelled:  # It has been level all the way.
        size = max(size, state.travelled / volume)
    if system.reaction:
        slopes, span = system.reaction.slopes(*state.seen, state.time), state.time - system.plan.time.interval[0]
        drive = abs(system.reaction.fill(stepper.u, state.time, 1.0, layout.field()))
        size = max(size, drive / max(slopes.growth, slopes.decay, 1 / span))
    return max(size, 64 * math.ulp(centre) * layout.population) * volume


def allowed_error(stepper: Stepper) -> float:
    """The L1 error that a run's accuracy allows. Mass that never moves does not count, nor then the box's size."""
    accuracy = stepper.system.plan.time.accuracy
    assert accuracy is not None
    state = stepper.state  # Only adaptive steps note how far u has come.
    moving = math.inf if state.has_changed_steps or not state.travelled else MOVING * state.travelled
    return accuracy * min(size_of(stepper), moving) + _rounding(stepper)


def _rounding(stepper: Stepper) -> float:
    """The L1 distance between two runs that rounding may cause."""
    system, (low, high) = stepper.system, stepper.state.seen
    return ROUNDINGS * EPS * max(-low, high) * system.layout.population * system.grid.cell_volume + NEGLIGIBLE


def estimate(run: Stepper, steps: Steps, start: Callable[[], np.ndarray], allowance: Allowance) -> TimeError:
    """The error of a run that has ended; see `Twins`. Collective. It never fails, and leaves u as it is."""
    comm, began, share = run.system.comm, time.perf_counter(), SHARES[steps.count > LONG_RUN]
    last = began

    def check(coming: float = 0.0) -> None:
        """Give up if the time will be over after a further share of the run's; by default, after another step."""
        seconds = allowance.seconds
        nonlocal last
        now = time.perf_counter()
        is_dear = seconds is not None and now + (HOPE * coming * seconds or now - last) - began > share * seconds
        last = now
        is_stopped, is_too_dear = comm.max(allowance.must_stop(), is_dear)
        if is_stopped or is_too_dear:
            raise _GivenUp(CUT_SHORT if is_stopped else TOO_DEAR.format(share))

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
    plan = run.system.plan
    if (plan.solver.tolerance or 0.0) <= SOLVER_TOLERANCE:
        return False
    return run.state.solver_error_bound > BOUND_OVER_ERROR * max(l1, allowed_error(run) if plan.time.accuracy else 0.0)


def _by_twins(
    run: Stepper, steps: Steps, twins: Twins, check: Callable[[float], None], wanted: float
) -> tuple[float, bool]:
    """The L1 error, and whether it is regular."""
    system, order, witness = run.system, order_of(run.system.plan), None
    size, rounding = size_of(run), _rounding(run)

    def norm(error: np.ndarray) -> float:
        return system.layout.distance(error) * system.grid.cell_volume

    for joined in _ladder(run, steps, twins):
        check(twins.cost(joined))
        if (twin := _attempt(run, twins, joined)) is None:
            continue
        l1 = norm(twin.error)
        is_linear = l1 * twin.gain <= SATURATED[order] * size + rounding
        if is_linear and l1 > CLEAR_MISS * wanted and not twin.local_gain > LOCAL_GAINS[1]:
            return l1, False
        is_local_alike = _has_local_errors(run, twins, joined) and LOCAL_GAINS[0] < twin.local_gain < LOCAL_GAINS[1]
        if is_linear and (is_local_alike or _is_assured(run, steps, joined)):
            return l1, True
        if is_linear and witness and witness.gain > DISTINCT * twin.gain:
            apart = norm(np.subtract(witness.error, twin.error, out=witness.error))
            if apart <= AGREEMENT[order] * l1 + rounding:
                return l1, joined > 2
        witness = twin
    witness = twin = None  # Their memory is needed.
    check(twins.cost(1 / twins.parts))
    return norm(twins.finer().error), False


def _attempt(run: Stepper, twins: Twins, joined: int) -> Twin | None:
    """A coarser twin; None if its steps are too long for the CFL limit, the reaction or the solver."""
    try:
        with run.system.comm.sharing_errors():
            return twins.coarser(joined)
    except (InputError, RunError):
        return None


def _ladder(run: Stepper, steps: Steps, twins: Twins) -> Iterator[int]:
    """How many steps each of the coarser twins joins. They begin with the finest that are cheap enough."""
    least, most = 4 if twins.is_explicit else 2, _most_joined(run, steps)
    if most < least or not _may_join(run, steps):
        return

    def first(joined: int) -> list[int]:
        is_alone = _is_assured(run, steps, joined) or _has_local_errors(run, twins, joined)
        return [joined] if is_alone else [2 * joined, joined]

    def cost(joined: int) -> float:
        return max(OVERHEAD * sum(map(twins.cost, first(joined))), SHARES[steps.count > LONG_RUN])

    choices = sorted({int(k) for k in least * 2 ** np.arange(0, math.log2(most / least) + 1e-9, 0.25)})
    joined = first(min(choices, key=cost))[0]
    while joined >= least:
        yield joined
        joined //= 2


def _most_joined(run: Stepper, steps: Steps) -> float:
    """The most steps that a twin may join and still be believed."""
    plan, (total, squares) = run.system.plan, run.state.local_errors
    # Unless their errors are known to be alike, a few long steps among many short ones may hold all the error.
    are_alike = squares > 0 and total**2 / squares > ALIKE * steps.count
    most = (steps.count if are_alike else steps.even_count) / FEWEST_STEPS
    if plan.adaptive and run.scheme.integrator.order > 1:
        most = min(most, (LOOSEST / plan.tolerance) ** (1 / 3))
    return most if _keeps_its_order(run) else min(most / 2, MOST_JOINED)


def _is_autonomous(system: SemiDiscrete) -> bool:
    return len(system.watch.edges) == 2 and not (system.source and system.source.varies)


def _keeps_its_order(run: Stepper) -> bool:
    """Whether nothing but the solution's own roughness can lower the order of the error."""
    system = run.system
    is_smooth = not system.reaction and all(isinstance(term.phi, Linear | Power) for term in system.plan.terms)
    return order_of(system.plan) == 1 or (is_smooth and _is_autonomous(system))


def _is_assured(run: Stepper, steps: Steps, joined: int) -> bool:
    """Whether the twin takes enough steps of backward Euler, with no reaction and with data that do not vary.

    Those damp every mode and keep their order for any initial data, so that nothing is left to confirm.
    """
    system = run.system
    is_backward_euler = order_of(system.plan) == 1 and not system.explicit and not system.reaction
    return is_backward_euler and _is_autonomous(system) and steps.even_count >= ASSURED_STEPS * joined


def _has_local_errors(run: Stepper, twins: Twins, joined: int) -> bool:
    """Whether the steps' own estimates can confirm a twin: they have set the steps, and go like the final error."""
    system, order = run.system, order_of(run.system.plan)
    is_estimated = system.plan.adaptive and order == run.scheme.integrator.order and not twins.is_explicit
    return is_estimated and joined <= MOST_ALONE[order] and _is_autonomous(system) and _keeps_its_order(run)


def _may_join(run: Stepper, steps: Steps) -> bool:
    """Whether longer steps can show the error. They cannot show a part that they have to the same degree."""
    system, state = run.system, run.state
    if state.has_changed_steps:  # The long ones may hold all the error, and be too few to be joined.
        return False
    if (
        system.plan.time.epsilon is None
        and system.cfl(replace(state, minimum=state.seen[0], maximum=state.seen[1])).has_chords
    ):
        return False  # Only shorter steps have narrower chords.
    if order_of(system.plan) > run.scheme.integrator.order:
        # Crank and Nicolson's long steps leave stiff modes ringing, and its short ones slow the cells at walls.
        is_slowed = any(term.operator.excess(state.time, term.phi) > 1 for term in system.explicit)
        if state.steps_beyond_cfl or is_slowed:
            return False
    if not run.scheme.controller.clock.is_given:
        return True
    # Given steps may pass over what the data do in time.
    edges = system.watch.edges
    if system.watch.jumps or (len(edges) > 2 and steps.between(edges).min() < FEWEST_IN_A_PIECE):
        return False
    last = system.forcing(state.last_time, state.time)
    return last.hidden <= HIDDEN * last.size
