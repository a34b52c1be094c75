"""Valid problems at the edges of the range of units, times and functions."""

import numpy as np
import pytest

import parpme as pm
from parpme.model.formula import Formula

LINE = pm.Grid(-1, 1, 32)
RING = pm.Grid(-1, 1, 8, "periodic")


def solve(grid, initial, phi=None, source=None, operator=None, **options):
    operator, phi = operator or pm.Laplacian(), pm.Linear() if phi is None else phi
    return pm.solve(pm.Problem(grid=grid, operator=operator, phi=phi, initial=initial, source=source), **options)


@pytest.mark.parametrize("source", [Formula("0.25 < t < 0.45", "xt"), lambda x, t: (0.25 < t < 0.45) + 0 * x])
@pytest.mark.parametrize("theta", [0, 1])
def test_automatic_steps_see_a_pulse(source, theta):
    np.testing.assert_allclose(solve(RING, 0.0, pm.Power(2), source, end=1, theta=theta).gather(), 0.2)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_quadrature_does_not_depend_on_the_unit_of_length(unit):
    grid = pm.Grid(-4 * unit, 4 * unit, 128)
    power, rule = (
        solve(
            grid,
            lambda x: np.exp(-((x / unit) ** 2)),
            operator=pm.FractionalLaplacian(1, method=method),
            end=unit,
            step=unit / 4,
        )
        for method in ("power", "multilinear")
    )
    np.testing.assert_allclose(rule.gather(), power.gather(), rtol=0, atol=4e-3)


def test_explicit_fast_diffusion_from_a_small_source():
    explicit, implicit = (
        solve(pm.Grid(-1, 1, 16), 0.0, pm.Power(0.5), Formula("0.03", "xt"), end=0.02, theta=theta) for theta in (0, 1)
    )
    assert explicit.summary["max"] == pytest.approx(implicit.summary["max"], rel=0.1)
    wide = solve(LINE, 1e-3, pm.Power(0.5), end=0.01, theta=0, epsilon=1.0)
    assert "Lower epsilon" in " ".join(wide.summary["warnings"])


@pytest.mark.parametrize(("phi", "mean", "size"), [(np.square, 1, 0.1), (np.exp, 0, 1e-8)])
def test_an_explicit_function_reaches_equilibrium(phi, mean, size):
    solution = solve(RING, lambda x: mean + size * np.sin(np.pi * x), phi, end=4, theta=0)
    np.testing.assert_allclose(solution.gather(), mean, rtol=0, atol=1e-6 * size)


@pytest.mark.parametrize("phi", [np.sqrt, np.arcsin])
def test_chords_stay_in_the_range_and_in_use(phi):
    grid = pm.Grid(-1, 1, 32, "reflect")
    explicit, implicit = (
        solve(grid, lambda x: abs(x) < 0.25, phi, end=0.003, step=1e-4, theta=theta) for theta in (0, 1)
    )
    np.testing.assert_allclose(explicit.gather(), implicit.gather(), rtol=0, atol=0.01)


def test_a_function_may_change_between_runs_and_need_no_hash():
    phi, wave = np.polynomial.Polynomial([0, 1]), np.cos(np.pi * RING.centres[0])
    problem = pm.Problem(grid=RING, operator=pm.Laplacian(), phi=phi, initial=wave)
    for slope in (1, 10):
        phi.coef[1] = slope
        rate = slope * (2 * np.sin(np.pi / 8) / RING.h) ** 2
        np.testing.assert_allclose(
            pm.solve(problem, end=0.1, step=0.1).gather(), wave / (1 + 0.1 * rate), rtol=0, atol=1e-7
        )


def test_a_late_start():
    early, late = (solve(LINE, lambda x: 100.0 * (abs(x) < 0.2), pm.Power(8), start=t, end=t + 1) for t in (0, 1))
    np.testing.assert_allclose(late.gather(), early.gather(), rtol=0.01)
    assert solve(pm.Grid(0, 1, 100), 1.0, start=1000, end=1000.001, step=5e-5, theta=0).step == 20


def test_numpy_scalars_as_options(tmp_path):
    solve(LINE, 1.0, end=np.float32(0.01), theta=np.float64(0), output=tmp_path)
    assert pm.load(tmp_path).history["time"][-1] == np.float32(0.01)


def test_automatic_steps_resolve_a_ripple_on_a_large_mean():
    wave, rate = np.cos(np.pi * RING.centres[0]), (2 * np.sin(np.pi / 8) / RING.h) ** 2
    np.testing.assert_allclose(
        solve(RING, 300 + wave, end=0.1).gather() - 300, np.exp(-0.1 * rate) * wave, rtol=0, atol=0.01
    )


def test_data_too_faint_for_the_solver_are_warned_of():
    problem = pm.Problem(grid=pm.Grid(0, 9, 9, "reflect"), operator=pm.Laplacian(), initial=1e-200 * np.arange(9))
    assert "Use other units" in pm.solve(problem, end=0.1, step=0.01).summary["warnings"][0]


def test_the_sum_of_millions_of_equal_cells_is_no_loss_of_mass():
    problem = pm.Problem(grid=pm.Grid([-8] * 3, 8, 256), operator=pm.Laplacian(), phi=pm.Power(2), initial=1.0)
    mass = pm.solve(problem, end=1e-3, theta=0).summary["mass"]
    assert abs(mass["defect"]) < 1e-10 * 16**3 and mass["initial"] == 16**3
