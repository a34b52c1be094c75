"""Steady states, and problems that have none."""

import numpy as np
import pytest

import parpme as pm
from tests.launch import on_ranks

LINE = pm.Grid(0, 1, 200)
X = LINE.centres[0]


def steady(grid=LINE, operator=None, **data):
    solution = pm.solve(pm.Problem(grid=grid, operator=operator or pm.Laplacian(), **data), end="steady")
    assert solution.finished and solution.summary["steady"] and solution.summary["steps"] < 50
    return solution.gather()


@pytest.mark.parametrize(
    ("phi", "inverse"),
    [(pm.Linear(), lambda v: v), (pm.Power(3), np.cbrt), (pm.Power(0.5), np.square), (np.expm1, np.log1p),
     (pm.Stefan(1), lambda v: 1 + v)],
)  # fmt: skip
def test_a_flux_against_a_robin_wall(phi, inverse):
    domain = pm.Domain(x_lower=pm.Neumann(2), x_upper=pm.Robin(4, 0))
    np.testing.assert_allclose(steady(domain=domain, phi=phi, initial=0), inverse(0.5 + 2 * (1 - X)), rtol=1e-7)


@pytest.mark.parametrize("m", [0.5, 1, 2, 8])
def test_all_drains_away(m):
    assert steady(domain=pm.Domain(), phi=pm.Power(m), initial=1).max() < 1e-8


@pytest.mark.parametrize("length", [1e-7, 1e5])
def test_other_units(length):
    grid, domain = pm.Grid(0, length, 200), pm.Domain(x_lower=pm.Dirichlet(300), x_upper=pm.Dirichlet(300.001))
    found = steady(grid, 1e-9 * pm.Laplacian(), domain=domain, initial=290)
    np.testing.assert_allclose(found, 300 + 0.001 * X, rtol=0, atol=1e-9)


def parts_keep_their_own_mass():
    grid = pm.Grid((0, 0), (1, 0.5), (60, 30))
    domain = pm.Domain(inside=lambda x, y: abs(x - 0.5) > 0.1, walls=pm.Neumann(0))
    found = steady(grid, domain=domain, phi=pm.Power(2), initial=lambda x, y: x)
    np.testing.assert_allclose(found[[*range(24), *range(36, 60)]].T, [[0.2] * 24 + [0.8] * 24] * 30, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
def test_insulated_parts_keep_their_own_mass(ranks):
    on_ranks(ranks, parts_keep_their_own_mass)


def test_melting_stops_when_the_heat_is_spent():
    found = steady(pm.Grid(0, 1, 200, "reflect"), phi=pm.Stefan(1), initial=lambda x: 3 * (x < 0.2))
    np.testing.assert_allclose(found, X < 0.6, rtol=0, atol=1e-7)


def test_a_weak_leak_is_not_taken_for_none():
    found = steady(domain=pm.Domain(x_lower=pm.Neumann(0), x_upper=pm.Robin(1e-7, 2)), initial=lambda x: x)
    np.testing.assert_allclose(found, 2, rtol=1e-7)


@pytest.mark.parametrize("upper", [1, 3])
def test_a_good_conductor_within_a_poor_one(upper):
    operator = pm.Laplacian(conductivity=lambda x: np.where(abs(x - 0.5) < 0.25, 1e6, 1))
    domain = pm.Domain(x_lower=pm.Dirichlet(1), x_upper=pm.Dirichlet(upper))
    found = steady(pm.Grid(0, 1, 400), operator, domain=domain, initial=5)
    resistance = np.interp((np.arange(400) + 0.5) / 400, [0, 0.25, 0.75, 1], np.cumsum([0, 0.25, 0.5e-6, 0.25]))
    np.testing.assert_allclose(found, 1 + (upper - 1) * resistance / (0.5 + 0.5e-6), rtol=1e-8)


def test_a_formula_needs_to_be_defined_only_where_u_goes():
    domain = pm.Domain(x_lower=pm.Neumann(-0.5), x_upper=pm.Dirichlet(1))
    np.testing.assert_allclose(steady(domain=domain, phi=np.sqrt, initial=1), (0.5 + X / 2) ** 2, rtol=1e-7)
    with pytest.raises(pm.InputError, match="not finite"):
        steady(domain=pm.Domain(x_lower=pm.Neumann(-2), x_upper=pm.Dirichlet(1)), phi=np.sqrt, initial=1)


def test_a_balance_that_the_grid_spoils_is_restored():
    grid, domain = pm.Grid([-1, -1], 1, 64), pm.Domain(inside=lambda x, y: x * x + y * y < 1, walls=pm.Neumann(-0.5))
    solution = pm.solve(
        pm.Problem(grid=grid, domain=domain, operator=pm.Laplacian(), initial=0, source=1.0), end="steady"
    )
    exact = 1 / 8 - np.add.outer(*np.square(grid.centres)) / 4
    assert np.nanmax(abs(solution.gather() - exact)) < 0.01 and "out of balance" in solution.summary["warnings"][0]


def test_flat_walls_leave_no_imbalance_to_the_grid():
    domain = pm.Domain(x_lower=pm.Neumann(-0.995), x_upper=pm.Neumann(0))
    with pytest.raises(pm.RunError, match="there is no steady state"):
        steady(domain=domain, initial=0, source=1.0)


def test_slow_melting_is_not_taken_for_endless_growth():
    domain = pm.Domain(x_lower=pm.Neumann(1), x_upper=pm.Dirichlet(1e8))
    np.testing.assert_allclose(steady(domain=domain, phi=pm.Stefan(1e8), initial=0) - 1e8, 1 - X, rtol=0, atol=1e-5)


def test_balanced_fluxes():
    found = steady(domain=pm.Domain(x_lower=pm.Neumann(1), x_upper=pm.Neumann(-1)), initial=3)
    np.testing.assert_allclose(found, 3.5 - X, rtol=1e-7)


@pytest.mark.parametrize(
    "data",
    [
        {"domain": pm.Domain(walls=pm.Neumann(1e-3))},
        {"grid": pm.Grid(0, 1, 50, "periodic"), "source": 1.0},
        {"domain": pm.Domain(), "operator": pm.Laplacian(conductivity=lambda x: x > 0.5), "source": 1.0},
        {"domain": pm.Domain(), "phi": pm.Stefan(1), "source": -1.0},
        {
            "domain": pm.Domain(inside=lambda x: abs(x - 0.5) > 0.1, walls=pm.Neumann(0), x_lower=pm.Dirichlet(0)),
            "source": 1.0,
        },
    ],
)
def test_a_problem_without_a_steady_state_says_so(data):
    with pytest.raises(pm.RunError, match="no steady state"):
        steady(initial=0, **data)


@pytest.mark.parametrize(
    "data", [{"source": lambda x, t: np.sin(t) + 0 * x}, {"domain": pm.Domain(walls=pm.Dirichlet(lambda x, t: t + x))}]
)
def test_data_that_change_are_refused(data):
    with pytest.raises(pm.InputError, match="changes in time"):
        steady(initial=0, **data)
