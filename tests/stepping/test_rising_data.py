"""Explicit steps take the data at their start, where a pulse may not have begun."""

import numpy as np
import pytest

import parpme as pm
from parpme.model.formula import Formula


def ramps():
    """Terms that shrink sin(x) by e, and are 0 at the start of the step in which they begin to."""
    pulse = pm.Series([0, 0.5, 0.5001, 0.5002, 1], [0, 0, 1e4, 0, 0])
    ramp = "1e4 * max(0, 1 - abs(t - 0.5001) / 1e-4)"
    return {
        "coefficient": {"operator": pm.Laplacian(coefficient=pulse)},
        "reaction": {"operator": 1e-9 * pm.Laplacian(), "reaction": Formula(f"-u * {ramp}", ["u", "x", "t"])},
    }


@pytest.mark.parametrize("name", ["coefficient", "reaction"])
def test_explicit_steps_follow_a_pulse_that_rises_from_nothing(name):
    grid = pm.Grid(0, 2 * np.pi, 63, "periodic")
    u = pm.solve(pm.Problem(grid=grid, initial=np.sin, **ramps()[name]), end=1, theta=0).gather()
    assert u.max() == pytest.approx(np.exp(-1), rel=0.02)
