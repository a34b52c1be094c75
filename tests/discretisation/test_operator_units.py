"""An operator is the same in any units of length and time, and wherever the box lies."""

import numpy as np
import pytest
from scipy import special

import parpme as pm
from parpme import notices
from parpme.discretisation.boundaries import Periodic
from parpme.discretisation.weights.stencil import stencil_on_box
from tests.tools import BOUNDARIES, apply, noise

RULES = [
    {"method": "midpoint"},
    {"method": "multilinear"},
    {"method": "multilinear", "singular": "none"},
    {"method": "lagrange", "order": 2},
    {"method": "lagrange", "order": 5},
]
CELLS = {1: (72,), 2: (18, 9), 3: (5, 4, 4)}


def in_units(kind, keys, dimension, seed, x, t, calls):
    """A random operator on a box of side 1, written for lengths x and times t times as large."""
    random = np.random.default_rng(seed)
    alpha, rate, horizon = random.uniform(0.2, 1.9), 10 ** random.uniform(-1, 2), random.choice([0, 0.5, 0.77])
    vectors = random.normal(size=(dimension, 2)) * 10 ** random.uniform(-4, 0, 2)
    keys = keys | ({"horizon": horizon * x} if horizon and keys else {})

    def density(*z):
        calls.append(z[0].size)
        r = np.sqrt(sum(c * c for c in z)) / x
        return (r ** -(dimension + alpha) * np.exp(-rate * r) + (abs(r - 0.41) < 0.02)) / x**dimension / t

    return {
        "laplacian": lambda: x**2 / t * pm.Laplacian(),
        "diffusion": lambda: pm.Diffusion(vectors * x / t**0.5),
        "degenerate": lambda: pm.Diffusion(vectors[:, 0] * x / t**0.5),
        "jumps": lambda: pm.Jumps(np.vstack([vectors.T, [0.3] * dimension]) * x, np.array([1e4, 1e4, 1]) / t),
        "fractional": lambda: x**alpha / t * pm.FractionalLaplacian(alpha, **keys),
        "relativistic": lambda: x**alpha / t * pm.Relativistic(alpha, rate / x, **keys),
        "tempered": lambda: x**alpha / t * pm.Tempered(alpha, rate / x, **keys),
        "density": lambda: pm.Density(density, **keys),
    }[kind]()


CASES = [
    *((kind, {}) for kind in ("laplacian", "diffusion", "degenerate", "jumps", "fractional", "relativistic")),
    *((kind, keys) for kind in ("fractional", "relativistic", "tempered", "density") for keys in RULES),
]


@pytest.mark.sampled(every=67)
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("case", range(len(CASES)), ids=["-".join([k, *map(str, v.values())]) for k, v in CASES])
def test_units_change_neither_the_operator_nor_the_work(case, dimension):
    (kind, keys), seed, cells = CASES[case], [case, dimension], np.array(CELLS[dimension])
    random = np.random.default_rng([*seed, 1])
    oblique = kind in ("diffusion", "degenerate", "jumps")
    boundary = str(random.choice(BOUNDARIES[: 1 if dimension == 3 and keys else 2 if oblique else 3]))
    small, large = 10 ** random.uniform(-9, -5), 10 ** random.uniform(5, 9)
    results, work = [], []
    for x, t, shift in [(1, 1, 0), (small, 10 ** random.uniform(-9, 9), 0), (large, 10 ** random.uniform(-9, 9), 1e3)]:
        grid, calls = pm.Grid(shift * x, (shift + cells / cells[0]) * x, cells, boundary), []
        results.append(t * apply(in_units(kind, keys, dimension, seed, x, t, calls), grid, noise(grid)))
        work.append(sum(calls))
    np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=0, atol=1e-6 * np.abs(results[0]).max())
    assert max(work) <= 1.1 * min(work)


def symbol(operator, grid, wave):
    """The decay rate of a wave, summed so that no digits cancel."""
    stencil = stencil_on_box(operator.discretise(grid), grid.cells, Periodic())
    return stencil.values @ (2 * np.sin(stencil.offsets @ np.array(wave) * grid.h / 2) ** 2)


