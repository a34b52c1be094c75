"""The compiled powers and tables, against NumPy in extended precision."""

import numpy as np
import pytest

import parpme as pm
from parpme.solvers.compiled import compiled, values_of

EPS = np.finfo(float).eps
POWERS = [0.05, 0.5, 0.9, 1.001, 1.5, 2, 2.5, 3, 7.3]


def spread(count, decades, seed=0):
    random = np.random.default_rng(seed)
    return random.choice([-1, 1], count) * 10 ** random.uniform(-decades, decades, count)


@pytest.mark.parametrize("m", POWERS)
def test_powers_and_their_slopes(m):
    u, phi = spread(3001, 30), compiled(pm.Power(m))
    size, exponent = np.abs(u).astype(np.longdouble), np.longdouble(m - 1.0)
    allowed = EPS * (4 + 2 * np.abs(exponent * np.log2(size)))
    assert (np.abs(phi(u) / (u * size**exponent) - 1) <= allowed).all()
    assert (np.abs(phi.slope(u) / (m * size**exponent) - 1) <= allowed).all()
    assert phi(np.array([0.0, 1.0, -1.0])).tolist() == [0, 1, -1]
    assert phi.slope(np.zeros(1))[0] == (0 if m > 1 else np.inf)


def test_powers_underflow_and_overflow():
    found = values_of(pm.Power(7.3).closed_form, np.array([1e-200, -1e-320, 1e200, -1e200, np.nan]))
    np.testing.assert_array_equal(found, [0, 0, np.inf, -np.inf, np.nan])


@pytest.mark.parametrize("m", POWERS)
@pytest.mark.parametrize("c", [1e-9, 1.0, 1e9, np.abs(spread(700, 8, seed=1))])
def test_the_resolvent_of_a_power(m, c):
    u = np.append(spread(699, 12), 0.0)
    w = u + c * np.sign(u) * np.abs(u) ** m
    np.testing.assert_allclose(compiled(pm.Power(m)).resolvent(c, 0.0)(w), u, rtol=1e-13 / min(m, 1), atol=0)


KNOTS = {
    "even": np.linspace(-2, 3, 1001),
    "crowded": np.sort(spread(500, 9)),
    "kelvin": 273.15 + np.sort(np.random.default_rng(2).random(40)),
    "two": np.array([-1.0, 4.0]),
}


@pytest.mark.parametrize("name", KNOTS)
def test_tables(name):
    knots, random = KNOTS[name], np.random.default_rng(3)
    rises = np.diff(knots) * random.random(len(knots) - 1) * (random.random(len(knots) - 1) < 0.8)
    values = np.append(0, rises.cumsum())
    table, slopes = pm.Table(knots, values), np.diff(values) / np.diff(knots)
    middles, phi = (knots[1:] + knots[:-1]) / 2, compiled(table)
    u = np.concatenate([knots, middles, random.uniform(knots[0], knots[-1], 999)])
    np.testing.assert_allclose(phi(u), np.interp(u, knots, values), rtol=0, atol=1e-12 * values[-1])
    beyond = np.repeat([knots[0] - 5, knots[-1] + 5], 20)
    np.testing.assert_allclose(phi(beyond), np.repeat([-5 * slopes[0], values[-1] + 5 * slopes[-1]], 20), rtol=1e-9)
    np.testing.assert_allclose(phi.slope(middles), slopes, rtol=1e-9)
    np.testing.assert_allclose(phi.slope(knots[1:-1]), np.maximum(slopes[1:], slopes[:-1]), rtol=1e-9)
    w = u + 7 * np.interp(u, knots, values)
    np.testing.assert_allclose(phi.resolvent(7.0, 0.0)(w), u, rtol=0, atol=1e-12 * np.abs(w).max())


def test_a_table_keeps_the_digits_of_tiny_values():
    knots = np.linspace(-1, 1, 101)
    u = spread(160, 100) * 1e-103
    np.testing.assert_allclose(compiled(pm.Table(knots, knots + knots**3))(u), 1.0004 * u, rtol=1e-12)
