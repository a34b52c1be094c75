"""Find the steady state that the initial data tend to, by implicit steps: pseudo-transient continuation.

Where the limit depends on the path, the steps follow their error. Elsewhere they grow as fast as they can. A connected
part that is steady rests, so that the longer steps which other parts need do not lose its mass to rounding.
"""

import math
from dataclasses import dataclass

import numpy as np

from parpme.stepping.clock import Clock
from parpme.stepping.controller import CONTROL, Controller, Verdict, on_rung
from parpme.stepping.history import History
from parpme.stepping.invariants import Guarantees
from parpme.stepping.method import ErrorRecord, Method, Trial
from parpme.stepping.plan import Plan
from parpme.stepping.steady.balance import SteadyEquation
from parpme.stepping.steady.lookahead import Lookahead
from parpme.stepping.steady.move import Move
from parpme.stepping.steady.pseudo_time import PseudoTime, shortest_pseudo_step
from parpme.stepping.steady.route import RouteControl
from parpme.stepping.steady.settling import Route, settling
from parpme.stepping.steady.stopping import StoppingTest
from parpme.stepping.step import Cause, Step
from parpme.system.state import State
from parpme.system.system import System


@dataclass(frozen=True)
class ContinuationTuning:
    """How the steps grow. The numbers are what worked in the tests."""

    growth: float = 8.0
    """The usual factor, for steps that need not follow the path."""
    quick: float = 0.02
    """They stop growing once one changes u by under this share of what the last did. Longer ones only add rounding."""
    slow: float = 0.1
    acceleration: float = 4.0
    fastest_growth: float = 1e6
    """If the changes fall, but not to that share, u decays like a power of t. The factor then grows so, up to that."""
    least_growth: float = 2.0
    """Between quick and slow the factor stays as it was, but is at least this."""
    rungs: int = 4
    """Steps that follow the path change by one of so many factors in each doubling, which rounding does not sway."""


CONTINUATION = ContinuationTuning()


class SteadyController(Controller):
    """Takes steps until every part is steady, or fails and says why one is not.

    Building it refuses an equation that can have no steady state.
    """

    is_adaptive = True
    fields = 10

    def __init__(self, plan: Plan, system: System, method: Method, clock: Clock) -> None:
        super().__init__(plan, system, method, clock)
        equation = SteadyEquation(system, plan.time.interval[0])
        self._parts, self._guarantees = equation.parts, Guarantees(plan, system)
        self._pseudo_time = PseudoTime(method, equation)
        lookahead = Lookahead(method, equation, self._pseudo_time)
        self._route = RouteControl(plan, system, equation, self._pseudo_time, lookahead)
        self._stopping = StoppingTest(plan, system, equation, lookahead)
        # A cache of the flags on the parts that rest, by the count of steps. Each rank has its own, so the state cannot
        # hold them. For a state that is not in it, as after a restart, short steps find them anew.
        self._resting: dict[int, np.ndarray] = {}

    def is_finished(self, state: State) -> bool:
        return bool(settling(state).is_steady)

    def proposal(self, state: State) -> float:
        record = settling(state)
        can_go_on = record.settling_steps and (state.step in self._resting or not record.has_resting_parts)
        return state.next_step if can_go_on else self._pseudo_time.cell_time(state)

    def choose(self, state: State, proposal: float) -> Step:
        if settling(state).settling_steps and CONTINUATION.growth * state.last_step < proposal < state.next_step:
            # A step has failed that was far longer than the last. Halving it would take too long to get back.
            proposal = math.sqrt(proposal * state.last_step)
        resting = self._resting.get(state.step)
        return self._pseudo_time.step(state, proposal, None if resting is None else ~resting[self._parts.labels])

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        if self._guarantees.is_lost_to_rounding(state, step, trial):
            return Verdict(False, step.dt / CONTINUATION.growth)
        before, move = settling(state), Move.of(self._system, self._parts, history, state, step, trial)
        horizon = before.horizon or self._pseudo_time.horizon(state)
        route = self._route.route(history.now, move, horizon)
        error, norm = self._route.error(history, move) if route == Route.FOLLOWED else (0.0, 0.0)
        if error > 1 and step.dt > 2 * shortest_pseudo_step(state.time):
            return Verdict(False, step.dt * _factor(error))

        record = before._replace(
            settling_steps=before.settling_steps + 1, settling_at=state.step + 1, path=int(route), horizon=horizon,
            last_change=self._system.mesh.norm(move.change), is_steady=False,
        )  # fmt: skip
        is_steady = resting = self._resting.get(state.step, np.zeros(len(move.size), dtype=bool))
        if before.settling_steps and (step.dt >= horizon or step.cause == Cause.LOCAL_TERMS):
            is_steady, resting = self._stopping.settled(move, resting)
            if self._parts.any(~is_steady):
                is_cut = proposal < state.next_step and not error  # A longer step has been lost to rounding.
                record = self._stopping.continued(record, move, ~is_steady, retried=retried, is_cut=is_cut)
            else:
                record = self._stopping.concluded(record, move)
        some_rest = bool(self._system.implicit) and self._parts.any(resting) and self._parts.any(~resting)
        self._resting = {state.step + 1: resting} if some_rest else {}

        growth = self._growth(move, ~is_steady) if step.dt >= horizon else CONTINUATION.growth
        errors = state.recall(ErrorRecord)
        memos = (
            record._replace(has_resting_parts=some_rest),
            errors._replace(largest_norm=max(errors.largest_norm, norm)),
        )
        return Verdict(True, step.dt * min(growth, _factor(error)), None, memos)

    def _growth(self, move: Move, is_active: np.ndarray) -> float:
        """How much longer the next step is than one that has crossed the box."""
        parts = self._parts
        if parts.any(is_active & (move.size < CONTINUATION.quick * move.before)):
            return 1.0
        if parts.any(is_active & (move.size >= move.before)):
            return CONTINUATION.growth
        is_slow = not parts.any(is_active & (move.size < CONTINUATION.slow * move.before))
        growth = max(move.growth, CONTINUATION.least_growth) * (CONTINUATION.acceleration if is_slow else 1)
        return min(growth, CONTINUATION.fastest_growth)


def _factor(error: float) -> float:
    """The most that the next step may be, over one whose error was this share of what is allowed."""
    if not error:
        return math.inf
    return on_rung(max(CONTROL.safety / math.sqrt(error), CONTROL.least_factor), CONTINUATION.rungs)
