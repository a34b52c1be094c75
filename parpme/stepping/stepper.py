"""The time loop's one move: choose a step, take it, and retry it if it fails."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parpme.stepping.controller import Verdict
from parpme.stepping.history import History
from parpme.stepping.method import Trial
from parpme.stepping.observer import Observer, Steering, View
from parpme.stepping.plan import Plan
from parpme.stepping.scheme import Scheme
from parpme.stepping.step import Cause, Step
from parpme.system.state import State
from parpme.system.system import System


class Stepper:
    """A run's fields and state, which a scheme advances while some `observers` look on.

    It begins with the values `u`, or continues from them if it is given their `state`, and perhaps the
    fields of the `past` steps, newest first.

    Attributes
    ----------
    intact
        False if a failed step has overwritten `u`.
    """

    def __init__(
        self, scheme: Scheme, u: np.ndarray, state: State | None = None, past: Sequence[np.ndarray] = (),
        observers: Sequence[Observer] = (),
    ) -> None:  # fmt: skip
        self.scheme, self.observers, self.intact = scheme, observers, True
        self._steering = [observer for observer in observers if isinstance(observer, Steering)]
        self.state = state = state or scheme.system.initial_state(u)
        gaps = [state.last_step, state.step_before]
        self._history = History(scheme.system.mesh, [u, *past[: scheme.kept]], gaps, scheme.method.depth)
        if not self.finished:
            scheme.system.check_phi(state)
            memos = [observer.begin(scheme.system, u, state) for observer in observers]
            self.state = state.with_memos(*memos)
            scheme.controller.check_start(self.state)

    @property
    def plan(self) -> Plan:
        """What is solved, and how."""
        return self.scheme.plan

    @property
    def system(self) -> System:
        """The equation on the grid."""
        return self.scheme.system

    @property
    def u(self) -> np.ndarray:
        """This rank's values."""
        return self._history.now

    @property
    def past(self) -> list[np.ndarray]:
        """The fields before the present one, as far as a restart needs them."""
        return self._history.past[: self.scheme.kept]

    @property
    def finished(self) -> bool:
        """Whether the end has been reached."""
        return self.scheme.controller.is_finished(self.state) or any(s.has_ended(self.state) for s in self._steering)

    def step(self) -> None:
        """Take one step."""
        controller, failures = self.scheme.controller, 0
        proposal = controller.proposal(self.state)
        for steering in self._steering if controller.is_adaptive else ():
            proposal = min(proposal, steering.longest(self.state))
        while True:
            step, trial = self._try(controller.choose(self.state, proposal))
            if trial.stages:
                verdict = controller.review(self._history, self.state, step, trial, proposal, retried=failures > 0)
            else:
                verdict, failures = Verdict(accepted=False, proposal=step.dt / 2), failures + 1
            if verdict.accepted:
                for steering in self._steering:
                    step, trial = steering.settled(self.state, step, trial, self._retake)
                return self._accept(step, trial, verdict)
            has_diverged = not trial.stages and trial.method.is_implicit(self.plan.equation)
            self.state = replace(
                self.state, **_counts(self.state, trial), rejected_steps=self.state.rejected_steps + 1,
                failed_solves=self.state.failed_solves + has_diverged,
            )  # fmt: skip
            if failures > trial.method.most_halvings:
                raise trial.method.failure(step)
            proposal = verdict.proposal

    def _try(self, step: Step) -> tuple[Step, Trial]:
        scheme = self.scheme
        for safeguard in scheme.safeguards:
            step = safeguard.before(self.u, self.state, step)
        self.intact = not scheme.method.in_place
        take, field = partial(self._take, step), self.u if scheme.method.in_place else self._history.spare
        for steering in self._steering:
            take = partial(steering.watched, self.state, step, field, take)
        return step, take()

    def _take(self, step: Step) -> Trial:
        trial = self.scheme.method.advance(self._history, self.state, step)
        for safeguard in self.scheme.safeguards if trial.stages else ():
            trial = safeguard.after(self.u, self.state, step, trial)
        return trial

    def _retake(self, end: float) -> tuple[Step, Trial]:
        return self._try(self.scheme.controller.shortened(self.state, end))

    def _accept(self, step: Step, trial: Trial, verdict: Verdict) -> None:
        before, scheme = self.state, self.scheme
        state = scheme.guarantees.account(
            before, step, trial, **_counts(before, trial),
            time=step.end, step=before.step + 1, last_step=step.dt, step_before=before.last_step, last_time=before.time,
            next_step=verdict.proposal if verdict.proposal < math.inf else 0.0,
            steps_beyond_cfl=before.steps_beyond_cfl + (step.courant > 1),
            steps_cut_by_reaction=before.steps_cut_by_reaction + (step.cause == Cause.LOCAL_TERMS),
            memory=before.remembering(*trial.memos, *verdict.memos),
        )  # fmt: skip
        is_stop = step.end == scheme.controller.clock.next_stop(before.time)
        view = View(scheme.system, trial.u, state, before, step, verdict.cause, is_stop)
        if any(memos := [observer.observe(view) for observer in self.observers if observer.is_due(state)]):
            state = state.with_memos(*memos)
        self.state = state
        self._history.push(trial.u, step.dt)
        self.intact = True


def _counts(state: State, trial: Trial) -> dict[str, Any]:
    """The state's counts of work, with a trial's added."""
    return {
        "newton_iterations": state.newton_iterations + trial.work.newton,
        "krylov_iterations": state.krylov_iterations + trial.work.krylov,
        "operator_applications": state.operator_applications + trial.work.applications,
    }
