"""The tolerance for each step that leaves a given error at the end.

No rule gives it beforehand, so a run is an attempt. The first is loose and short. If it misses, it has been the pilot
of the next, whose tolerance follows from the error that was measured.
"""

from dataclasses import dataclass

from parpme.accuracy.attempt import Attempt
from parpme.accuracy.order import ByOrder
from parpme.stepping.method import ErrorRecord
from parpme.stepping.plan import Plan
from parpme.stepping.stepper import Stepper


@dataclass(frozen=True)
class ToleranceTuning:
    """How attempts choose it. The order is that of the steps' estimate, and the numbers come from the benchmarks."""

    pilot: ByOrder = ByOrder(7e-4, 6e-5)
    """A tolerance that takes about 50 steps. No first attempt is tighter."""
    typical: ByOrder = ByOrder(4.0, 60.0)
    """The tolerance over accuracy^power with which a spreading solution just meets the accuracy."""
    aim: ByOrder = ByOrder(0.8, 0.6)
    """The share of the accuracy that a further attempt aims at. Either costs a quarter more steps than 1."""
    met: float = 1.25
    """An estimate of up to this many times the accuracy is not worth another attempt. As a rule it is too high."""
    unverified: float = 15.0
    """Few problems need less than the typical tolerance over this."""
    working_point: ByOrder = ByOrder(0.7, 0.45)
    """The error that steps have over what is allowed, where the tolerance sets them."""
    least_gain: float = 1.2
    """The least factor by which a further attempt that is worth making lowers the error."""
    far: float = 4.0
    """An excess that the chance errors of a front do not explain."""
    least: float = 1e-13
    """Below this tolerance, rounding sets the steps."""


TOLERANCE = ToleranceTuning()


def _power(plan: Plan) -> float:
    """The power of the error at the end which the tolerance goes like."""
    return (plan.step_order + 1) / plan.order


def likely_tolerance(plan: Plan) -> float:
    """The tolerance which typically meets a plan's accuracy."""
    assert plan.time.accuracy is not None
    typical = TOLERANCE.typical.at(plan.step_order) * plan.time.accuracy ** _power(plan)
    return max(min(typical, plan.time.accuracy), TOLERANCE.least)


def cautious_tolerance(plan: Plan) -> float:
    """The tolerance for steps whose error cannot be measured."""
    return max(likely_tolerance(plan) / TOLERANCE.unverified, TOLERANCE.least)


def first_tolerance(plan: Plan) -> float:
    """The tolerance of the first attempt."""
    return max(likely_tolerance(plan), TOLERANCE.pilot.at(plan.step_order))


def tightened(run: Stepper, excess: float) -> float:
    """The tolerance for the next attempt, after one whose error was `excess` times what is wanted."""
    plan, (total, squares) = run.plan, run.state.recall(ErrorRecord).local_errors
    # Where the CFL limit, the data or the output times kept the steps short, a tighter tolerance was met.
    met = min(squares / total / TOLERANCE.working_point.at(plan.step_order), 1.0) if total else 1.0
    return max(plan.tolerance * met * (TOLERANCE.aim.at(plan.step_order) / excess) ** _power(plan), TOLERANCE.least)


def is_futile(run: Stepper, before: float, after: float) -> bool:
    """Whether tighter steps have left the `excess` about as it was. The error of steps that were kept stays."""
    is_telling = before > TOLERANCE.far or bool(run.state.recall(Attempt).has_changed_steps)
    return is_telling and after > before / TOLERANCE.least_gain
