"""A twin: the same run on the same grid, with longer or shorter steps.

If a run's error is e and its twin's is g e, their difference is (g - 1) e. That is Richardson's rule. The gain g is the
ratio of the steps to the power of the method's order. A twin needs to know nothing of the equation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme.accuracy.steps import Steps
from parpme.errors import RunError
from parpme.stepping.clock import Clock
from parpme.stepping.controller import AdaptiveController, StepController, Verdict
from parpme.stepping.history import History
from parpme.stepping.imex import MOST_GROWTH
from parpme.stepping.method import ErrorRecord, Method, Trial
from parpme.stepping.plan import Plan
from parpme.stepping.scheme import around_jumps
from parpme.stepping.step import Step
from parpme.stepping.stepper import Stepper
from parpme.system.equation import STABLE_THETA
from parpme.system.state import State

FEW = 64
"""In a run of up to so many steps the errors of second order may cancel by chance, and a twin's would not."""
FORCING_ACCURACY = {1: 1e-4, 2: 1e-6}
"""By the order, that of a coarser twin's integrals of the source. Tight ones would cost as much as the run's."""
LOOSE, LOOSEST = {1: 4e-3, 2: 2e-2}, 1e-4
"""By the order, a coarser twin's solver tolerance, times the run's count of steps to that order; and the loosest.

That is a few hundredths of the error of such a twin's steps, if u changes by its own size in the run.
"""
SOLVER_SHARE = 0.2
"""The most that the residuals of loose solves may add up to, over the twin's distance from the run."""
LEAST_GAIN = 0.5
"""A twin whose gain is closer to 1 tells nothing."""


class Twin(NamedTuple):
    """What a twin found.

    Attributes
    ----------
    error, l1
        The run's error in this rank's cells, by Richardson's rule; and its norm over all.
    gain
        The twin's error over the run's, g.
    local_gain
        The gain that the steps' own estimates of their errors show, over the gain g. NaN if they made none.
    """

    error: np.ndarray
    l1: float
    gain: float
    local_gain: float


def order_of(plan: Plan) -> int:
    """The order by which thresholds are looked up. Those of the second serve for higher ones too."""
    return min(plan.order, 2)


class _Replay(AdaptiveController):
    """Takes the steps of its clock, and only notes the errors that an adaptive run would have judged them by."""

    is_adaptive, most_growth = False, MOST_GROWTH

    def __init__(self, method: Method, clock: Clock, forcing_accuracy: float) -> None:
        super().__init__(method.plan, method.system, method, clock)
        self.forcing_accuracy = forcing_accuracy

    def proposal(self, state: State) -> float:
        return StepController.proposal(self, state)

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        verdict = StepController.review(self, history, state, step, trial, proposal, retried)
        if not self._plan.adaptive or not self._method.depth:
            return verdict
        return replace(verdict, memos=(self._measure(history, state, step, trial)[1],))


