"""Life in a notebook: Ctrl-C, and cells that are run again."""

import itertools
import os
import re
import shutil
import signal
import sys
import threading
import time
from contextlib import suppress

import numpy as np
import pytest

import parpme as pm
from tests import launch
from tests.launch import on_ranks, parpme
from tests.reference import dense_power, dense_steps
from tests.run.test_restart import contents
from tests.tools import box, noise

GRID = box((7, 6), "periodic")
STEP, END = 0.004, 0.016


def problem(phi=None):
    return pm.Problem(grid=GRID, operator=pm.Laplacian(), phi=phi or pm.Power(2), initial=noise(GRID))


def assert_finishes(simulation, theta, output=None):
    while not simulation.finished:
        simulation.step()
    simulation.close()
    expected = dense_steps([(dense_power(GRID, 2), np.square, theta)], noise(GRID), STEP * np.arange(5))
    np.testing.assert_allclose(simulation.solution.gather(), expected, rtol=0, atol=1e-7)
    assert abs(simulation.solution.summary["mass"]["defect"]) < 1e-7
    if output:
        run = pm.load(output)
        assert run.history["step"].tolist() == list(range(5)) and len(run) == 5
        np.testing.assert_array_equal(run[-1], simulation.solution.gather())


def step_with_interrupt(simulation, is_the_place):
    """Raise KeyboardInterrupt on entering a function, as an insistent Ctrl-C does. Returns whether it came to that."""

    def trace(frame, event, argument):
        if is_the_place(frame.f_code):
            raise KeyboardInterrupt

    sys.settrace(trace)
    try:
        simulation.step()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


def interrupt_products(backend, theta):
    """In each of the first products in turn, so that both the residual's and the Krylov method's are hit."""
    for count in range(4 if theta else 1):
        simulation, calls = (
            pm.Simulation(problem(), end=END, step=STEP, theta=theta, backend=backend),
            itertools.count(),
        )
        simulation.step()
        names = ("apply", "run") if backend == "aij" or (backend == "stencil" and not theta) else ("mult",)
        assert step_with_interrupt(simulation, lambda code: code.co_name in names and next(calls) == count)  # noqa: B023
        assert simulation.time == STEP
        assert_finishes(simulation, theta)


@pytest.mark.parametrize("theta", [0, 0.5, 1])
@pytest.mark.parametrize("backend", ["aij", "stencil", "fft"])
def test_an_interrupt_inside_a_product(backend, theta):
    interrupt_products(backend, theta)


def test_no_object_is_left_behind():
    log = launch.finish(launch.start([*launch.call(interrupt_products, "fft", 1), "-log_view"])).stdout
    counts = re.findall(r"^ +(Vector|Matrix|SNES|Krylov Solver|Preconditioner) +(\d+) +(\d+)", log, re.MULTILINE)
    assert len(counts) == 5 and all(made == destroyed for _, made, destroyed in counts), counts


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "theta"), [("stencil", 0), ("fft", 0), ("stencil", 1)])
def test_an_interrupt_in_any_function_of_a_step(backend, theta, tmp_path):
    options = {"end": END, "step": STEP, "every": STEP, "theta": theta, "backend": backend, "overwrite": True}
    places = {}
    with pm.Simulation(problem(), output=tmp_path, **options) as simulation:
        step_with_interrupt(simulation, lambda code: places.setdefault(code, False))
    ours = [code for code in places if str(launch.ROOT / "parpme") in code.co_filename and code.co_name[0] != "<"]
    assert len(ours) > 30
    for place in ours:
        simulation = pm.Simulation(problem(), output=tmp_path, **options)
        step_with_interrupt(simulation, lambda code, place=place: code is place)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        assert_finishes(simulation, theta, tmp_path)


def test_adaptive_steps_go_on_as_they_would_have():
    with pm.Simulation(problem(), end=0.1) as simulation:
        while not simulation.finished:
            step_with_interrupt(simulation, lambda code: code.co_name == "estimate")
            simulation.step()
    whole = pm.solve(problem(), end=0.1)
    assert simulation.solution.step == whole.step
    np.testing.assert_allclose(simulation.solution.gather(), whole.gather(), rtol=0, atol=1e-7)


def test_a_backend_survives_a_product_that_raises():
    with pm.Simulation(problem(), end=END, backend="fft") as simulation:
        backend, result = simulation._stepper.system.terms[0].operator, np.empty(GRID.size)
        backend.mat.getPythonContext()._multiply, multiply = None, backend.mat.getPythonContext()._multiply
        with suppress(Exception):
            backend.apply(np.ones(GRID.size), np.empty(GRID.size))
        backend.mat.getPythonContext()._multiply = multiply
        backend.apply(noise(GRID).T.ravel(), result)
    expected = (dense_power(GRID, 2) @ noise(GRID).ravel()).reshape(GRID.cells)
    np.testing.assert_allclose(result, expected.T.ravel(), rtol=0, atol=1e-11)


