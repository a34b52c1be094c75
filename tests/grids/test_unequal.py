"""Lattices with a spacing for each axis, and operators along some axes."""

import math

import numpy as np
import pytest

import parpme as pm
from tests.grids.reference import function_of, laplacian, orders
from tests.tools import apply, noise

WAVE = np.array([1.0, 2.0])
K2 = WAVE @ WAVE
SIGMA = np.array([[1.0, 0.3], [0.5, 0.8]])
SYMBOLS = {
    "laplacian": (pm.Laplacian(), K2, 1.9),
    "diffusion": (pm.Diffusion(SIGMA), ((WAVE @ SIGMA) ** 2).sum(), 1.9),
    "jumps": (pm.Jumps([[1.0, 0.1]], [2.0]), 4 * (1 - math.cos(1.2)), 0.9),
    "power": (pm.FractionalLaplacian(1.2), K2**0.6, 1.9),
    "relativistic": (pm.Relativistic(1, mass=2), 1.0, 1.9),
    "multilinear": (pm.FractionalLaplacian(0.8, method="multilinear"), K2**0.4, 1.2),
    "midpoint": (pm.FractionalLaplacian(0.8, method="midpoint"), K2**0.4, 1.0),
    "lagrange": (pm.FractionalLaplacian(0.8, method="lagrange"), K2**0.4, 1.0),
    "density": (pm.Density(lambda x, y: np.exp(-x * x - y * y)), math.pi * (1 - math.exp(-K2 / 4)), 1.5),
    "axes": (pm.FractionalLaplacian(0.5, axes="x") + pm.FractionalLaplacian(1.5, axes=["y"]), 1 + 2**1.5, 1.9),
    "density along y": (pm.Density(lambda y: np.exp(-abs(y)), axes="y"), 8 / 5, 1.3),
}


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("name", SYMBOLS)
@pytest.mark.parametrize("shape", [(1, 3), (5, 2), (1, 40)])
def test_an_oblique_wave_decays_by_the_symbol(name, shape):
    operator, rate, order = SYMBOLS[name]
    errors = []
    for n in (24, 96):
        grid = pm.Grid((0, 0), 2 * np.pi, np.multiply(shape, n), "periodic")
        wave = np.cos(WAVE[0] * grid.centres[0][:, None] + WAVE[1] * grid.centres[1])
        errors.append(np.abs(apply(operator, grid, wave) / rate + wave).max())
    assert errors[1] < 0.015 and orders(errors)[0] / 2 > order


@pytest.mark.parametrize("method", ["power", "multilinear", "midpoint", "lagrange"])
@pytest.mark.parametrize("cells", [(48, 150), (48, 4800)])
def test_the_fractional_laplacian_stays_isotropic_in_a_window(method, cells):
    """-(-Δ)^(1/2) takes Poisson's kernel to its derivative in t."""
    grid = pm.Grid((-6, -6), 6, cells)
    square = 4 + grid.centres[0][:, None] ** 2 + grid.centres[1] ** 2
    found = apply(pm.FractionalLaplacian(1, method=method), grid, 2 * square**-1.5)
    assert np.abs(found - square**-1.5 + 12 * square**-2.5)[square < 13].max() < 0.04 * 0.25


@pytest.mark.parametrize("backend", ["aij", "stencil", "fft"])
@pytest.mark.parametrize(("boundary", "end"), [("reflect", "closed"), ("periodic", "ring")])
def test_all_exact_backends_match_the_dense_power(backend, boundary, end):
    grid = pm.Grid((0, 0, 0), (1, 0.02, 3), (6, 5, 4), boundary)
    operator = pm.FractionalLaplacian(0.7) + 2 * pm.Relativistic(1.4, mass=3, axes=["x", "z"]) + pm.Laplacian(axes="z")
    whole, plane, upright = (laplacian(grid.edges, end=end, factors=c) for c in ((1, 1, 1), (1, 0, 1), (0, 0, 1)))
    dense = function_of(*whole, lambda k: k**0.35) + 2 * function_of(*plane, lambda k: (9 + k) ** 0.7 - 9**0.7)
    expected = (dense + upright[1]) @ noise(grid).ravel()
    np.testing.assert_allclose(apply(operator, grid, noise(grid), backend).ravel(), expected, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["power", "multilinear"])
