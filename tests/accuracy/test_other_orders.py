"""A method from outside the package gets an estimate and meets an accuracy, at second or third order."""

from dataclasses import replace

import numpy as np
import pytest

import parpme as pm
from parpme.solvers.stage import Outcome, Work
from parpme.stepping.method import Estimate, Method, Trial
from parpme.stepping.methods.registry import METHODS
from tests.accuracy.test_twins import diffused, insulated, ratio

WEIGHTS = {2: [-1, 2], 3: [1 / 2, -4, 9 / 2]}
"""By the order, those that extrapolate 1, 2, ... steps of backward Euler to infinitely many."""


class Extrapolated(Method):
    """Extrapolated backward Euler, in a closed box. It is not monotone, and has the default estimate of first order."""

    final_order = 2

    @classmethod
    def global_order(cls, equation):
        return cls.final_order

    def extrapolation(self, order, history, state, step):
        u, residual = np.zeros_like(history.now), 0.0
        for count, weight in enumerate(WEIGHTS[order], 1):
            part = history.now
            for _ in range(count):
                stage, part = self.stage(part, step.dt / count, history, state, step), np.empty_like(u)
                residual += abs(weight) * self.solver.solve(stage, [], part).outcome.residual
            u += weight * part
        return u, residual

    def advance(self, history, state, step):
        new = history.release_spare()
        new[:], residual = self.extrapolation(self.final_order, history, state, step)
        return Trial(new, [Outcome(*self.system.mesh.extremes(new), residual=residual)], Work(newton=1), self)


class Doubled(Extrapolated):
    """The same with an estimate of its own order, from two steps of half the length."""

    def advance(self, history, state, step):
        half = replace(step, dt=step.dt / 2)
        middle = type(history)(self.system.mesh, [self.extrapolation(self.order, history, state, half)[0]], [], 1)
        self.finer = self.extrapolation(self.order, middle, state, half)[0]
        return super().advance(history, state, step)

    def estimate(self, history, step, trial, centre):
        distance = self.system.mesh.distance
        return Estimate(distance(trial.u - self.finer), distance(trial.u, centre), distance(trial.u - history.now))


KINDS = {
    "second": Extrapolated,
    "third": type("Third", (Extrapolated,), {"final_order": 3}),
    "third, with its own estimate": type("Third", (Doubled,), {"order": 3, "final_order": 3}),
}
WAVE = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
END = 12


@pytest.fixture(params=KINDS)
def kind(request, monkeypatch):
    monkeypatch.setitem(METHODS, "other", KINDS[request.param])
    return KINDS[request.param]


@pytest.mark.parametrize("options", [{"step": END / 12}, {"time_tolerance": 3e-3}])
def test_its_error_is_estimated(kind, options):
    solution = pm.solve(insulated(WAVE), end=END, method="other", tolerance=1e-12, error_estimate=True, **options)
    assert 0.5 < ratio(solution, diffused(WAVE, END)) < 2


@pytest.mark.slow
def test_it_meets_an_accuracy(kind):
    accuracy, exact = 1e-6 if kind.final_order > kind.order + 1 else 1e-3, diffused(WAVE, END)
    solution = pm.solve(insulated(WAVE), end=END, method="other", accuracy=accuracy)
    assert abs(solution.gather() - exact).sum() / abs(exact).sum() < 1.5 * accuracy
    assert not solution.summary["warnings"]
