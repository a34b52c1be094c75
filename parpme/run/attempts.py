"""A run as a sequence of attempts. One with an accuracy may take several, each with tighter steps than the last.

Whatever is recorded of an attempt that missed is replaced by the next. What a program has been shown cannot be, so a
run that is watched step by step is rehearsed first, and its watcher sees one attempt only.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from parpme import notices
from parpme.accuracy.attempt import Attempt
from parpme.accuracy.estimate import CUT_SHORT, LOOSE_SOLVER
from parpme.accuracy.tolerance import MET, cautious_tolerance, first_tolerance, is_futile, tightened
from parpme.case.case import Case
from parpme.distributed.communicator import Communicator
from parpme.errors import InputError, RunError
from parpme.observers.standard import standard_observers
from parpme.run.initial import initial_field
from parpme.run.recorder import Recorder
from parpme.run.time_error import ErrorWatch
from parpme.run.undo import Undoable
from parpme.stepping.plan import Plan
from parpme.stepping.planning import check_fit
from parpme.stepping.scheme import Scheme
from parpme.stepping.stepper import Stepper


def scheme_for(plan: Plan, comm: Communicator, stops: Sequence[float]) -> Scheme:
    """That of a plan, unless it would not fit into the memory. The caller destroys it."""
    check_fit(plan, comm)
    return Scheme.of(plan, comm, stops)


def started(scheme: Scheme, u: np.ndarray | None = None) -> Stepper:
    """A run at its start, by default with the problem's initial data."""
    u = initial_field(scheme.plan, scheme.system.mesh) if u is None else u
    return Stepper(scheme, u, observers=standard_observers(scheme.plan))


def rehearsed_tolerance(
    plan: Plan, comm: Communicator, stops: Sequence[float], must_stop: Callable[[], bool] = bool
) -> float:
    """A tolerance that meets a plan's accuracy, from attempts that leave no trace. Collective.

    They are those of a run that nobody watches, so that a watcher does not change the answer. The last is left out if
    the error is regular enough to foretell.
    """
    tolerance, attempts = first_tolerance(plan), 0
    while True:
        with ExitStack() as stack, notices.collecting([]):
            scheme = scheme_for(replace(plan, tolerance=tolerance), comm, stops)
            stack.callback(scheme.destroy)
            try:
                with comm.sharing_errors():
                    stepper = started(scheme)
                    stepper.state = replace(stepper.state, memory=stepper.state.remembering(Attempt(attempts=attempts)))
                    watch = ErrorWatch(stepper, None)
                    while not stepper.finished and not comm.max(must_stop())[0]:
                        stepper.step()
                        watch.note_step()
            except (InputError, RunError):  # If the run gets that far, it will say so itself.
                return min(tolerance, cautious_tolerance(plan))
            found = watch.measure(0.0, must_stop, may_repeat=True)
            if found.l1 is None or not stepper.finished:
                return min(tolerance, cautious_tolerance(plan))
            if (excess := watch.excess(found)) <= MET or not watch.may_repeat:
                return tolerance
            tolerance, attempts = tightened(stepper, excess), attempts + 1
            if found.is_regular:
                return tolerance


