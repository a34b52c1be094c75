"""The paper's theorem on fully discrete schemes, on random problems, and the bounds that runs report."""

from dataclasses import replace

import numpy as np
import pytest

import parpme as pm
from tests.launch import on_ranks
from tests.tools import BOUNDARIES, box, noise


def random_scheme(seed):
    """A problem without data, and options whose steps are within the CFL limit for |u| ≤ 1.5."""
    random = np.random.default_rng(seed)
    n = 1 + seed % 3
    grid = box(tuple(random.integers(3, [30, 12, 7][n - 1], n)), random.choice(BOUNDARIES))
    alpha, oblique = random.uniform(0.1, 1.95), grid.boundary != "reflect"
    makers = [
        pm.Laplacian,
        lambda **keys: pm.FractionalLaplacian(alpha, **keys),
        lambda **keys: pm.Relativistic(alpha, 1.0, **keys),
        lambda **keys: pm.Tempered(alpha, 1.0, method="midpoint" if n < 3 else "lagrange", horizon=1.1, **keys),
        lambda **keys: pm.Diffusion(random.normal(size=(n, 2)) if oblique else np.eye(n)[:, :1], **keys),
        lambda **keys: pm.Jumps(random.normal(size=(2, n)) * (1 if oblique else np.eye(n)[0]), [1, 3], **keys),
    ]
    # Each φ with its Lipschitz constant; fast diffusion's is that of its chord over ε = 0.01.
    phis = [
        (pm.Linear(), 1), (pm.Power(2), 3), (pm.Power(0.5), 10), (pm.Stefan(0.3, 2, 0.5), 2),
        (pm.Table([-1, 0, 0.2, 0.6, 1], [0, 1, 1, 3, 3]), 5), (np.tanh, 1),
    ]  # fmt: skip
    terms, rate = [], 0.0
    for _ in range(random.integers(1, 3)):
        (phi, lipschitz), theta = phis[random.integers(len(phis))], random.choice([0, 0.3, 0.5, 1, 1])
        terms.append(makers[random.integers(len(makers))](phi=phi, theta=theta))
        rate += (1 - theta) * lipschitz * terms[-1].discretise(grid).total
    times = np.cumsum([0, *random.uniform(0.3, 0.99, 4) * min(0.1, 1 / (rate + 1e-9))])
    return pm.Problem(grid=grid, operator=sum(terms), initial=0.0), {
        "time_grid": times,
        "tolerance": 1e-12,
        "epsilon": 0.01,
    }


def broken_properties(problem, options, seed):
    """Which parts of the theorem fail for random data, with constant sources."""
    grid, random, span = problem.grid, np.random.default_rng(seed), options["time_grid"][-1]

    def run(start, force):
        solution = pm.solve(replace(problem, initial=start, source=lambda x, *_: force.flat[0] + 0 * x), **options)
        return solution.gather(), solution.summary["mass"]["outflow"] / grid.cell_volume

    u0, v0 = random.uniform(-1, 1, (2, *grid.cells))
    f, g = (np.full(grid.cells, value) for value in random.uniform(-1, 1, 2))
    (u, outflow), (v, _), (above, _) = run(u0, f), run(v0, g), run(np.maximum(u0, v0), np.maximum(f, g))
    slack = 1e-8
    holds = {
        "monotonicity": (above >= np.maximum(u, v) - slack).all(),
        "L1 stability": np.abs(u).sum() <= np.abs(u0).sum() + span * np.abs(f).sum() + slack,
        "L∞ stability": np.abs(u).max() <= np.abs(u0).max() + span * np.abs(f).max() + slack,
        "conservation": abs(u.sum() + outflow - u0.sum() - span * f.sum()) < slack
        and (grid.boundary == "exterior" or not outflow),
        "L1 contraction": (u - v).clip(0).sum() <= (u0 - v0).clip(0).sum() + span * (f - g).clip(0).sum() + slack,
    }
    return {name for name, true in holds.items() if not true}


@pytest.mark.sampled(every=29)
@pytest.mark.parametrize("seed", range(60))
def test_the_theorem(seed):
    assert not broken_properties(*random_scheme(seed), seed)


