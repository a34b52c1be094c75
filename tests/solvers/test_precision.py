"""Single precision inside Newton's steps changes no answer."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

import parpme as pm
from parpme.solvers import conjugate, jacobian
from parpme.terms.operators.fft.engine import Ducc, Scipy
from tests.launch import on_ranks
from tests.reference import dense_power, dense_steps
from tests.tools import BOUNDARIES, box, noise


def solved(problem, **options):
    """The field, and the precisions that its linear systems were solved in."""
    used, solve = set(), conjugate.ConjugateGradients.solve

    def noting(self, *arguments, **keywords):
        used.add(keywords["tau"].dtype.name)
        return solve(self, *arguments, **keywords)

    on_any_grid = replace(jacobian.KRYLOV, fewest_single=0)
    with patch.object(jacobian, "KRYLOV", on_any_grid), patch.object(conjugate.ConjugateGradients, "solve", noting):
        return pm.solve(problem, **options).gather(), used


def agrees_with_the_dense_scheme():
    for cells in [(90,), (22, 9), (7, 5, 6)]:
        for boundary in BOUNDARIES:
            for alpha in (1.5, 2):
                grid = box(cells, boundary)
                problem = pm.Problem(
                    grid=grid, operator=pm.FractionalLaplacian(alpha), phi=pm.Power(2), initial=noise(grid)
                )
                found, used = solved(problem, end=0.5, step=0.5, tolerance=1e-13)
                expected = dense_steps([(dense_power(grid, alpha), lambda u: u * abs(u), 1)], noise(grid), [0, 0.5])
                np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 if alpha == 2 else 2e-8)
                assert used == (set() if (len(cells), alpha) == (1, 2) else {"float32"})  # Those are banded.


@pytest.mark.parametrize("name", ["ducc0", "scipy"])
def test_against_the_dense_scheme(name, monkeypatch):
    pytest.importorskip(name)
    monkeypatch.setenv("PARPME_FFT", name)
    ran = set()
    for engine in (Ducc, Scipy):

        def noting(self, rows, modes, to_modes=engine.to_modes):
            ran.add((self.name, rows.dtype.name))
            to_modes(self, rows, modes)

        monkeypatch.setattr(engine, "to_modes", noting)
    agrees_with_the_dense_scheme()
    assert ran == {(name, "float32"), (name, "float64")}


@pytest.mark.slow
def test_on_ranks():
    on_ranks(4, agrees_with_the_dense_scheme)


@pytest.mark.parametrize("operator", [pm.Laplacian(), pm.FractionalLaplacian(1.5)])
@pytest.mark.parametrize(("length", "size"), [(1e-30, 1e45), (1e30, 1e-45)])
def test_units_beyond_its_range(operator, length, size):
    def in_units(length, size):
        grid, step = box((30, 20), h=0.25 * length), length ** getattr(operator, "alpha", 2) / size
        problem = pm.Problem(grid=grid, operator=operator, phi=pm.Power(2), initial=size * noise(grid))
        found, used = solved(problem, end=step, step=step, tolerance=1e-12)
        assert used == {"float32"}
        return found / size

    np.testing.assert_allclose(in_units(length, size), in_units(1, 1), rtol=0, atol=1e-10)


def test_on_a_shape(monkeypatch):
    domain = pm.Domain(inside=lambda x, y: x * x + y * y < 4, walls=pm.Dirichlet(0.2))
    for operator in (pm.Laplacian(), pm.FractionalLaplacian(1.7)):
        problem = pm.Problem(grid=box((30, 26)), operator=operator, phi=pm.Stefan(0.3), initial=1.0, domain=domain)
        monkeypatch.setenv("PARPME_SINGLE", "1")
        found, used = solved(problem, end=1, step=0.5, tolerance=1e-12)
        monkeypatch.setenv("PARPME_SINGLE", "0")
        expected, double = solved(problem, end=1, step=0.5, tolerance=1e-12)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
        assert "float32" in used and double == {"float64"}


@pytest.mark.without_estimate
def test_stiff_steps_are_solved_in_double():
    problem = pm.Problem(grid=box((64, 4)), operator=pm.Laplacian(), initial=noise(box((64, 4))))
    assert solved(problem, end=1e4, step=1e4)[1] == {"float64"}
