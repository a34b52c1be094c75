"""The one search on a line, against points that are known exactly."""

import math

import numpy as np
import pytest

from parpme.discretisation.roots import first_failure, highest, ladder, last_where, multisect, steepest


@pytest.mark.parametrize("start, stop, expected", [(0, 3, math.sqrt(2)), (0, -3, -math.sqrt(2)), (0, 1, 1), (2, 3, 2)])
def test_the_end_of_a_condition(start, stop, expected):
    assert last_where(lambda x: x * x <= 2, start, stop) == pytest.approx(expected, rel=1e-15)


def test_a_jump_is_bracketed_by_neighbouring_numbers():
    *_, last = multisect(lambda x: x + (x >= 0.3), [0, 1], steepest, pieces=2, rounds=100)
    assert (last.near, last.far) == (np.nextafter(0.3, 0), 0.3)


def test_a_peak():
    *_, last = multisect(lambda x: -abs(x - 0.3), [0, 0.5, 1], highest)
    assert last.near <= 0.3 <= last.far and last.width < 1e-14


def test_a_ladder_finds_any_scale():
    first = next(multisect(lambda x: x > 1e-30, ladder(0.0, 1.0, 120), first_failure))
    assert (first.near, first.far) == (2.0**-99, 2.0**-100)