def press_ctrl_c(theta, insist):
    """One Ctrl-C reaches the last rank only; an insistent user reaches all."""
    from parpme.distributed.runtime import MPI

    def phi(u):
        if armed and (insist or MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1):
            armed.clear()
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(1.1 * insist)
            os.kill(os.getpid(), signal.SIGINT)
        return u * abs(u)

    armed = []
    simulation = pm.Simulation(problem(phi), end=END, step=STEP, theta=theta, epsilon=1e-9)
    armed.append(True)
    with pytest.raises(KeyboardInterrupt):
        simulation.step()
    assert simulation.time == (0 if insist else STEP) and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_finishes(simulation, theta)


def press_in_all_ways():
    for theta, insist in itertools.product([0, 1], [False, True]):
        press_ctrl_c(theta, insist)
    interrupt_products("fft", 0)
    interrupt_products("fft", 1)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, 3])
def test_ctrl_c_waits_for_the_step_unless_the_user_insists(ranks):
    on_ranks(ranks, press_in_all_ways)


def test_an_interrupted_run_can_be_closed_and_resumed(tmp_path):
    options = {"end": END, "step": STEP, "every": STEP, "theta": 0, "output": tmp_path, "resume": True}
    with pm.Simulation(problem(), **options) as simulation:
        assert step_with_interrupt(simulation, lambda code: code.co_name == "record")
    assert_finishes(pm.Simulation(problem(), **options), 0, tmp_path)


def run_a_cell_again(folder, how):
    from parpme.distributed.runtime import MPI

    options = {"end": END, "step": STEP, "every": STEP, "output": folder}
    first = pm.Simulation(problem(), **options)
    first.step()
    with pytest.raises(pm.InputError, match="holds an earlier run"):
        pm.Simulation(problem(), **options)
    first.step()  # A refused run has taken nothing over.
    if how == "delete" and MPI.COMM_WORLD.rank == 0:
        shutil.rmtree(folder)
    second = pm.Simulation(problem(), **options, **({} if how == "delete" else {how: True}))
    assert second.time == (2 * STEP if how == "resume" else 0)
    assert_finishes(second, 1, folder)
    before = contents(pm.load(folder).path)
    with pytest.raises(pm.RunError, match="taken over"):
        first.step()
    first.close()
    assert contents(pm.load(folder).path) == before


@pytest.mark.parametrize("how", ["overwrite", "resume", "delete"])
def test_a_cell_can_run_again(tmp_path, how):
    run_a_cell_again(tmp_path, how)


@pytest.mark.slow
def test_a_cell_can_run_again_on_three_ranks(tmp_path):
    on_ranks(3, run_a_cell_again, str(tmp_path), "resume")


@pytest.mark.slow
def test_the_lock_passes_to_the_later_run(case, tmp_path):
    output = tmp_path / "small.out"
    first, second, third = (pm.Simulation(case, output=output, overwrite=True) for _ in range(3))
    first.close()
    assert "another job" in parpme("run", case, "--resume", cwd=tmp_path, status=2).stderr
    third.close()
    parpme("run", case, "--resume", cwd=tmp_path)
    second.close()
    assert pm.load(output).summary["status"] == "finished"


def test_a_directory_that_went_to_another_job_is_left_alone(case, tmp_path):
    with pm.Simulation(case, output=tmp_path / "small.out") as simulation:
        simulation.step()
        shutil.rmtree(tmp_path / "small.out")
        parpme("run", case, cwd=tmp_path)
        before = contents(tmp_path)
    assert contents(tmp_path) == before


def test_a_run_at_work_in_this_process_is_not_taken_over(case, tmp_path):
    def intrude(_):
        pm.solve(case, output=tmp_path / "out", overwrite=True)

    with pytest.raises(pm.InputError, match="another job"):
        pm.solve(case, output=tmp_path / "out", callback=intrude)


def test_steps_can_be_taken_outside_the_main_thread():
    with pm.Simulation(problem(), end=END, step=STEP) as simulation:
        thread = threading.Thread(target=simulation.step)
        thread.start()
        thread.join()
        assert simulation.time == STEP


def test_a_failed_run_that_is_closed_by_hand_says_that_it_failed():
    problem = pm.Problem(
        grid=pm.Grid(0, 1, 8, "reflect"), operator=pm.Laplacian(), initial=0.0,
        source=lambda x, t: x + (0 if t < 0.5 else np.nan),
    )  # fmt: skip
    simulation = pm.Simulation(problem, end=1, step=0.25)
    with pytest.raises(pm.InputError, match="source"):
        while True:
            simulation.step()
    simulation.close()
    assert simulation.solution.summary["status"] == "failed" and "source" in simulation.solution.summary["message"]
