"""On random domains, the steps and each wall's flow are those of a dense reference."""

import numpy as np
import pytest

import parpme as pm
from tests import domain_reference as dense
from tests.launch import on_ranks
from tests.tools import box

PHIS = [
    (pm.Linear(), lambda u: u),
    (pm.Power(2), lambda u: u * abs(u)),
    (pm.Table([0, 0.5, 0.8, 3], [0, 1, 1.1, 3]), lambda u: np.interp(u, [-3, 0.5, 0.8, 25], [-6, 1, 1.1, 22])),
    (lambda u: u + u**3, lambda u: u + u**3),
]


def condition(rng):
    """A wall for the package, and for the reference."""
    a, b, c = rng.uniform(0.2, 1, 3)

    def data(*point):
        return a + 0.2 * np.sin(b * sum(point[:-1]) + 20 * c * point[-1])

    def transfer(*point):
        return 10 * b * (1.5 + np.cos(point[0] + 30 * point[-1]))

    return [
        (pm.Dirichlet(data), (data, None, None)),
        (pm.Dirichlet(a), (lambda *_: a, None, None)),
        (pm.Neumann(data), (None, data, None)),
        (pm.Neumann(0), (None, None, None)),
        (pm.Robin(transfer, data), (data, None, transfer)),
        (pm.Robin(5 * b, a), (lambda *_: a, None, lambda *_: 5 * b)),
    ][rng.integers(6)]


def draw(seed, reaction=None):
    """A problem with its options, and the reference's field, flows, and tightest and widest bounds."""
    rng = np.random.default_rng(seed)
    kind = ["local", "local", "restricted", "regional", "spectral", "sum"][seed % 6]
    dimension = 1 + seed // 6 % 3
    grid = box([rng.integers(*[(12, 30), (6, 11), (4, 6)][dimension - 1]) for _ in range(dimension)])
    middle, half = (np.add(grid.upper, grid.lower) / 2), np.subtract(grid.upper, grid.lower) / 2
    ball = None
    if kind != "spectral" and rng.random() < 0.6:
        ball = middle + 0.3 * half * rng.uniform(-1, 1, dimension), rng.uniform(0.9, 1.2) * half.min()
    inside = ball and (lambda *x: sum((c - m) ** 2 for c, m in zip(x, ball[0])) < ball[1] ** 2)
    periodic = tuple(np.flatnonzero(rng.random(dimension) < 0.3)) if kind == "local" and not ball else ()
    names = [f"{'xyz'[a]}_{side}" for a in range(dimension) if a not in periodic for side in ("lower", "upper")]
    names += ["edge"] * bool(ball)

    def k(*x):
        return np.exp(np.sin(3 * x[0] + x[-1])) * (np.cos(7 * x[0]) > -0.8)

    medium = {"k": k} if kind != "spectral" and rng.random() < 0.5 else {}
    cell_values = k(*np.meshgrid(*grid.centres, indexing="ij")) if medium else None
    (phi, formula), theta, alpha = PHIS[rng.integers(4)], rng.choice([0, 0.5, 1, 1]), rng.uniform(0.4, 1.9)
    if kind == "local":
        conditions = {name: condition(rng) for name in names}
        domain = pm.Domain(
            inside=inside, periodic=["xyz"[a] for a in periodic], **{n: c[0] for n, c in conditions.items()}
        )
        walls = dense.Walls(grid, {name: c[1] for name, c in conditions.items()}, ball, periodic)
        operator = pm.Laplacian(conductivity=medium.get("k"))
        terms = [(dense.laplacian(walls, **medium), formula, theta)]
    else:
        definition, g = "restricted" if kind == "sum" else kind, rng.uniform(0, 1)
        domain = pm.Domain(inside=inside, nonlocal_=definition, walls=None if kind == "regional" else pm.Dirichlet(g))
        walls = dense.Walls(grid, dict.fromkeys(names, (lambda *_: g, None, None)), ball)
        operator = pm.FractionalLaplacian(alpha, conductivity=cell_values)
        terms = [(dense.fractional(walls, alpha, definition, lambda t: g, **medium), formula, theta)]
        if kind == "sum":
            second, own_theta = PHIS[rng.integers(4)], 1 if theta else rng.choice([0, 1])
            second = second if own_theta and second[0] is not phi else PHIS[0] if phi is not PHIS[0][0] else PHIS[1]
            operator += pm.Laplacian(phi=second[0], theta=own_theta)
            terms.append((dense.laplacian(walls), second[1], own_theta))
    if kind == "spectral" and theta < 1:
        terms[0][0].unwalled = terms[0][0].diagonal(0)
    u, source = rng.uniform(0, 1, grid.cells), rng.choice([0.0, 2.0])
    times = np.arange(4) * (0.05 if all(term[2] == 1 for term in terms) else 2e-4)
    problem = pm.Problem(
        grid=grid, domain=domain, operator=operator, phi=phi, initial=u, source=source or None, reaction=reaction
    )
    options = {"time_grid": times, "theta": theta, "tolerance": 1e-12, "backend": rng.choice(["auto", "auto", "aij"])}
    data = walls, terms, u, times, source, *filter(None, [reaction])
    is_uneven = any(term[2] < 1 for term in terms) or any(flux for _, flux, _ in walls.kinds.values())
    return problem, options, *dense.steps(*data), dense.bounds(*data), dense.bounds(*data, widest=is_uneven)


def agrees(seeds, reaction=None):
    for seed in seeds:
        problem, options, expected, inflows, tightest, widest = draw(seed, reaction)
        solution = pm.solve(problem, **options)
        np.testing.assert_allclose(solution.gather(), expected, rtol=0, atol=1e-8, err_msg=f"seed {seed}")
        summary = solution.summary
        found = {name: wall["inflow"] for name, wall in summary["walls"].items()}
        assert found == pytest.approx(dict.fromkeys(found, 0) | inflows, abs=1e-8), seed
        assert summary["mass"]["outflow"] == pytest.approx(-sum(inflows.values()), abs=1e-8)
        assert (summary["min"], summary["max"]) == pytest.approx((np.nanmin(expected), np.nanmax(expected)), abs=1e-8)
        lower, upper = summary["bounds"].values()
        assert lower - 1e-8 <= np.nanmin(expected) <= np.nanmax(expected) <= upper + 1e-8
        assert widest[0] - 1e-7 < lower < tightest[0] + 1e-7 and tightest[1] - 1e-7 < upper < widest[1] + 1e-7, seed
        assert abs(summary["mass"]["defect"]) < 1e-9
        # The conductivity has bands that are thinner than these cells, and the data have kinks where axes wrap.
        assert all("no effect" in text or "thinner than a cell" in text for text in summary["warnings"])


@pytest.mark.sampled(every=13)
@pytest.mark.parametrize("seed", range(108))
def test_steps_are_those_of_the_dense_reference(seed):
    agrees([seed])


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_also_on_several_ranks(ranks):
    on_ranks(ranks, agrees, list(range(100 * ranks, 100 * ranks + 24)))
