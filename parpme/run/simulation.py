"""A run that can be stepped by hand, and `solve`, which steps it to the end."""

import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from types import TracebackType
from typing import Any, Self, Unpack

import numpy as np

from parpme.accuracy.attempt import Attempt
from parpme.accuracy.estimate import TimeError
from parpme.case.case import Case
from parpme.data.averages import at_time, check_function
from parpme.distributed import timing
from parpme.distributed.communicator import Communicator, Rider
from parpme.distributed.resources import explaining_shortage
from parpme.distributed.runtime import is_shared, mark_shared
from parpme.distributed.watchdog import watching
from parpme.errors import RunError, add_sentence, describe
from parpme.helptext import with_keywords_of, with_parameters_of
from parpme.io.fields import files_of
from parpme.io.visibility import read_alike
from parpme.model.problem import Problem
from parpme.run.agreement import agreed_plan, resumed_plan, with_margins
from parpme.run.attempts import Attempts
from parpme.run.cell_values import verify_snapshots
from parpme.run.columns import columns_of, observed
from parpme.run.history_log import HistoryLog
from parpme.run.options import Command, Options, Subject, digests, interpret, resumed_from
from parpme.run.progress import Progress
from parpme.run.recorder import Recorder
from parpme.run.solution import Solution
from parpme.run.summary import summarise
from parpme.run.warning_log import WarningLog
from parpme.stepping.observer import Steering
from parpme.stepping.stepper import Stepper
from parpme.stopping import HeldInterrupt, StopRequest, duration

Callback = Callable[[Solution], object]
RESERVE = 0.05
"""The share of the wall time that estimates and rehearsals leave for closing the run."""


