"""The steady state is the one that the data tend to, and where there is none the run says so."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parpme as pm
from tests.launch import on_ranks

ROD = pm.Grid(0, 1, 40, "reflect")
X = ROD.centres[0]


def steady(grid=ROD, operator=None, **data):
    solution = pm.solve(pm.Problem(grid=grid, operator=operator or pm.Laplacian(), **data), end="steady")
    assert solution.summary["steady"]
    return solution


@pytest.mark.parametrize("as_source", [True, False])
@pytest.mark.parametrize("leakance", [1e-8, 1e-6, 1e-3])
def test_all_recharge_leaves_by_the_river(leakance, as_source):
    conductivity, porosity, rain, cells = 2e-4, 0.15, 6e-9, 60
    solution = steady(
        pm.Grid(0, 6000, cells), pm.Laplacian(coefficient=conductivity / 2 / porosity), phi=pm.Power(2), initial=30.0,
        domain=pm.Domain(walls=pm.Neumann(0)), source=rain / porosity if as_source else None,
        reaction=lambda u, x, t: (leakance * (x < 100) * (25 - u) + rain * (not as_source)) / porosity,
    )  # fmt: skip
    # Each face carries the rain of the cells beyond it.
    rises = np.append(0, np.arange(cells - 1, 0, -1).cumsum()) * 100**2 * 2 * rain / conductivity
    np.testing.assert_allclose(solution.gather(), np.sqrt((25 + cells * rain / leakance) ** 2 + rises), rtol=1e-7)
    mass = solution.summary["mass"]
    assert abs(mass["defect"]) < 1e-6 * mass["initial"] and solution.step < 30 and not solution.summary["warnings"]


def test_a_sink_with_a_threshold_leaves_the_mass_that_the_path_does():
    def sink(u):
        return -1e3 * np.maximum(u - 0.5, 0)

    def rate(t, u):
        return np.diff(np.pad(u, 1, "edge"), 2) / ROD.h**2 + sink(u)

    start = 1.0 * (X < 0.3)
    exact = solve_ivp(rate, (0, 5), start, method="Radau", rtol=1e-7, atol=1e-9).y[:, -1]
    np.testing.assert_allclose(steady(initial=start, reaction=sink).gather(), exact, rtol=3e-3)


@pytest.mark.slow
def test_a_slow_front_is_followed_to_its_end():
    found = steady(
        pm.Grid(0, 200, 200, "reflect"), initial=lambda x: x < 20, reaction=lambda u: u * (1 - u) * (u - 0.48)
    )
    np.testing.assert_allclose(found.gather(), 1, rtol=1e-7)


@pytest.mark.parametrize("side", [1, -1])
def test_an_unstable_equilibrium_that_the_data_pass_is_not_the_answer(side):
    # The ripple dies out long before the mean has left the threshold.
    start = 0.3 * np.cos(2 * np.pi * X) + side * 1e-13
    np.testing.assert_allclose(steady(initial=start, reaction=lambda u: u - u**3).gather(), side, rtol=1e-7)


def test_data_that_stay_on_an_unstable_equilibrium_do_so():
    assert not steady(initial=0, reaction=lambda u: u * (1 - u)).gather().any()


PONDS = pm.Domain(inside=abs(X - 0.5) > 0.03, walls=pm.Neumann(0))


@pytest.mark.parametrize("seed", [0, 1e-12])
def test_an_empty_pond_stays_empty_and_a_seeded_one_fills(seed):
    start = np.where(X < 0.5, X, seed)
    found = steady(pm.Grid(0, 1, 40), domain=PONDS, initial=start, reaction=lambda u: u * (1 - u)).gather()
    np.testing.assert_allclose([found[0], found[-1]], [1, seed > 0], atol=1e-7)


@pytest.mark.parametrize("transfer", [1e-4, 1e-8, 1e-11, 1e-13, 1e-20])
def test_a_weak_wall_is_felt_or_the_run_fails(transfer):
    try:
        found = steady(pm.Grid(0, 1, 50), domain=pm.Domain(walls=pm.Robin(transfer, 1)), initial=lambda x: x)
    except pm.RunError as error:
        assert transfer < 1e-10 and "no steady state was found" in str(error)
    else:
        np.testing.assert_allclose(found.gather(), 1, rtol=1e-4 if found.summary["warnings"] else 1e-7)


@pytest.mark.parametrize("m", [2, 4])
def test_a_sealed_pond_keeps_its_mass_while_another_drains_for_ages(m):
    domain = pm.Domain(inside=abs(X - 0.5) > 0.03, walls=pm.Neumann(0), x_lower=pm.Dirichlet(0))
    found = steady(pm.Grid(0, 1, 40), domain=domain, phi=pm.Power(m), initial=X).gather()
    np.testing.assert_allclose(found[[0, -1]], [0, X[X > 0.53].mean()], atol=1e-7)


def rows_that_an_operator_leaves_apart():
    grid, along_x = pm.Grid((0, 0), (1, 0.75), (16, 12), "reflect"), pm.Diffusion([[1.0], [0.0]])
    start = np.random.default_rng(0).random(grid.cells)
    found = steady(grid, along_x, phi=pm.Power(2), initial=start).gather()
    np.testing.assert_allclose(found, np.broadcast_to(start.mean(axis=0), grid.cells), rtol=1e-7)
    with pytest.raises(pm.RunError, match="there is no steady state"):  # It balances only over the whole box.
        steady(grid, along_x, initial=0, source=lambda x, y, t: y - 0.375)
    # Jumps of two cells round a ring join every second cell.
    ring = pm.Grid(0, 1, 12, "periodic")
    found = steady(ring, pm.Jumps([[1 / 6]], [1.0]), initial=np.arange(12.0)).gather()
    np.testing.assert_allclose(found, np.tile([5, 6], 6), rtol=1e-7)
    with pytest.raises(pm.RunError, match="there is no steady state"):
        steady(ring, pm.Jumps([[1 / 6]], [1.0]), initial=0, source=lambda x, t: np.sin(12 * np.pi * x))
    # Long jumps join islands, so one may drain the other.
    islands = pm.Domain(inside=lambda x: abs(x - 0.5) > 0.1, nonlocal_="regional")
    found = steady(
        pm.Grid(0, 1, 200), pm.FractionalLaplacian(1), domain=islands, initial=1, source=lambda x, t: np.sign(x - 0.5)
    ).gather()
    assert np.nanmean(found) == pytest.approx(1) and found[0] < 0.9


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_parts_are_those_of_the_operator(ranks):
    on_ranks(ranks, rows_that_an_operator_leaves_apart) if ranks > 1 else rows_that_an_operator_leaves_apart()


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize(
    "data",
    [
        {"initial": 0, "reaction": lambda u: np.exp(-u)},
        {"initial": lambda x: x, "reaction": lambda u: np.exp(-u)},
        {"initial": lambda x: x, "reaction": lambda u: u},
        {"initial": lambda x: x, "reaction": np.square},
        {"initial": 0, "source": 2.0, "reaction": lambda u: -np.tanh(u)},
        {"initial": 0, "reaction": lambda u, x, t: 1e-9 * (x < 0.1)},
        {"grid": pm.Grid(0, 1, 40), "domain": pm.Domain(), "initial": 0, "source": 20.0, "phi": np.tanh},
        {"grid": pm.Grid(0, 1, 40), "domain": pm.Domain(), "initial": 0, "reaction": lambda u: 4 * np.exp(u)},
    ],
)
def test_a_runaway_says_that_there_is_no_steady_state(data):
    with pytest.raises(pm.RunError, match="no steady state"):
        steady(**data)


@pytest.mark.parametrize("stop", [3, 9, 14])
def test_a_run_with_parts_at_rest_resumes(stop, tmp_path):
    domain = pm.Domain(inside=abs(X - 0.5) > 0.03, walls=pm.Neumann(0), x_lower=pm.Robin(1e-7, 0))
    problem = pm.Problem(grid=pm.Grid(0, 1, 40), domain=domain, operator=pm.Laplacian(), phi=pm.Power(2), initial=X)
    assert not pm.solve(problem, end="steady", output=tmp_path, callback=lambda s: s.step == stop).finished
    found = pm.solve(problem, end="steady", output=tmp_path, resume=True).gather()
    np.testing.assert_allclose(found[[0, -1]], [0, X[X > 0.53].mean()], atol=1e-7)


@pytest.mark.parametrize(
    "data",
    [
        {"source": lambda x, y, t: (np.hypot(x - 0.5025, y - 0.5025) < 0.003) * np.sin(t)},
        {"reaction": lambda u, x, y, t: (abs(u - 5) < 1) * np.sin(t), "domain": pm.Domain(walls=pm.Dirichlet(5))},
    ],
)
def test_a_change_in_time_that_probes_miss_is_refused(data):
    with pytest.raises(pm.InputError, match="changes in time"):
        steady(pm.Grid((0, 0), 1, 200 if "source" in data else 8), initial=5, **data)


def test_without_diffusion_each_cell_has_its_own_limit():
    np.testing.assert_array_equal(steady(operator=0 * pm.Laplacian(), initial=X).gather(), X)
    found = steady(operator=0 * pm.Laplacian(), initial=X, reaction=lambda u: u * (1 - u) * (u - 0.5))
    np.testing.assert_allclose(found.gather(), X > 0.5, atol=1e-7)


@pytest.mark.slow
def test_a_run_at_a_bifurcation_ends():
    least = (8 * np.sin(np.pi / 8)) ** 2  # The Laplacian's eigenvalue on four cells. u decays like 1/t.
    with pytest.raises(pm.RunError, match="creeps"):
        steady(pm.Grid(0, 1, 4), domain=pm.Domain(), initial=0.1, reaction=lambda u: least * u * (1 - u))


@pytest.mark.slow
def test_a_drain_that_outdoes_a_saturating_river_ends_the_search_soon():
    """Longer steps are lost to rounding there, so the steps stop growing."""
    walls = pm.Domain(x_lower=pm.FluxLaw(lambda u: 1e-5 * (2 - np.maximum(u, 1))), x_upper=pm.Neumann(-6.7e-5))
    problem = pm.Problem(
        grid=pm.Grid(0, 310, 31), domain=walls, operator=5e-4 * pm.Laplacian(), phi=pm.Power(2), initial=3
    )
    with pytest.raises(pm.RunError, match="no steady state.*-5.7e-05"):
        pm.solve(problem, end="steady", callback=lambda solution: solution.step > 50)
