"""The θ-scheme against a dense serial solve, and against known answers."""

import numpy as np
import pytest

import parpme as pm
from benchmarks import workloads
from tests.reference import dense_power, dense_steps
from tests.tools import BOUNDARIES, box, noise


def square(u):
    return u * np.abs(u)


def stefan(u):
    return np.maximum(u - 0.4, 0) + 0.5 * np.minimum(u, 0)


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize("theta", [0, 0.5, 1])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("cells", [(11,), (7, 5), (3, 5, 4)])
@pytest.mark.parametrize(
    ("alpha", "phi", "plain"), [(2, pm.Power(2), square), (1.3, pm.Stefan(0.4, solid=0.5), stefan)]
)
def test_against_a_dense_solve(alpha, phi, plain, cells, boundary, theta):
    grid = box(cells, boundary, exterior=0.6 * (boundary == "exterior"))
    start, times = 1.3 * noise(grid) - 0.3, [0.1, 0.103, 0.104, 0.108]
    problem = pm.Problem(
        grid=grid,
        operator=pm.FractionalLaplacian(alpha),
        phi=phi,
        initial=start,
        source=lambda x, *rest: 20 * x * rest[-1],
    )
    slope = np.ix_(*grid.centres)[0] * np.ones(cells)
    terms = [(dense_power(grid, alpha), plain, theta)]
    expected = dense_steps(terms, start, times, grid.exterior, lambda a, b: 10 * slope * (b * b - a * a))
    np.testing.assert_allclose(
        pm.solve(problem, time_grid=times, theta=theta, tolerance=1e-11).gather(), expected, rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_terms_with_their_own_theta_and_phi(boundary):
    grid = box((9, 8), boundary)
    operator = (
        pm.Laplacian(phi=pm.Power(2), theta=1)
        + pm.FractionalLaplacian(0.8, coefficient=2, phi=pm.Stefan(0.4, solid=0.5), theta=0.5)
        + pm.FractionalLaplacian(1.5, theta=0) * 0.3
        + pm.Laplacian(coefficient=0.2)
    )
    terms = [
        (dense_power(grid, 2), square, 1), (2 * dense_power(grid, 0.8), stefan, 0.5),
        (0.3 * dense_power(grid, 1.5), np.tanh, 0), (0.2 * dense_power(grid, 2), np.tanh, 0.9),
    ]  # fmt: skip
    problem = pm.Problem(grid=grid, operator=operator, phi=np.tanh, initial=noise(grid) - 0.2)
    expected = dense_steps(terms, noise(grid) - 0.2, [0, 0.05, 0.1])
    np.testing.assert_allclose(
        pm.solve(problem, end=0.1, step=0.05, theta=0.9, tolerance=1e-11).gather(), expected, rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("backend", ["auto", "aij"])
def test_a_split_operator_is_implicit_near_and_explicit_far(backend):
    grid = box((9, 8))
    whole = dense_power(grid, 1.5)
    cells = np.indices(grid.cells).reshape(2, -1).T
    distance = np.linalg.norm(cells[:, None] - cells, axis=2)
    near = whole * ((distance > 0) & (distance <= 2))
    near -= np.eye(grid.size) * near[4 * 8 + 4].sum()
    step = 10 / (2 * -whole[0, 0])  # Ten times the limit of the whole operator.
    problem = pm.Problem(
        grid=grid, operator=pm.FractionalLaplacian(1.5, split=0.5), phi=pm.Power(2), initial=noise(grid)
    )
    expected = dense_steps([(near, square, 1), (whole - near, square, 0)], noise(grid), [0, step])
    solution = pm.solve(problem, end=step, step=step, tolerance=1e-11, backend=backend)
    np.testing.assert_allclose(solution.gather(), expected, rtol=0, atol=1e-8)
    assert solution.summary["backends"] == [backend.replace("auto", "stencil"), "fft"]


def test_w2_and_w4():
    grid, h = pm.Grid((-8, -8), (8, 8), 256), 16 / 256
    local = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=pm.Power(2), initial=workloads.barenblatt(256, 2))
    error = (
        np.abs(pm.solve(local, end=10 * h, step=h).gather() - workloads.barenblatt(256, 2, 1 + 10 * h)).sum() * h * h
    )
    assert error == pytest.approx(1.7665e-1, abs=5e-6)  # As FiPy finds.
    fractional = pm.Problem(
        grid=grid, operator=pm.FractionalLaplacian(1.5), phi=pm.Power(2), initial=workloads.gaussian(256, 2)
    )
    u = pm.solve(fractional, end=10 * h, step=h).gather()
    assert (u.max(), u.sum() * h * h) == pytest.approx((0.431540, 3.124013), abs=1e-6)


def test_the_papers_experiment():
    grid = pm.Grid(-8, 8, 8192)
    problem = pm.Problem(
        grid=grid, operator=pm.FractionalLaplacian(1.0), phi=pm.Stefan(0.5),
        initial=lambda x: np.where(abs(x) < 2, np.exp(-1 / (4 - x * x)), 0),
    )  # fmt: skip
    solution = pm.solve(problem, end=1, step=grid.h / 2, theta=0)
    u = solution.gather()
    assert solution.summary["mass"]["initial"] == pytest.approx(2.48125, abs=1e-5)
    assert (u.max(), u.sum() * grid.h, stefan(u - 0.1).clip(0).sum() * grid.h) == pytest.approx(
        (0.6443, 2.4403, 0.3700), abs=1e-4
    )


def test_the_cfl_limit():
    grid = box((8, 6), h=0.1)
    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=pm.Power(2), initial=2.0)
    limit = 0.1**2 / (4 * 4)
    with pytest.raises(pm.InputError, match="largest allowed is 0.000625"):
        pm.solve(problem, end=1, step=1.01 * limit, theta=0)
    with pytest.raises(pm.InputError, match="largest allowed is 0.00125"):
        pm.solve(problem, time_grid=[0, 1], theta=0.5)
    assert pm.solve(problem, end=5 * limit, step=limit, theta=0).step == 5
    with pm.Simulation(problem, end=1, theta=0) as simulation:
        simulation.step()
        assert 0.5 * limit < simulation.time < limit


