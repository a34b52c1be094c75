"""Interval arithmetic holds every value of a formula, and finds smooth formulas smooth."""

import numpy as np
import pytest

from parpme.model.formula import FUNCTIONS, Formula
from parpme.model.intervals import enclose

CALLS = [
    f"{name}({', '.join(['x * y - 0.3', 'y + x / 2', 'x'][: count or 3])})" for name, (_, count) in FUNCTIONS.items()
]
SIGNS = "+ - * / // % ** < <= > >= == != and or"
OPERATIONS = [
    *(f"(x - 0.2) {sign} (y * x + 0.4)" for sign in SIGNS.split()),
    *(f"(x + y)^{power}" for power in (0, 1, 2, 3, 0.5, -1, -2, -0.5, 40)),
    *("-x * x", "+r", "not floor(x)", "(x < 0) & (y < 1) | ~(x < y)", "x if y > 0 else -y", "-1 < x <= y < 2"),
    *("2^x", "(r < 1) * sqrt(1 - r^2)", "x % -0.7", "floor(x) == 1", "np.exp(-PI * x)"),
]


@pytest.mark.parametrize("text", CALLS + OPERATIONS)
def test_the_range_holds_all_values_and_shrinks_with_the_box(text):
    random, formula = np.random.default_rng(0), Formula(text, "xy")
    lower, size = random.uniform(-3, 3, (2, 600, 1)), 10 ** random.uniform(-7, 1, (600, 1))
    values = formula(*(lower + size * random.random((2, 600, 40))))
    low, high, _ = enclose(formula, lower, lower + size)[0]
    slack, is_defined = 1e-12 * (1 + np.abs(values)), np.isfinite(values)
    assert ((low - slack <= values) & (values <= high + slack))[is_defined].all()
    tiny = (size < 1e-5) & is_defined[:, :1] & (lower.prod(axis=0) > 0.3)  # Γ is bounded only where it is positive.
    with np.errstate(invalid="ignore"):
        assert np.median(((high - low) / (1 + np.abs(values[:, :1])))[tiny]) < 1e-3


@pytest.mark.parametrize(
    ("text", "is_rough"),
    [
        ("sin(x)^2 + cos(x)^2 - x * (1 - x) + x - x", False),
        ("exp(-4 * r^2) / (1 + y^2)", False),
        ("x + (y > 2) * (abs(x - 0.3) < 1e-9)", False),
        ("x + (abs(x - 0.3) < 1e-9)", True),
        ("cos(x - 0.3)^1e9", True),
        ("1 - tanh((x - 0.3) / 1e-9)^2", True),
    ],
)
def test_roughness_arises_only_at_gates(text, is_rough):
    rough = enclose(Formula(text, "xy"), [0, 0], [1, 1])[0].rough
    assert (rough.get("x", 0) > 0.9) == is_rough and not rough.get("y", 0)
