"""Weights against closed forms and independent integrals."""

import numpy as np
import pytest
from scipy import integrate, special

import parpme as pm
from parpme.discretisation.weights.subordinated import Subordinated
from tests.reference import power_weights
from tests.tools import apply, box, noise


def constant(n, alpha):
    return 2**alpha * special.gamma((n + alpha) / 2) / np.pi ** (n / 2) / abs(special.gamma(-alpha / 2))


@pytest.mark.parametrize(
    ("n", "alpha", "expected"),
    [
        (1, 1.0, (1.27323954474, 0.424413181578, 0.0848826363157)),
        (2, 0.5, (1.36428164354, 0.110073831893, 0.0106384592532)),
        (2, 1.5, (2.74706613628, 0.554025174808, 0.0100803543132)),
        (3, 1.0, (2.38760224286, 0.220001363025, 0.002456277995)),
    ],
)
def test_power_weights_match_reference_values(n, alpha, expected):
    weights = Subordinated(n, 1.0, alpha)
    table = weights.block([range(3)] * n)
    assert (weights.total, table[(1, 0, 0)[:n]], table[(2, 1, 1)[:n]]) == pytest.approx(expected, rel=1e-9)
    assert weights.total == pytest.approx(power_weights(n, alpha, 2)[1], rel=1e-9)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 1.0, 1.5, 1.95])
def test_power_weights_match_the_closed_form_in_1d(alpha):
    k, s = np.arange(1, 5000), alpha / 2
    exact = constant(1, alpha) / special.poch(k - s, 1 + alpha)
    weights = Subordinated(1, 1.0, alpha)
    np.testing.assert_allclose(weights.block([range(1, 5000)]), exact, rtol=1e-9)
    assert weights.total == pytest.approx(special.gamma(1 + alpha) / special.gamma(1 + s) ** 2, rel=1e-9)
    for extent in (3, 600, 4000):  # The tail telescopes.
        assert weights.beyond([extent]) == pytest.approx(
            2 * exact[extent] * (extent + 1 + s) / alpha, rel=1e-9, abs=1e-14
        )


def test_midpoint_cells_are_exact_next_to_the_singularity_and_the_horizon():
    alpha, h, horizon = 1.5, 0.25, 1.3
    operator = pm.FractionalLaplacian(alpha, method="midpoint", singular="none", horizon=horizon)
    table = operator.discretise(box((8, 8))).block([range(7)] * 2)
    for i, j in [(1, 0), (1, 1), (2, 1), (5, 1), (4, 3)]:

        def line(y, i=i):
            start = max((i - 0.5) * h, np.sqrt(max(h * h - y * y, 0)))
            stop = max(start, min((i + 0.5) * h, np.sqrt(horizon**2 - y * y)))
            return integrate.quad(lambda x: (x * x + y * y) ** (-1 - alpha / 2), start, stop)[0]

        exact = constant(2, alpha) * integrate.quad(line, (j - 0.5) * h, (j + 0.5) * h, epsabs=1e-12, limit=200)[0]
        assert table[i, j] == pytest.approx(exact, rel=2e-6)


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("alpha", [0.1, 1.9])
@pytest.mark.parametrize("method", ["midpoint", "multilinear"])
def test_table_and_tail_add_up_to_the_measure_outside_the_hole(n, alpha, method):
    weights = pm.FractionalLaplacian(alpha, method=method, singular="none", radius=0.5).discretise(box((8,) * n))
    extent = [5, 3, 9][:n]
    inside = weights.block([range(-e, e + 1) for e in extent]).sum()
    sphere = 2 * np.pi ** (n / 2) / special.gamma(n / 2)
    exact = constant(n, alpha) * sphere * 0.5**-alpha / alpha
    assert inside + weights.beyond(extent) == pytest.approx(exact, rel=[1e-8, 1e-6, 1e-4][n - 1])


