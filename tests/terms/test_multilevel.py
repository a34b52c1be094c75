"""The multilevel operator is a symmetric Lévy operator, on any ranks, and refuses kernels that it would blur."""

import math

import numpy as np
import pytest

import parpme as pm
from parpme.distributed.communicator import Communicator
from parpme.distributed.layout import recast
from parpme.mesh.mesh import Mesh
from parpme.model.settings import Solver, Time
from parpme.stepping.planning import plan_for
from tests.launch import on_ranks
from tests.reference import dense_power, fractional_of_gaussian
from tests.tools import apply, box, noise

ML = "multilevel"


def radius(*z):
    return np.sqrt(sum(c * c for c in z))


def equation(operator, grid, backend="auto", domain=None, ranks=1):
    problem = pm.Problem(grid=grid, operator=operator, domain=domain, initial=0.0)
    return plan_for(problem, Time(end=1.0, step=1.0), Solver(backend=backend), ranks).equation


def built(operator, grid, backend=ML):
    comm = Communicator.of()
    planned = equation(operator, grid, backend, ranks=comm.size)
    return planned.terms[0].spec.build(Mesh(comm, planned.partition, planned.region))


def dense(operator, grid, domain=None, backend=ML):
    with pm.matrix(operator, grid, domain=domain, backend=backend) as mat:
        x, y = mat.createVecs()
        rows = []
        for unit in np.eye(grid.size):
            x.array[:] = unit
            mat.mult(x, y)
            rows.append(y.array.copy())
    order = np.arange(grid.size).reshape(grid.cells[::-1]).T.ravel()
    return np.array(rows)[np.ix_(order, order)]


def assert_levy(matrix, is_closed):
    size = np.abs(matrix).max()
    assert np.abs(matrix - matrix.T).max() < 1e-15 * size
    assert (matrix - np.diag(np.diag(matrix))).min() > -1e-16 * size
    assert matrix.sum(axis=1).max() < 1e-14 * size
    assert (matrix.sum(axis=1).min() > -1e-14 * size) == is_closed


SMALL = [
    ((37,), "exterior"), ((21, 14), "exterior"), ((7, 9, 6), "exterior"), ((16, 12), "periodic"),
    ((8, 8, 4), "reflect"), ((1,), "exterior"), ((4,), "periodic"), ((200,), "reflect"), ((5, 1), "exterior"),
    ((12, 20), "reflect"), ((8, 4, 12), "periodic"),
]  # fmt: skip


@pytest.mark.sampled(every=7)
@pytest.mark.parametrize(("cells", "boundary"), SMALL)
@pytest.mark.parametrize("alpha", [0.1, 1.0, 1.95])
def test_the_dense_matrix_is_a_levy_operator_near_the_exact_one(alpha, cells, boundary):
    grid, operator = box(cells, boundary), pm.FractionalLaplacian(alpha)
    matrix, exact = dense(operator, grid), dense_power(grid, alpha)
    assert_levy(matrix, boundary != "exterior")
    # For the shortest wave, the grid's own error is (π/2)^α - 1.
    assert np.linalg.norm(matrix - exact, 2) < 0.15 * ((math.pi / 2) ** alpha - 1) * np.linalg.norm(exact, 2)
    applied = built(operator, grid)
    assert -np.linalg.eigvalsh(matrix)[0] <= applied.spectral_radius(1.0) < 2 * applied.diagonal
    assert np.abs(np.diag(matrix)).max() <= applied.diagonal * (1 + 1e-14)
    applied.destroy()


OTHERS = {
    "tempered": pm.Tempered(1.5, decay=1),
    "relativistic": pm.Relativistic(1, mass=2),
    "Gaussian": pm.Density(lambda *z: np.exp(-(radius(*z) ** 2))),
    "stretched": pm.Density(lambda *z: radius(*z, z[0]) ** (-len(z) - 1)),
    "with a horizon": pm.Density(lambda *z: np.exp(-(radius(*z) ** 2)), horizon=6.0),
    "a sum": pm.FractionalLaplacian(0.5) + 0.1 * pm.Laplacian() + 2 * pm.Tempered(0.8, decay=0.5),
}


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize(
    ("name", "boundary"),
    [
        *((name, "exterior") for name in OTHERS),
        ("relativistic", "periodic"),
        ("with a horizon", "periodic"),
        ("a sum", "reflect"),
    ],
)
def test_so_is_that_of_other_kernels(name, boundary):
    grid = box((20, 16), boundary)
    matrix, exact = dense(OTHERS[name], grid), dense(OTHERS[name], grid, backend="aij")
    assert_levy(matrix, boundary != "exterior")
    # The slowest modes decay at the same rates.
    assert np.linalg.eigvalsh(matrix)[-6:] == pytest.approx(np.linalg.eigvalsh(exact)[-6:], rel=4e-3, abs=1e-12)


