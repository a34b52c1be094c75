"""A run as a sequence of attempts. One with an accuracy may take several, each with tighter steps than the last.

Whatever is recorded of an attempt that missed is replaced by the next. What a program has been shown cannot be, so a
run that is watched step by step is rehearsed first, and its watcher sees one attempt only.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from parpme import notices
from parpme.accuracy.attempt import Attempt
from parpme.accuracy.estimate import CUT_SHORT, LOOSE_SOLVER, TimeError
from parpme.accuracy.tolerance import TOLERANCE, cautious_tolerance, first_tolerance, is_futile, tightened
from parpme.distributed.communicator import Communicator
from parpme.errors import InputError, RunError
from parpme.observers.standard import standard_observers
from parpme.run.initial import initial_field
from parpme.run.recorder import Recorder, Start
from parpme.run.time_error import ErrorWatch
from parpme.run.undo import Undoable
from parpme.stepping.observer import Observer
from parpme.stepping.plan import Plan
from parpme.stepping.planning import check_fit
from parpme.stepping.scheme import Scheme
from parpme.stepping.stepper import Stepper


def scheme_for(plan: Plan, comm: Communicator, stops: Sequence[float]) -> Scheme:
    """The scheme of a plan, unless it would not fit into the memory. The caller destroys it."""
    check_fit(plan, comm)
    return Scheme.of(plan, comm, stops)


def started(scheme: Scheme, start: Start | None = None, observers: Sequence[Observer] = ()) -> Stepper:
    """A run with the standard observers and some more, by default from the problem's initial data."""
    return Stepper(scheme, *(start or _initial(scheme)), observers=[*standard_observers(scheme.plan), *observers])


def _initial(scheme: Scheme, u: np.ndarray | None = None) -> Start:
    u = initial_field(scheme.plan, scheme.system.storage) if u is None else u
    return Start(u, scheme.system.initial_state(u))


def _as_attempt(start: Start, plan: Plan, count: int) -> Start:
    """The same for an attempt with a plan's tolerance, after so many others."""
    if not plan.time.accuracy:
        return start
    last = start.state.recall(Attempt)
    has_changed = last.has_changed_steps or bool(start.state.step and last.tolerance != plan.tolerance)
    attempt = last._replace(
        tolerance=plan.tolerance, accuracy=plan.time.accuracy, attempts=count, has_changed_steps=has_changed
    )
    return start._replace(state=start.state.with_memos(attempt))


def _next_tolerance(watch: ErrorWatch, stepper: Stepper, found: TimeError, excess_before: float) -> float | None:
    """The tolerance of a further attempt, after one with this error; None if it is not needed, or would not help."""
    if not watch.may_repeat or found.doubt in (CUT_SHORT, LOOSE_SOLVER):
        return None
    if found.doubt:
        return cautious if (cautious := cautious_tolerance(stepper.plan)) < stepper.plan.tolerance else None
    excess = watch.excess(found)
    return None if excess <= TOLERANCE.met or is_futile(stepper, excess_before, excess) else tightened(stepper, excess)


def rehearsed_tolerance(
    plan: Plan, comm: Communicator, stops: Sequence[float], must_stop: Callable[[], bool] = bool
) -> float:
    """A tolerance that meets a plan's accuracy, from attempts that leave no trace. Collective.

    They are those of a run that nobody watches, so that a watcher does not change the answer. The last is left out if
    the error is regular enough to foretell.
    """
    tolerance, excess = first_tolerance(plan), math.inf
    for count in itertools.count():
        with ExitStack() as stack, notices.collecting([]):
            scheme = scheme_for(replace(plan, tolerance=tolerance), comm, stops)
            stack.callback(scheme.destroy)
            try:
                with comm.sharing_errors():
                    stepper = started(scheme, _as_attempt(_initial(scheme), scheme.plan, count))
                    watch = ErrorWatch(stepper, None)
                    while not stepper.finished and not comm.max(must_stop())[0]:
                        stepper.step()
                        watch.note_step()
            except (InputError, RunError):  # If the run gets that far, it will say so itself.
                break
            found = watch.measure(0.0, must_stop, may_repeat=True)
            if found.l1 is None or not stepper.finished:
                break
            following, excess = _next_tolerance(watch, stepper, found, excess), watch.excess(found)
            if following is None or found.is_regular:
                return following or tolerance
            tolerance = following
    return min(tolerance, cautious_tolerance(plan))


