"""Cell averages of initial data and sources."""

import numpy as np
import pytest
from scipy.special import erf

import parpme as pm
from parpme.model.formula import Formula
from tests.tools import initial_field


def edges(grid):
    return [np.linspace(a, b, n + 1) for a, b, n in zip(grid.lower, grid.upper, grid.cells)]


@pytest.mark.parametrize("cells", [(13,), (13, 26), (13, 26, 13)])
def test_smooth_data(cells):
    grid = pm.Grid([-1.0] * len(cells), np.array(cells) * 0.25 - 1, cells)
    exact = np.prod(
        np.broadcast_arrays(*np.ix_(*(np.diff(erf(e)) * np.sqrt(np.pi) / 2 / grid.h for e in edges(grid)))), axis=0
    )
    np.testing.assert_allclose(initial_field(grid, lambda *x: np.exp(-sum(c * c for c in x))), exact, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("n", "volume", "tolerance"), [(1, 2, 1e-11), (2, np.pi, 1e-7), (3, 4 * np.pi / 3, 1e-5)])
def test_the_mass_of_a_ball(n, volume, tolerance):
    grid = pm.Grid([-1.37] * n, 1.5, 23)
    field = initial_field(grid, lambda *x: sum(c * c for c in x) < 1)
    assert field.sum() * grid.cell_volume == pytest.approx(volume, rel=tolerance)
    assert field.min() == 0 and field.max() == pytest.approx(1, abs=1e-14)


def test_every_cell_of_a_rectangle():
    grid = pm.Grid((0, 0), (2, 1), (16, 8))
    x, y = (np.diff(np.clip(e, a, b)) / grid.h for e, a, b in zip(edges(grid), (0.3, 0.25), (1.51, 0.77)))
    field = initial_field(grid, Formula("(0.3 < x < 1.51) * (0.25 <= y < 0.77)", "xy"))
    np.testing.assert_allclose(field, np.outer(x, y), rtol=0, atol=1e-4)
    assert not field[:, :2].any()


def test_a_removable_or_integrable_singularity():
    grid = pm.Grid(-1, 1, 8)
    assert initial_field(grid, Formula("sin(x) / x", "x")).sum() * grid.h == pytest.approx(2 * 0.946083070367183)
    assert initial_field(grid, Formula("abs(x)^-0.5", "x")).sum() * grid.h == pytest.approx(4, rel=1e-3)


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize(
    ("source", "mass"),
    [
        (Formula("exp(-t) * (abs(x) < 0.3) / 2", "xt"), 0.3 * (1 - np.exp(-1))),
        (Formula("(t < 0.41) * x^2", "xt"), 0.41 * 2 / 3),
        (Formula("3", "xt"), 6),
        (lambda x, t: (0.13 < t < 0.31) * x**2, 0.18 * 2 / 3),
        (Formula("sin(x + 3 * t)", "xt"), 2 * np.sin(1) * (1 - np.cos(3)) / 3),
        (Formula("abs(x - t / 2) < 0.3", "xt"), 0.6),
    ],
)
def test_the_source_is_integrated_over_cell_and_step(source, mass):
    problem = pm.Problem(grid=pm.Grid(-1, 1, 15, "periodic"), operator=pm.Laplacian(), initial=0.0, source=source)
    solution = pm.solve(problem, end=1.0, step=0.5)
    assert solution.gather().sum() * problem.grid.h == pytest.approx(mass, rel=1e-7)


def test_undefined_data_are_located():
    with pytest.raises(pm.InputError, match=r"initial: .* not finite in the cell at \(-0.75\)"):
        initial_field(pm.Grid(-1, 1, 4), np.sqrt)
