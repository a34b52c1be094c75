"""Drift against solutions that are known in closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

import parpme as pm


def error(problem, **options):
    """The L1 error over the mass."""
    solution = pm.solve(problem, error_estimate=False, **options)
    summary = solution.summary
    assert abs(summary["mass"]["defect"]) < 1e-6 * abs(summary["mass"]["final"])
    return summary["error"]["l1"] / abs(summary["mass"]["final"])


def order(errors):
    return math.log2(errors[0] / errors[-1]) / (len(errors) - 1)


def wave(n, alpha=0.5):
    def exact(x, t):
        return 1 + np.exp(-0.1 * t) * np.sin(x - t) / 2 + np.exp(-0.1 * 3**alpha * t) * np.sin(3 * (x - t)) / 4

    return pm.Problem(
        grid=pm.Grid(0, 2 * np.pi, n, "periodic"), operator=0.1 * pm.FractionalLaplacian(alpha), drift=pm.Drift(1),
        initial=lambda x: exact(x, 0), exact=exact,
    )  # fmt: skip


@pytest.mark.parametrize("theta", [0, 0.5, 1])
def test_monotone_steps_are_of_first_order(theta):
    errors = [error(wave(n), end=1, step=math.pi / n, theta=theta) for n in (128, 256)]
    assert 0.8 < order(errors) < 1.1


@pytest.mark.parametrize("method", ["bdf2", "rkl2", "fastest"])
def test_the_other_methods_are_of_second_order(method):
    errors = [error(wave(n), end=1, step=math.pi / n, method=method) for n in (64, 256)]
    assert order(errors) > 2 * 1.8 and errors[1] < 8e-4


def barenblatt(x, t):
    return t ** (-1 / 3) * np.maximum(1 - x * x / (12 * t ** (2 / 3)), 0)


def carried(n):
    return pm.Problem(
        grid=pm.Grid(-8, 8, n), operator=pm.Laplacian(), phi=pm.Power(2), drift=pm.Drift(2),
        initial=lambda x: barenblatt(x + 2, 1), exact=lambda x, t: barenblatt(x + 2 - 2 * t, 1 + t),
    )  # fmt: skip


@pytest.mark.parametrize("method", ["bdf2", "rkl2"])
def test_a_carried_barenblatt_profile(method):
    errors = [error(carried(n), end=2, step=4 / n, method=method) for n in (64, 256)]
    assert order(errors) > 2 * 1.6 and errors[1] < 1e-3


def rescaled(n):
    def exact(x, t):
        return np.exp(t) * barenblatt(x * np.exp(t), 0.1 + (np.exp(3 * t) - 1) / 3)

    return pm.Problem(
        grid=pm.Grid(-4, 4, n), operator=pm.Laplacian(), phi=pm.Power(2), drift=pm.Drift(lambda x, t: -x),
        initial=lambda x: exact(x, 0), exact=exact,
    )  # fmt: skip


def test_barenblatt_in_self_similar_variables():
    errors = [error(rescaled(n), end=2, step=8 / n, method="bdf2") for n in (64, 256)]
    assert order(errors) > 2 * 1.5 and errors[1] < 5e-4


def test_it_settles_on_the_self_similar_profile():
    def settled(n):
        problem = rescaled(n)
        return error(replace(problem, exact=lambda x, t: problem.exact(x, 12.0)), end="steady")

    assert order([settled(100), settled(400)]) > 2 * 1.5


def burgers_front(n, viscosity=0.05):
    def exact(x, t):
        return 0.25 - 0.75 * np.tanh(0.75 * (x - 0.25 * t) / (2 * viscosity))

    return pm.Problem(
        grid=pm.Grid(-1, 1, n), domain=pm.Domain(walls=pm.Dirichlet(exact)), operator=viscosity * pm.Laplacian(),
        drift=pm.Drift(1, lambda u: u * u / 2), initial=lambda x: exact(x, 0), exact=exact,
    )  # fmt: skip


@pytest.mark.parametrize("method", ["bdf2", "rkl2"])
def test_a_viscous_burgers_front_that_passes_the_sonic_point(method):
    errors = [error(burgers_front(n), end=1, step=0.8 / n, method=method) for n in (40, 80)]
    assert order(errors) > 1.7 and errors[1] < 2e-3


@pytest.mark.parametrize("method", ["bdf2", "fastest"])
def test_ogata_and_banks_in_si_units(method):
    speed, dispersion, inlet, end = 1e-5, 5e-6, 0.25, 3e6

    def exact(x, t):
        ahead, behind = ((x + sign * speed * t) / (2 * np.sqrt(dispersion * t)) for sign in (-1, 1))
        return inlet / 2 * (special.erfc(ahead) + np.exp(-(ahead**2)) * special.erfcx(behind))

    problem = pm.Problem(
        grid=pm.Grid(0, 100, 401), domain=pm.Domain(x_lower=pm.Dirichlet(inlet), x_upper=pm.Outflow()),
        operator=dispersion * pm.Laplacian(), drift=pm.Drift(speed), initial=0, exact=exact,
    )  # fmt: skip
    assert error(problem, end=end, method=method, accuracy=1e-4) < 1.5e-3


@pytest.mark.parametrize("end", [12, "steady"])
def test_the_cauchy_law_on_all_of_space(end):
    problem = pm.Problem(
        grid=pm.Grid(-8, 8, 128, "unbounded"), operator=pm.FractionalLaplacian(1), drift=pm.Drift(lambda x, t: -x),
        initial=lambda x: np.exp(-(x**2)) / np.sqrt(np.pi), exact=lambda x, t: 1 / (np.pi * (1 + x * x)),
    )  # fmt: skip
    assert error(problem, end=end, method="bdf2") < 5e-3


@pytest.mark.parametrize(
    "reach, options",
    [
        (None, {"end": "steady"}),
        (50, {"end": "steady"}),
        (100, {"end": "steady"}),
        (None, {"end": 10, "method": "fastest"}),
    ],
)
def test_a_levy_flight_in_a_quartic_well(reach, options):
    """The steady law is that of Chechkin, Klafter, Gonchar, Metzler and Tanatarov."""
    problem = pm.Problem(
        grid=pm.Grid(-4, 4, 128, "unbounded", reach=reach), operator=pm.FractionalLaplacian(1),
        drift=pm.Drift(lambda x: -(x**3)), initial=lambda x: np.exp(-100 * x * x) * 10 / np.sqrt(np.pi),
        exact=lambda x, t: 1 / (np.pi * (1 - x**2 + x**4)),
    )  # fmt: skip
    summary = pm.solve(problem, error_estimate=False, **options).summary
    assert summary["error"]["l1"] < 2e-3 and summary["mass"]["final"] == pytest.approx(1, abs=1e-7)
    assert not summary["warnings"]


def in_a_plane(velocity, alpha=1, cells=13):
    problem = pm.Problem(
        grid=pm.Grid((-4, -4), 4, cells, "unbounded"), operator=pm.FractionalLaplacian(alpha), drift=pm.Drift(velocity),
        initial=lambda x, y: np.exp(-x * x - y * y) / np.pi,
    )  # fmt: skip
    return pm.solve(problem, end="steady").summary


HOLDING = {"a spiral": lambda x, y: (1.5 * y - x, -1.5 * x - y), "a shear": lambda x, y: (3 * y - x, -y)}


@pytest.mark.parametrize("name", HOLDING)
def test_a_stable_drift_keeps_the_mass_though_it_points_out_in_places(name):
    summary = in_a_plane(HOLDING[name])
    assert summary["mass"]["final"] == pytest.approx(1, abs=1e-6) and not summary["warnings"]


@pytest.mark.slow
def test_a_drift_that_returns_too_slowly_to_be_seen_is_warned_of():
    """Its orbits are ellipses, which shrink by 2% in a turn."""
    summary = in_a_plane(lambda x, y: (2 * y - 0.003 * x, -x / 2 - 0.003 * y), alpha=2)
    assert any("not seen to bring it back" in warning for warning in summary["warnings"])


@pytest.mark.slow
def test_long_steps_converge_where_a_heavy_tail_is_swept_together():
    summary = in_a_plane(lambda x, y: (-x, -y), alpha=0.5, cells=21)
    assert summary["steady"] and summary["krylov_iterations"] < 600


@pytest.mark.parametrize("reach", [None, 1e9])
def test_a_heavy_tail_that_the_reach_cuts_off_is_warned_of(reach):
    """The steady law of this Ornstein-Uhlenbeck process has the transform exp(-√|k|), so that far out it falls so."""
    problem = pm.Problem(
        grid=pm.Grid(-4, 4, 129, "unbounded", reach=reach), operator=0.5 * pm.FractionalLaplacian(0.5),
        drift=pm.Drift(lambda x: -x), initial=lambda x: 1.0 * (abs(x) < 0.5),
    )  # fmt: skip
    solution = pm.solve(problem, end="steady")
    beyond = (solution.gather() * solution.grid.volumes)[abs(solution.grid.centres[0]) > 1e3].sum()
    is_right = beyond == pytest.approx(math.sqrt(2 / math.pi / 1e3), rel=0.06)
    assert is_right == bool(reach) and ["tail falls" in text for text in solution.summary["warnings"]] == [True] * (
        not reach
    )


def buckley_leverett(u):
    return u * u / (u * u + (1 - u) ** 2 / 2)


def riemann(flux, left, right, n):
    """With Osher's formula for the entropy solution: u minimises ±(F(u) - u x/t) between the two states."""
    u, sign = np.linspace(left, right, 2001), np.sign(right - left)

    def exact(x):
        return u[(sign * (flux(u) - np.multiply.outer(x, u))).argmin(axis=-1)]

    walls = pm.Domain(x_lower=pm.Dirichlet(left), x_upper=pm.Dirichlet(right))
    grid = pm.Grid(-4, 4, n)
    problem = pm.Problem(
        grid=grid, domain=walls, drift=pm.Drift(1, flux), initial=lambda x: np.where(x < 0, left, right)
    )
    return problem, exact(np.linspace(-4, 4, 16 * n + 1)[1:] - 0.25 / n).reshape(n, 16).mean(axis=1)


