"""Set a run's steps for an accuracy, and follow them so that its error can be estimated."""

import os
from collections.abc import Sequence

from parpme import notices
from parpme.accuracy.digest import Digest
from parpme.accuracy.estimate import StepLog, TimeError, estimate
from parpme.accuracy.pilot import calibrate
from parpme.distributed.communicator import Communicator
from parpme.distributed.layout import Layout
from parpme.errors import InputError, RunError
from parpme.run.initial import averaged, initial_function
from parpme.run.recorder import Recorder
from parpme.semidiscrete.averages import Averager
from parpme.semidiscrete.plan import Plan
from parpme.timestepping.scheme import check_fit
from parpme.timestepping.stepper import Stepper

NOTABLE = 0.05


def _digest(plan: Plan, comm: Communicator) -> Digest | None:
    """That of the initial data, worked out anew. A resumed run may have lost their file."""
    try:
        with notices.collecting([]):
            layout = Layout(comm, plan.partition, plan.domain.grid.dimension).cut_to(plan.domain)
            initial = initial_function(plan.problem.initial, plan.time.interval[0])
            return Digest(layout, averaged(initial, Averager(plan.domain.grid, layout)))
    except (InputError, RunError):
        return None


def set_tolerance(plan: Plan, comm: Communicator, stops: Sequence[float]) -> None:
    """Give a plan that has an accuracy the tolerance that delivers it. Collective."""
    if plan.time.accuracy:
        check_fit(plan, comm)
        if digest := _digest(plan, comm):
            plan.tolerance = calibrate(plan, digest, stops)


class ErrorWatch:
    """Notes what the estimate needs of a run that begins or is resumed here. All methods are collective."""

    def __init__(self, stepper: Stepper, recorder: Recorder | None) -> None:
        system, state, time = stepper.system, stepper.state, stepper.system.plan.time
        self._stepper, self._digest, self._doubt = stepper, None, None
        wanted = os.environ.get("PARPME_ERROR_ESTIMATE") != "0" if time.error_estimate is None else time.error_estimate
        times = [state.time]
        if system.comm.mpi.bcast(wanted) and not time.is_steady:
            earlier = recorder.step_times(state.step) if recorder and state.step else times
            self._digest = _digest(system.plan, system.comm) if state.step else Digest(system.layout, stepper.u)
            if not (earlier and self._digest):
                self._digest, self._doubt = None, "the initial data or the history of the earlier steps is missing"
            if state.has_changed_method:
                self._digest, self._doubt = None, "the run was resumed with another method"
            times = earlier or times
        self._log = StepLog(times)

    def note_step(self) -> None:
        """Count the step that was taken last."""
        self._log.add(self._stepper.state.time)

    def result(self) -> TimeError:
        """The error so far. It warns of a large one."""
        stepper, accuracy = self._stepper, self._stepper.system.plan.time.accuracy
        if self._digest is None or not stepper.state.step:
            return TimeError(doubt=self._doubt)
        self.note_step()
        try:
            found = estimate(stepper, self._digest, self._log)
        except (InputError, RunError):  # Raised on all ranks, by the user's data at the last time.
            return TimeError(doubt="the data cannot be evaluated")
        if found.relative and accuracy and stepper.finished and found.relative > 3 * accuracy:
            notices.warn(
                f"the error in time is about {found.relative:.1e}, where {accuracy:.1e} was asked for. "
                "Lower time.accuracy by that factor."
            )
        elif found.relative and found.relative > NOTABLE:
            method = ', with time.method = "fastest"' * (stepper.system.plan.method == "theta")
            notices.warn(
                f"the time steps leave an error of about {min(found.relative, 9.99):.0%} of the distance that remains "
                f"between u and its equilibrium. {'Lower' if accuracy else 'Set'} time.accuracy{method}."
            )
        return found
