"""The tolerance for each step that leaves a given error at the end.

No rule gives it beforehand, so a run is an attempt. The first is loose and short. If it misses, it has been the pilot
of the next, whose tolerance follows from the error that was measured.
"""

from parpme.accuracy.attempt import Attempt
from parpme.stepping.method import ErrorRecord
from parpme.stepping.plan import Plan
from parpme.stepping.stepper import Stepper

PILOT = {1: 7e-4, 2: 6e-5}
"""By the order of the method, a tolerance that takes about 50 steps. No first attempt is tighter."""
TYPICAL = {1: 4.0, 2: 60.0}
"""The same for the tolerance over accuracy^power with which a spreading solution just meets the accuracy."""
AIM = {1: 0.8, 2: 0.6}
"""The same for the share of the accuracy that a further attempt aims at. Either costs a quarter more steps than 1."""
MET = 1.25
"""An estimate of up to this many times the accuracy is not worth another attempt. As a rule it is too high."""
UNVERIFIED = 15.0
"""Few problems need less than the typical tolerance over this."""
WORKING_POINT = {1: 0.7, 2: 0.45}
"""By the order of the method, the error that its steps have over what is allowed, where the tolerance sets them."""
GAIN = 1.2
"""The least factor by which a further attempt that is worth making lowers the error."""
FAR = 4.0
"""An excess that the chance errors of a front do not explain."""
LEAST = 1e-13
"""Below this, rounding sets the steps."""


def _power(plan: Plan) -> tuple[int, float]:
    """The order of the method, and the power of the error at the end that the tolerance goes like."""
    return min(plan.step_order, max(PILOT)), (plan.step_order + 1) / plan.order


def likely_tolerance(plan: Plan) -> float:
    """That which typically meets a plan's accuracy."""
    assert plan.time.accuracy is not None
    order, power = _power(plan)
    return max(min(TYPICAL[order] * plan.time.accuracy**power, plan.time.accuracy), LEAST)


def cautious_tolerance(plan: Plan) -> float:
    """That for steps whose error cannot be measured."""
    return max(likely_tolerance(plan) / UNVERIFIED, LEAST)


def first_tolerance(plan: Plan) -> float:
    """That of the first attempt."""
    return max(likely_tolerance(plan), PILOT[_power(plan)[0]])


def tightened(run: Stepper, excess: float) -> float:
    """The tolerance for the next attempt, after one whose error was `excess` times what is wanted."""
    plan, (total, squares) = run.plan, run.state.recall(ErrorRecord).local_errors
    order, power = _power(plan)
    # Where the CFL limit, the data or the output times kept the steps short, a tighter tolerance was met.
    met = min(squares / total / WORKING_POINT[order], 1.0) if total else 1.0
    return max(plan.tolerance * met * (AIM[order] / excess) ** power, LEAST)


def is_futile(run: Stepper, before: float, after: float) -> bool:
    """Whether tighter steps have left the `excess` about as it was. The error of steps that were kept stays."""
    return after > before / GAIN and (before > FAR or bool(run.state.recall(Attempt).has_changed_steps))
