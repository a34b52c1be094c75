"""The estimate of the error in time on data that only the run's own grid can see, and where it must give no number."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.fft import dctn, idctn

import parpme as pm
from benchmarks.time_cases import KINDS, METHODS, draw, steps_for
from benchmarks.time_error import estimate_over_error, true_error
from parpme.accuracy import estimate
from parpme.accuracy.steps import JOINING, StepLog
from tests.launch import on_ranks


def diffused(start, end):
    """The exact solution in an insulated box with h = 1."""
    rates = sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in start.shape)))
    return idctn(dctn(start) * np.exp(-end * rates))


def insulated(start, **data):
    grid = pm.Grid([0] * start.ndim, start.shape, start.shape, "reflect")
    return pm.Problem(grid=grid, operator=pm.Laplacian(), initial=start, **data)


def ratio(solution, exact):
    return solution.summary["time_error_l1"] / (np.nansum(abs(solution.gather() - exact)) * solution.grid.cell_volume)


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("kind, seed", [(kind, seed) for seed in (0, 1) for kind in KINDS if kind != "seasons"])
def test_random_cases_by_every_method(kind, seed):
    case, factor = draw(kind, seed), 2 if kind == "smooth" else 3
    exact = case.solve()
    for method in METHODS:
        assert 1 / factor < estimate_over_error(case, exact, method, seed) < factor, method


@pytest.mark.parametrize(
    "kind, seed, method", [("small", 101, "θ = ½"), ("rough", 102, "fastest"), ("jumps", 105, "θ = 1")]
)
def test_cases_whose_coarsest_twins_agree_on_a_wrong_error(kind, seed, method):
    case = draw(kind, seed)
    assert 1 / 3 < estimate_over_error(case, case.solve(), method, seed) < 3


@pytest.mark.slow
def test_random_seasons_by_every_method():
    case = draw("seasons", 4)
    exact = case.solve()
    for method in METHODS:
        assert 1 / 3 < estimate_over_error(case, exact, method, 4) < 3, method


def test_a_ripple_under_even_heating():
    ripple = np.cos(np.pi * (np.arange(160) + 0.5) / 2)[:, None] * np.ones(160)
    solution = pm.solve(insulated(ripple, source=2.0), end=1, step=0.25, error_estimate=True)
    assert 0.7 < ratio(solution, 2 + ripple * np.exp(-2)) < 1.4


@pytest.mark.parametrize("steps", [4, 24, 25])
def test_modes_that_crank_and_nicolson_leave_ringing(steps):
    """Steps of any length but the shortest leave them at almost their whole size, so twins have them too."""
    start = np.random.default_rng(0).uniform(size=50) + 20 * np.cos(np.pi * (np.arange(50) + 0.5) / 50)
    solution = pm.solve(insulated(start), end=1500, step=1500 / steps, theta=0.5, monotone=False, error_estimate=True)
    assert 0.5 < ratio(solution, diffused(start, 1500)) < 2


@pytest.mark.parametrize("method", ["theta", "bdf2", "rkl2"])
@pytest.mark.parametrize(
    "options", [{"time_grid": [*np.linspace(0, 0.5, 300), 4, 8]}, {"end": 8, "times": np.arange(200) / 2e3}]
)
def test_a_few_long_steps_among_many_short_ones(method, options):
    start = np.cos(np.pi * (np.arange(64) + 0.5) / 16)
    solution = pm.solve(insulated(start), method=method, error_estimate=True, **options)
    assert 0.5 < ratio(solution, diffused(start, 8)) < 2


def test_a_loose_solver_leaves_what_no_twin_shows():
    start = np.random.default_rng(0).uniform(size=(32, 32))
    summary = pm.solve(insulated(start), end=100, step=1, method="bdf2", tolerance=1e-3, error_estimate=True).summary
    assert summary["time_error_estimate"] is None and "solver.tolerance" in summary["time_error_doubt"]


def rod(surface):
    """One cell behind a wall, so that u' = 2 (surface - u)."""
    domain = pm.Domain(x_lower=pm.Dirichlet(lambda x, t: surface(t) + 0 * x), x_upper=pm.Neumann(0))
    return pm.Problem(grid=pm.Grid(0, 1, 1), domain=domain, operator=pm.Laplacian(), initial=0.0)


def test_a_daily_cycle_that_daily_steps_do_not_see():
    omega, days = 2 * np.pi, 64
    solution = pm.solve(rod(lambda t: np.cos(omega * t)), end=days, step=1, error_estimate=True)
    assert 0.5 < ratio(solution, 4 / (4 + omega**2)) < 2


@pytest.mark.parametrize("method", ["theta", "bdf2", "rkl2"])
def test_a_switch_within_a_given_step(method):
    """A step of half the length would put it at the same time."""
    solution = pm.solve(rod(lambda t: 1.0 * (t > 0.904)), end=1, step=0.01, method=method, error_estimate=True)
    assert 0.5 < ratio(solution, 1 - np.exp(-2 * 0.096)) < 2