def theorem_for_some_seeds():
    for seed in range(100, 109):
        test_the_theorem(seed)


@pytest.mark.slow
def test_the_theorem_on_3_ranks():
    on_ranks(3, theorem_for_some_seeds)


def test_the_properties_fail_beyond_the_cfl_limit(monkeypatch):
    problem = pm.Problem(grid=box((9, 8), "periodic"), operator=pm.Laplacian(), initial=0.0)
    options = {"time_grid": np.arange(5) * 2 * 0.25**2 / 4, "theta": 0}
    with monkeypatch.context() as patch:
        patch.setattr("parpme.system.system.step_limit", lambda *_: np.inf)
        with pytest.raises(pm.RunError, match="maximum principle"):  # A run notices by itself.
            broken_properties(problem, options, 0)
    # Settings refuse an unstable θ; go round that to see what the refusal protects from.
    monkeypatch.setattr("parpme.system.equation.STABLE_THETA", 0)
    assert broken_properties(problem, options | {"monotone": False}, 0) == {
        "monotonicity", "L1 stability", "L∞ stability", "L1 contraction"
    }  # fmt: skip


def test_monotone_false_says_what_lapses():
    problem = pm.Problem(grid=box((21,)), operator=pm.Laplacian(), initial=np.eye(21)[10])
    summary = pm.solve(problem, end=1, step=1, theta=0.5, monotone=False).summary
    assert summary["min"] < -0.1 and not summary["monotone"] and "not guaranteed" in " ".join(summary["warnings"])
    assert abs(summary["mass"]["defect"]) < 1e-8
    with pytest.raises(pm.InputError, match="unstable"):
        pm.solve(problem, end=1, step=1, theta=0.4, monotone=False)


def test_a_wrong_outflow_fails_the_run(monkeypatch):
    monkeypatch.setattr("parpme.terms.operators.operator.Operator.outflow", lambda *_: 0.0)
    with pytest.raises(pm.RunError, match="mass balance"):
        pm.solve(pm.Problem(grid=box((9,)), operator=pm.FractionalLaplacian(1), initial=1.0), end=0.1, step=0.1)


@pytest.mark.parametrize("theta", [0, 0.5, 1])
@pytest.mark.parametrize("operator", [pm.Laplacian(), pm.Tempered(1.0, 30.0)])
def test_nonnegative_data_stay_nonnegative_exactly(operator, theta):
    grid = box((40, 30))
    problem = pm.Problem(grid=grid, operator=operator, phi=pm.Power(3), initial=lambda x, y: x * x + y * y < 0.5)
    lowest = []
    pm.solve(problem, end=0.05, theta=theta, tolerance=1e-4, callback=lambda s: lowest.append(s.local.min()))
    assert min(lowest) >= 0


@pytest.mark.parametrize("alpha", [1.0, 2.0])
def test_the_solver_error_bound_holds(alpha):
    grid = box((30, 24))
    problem = pm.Problem(grid=grid, operator=pm.FractionalLaplacian(alpha), phi=pm.Power(3), initial=noise(grid))
    loose, tight = (pm.solve(problem, end=0.5, step=0.1, tolerance=tolerance) for tolerance in (1e-2, 1e-13))
    distance = np.abs(loose.gather() - tight.gather()).sum() * grid.cell_volume
    assert 1e-5 < distance <= loose.summary["solver_error_bound"] < 100 * distance


@pytest.mark.parametrize("operator", [pm.Laplacian(), pm.FractionalLaplacian(1.0)])
def test_the_outflow_is_the_distance_to_a_far_larger_box(operator):
    def run(half):
        problem = pm.Problem(
            grid=pm.Grid(-half, half, 16 * half), operator=operator, phi=pm.Power(2), initial=lambda x: abs(x) < 1
        )
        return pm.solve(problem, end=2, step=0.1, tolerance=1e-11)

    small, large = run(2), run(512)
    distance = np.abs(large.gather() - np.pad(small.gather(), 8 * 510)).sum() / 8 + large.summary["mass"]["outflow"]
    assert small.summary["mass"]["outflow"] == pytest.approx(distance, rel=1e-7)
    assert "larger box" in small.summary["warnings"][0] and not large.summary["warnings"]
