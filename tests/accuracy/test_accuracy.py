"""The estimate of the error in time, and runs to a given accuracy."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import parpme as pm
from benchmarks.verification import CASES
from parpme.case.reader import Reader
from tests.launch import on_ranks, parpme

WAVE = pm.Problem(grid=pm.Grid(0, 2 * np.pi, 512, "periodic"), operator=pm.FractionalLaplacian(1), initial=np.sin)


def relative(solution, reference):
    """The L1 distance, over the reference's from its equilibrium."""
    centre = 0 if solution.grid.boundary == "exterior" else reference.mean()
    return np.nansum(abs(solution.gather() - reference)) / np.nansum(abs(reference - centre))


def tight(problem, **options):
    return pm.solve(problem, method="bdf2", time_tolerance=2e-8, tolerance=1e-11, **options).gather()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_estimate_on_the_verification_cases(name):
    case = Reader(CASES[name][0], Path()).case()
    case = replace(case, problem=replace(case.problem, exact=None, within=None))
    solution = pm.solve(case, error_estimate=True)
    step = case.time.fixed_step(case.problem.grid.h)
    reference = pm.solve(case, method="bdf2", step=step / 12, tolerance=1e-11).gather()
    assert 0.5 < solution.summary["time_error_estimate"] / relative(solution, reference) < 2


@pytest.mark.parametrize("end", [1, 5, 10])
def test_a_decaying_wave_is_accurate_or_warned_of(end):
    solution = pm.solve(WAVE, end=end, error_estimate=True)
    error = relative(solution, np.exp(-end) * np.sin(WAVE.grid.centres[0]))
    assert 0.6 < solution.summary["time_error_estimate"] / error < 1.6
    assert bool(solution.summary["warnings"]) == (error > 0.05) == (end > 1)


def stefan(half, cells=40):
    grid = pm.Grid(-half, half, cells * half, "reflect")
    return pm.Problem(
        grid=grid, operator=pm.Laplacian(), phi=pm.Stefan(1), initial=lambda x: 3 * (abs(x) < 0.5) + 0.9 * (x > 1)
    )


@pytest.mark.slow
def test_inert_mass_does_not_loosen_the_steps():
    errors = [abs(pm.solve(stefan(half), end=0.1).gather() - tight(stefan(half), end=0.1)).sum() for half in (4, 200)]
    assert errors[1] < 1.5 * errors[0]


def test_a_distant_ambient_value_does_not_either():
    def final(wall):
        domain = pm.Domain(x_lower=wall, x_upper=pm.Neumann(0))
        return pm.solve(pm.Problem(grid=pm.Grid(0, 1, 64), domain=domain, operator=pm.Laplacian(), initial=0), end=0.01)

    assert final(pm.Robin(1e-3, 1e3)).summary["max"] == pytest.approx(final(pm.Neumann(1)).summary["max"], rel=0.015)


