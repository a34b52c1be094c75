"""Nonlinearities."""

import numpy as np
import pytest

import parpme as pm
from parpme.model.phi import as_phi
from tests.tools import box, noise

TABLE = pm.Table([1, -1, 0.2, 0.5, 0.7], [4, 1, 2, 2, 3])


@pytest.mark.parametrize(
    "phi", [*map(pm.Power, (0.05, 0.5, 1, 2, 3.3, 20)), pm.Stefan(0.5, 2, 3), TABLE, np.cbrt, np.exp]
)
@pytest.mark.parametrize("c", [1e-6, 1, 1e6])
def test_the_resolvent_inverts(phi, c):
    u = np.concatenate([np.linspace(-2, 2, 101), [1e-9, -1e-9]])
    phi = as_phi(phi).on(-2, 2)
    w = u + c * (phi(u) - phi.at(0))
    np.testing.assert_allclose(phi.resolvent(c, phi.at(0))(w), u, rtol=1e-12, atol=1e-15 * (1 + c))


def test_values():
    u = np.array([-2, -0.4, 0.3, 0.6, 2])
    np.testing.assert_allclose(pm.Stefan(0.5, 2, 3)(u), [-6, -1.2, 0, 0.2, 3])
    np.testing.assert_allclose(TABLE(u), [1 / 6, 1.5, 2, 2.5, 4 + 10 / 3])
    assert TABLE.slope(np.array([0.2, 0.3, 0.5])) == pytest.approx([1 / 1.2, 0, 5])


@pytest.mark.parametrize(
    ("function", "expected"),
    [(np.exp, np.e), (lambda u: u + 1e-4 * np.tanh(1e6 * (u - 0.3)), 101), (np.cbrt, np.inf), (lambda u: 0 * u, 0)],
)
def test_lipschitz_constants_are_found(function, expected):
    assert as_phi(function).on(-1, 1).lipschitz(-1, 1) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: pm.Power(0), "jumps"),
        (lambda: pm.Table([0, 1, 2], [0, 1, 0.5]), "decreases between u = 1 and 2"),
        (lambda: pm.Table([0, 1, 1], [0, 1, 2]), "jumps at u = 1"),
        (lambda: lambda u: np.sin(4 * u), "decreases"),
        (lambda: lambda u: -1e-20 * u, "decreases"),
        (lambda: np.sign, "jumps at u = 0"),
        (lambda: lambda u: u + 1e-4 * (u > 0.37), "jumps at u = 0.37"),
        (lambda: lambda u: np.sqrt(u - 0.5), "not finite"),
    ],
)
def test_refusals(make, cause):
    grid = box((8, 6))
    with pytest.raises(pm.InputError, match=cause):
        pm.solve(pm.Problem(grid=grid, operator=pm.Laplacian(), phi=make(), initial=noise(grid)), end=0.01)


@pytest.mark.parametrize(
    ("known", "general"),
    [
        (pm.Power(0.5), np.sqrt),
        (pm.Power(2), lambda u: 7 + u * u),
        (pm.Stefan(0.4), lambda u: np.maximum(u, 0.4)),
        (pm.Stefan(0.4), pm.Table([0, 0.4, 0.5], [3, 3, 3.1])),
    ],
)
def test_a_function_or_table_gives_the_same_run_as_its_kind(known, general):
    grid = box((12, 9))
    start = noise(grid) * (noise(grid, 1) > 0.5)
    fields = [
        pm.solve(
            pm.Problem(grid=grid, operator=pm.FractionalLaplacian(1.2), phi=phi, initial=start), end=0.3, step=0.1
        ).gather()
        for phi in (known, general)
    ]
    np.testing.assert_allclose(*fields, rtol=0, atol=1e-7)


@pytest.mark.parametrize("phi", [pm.Power(0.5), np.sqrt])
def test_explicit_fast_diffusion_converges(phi):
    exact = pm.exact.Barenblatt(0.5)

    def error(cells):
        problem = pm.Problem(
            grid=pm.Grid(-12, 12, cells), operator=pm.Laplacian(), phi=phi, initial=exact, exact=exact, within=4
        )
        return pm.solve(problem, start=1, end=1.2, theta=0).summary["error"]["l1"]

    assert error(24) > 3 * error(48) > 9 * error(96)


def test_a_kink_within_rounding_of_the_largest_value_is_no_jump():
    def solve(phi):
        grid = pm.Grid(0, 2, 2, "reflect")
        problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=phi, initial=np.array([272.65, 273.25]))
        return pm.solve(problem, end=1, step=1).gather()

    np.testing.assert_allclose(solve(lambda u: np.maximum(u - 273.15 - 0.1, 0) ** 2), [272.65, 273.25], rtol=1e-12)
    with pytest.raises(pm.InputError, match="jumps"):
        solve(lambda u: 1.0 * (u >= 273.25))