@pytest.mark.parametrize("side", [1e-9, 1, 1e9])
def test_the_default_radius_keeps_its_accuracy_in_any_box(side):
    k = 2 * np.pi / side
    rate = symbol(pm.FractionalLaplacian(1.5, method="multilinear"), pm.Grid(0, side, 4096, "periodic"), [k])
    assert rate / k**1.5 == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("size", [1e-9, 1e-3, 1, 1e9])
def test_each_column_of_sigma_has_its_own_eta(size):
    sigma = size * np.array([[1, 0], [0.3719, 0], [0, 1e-4]])
    rates = [symbol(pm.Diffusion(sigma), pm.Grid([0] * 3, 2 * np.pi, 128, "periodic"), k) for k in np.eye(3)]
    np.testing.assert_allclose(rates, (sigma**2).sum(axis=1), rtol=0.15)


def test_an_eta_within_a_cell_is_warned_of():
    with notices.collecting(found := []):
        pm.Diffusion([[1, 0], [0, 1e-3]], eta=0.25).discretise(pm.Grid((0, 0), 1, 16))
    assert "Raise eta" in found[0]


@pytest.mark.parametrize("length", [1e-15, 1e-9, 1e-3, 0.5, 0.999])
@pytest.mark.parametrize("direction", [[1], [1, -1], [1, 0.3719], [0.5, 1, 0.2]])
def test_a_jump_within_a_cell_has_its_true_rate(length, direction):
    grid = pm.Grid([0] * len(direction), 2 * np.pi, 256, "periodic")
    jump, wave = length * grid.h * np.array(direction), np.eye(len(direction))[0]
    rate = symbol(pm.Jumps([jump], [3]), grid, wave)
    assert rate / (12 * np.sin(jump[0] / 2) ** 2) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("alpha", [0.1, 1.0, 1.9])
@pytest.mark.parametrize("mass", [1e-30, 1e-17, 1e-7, 1, 1e4, 1e7, 1e13, 1e40])
def test_the_relativistic_power_is_exact_for_any_mass(alpha, mass):
    grid, angles = pm.Grid(0, 64, 64, "periodic"), 2 * np.pi * (np.arange(2**16) + 0.5) / 2**16

    def exact(angle):
        return mass**alpha * np.expm1(alpha / 2 * np.log1p((2 * np.sin(angle / 2) / mass) ** 2))

    operator = pm.Relativistic(alpha, mass)
    assert symbol(operator, grid, [np.pi / 8]) / exact(np.pi / 8) == pytest.approx(1, abs=1e-9)
    assert operator.discretise(grid).total / exact(angles).mean() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("keys", [RULES[0], RULES[1], RULES[3]])
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("rate", [1e3, 1e9, 1e18])
def test_strong_damping_leaves_a_laplacian(keys, dimension, rate):
    alpha, grid = 1.3, pm.Grid([0] * dimension, 8, 8)
    # Half the second moment along an axis, of the fractional density times exp(-|z|).
    tempered = 2**alpha * special.poch(dimension / 2, alpha / 2) * special.gamma(2 - alpha) / dimension
    for kind, factor in [(pm.Relativistic, alpha / 2), (pm.Tempered, tempered / -special.gamma(-alpha / 2))]:
        total = kind(alpha, rate, **keys).discretise(grid).total
        assert total / (2 * dimension * factor * rate ** (alpha - 2)) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("decay", [1e-6, 1e-12, 1e-20])
def test_weak_damping_cuts_a_slow_tail(decay):
    alpha, grid = 0.1, pm.Grid(0, 8, 8)
    free, damped = (pm.Tempered(alpha, d).discretise(grid).total for d in (0, decay))
    assert free - damped == pytest.approx(decay**alpha / np.cos(np.pi * alpha / 2), rel=1e-4)


def test_a_box_far_from_the_origin():
    assert pm.Grid((1e9, 0), (1e9 + 0.1, 0.2), (10, 20)).h == pytest.approx(0.01, rel=1e-5)
    assert pm.Grid((1e9, 0), (1e9 + 0.1, 0.2), (10, 20)).is_cubic
    assert pm.Grid((1e9, 0), (1e9 + 0.1, 0.2001), (10, 20)).spacing[1] == pytest.approx(0.010005, rel=1e-12)
    with pytest.raises(pm.InputError, match="too far from 0"):
        pm.Grid(1e15, 1e15 + 1, 100)