class Attempts:
    """The attempt that is under way, and the means to begin another. All methods are collective.

    If the run is `watched`, that function says whether its rehearsal must stop.

    Attributes
    ----------
    stepper, undoable, watch
        Those of the present attempt.
    """

    def __init__(
        self, plan: Plan, stops: Sequence[float], comm: Communicator, recorder: Recorder | None,
        observers: Sequence[Observer], watched: Callable[[], bool] | None,
    ) -> None:  # fmt: skip
        self._plan, self._stops, self._comm, self._recorder, self._observers = plan, stops, comm, recorder, observers
        self._is_watched, accuracy = watched is not None, plan.time.accuracy
        self._excess = math.inf  # That of the last attempt in this job.
        stored = recorder.stored_state if recorder else None
        last = stored.recall(Attempt) if stored else Attempt()
        if not accuracy:
            self._begin(plan.tolerance, 0)
        elif last.accuracy == accuracy:
            self._begin(last.tolerance, last.attempts)
        elif stored and stored.step:
            self._begin(cautious_tolerance(plan), 0)
        elif watched:
            self._begin(rehearsed_tolerance(plan, comm, stops, watched), 1)
        else:
            self._begin(first_tolerance(plan), 0)
        with ExitStack() as until_begun:
            until_begun.callback(self.destroy)
            if recorder:
                recorder.begin(self.stepper)
            # A first attempt that nobody watched may be a mere pilot, which a watcher is not to be shown.
            if watched and last.accuracy == accuracy and not (last.attempts or self.stepper.finished):
                tolerance = rehearsed_tolerance(plan, comm, stops, watched)
                if tolerance < last.tolerance and self._can_go_back():
                    self._go_back(tolerance)
            until_begun.pop_all()

    def _begin(self, tolerance: float, count: int, u: np.ndarray | None = None) -> None:
        """Go on from the recorder's state, if it has one. Otherwise start, with the initial values if given."""
        plan, recorder = replace(self._plan, tolerance=tolerance), self._recorder
        build = partial(scheme_for, plan, self._comm, self._stops)
        scheme = build()
        with ExitStack() as until_owned:
            until_owned.callback(scheme.destroy)
            start = (recorder.restore(scheme) if recorder else None) or _initial(scheme, u)
            stepper = started(scheme, _as_attempt(start, plan, count), self._observers)
            watch = ErrorWatch(stepper, recorder)
            until_owned.pop_all()
        self.stepper, self.undoable, self.watch = stepper, Undoable(stepper, build), watch

    def repeat_if_missed(self, seconds: float, must_stop: Callable[[], bool]) -> bool:
        """Check the accuracy of an attempt that has reached the end. Returns whether another has been begun."""
        watch, accuracy = self.watch, self._plan.time.accuracy
        if not accuracy:
            return False
        may_repeat = watch.may_repeat and not self._is_watched and self._can_go_back()
        found = watch.measure(seconds, must_stop, may_repeat=may_repeat)
        if not (may_repeat and (tolerance := _next_tolerance(watch, self.stepper, found, self._excess))):
            return False
        if found.doubt:
            reason = f"the accuracy cannot be checked, as {found.doubt}"
        else:
            self._excess = watch.excess(found)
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
        self._begin(tolerance, state.recall(Attempt).attempts + 1, u)
        if self._recorder:
            self._recorder.rewrite(self.stepper)

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.undoable.destroy()
