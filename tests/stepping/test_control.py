"""Rules of the step control that only unusual runs need. Each test fails without its rule."""

import numpy as np
import pytest

import parpme as pm
from parpme.model.formula import Formula
from parpme.solvers.stage import Work
from parpme.stepping.method import Trial
from parpme.stepping.methods.registry import METHODS, STEADY_METHOD

ROD = pm.Grid(0, 1, 8)


def problem(grid=ROD, **data):
    return pm.Problem(grid=grid, **{"operator": pm.Laplacian()} | data)


def test_the_first_explicit_step_is_not_cut_to_the_limit_for_all_that_a_source_will_ever_add():
    """That limit would be below the rounding of t."""
    filling = problem(phi=pm.Power(8), source=1.0, initial=0.0)
    solution = pm.solve(filling, start=1e4, end=1e4 + 100, theta=0, callback=lambda s: s.step == 2)
    assert solution.time > 1e4 + 0.05


def test_output_times_close_together_cost_a_few_steps_each():
    decay, times = problem(initial=np.sin), np.arange(1, 10) / 50
    single, double = (pm.solve(decay, end=0.2, times=t).step for t in (times, np.sort([*times, *(times + 1e-12)])))
    assert double <= single + 2 * len(times)


def test_a_wall_that_creeps_up_from_rest_is_not_chased():
    domain = pm.Domain(walls=pm.Dirichlet(lambda x, t: t**3 + 0 * x))
    solution = pm.solve(problem(pm.Grid(0, 1, 32), initial=0.0, domain=domain), end=1)
    odd = np.pi * np.arange(1, 999, 2)  # Each mode solves a' = -k² a - 3 t².
    lag = (8 / odd**2 * (3 / odd**2 - 6 / odd**4 + 6 / odd**6)).sum()
    assert solution.step < 200 and solution.gather().mean() == pytest.approx(1 - lag, rel=0.01)


def test_bdf2_begins_anew_after_a_tiny_step():
    porous = problem(initial=np.sin, phi=pm.Power(2))
    found = pm.solve(porous, method="bdf2", time_grid=[0, 0.01, 0.01 + 1e-14, 0.02])
    np.testing.assert_allclose(found.gather(), pm.solve(porous, end=0.02, step=0.01).gather(), rtol=1e-6)


def test_a_bold_step_towards_a_steady_state_that_fails_is_taken_back(monkeypatch):
    failures = []

    class Timid(METHODS[STEADY_METHOD]):
        most_halvings = 3

        def advance(self, history, state, step):
            is_first = not failures and step.dt > 400 * state.last_step > 0
            if is_first or (state.step in failures and step.dt > 20 * state.last_step):
                failures.append(state.step)
                return Trial(history.now, [], Work(), self)
            return super().advance(history, state, step)

    monkeypatch.setitem(METHODS, STEADY_METHOD, Timid)
    solution = pm.solve(problem(phi=pm.Power(5), initial=1.0), end="steady")
    assert failures and solution.summary["max"] < 1e-6


def test_steps_that_are_swamped_by_rounding_still_find_a_steady_state():
    """A weak sink sets the mean, and a strong source the shape."""
    grid = pm.Grid(0, 1, 256, "periodic")
    driven = problem(
        grid, operator=pm.FractionalLaplacian(1.8), source=lambda x, t: 100 * np.sin(2 * np.pi * x),
        reaction=lambda u: 1e-7 * (1 - u), initial=0.0,
    )  # fmt: skip
    solution = pm.solve(driven, end="steady")
    assert solution.gather().mean() == pytest.approx(1, abs=1e-4) and not solution.summary["warnings"]


def test_a_loose_solver_does_not_loosen_the_steps():
    wave = problem(pm.Grid(0, 2 * np.pi, 8, "periodic"), initial=np.sin)
    loose, tight = (pm.solve(wave, end=1, tolerance=tolerance).step for tolerance in (1e-3, 1e-8))
    assert loose > 0.8 * tight


def test_the_faint_tail_of_a_coming_pulse_does_not_either():
    def until(source):
        data = problem(pm.Grid(0, 2 * np.pi, 8, "periodic"), initial=np.sin, source=source)
        return pm.solve(data, end=100, times=[2], callback=lambda s: s.time >= 2).gather()

    np.testing.assert_allclose(until(Formula("exp(-(t - 2.9)^2 * 25) * sin(x)", "xt")), until(None), rtol=0.02)


def test_long_rkl2_steps_follow_a_moving_value_in_cells_close_to_a_wall():
    domain = pm.Domain(inside=lambda x: x < 0.8125 + 0.02 / 8, walls=pm.Dirichlet(lambda x, t: t + 0 * x))
    solution = pm.solve(problem(domain=domain, initial=0.0), end=2, step=0.25, method="rkl2")
    reference = pm.solve(problem(domain=domain, initial=0.0), end=2, step=0.25)  # Exact, once u is linear in t.
    assert solution.gather()[6] == pytest.approx(reference.gather()[6], abs=2e-4)


def test_a_strong_pole_of_the_source_is_passed():
    """Even a step of one rounding of t would hide too much of it."""
    pole = problem(pm.Grid(0, 1, 2, "periodic"), initial=0.0, source=Formula("abs(t - 0.5)^-0.9", "xt"))
    solution = pm.solve(pole, end=1)
    np.testing.assert_allclose(solution.gather(), 20 * 0.5**0.1, rtol=0.05)
    assert "pole" in " ".join(solution.summary["warnings"])