@pytest.mark.parametrize("order", range(2, 8))
@pytest.mark.parametrize("horizon", [None, 4.1])
def test_lagrange_weights_are_nonnegative_and_symmetric(order, horizon):
    operator = pm.FractionalLaplacian(1.0, method="lagrange", order=order, horizon=horizon)
    table = operator.discretise(box((8, 8))).block([range(-25, 26)] * 2)
    assert table.min() >= 0 and table.max() > 0
    np.testing.assert_allclose(table, table[::-1, ::-1], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("sigma", "reach"),
    [
        ([[1, 0], [0, 0]], 1), ([[1], [2]], 2), ([[1, 0], [2.5, 0.4]], 5),
        ([[1], [-1], [0]], 1), ([[1, 0, 0], [1.2, 0.5, 0], [-0.7, 0.3, 0.6]], 3),
    ],
)  # fmt: skip
def test_compact_stencils_are_exact_on_quadratics(sigma, reach):
    stencil = pm.Diffusion(sigma).discretise(box((8,) * len(sigma), h=0.001))
    jumps = 0.001 * stencil.offsets
    np.testing.assert_allclose(
        (jumps.T * stencil.values) @ jumps / 2, np.array(sigma) @ np.transpose(sigma), rtol=0, atol=1e-12
    )
    assert stencil.reach <= reach


def test_eta_asks_for_the_wide_stencil():
    stencil = pm.Diffusion([[1], [0]], eta=1.0).discretise(box((8, 8)))
    assert stencil.offsets.tolist() == [[-4, 0], [4, 0]] and stencil.values.tolist() == [1, 1]


def test_alpha_2_is_the_laplacian():
    grid = box((6, 5))
    for operator in (pm.FractionalLaplacian(2, method="midpoint"), pm.Tempered(2, 1.0), pm.Relativistic(2, 3.0)):
        np.testing.assert_array_equal(apply(operator, grid, noise(grid)), apply(pm.Laplacian(), grid, noise(grid)))


@pytest.mark.parametrize(
    ("make", "boundary", "cause"),
    [
        (lambda: pm.Density(lambda x, y: np.cos(x) * np.exp(-x * x - y * y)), "exterior", "negative"),
        (lambda: pm.Density(lambda x, y: np.exp(-((x - 0.1) ** 2) - y * y)), "exterior", "not symmetric"),
        (lambda: pm.Density(lambda x, y: (x * x + y * y) ** -2.0), "exterior", "not a Lévy measure.*near 0"),
        (lambda: pm.Density(lambda x, y: 1 / (1 + x * x + y * y)), "exterior", "not a Lévy measure.*tail"),
        (lambda: pm.Density(lambda x, y: 1 / (1 + x * x + y * y)), "periodic", "not a Lévy measure.*tail"),
        (lambda: pm.FractionalLaplacian(0), "exterior", "alpha.*above 0 and at most 2"),
        (lambda: pm.Tempered(2.5, 1), "exterior", "alpha.*above 0 and at most 2"),
        (lambda: pm.FractionalLaplacian(1, method="lagrange", order=8), "exterior", "order.*at most 7"),
        (lambda: pm.FractionalLaplacian(1, horizon=1), "exterior", "horizon.*multilinear"),
        (lambda: pm.Diffusion([[1], [1]]), "reflect", "reflecting"),
        (lambda: pm.Density(lambda x, y: np.exp(-x * x - y * y - x * y)), "reflect", "reflecting"),
        (lambda: pm.Jumps([[1, 0]], [-1]), "exterior", "negative"),
        (lambda: pm.Jumps([1, 0, 2], [1]), "exterior", "offsets"),
        (lambda: -1 * pm.Laplacian(), "exterior", "coefficient"),
    ],
)
def test_refusals_name_the_cause(make, boundary, cause):
    with pytest.raises(pm.InputError, match=cause):
        pm.solve(pm.Problem(grid=box((8, 6), boundary), operator=make(), initial=1.0), end=0.01)
