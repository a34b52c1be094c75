"""Every guarantee can fail: a scheme that is broken on purpose ends the run, and one that is whole does not."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

import parpme as pm
from parpme.stepping.methods.registry import METHODS as REGISTERED
from tests.launch import on_ranks

GRID = pm.Grid(0, 1, 24)
SETTINGS = {
    "box": {"grid": pm.Grid(0, 1, 24, "reflect")},
    "open box": {"grid": GRID, "source": 0.5},
    "walls": {"grid": GRID, "domain": pm.Domain(x_lower=pm.Dirichlet(0.2), x_upper=pm.Robin(2, 0.8))},
    "flux": {"grid": GRID, "domain": pm.Domain(x_lower=pm.Neumann(0.3), x_upper=pm.Dirichlet(0.5))},
    "reaction": {"grid": GRID, "domain": pm.Domain(walls=pm.Neumann(0)), "reaction": lambda u: u * (0.7 - u)},
}
TIMED = {"end": 3e-3, "step": 3e-4}
METHODS = {
    "explicit": TIMED | {"theta": 0},
    "crank-nicolson": TIMED | {"theta": 0.5},
    "implicit": TIMED,
    "automatic": {"end": 3e-3, "time_tolerance": 1},
    "bdf2": TIMED | {"method": "bdf2"},
    "rkl2": TIMED | {"method": "rkl2"},
    "fastest": TIMED | {"method": "fastest"},
    "steady": {"end": "steady"},
}


def problem(setting):
    return pm.Problem(operator=pm.Laplacian(), initial=lambda x: 0.2 + 0.6 * x, **SETTINGS[setting])


@contextlib.contextmanager
def broken(spoil, *, first=2, **claims):
    """From a step on, `spoil` changes each new field. Its last stage reports that truly, with further `claims`."""
    with pytest.MonkeyPatch.context() as patch:
        for name, kind in list(REGISTERED.items()):

            class Broken(kind):
                def advance(self, history, state, step):
                    trial = super().advance(history, state, step)
                    if state.step < first or not trial.stages:
                        return trial
                    spoil(trial.u)
                    low, high, total = self.system.mesh.extremes(trial.u)
                    last = replace(trial.stages[-1], low=low, high=high, total=total, **claims)
                    return replace(trial, stages=[*trial.stages[:-1], last])

            patch.setitem(REGISTERED, name, Broken)
        yield


def leak(u):
    u += 1e-3 * (0.5 - np.abs(u - 0.5)) * (u < 0.5)


def sharpen(u):
    u[3] += 1.0
    u[4] -= 1.0


def spoilt(u):
    u[3] = np.nan


BREAKS = {
    "a leak": (leak, {}, "mass balance .* more than the solver's error"),
    "a leak that the residual excuses": (leak, {"residual": 1e26}, "mass balance .* more than the data"),
    "values out of bounds": (sharpen, {}, "maximum principle"),
    "the same, excused": (sharpen, {"residual": 1e26, "rounding": 1e26}, "maximum principle"),
    "values put back from far away": (lambda u: None, {"overshoot": 0.1}, "maximum principle"),
    "the same from a solver that excuses it": (
        lambda u: None,
        {"overshoot": 0.1, "residual": 1e26},
        "maximum principle",
    ),
    "NaN": (spoilt, {}, "NaN"),
}
ANYWHERE = [(setting, method) for setting in SETTINGS for method in METHODS]


@pytest.mark.sampled(every=7)
@pytest.mark.parametrize(("setting", "method"), ANYWHERE)
def test_each_check_fires(setting, method):
    assert pm.solve(problem(setting), **METHODS[method]).finished
    for spoil, claims, message in BREAKS.values():
        # Steps that follow their error shrink on a spoilt field, so there the first one is spoilt.
        with (
            broken(spoil, first=0 if method == "automatic" else 2, **claims),
            pytest.raises(pm.RunError, match=message),
        ):
            pm.solve(problem(setting), **METHODS[method])


def each_fires_in_some():
    for setting, method in ANYWHERE[::9]:
        test_each_check_fires(setting, method)


@pytest.mark.slow
def test_also_on_three_ranks():
    on_ranks(3, each_fires_in_some)


@pytest.mark.parametrize("step", [1e-3, 1, 1e6, 1e12])
def test_the_allowance_for_mass_does_not_grow_with_the_step(step):
    def drain(u):
        u[3] -= 0.01

    with broken(drain, first=0, rounding=1e3 * step + 1), pytest.raises(pm.RunError, match="mass balance"):
        pm.solve(problem("box"), end=step, step=step)


@pytest.mark.parametrize("method", ["implicit", "explicit", "bdf2", "rkl2"])
@pytest.mark.parametrize("setting", ["open box", "flux", "reaction"])
def test_the_bounds_do_not_depend_on_the_result(setting, method):
    # Two fields with the same range, whose solutions have other extremes.
    wavy = np.tile([0.2, 0.8], 12)
    first, second = (pm.solve(replace(problem(setting), initial=u), **METHODS[method]) for u in (wavy, np.sort(wavy)))
    assert first.summary["max"] < second.summary["max"] - 0.01
    assert first.summary["bounds"] == pytest.approx(second.summary["bounds"], rel=1e-9)


def test_a_flux_moves_the_bound_by_what_it_puts_into_one_cell():
    bounds = pm.solve(replace(problem("flux"), initial=0.5), end=0.1, step=0.01).summary["bounds"]
    assert bounds == pytest.approx({"lower": 0.5, "upper": 0.5 + 0.3 * 0.1 / GRID.h})


def test_a_bound_that_blows_up_does_not_begin_anew_from_u():
    # y' = y² blows up at t = 1, and the walls keep u from that.
    cooled = pm.Problem(grid=GRID, domain=pm.Domain(), operator=pm.Laplacian(), initial=1, reaction=np.square)
    summary = pm.solve(cooled, end=2, step=0.05).summary
    assert summary["max"] < 1e-3 and summary["bounds"]["lower"] == 0 and summary["bounds"]["upper"] > 1e300


@pytest.mark.parametrize("step", [1e11, 1e13])
def test_one_very_long_step_drains_a_basin(step):
    rain, leakance = 4e-8, 1e-6 / 0.15
    basin = pm.Problem(
        grid=pm.Grid(0, 6000, 60), domain=pm.Domain(walls=pm.Neumann(0)), operator=pm.Laplacian(coefficient=2e-4 / 0.3),
        phi=pm.Power(2), initial=30.0, source=rain, reaction=lambda u, x, t: leakance * (x < 100) * (25 - u),
    )  # fmt: skip
    assert pm.solve(basin, end=step, step=step).gather()[0] == pytest.approx(25 + 60 * rain / leakance, abs=2e-3)


@pytest.mark.slow
def test_a_step_that_is_lost_to_rounding_is_not_silent():
    operator = pm.Laplacian(conductivity=lambda x: np.where(abs(x - 0.5) < 0.05, 1e-15, 1))
    with pytest.raises(pm.RunError, match="shorter"):
        pm.solve(
            pm.Problem(grid=GRID, domain=pm.Domain(walls=pm.Neumann(0)), operator=operator, initial=np.square),
            end=1e20,
            step=1e20,
        )


@pytest.mark.parametrize("transfer", [1e-12, 1])
def test_a_residual_that_may_hide_a_weak_wall_warns(transfer):
    walled = replace(problem("walls"), domain=pm.Domain(walls=pm.Robin(transfer, 1)))
    with broken(lambda u: None, residual=1.0):
        assert ("rounding hides" in str(pm.solve(walled, **TIMED).summary["warnings"])) == (transfer < 1)


@pytest.mark.parametrize("method", ["theta", "bdf2"])
@pytest.mark.parametrize("phi", [pm.Linear(), pm.Stefan(0.3, solid=1)])
def test_ponds_keep_their_mass_in_a_run_of_any_length(phi, method):
    x = GRID.centres[0]
    ponds = pm.Domain(inside=abs(x - 0.5) > 0.03, walls=pm.Neumann(0))
    solution = pm.solve(
        pm.Problem(grid=GRID, domain=ponds, operator=pm.Laplacian(), phi=phi, initial=x), end=1e18, method=method
    )
    assert [solution.gather()[part].mean() for part in (x < 0.47, x > 0.53)] == pytest.approx([11 / 48, 37 / 48])


def test_one_very_long_step_fills_a_dry_strip():
    strip = pm.Problem(
        grid=pm.Grid(0, 1, 200),
        domain=pm.Domain(walls=pm.Dirichlet(1)),
        operator=pm.Laplacian(),
        phi=pm.Power(2),
        initial=0,
    )
    assert pm.solve(strip, end=1e12, step=1e12).gather() == pytest.approx(1)
