"""A peak in a formula for a diffusivity or a density is integrated, or named, however narrow it is."""

import numpy as np
import pytest

import parpme as pm
from parpme import notices
from parpme.discretisation.weights.survey import survey
from parpme.model.formula import Formula

SHAPES = ["exp(-pi * (({0}) / w)^2) / w", "(abs({0}) < w / 2) / w"]
"""Each has the integral 1."""


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("width", [1e-1, 1e-3, 1e-5, 1e-9])
def test_diffusivities(shape, width):
    with notices.collecting(found := []):
        phi = pm.Diffusivity(Formula("1 + " + shape.format("u - 273.15"), "u", {"w": width})).on(263, 293)
    is_whole = phi.at(293) - phi.at(263) == pytest.approx(31, rel=1e-6)
    assert not found if is_whole else "peak near u = 273." in found[-1]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-9])
def test_densities(shape, dimension, width):
    density = pm.Density(Formula("exp(-r^2) + " + shape.format("r - 3.3"), "xy"[:dimension], {"w": width}))
    with notices.collecting(found := []):
        density.discretise(pm.Grid((0,) * dimension, 1.6, 16))
    measure = survey(density.expression, (16,) * dimension, 0.1, np.inf)
    mass = np.pi ** (dimension / 2) + (2, 2 * np.pi * 3.3)[dimension - 1]
    is_whole = measure.mass_outside([1e-7] * dimension) == pytest.approx(mass, rel=1e-4)
    assert not found if is_whole else "peak at |z| = 3.3" in found[-1]


@pytest.mark.parametrize(
    "text", ["abs(u) - u", "u^2", "1 / sqrt(abs(u - 0.3))", "u > 0.3", "exp(30 * u)", "sin(90 * u)^2"]
)
def test_other_diffusivities_have_no_missing_peak(text):
    with notices.collecting(found := []):
        pm.Diffusivity(Formula(text, "u")).on(-1, 1)
    assert "peak" not in str(found)


@pytest.mark.parametrize("text", ["r^-3", "r < 1", "exp(-50 * r^2)", "(1 + cos(9 * r)) * exp(-r)", "sin(r)^2 / r^4"])
def test_other_densities_have_none(text):
    with notices.collecting(found := []):
        pm.Density(Formula(text, "xy")).discretise(pm.Grid((0, 0), 1.6, 16))
    assert "peak" not in str(found)
