"""The three backends apply the same matrix."""

import numpy as np
import pytest

import parpme as pm
from tests.reference import dense_power
from tests.tools import BOUNDARIES, apply, box, noise

SHAPES = [(13,), (1,), (7, 5), (2, 9), (9, 1), (5, 3, 4), (1, 4, 2)]


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize("engine", ["scipy", "best"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("cells", SHAPES)
def test_backends_match_the_dense_matrix(cells, boundary, engine, monkeypatch):
    monkeypatch.setenv("PARPME_FFT", engine)
    grid = box(cells, boundary)
    x = noise(grid)
    for operator, dense in [
        (pm.Laplacian(), dense_power(grid, 2)),
        (pm.FractionalLaplacian(0.7) + 0.1 * pm.Laplacian(), dense_power(grid, 0.7) + 0.1 * dense_power(grid, 2)),
    ]:
        results = [apply(operator, grid, x, backend) for backend in ("aij", "stencil", "fft")]
        np.testing.assert_allclose(results[0].ravel(), dense @ x.ravel(), rtol=0, atol=1e-8)
        np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=0, atol=2e-13)


def oblique_operators(dimension):
    return [
        pm.Jumps([[0.6, -0.3, 0.1][:dimension], [3.1, 2.0, -1.0][:dimension]], [1.0, 0.5]),
        pm.Density(
            lambda x, y, *z: (1 + x * x + 2 * y * y - 2 * x * y + sum(c * c for c in z)) ** -2, method="midpoint"
        ),
        pm.Tempered(1.2, 0.5, horizon=0.6),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["exterior", "periodic"])
@pytest.mark.parametrize("cells", [(7, 6), (4, 5, 3)])
def test_backends_agree_on_oblique_and_short_range_operators(cells, boundary):
    grid = box(cells, boundary)
    for operator in oblique_operators(len(cells)):
        results = [apply(operator, grid, noise(grid), backend) for backend in ("aij", "stencil", "fft")]
        np.testing.assert_allclose(results[1], results[0], rtol=0, atol=1e-13)
        np.testing.assert_allclose(results[2], results[0], rtol=0, atol=5e-12)


@pytest.mark.parametrize("backend", ["aij", "stencil", "fft"])
def test_jumps_go_the_right_way(backend):
    grid = box((7, 5, 4), "periodic")
    x = noise(grid)
    expected = 3 * (np.roll(x, (2, -1, 9), (0, 1, 2)) + np.roll(x, (-2, 1, -9), (0, 1, 2)) - 2 * x)
    np.testing.assert_allclose(
        apply(pm.Jumps([[0.5, -0.25, 2.25]], [3]), grid, x, backend), expected, rtol=0, atol=1e-13
    )


def test_aij_is_preallocated_exactly():
    with pm.matrix(pm.Laplacian(), box((7, 5)), backend="aij") as mat:
        info = mat.getInfo()
    assert info["nz_allocated"] == info["nz_used"] == 5 * 35 - 2 * (7 + 5) and info["mallocs"] == 0
    assert not mat.handle


def test_aij_is_refused_with_its_size():
    problem = pm.Problem(grid=box((1024, 1024)), operator=pm.FractionalLaplacian(1), initial=0.0)
    with pytest.raises(pm.InputError, match=r"1.1e\+12 entries and take 13.2 TB"):
        pm.solve(problem, end=1, backend="aij")


@pytest.mark.sampled(every=71)
@pytest.mark.parametrize(
    "phi", [pm.Power(2), pm.Power(3), pm.Power(4), pm.Power(1.5), pm.Stefan(0.3, 2, 0.5), pm.Linear(), np.tanh]
)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("cells", [(600,), (300, 5), (1, 9), (9, 1), (6, 7, 5), (6, 1, 5)])
def test_the_fused_step_agrees_with_matmult(cells, boundary, phi):
    grid = box(cells, boundary, exterior=0.2 * (boundary == "exterior"))
    for operator in (pm.Laplacian(), pm.Laplacian() + pm.Jumps(0.6 * np.eye(len(cells)), [1] * len(cells))):
        problem = pm.Problem(
            grid=grid, operator=operator, phi=phi, initial=noise(grid) - 0.3, source=lambda *x: x[-1] + 0 * x[0]
        )
        fused, assembled = (pm.solve(problem, end=0.006, step=0.002, theta=0, backend=b) for b in ("stencil", "aij"))
        np.testing.assert_allclose(fused.gather(), assembled.gather(), rtol=0, atol=1e-14)
        assert fused.summary["mass"] == pytest.approx(assembled.summary["mass"], abs=1e-12)
        assert (fused.summary["min"], fused.summary["max"]) == (fused.local.min(), fused.local.max())


@pytest.mark.parametrize("cells", [(600, 5), (300, 3, 4)])
def test_the_fused_step_on_long_rows_with_oblique_jumps(cells):
    grid, jump = box(cells, "periodic"), np.array([2, 1, 1][: len(cells)])
    u, axes = noise(grid), range(len(cells))
    expected = u + 0.1 * (np.roll(u, jump, axes) + np.roll(u, -jump, axes) - 2 * u)
    problem = pm.Problem(grid=grid, operator=pm.Jumps([grid.h * jump], [1]), initial=u)
    np.testing.assert_allclose(pm.solve(problem, end=0.1, step=0.1, theta=0).gather(), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("depth", [2, 7, 90])
def test_a_periodic_box_against_numpys_transform(depth):
    grid = box((3, 6, depth), "periodic")
    symbol = sum(4 * np.sin(np.pi * k) ** 2 for k in np.ix_(*map(np.fft.fftfreq, grid.cells))) ** 0.5 / grid.h
    expected = -np.fft.ifftn(symbol * np.fft.fftn(noise(grid))).real
    np.testing.assert_allclose(apply(pm.FractionalLaplacian(1), grid, noise(grid)), expected, rtol=0, atol=1e-11)
