"""A twin: the same run on the same grid, with longer or shorter steps.

If a run's error is e and its twin's is g e, their difference is (g - 1) e. That is Richardson's rule. The gain g is the
ratio of the steps to the power of the method's order. A twin needs to know nothing of the equation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parpme.accuracy.order import ByOrder
from parpme.accuracy.steps import Steps
from parpme.errors import RunError
from parpme.stepping.choice import StepChooser
from parpme.stepping.clock import Clock
from parpme.stepping.controller import StepController, Verdict
from parpme.stepping.error_scale import ErrorScale
from parpme.stepping.history import History
from parpme.stepping.imex import IMEX
from parpme.stepping.method import ErrorRecord, Method, Trial
from parpme.stepping.plan import Plan
from parpme.stepping.scheme import landings
from parpme.stepping.step import Step
from parpme.stepping.stepper import Stepper
from parpme.system.equation import STABLE_THETA
from parpme.system.state import State


@dataclass(frozen=True)
class TwinTuning:
    """How twins are run. Where no reason is given for a number, it is what worked on the benchmarks."""

    parts: ByOrder = ByOrder(3, 2)
    """A finer twin cuts each step into so many. It then has at most a third of the run's error."""
    few_steps: int = 64
    """Up to so many, errors of higher order may cancel by chance where a twin's do not. They are cut as for first."""
    layer_doublings: int = 200
    """It follows the initial layer over up to so many doublings of t, which is more than any data have."""
    forcing_accuracy: ByOrder = ByOrder(1e-4, 1e-6)
    """The accuracy of a coarser twin's integrals of the sources. Tight ones would cost as much as the run's."""
    loose: ByOrder = ByOrder(4e-3, 2e-2)
    loosest: float = 1e-4
    """Its solver's tolerance, times the run's count of steps to the order; and the most that this may be.

    That is a few hundredths of the error of such a twin's steps, if u changes by its own size in the run.
    """
    solver_share: float = 0.2
    """The most that the residuals of loose solves may add up to, over the twin's distance from the run."""
    least_gain: float = 0.5
    """A twin whose gain is closer to 1 tells nothing."""


TWIN = TwinTuning()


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
    is_loose
        Whether loose solves were enough for it.
    """

    error: np.ndarray
    l1: float
    gain: float
    local_gain: float = math.nan
    is_loose: bool = False


class _Replay(StepController):
    """Takes the steps of its clock, and only notes the errors that an adaptive run would have judged them by."""

    def __init__(self, method: Method, clock: Clock, forcing_accuracy: float) -> None:
        chooser = StepChooser(method, clock, most_growth=IMEX.most_implicit_growth, forcing_accuracy=forcing_accuracy)
        super().__init__(method.plan, method.system, method, clock, chooser)
        self._scale = ErrorScale(method.plan, method.system, *clock.time.interval)

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        verdict = super().review(history, state, step, trial, proposal, retried)
        if not self._plan.adaptive or not self._method.depth:
            return verdict
        return replace(verdict, memos=(self._scale.measure(history, state, step, trial)[1],))


class Twins:
    """Makes twins of a run, which has taken these `steps` from the field that `start` returns a copy of.

    They share the run's operators and solver, so the run must have ended. All methods are collective, and call `check`
    after each step, which may raise.
    """

    def __init__(self, run: Stepper, steps: Steps, start: Callable[[], np.ndarray], check: Callable[[], None]) -> None:
        self._run, self._steps, self._start, self._check = run, steps, start, check
        self._system, self._plan = run.system, run.plan
        self._time = replace(run.plan.time, step="auto", grid=None, end=run.state.time)
        self._landings = landings(run.plan, run.system)

    @property
    def parts(self) -> int:
        """Into how many a finer twin cuts each step."""
        return int(TWIN.parts.at(self._plan.order if self._steps.count > TWIN.few_steps else 1))

    def cost(self, joined: float) -> float:
        """About how long a twin that joins so many steps takes, over the run's time. Below 1, it splits them."""
        return self._run.scheme.method.twin_cost(self._run.state, joined)

    def finer(self) -> Twin:
        """One that splits each step. Like an automatic run, it also follows the data in time and the initial layer."""
        system, parts = self._system, self.parts
        times = self._steps.split(parts)
        first = system.fastest_time(system.initial_state(u := self._start()))
        delays = (first * 2.0**k for k in range(-1, TWIN.layer_doublings))
        layer = [times[0] + delay for delay in delays if delay < times[1] - times[0]]
        stops = [t for t in (*times, *layer, *self._landings) if times[0] < t < times[-1]]
        twin, _ = self._follow(self._plan, 1 / parts, Clock(self._time, system.mesh.grid.h, stops), u, 0.0)
        return self._richardson(twin, parts**-self._plan.order)

    def coarser(self, joined: int, *, tries_loose: bool) -> Twin:
        """One that joins about so many steps into one. Its error is large, so it may first try loose solves."""
        system, run, order = self._system, self._run.state, self._plan.order
        is_stable = all(term.weight >= STABLE_THETA for term in system.terms)
        times = self._steps.joined(joined, self._landings)
        time = replace(self._time, step=None, grid=times, accuracy=None, monotone=not (is_stable and system.explicit))
        clock, accuracy = Clock(time, system.mesh.grid.h, []), TWIN.forcing_accuracy.at(order)
        plan = self._loose_plan() if tries_loose else self._plan
        twin, states = self._follow(plan, joined, clock, self._start(), accuracy)
        if plan is not self._plan and self._is_spoilt_by_solver(twin):
            del twin  # Its memory is needed.
            return self.coarser(joined, tries_loose=False)
        ends = [state.time for state in states]  # Steps may have been cut short.
        gains = self._steps.shares(ends, order) * self._steps.between(ends) ** order
        gain = float(gains.sum()) * twin.scheme.method.error_ratio(run, twin.state)
        # The first steps have no past to estimate their errors from.
        skipped = min(twin.scheme.method.depth, len(gains))
        own, early, whole = (state.recall(ErrorRecord).local_errors[0] for state in (run, states[skipped], twin.state))
        expected, found = own * gains[skipped:].sum(), whole - early
        local_gain = found / expected if found and expected else math.nan
        return self._richardson(twin, gain)._replace(local_gain=local_gain, is_loose=plan is not self._plan)

    def _loose_plan(self) -> Plan:
        """The run's own, unless a looser solver may do."""
        plan = self._plan
        tolerance = min(TWIN.loose.at(plan.order) / self._steps.count**plan.order, TWIN.loosest)
        # A local term may amplify what a loose solver leaves, beyond the bound that its residuals give.
        if self._system.local or tolerance <= plan.solver_tolerance:
            return plan
        return replace(plan, solver=replace(plan.solver, tolerance=tolerance))

    def _is_spoilt_by_solver(self, twin: Stepper) -> bool:
        if not twin.state.newton_iterations:
            return False
        return twin.state.solver_error_bound > TWIN.solver_share * self._system.mesh.norm(twin.u - self._run.u)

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

    def _richardson(self, twin: Stepper, gain: float) -> Twin:
        """The error takes the twin's own field."""
        error = np.subtract(twin.u, self._run.u, out=twin.u)
        if abs(gain - 1) < TWIN.least_gain:
            raise RunError("the twin's steps were cut to those of the run.")
        error /= gain - 1
        return Twin(error, self._system.mesh.norm(error), gain)
