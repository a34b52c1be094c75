"""Warnings reach the summary and the user, whichever rank raised them; so does the news of a stop."""

import os
import signal

import pytest

import parpme as pm
from parpme.notices import warn
from tests import launch
from tests.tools import box


def doubtful(early=True):
    from parpme.distributed.runtime import MPI

    is_last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1

    def initial(x):
        warn("in the set-up")
        return x

    def source(x, t):
        if is_last and early and 0.1 < t < 0.2:
            warn("in a step: lower time.tolerance.")
        return t + 0 * x

    def exact(x, t):
        if is_last and t == 0.5:
            warn("in closing")
        return x

    return pm.Problem(grid=box((9,), "reflect"), operator=pm.Laplacian(), initial=initial, source=source, exact=exact)


def stop_and_resume(folder):
    options = {"end": 1, "step": 0.25, "output": folder, "resume": True}
    first = pm.solve(doubtful(), callback=lambda solution: solution.step == 2, **options)
    assert first.summary["warnings"] == ["in the set-up", "in a step: lower time_tolerance.", "in closing"]
    assert pm.solve(doubtful(False), **options).summary["warnings"] == first.summary["warnings"][:2]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, 3])
def test_warnings_of_any_rank_are_told_once_in_each_job(ranks, tmp_path):
    result = launch.finish(launch.start(launch.call(stop_and_resume, str(tmp_path)), ranks))
    assert result.returncode == 0, result.stderr
    assert [result.stderr.count(text) for text in ("in the set-up", "lower time_tolerance", "in closing")] == [2, 2, 1]


@pytest.mark.without_estimate
def test_the_first_ranks_warnings_are_told_at_once(caplog):
    with pm.Simulation(doubtful(), end=1, step=0.25) as simulation:
        assert caplog.messages == ["in the set-up"]
        simulation.step()
        assert len(caplog.messages) == 2
    assert len(caplog.messages) == 2


def stop_by(cause, folder):
    from parpme.distributed.runtime import MPI

    def send(_):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)

    problem = pm.Problem(grid=box((9,), "reflect"), operator=pm.Laplacian(), initial=lambda x: x)
    options = {"end": 0.75, "step": 0.25, "output": folder, "resume": True}
    options |= {"callback": send} if cause == "a signal" else {"wall_time": 1e-6}
    stopped = pm.solve(problem, **options)
    assert not stopped.finished and stopped.summary["warnings"] == [
        f"{cause} stopped the run at t = 0.25, before its end at 0.75. Continue with resume=True."
    ]
    with pytest.raises(pm.RunError, match=f"{cause} stopped the run at t = 0.5, .* saved in .*0000000002.h5"):
        pm.solve(problem, raise_on_stop=True, **options)
    assert (pm.load(folder).summary["status"], pm.load(folder).last_time) == ("stopped", 0.5)
    last = pm.solve(problem, raise_on_stop=True, **options)  # A stop in the last step stops nothing.
    assert last.finished and last.summary["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize(("cause", "ranks"), [("a signal", 3), ("the wall time", None)])
def test_a_stop_is_told(cause, ranks, tmp_path):
    result = launch.finish(launch.start(launch.call(stop_by, cause, str(tmp_path)), ranks))
    assert result.returncode == 0 and result.stderr.count("stopped the run at t = 0.25") == 1, result.stderr


def test_a_stop_without_output_is_told_and_one_by_the_callback_is_not(case):
    assert "the wall time stopped" in pm.solve(case, wall_time=1e-6).summary["warnings"][-1]
    solution = pm.solve(case, callback=lambda solution: not solution.finished, raise_on_stop=True)
    assert not solution.finished and "stopped" not in str(solution.summary["warnings"])