@with_parameters_of(Options)
class Simulation:
    """A run that you step by hand. Use it in a `with` statement, which writes the summary and releases PETSc's objects.

    All ranks must create it and call its methods together.

    Parameters
    ----------
    problem
        A `Problem`, or the path of a case file, whose keys the options then replace.

    Examples
    --------
    >>> problem = pm.Problem(grid=pm.Grid(0, 1, 8, "reflect"), operator=pm.Laplacian(), initial=0.0, source=1.0)
    >>> with pm.Simulation(problem, end=1, step=0.5) as simulation:
    ...     while not simulation.finished:
    ...         simulation.step()
    ...         print(simulation.time, simulation.solution.gather().mean().round(6))
    0.5 0.5
    1.0 1.0
    """

    @with_keywords_of(Options)
    def __init__(self, problem: Subject, **options: Unpack[Options]) -> None:
        self._open(problem, options, StopRequest(), is_watched=True)

    def _open(self, problem: Subject, options: Options, stop: StopRequest, *, is_watched: bool) -> None:
        """Set up. A run `is_watched` if a program sees its steps."""
        began, written = time.perf_counter(), timing.seconds["output"]
        self._stop, self._estimating = stop, 0.0
        self._comm = comm = Communicator.of(options.get("comm"))
        self._recorder: Recorder | None = None
        self._summary: dict[str, Any] = {}
        self._seconds = dict.fromkeys(("setup", "stepping", "output"), 0.0)
        self._is_open = True
        self._warning_log, self._interrupt = WarningLog(comm), HeldInterrupt()
        self._stopped = ""  # The warning that a signal or the wall time has ended the run.
        self._failure: Exception | None = None  # What the last step raised.
        with ExitStack() as stack, self._warning_log.collecting():
            self._case, self._warning_log.wording = read_alike(
                comm,
                lambda: interpret(problem, options),
                lambda found: digests(found[0], from_file=not isinstance(problem, Problem | Case)),
            )
            with self._warning_log.wording.errors(), comm.sharing_errors(), explaining_shortage():
                self._set_up(options, stack, is_watched, keeps_history=not isinstance(problem, Command))
            self._cleanup = stack.pop_all()
        self._warning_log.tell(self._warning_log.gather())
        written = timing.seconds["output"] - written
        self._seconds["setup"] += time.perf_counter() - began - written
        self._earlier = dict(self._seconds)
        self._seconds["output"] += written
        self._profile, self._cells = dict.fromkeys(timing.seconds, 0.0), 0

    def _set_up(self, options: Options, stack: ExitStack, is_watched: bool, *, keeps_history: bool) -> None:
        comm, output = self._comm, options.get("output")
        self._case = case = with_margins(self._case, comm, resumed_from(options))
        self._observers = options.get("observers") or ()
        is_steered = any(isinstance(observer, Steering) for observer in self._observers)
        plan = replace(agreed_plan(case, comm), is_steered=is_steered)
        columns = columns_of(plan, self._observers)
        files = files_of(case.problem, case.monitors)  # Initial data are verified as they are read.
        verify_snapshots({key: file for key, file in files.items() if key != "initial"}, comm)
        if output is not None:
            resume, overwrite = options.get("resume", False), options.get("overwrite", False)
            self._recorder = Recorder(
                Path(output).absolute(),
                case,
                columns,
                comm,
                self._seconds,
                self._warning_log,
                resume=resume,
                overwrite=overwrite,
            )
            stack.callback(self._recorder.close)
            plan = resumed_plan(plan, case, comm, self._recorder.fitted)
        if case.problem.exact:
            check_function("exact", at_time(case.problem.exact, min(case.time.interval[1], 1e30)), plan.equation.region)
        self._attempts = Attempts(
            plan, case.output_times, comm, self._recorder, self._observers, self._must_stop if is_watched else None
        )
        stack.callback(self._attempts.destroy)
        self._recorded_step, self._history = self._stepper.state.step, None
        if keeps_history:
            self._history = HistoryLog(columns, self._recorder.rows() if self._recorder and self._recorded_step else {})
            self._history.add(self._stepper.state)

    @property
    def _stepper(self) -> Stepper:
        return self._attempts.stepper

    def _must_stop(self) -> bool:
        """Whether this rank knows that work which saves nothing is to be given up."""
        return self._stop.is_signalled or self._stop.is_late(RESERVE * (self._stop.wall_time or 0))

    def __repr__(self) -> str:
        return f"<Simulation at t = {self.time:g}, step {self._stepper.state.step}{', closed' * (not self._is_open)}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is not None:
            self._comm.share(error)
        self._close(error)

    @property
    def time(self) -> float:
        """The time reached."""
        return self._stepper.state.time

    @property
    def finished(self) -> bool:
        """Whether that is the end."""
        return self._stepper.finished

    @property
    def solution(self) -> Solution:
        """The present field. Later steps do not change it."""
        stepper, state = self._stepper, self._stepper.state
        field = stepper.u.copy() if self._is_open else stepper.u
        return Solution(
            stepper.plan.problem,
            stepper.system.storage,
            field,
            state.time,
            state.step,
            self._summary,
            self.finished and not self._stopped,
            self._history,
        )

    @property
    def snes(self) -> Any:
        """The PETSc SNES of the implicit steps, or None if there are none."""
        return self._stepper.scheme.solver.snes

    @property
    def ksp(self) -> Any:
        """The PETSc KSP that solves Newton's systems, or None. While it is unchanged, a leaner CG stands in for it."""
        return self._stepper.scheme.solver.ksp

    def step(self) -> None:
        """Take one step, and record it. Ctrl-C waits for that, and a step that is cut short is undone."""
        self._step(keep_copy=True)

    def _step(self, *, keep_copy: bool, must_stop: Callable[[], bool] = bool) -> bool:
        """Returns whether the ranks have cause to confer, as when one of them `must_stop`.

        A step in place is so short that it can afford one reduction only. That carries the question, and
        all other checks wait until the answer is yes.
        """
        if self.finished or not self._is_open or not self._stepper.intact:
            raise RunError("this run has ended. Check `finished` before stepping, or start another.")
        comm, recorder, self._failure = self._comm, self._recorder, None
        rider = Rider(lambda: self._interrupt.is_pending or must_stop() or bool(recorder and recorder.needs_attention))
        is_brief = comm.size > 1 and self._stepper.scheme.method.in_place
        with self._warning_log.wording.errors(), self._warning_log.collecting(), self._interrupt:
            try:
                with comm.sharing_errors(likely=not is_brief), explaining_shortage():
                    self._record()  # The last step, if that was cut short.
                    with comm.carrying(rider):
                        self._advance(keep_copy)
                    confers = rider.answer or not is_brief
                    self._record(attentive=confers)
                    if confers:
                        with comm.sharing_errors(likely=is_brief):
                            self._interrupt.deliver()
            except BaseException as error:
                if is_shared(error):
                    self._attempts.undoable.agree()
                self._failure = error if isinstance(error, Exception) else None
                raise
        self._warning_log.tell(self._warning_log.found)
        return confers

    def _advance(self, keep_copy: bool) -> None:
        began, before, cells = time.perf_counter(), dict(timing.seconds), timing.work["cells"]
        self._attempts.undoable.step(keep_copy)
        self._attempts.watch.note_step()
        if self._history:
            self._history.add(self._stepper.state)
        self._cells += timing.work["cells"] - cells
        for name in self._profile:
            self._profile[name] += timing.seconds[name] - before[name]
        self._seconds["stepping"] += time.perf_counter() - began

    def _record(self, *, attentive: bool = True) -> None:
        """Record the present state, unless that is done."""
        if self._recorder and self._recorded_step != self._stepper.state.step:
            began = time.perf_counter()
            self._recorder.record(self._stepper, attentive=attentive)
            self._recorded_step = self._stepper.state.step
            self._seconds["output"] += time.perf_counter() - began

    def _run(self, callback: Callback | None, progress: bool) -> None:
        """Step until the run ends or is stopped."""
        end, stop, was_finished = self._case.time.interval[1], self._stop, self.finished
        report = Progress(self.time, end, progress and self._comm.rank == 0)
        longest, wish, causes = 0.0, None, [0.0, 0.0, 0.0]
        if self._recorder:
            self._recorder.keep()
            if stop.wall_time and not self.finished:
                self._recorder.time_a_save(self._stepper)

        def is_late() -> bool:
            step = max(longest, time.monotonic() - began)
            return stop.is_late(2 * (step + (self._recorder.save_seconds if self._recorder else 0)))

        try:
            while True:
                with nullcontext() if callback else self._interrupt:
                    while not (self.finished or any(causes)):
                        began = time.monotonic()
                        confers = self._step(keep_copy=False, must_stop=lambda: stop.is_signalled or is_late())
                        report.show(self._stepper.state)
                        if callback:
                            with self._comm.sharing_errors(), self._warning_log.collecting():
                                wish = callback(self.solution)
                        if confers or callback:
                            causes = self._comm.max(stop.is_signalled, is_late(), wish is True or wish is np.True_)
                        longest = max(0.9 * longest, time.monotonic() - began)
                if any(causes) or not self._repeat_if_missed():
                    break
                report.close()
                report = Progress(self.time, end, progress and self._comm.rank == 0)
        finally:
            report.close()
        if self.finished and self._case.time.accuracy and not self._attempts.watch.is_measured:
            # If the check alone does not fit into the wall time, no later job could do better.
            causes = self._comm.max(stop.is_signalled, not was_finished and (self._must_stop() or any(causes[:2])))
            if any(causes):
                self._say_why_stopped(causes[0], "its accuracy was checked")
        elif any(causes[:2]) and not self.finished:
            self._say_why_stopped(causes[0], "it was steady" if self._case.time.is_steady else f"its end at {end:g}")

    def _repeat_if_missed(self) -> bool:
        """Whether the run has missed its accuracy, and has begun again."""
        began, seconds = time.perf_counter(), sum(self._seconds.values())
        warning_log, comm = self._warning_log, self._comm
        with warning_log.wording.errors(), warning_log.collecting(), comm.sharing_errors(), explaining_shortage():
            repeats = self._attempts.repeat_if_missed(seconds, self._must_stop)
        self._recorded_step = self._stepper.state.step
        if repeats and self._history:
            self._history.add(self._stepper.state)
        self._count_estimate(began)
        return repeats

    def _count_estimate(self, began: float) -> None:
        seconds = time.perf_counter() - began
        self._estimating += seconds
        self._seconds["output"] += seconds

    def _say_why_stopped(self, is_signal: float, goal: str) -> None:
        remedy = "Continue with --resume." if self._recorder else "With --output it could be continued."
        cause = "a signal" if is_signal else "the wall time"
        self._stopped = f"{cause} stopped the run at t = {self.time:g}, before {goal}. {remedy}"

    def close(self) -> None:
        """End the run: save its state, write its summary, and release the PETSc objects."""
        self._close(self._failure)

    def _close(self, error: BaseException | None) -> None:
        if not self._is_open:
            return
        self._is_open, warning_log = False, self._warning_log
        # After a failure, a second one in saving what can be saved must not hide the first.
        hidden = (Exception,) if error else ()
        with (
            self._cleanup,
            warning_log.wording.errors(),
            warning_log.collecting(),
            self._comm.sharing_errors(error is None),
        ):
            if self._recorder and self._recorder.is_lost():
                self._recorder = None
            if self._recorder and self._stepper.intact:
                with suppress(*hidden):
                    self._save(self._recorder, error)
            if error:
                self._say_where_saved(error)
            began, watch, time_error = time.perf_counter(), self._attempts.watch, TimeError()
            if not (error or self._stopped):
                time_error = watch.report(sum(self._seconds.values()), self._must_stop)
            self._count_estimate(began)
            status = "failed" if error else "finished" if self.finished and not self._stopped else "stopped"
            summary = summarise(self._stepper, status, time_error)
            summary["time_error_seconds"] = self._comm.max(self._estimating)[0]
            summary["attempts"] = self._stepper.state.recall(Attempt).attempts + 1
            summary["observed"] = {name: column(self._stepper.state) for name, column in observed(self._observers)}
            raised = warning_log.gather()
            warnings = list(dict.fromkeys(filter(None, [*raised, *summary["warnings"], self._stopped])))
            summary["warnings"] = [warning_log.wording(text) for text in warnings]
            self._summary = summary | self._timings() | ({"message": describe(error)} if error else {})
            if self._recorder:
                with suppress(*hidden):
                    self._recorder.conclude(self._summary)
        warning_log.tell(raised if error else warnings)

    def _save(self, recorder: Recorder, error: BaseException | None) -> None:
        if not isinstance(error, Exception):  # Otherwise recording may be what failed.
            self._record()
        began = time.perf_counter()
        recorder.checkpoint(self._stepper)
        self._seconds["output"] += time.perf_counter() - began

    def _say_where_saved(self, error: BaseException) -> None:
        if self._recorder and self._recorder.saved and not isinstance(error, SystemExit):
            reached, path = self._recorder.saved
            add_sentence(error, f"The state at t = {reached:g} is saved in {path}.")

    def _timings(self) -> dict[str, Any]:
        """The slowest rank's times, the mean rank's profile of this job, and the busiest rank's work over the mean."""
        profile = self._profile | {"output": self._seconds["output"] - self._earlier["output"] - self._estimating}
        profile["other"] = max(self._seconds["stepping"] - self._earlier["stepping"] - sum(self._profile.values()), 0.0)
        means = [total / self._comm.size for total in self._comm.sum(*profile.values())]
        (most,), (whole,) = self._comm.reduce(maxima=(self._cells,), sums=(self._cells,))
        return {
            "imbalance": most * self._comm.size / whole if whole else 1.0,
            "seconds": dict(zip(self._seconds, self._comm.max(*self._seconds.values()))),
            "profile": dict(zip(profile, means)),
        }