RIEMANN = {
    "Buckley and Leverett": (buckley_leverett, 1.0, 0.0),
    "a cubic": (lambda u: u**3 - u, 1.0, -1.0),
    "a sonic fan": (lambda u: u * u / 2, -1.0, 2.0),
    "a sine": (np.sin, 3.5 * np.pi, 0.25 * np.pi),
}


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("name", RIEMANN)
@pytest.mark.parametrize(
    "options, allowed",
    [
        ({"theta": 0}, 0.012),
        ({"step": 0.02}, 0.02),
        ({"method": "fastest"}, 0.005),
        ({"method": "bdf2", "step": 0.01}, 0.006),
    ],
)
def test_riemann_problems_reach_the_entropy_solution(name, options, allowed):
    flux, left, right = RIEMANN[name]
    problem, exact = riemann(flux, left, right, 400)
    u = pm.solve(problem, end=1, error_estimate=False, **options).gather()
    assert min(left, right) - 1e-14 <= u.min() and u.max() <= max(left, right) + 1e-14
    assert np.abs(u - exact).mean() < allowed * abs(left - right)


@pytest.mark.slow
def test_fastest_does_not_step_over_the_waves_of_a_quartic_flux_on_a_fine_grid():
    problem, exact = riemann(lambda u: (u * u - 1) * (u * u - 4) / 4, 2.0, -2.0, 3200)
    assert np.abs(pm.solve(problem, end=1, method="fastest").gather() - exact).mean() < 3e-3


