"""What the design promises to those who extend it."""

import ast
import dataclasses
import os
import textwrap
from contextlib import closing

import numpy as np
import pytest

import parpme as pm
from parpme.distributed.communicator import Communicator
from parpme.model.settings import Solver, Time
from parpme.solvers.stage import Stage
from parpme.stepping import scheme
from parpme.stepping.method import Trial
from parpme.stepping.methods.theta import ThetaMethod
from parpme.stepping.plan import Plan
from tests import launch
from tests.launch import ROOT
from tests.reference import dense_power, dense_steps
from tests.tools import BOUNDARIES, apply, box, noise


def asks_for_the_boundary(source):
    """The names and strings in some code by which it could tell one kind of boundary from another."""
    words = {"boundary", "exterior", "periodic", "is_closed", "mirrors", "BOUNDARIES"}
    parts = (
        getattr(node, key, None) for node in ast.walk(ast.parse(source)) for key in ("attr", "id", "value", "name")
    )
    return {part for part in parts if isinstance(part, str) and part in words}


@pytest.mark.parametrize("folder", ["solvers", "semidiscrete", "timestepping"])
def test_solvers_and_time_stepping_never_ask_for_the_kind_of_boundary(folder):
    paths = list((ROOT / "parpme" / folder).glob("*.py"))
    assert len(paths) > 5 and not {word for path in paths for word in asks_for_the_boundary(path.read_text())}
    assert asks_for_the_boundary("grid.boundary == 'periodic'") == {"boundary", "periodic"}


class Built(scheme.Scheme):
    def __init__(self, problem, **time):
        super().__init__(Plan(problem, Time(end=1.0, **time), Solver(tolerance=1e-11), 1), Communicator.of())

    close = scheme.Scheme.destroy


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_stage_is_solved_alike_whatever_came_before(boundary):
    grid = box((19, 6), boundary)
    problem = pm.Problem(grid=grid, operator=pm.FractionalLaplacian(1.5), phi=pm.Power(2), initial=0.0)
    rho = noise(grid).T.ravel()
    stage, other = Stage(rho.copy(), 0.3, (0, 1)), Stage(5 * rho[::-1], 7.0, (0, 5))
    with closing(Built(problem)) as built:
        fields = np.empty((3, grid.size))
        results = [built.integrator.solver.solve(s, [], u) for s, u in zip((stage, other, stage), fields)]
    assert results[0] == results[2] and np.array_equal(fields[0], fields[2]) and np.array_equal(stage.rho, rho)
    expected = dense_steps([(dense_power(grid, 1.5), np.square, 1)], noise(grid), [0, 0.3])
    np.testing.assert_allclose(fields[0], expected.T.ravel(), rtol=0, atol=1e-8)
    with pytest.raises(dataclasses.FrozenInstanceError):
        stage.gamma = 1.0


def test_questions_about_a_step_change_nothing():
    problem = pm.Problem(grid=box((16,)), operator=pm.FractionalLaplacian(1), phi=np.cbrt, initial=lambda x: x > 0)
    with pm.Simulation(problem, end=0.05, theta=0.5) as simulation:
        stepper = simulation._stepper
        while not simulation.finished:
            wider = dataclasses.replace(stepper.state, upper_bound=9.0, maximum=9.0, epsilon=3.0)
            stepper.scheme.controller.choose(wider, 1.0)
            stepper.system.cfl(wider)
            stepper._history.extrapolation(1e-3)
            simulation.step()
    np.testing.assert_array_equal(simulation.solution.gather(), pm.solve(problem, end=0.05, theta=0.5).gather())


class TwoHalves(ThetaMethod):
    """Backward Euler twice in each step."""

    def advance(self, history, state, step):
        middle, new = np.empty_like(history.now), history.release_spare()
        first = self.solver.solve(Stage(history.now, step.dt / 2, state.seen), [], middle)
        second = self.solver.solve(Stage(middle, step.dt / 2, state.seen), [], new)
        return Trial(new, [first.outcome, second.outcome], second.work)


def test_an_integrator_is_one_class_and_one_line(monkeypatch):
    monkeypatch.setitem(scheme.METHODS, "theta", TwoHalves)
    grid = box((9, 8))
    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=pm.Power(2), initial=noise(grid))
    expected = dense_steps([(dense_power(grid, 2), np.square, 1)], noise(grid), [0, 0.05, 0.1, 0.15, 0.2])
    np.testing.assert_allclose(
        pm.solve(problem, end=0.2, step=0.1, tolerance=1e-13).gather(), expected, rtol=0, atol=1e-9
    )


def test_the_fused_z_transform_is_optional(monkeypatch):
    grid = box((5, 6, 8))
    monkeypatch.setenv("PARPME_FUSED_Z", "0")
    monkeypatch.delattr("parpme.terms.operators.fft.columns.FusedColumns")
    expected = dense_power(grid, 1) @ noise(grid).ravel()
    np.testing.assert_allclose(apply(pm.FractionalLaplacian(1), grid, noise(grid)).ravel(), expected, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_a_cached_kernel_follows_constants_and_inlined_functions_in_other_files(tmp_path):
    sources = {
        "__init__": "",
        "constants": "FACTOR = 2.0",
        "helpers": "from parpme.distributed.jit import inline\nADD = 10.0\n@inline\ndef shifted(x):\n return x + ADD",
        "kernel": """
            from demo.constants import FACTOR
            from demo.helpers import shifted
            from parpme.distributed.jit import Kernel
            @Kernel
            def run(x: float) -> float:
                return shifted(FACTOR * x)
            print(run(x=1.0), len(run.compile().stats.cache_hits))
        """,
    }
    (tmp_path / "demo").mkdir()
    for name, text in sources.items():
        (tmp_path / "demo" / f"{name}.py").write_text(textwrap.dedent(text))

    def run(name="constants", old="", new=""):
        path = tmp_path / "demo" / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))
        env = {"PYTHONPATH": f"{ROOT}{os.pathsep}{tmp_path}"}
        return launch.finish(launch.start(["-B", "-c", "import demo.kernel"], env=env)).stdout.split()

    assert [run(), run()] == [["12.0", "0"], ["12.0", "1"]]
    assert run("constants", "2.0", "3.0") == ["13.0", "0"]
    assert run("helpers", "10.0", "20.0") == ["23.0", "0"]
    assert run("helpers", "x + ADD", "x - ADD") == ["-17.0", "0"]