class Unattended(Simulation):
    """A run that `solve` or the command steps to its end, unless they are asked to `stop`."""

    def __init__(self, problem: Subject, options: Options, stop: StopRequest, *, is_watched: bool = False) -> None:
        self._open(problem, options, stop, is_watched=is_watched)


@with_parameters_of(Options)
@with_keywords_of(Options)
def solve(
    problem: Problem | str | PathLike[str],
    *,
    callback: Callback | None = None,
    progress: bool = False,
    wall_time: float | str | None = None,
    raise_on_stop: bool = False,
    **options: Unpack[Options],
) -> Solution:
    """Solve a problem, or the case in a file. The same call works under mpirun.

    Parameters
    ----------
    problem
        A `Problem`, or the path of a case file, whose keys the options then replace. None removes a key.
    callback
        Called with the `Solution` after each step. If it returns True on any rank, the run stops.
    progress
        Show a progress bar.
    wall_time
        Stop in time to be done within this many seconds, or a duration such as "2h".
    raise_on_stop
        If a signal or the wall time stops the run, save it and raise `RunError`. By default it warns and returns.

    Returns
    -------
    Solution
        The field at the end, with the run's summary.

    Raises
    ------
    InputError
        If the problem or an option cannot be used.
    RunError
        If the run cannot go on.

    Examples
    --------
    >>> grid = pm.Grid(0, 2 * np.pi, 128, "periodic")
    >>> problem = pm.Problem(grid=grid, operator=pm.FractionalLaplacian(1.0), initial=np.sin)
    >>> solution = pm.solve(problem, end=1, method="fastest", accuracy=1e-4)
    >>> np.allclose(solution.gather(), np.exp(-1) * np.sin(grid.centres[0]), atol=1e-3)
    True
    """
    stop = StopRequest(None if wall_time is None else duration("wall_time", wall_time))
    with ExitStack() as stack:
        if options.get("output") is not None:  # With nowhere to save to, Ctrl-C keeps its usual meaning.
            stop.listen()
            stack.callback(stop.release)
        if (comm := Communicator.of(options.get("comm"))).size > 1:  # One rank may be a notebook, and waits for none.
            stack.enter_context(watching(stop, comm))
        with Unattended(problem, options, stop, is_watched=callback is not None) as simulation:
            simulation._run(callback, progress)
    if raise_on_stop and simulation._stopped:
        error = RunError(simulation._warning_log.wording(simulation._stopped))
        simulation._say_where_saved(error)
        mark_shared(error)
        raise error
    return simulation.solution