@pytest.mark.parametrize(
    ("domain", "is_closed"),
    [
        (pm.Domain(inside=lambda x, y: radius(x, y) < 1.7), False),
        (pm.Domain(inside=lambda x, y: radius(x, y) < 1.7, nonlocal_="regional"), True),
        (pm.Domain(periodic=["y"]), False),
    ],
)
def test_and_that_on_a_domain(domain, is_closed):
    grid, operator = box((19, 16)), pm.FractionalLaplacian(1.2)
    matrix, exact = dense(operator, grid, domain), dense(operator, grid, domain, "fft")
    assert_levy(matrix, is_closed)
    assert np.linalg.eigvalsh(matrix) == pytest.approx(np.linalg.eigvalsh(exact), rel=0.02, abs=1e-12)


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize(("dimension", "cells"), [(1, 4096), (2, 128), (3, 32)])
@pytest.mark.parametrize("alpha", [0.1, 1.0, 1.95])
def test_a_gaussian_keeps_its_error_and_second_order(alpha, dimension, cells):
    errors = []
    for n, backend in ((cells, ML), (2 * cells, ML), (2 * cells, "fft")):
        grid = pm.Grid([-6] * dimension, 6, n)
        squares = sum(c * c for c in np.ix_(*grid.centres))
        found = apply(pm.FractionalLaplacian(alpha), grid, np.exp(-squares), backend)
        errors.append(found - fractional_of_gaussian(squares, dimension, alpha))
    coarse, fine, exact = (np.abs(error).mean() for error in errors)
    assert math.log2(coarse / fine) > 1.9
    assert np.abs(errors[1] - errors[2]).mean() < 0.1 * exact


# Several tiles along each axis, rows that end within a vector, and blocks that are thinner than the ghost cells.
TILED = [
    ((1301,), "exterior"), ((1100, 7), "exterior"), ((12, 36), "reflect"), ((530, 27, 3), "exterior"),
    ((72, 8, 12), "periodic"), ((9, 5, 31), "exterior"), ((4, 4, 8), "reflect"), ((300, 300), "exterior"),
]  # fmt: skip


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize(("cells", "boundary"), TILED)
def test_the_kernels_agree_with_the_assembled_matrices_in_both_precisions(cells, boundary):
    grid, operator = box(cells, boundary), pm.FractionalLaplacian(0.7)
    values = noise(grid)
    expected = apply(operator, grid, values, "multilevel-aij").T.ravel()
    fused = built(operator, grid)
    fused.load_single()
    for real, tolerance in ((np.float32, 1e-6), (np.float64, 1e-14), (np.float32, 1e-6)):
        x, y = values.T.ravel().astype(real), recast(fused.mesh.field(), np.dtype(real))
        fused.average(x, y)
        assert np.abs(y - x - expected / fused.diagonal).max() < tolerance
    fused.destroy()


def same_as_alone():
    from parpme.distributed.runtime import MPI

    operator = pm.FractionalLaplacian(1.3)
    for cells, boundary in [*TILED, ((260, 4, 4), "periodic"), ((99, 83, 77), "exterior"), ((1024, 512), "reflect")]:
        grid = box(cells, boundary)
        values = noise(grid)
        with pm.matrix(operator, grid, backend=ML, comm=MPI.COMM_SELF) as mat:
            x, y = mat.createVecs()
            x.array[:] = values.T.ravel()
            mat.mult(x, y)
            alone = y.array.reshape(cells[::-1]).T.copy()
        for backend in [ML, "multilevel-aij"][: 1 + (grid.size < 8000)]:
            assert np.abs(apply(operator, grid, values, backend) - alone).max() < 1e-13 * np.abs(alone).max(), cells


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [3, 4])
def test_any_rank_count_gives_the_same_product(ranks):
    on_ranks(ranks, same_as_alone)