def test_a_steady_boundary_layer_is_of_second_order():
    def problem(n):
        return pm.Problem(
            grid=pm.Grid(0, 1, n), domain=pm.Domain(x_lower=pm.Dirichlet(1), x_upper=pm.Dirichlet(0)),
            operator=0.1 * pm.Laplacian(), drift=pm.Drift(1), initial=0,
            exact=lambda x, t: np.expm1(10 * (x - 1)) / math.expm1(-10),
        )  # fmt: skip

    assert order([error(problem(n), end="steady") for n in (64, 128, 256)]) > 1.8


def test_sediment_settles_against_a_closed_wall():
    """In the steady state the whole flux -u (1 - u) - D u' vanishes, which makes u logistic."""
    problem = pm.Problem(
        grid=pm.Grid(0, 1, 200), domain=pm.Domain(walls=pm.Neumann()), operator=0.05 * pm.Laplacian(),
        drift=pm.Drift(-1, lambda u: u * (1 - u)), initial=0.3,
    )  # fmt: skip
    (x,) = problem.grid.centres
    middle = optimize.brentq(lambda c: special.expit((c - x) / 0.05).mean() - 0.3, 0, 1)
    solution = pm.solve(problem, end="steady", monitors=[pm.Monitor("top", at=1)])
    assert np.abs(solution.gather() - special.expit((middle - x) / 0.05)).max() < 2e-3
    assert solution.summary["monitors"]["top"] == pytest.approx(special.expit((middle - 1) / 0.05), rel=0.04)
