"""Data that change only briefly, or in a small region, are neither stepped over nor taken for steady."""

import numpy as np
import pytest
from scipy.fft import dst, idst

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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(("on", "off"), [(0.5, 0.502), (0.97, 2.0)])
def test_rkl2_loses_nothing_of_a_wall_that_is_switched(on, off):
    """The sine transform solves the lattice's equation exactly in time."""
    n, k = 50, 0.01
    rates, inflow = 4 * k * (n * np.sin(np.pi * np.arange(1, n + 1) / (2 * n))) ** 2, 2 * k * n**2 * np.eye(n)[0]
    expected = idst(dst(inflow) * (np.exp(-rates * max(1 - off, 0)) - np.exp(-rates * (1 - on))) / rates)
    domain = pm.Domain(x_lower=pm.Dirichlet(lambda x, t: 1.0 * (on < t < off)))
    problem = pm.Problem(grid=pm.Grid(0, 1, n), domain=domain, operator=k * pm.Laplacian(), initial=0.0)
    u = pm.solve(problem, end=1, method="rkl2", accuracy=1e-4).gather()
    assert np.abs(u - expected).sum() < 3e-4 * expected.sum()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rkl2", "fastest"])
def test_nor_of_a_reaction(method):
    problem = pm.Problem(
        grid=pm.Grid(0, 1, 8), domain=pm.Domain(), operator=0.01 * pm.Laplacian(),
        initial=np.sin(np.pi * (np.arange(8) + 0.5) / 8), reaction=lambda u, x, t: -500 * u * (0.5 < t < 0.502),
    )  # fmt: skip
    decay = np.exp(-1 - 0.01 * (16 * np.sin(np.pi / 16)) ** 2)
    u = pm.solve(problem, end=1, method=method, accuracy=1e-4).gather()
    np.testing.assert_allclose(u, decay * problem.initial, rtol=3e-4)
