"""BDF2, RKL2 and the choice between them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parpme as pm
from tests import domain_reference as dense
from tests.launch import on_ranks, parpme
from tests.reference import dense_power
from tests.tools import box, noise

METHODS = ["bdf2", "rkl2"]


def setting(kind):
    """A problem with smooth data, and the right-hand side of its dense system."""
    grid = box((9, 8), "reflect" if kind == "closed" else "exterior")
    x, y = np.meshgrid(*grid.centres, indexing="ij")
    start, data = 1 + 0.5 * np.sin(2 * x) * np.cos(y), {"operator": 0.3 * pm.Laplacian()}
    walls = dense.Walls(grid, {})
    if kind in ("walls", "medium"):
        value, flux = (lambda x, y, t: 1 + 0.3 * np.sin(3 * t + x)), (lambda x, y, t: 0.2 * np.cos(4 * t) + 0 * x)
        transfer, k = (lambda x, y, t: 2 + t + 0 * x), (lambda x, y: 0.3 + 0.1 * x * (kind == "medium"))
        kinds = dict.fromkeys(["x_lower", "x_upper"], (None, flux, None)) | dict.fromkeys(
            ["y_lower", "y_upper"], (value, None, transfer)
        )
        walls = dense.Walls(grid, kinds)
        data["domain"] = pm.Domain(x=pm.Neumann(flux), y=pm.Robin(transfer, value))
        data["operator"] = pm.Laplacian(conductivity=k) if kind == "medium" else data["operator"]
        operator, areas = dense.laplacian(walls, k), np.isin(np.arange(72) // 8, [0, 8]) / grid.h

        def diffusion(t, u):
            return operator(np.square, u, t) + areas * flux(0, 0, t)
    else:
        matrix = 0.3 * dense_power(grid, 1.2 if kind in ("fractional", "two") else 2)
        other = 0.1 * dense_power(grid, 2) * (kind == "two")
        if kind in ("fractional", "two"):
            data["operator"] = 0.3 * pm.FractionalLaplacian(1.2) + 0.1 * (kind == "two") * pm.Laplacian(phi=np.expm1)

        def diffusion(t, u):
            return matrix @ u**2 + other @ np.expm1(u)

    def reaction(u, x, y, t):
        return u * (1.5 - u + x * np.sin(3 * t))

    forced = kind != "plain"
    data |= {"source": lambda x, y, t: np.cos(5 * t) ** 2 + 0 * x, "reaction": reaction} if forced else {}

    def rate(t, u):
        return diffusion(t, u) + forced * (np.cos(5 * t) ** 2 + reaction(u, x.ravel(), y.ravel(), t))

    return pm.Problem(grid=grid, phi=pm.Power(2), initial=start, **data), rate


def is_second_order(kind, method):
    problem, rate = setting(kind)
    exact = solve_ivp(rate, (0, 0.5), problem.initial.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    errors = []
    for count in (20, 80):
        times = 0.5 * np.linspace(0, 1, count + 1) ** 1.5
        solution = pm.solve(problem, time_grid=times, method=method, tolerance=1e-11)
        summary = solution.summary
        errors.append(abs(solution.gather().ravel() - exact).mean())
        assert summary["steps"] == count and abs(summary["mass"]["defect"]) < 1e-9 and not summary["monotone"]
    assert errors[0] / errors[1] > 11.5 and errors[1] < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["plain", "closed", "fractional", "two", "walls", "medium"])
def test_second_order_against_a_dense_system(kind, method):
    is_second_order(kind, method)


def on_all_kinds():
    for kind in ("closed", "fractional", "walls"):
        for method in METHODS:
            is_second_order(kind, method)


@pytest.mark.slow
def test_also_on_three_ranks():
    on_ranks(3, on_all_kinds)


@pytest.mark.sampled(every=19)
@pytest.mark.parametrize("method", [*METHODS, "fastest"])
@pytest.mark.parametrize("seed", range(24))
def test_rough_data_keep_mass_sign_and_bounds_in_every_step(seed, method):
    rng = np.random.default_rng(seed)
    grid = box([(61,), (17, 13), (6, 7, 5)][seed % 3])
    operator = [pm.Laplacian(), pm.FractionalLaplacian(rng.uniform(0.3, 1.9))][rng.integers(2)]
    inside = (lambda *x: sum(c * c for c in x) < 0.9 * grid.upper[-1] ** 2) if rng.random() < 0.5 else None
    reaction = [None, lambda u: -np.sqrt(u), lambda u: 3 * u * (1 - u)][rng.integers(3)]
    problem = pm.Problem(
        grid=grid, domain=pm.Domain(inside=inside) if inside else None, operator=operator, reaction=reaction,
        phi=[pm.Linear(), pm.Power(3), pm.Stefan(0.4)][rng.integers(3)], initial=1.0 * (noise(grid, seed) > 0.6),
    )  # fmt: skip
    ranges = []
    summary = pm.solve(
        problem, end=1, method=method, step=[0.02, 0.2, "auto"][rng.integers(3)],
        callback=lambda solution: ranges.append((np.nanmin(solution.local), np.nanmax(solution.local))),
    ).summary  # fmt: skip
    assert np.min(ranges) >= 0 and np.max(ranges) <= 1
    assert abs(summary["mass"]["defect"]) < 1e-6 * summary["mass"]["initial"] and summary["steps"] < 400


@pytest.mark.parametrize("method", METHODS)
def test_a_curved_wall_close_to_centres(method):
    def exact(x, y, t):
        return np.exp(-2 * t) * np.cos(x) * np.cos(y)

    domain = pm.Domain(inside=lambda x, y: x * x + y * y < 1, walls=pm.Dirichlet(exact))
    problem = pm.Problem(
        grid=pm.Grid([-1, -1], 1, 60),
        domain=domain,
        operator=pm.Laplacian(),
        initial=lambda x, y: exact(x, y, 0),
        exact=exact,
    )
    summary = pm.solve(problem, end=0.3, step=0.005, method=method).summary
    assert summary["error"]["linf"] < 5e-4 and abs(summary["mass"]["defect"]) < 1e-6 and summary["steps"] == 60


@pytest.mark.parametrize("method", METHODS)
def test_a_steep_sink_has_its_own_steady_state(method):
    domain = pm.Domain(walls=pm.Dirichlet(1))
    problem = pm.Problem(
        grid=pm.Grid(0, 1, 33), domain=domain, operator=pm.Laplacian(), initial=0, reaction=lambda u: -200 * np.sqrt(u)
    )
    found = pm.solve(problem, end=0.2, step=0.01, method=method).gather()
    np.testing.assert_allclose(found, pm.solve(problem, end="steady").gather(), rtol=0, atol=1e-5)


def test_rkl2_takes_the_stages_that_the_limit_needs():
    # Ten steps of 104 limits each take 21 stages, as (20² + 20 - 2)/4 = 104.5 leaves no margin.
    problem = pm.Problem(grid=pm.Grid(0, 64, 64), operator=pm.Laplacian(), initial=lambda x: np.sin(np.pi * x / 64))
    summary = pm.solve(problem, end=520, step=52, method="rkl2").summary
    assert summary["operator_applications"] == 210 and not summary["newton_iterations"]


@pytest.mark.parametrize("phi", [pm.Power(0.5), np.cbrt])
def test_rkl2_refuses_an_infinite_slope_and_fastest_does_not(phi):
    problem = pm.Problem(grid=box((16,)), operator=pm.Laplacian(), phi=phi, initial=lambda x: x > 0)
    with pytest.raises(pm.InputError, match=r'"rkl2" needs a φ of finite slope, and (Power\(m=0.5\)|this φ)'):
        pm.solve(problem, end=0.1, method="rkl2")
    assert pm.solve(problem, end=0.1, method="fastest").summary["rkl2_steps"] == 0


def test_fastest_changes_method_as_the_steps_grow():
    problem = pm.Problem(grid=pm.Grid(0, 1, 4000, "reflect"), operator=pm.Laplacian(), initial=lambda x: x > 0.5)
    first, second = (pm.solve(problem, end=0.3, method="fastest") for _ in range(2))
    assert 3 < first.summary["rkl2_steps"] < first.step - 3
    np.testing.assert_array_equal(first.gather(), second.gather())


@pytest.mark.slow
@pytest.mark.parametrize("changes", [["time.step="], ["time.accuracy=1e-4"], []])
@pytest.mark.parametrize("method", [*METHODS, "fastest"])
def test_a_resumed_run_is_the_whole_run(case, method, changes):
    from parpme.case.reader import read_case

    changes = [*changes, f"time.method={method}", "source.expression=t * exp(-r^2)"]
    whole, out = pm.solve(read_case(case, changes)), case.parent / "out"
    pm.solve(read_case(case, changes), output=out, callback=lambda solution: solution.step == 5)
    if method == "fastest":
        result = parpme(
            "run", case, *(w for change in changes for w in ("--set", change)), "--output", out, "--resume", ranks=3
        )
        assert "comparison and L1 contraction may not be" in result.stdout
    else:
        pm.solve(read_case(case, changes), output=out, resume=True)
    run = pm.load(out)
    np.testing.assert_allclose(run[-1], whole.gather(), rtol=0, atol=1e-7 if method == "fastest" else 1e-9)
    assert run.summary["steps"] == whole.step and run.summary["method"] == method


def test_bdf2_is_second_order_from_rest():
    def source(x, t):
        return 0.05 * (abs(x - 50) < 4) * np.cos(np.pi * t / 80) ** 2

    def rate(u, t):
        return np.diff(np.pad(u * u, 1), 2) + source(np.arange(100) + 0.5, t)

    u, dt = np.zeros(100), 40 / 5000
    for t in dt * np.arange(5000):
        u = u + dt * rate(u + dt / 2 * rate(u, t), t + dt / 2)
    problem = pm.Problem(
        grid=pm.Grid(0, 100, 100), operator=pm.Laplacian(), phi=pm.Power(2), initial=0.0, source=source
    )
    errors = [abs(pm.solve(problem, end=40, step=step, method="bdf2").gather() - u).sum() for step in (2, 0.5)]
    assert errors[0] > 12 * errors[1]
