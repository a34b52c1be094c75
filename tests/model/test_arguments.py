"""Python functions that expect something else than they are called with."""

from functools import partial

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, interp1d

import parpme as pm

TIMES, READINGS = [0, 100, 200, 300], [5.0, 20.0, 20.0, 20.0]
PLACES = {
    "value": lambda f: {"domain": pm.Domain(x_lower=pm.Dirichlet(f))},
    "flux": lambda f: {"domain": pm.Domain(walls=pm.Neumann(f))},
    "transfer": lambda f: {"domain": pm.Domain(walls=pm.Robin(f, 1))},
    "conductivity": lambda f: {"operator": pm.Laplacian(conductivity=f)},
    "density": lambda f: {"operator": pm.Density(f)},
    "inside": lambda f: {"domain": pm.Domain(inside=f)},
    **{key: partial(lambda key, f: {key: f}, key) for key in ("initial", "source", "reaction", "exact")},
}


def doubts(place, function, dimension=1):
    grid = pm.Grid((0,) * dimension, 1, 4, exterior=function if place == "exterior" else 0)
    keys = {"grid": grid, "operator": pm.Laplacian(), "initial": 1.0} | PLACES.get(place, lambda f: {})(function)
    found = pm.solve(pm.Problem(**keys), end=1e-3, step=1e-3, theta=0).summary["warnings"]
    return [text for text in found if "called with" in text]


@pytest.mark.parametrize("place", ["value", "flux", "transfer", "conductivity"])
@pytest.mark.parametrize("function", [lambda T: T, lambda temperature: 1, lambda T_s: 1])
def test_a_law_in_the_temperature_is_refused(place, function):
    with pytest.raises(pm.InputError, match="cannot depend on u"):
        doubts(place, function)


@pytest.mark.parametrize("place", ["value", "flux", "transfer", "exterior"])
@pytest.mark.parametrize(
    "function",
    [
        interp1d(TIMES, READINGS, fill_value="extrapolate"),
        CubicSpline(TIMES, READINGS),
        np.poly1d([1, 2]),
        np.cos,
        partial(np.interp, xp=TIMES, fp=READINGS),
        lambda s: 1 + s * s,
        lambda days: 1,
        lambda c: 1,
    ],
)
def test_a_series_at_the_end_of_a_rod_draws_a_warning(place, function):
    assert len(doubts(place, function)) == 1


@pytest.mark.parametrize(
    ("place", "function", "dimension"),
    [
        ("conductivity", lambda theta: 1 + theta, 1),
        ("conductivity", CubicSpline(TIMES, READINGS), 1),
        ("conductivity", lambda x, k=2: 1 + k * k, 2),
        ("inside", lambda y, x: x < 0.6, 2),
        ("density", lambda r, theta: np.exp(-r * r - theta * theta), 2),
        ("initial", lambda hours: hours, 1),
        ("initial", lambda r, theta: r, 2),
        ("flux", lambda x, T: 1, 1),
        ("flux", lambda x, y, z: z, 2),
        ("source", lambda x, y: y, 1),
        ("source", lambda x, power=3: power, 1),
        ("source", lambda days, x: 1, 1),
        ("exact", lambda tau, x: 1, 1),
        ("reaction", lambda x, T, t: 1, 1),
        ("reaction", lambda hours: 0 * hours, 1),
    ],
)
def test_other_arguments_draw_a_warning(place, function, dimension):
    assert doubts(place, function, dimension)


@pytest.mark.parametrize(
    ("place", "function", "dimension"),
    [
        ("value", lambda x: x, 1),
        ("value", lambda depth: 1, 1),
        ("value", lambda _, hours: 1, 1),
        ("value", lambda x, t=0: 1, 1),
        ("value", lambda X, T: 1, 1),
        ("value", lambda x, z, a=2: a, 2),
        ("value", lambda *point: 1, 2),
        ("conductivity", interp1d([-1, 0.5, 2], [1, 2, 3]), 1),
        ("initial", lambda theta: np.sin(theta), 1),
        ("initial", np.sin, 1),
        ("initial", lambda a, b: a, 2),
        ("source", lambda x, s: s, 1),
        ("reaction", lambda T: -T, 1),
        ("reaction", lambda x: -x, 1),
        ("reaction", lambda c, x, t: -c, 1),
    ],
)
def test_plain_functions_draw_none(place, function, dimension):
    assert not doubts(place, function, dimension)