class Twins:
    """Makes twins of a run, which has taken these `steps` from the field that `start` returns a copy of.

    They share the run's operators and solver, so the run must have ended. All methods are collective, and call `check`
    after each step, which may raise.
    """

    def __init__(self, run: Stepper, steps: Steps, start: Callable[[], np.ndarray], check: Callable[[], None]) -> None:
        self._run, self._steps, self._start, self._check = run, steps, start, check
        self._system, self._plan, order = run.system, run.plan, order_of(run.plan)
        self._time = replace(run.plan.time, step="auto", grid=None, end=run.state.time)
        self._landings = [*around_jumps(run.plan, run.system), *run.plan.problem.source_times]
        # A local term may amplify what a loose solver leaves, beyond the bound that its residuals give.
        loose = 0.0 if run.system.local else LOOSE[order] / steps.count**order
        self._solver_tolerance = max(min(loose, LOOSEST), run.plan.solver_tolerance)

    @property
    def parts(self) -> int:
        """Into how many a finer twin cuts each step. It then has at most a third of the run's error."""
        return 3 if self._plan.order == 1 or self._steps.count <= FEW else 2

    def cost(self, joined: float) -> float:
        """About how long a twin that joins so many steps takes, over the run's time. Below 1, it splits them."""
        return self._run.scheme.method.twin_cost(self._run.state, joined)

    def finer(self) -> Twin:
        """One that splits each step. Like an automatic run, it also follows the data in time and the initial layer."""
        system, parts = self._system, self.parts
        times = self._steps.split(parts)
        first = system.fastest_time(system.initial_state(u := self._start()))
        layer = [times[0] + first * 2.0**k for k in range(-1, 200) if first * 2.0**k < times[1] - times[0]]
        stops = [t for t in (*times, *layer, *self._landings) if times[0] < t < times[-1]]
        twin, _ = self._follow(self._plan, 1 / parts, Clock(self._time, system.mesh.grid.h, stops), u, 0.0)
        return self._richardson(twin, parts**-self._plan.order, math.nan)

    def coarser(self, joined: int) -> Twin:
        """One that joins about so many steps into one."""
        system, run, order = self._system, self._run.state, self._plan.order
        is_stable = all(term.weight >= STABLE_THETA for term in system.terms)
        times = self._steps.joined(joined, self._landings)
        time = replace(self._time, step=None, grid=times, accuracy=None, monotone=not (is_stable and system.explicit))
        twin, states = self._follow_loosely(joined, Clock(time, system.mesh.grid.h, []))
        ends = [state.time for state in states]  # Steps may have been cut short.
        gains = self._steps.shares(ends, order) * self._steps.between(ends) ** order
        gain = float(gains.sum()) * twin.scheme.method.error_ratio(run, twin.state)
        # The first steps have no past to estimate their errors from.
        skipped = min(twin.scheme.method.depth, len(gains))
        own, early, whole = (state.recall(ErrorRecord).local_errors[0] for state in (run, states[skipped], twin.state))
        expected, found = own * gains[skipped:].sum(), whole - early
        return self._richardson(twin, gain, found / expected if found and expected else math.nan)

    def _follow_loosely(self, joined: int, clock: Clock) -> tuple[Stepper, Sequence[State]]:
        """A coarser twin has a large error, so its solves may be loose. If they turn out to matter, it is repeated."""
        plan, tolerance = self._plan, self._solver_tolerance
        loose = replace(plan, solver=replace(plan.solver, tolerance=tolerance))
        twin, states = self._follow(loose, joined, clock, self._start(), FORCING_ACCURACY[order_of(plan)])
        if tolerance > plan.solver_tolerance and twin.state.newton_iterations:
            apart = self._system.mesh.norm(twin.u - self._run.u)
            if twin.state.solver_error_bound > SOLVER_SHARE * apart:
                self._solver_tolerance = plan.solver_tolerance
                return self._follow_loosely(joined, clock)
        return twin, states

    def _follow(
        self, plan: Plan, joined: float, clock: Clock, u: np.ndarray, forcing_accuracy: float
    ) -> tuple[Stepper, Sequence[State]]:
        """The twin at the run's time, and its states on the way."""
        own, solver = self._run.scheme, self._run.scheme.solver.for_another_run()
        method = own.method.twin(plan, solver, self._steps.were_implicit, joined)
        controller = _Replay(method, clock, forcing_accuracy)
        twin = Stepper(replace(own, plan=plan, solver=solver, method=method, controller=controller), u)
        states = [twin.state]
        while not twin.finished:
            twin.step()
            if clock.is_given:
                states.append(twin.state)
            if not twin.finished:
                self._check()
        return twin, states

    def _richardson(self, twin: Stepper, gain: float, local_gain: float) -> Twin:
        """The error takes the twin's own field."""
        error = np.subtract(twin.u, self._run.u, out=twin.u)
        if abs(gain - 1) < LEAST_GAIN:
            raise RunError("the twin's steps were cut to those of the run.")
        error /= gain - 1
        return Twin(error, self._system.mesh.norm(error), gain, local_gain)
