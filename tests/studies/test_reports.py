"""Warnings, fitted orders and pictures tell what a run has done."""

import numpy as np
import pytest

import parpme as pm
from parpme import notices
from parpme.distributed.communicator import Communicator
from parpme.studies.convergence import NORMS, converge, fitted_orders
from tests.plots.test_pictures import still


@pytest.mark.parametrize("floor", [1e-3, 1e-2, 1, -2e-4])
def test_no_order_is_fitted_through_a_floor(floor):
    rows = [dict.fromkeys(NORMS, abs(h * h + floor)) | {"h": h, "linf": h} for h in 2.0 ** -np.arange(2, 7)]
    assert fitted_orders(rows) == pytest.approx({"linf": 1})


@pytest.mark.parametrize("orders", [(3, 2, 2), (1.3, 0.7, 1.4, 0.8), (0.5, 0.5), (1.5, 1.9, 2), (2, 1.95, 1.9)])
def test_orders_that_settle_or_scatter_are_fitted(orders):
    rows = [dict.fromkeys(NORMS, 2.0 ** -sum(orders[:k])) | {"h": 2.0**-k} for k in range(len(orders) + 1)]
    assert min(orders) - 1e-9 <= fitted_orders(rows)["l1"] <= max(orders) + 1e-9


@pytest.mark.parametrize(
    ("half", "exact", "levels", "cause"),
    [(9, "", 3, None), (3.6, "", 2, "left the box"), (9, "* 1.02", 3, "[exact] may not solve")],
)
def test_converge_names_the_floor(tmp_path, half, exact, levels, cause):
    kernel = "exp(-x^2 / (4 * t)) / sqrt(t)"
    document = {
        "grid": {"lower": -half, "upper": half, "cells": round(10 * half)},
        "operator": [{"kind": "laplacian"}],
        "initial": {"expression": kernel},
        "exact": {"expression": kernel + exact},
        "time": {"start": 0.5, "end": 0.6, "step": "h^2 / 4", "theta": 0},
    }
    with notices.collecting(found := []):
        converge(document, tmp_path, levels, Communicator.of())
    assert cause in " ".join(found) if cause else not found


def drawn_front(tmp_path, problem, **options):
    pm.solve(problem, output=tmp_path, **options)
    t, x = pm.load(tmp_path).plot_history(quantity="front").axes[0].lines[0].get_data()
    return np.array(t), np.abs(x)


@pytest.mark.parametrize(("m", "cells"), [(1.5, 300), (1.5, 1200), (2, 600), (3, 300)])
def test_a_front_is_seen_to_wait(tmp_path, m, cells):
    """With the pressure cos² x, it stays at π/2 until t = 1 / (2 (m + 1))."""
    grid = pm.Grid(-3, 3, cells)

    def initial(x):
        return ((m - 1) / m * np.cos(x) ** 2) ** (1 / (m - 1)) * (abs(x) < np.pi / 2)

    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=pm.Power(m), initial=initial)
    t, x = drawn_front(tmp_path, problem, end=0.3 / (m + 1), every=0.1 / (m + 1), theta=0)
    assert len(t) == 8 and np.abs(x - np.pi / 2).max() < 3 * grid.h


@pytest.mark.parametrize("m", [1.2, 1.5])
def test_the_flat_foot_of_a_moving_front_is_drawn(tmp_path, m):
    """Barenblatt's pressure is C - k x² / t^(2 b), for b = 1 / (m + 1) and k = b (m - 1) / (2 m)."""
    grid, b = pm.Grid(-8, 8, 400), 1 / (m + 1)
    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=pm.Power(m), initial=pm.exact.Barenblatt(m))
    t, x = drawn_front(tmp_path, problem, start=1, end=1.5, every=0.25, theta=0)
    assert np.abs(x - np.sqrt(2 * m / (b * (m - 1))) * t**b).max() < (3 if m >= 1.5 else 8) * grid.h


def test_a_large_latent_heat_does_not_move_the_front():
    grid = pm.Grid(0, 1, 100)
    solution = still(grid, lambda x: np.where(x < 0.5, 1e4 + 0.5 - x, 0.0), phi=pm.Stefan(1e4, 1, 1))
    (front,) = [line for line in solution.plot().axes[0].lines if line.get_label() == "free boundary"]
    assert np.abs(np.array(front.get_xdata()) - 0.5).max() <= grid.h


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_colours_span_the_field_and_show_its_weaker_sign(sign, log):
    levels = sign * np.array([-9e6, -4e6, 7e7, 1.4e8])
    image = still(pm.Grid((0, 0), 4, 4), lambda x, y: levels[:, None] + 0 * y).plot(log=log).axes[0].images[0]
    assert image.get_clim() == pytest.approx((levels.min(), levels.max()))
    assert min(image.to_rgba(0.0)) > 0.95 and min(image.to_rgba(levels[0])) < 0.2
