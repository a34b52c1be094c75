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
from parpme.semidiscrete.plan import STABLE_THETA, Plan
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.timestepping.clock import Clock
from parpme.timestepping.controller import AdaptiveController, StepController, Verdict
from parpme.timestepping.fastest import Fastest
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Integrator, Step, Trial
from parpme.timestepping.legendre import Rkl1, error_constant
from parpme.timestepping.reactions import MOST_GROWTH
from parpme.timestepping.scheme import INTEGRATORS, around_jumps
from parpme.timestepping.stepper import Stepper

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
IMPLICIT_SAVING = 0.75
"""Joining k implicit steps saves a factor of k to this power, as the longer step takes more iterations."""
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
    """That of a plan's error in time."""
    return 2 if plan.method != "theta" or all(term.weight == STABLE_THETA for term in plan.terms) else 1


class _Replay(AdaptiveController):
    """Takes the steps of its clock, and only notes the errors that an adaptive run would have judged them by."""

    is_adaptive, most_growth = False, MOST_GROWTH

    def proposal(self, state: State) -> float:
        return StepController.proposal(self, state)

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        verdict = StepController.review(self, history, state, step, trial, proposal, retried)
        if not self._system.plan.adaptive or not self._integrator.depth:
            return verdict
        _, norm, learnt = self._measure(history, state, step, trial)
        return replace(verdict, norm=norm, learnt=learnt)


class Twins:
    """Makes twins of a run, which has taken these `steps` from the field that `start` returns a copy of.

    They share the run's operators and solver, so the run must have ended. All methods are collective, and call `check`
    after each step, which may raise.
    """

    def __init__(self, run: Stepper, steps: Steps, start: Callable[[], np.ndarray], check: Callable[[], None]) -> None:
        self._run, self._steps, self._start, self._check = run, steps, start, check
        self._system, self._order = run.system, order_of(run.system.plan)
        self._time = replace(run.system.plan.time, step="auto", grid=None, end=run.state.time)
        # A reaction may amplify what a loose solver leaves, beyond the bound that its residuals give.
        loose = 0.0 if run.system.reaction else LOOSE[self._order] / steps.count**self._order
        self._solver_tolerance = max(min(loose, LOOSEST), run.system.plan.solver_tolerance)

    @property
    def is_explicit(self) -> bool:
        """Whether the run's steps are forward Euler's, so that RKL1 must stand in for longer ones."""
        return bool(self._system.explicit and not self._system.implicit)

    @property
    def parts(self) -> int:
        """Into how many a finer twin cuts each step. It then has at most a third of the run's error."""
        return 3 if self._order == 1 or self._steps.count <= FEW else 2

    def cost(self, joined: float) -> float:
        """About how long a twin that joins so many steps takes, over the run's time. Below 1, it splits them."""
        state = self._run.state
        if self.is_explicit and joined > 1:
            return Rkl1.COST_OVER_EULER / math.sqrt(joined)
        stabilised = state.rkl2_steps / state.step
        return stabilised / math.sqrt(joined) + (1 - stabilised) / joined**IMPLICIT_SAVING

    def finer(self) -> Twin:
        """One that splits each step. Like an automatic run, it also follows the data in time and the initial layer."""
        system, parts = self._system, self.parts
        times = self._steps.split(parts)
        first = system.fastest_time(system.initial_state(u := self._start()))
        layer = [times[0] + first * 2.0**k for k in range(-1, 200) if first * 2.0**k < times[1] - times[0]]
        stops = [*times, *layer, *around_jumps(system), *system.plan.problem.source_times]
        clock = Clock(self._time, system.grid.h, [t for t in stops if times[0] < t < times[-1]])
        twin, _ = self._follow(system, self._like_the_run(), clock, u)
        return self._richardson(twin, parts**-self._order, math.nan)

    def coarser(self, joined: int) -> Twin:
        """One that joins about so many steps into one."""
        system, run, order = self._system, self._run.state, self._order
        is_stable = all(term.weight >= STABLE_THETA for term in system.plan.terms)
        times = self._steps.joined(joined, [*around_jumps(system), *system.plan.problem.source_times])
        time = replace(self._time, step=None, grid=times, accuracy=None, monotone=not (is_stable and system.explicit))
        integrator = Rkl1(system) if self.is_explicit else self._like_the_run()
        twin, states = self._follow_loosely(integrator, Clock(time, system.grid.h, []))
        ends = [state.time for state in states]  # Steps may have been cut short.
        gains = self._steps.shares(ends, order) * self._steps.between(ends) ** order
        gain = float(gains.sum())
        if self.is_explicit:
            gain *= Rkl1.ERROR_OVER_EULER
        elif run.rkl2_steps == run.step:
            gain *= error_constant(twin.state) / error_constant(run)
        # The first steps have no past to estimate their errors from.
        skipped = min(integrator.depth, len(gains))
        expected = run.local_errors[0] * gains[skipped:].sum()
        found = twin.state.local_errors[0] - states[skipped].local_errors[0]
        return self._richardson(twin, gain, found / expected if found and expected else math.nan)

    def _like_the_run(self) -> Integrator:
        integrator = self._run.scheme.integrator
        if integrator.in_place:  # It belongs to the run's own field, and has no solver to share.
            return INTEGRATORS[self._system.plan.method](self._system)
        return integrator.choosing(self._steps.were_implicit) if isinstance(integrator, Fastest) else integrator

    def _follow_loosely(self, integrator: Integrator, clock: Clock) -> tuple[Stepper, Sequence[State]]:
        """A coarser twin has a large error, so its solves may be loose. If they turn out to matter, it is repeated."""
        system, accuracy = self._system, FORCING_ACCURACY[self._order]
        tolerance = self._solver_tolerance
        twin, states = self._follow(system.loosened(accuracy, tolerance), integrator, clock, self._start())
        if tolerance > system.plan.solver_tolerance and twin.state.newton_iterations:
            apart = system.layout.distance(twin.u - self._run.u) * system.grid.cell_volume
            if twin.state.solver_error_bound > SOLVER_SHARE * apart:
                self._solver_tolerance = system.plan.solver_tolerance
                return self._follow_loosely(integrator, clock)
        return twin, states

    def _follow(
        self, system: SemiDiscrete, integrator: Integrator, clock: Clock, u: np.ndarray
    ) -> tuple[Stepper, Sequence[State]]:
        """The twin at the run's time, and its states on the way."""
        if integrator.solver:
            integrator.solver.begin_anew(system.plan.solver_tolerance)
        scheme = self._run.scheme.with_parts(system, integrator, _Replay(system, integrator, clock))
        twin = Stepper(scheme, u)
        states = [twin.state]
        while twin.state.time < self._run.state.time:
            twin.step()
            if clock.is_given:
                states.append(twin.state)
            if twin.state.time < self._run.state.time:
                self._check()
        return twin, states

    def _richardson(self, twin: Stepper, gain: float, local_gain: float) -> Twin:
        """The error takes the twin's own field."""
        error = np.subtract(twin.u, self._run.u, out=twin.u)
        if abs(gain - 1) < LEAST_GAIN:
            raise RunError("the twin's steps were cut to those of the run.")
        error /= gain - 1
        return Twin(error, self._system.layout.distance(error) * self._system.grid.cell_volume, gain, local_gain)
