"""Leaving out the cells where nothing happens changes no answer."""

import functools
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import parpme as pm
from parpme.distributed import timing
from parpme.distributed.communicator import Communicator
from parpme.solvers import cropping, jacobian
from tests.launch import on_ranks, parpme
from tests.reference import second_difference
from tests.tools import BOUNDARIES, box

SIZES = [(701,), (131, 97), (160, 23), (53, 41, 37)]
U = np.linspace(0, 3, 31)
PHIS = [
    (pm.Power(2), np.square),
    (pm.Power(2.5), lambda u: np.abs(u) ** 2.5),
    (pm.Stefan(0.4), lambda u: np.maximum(u - 0.4, 0)),
    (pm.Table(U, U * U), lambda u: np.interp(u, U, U * U)),
    (pm.Linear(), lambda u: u),
    (lambda u: np.maximum(u - 0.3, 0) ** 2, lambda u: np.maximum(u - 0.3, 0) ** 2),
]


def cropping_from(cells):
    return patch.object(cropping, "CROPPING", replace(cropping.CROPPING, fewest_cells=cells))


def single_precision_from(cells):
    return patch.object(jacobian, "KRYLOV", replace(jacobian.KRYLOV, fewest_single=cells))


def laplacian(grid):
    parts = [sparse.csr_matrix(second_difference(n, grid.boundary)) for n in grid.cells]
    return functools.reduce(lambda a, b: sparse.kronsum(b, a), parts) / grid.h**2


def blob(grid, random, anywhere):
    """Some rough values in a small ball."""
    centre = np.array(grid.cells) * random.uniform(*((0, 1) if anywhere else (0.4, 0.6)), grid.dimension)
    distance = sum((i - c) ** 2 for i, c in zip(np.indices(grid.cells), centre))
    return (distance < random.uniform(2, 5) ** 2) * random.uniform(0.5, 1, grid.cells)