class Attempts:
    """The attempt that is under way, and the means to begin another. All methods are collective.

    If the run is `watched`, that function says whether its rehearsal must stop.

    Attributes
    ----------
    stepper, undoable, watch
        Those of the present attempt.
    """

    def __init__(
        self, plan: Plan, case: Case, comm: Communicator, recorder: Recorder | None, watched: Callable[[], bool] | None
    ) -> None:
        self._plan, self._stops, self._comm, self._recorder = plan, case.output_times, comm, recorder
        self._is_watched, accuracy = watched is not None, plan.time.accuracy
        self._excess = math.inf  # That of the last attempt in this job.
        stored = recorder.stored_state if recorder else None
        if not accuracy:
            self._begin(plan.tolerance, 0)
        elif stored and stored.recall(Attempt).accuracy == accuracy:
            self._begin(stored.recall(Attempt).tolerance, stored.recall(Attempt).attempts)
        elif stored and stored.step:
            self._begin(cautious_tolerance(plan), 0)
        elif watched:
            self._begin(rehearsed_tolerance(plan, comm, self._stops, watched), 1)
        else:
            self._begin(first_tolerance(plan), 0)
        with ExitStack() as until_begun:
            until_begun.callback(self.destroy)
            if recorder:
                recorder.begin(self.stepper)
            state = self.stepper.state
            # A first attempt that nobody watched may be a mere pilot, which a watcher is not to be shown.
            if (
                watched
                and stored
                and stored.recall(Attempt).accuracy == accuracy
                and not (state.recall(Attempt).attempts or self.stepper.finished)
            ):
                tolerance = rehearsed_tolerance(plan, comm, self._stops, watched)
                if tolerance < state.recall(Attempt).tolerance and self._can_go_back():
                    self._go_back(tolerance)
            until_begun.pop_all()

    def _begin(self, tolerance: float, attempts: int, start: Callable[[Scheme], Stepper] = started) -> None:
        """Go on from the recorder's state, if it has one."""
        plan, recorder = replace(self._plan, tolerance=tolerance), self._recorder
        build = partial(scheme_for, plan, self._comm, self._stops)
        scheme = build()
        with ExitStack() as until_owned:
            until_owned.callback(scheme.destroy)
            stepper = (recorder.restore(scheme) if recorder else None) or start(scheme)
            if accuracy := plan.time.accuracy:
                state = stepper.state
                has_changed = state.recall(Attempt).has_changed_steps or bool(
                    state.step and state.recall(Attempt).tolerance != tolerance
                )
                attempt = state.recall(Attempt)._replace(
                    tolerance=tolerance, accuracy=accuracy, attempts=attempts, has_changed_steps=has_changed
                )
                stepper.state = replace(state, memory=state.remembering(attempt))
            watch = ErrorWatch(stepper, recorder)
            until_owned.pop_all()
        self.stepper, self.undoable, self.watch = stepper, Undoable(stepper, build), watch

    def repeat_if_missed(self, seconds: float, must_stop: Callable[[], bool]) -> bool:
        """Check the accuracy of an attempt that has reached the end. Returns whether another has been begun."""
        stepper, watch, accuracy = self.stepper, self.watch, self._plan.time.accuracy
        if not accuracy:
            return False
        may_repeat = watch.may_repeat and not self._is_watched and self._can_go_back()
        found = watch.measure(seconds, must_stop, may_repeat=may_repeat)
        if not may_repeat or found.doubt in (CUT_SHORT, LOOSE_SOLVER):
            return False
        if found.doubt:
            tolerance, reason = cautious_tolerance(self._plan), f"the accuracy cannot be checked, as {found.doubt}"
            if tolerance >= stepper.state.recall(Attempt).tolerance:
                return False
        else:
            before, self._excess = self._excess, watch.excess(found)
            if self._excess <= MET or is_futile(stepper, before, self._excess):
                return False
            tolerance = tightened(stepper, self._excess)
            reason = f"the error in time is about {self._excess * accuracy:.1e}"
        if self._comm.rank == 0:
            notices.log.info(f"{reason}: repeating with shorter steps")
        self._go_back(tolerance)
        return True

    def _can_go_back(self) -> bool:
        return self._recorder is None or self._recorder.kept_until(self.stepper.state) < self.stepper.state.time

    def _go_back(self, tolerance: float) -> None:
        """Begin the next attempt."""
        state, u = self.stepper.state, None if self._recorder else self.watch.start()
        self.stepper.intact = False  # Should this be cut short, the attempt that missed is not to be saved again.
        self.undoable.destroy()
        if self._recorder:
            self._recorder.rewind(state)
        self._begin(
            tolerance, state.recall(Attempt).attempts + 1, started if u is None else lambda scheme: started(scheme, u)
        )
        if self._recorder:
            self._recorder.rewrite(self.stepper)

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.undoable.destroy()
