"""The answer does not depend on the number of ranks."""

from unittest.mock import patch

import numpy as np
import pytest

import parpme as pm
from parpme.distributed import partition
from tests.launch import on_ranks
from tests.reference import dense_power, dense_steps
from tests.terms.test_backends import oblique_operators
from tests.tools import BOUNDARIES, apply, box, noise


def cases():
    for cells in [(67,), (37, 23), (41, 3), (13, 7, 11), (9, 3, 3)]:
        for boundary in BOUNDARIES:
            grid = box(cells, boundary)
            for operator, theta, backend in [
                (pm.Laplacian(), 1, "auto"), (pm.Laplacian(), 0, "auto"), (pm.Laplacian(), 0.5, "aij"),
                (pm.FractionalLaplacian(1.4), 1, "auto"),
            ]:  # fmt: skip
                problem = pm.Problem(
                    grid=grid, operator=operator, phi=pm.Power(2), initial=lambda *x: sum(c * c for c in x) < 1
                )
                step = 0.3 if theta == 1 else 0.004
                yield (problem, {"end": 2 * step, "step": step, "theta": theta, "backend": backend, "tolerance": 1e-11})


def same_as_alone():
    from parpme.distributed.runtime import MPI

    for problem, options in cases():
        shared, alone = pm.solve(problem, **options), pm.solve(problem, comm=MPI.COMM_SELF, **options)
        np.testing.assert_allclose(shared.gather(), alone.gather(), rtol=0, atol=1e-9, err_msg=f"{problem} {options}")
        np.testing.assert_array_equal(shared.local, shared.gather()[shared.slices])
        assert shared.summary["mass"] == pytest.approx(alone.summary["mass"], abs=1e-8)
        assert shared.local.size < problem.grid.size


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 6])
def test_fields_agree(ranks):
    on_ranks(ranks, same_as_alone)


def backends_agree():
    from parpme.distributed.runtime import MPI

    for cells in [(5, 7), (5, 4, 4)]:
        for boundary in ("exterior", "periodic"):
            grid = box(cells, boundary)
            for operator in oblique_operators(len(cells))[: 4 - len(cells)]:
                results = [apply(operator, grid, noise(grid), backend) for backend in ("aij", "stencil", "fft")]
                np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=0, atol=1e-12)
            problem = pm.Problem(
                grid=grid, operator=oblique_operators(len(cells))[0], phi=pm.Power(2), initial=noise(grid)
            )
            fields = [
                pm.solve(problem, end=0.2, step=0.1, theta=0, comm=comm).gather() for comm in (None, MPI.COMM_SELF)
            ]
            np.testing.assert_allclose(*fields, rtol=0, atol=1e-14)


@pytest.mark.slow
def test_more_ranks_than_an_axis_has_cells_and_jumps_over_several_blocks():
    on_ranks(6, backends_agree)


def multigrid_converges_alike():
    from parpme.distributed.runtime import MPI

    for cells in [(251, 173), (47, 41, 37)]:
        problem = pm.Problem(
            grid=box(cells, h=0.1),
            operator=pm.Laplacian(),
            phi=pm.Power(2),
            initial=lambda *x: np.exp(-sum(c * c for c in x)),
        )
        with patch.dict(partition.THINNEST, {2: 16, 3: 4}):  # So that ranks share several levels, and then drop out.
            shared, alone = (pm.solve(problem, end=1, step=1, comm=comm).summary for comm in (None, MPI.COMM_SELF))
        assert abs(shared["krylov_iterations"] - alone["krylov_iterations"]) <= 1
        assert shared["krylov_iterations"] < 5 * shared["newton_iterations"]


@pytest.mark.slow
def test_multigrid_converges_alike():
    on_ranks(4, multigrid_converges_alike)


def halves_solve_their_own_problems():
    from parpme.distributed.runtime import MPI

    half = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank % 2)
    which = MPI.COMM_WORLD.rank % 2
    grid, times = box((8 + which, 6), BOUNDARIES[1 + which]), np.linspace(0, 0.006, 3 + which)
    u = noise(grid, which)
    for alpha, theta, backend in [(1 + which / 2, 1, "fft"), (2, 0, "stencil"), (2, 0.5, "aij")]:
        operator = pm.Laplacian() if alpha == 2 else pm.FractionalLaplacian(alpha)
        problem = pm.Problem(grid=grid, operator=operator, phi=pm.Power(2), initial=u)
        solution = pm.solve(problem, time_grid=times, theta=theta, backend=backend, tolerance=1e-12, comm=half)
        expected = dense_steps([(dense_power(grid, alpha), np.square, theta)], u, times)
        np.testing.assert_allclose(solution.gather(), expected, rtol=0, atol=1e-9)
        assert abs(expected - u).max() > 1e-2 and solution.summary["ranks"] == 2 and solution.local.size < grid.size
    half.Free()


@pytest.mark.slow
def test_subcommunicators():
    on_ranks(4, halves_solve_their_own_problems)


def transposes_uneven_shares():
    for cells in [(3,), (23, 7), (3, 9), (7, 5, 6)]:
        for boundary in BOUNDARIES:
            grid = box(cells, boundary)
            found = apply(pm.FractionalLaplacian(1.2), grid, noise(grid), "fft")
            np.testing.assert_allclose(found.ravel(), dense_power(grid, 1.2) @ noise(grid).ravel(), rtol=0, atol=1e-7)


@pytest.mark.slow
def test_transposes_of_uneven_shares():
    on_ranks(3, transposes_uneven_shares)