def drawn(seed):
    random = np.random.default_rng(seed)
    grid, (phi, plain) = box(SIZES[seed % 4], BOUNDARIES[seed // 4 % 3]), PHIS[random.integers(len(PHIS))]
    start = blob(grid, random, seed % 5 < 2)
    if isinstance(phi, pm.Stefan):  # Ice that is partly thawed is at rest too.
        start = np.maximum(start, random.uniform(0, 0.4, grid.cells))
    rate, source = np.zeros(grid.cells), None
    if seed % 3 == 0:
        cell = tuple(random.integers(n // 3, 2 * n // 3) for n in grid.cells)
        rate[cell], centre = 1.0, [x[i] for x, i in zip(grid.centres, cell)]

        def source(*x):
            return functools.reduce(np.logical_and, [np.abs(a - c) < grid.h / 2 for a, c in zip(x, centre)]) * 1.0

    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=phi, initial=start, source=source)
    return problem, plain, rate.ravel()


def share_of_work(problem, **options):
    """A solution, and the share of the cells that its operator was applied to."""
    before = timing.work["cells"]
    solution = pm.solve(problem, **options)
    cells = Communicator.of().sum(timing.work["cells"] - before)[0]
    return solution, cells / (solution.summary["operator_applications"] * problem.grid.size)


def explicit_steps_are_exact(seeds):
    shares = []
    for seed in seeds:
        problem, phi, rate = drawn(seed)
        matrix, u, step = laplacian(problem.grid), problem.initial.ravel(), problem.grid.h**2 / 20
        for _ in range(25):
            u = u + step * (matrix @ phi(u) + rate)
        solution, share = share_of_work(problem, end=25 * step, step=step, theta=0)
        np.testing.assert_allclose(solution.gather().ravel(), u, rtol=0, atol=1e-7 if rate.any() else 1e-14)
        assert solution.summary["mass"]["final"] == pytest.approx(u.sum() * problem.grid.cell_volume, rel=1e-7)
        assert (solution.summary["min"], solution.summary["max"]) == pytest.approx((u.min(), u.max()), abs=1e-7)
        shares.append(share)
    assert np.median(shares) < 0.3


def implicit_steps_solve_their_equations(seeds):
    """By L1 contraction the residual bounds the error."""
    shares = []
    for seed in seeds:
        problem, phi, rate = drawn(seed)
        matrix, step = laplacian(problem.grid), problem.grid.h**2 * 10 ** (seed % 7 / 2 - 1.5)
        fields = [problem.initial.ravel()]
        with cropping_from(0), single_precision_from(seed % 2 * 10**9):
            shares.append(
                share_of_work(
                    problem, end=5 * step, step=step, tolerance=1e-10,
                    callback=lambda solution, fields=fields: fields.append(solution.gather().ravel()),
                )[1]
            )  # fmt: skip
        assert len(fields) == 6
        for old, new in zip(fields, fields[1:]):
            residual = new - old - step * (matrix @ phi(new) + rate)
            assert np.abs(residual).sum() < 2e-9 * old.sum() + 1e-6 * step * rate.sum(), seed
    assert min(shares) < 0.2 and np.median(shares) < 1


@pytest.mark.slow
@pytest.mark.parametrize("check", [explicit_steps_are_exact, implicit_steps_solve_their_equations])
def test_against_sparse_matrices(check):
    check(range(24))
    on_ranks(3, check, range(24, 36))


def with_everything_else():
    """The assembled backend skips nothing in explicit stages, and no solver does on a small grid."""
    grid = pm.Grid((-6, -5), (6, 5), (96, 80))
    disc = pm.Domain(inside=lambda x, y: x * x + y * y < 23, walls=pm.Dirichlet(lambda x, y, t: (x > 4) * 20 * t))
    for changes in [
        {"domain": disc},
        {"domain": pm.Domain(inside=disc.inside)},
        {"domain": pm.Domain(x_lower=pm.Neumann(3), y_upper=pm.Robin(2, 1))},
        {"domain": pm.Domain(walls=pm.Neumann(0)), "phi": pm.Stefan(0.3)},
        {"operator": pm.Diffusion([[1, 0.5], [0, 1]])},
        {"reaction": lambda u: 3 * u * (1 - u)},
        {"source": lambda x, y, t: np.maximum(1 - (x - 3 + 30 * t) ** 2 - y * y, 0) ** 3},
        {"grid": pm.Grid(grid.lower, grid.upper, grid.cells, exterior=273.15),
         "phi": pm.Table([0, 273.4, 275], [0, 0, 2]),
         "initial": lambda x, y: 273.15 + np.maximum(1 - x * x - y * y, 0)},
    ]:  # fmt: skip
        plain = {"grid": grid, "operator": pm.Laplacian(), "phi": pm.Power(2)}
        problem = pm.Problem(**plain | {"initial": lambda x, y: np.maximum(1 - x * x - y * y, 0)} | changes)
        for time in ({"theta": 0, "step": 5e-4}, {"theta": 0.5, "step": 1e-3}, {"method": "rkl2", "step": 2.5e-3},
                     {"method": "bdf2", "step": 2.5e-3}):  # fmt: skip
            expected = pm.solve(problem, end=0.01, backend="aij", tolerance=1e-11, **time)
            with cropping_from(0):
                found = pm.solve(problem, end=0.01, tolerance=1e-11, **time)
            np.testing.assert_allclose(
                found.gather(), expected.gather(), rtol=0, atol=1e-8, err_msg=f"{changes} {time}"
            )
            assert found.summary["mass"] == pytest.approx(expected.summary["mass"], abs=1e-7)


@pytest.mark.slow
def test_with_walls_shapes_sources_and_reactions():
    with_everything_else()
    on_ranks(3, with_everything_else)


def test_a_front_outgrows_its_box_and_the_users_snes_goes_along():
    grid = pm.Grid((-8, -8), (8, 8), 256)
    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=pm.Power(2), initial=lambda x, y: x * x + y * y < 1)
    options, sizes = {"end": 30.0, "step": 3.0}, []
    with pm.Simulation(problem, **options) as simulation:
        simulation.snes.setMonitor(lambda snes, *_: sizes.append(snes.getSolution().getSize()))
        simulation.ksp.setType("gmres")
        while not simulation.finished:
            simulation.step()
        assert simulation.ksp.getType() == "gmres"
    with cropping_from(10**9):
        expected = pm.solve(problem, **options).gather()
    np.testing.assert_allclose(simulation.solution.gather(), expected, rtol=0, atol=1e-6)
    assert sizes == sorted(sizes) and sizes[0] < 0.6 * grid.size and sizes[-1] == grid.size


def test_a_box_that_proves_too_small_is_widened():
    """φ is so flat at the largest value that the front goes further than its mean slope suggests."""
    grid = box((3000,))
    start = 1e4 * (np.arange(3000) == 1500)
    problem = pm.Problem(
        grid=grid, operator=pm.Laplacian(), phi=pm.Table([0, 0.1, 0.2, 1], [0, 0, 1, 1]), initial=start
    )
    with cropping_from(0):
        u = pm.solve(problem, end=100.0, step=100.0, tolerance=1e-12).gather()
    assert np.abs(u - start - 100 * laplacian(grid) @ np.interp(u, [0.1, 0.2], [0, 1])).sum() < 1e-7
    assert np.count_nonzero(u > 0.1) > 200


def test_scale_shows_the_imbalance(tmp_path):
    (tmp_path / "corner.toml").write_text(
        'grid = { lower = [0, 0], upper = [1, 1], cells = 64 }\noperator = { kind = "laplacian" }\n'
        'phi = { kind = "power", m = 2 }\ninitial = { expression = "x < 0.2 and y < 0.2" }\n'
        "time = { end = 1e-4, theta = 0 }\n"
    )
    table = parpme("scale", "corner.toml", "--ranks", "1,2", "--output", "study", cwd=tmp_path).stdout
    rows = np.genfromtxt(tmp_path / "study" / "scaling.csv", delimiter=",", names=True)
    assert "imbalance" in table and rows["imbalance"].tolist() == [1, 2]


@pytest.mark.parametrize("cells", [(1,), (16, 1), (1, 16), (4, 4, 1)])
def test_a_box_that_is_thinner_than_the_stencil(cells):
    grid, domain = pm.Grid((0,) * len(cells), cells, cells), pm.Domain(walls=pm.Dirichlet(1))
    problem = pm.Problem(grid=grid, domain=domain, operator=pm.Laplacian(), initial=0.0)
    swept, assembled = (pm.solve(problem, end=0.5, step=0.05, theta=0, backend=name) for name in ("stencil", "aij"))
    np.testing.assert_allclose(swept.gather(), assembled.gather(), rtol=1e-12)


def reactions_that_vanish_outside():
    """Each step solves its equation, by a sparse matrix, and takes less than the grid if the background is at rest."""
    for boundary, base, reaction, crops in [
        ("exterior", 0.0, lambda u, x, y, t: u * (1 - u), True),
        ("exterior", 0.0, lambda u, x, y, t: u * (1 + np.sin(x) * y * (1 + t) / 50 - u), True),
        ("reflect", 0.25, lambda u, x, y, t: (u - 0.25) * (1 - u), True),
        ("exterior", 0.0, lambda u, x, y, t: u * (1 - u) + 1e-9 * (x > 30), False),
        ("exterior", 0.0, lambda u, x, y, t: u * (1 - u) + 1e-3 * (t > 0.15), False),
    ]:
        grid = pm.Grid((0, 0), (38.25, 35.25), (153, 141), boundary)
        (x, y), matrix = np.meshgrid(*grid.centres, indexing="ij"), laplacian(grid)
        start, sizes = base + 0.7 * (np.hypot(x - 21, y - 15) < 1), []
        phi = pm.Table([0, 0.3, 2], [0, 0, 1.7]) if base else pm.Power(2)
        problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=phi, initial=start, reaction=reaction)
        with cropping_from(0), pm.Simulation(problem, end=0.3, step=0.1, tolerance=1e-11) as simulation:
            simulation.snes.setMonitor(lambda snes, *_, sizes=sizes: sizes.append(snes.getSolution().getSize()))
            old, gained = start, 0.0
            while not simulation.finished:
                simulation.step()
                new = simulation.solution.gather()
                added = 0.1 * reaction(new, x, y, simulation.time)
                diffused = 0.1 * (matrix @ phi(new.ravel())).reshape(new.shape)
                assert np.abs(new - old - diffused - added).sum() < 1e-8
                old, gained = new, gained + added.sum() * grid.h**2
        assert simulation.solution.summary["mass"]["reaction"] == pytest.approx(gained, rel=1e-7)
        assert (sizes[-1] < grid.size) == crops


@pytest.mark.without_estimate
def test_a_reaction_that_vanishes_at_the_background_keeps_cropping():
    reactions_that_vanish_outside()


@pytest.mark.slow
def test_reactions_are_cropped_on_ranks():
    on_ranks(3, reactions_that_vanish_outside)


@pytest.mark.without_estimate
@pytest.mark.parametrize("phi", [pm.Power(2), pm.Linear()])
def test_the_faintest_seed_grows(phi):
    """Neither the box nor single precision may pass over it. Backward Euler makes it 1/(1 - Δt) times larger."""
    grid = pm.Grid((0, 0), 400, 200)
    x, y = np.meshgrid(*grid.centres, indexing="ij")
    start = 0.5 * (np.hypot(x - 50, y - 50) < 10) + 1e-40 * (np.hypot(x - 300, y - 300) < 60)
    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=phi, initial=start, reaction=lambda u: u * (1 - u))
    with cropping_from(0):
        found = pm.solve(problem, end=2, step=0.2).gather()
    assert found[150, 150] == pytest.approx(1e-40 / 0.8**10, rel=1e-3, abs=0)


