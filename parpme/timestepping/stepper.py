"""The time loop's one move: choose a step, take it, and retry it if it fails."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parpme import notices
from parpme.errors import RunError
from parpme.model.phi.base import EPS
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.assembly import NEGLIGIBLE
from parpme.timestepping import invariants
from parpme.timestepping.controller import Verdict
from parpme.timestepping.dormant import DormantParts
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Step, Trial
from parpme.timestepping.noise import without_noise
from parpme.timestepping.pace import Pace
from parpme.timestepping.reactions import check_blow_up
from parpme.timestepping.scheme import Scheme

MAX_HALVINGS = 12


class Stepper:
    """A run's fields and state, which a scheme advances.

    It begins with the values `u`, or continues from them if it is given their `state`, and perhaps the
    fields of the `past` steps, newest first.

    Attributes
    ----------
    intact
        False if a failed step has overwritten `u`.
    """

    def __init__(
        self, scheme: Scheme, u: np.ndarray, state: State | None = None, past: Sequence[np.ndarray] = ()
    ) -> None:
        self.scheme, self.intact = scheme, True
        self.state = state or self.system.initial_state(u)
        gaps = [self.state.last_step, self.state.step_before]
        self._history = History(self.system.layout, [u, *past[: scheme.kept]], gaps, scheme.integrator.depth)
        self._dormant = DormantParts(self.system)
        self._pace = Pace(self.system.plan.time.interval[1])
        if not self.finished:
            self.system.check_phi(self.state)
            _warn_if_negligible(self.system, self.state)
            self._check_reaction()
            scheme.controller.check_start(self.state)

    @property
    def system(self) -> SemiDiscrete:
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
        time = self.system.plan.time
        return bool(self.state.is_steady) if time.is_steady else self.state.time >= time.interval[1]

    def step(self) -> None:
        """Take one step."""
        if self._dormant.system is not self.system:  # The scheme has been built anew.
            self._dormant = DormantParts(self.system)
        integrator, controller = self.scheme.integrator, self.scheme.controller
        proposal, failures = controller.proposal(self.state), 0
        while True:
            step = self._dormant.rest(self.u, self.state, controller.choose(self.state, proposal))
            self.intact = not integrator.in_place
            trial = integrator.advance(self._history, self.state, step)
            trial = without_noise(self.system, self.u, self.state, step, trial)
            trial = self._dormant.restore(self.u, self.state.time, step, trial)
            if trial.stages:
                verdict = controller.review(self._history, self.state, step, trial, proposal, retried=failures > 0)
            else:
                verdict, failures = Verdict(accepted=False, proposal=step.dt / 2), failures + 1
            if verdict.accepted:
                return self._accept(step, trial, verdict)
            self.state, proposal = _counted(self.state, trial, rejected=True), verdict.proposal
            if trial.method == "rkl2" and failures > 60:
                raise RunError(
                    f"RKL2 could not take a step at t = {self.state.time:g}, even one of {step.dt:.3g}. "
                    'Use time.method = "bdf2".'
                )
            if trial.method != "rkl2" and failures > MAX_HALVINGS:
                raise RunError(
                    f"Newton's method did not converge at t = {self.state.time:g}, even with a step of {step.dt:.3g}. "
                    "Raise solver.tolerance, take shorter steps, or remove PETSc options that limit the solver; "
                    "-snes_monitor shows more."
                )

    def _accept(self, step: Step, trial: Trial, verdict: Verdict) -> None:
        before = self.state
        state = invariants.account(self.system, _counted(self.state, trial, rejected=False), step, trial)
        if verdict.cause:
            self._pace.note(self.state.time, step.end, verdict.cause, state.maximum - state.minimum)
        if step.cfl.has_chords and step.end == self.scheme.controller.clock.next_stop(self.state.time):
            self.system.warn_of_chords(state)
        self.state = replace(
            state, time=step.end, step=state.step + 1, last_step=step.dt, step_before=state.last_step,
            last_time=state.time,
            next_step=verdict.proposal if verdict.proposal < math.inf else 0.0,
            largest_norm=max(state.largest_norm, verdict.norm),
            **{"settling_steps": 0, "is_steady": 0, **verdict.learnt},
        )  # fmt: skip
        self._history.push(trial.u, step.dt)
        self.intact = True
        check_blow_up(self.system, before, self.state)
        if self.state.step.bit_count() == 1:  # Now and then, as u may have come to values where f is another.
            self._check_reaction()

    def _check_reaction(self) -> None:
        if self.system.reaction:
            self.system.reaction.check_cell_by_cell(self.system.reachable(self.state), self.state.time)


def _warn_if_negligible(system: SemiDiscrete, state: State) -> None:
    """Solvers take a range below `NEGLIGIBLE` for rest. Data must begin well above that."""
    spread = state.upper_bound - state.lower_bound
    if not state.step and 0 < spread < NEGLIGIBLE / EPS and not system.is_forced:
        notices.warn(f"the data span only {spread:.1e}, and below {NEGLIGIBLE:.0e} u counts as level. Use other units.")


def _counted(state: State, trial: Trial, *, rejected: bool) -> State:
    """A state with a trial's work added to its counts."""
    work, usual = trial.work, state.usual_iterations
    if work.newton and not rejected:
        usual = [
            (3 * mean + count) / 4
            for mean, count in zip(usual or (work.newton, work.krylov), (work.newton, work.krylov))
        ]
    return replace(
        state,
        newton_iterations=state.newton_iterations + work.newton,
        krylov_iterations=state.krylov_iterations + work.krylov,
        operator_applications=state.operator_applications + work.applications,
        usual_iterations=usual,
        rkl2_steps=state.rkl2_steps + (trial.method == "rkl2" and not rejected),
        rejected_steps=state.rejected_steps + rejected,
        failed_solves=state.failed_solves + (not trial.stages and trial.method != "rkl2"),
    )
