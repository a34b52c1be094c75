"""Newton's method arrives on domains too, with or without a reaction."""

import numpy as np
import pytest

import parpme as pm
from tests.launch import on_ranks
from tests.tools import box

STAIRS = np.linspace(-1, 2, 400)
PHIS = [
    pm.Power(0.2), pm.Power(4), pm.Stefan(0.5), pm.Stefan(0.3, solid=2), pm.Table(STAIRS, np.round(STAIRS**3, 1)),
    lambda u: np.cbrt(u - 0.5) * (abs(u - 0.5) > 0) + np.maximum(u - 0.8, 0),
]  # fmt: skip


def hard_step(seed):
    rng = np.random.default_rng(seed)
    grid = box([(300,), (41, 36), (12, 9, 10)][seed % 3], h=0.1)
    x, radius = np.meshgrid(*grid.centres, indexing="ij"), rng.uniform(0.8, 1.5) * grid.upper[-1]
    inside = [None, lambda *x: sum(c * c for c in x) < radius**2, rng.random(grid.cells) < 0.8][rng.integers(3)]
    k = [None, 10 ** rng.uniform(-3, 3, grid.cells), 1.0 * (np.sin(5 * x[0]) > -0.7)][rng.integers(3)]
    phi, other = (PHIS[i] for i in rng.permutation(len(PHIS))[:2])
    walls, operator = [pm.Dirichlet(1), pm.Neumann(0), pm.Robin(3, 0.9)][rng.integers(3)], pm.Laplacian(conductivity=k)
    is_sum = rng.random() < 0.3 and not isinstance(walls, pm.Robin)
    definition = "regional" if is_sum and isinstance(walls, pm.Neumann) else "restricted"
    reaction = [None, None, lambda u: -np.sqrt(np.maximum(u, 0)), lambda u: -u / (1e-8 + u)][rng.integers(4)]
    domain, dt = pm.Domain(inside=inside, walls=walls, nonlocal_=definition), 10 ** rng.uniform(-3, 1.5)
    start = [1.0 * (x[0] < 0), rng.random(grid.cells)][rng.integers(2)]
    whole = operator + pm.FractionalLaplacian(1.3, phi=other) if is_sum else operator
    problem = pm.Problem(grid=grid, domain=domain, operator=whole, phi=phi, initial=start, reaction=reaction)
    solution = pm.solve(problem, end=2 * dt, step=dt)
    summary = solution.summary
    assert not summary["rejected_steps"] and summary["newton_iterations"] < 300, (seed, summary["newton_iterations"])
    assert 0 <= summary["min"] <= summary["max"] <= 1
    assert abs(summary["mass"]["defect"]) < 1e-5 * grid.size * grid.cell_volume


@pytest.mark.sampled(every=8)
@pytest.mark.parametrize("seed", range(45))
def test_no_step_is_retried(seed):
    hard_step(seed)


def several():
    for seed in range(100, 109):
        hard_step(seed)


@pytest.mark.slow
def test_nor_on_three_ranks():
    on_ranks(3, several)