def test_the_assembled_levels_are_petscs_and_take_its_options():
    from parpme.distributed.runtime import PETSc, default_options

    grid, operator = box((16, 12), "periodic"), pm.FractionalLaplacian(1.0)
    with (
        default_options("", {"multilevel_0_stencil_mat_type": "sell"}),
        pm.matrix(operator, grid, backend="multilevel-aij") as mat,
    ):
        first, second = mat.getPythonContext().levels
        assert (first.stencil.getType(), second.stencil.getType()) == (PETSc.Mat.Type.SEQSELL, PETSc.Mat.Type.SEQAIJ)
        assert first.restriction.getSize() == (48, 192) and second.prolongation.getSize() == (48, 12)
        assert first.restriction.getRowSum().array == pytest.approx(1)
        assert first.prolongation.getRowSum().array == pytest.approx(1)
        x, y = mat.createVecs()
        x.array[:] = (values := noise(grid)).T.ravel()
        mat.mult(x, y)
        assert y.array == pytest.approx(apply(operator, grid, values, ML).T.ravel(), abs=1e-13)


def spot(x, y):
    """Narrow, off the axes, and farther away than the fit looks."""
    return np.exp(-radius(x, y)) + 1e-3 * np.exp(-20 * radius(abs(x) - 55, abs(y) - 21) ** 2)


UNFIT = {
    "ring": (pm.Density(lambda x, y: np.exp(-25 * (radius(x, y) - 3) ** 2)), "narrow feature"),
    "far ring": (pm.Density(lambda x, y: np.exp(-radius(x, y)) + 1e-4 * (abs(radius(x, y) - 70) < 0.1)), "narrow"),
    "far spot": (pm.Density(spot), "narrow feature"),
    "top hat": (pm.Density(lambda x, y: 1 + 0 * x * y, horizon=5.0), "a jump"),
    "hollow": (pm.Density(lambda x, y: radius(x, y) ** 2 * np.exp(-((radius(x, y) / 4) ** 2))), "narrow feature"),
    "oblique": (pm.Density(lambda x, y: np.exp(-x * x - x * y - y * y)), "symmetric in each axis"),
    "jumps": (pm.Jumps([[3.0, 0.0]], [1.0]), "finitely many"),
    "midpoint": (pm.Tempered(1, decay=1, method="midpoint"), "only the methods"),
}


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("name", UNFIT)
def test_a_kernel_that_it_would_blur_keeps_exact_weights(name):
    (operator, reason), grid = UNFIT[name], box((512, 512))
    assert not equation(operator, grid).fitted
    with pytest.raises(pm.InputError, match=f"solver.backend.*{reason}.*fft"):
        equation(operator, grid, ML)


@pytest.mark.parametrize(
    ("grid", "domain", "reason"),
    [
        (box((512, 514), "periodic"), None, "multiple of 4 cells, and one has 514"),
        (box((512, 512)), pm.Domain(nonlocal_="spectral"), "spectral"),
    ],
)
def test_so_does_a_box_that_does_not_halve(grid, domain, reason):
    operator = pm.FractionalLaplacian(1.0)
    assert equation(operator, grid, domain=domain).terms[0].spec.name == "fft"
    with pytest.raises(pm.InputError, match=reason):
        equation(operator, grid, ML, domain)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [((513, 515), ML), ((500, 500), "fft"), ((2**16, 16), "fft"), ((81, 81, 81), ML), ((64, 64, 64), "fft")],
)
def test_auto_goes_by_the_problem_alone(cells, expected):
    for ranks in (1, 6, 64):
        assert equation(pm.FractionalLaplacian(1.0), box(cells), ranks=ranks).terms[0].spec.name == expected


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("cells", [(512,), (64, 64), (12, 12, 12)])
@pytest.mark.parametrize("operator", [*map(pm.FractionalLaplacian, (0.1, 1.0, 1.95)), OTHERS["tempered"]], ids=repr)
def test_it_allows_every_explicit_step_that_the_exact_weights_do(operator, cells):
    applied = built(operator, grid := box(cells, h=0.1))
    assert 0.99 < applied.diagonal / operator.discretise(grid).total <= 1
    applied.destroy()


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_the_fit_has_no_units(factor):
    grid, operator = box((12, 9)), pm.FractionalLaplacian(1.0)
    expected = apply(operator, grid, noise(grid), ML)
    assert apply(factor * operator, grid, noise(grid), ML) / factor == pytest.approx(expected, abs=1e-7)


def test_a_kernel_without_jumps_keeps_the_fft():
    assert not equation(pm.Tempered(1, decay=4000, singular="none"), box((512, 512))).fitted


def test_a_local_operator_beside_it_stays_a_stencil():
    operator = pm.FractionalLaplacian(1.0) + pm.Laplacian(phi=pm.Power(2))
    assert [term.spec.name for term in equation(operator, box((16, 16)), ML).terms] == [ML, "stencil"]