def test_the_multilevel_backend_is_within_the_grids_error(method):
    grid, operator = pm.Grid((0, 0), 2 * np.pi, (64, 96), "periodic"), pm.FractionalLaplacian(1, method=method)
    wave = np.cos(WAVE[0] * grid.centres[0][:, None] + WAVE[1] * grid.centres[1])
    fitted, exact = (apply(operator, grid, wave, backend) for backend in ("multilevel", "fft"))
    assert 0 < np.abs(fitted - exact).max() < 0.6 * np.abs(exact + K2**0.5 * wave).max()


def test_each_line_of_an_operator_along_one_axis_is_a_run_in_1d():
    operator = {"operator": pm.FractionalLaplacian(0.9, axes="y"), "phi": pm.Power(2), "domain": pm.Domain()}
    grid = pm.Grid((0, 0), (5, 1), (3, 20))
    plane = pm.solve(pm.Problem(grid=grid, initial=noise(grid), **operator), end=0.1, step=0.05, tolerance=1e-11)
    for start, end in zip(noise(grid), plane.gather()):
        problem = pm.Problem(
            grid=pm.Grid(0, 1, 20), initial=start, **operator | {"operator": pm.FractionalLaplacian(0.9)}
        )
        np.testing.assert_allclose(end, pm.solve(problem, end=0.1, step=0.05, tolerance=1e-11).gather(), atol=1e-9)


def test_exterior_data_that_vary_are_met_on_unequal_cells():
    """Poisson's kernel, of which the box holds a corner."""
    exact, errors = pm.exact.PoissonKernel(), []
    for n in (1, 2):
        grid = pm.Grid((0, -1), (2, 1), (12 * n, 30 * n), exterior=exact)
        problem = pm.Problem(grid=grid, operator=pm.FractionalLaplacian(1), initial=exact, exact=exact)
        errors.append(pm.solve(problem, start=1, end=1.2, step=0.05 / n, method="bdf2").summary["error"]["linf"])
    assert errors[1] < 2e-4 and orders(errors)[0] > 1.5


@pytest.mark.parametrize("is_mask", [False, True])
@pytest.mark.parametrize("widths", [None, {"y": lambda y: 2 + y}])
def test_a_curved_wall_has_its_true_length(is_mask, widths):
    grid = pm.Grid((-1.1, -1.1), 1.1, (60, 200), widths=widths)
    inside = grid.centres[0][:, None] ** 2 + grid.centres[1] ** 2 < 1 if is_mask else lambda x, y: x * x + y * y < 1
    problem = pm.Problem(
        grid=grid, domain=pm.Domain(inside=inside, walls=pm.Neumann(1)), operator=pm.Laplacian(), initial=0
    )
    assert pm.solve(problem, end=1, step=1).summary["mass"]["final"] == pytest.approx(
        2 * np.pi, rel=0.04 if is_mask else 5e-3
    )


def test_a_split_goes_by_length_on_every_axis():
    grid = pm.Grid((0, 0), 1, (100, 10), "periodic")

    def stepped(jump):
        problem = pm.Problem(grid=grid, operator=pm.Jumps([jump], [10], split=0.25), initial=noise(grid))
        return pm.solve(problem, end=1, step=1).step

    assert stepped([0.2, 0]) == stepped([0, 0.2]) == 1
    for jump in ([0.3, 0], [0, 0.3]):
        with pytest.raises(pm.InputError, match="above the CFL limit"):
            stepped(jump)