def problems():
    disc = pm.Domain(inside=lambda x, y: x * x + y * y < 9, walls=pm.Robin(2, 0))
    square = pm.Grid([-3, -3], 3, 96)
    return {
        "wave": (WAVE, 5),
        "porous": (
            pm.Problem(grid=square, operator=pm.Laplacian(), phi=pm.Power(2), initial=lambda x, y: x * x + y * y < 1),
            0.5,
        ),
        "stefan": (stefan(4), 0.1),
        "colony": (
            pm.Problem(
                grid=square,
                domain=disc,
                operator=0.3 * pm.Laplacian(),
                initial=lambda x, y: np.exp(-x * x - y * y) / 5,
                reaction=lambda u: u * (1 - u),
            ),
            2,
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", problems())
def test_the_accuracy_is_delivered(name):
    problem, end = problems()[name]
    h = problem.grid.h
    wave = np.exp(-end * 2 / h * np.sin(h / 2)) * np.sin(problem.grid.centres[0]) * np.sinc(h / 2 / np.pi)
    reference = wave if name == "wave" else tight(problem, end=end)
    for method, accuracy in (("theta", 1e-2), ("bdf2", 1e-3), ("bdf2", 1e-4), ("rkl2", 1e-4), ("fastest", 3e-5)):
        solution = pm.solve(problem, end=end, method=method, accuracy=accuracy, error_estimate=True)
        error, estimate = relative(solution, reference), solution.summary["time_error_estimate"]
        least = accuracy / (40 if name == "stefan" else 8)  # There most mass never moves, and is not to count.
        assert least < error < 2 * accuracy and 1 / 3 < estimate / error < 3, (method, accuracy)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [0, 0.5, 1])
def test_the_accuracy_of_the_theta_scheme(theta):
    problem = replace(WAVE, grid=pm.Grid(0, 2 * np.pi, 16, "periodic"), operator=pm.FractionalLaplacian(0.3))
    solution = pm.solve(problem, end=0.5, theta=theta, accuracy=1e-4)
    assert 0.3e-4 < relative(solution, tight(problem, end=0.5)) < 2e-4


@pytest.mark.slow
def test_the_estimate_neither_changes_nor_fails_a_run():
    def picky(x, t):
        assert x.min() > 0 or x.size < 9 or t >= 0 and not ended
        return np.exp(-x * x)

    ended, problem = [], pm.Problem(grid=pm.Grid(-3, 3, 64), operator=pm.Laplacian(), initial=1, source=picky)
    plain = pm.solve(problem, end=0.1, step=0.01, error_estimate=False)
    failing = pm.solve(
        problem, end=0.1, step=0.01, error_estimate=True, callback=lambda s: ended.extend([1] * s.finished)
    )
    np.testing.assert_array_equal(plain.gather(), failing.gather())
    assert failing.summary["status"] == "finished" and failing.summary["time_error_doubt"]
    assert plain.summary["time_error_estimate"] is plain.summary["time_error_doubt"] is None


def estimates_alike():
    from parpme.distributed.runtime import MPI

    grid, rng = pm.Grid([0, 0], (1, 0.7), (130, 91)), np.random.default_rng(0)
    x, y = np.meshgrid(*grid.centres, indexing="ij")
    problem = pm.Problem(
        grid=grid, domain=pm.Domain(inside=(x < 0.7) | (y < 0.4)), initial=300 * np.sin(3 * x) * y,
        operator=pm.Laplacian(conductivity=1 + x + rng.uniform(0, 0.3, grid.cells)),
    )  # fmt: skip
    shared, alone = (
        pm.solve(problem, end=0.02, accuracy=1e-2, error_estimate=True, comm=comm) for comm in (None, MPI.COMM_SELF)
    )
    assert shared.summary["time_error_estimate"] == pytest.approx(alone.summary["time_error_estimate"], rel=1e-3)
    assert 0.6 < shared.summary["time_error_estimate"] / relative(shared, tight(problem, end=0.02)) < 1.6


@pytest.mark.slow
def test_cell_values_on_odd_grids_and_three_ranks():
    on_ranks(3, estimates_alike)


def test_the_closing_lines_give_the_estimate_of_a_resumed_run_too(case):
    whole = pm.solve(case, error_estimate=True).summary["time_error_estimate"]
    pm.solve(case, output=case.parent / "out", callback=lambda solution: solution.step == 3)
    result = parpme("run", case, "--output", case.parent / "out", "--resume", env={"PARPME_ERROR_ESTIMATE": ""})
    assert f"relative L1 error of about {whole:.1e}" in result.stdout and "nothing of the accuracy" in result.stdout


def test_there_is_none_after_a_change_of_method(case):
    pm.solve(case, output=case.parent / "out", end=0.2)
    summary = pm.solve(case, output=case.parent / "out", resume=True, method="rkl2", error_estimate=True).summary
    assert summary["time_error_estimate"] is None and "another method" in summary["time_error_doubt"]


@pytest.mark.parametrize("options", [{"step": 0.1}, {"time_tolerance": 1e-3}, {"time_grid": [0, 1]}])
def test_an_accuracy_goes_with_no_other_control_of_the_steps(options):
    with pytest.raises(pm.InputError, match="Keep one"):
        pm.solve(WAVE, end=1, accuracy=1e-3, **options)
