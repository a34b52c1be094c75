"""As steps shrink, all methods tend to the same answer: near walls, and under a reaction that amplifies rounding."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import parpme as pm
from tests import domain_reference as dense
from tests.launch import on_ranks

METHODS = [{"theta": 0}, {"theta": 0.5}, {"theta": 1}, {"method": "bdf2"}, {"method": "rkl2"}, {"method": "fastest"}]


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_a_rod_one_cell_thick_decays_at_its_own_rate(options):
    grid, domain = pm.Grid(0, (8, 1, 1), (8, 1, 1)), pm.Domain(x=pm.Neumann(0))
    problem = pm.Problem(grid=grid, domain=domain, operator=pm.Laplacian(), initial=1.0)
    accuracy = 1e-2 if options.get("theta") in (0, 1) else 1e-3
    solution = pm.solve(problem, end=0.5, accuracy=accuracy, **options)
    np.testing.assert_allclose(solution.gather(), np.exp(-4), rtol=1.3 * accuracy)


def meets_a_curved_wall(options):
    """Some centres lie within h/30 of the circle, and u starts far from the wall's value."""
    grid, ball = pm.Grid([-1, -1], 1, 11), (np.array([0.03, -0.02]), 0.8)
    walls = dense.Walls(grid, {"edge": (lambda *_: 0.0, None, None)}, ball)
    operator, index = dense.laplacian(walls), tuple(np.array(walls.cells).T)
    assert operator.diagonal(0).max() > 30 / grid.h**2
    matrix = np.array([operator(lambda u: u, unit, 0) for unit in np.eye(len(walls.cells))])
    exact = expm(0.02 * matrix).sum(axis=0)
    domain = pm.Domain(inside=lambda x, y: np.hypot(x - 0.03, y + 0.02) < 0.8)
    problem = pm.Problem(grid=grid, domain=domain, operator=pm.Laplacian(), initial=1.0)
    errors = [
        abs(pm.solve(problem, end=0.02, step=0.02 / n, **options).gather()[index] - exact).max() for n in (80, 640)
    ]
    assert errors[1] < errors[0] / 6 and errors[1] < (5e-4 if options.get("theta") in (0, 1) else 1e-5)


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("options", METHODS, ids=str)
def test_cells_close_to_a_curved_wall(options):
    meets_a_curved_wall(options)


@pytest.mark.parametrize("phi", [pm.Power(0.5), pytest.param(np.sqrt, marks=pytest.mark.slow)])
def test_explicit_steps_tend_to_fast_diffusion_itself_and_not_to_its_chords(phi):
    start = 1.0 * (np.arange(20) < 5)

    def rate(t, u):
        return np.diff(np.pad(np.sqrt(u.clip(0)), 1, "edge"), 2)

    exact = solve_ivp(rate, (0, 1), start + 1e-12, "Radau", rtol=1e-8, atol=1e-13).y[:, -1]
    problem = pm.Problem(grid=pm.Grid(0, 20, 20, "reflect"), operator=pm.Laplacian(), phi=phi, initial=start)
    runs = [pm.solve(problem, end=1, theta=0, step=step, error_estimate=step > 0.01) for step in (0.02, 0.002)]
    errors = [abs(run.gather() - exact).sum() for run in runs]
    assert errors[1] < errors[0] / 8 and 0.5 < runs[0].summary["time_error_l1"] / errors[0] < 2


def invades(options, boundary="exterior", unstable=0, tail=0.0):
    """The front's place by the FFT, and by a matrix. Tempered jumps give it a finite speed."""
    grid, places = pm.Grid(-100, 100, 400, boundary), []
    sign = 1 - 2 * unstable
    problem = pm.Problem(
        grid=grid, operator=pm.Tempered(1.0, 3.0), reaction=lambda u: sign * u * (1 - u),
        initial=lambda x: unstable + sign * np.maximum(abs(x) < 2, tail * np.exp(-3 * abs(x))),
    )  # fmt: skip
    for backend in ("fft", "aij"):
        solution = pm.solve(problem, end=50, step=0.2, backend=backend, **options)
        places.append(grid.centres[0][abs(solution.gather() - unstable) > 0.5].max())
        assert not any("box" in text for text in solution.summary["warnings"])
    assert abs(places[0] - places[1]) <= 1 and 25 < places[0] < 45


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("options", METHODS[:5], ids=str)
def test_rounding_does_not_ignite_the_box(options):
    invades(options)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"theta": 1}, {"method": "rkl2"}], ids=str)
@pytest.mark.parametrize("setting", [("periodic", 0, 0), ("reflect", 1, 0), ("exterior", 0, 1)], ids=str)
def test_nor_a_closed_box_another_state_or_a_faint_tail(options, setting):
    invades(options, *setting)


@pytest.mark.slow
def test_nor_a_plane_that_single_precision_would_solve():
    grid = pm.Grid([-50, -50], 50, 184)
    problem = pm.Problem(
        grid=grid, operator=pm.Tempered(1.0, 3.0), initial=lambda x, y: np.hypot(x + 40, y + 40) < 4,
        reaction=lambda u: u * (1 - u),
    )  # fmt: skip
    u = pm.solve(problem, end=3, step=0.2, method="bdf2").gather()
    assert u[92:, 92:].max() < 1e-30  # Jumps of over 50 have rates below e⁻¹⁵⁰.


def test_a_faint_seed_still_grows():
    """It lies far below the FFT's rounding, and is the same everywhere, so that diffusion does nothing to it."""
    grid = pm.Grid(-100, 100, 400, "periodic")
    problem = pm.Problem(
        grid=grid, operator=pm.Tempered(1.0, 3.0), initial=lambda x: np.maximum(abs(x) < 2, 1e-20),
        reaction=lambda u: u * (1 - u),
    )  # fmt: skip
    assert pm.solve(problem, end=5, step=0.05, method="rkl2").gather()[0] == pytest.approx(1e-20 * np.exp(5), rel=0.02)


def on_both():
    invades({"method": "bdf2"})
    meets_a_curved_wall({"method": "rkl2"})


@pytest.mark.slow
def test_on_three_ranks():
    on_ranks(3, on_both)
