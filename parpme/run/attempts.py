"""A run as a sequence of attempts. One with an accuracy may take several, each with tighter steps than the last.

Whatever is recorded of an attempt that missed is replaced by the next. What a program has been shown cannot be, so a
run that is watched step by step is rehearsed first, and its watcher sees one attempt only.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from parpme import notices
from parpme.accuracy.tolerance import MET, first_tolerance, is_futile, likely_tolerance, tightened
from parpme.case.case import Case
from parpme.distributed.communicator import Communicator
from parpme.errors import InputError, RunError
from parpme.run.initial import initial_field
from parpme.run.recorder import Recorder
from parpme.run.time_error import ErrorWatch
from parpme.run.undo import Undoable
from parpme.semidiscrete.plan import Plan
from parpme.timestepping.scheme import Scheme
from parpme.timestepping.stepper import Stepper

LOOSER = 8.0
"""A rehearsal begins with this many times a first attempt's tolerance, and so with half the steps or fewer."""
NEAR = 8.0
"""A rehearsal whose error is regular, and at most this many times the accuracy, foretells the next attempt's."""
CAUTION = 1.3
"""The watched attempt cannot be repeated, so the rehearsal's error counts this many times."""
UNVERIFIED = 15.0
"""With no measured error to go by, steps take the likely tolerance over this. Few problems need less."""


def _started(scheme: Scheme) -> Stepper:
    return Stepper(scheme, initial_field(scheme.system))


def rehearsed_tolerance(
    plan: Plan, comm: Communicator, stops: Sequence[float], must_stop: Callable[[], bool] = bool
) -> float:
    """A tolerance that meets a plan's accuracy, from attempts that leave no trace. Collective."""
    tolerance, attempts = LOOSER * first_tolerance(plan), 0
    while True:
        with ExitStack() as stack, notices.collecting([]):
            scheme = Scheme(plan.with_tolerance(tolerance), comm, stops)
            stack.callback(scheme.destroy)
            try:
                with comm.sharing_errors():
                    stepper = _started(scheme)
                    stepper.state, watch = replace(stepper.state, attempts=attempts), ErrorWatch(stepper, None)
                    while not stepper.finished and not comm.max(must_stop())[0]:
                        stepper.step()
                        watch.note_step()
            except (InputError, RunError):  # If the run gets that far, it will say so itself.
                return min(tolerance, likely_tolerance(plan) / UNVERIFIED)
            found = watch.measure(0.0, must_stop, may_repeat=True)
            if found.l1 is None or not stepper.finished:
                return min(tolerance, likely_tolerance(plan) / UNVERIFIED)
            if (excess := watch.excess(found)) <= MET or not watch.may_repeat:
                return tolerance
            if found.is_regular and excess <= NEAR:
                return tightened(stepper, CAUTION * excess)
            tolerance, attempts = tightened(stepper, excess / (NEAR / 2 if excess > NEAR**2 else 1)), attempts + 1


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
        elif stored and stored.accuracy == accuracy:
            self._begin(stored.tolerance, stored.attempts)
        elif stored and stored.step:
            self._begin(likely_tolerance(plan) / UNVERIFIED, 0)
        else:
            self._begin(rehearsed_tolerance(plan, comm, self._stops, watched) if watched else first_tolerance(plan), 0)

    def _begin(self, tolerance: float, attempts: int, start: Callable[[Scheme], Stepper] = _started) -> None:
        """Go on from the recorder's state, if it has one."""
        plan, recorder = self._plan.with_tolerance(tolerance), self._recorder
        build = partial(Scheme, plan, self._comm, self._stops)
        scheme = build()
        with ExitStack() as until_owned:
            until_owned.callback(scheme.destroy)
            stepper = (recorder.restore(scheme) if recorder else None) or start(scheme)
            if accuracy := plan.time.accuracy:
                state = stepper.state
                has_changed = state.has_changed_steps or bool(state.step and state.tolerance != tolerance)
                stepper.state = replace(
                    state, tolerance=tolerance, accuracy=accuracy, attempts=attempts, has_changed_steps=has_changed
                )
            watch = ErrorWatch(stepper, recorder)
            until_owned.pop_all()
        self.stepper, self.undoable, self.watch = stepper, Undoable(stepper, build), watch

    def repeat_if_missed(self, seconds: float, must_stop: Callable[[], bool]) -> bool:
        """Check the accuracy of an attempt that has reached the end. Returns whether another has been begun."""
        stepper, watch, accuracy = self.stepper, self.watch, self._plan.time.accuracy
        if not accuracy:
            return False
        may_repeat = watch.may_repeat and not self._is_watched
        may_repeat = may_repeat and (self._recorder is None or self._recorder.kept_until() < stepper.state.time)
        excess = watch.excess(watch.measure(seconds, must_stop, may_repeat=may_repeat))
        if excess <= MET or not may_repeat or is_futile(self._excess, excess):
            return False
        self._excess = excess
        if self._comm.rank == 0:
            notices.log.info(f"the error in time is about {excess * accuracy:.1e}: repeating with shorter steps")
        tolerance, attempts = tightened(stepper, excess), stepper.state.attempts + 1
        u = None if self._recorder else watch.start()
        self.undoable.destroy()
        if self._recorder:
            self._recorder.rewind()
        self._begin(tolerance, attempts, _started if u is None else lambda scheme: Stepper(scheme, u))
        if self._recorder:
            self._recorder.rewrite(self.stepper)
        return True

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.undoable.destroy()
