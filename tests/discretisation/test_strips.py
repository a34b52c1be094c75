"""Densities whose tails keep to strips."""

import numpy as np
import pytest

import parpme as pm
from parpme import notices
from parpme.discretisation.weights.survey import survey

WIDTH = 1 / 8


def strip(power, angle=0.0):
    return lambda x, y: (abs(np.cos(angle) * y - np.sin(angle) * x) < WIDTH / 2) * (x * x + y * y) ** (-power / 2)


def measure(density, dimension=2, horizon=np.inf):
    with notices.collecting(found := []):
        return survey(density, (16,) * dimension, 0.5, horizon), found


@pytest.mark.parametrize("angle", [0, np.pi / 2])
@pytest.mark.parametrize("power", [1.2, 2, 3])
def test_the_tail_of_a_strip_along_an_axis(power, angle):
    found, doubts = measure(strip(power) if not angle else lambda x, y: strip(power)(y, x))
    assert not doubts and found.mass_outside([8, 8]) == pytest.approx(2 * WIDTH * 8 ** (1 - power) / (power - 1), 1e-4)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_tail_of_a_product_of_cauchy_kernels(dimension):
    found, doubts = measure(lambda *z: 1 / np.prod([1 + c * c for c in np.broadcast_arrays(*z)], axis=0), dimension)
    expected = np.pi**dimension - (2 * np.arctan(8)) ** dimension
    assert not doubts and found.mass_outside([8] * dimension) == pytest.approx(expected, rel=1e-5)


def test_a_strip_of_infinite_mass_is_refused():
    with pytest.raises(pm.InputError, match="infinite mass"):
        measure(strip(1))[0].mass_outside([8, 8])


@pytest.mark.parametrize("angle", [0.02, 0.3, np.pi / 4])
def test_a_slanted_strip_draws_a_warning_unless_it_ends(angle):
    assert "slanted" in measure(strip(2, angle))[1][0] and not measure(strip(2, angle), horizon=20)[1]


@pytest.mark.parametrize(
    "density",
    [
        lambda x, y: (abs(y) <= abs(x)) * (x * x + y * y) ** -1.5,
        lambda x, y: (x * y >= 0) * (x * x + y * y) ** -1.5,
        lambda x, y: (x * x + 30 * (x - y) ** 2) ** -1.5,
        lambda x, y: np.exp(-abs(x + y) - 5 * abs(x - y)),
    ],
)
def test_cones_and_short_tails_are_no_strips(density):
    found, doubts = measure(density)
    assert not (doubts or found.hugs_axes)