@pytest.mark.without_estimate
@pytest.mark.parametrize("fewest", [0, 10**9])
def test_long_steps_seed_no_empty_cell(fewest):
    """A front moves by a few diffusion lengths, and far beyond it u is exactly 0. So cropping goes on."""
    grid, sizes = pm.Grid((-8, -8), 8, 160), []
    x, y = np.meshgrid(*grid.centres, indexing="ij")
    start = np.maximum(1 - x * x - y * y, 0)
    problem = pm.Problem(
        grid=grid, operator=pm.Laplacian(), phi=pm.Power(2), initial=start, reaction=lambda u: u * (1 - u)
    )
    with cropping_from(fewest), pm.Simulation(problem, end=0.3, step=0.1) as simulation:
        simulation.snes.setMonitor(lambda snes, *_: sizes.append(snes.getSolution().getSize()))
        while not simulation.finished:
            simulation.step()
    assert not simulation.solution.gather()[np.hypot(x, y) > 4].any() and (fewest or sizes[-1] < grid.size)


@pytest.mark.without_estimate
def test_an_explicit_reaction_keeps_its_tails():
    grid = box((1500,))
    (x,), operator = grid.centres, pm.Laplacian(theta=1)
    start = 1.0 * (abs(x) < 1)
    problem = pm.Problem(grid=grid, operator=operator, initial=start, reaction=lambda u: u * (1 - u))
    with cropping_from(0):
        found = pm.solve(problem, end=0.1, step=0.1, theta=0).gather()
    expected = spsolve(sparse.eye(1500, format="csr") - 0.1 * laplacian(grid), start + 0.1 * start * (1 - start))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-200)


@pytest.mark.without_estimate
def test_cropping_asks_a_reaction_for_no_value_beyond_u():
    """The source takes ρ to 5.5, and the sink holds u at the root of u + 10 u = 5.5."""

    def sink(u):
        assert np.max(u) < 3
        return -100 * u

    grid = box((40, 40), "reflect")
    start = 0.5 + 1e-3 * (np.indices(grid.cells).sum(axis=0) == 40)
    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), initial=start, source=50.0, reaction=sink)
    with cropping_from(0):
        assert pm.solve(problem, end=0.1, step=0.1).gather()[0, 0] == pytest.approx(0.5)
