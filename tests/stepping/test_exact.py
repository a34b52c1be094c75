"""Convergence to the exact solutions."""

import pytest

from benchmarks.verification import CASES, study


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_orders(name):
    coarse, fine = study(name, 2)
    assert fine["l1_order"] > CASES[name][1] - 0.25 and fine["max_l1"] < coarse["max_l1"]