def test_pulses_of_a_source_within_given_steps():
    def pulses(x, t):
        return 10.0 * (t % 1 > 0.9) + 0 * x

    problem = pm.Problem(grid=pm.Grid(0, 1, 1), operator=pm.Laplacian(), initial=0.0, source=pulses)  # u' = f - 2 u
    solution = pm.solve(problem, end=12, step=1, error_estimate=True)
    assert 0.5 < ratio(solution, 5 * (1 - np.exp(-0.2)) / (1 - np.exp(-2))) < 2


@pytest.mark.slow
def test_years_of_thaw_and_frost_in_si_units():
    year, latent, (c_ice, c_water), (k_ice, k_water) = 365 * 86400.0, 1.2e8, (1.9e6, 2.7e6), (2.2, 1.3)
    cells, h, end, steps = 60, 0.1, 3.45 * year, 200_000

    def surface(t):
        celsius = -6 + 16 * np.sin(2 * np.pi * t / year)
        return np.where(celsius > 0, latent + c_water * celsius, c_ice * celsius)

    def phi(u):
        return k_water / c_water * np.maximum(u - latent, 0) + k_ice / c_ice * np.minimum(u, 0)

    exact, flux = np.full(cells, -6 * c_ice), np.zeros(cells + 1)
    for top in phi(surface((np.arange(steps) + 0.5) * end / steps)):
        potential = phi(exact)
        flux[0], flux[1:-1] = 2 * (top - potential[0]) / h, -np.diff(potential) / h
        exact -= end / steps / h * np.diff(flux)
    problem = pm.Problem(
        grid=pm.Grid(0, cells * h, cells), operator=pm.Laplacian(), initial=-6 * c_ice,
        domain=pm.Domain(x_lower=pm.Dirichlet(lambda x, t: surface(t) + 0 * x), x_upper=pm.Neumann(0)),
        phi=pm.Stefan(latent, k_water / c_water, k_ice / c_ice),
    )  # fmt: skip
    solution = pm.solve(problem, end=end, method="fastest", time_tolerance=1e-4, error_estimate=True)
    assert 1 / 3 < ratio(solution, exact) < 3


def test_a_run_that_is_stopped_by_hand_has_the_error_of_that_time():
    start = np.cos(np.pi * (np.arange(30) + 0.5) / 10)
    solution = pm.solve(insulated(start), end=99, step=0.2, error_estimate=True, callback=lambda s: s.step == 50)
    assert 0.8 < ratio(solution, diffused(start, 10)) < 1.25


def test_a_long_run_keeps_a_short_log():
    log = StepLog([(n, n / 7, 0) for n in range(3 * JOINING.most_entries + 2)])
    steps = log.table()
    assert len(steps.times) <= JOINING.most_entries and steps.count == 3 * JOINING.most_entries + 1
    np.testing.assert_allclose(np.diff(steps.joined(64, []))[:-1], 64 / 7)


def test_by_default_a_long_run_gives_no_number_rather_than_wait(monkeypatch):
    """Three steps can only be checked by more, and every run counts as long here."""
    monkeypatch.setattr(estimate, "ESTIMATE", replace(estimate.ESTIMATE, short_run=0.0))
    monkeypatch.setenv("PARPME_ERROR_ESTIMATE", "")
    problem = insulated(np.arange(8.0))
    summary = pm.solve(problem, end=3, step=1).summary
    assert summary["time_error_estimate"] is None and "time.error_estimate = true" in summary["time_error_doubt"]
    assert 0.7 < ratio(pm.solve(problem, end=3, step=1, error_estimate=True), diffused(np.arange(8.0), 3)) < 1.4


def test_nor_does_a_short_one_wait_for_a_twin_that_follows_a_million_cycles(monkeypatch):
    monkeypatch.setattr(estimate, "ESTIMATE", replace(estimate.ESTIMATE, short_factor=0.0, short_wait=0.2))
    monkeypatch.setenv("PARPME_ERROR_ESTIMATE", "")
    summary = pm.solve(rod(lambda t: np.sin(6e6 * t)), end=1, step=0.1).summary
    assert summary["time_error_estimate"] is None and "would take over" in summary["time_error_doubt"]


def test_nor_does_it_take_memory_that_is_not_there(monkeypatch):
    monkeypatch.setenv("PARPME_MEMORY", "2.5e8")
    problem = pm.Problem(grid=pm.Grid([0, 0], 1000, 1000), operator=pm.Laplacian(), initial=1.0)
    summary = pm.solve(problem, end=0.2, step=0.2, theta=0, error_estimate=True).summary
    assert summary["status"] == "finished" and "no memory" in summary["time_error_doubt"]


def alike_on_any_ranks():
    from parpme.distributed.runtime import MPI

    for kind, seed in (("thin", 0), ("stefan", 3), ("rough", 1)):
        case = draw(kind, seed)
        exact = case.solve()
        for method in ("θ = 0", "θ = 1", "fastest"):
            options = steps_for(case, method, seed) | {"error_estimate": True}
            shared, alone = (pm.solve(case.problem, comm=comm, **options) for comm in (None, MPI.COMM_SELF))
            assert shared.summary["time_error_l1"] == pytest.approx(alone.summary["time_error_l1"], rel=0.02)
            assert 1 / 3 < shared.summary["time_error_l1"] / true_error(case, shared, exact) < 3


@pytest.mark.slow
def test_on_three_ranks():
    on_ranks(3, alike_on_any_ranks)
