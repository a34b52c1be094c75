"""A run that can be stepped by hand, and `solve`, which steps it to the end."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from os import PathLike
from pathlib import Path
from types import TracebackType
from typing import Any, Self, Unpack

import numpy as np

from parpme.case.case import Case
from parpme.errors import RunError, describe
from parpme.files.directory import log
from parpme.maths.problem import Problem
from parpme.parallel import timing
from parpme.parallel.team import Team
from parpme.run.initial import set_initial
from parpme.run.options import Options, as_case
from parpme.run.progress import Progress
from parpme.run.recorder import Recorder
from parpme.run.solution import Solution
from parpme.run.summary import summarise
from parpme.scheme.data import at_time, check_function
from parpme.scheme.plan import Plan
from parpme.scheme.stepper import Stepper
from parpme.stopping import StopRequest, duration

Callback = Callable[[Solution], object]


class Simulation:
    """A run in progress; use it in a `with` statement. It takes the options of `solve`.

    All ranks must create it and call its methods together.
    """

    def __init__(self, problem: Problem | Case | str | PathLike[str], **options: Unpack[Options]) -> None:
        began, written = time.perf_counter(), timing.seconds["output"]
        self._team = team = Team.of(options.get("comm"))
        self._recorder: Recorder | None = None
        self._summary: dict[str, Any] = {}
        self._seconds = dict.fromkeys(("setup", "stepping", "output"), 0.0)
        self._is_open = True
        with ExitStack() as stack, team.together():
            case = as_case(problem, options)
            plan = Plan(case.problem, case.time, case.solver, team.size)
            if (output := options.get("output")) is not None:
                resume, overwrite = options.get("resume", False), options.get("overwrite", False)
                self._recorder = Recorder(
                    Path(output).absolute(), case, team, self._seconds, resume=resume, overwrite=overwrite
                )
                stack.callback(self._recorder.close)
            self._stepper = stepper = Stepper(plan, team, case.output_times)
            stack.callback(stepper.destroy)
            if case.problem.exact:
                check_function("exact", at_time(case.problem.exact, case.time.interval[1]), stepper.grid)
            if not (self._recorder and self._recorder.restore(stepper)):
                set_initial(stepper)
                stepper.start()
            if self._recorder:
                self._recorder.begin(stepper)
            self._cleanup = stack.pop_all()
        written = timing.seconds["output"] - written
        self._seconds["setup"] += time.perf_counter() - began - written
        self._earlier = dict(self._seconds)
        self._seconds["output"] += written
        self._profile = dict.fromkeys(timing.seconds, 0.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is not None:
            self._team.share(error)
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
        return Solution(stepper.plan.problem, stepper.layout, field, state.time, state.step, self._summary)

    @property
    def snes(self) -> Any:
        """The PETSc SNES of the implicit steps, or None if there are none."""
        return self._stepper.implicit and self._stepper.implicit.newton.snes

    @property
    def ksp(self) -> Any:
        """The PETSc KSP that solves Newton's systems, or None."""
        return self._stepper.implicit and self._stepper.implicit.newton.jacobian.ksp

    def step(self) -> None:
        """Take one step, and record it."""
        if self.finished or not self._is_open or not self._stepper.intact:
            raise RunError("this run has ended. Check `finished` before stepping, or start another.")
        began, before = time.perf_counter(), dict(timing.seconds)
        with self._team.together():
            self._stepper.step()
            stepped = time.perf_counter()
            for name in self._profile:
                self._profile[name] += timing.seconds[name] - before[name]
            self._seconds["stepping"] += stepped - began
            if self._recorder:
                self._recorder.record(self._stepper)
        self._seconds["output"] += time.perf_counter() - stepped

    def _run(self, callback: Callback | None, progress: bool, stop: StopRequest) -> None:
        report = Progress(self.time, self._stepper.plan.time.interval[1], progress and self._team.rank == 0)
        longest, wish = 0.0, None
        try:
            while not self.finished:
                began = time.monotonic()
                self.step()
                report.show(self._stepper.state)
                if callback:
                    with self._team.together():
                        wish = callback(self.solution)
                longest = max(0.9 * longest, time.monotonic() - began)
                reserve = 2 * (longest + (self._recorder.save_seconds if self._recorder else 0))
                if self._team.max(wish is True or wish is np.True_ or stop.is_due(reserve))[0]:
                    break
        finally:
            report.close()

    def close(self) -> None:
        """End the run: save its state, write its summary, and release the PETSc objects."""
        self._close(None)

    def _close(self, error: BaseException | None) -> None:
        if not self._is_open:
            return
        self._is_open = False
        # After a failure, a second one in saving what can be saved must not hide the first.
        hidden = (Exception,) if error else ()
        with self._cleanup, self._team.together(error is None):
            began = time.perf_counter()
            if self._recorder and self._stepper.intact:
                with suppress(*hidden):
                    self._recorder.checkpoint(self._stepper)
            self._seconds["output"] += time.perf_counter() - began
            summary = summarise(self._stepper, "failed" if error else "finished" if self.finished else "stopped")
            self._summary = summary | self._timings() | ({"message": describe(error)} if error else {})
            if self._recorder:
                with suppress(*hidden):
                    self._recorder.conclude(self._summary)
        for warning in summary["warnings"] if self._team.rank == 0 and not error else ():
            log.warning(warning)

    def _timings(self) -> dict[str, Any]:
        """The slowest rank's times, and the mean rank's profile of this job."""
        profile = self._profile | {"output": self._seconds["output"] - self._earlier["output"]}
        profile["other"] = max(self._seconds["stepping"] - self._earlier["stepping"] - sum(self._profile.values()), 0.0)
        means = [total / self._team.size for total in self._team.sum(*profile.values())]
        return {
            "seconds": dict(zip(self._seconds, self._team.max(*self._seconds.values()))),
            "profile": dict(zip(profile, means)),
        }


def solve(
    problem: Problem | str | PathLike[str],
    *,
    callback: Callback | None = None,
    progress: bool = False,
    wall_time: float | str | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Solve a problem, or the case in a file. The same call works under mpirun.

    Parameters
    ----------
    callback
        Called with the solution after each step. If it returns True on any rank, the run stops.
    progress
        Show a progress bar.
    wall_time
        Stop in time to be done within this many seconds, or a duration such as "2h".
    options
        `end`, `step`, `theta`, `tolerance`, `output`, `comm` and the others in docs/python.md.
    """
    stop = StopRequest(None if wall_time is None else duration("wall_time", wall_time))
    with ExitStack() as stack:
        if options.get("output") is not None:  # With nowhere to save to, Ctrl-C keeps its usual meaning.
            stop.listen()
            stack.callback(stop.release)
        return run_case(as_case(problem, options), options, stop, callback, progress)


def run_case(case: Case, options: Options, stop: StopRequest, callback: Callback | None, progress: bool) -> Solution:
    """Step a case until it ends or is stopped."""
    with Simulation(case, **options) as simulation:
        simulation._run(callback, progress, stop)
    return simulation.solution
