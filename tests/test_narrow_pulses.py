"""Data that change in time only in a small region are neither stepped over nor taken for steady."""

import numpy as np
import pytest

import parpme as pm
from tests.launch import on_ranks


def narrow_sink():
    """With next to no diffusion, two cells decay like exp(-5 t) while the sink is on."""
    problem = pm.Problem(
        grid=pm.Grid(0, 1, 256, "reflect"), operator=1e-12 * pm.Laplacian(), initial=1.0,
        reaction=lambda u, x, t: -5 * u * (abs(x - 0.5) < 0.004) * (0.3 < t < 0.6) - 1e-3 * x * u,
    )  # fmt: skip
    assert pm.solve(problem, end=1).gather().min() == pytest.approx(np.exp(-1.5), rel=0.1)


def narrow_jet(cell):
    """A flux through one of a wall's 600 cells, beside a steady one, for a twentieth of the run."""
    wall = pm.Neumann(lambda x, y, t: 1e-6 * y + 1e3 * (np.floor(y) == cell) * (0.61 < t < 0.66))
    grid, domain = pm.Grid((0, 0), (2, 600), (2, 600)), pm.Domain(walls=pm.Neumann(0), x_lower=wall)
    summary = pm.solve(pm.Problem(grid=grid, domain=domain, operator=pm.Laplacian(), initial=0.0), end=1).summary
    assert summary["mass"]["final"] == pytest.approx(50 + 1e-6 * 600**2 / 2, rel=0.01)


def distant_pulse():
    """By linearity, the pulse adds what it would make alone; at most, what jumps bring from x > 1.5 in that time."""

    def mean(height, **options):
        grid = pm.Grid(-1, 1, 32, exterior=lambda x, t: height * (x > 1.5) * (9.5 < t < 9.9) + 1.0 * (x < 0))
        problem = pm.Problem(grid=grid, operator=pm.FractionalLaplacian(1.0), initial=0.0)
        return pm.solve(problem, end=10, **options).summary["mass"]["final"] / 2

    added, brought = mean(10) - mean(0, step=0.5), 10 * 0.4 * np.log(5) / (2 * np.pi)
    assert 0.5 * brought < added < brought


def all_of_them():
    narrow_sink()
    narrow_jet(137)
    distant_pulse()


def test_narrow_pulses_are_followed():
    all_of_them()


@pytest.mark.slow
def test_they_are_on_three_ranks():
    on_ranks(3, all_of_them)


def test_a_steady_state_is_refused_if_distant_data_change():
    grid = pm.Grid(-1, 1, 32, exterior=lambda x, t: (x > 1.5) * np.sin(t) ** 2)
    with pytest.raises(pm.InputError, match="changes in time"):
        pm.solve(pm.Problem(grid=grid, operator=pm.FractionalLaplacian(1.0), initial=0.0), end="steady")


def test_time_may_have_a_default():
    domain = pm.Domain(walls=pm.Dirichlet(lambda x, time=0.0: time + 0 * x))
    problem = pm.Problem(grid=pm.Grid(0, 1, 8), domain=domain, operator=pm.Laplacian(), initial=0.0, source=1.0)
    np.testing.assert_allclose(pm.solve(problem, end=1, step=0.25).gather(), 1, rtol=1e-6)