def test_the_limit_follows_a_source():
    problem = pm.Problem(
        grid=box((8,), "periodic"), operator=pm.Laplacian(), phi=pm.Power(2), initial=0.0, source=lambda x, t: 1 + 0 * x
    )
    with pytest.raises(pm.InputError, match="at t = 1.5"):  # 2u · 2/h² · Δt passes 1 when u = 1.5625.
        pm.solve(problem, end=2, step=0.01, theta=0)
    np.testing.assert_allclose(pm.solve(problem, end=2, theta=0).gather(), 2)


def test_steps_land_on_output_times():
    times = []
    problem = pm.Problem(grid=box((8,)), operator=pm.Laplacian(), initial=1.0)
    pm.solve(problem, end=0.7, step=0.2, every=0.3, callback=lambda solution: times.append(solution.time))
    assert times == pytest.approx([0.2, 0.3, 0.5, 0.6, 0.7]) and {0.3, 0.6, 0.7} < set(times)


def test_krylov_counts_of_a_stiff_nonlocal_step_hardly_grow():
    def per_newton_step(n):
        problem = pm.Problem(
            grid=pm.Grid((-8, -8), (8, 8), n),
            operator=pm.FractionalLaplacian(1.9),
            phi=pm.Power(0.5),
            initial=workloads.gaussian(n, 2),
        )
        summary = pm.solve(problem, end=1, step=1).summary
        return summary["krylov_iterations"] / summary["newton_iterations"]

    assert per_newton_step(512) < 1.5 * per_newton_step(128) < 12


@pytest.mark.parametrize("alpha", [1, 2])
@pytest.mark.parametrize("step", [0.05, "auto"])
def test_fast_diffusion_runs_through_extinction(alpha, step):
    grid = box((20, 16))
    problem = pm.Problem(grid=grid, operator=pm.FractionalLaplacian(alpha), phi=pm.Power(0.3), initial=noise(grid))
    summary = pm.solve(problem, end=5, step=step).summary
    assert 0 <= summary["min"] <= summary["max"] < 1e-100 and summary["steps"] < 500
    assert summary["mass"]["outflow"] == pytest.approx(summary["mass"]["initial"], rel=1e-6)


@pytest.mark.slow
def test_adaptive_steps_span_six_decades():
    exact = pm.exact.Barenblatt(2)
    problem = pm.Problem(
        grid=pm.Grid(-40, 40, 4000), operator=pm.Laplacian(), phi=pm.Power(2), initial=exact, exact=exact
    )
    loose, tight = (pm.solve(problem, start=0.001, end=1000, **keys).summary for keys in ({}, {"time_tolerance": 1e-4}))
    assert 100 < loose["steps"] < 600 and loose["error"]["l1"] < 0.01 * loose["mass"]["initial"]
    assert tight["error"]["l1"] < loose["error"]["l1"] / 2


def test_automatic_explicit_steps_of_a_bounded_operator_are_accurate():
    grid = pm.Grid(0, 2 * np.pi, 16, "periodic")
    wave = np.cos(grid.centres[0])
    problem = pm.Problem(grid=grid, operator=pm.Jumps([np.pi / 2], [1]), initial=wave)
    np.testing.assert_allclose(pm.solve(problem, end=0.4, theta=0).gather(), np.exp(-0.8) * wave, rtol=0, atol=0.01)


def test_a_failed_step_is_retried_in_smaller_ones():
    grid = box((16, 12))
    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=pm.Power(3), initial=noise(grid))
    times = [0.0]
    with pm.Simulation(problem, end=0.1, step=0.1) as simulation:
        simulation.snes.setTolerances(max_it=3)
        while not simulation.finished:
            simulation.step()
            times.append(simulation.time)
    assert simulation.solution.summary["rejected_steps"] > 0 and times[-1] == 0.1
    expected = dense_steps([(dense_power(grid, 2), lambda u: u**3, 1)], noise(grid), times)
    np.testing.assert_allclose(simulation.solution.gather(), expected, rtol=0, atol=1e-6)
