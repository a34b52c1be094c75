"""Truncation errors against closed forms and Fourier symbols."""

import numpy as np
import pytest
from scipy import integrate, special

import parpme as pm
from benchmarks.truncation import ALPHAS, RULES, fractional_errors, observed_order, truncation_error
from tests.tools import apply


@pytest.mark.sampled(every=7)
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("name", RULES)
def test_rules_reach_the_papers_order(name, alpha, dimension):
    rule = RULES[name]
    assert observed_order(fractional_errors(rule, alpha, dimension), dimension) > rule.order(alpha) - 0.25


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize("name", RULES)
def test_errors_fall_in_3d(name):
    errors = fractional_errors(RULES[name], 1.0, 3)
    assert errors[0] > 1.3 * errors[1] > 1.69 * errors[2]
    assert name != "power" or errors[1] > 3.8 * errors[2]


def by_symbol(symbol):
    """L exp(-|x|²) by Fourier inversion, for a smooth symbol."""

    def exact(*x):
        k = np.arange(-14, 14.01, 0.1)
        grid = np.ix_(*[k] * len(x))
        values = symbol(*grid) * np.exp(-sum(c * c for c in grid) / 4) * (0.1 / (2 * np.sqrt(np.pi))) ** len(x)
        for c in x:
            values = np.tensordot(values, np.exp(1j * np.outer(k, c.ravel())), (0, 0))
        return values.real

    return exact


def tempered_1d(k, alpha=1.5, decay=1.0):
    return -(((decay + 1j * k) ** alpha).real - decay**alpha) / np.cos(np.pi * alpha / 2)


def relativistic(*k):
    return 2.0 - np.sqrt(4 + sum(c * c for c in k))


def oblique(x, y):
    """The relativistic density for α = 1 and mass 2, in sheared coordinates."""
    r = np.hypot(x + 0.8 * y, y)
    return (1 + 2 * r) * np.exp(-2 * r) / (2 * np.pi * r**3)


SMOOTH_SYMBOLS = {
    "laplacian": (pm.Laplacian(), 2, lambda k, m: -k * k - m * m, 2),
    "selling": (pm.Diffusion([[1, 0], [1.5, 0.5]]), 2, lambda k, m: -((k + 1.5 * m) ** 2) - m * m / 4, 2),
    "degenerate": (pm.Diffusion([[1], [0.3 * np.e]]), 2, lambda k, m: -((k + 0.3 * np.e * m) ** 2), 1),
    "off the grid": (pm.Jumps([[1 / 3, 2 / 3]], [2]), 2, lambda k, m: 4 * np.cos((k + 2 * m) / 3) - 4, 2),
    "tempered": (pm.Tempered(1.5, 1.0), 1, tempered_1d, 1.25),
    "tempered, Lagrange": (pm.Tempered(1.5, 1.0, method="lagrange", order=4), 1, tempered_1d, 1.5),
    "relativistic 1D": (pm.Relativistic(1.0, 2.0), 1, relativistic, 2),
    "relativistic 2D": (pm.Relativistic(1.0, 2.0), 2, relativistic, 2),
    "relativistic density": (pm.Relativistic(1.0, 2.0, method="multilinear"), 2, relativistic, 1.5),
    "oblique": (pm.Density(oblique), 2, lambda k, m: relativistic(k, m - 0.8 * k), 1.5),
    "oblique, Lagrange": (pm.Density(oblique, method="lagrange"), 2, lambda k, m: relativistic(k, m - 0.8 * k), 1.5),
    "compound Poisson": (pm.Density(lambda x: np.exp(-x * x)), 1, lambda k: np.sqrt(np.pi) * np.expm1(-k * k / 4), 2),
    "square": (
        pm.Density(lambda x, y: (abs(x) < 0.7) * (abs(y) < 0.3)),
        2,
        lambda k, m: 0.84 * (np.sinc(0.7 * k / np.pi) * np.sinc(0.3 * m / np.pi) - 1),
        2,
    ),
}


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("name", SMOOTH_SYMBOLS)
def test_operators_converge_to_their_symbols(name):
    operator, dimension, symbol, order = SMOOTH_SYMBOLS[name]
    sizes = (2048, 8192) if dimension == 1 else (512, 1024) if order == 1.5 else (128, 512)
    coarse, fine = (truncation_error(operator, dimension, n, by_symbol(symbol)) for n in sizes)
    assert np.log(coarse / fine) / np.log(sizes[1] / sizes[0]) > order - 0.25


@pytest.mark.parametrize(
    "keys", [{"method": "midpoint"}, {"method": "multilinear"}, {"method": "lagrange", "order": 3}]
)
def test_a_horizon_keeps_the_order(keys):
    def symbol(k):
        return np.array([-2 / np.pi * integrate.quad(lambda z, c=c: (1 - np.cos(c * z)) / z**2, 0, 1.3)[0] for c in k])

    operator = pm.FractionalLaplacian(1.0, horizon=1.3, **keys)
    coarse, fine = (truncation_error(operator, 1, n, by_symbol(symbol)) for n in (256, 4096))
    assert np.log(coarse / fine) / np.log(16) > 1.25


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize(
    ("dimension", "n", "keys", "tolerance"),
    [
        (1, 2048, {"method": "lagrange", "order": 4}, 1e-6),
        (1, 2048, {"method": "midpoint"}, 2e-4),
        (2, 128, {"method": "lagrange"}, 3e-4),
        (2, 128, {"method": "multilinear"}, 4e-3),
        (3, 32, {"method": "lagrange"}, 1e-2),
        (3, 32, {}, 2e-3),
    ],
)
def test_a_slow_tail_wraps_round_a_closed_box(dimension, n, keys, tolerance, boundary):
    grid = pm.Grid([0] * dimension, 2 * np.pi, n, boundary)
    wave = np.cos(sum(np.ix_(*grid.centres)[:1])) * np.ones(grid.cells)
    assert np.abs(apply(pm.FractionalLaplacian(0.3, **keys), grid, wave + 5) + wave).max() < tolerance


def test_gaussian_jumps_in_3d():
    def exact(*x):
        square = sum(c * c for c in x)
        return (np.pi / 2) ** 1.5 * np.exp(-square / 2) - special.gamma(0.5) ** 3 * np.exp(-square)

    operator = pm.Density(lambda x, y, z: np.exp(-x * x - y * y - z * z))
    assert truncation_error(operator, 3, 24, exact) > 3 * truncation_error(operator, 3, 48, exact)
