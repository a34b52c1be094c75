"""Integrals find thin and distant features, end in bounded work, and say when they are unsure."""

import functools

import numpy as np
import pytest
from scipy import integrate, special

import parpme as pm
from parpme import notices
from parpme.discretisation.integration import UNRESOLVED, cell_means
from parpme.discretisation.integration import integrate as integrate_boxes
from tests.tools import apply

SPHERE = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}
MEAN_WAVE = {1: np.cos, 2: special.j0, 3: lambda x: np.sinc(x / np.pi)}
METHODS = ["midpoint", "multilinear", "lagrange"]


@pytest.fixture
def warned(monkeypatch):
    found = []
    monkeypatch.setattr(notices.log, "warning", lambda text: text in found or found.append(text))
    return found


class Radial:
    """A function of |z| that counts its evaluations."""

    def __init__(self, profile):
        self.profile, self.count = profile, 0

    def __call__(self, *z):
        self.count += z[0].size
        return self.profile(np.sqrt(sum(c * c for c in z)))

    def integral(self, n, low, high, weight=lambda r: 1):
        """Over the shell between two radii."""
        line = integrate.quad(lambda r: weight(r) * self.profile(r) * r ** (n - 1), low, high, epsabs=0, limit=2000)
        return SPHERE[n] * line[0]


def total(operator, grid):
    """The rate at which the middle cell empties: the table's sum and the tail."""
    spike, middle = np.zeros(grid.cells), tuple(n // 2 for n in grid.cells)
    spike[middle] = 1
    return -apply(operator, grid, spike)[middle]


def wave_rate(operator, grid):
    """The decay rate of cos(2πx)."""
    wave = np.cos(2 * np.pi * np.ix_(*grid.centres)[0]) * np.ones(grid.cells)
    return -(apply(operator, grid, wave) * wave).sum() / (wave * wave).sum()


def ring(shape, centre, width):
    """A ring's density, and the radii between which it lies."""
    if shape == "sharp":
        return Radial(lambda r: abs(r - centre) < width), centre - width, centre + width
    return Radial(lambda r: np.exp(-(((r - centre) / width) ** 2))), centre - 7 * width, centre + 7 * width


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("thickness", [1e-7, 1e-3, 0.1])
def test_a_thin_annulus_between_radius_and_horizon(n, method, thickness, warned):
    if method == "lagrange" and n > 1:  # Its hole is a cube, which leaves only caps of the annulus.
        caps = np.arccos(1 / (1 + thickness))
        exact = 4 * (1 + thickness) ** 2 * (caps - np.sin(2 * caps) / 2)
        exact = exact if n == 2 else 2 * np.pi * thickness**2 * (3 + 2 * thickness)
    else:
        exact = SPHERE[n] * np.expm1(n * np.log1p(thickness)) / n
    operator = pm.Density(lambda *z: 1 + 0 * z[0], method=method, singular="none", radius=1, horizon=1 + thickness)
    grid = pm.Grid([0] * n, 4 if method == "lagrange" else 3.1, 8)
    assert total(operator, grid) == pytest.approx(exact, rel=1e-3, abs=1e-9 * (method == "lagrange"))
    assert not warned or exact < 1e-9


@pytest.mark.sampled(every=17)
@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", ["sharp", "smooth"])
def test_rings_keep_their_mass(n, method, shape, warned):
    random, cells = np.random.default_rng([n, len(method), len(shape)]), [256, 48, 12][n - 1]
    for centre in (random.uniform(0.4, 0.9), 1 - 0.5 / cells, 10 ** random.uniform(0.1, 3)):
        density, low, high = ring(shape, centre, centre * 10 ** random.uniform(-3.5, -2))
        rate = total(pm.Density(density, method=method), pm.Grid([0] * n, 1, cells))
        assert rate == pytest.approx(
            density.integral(n, low, high), rel=1e-3 if n == 3 or method == "lagrange" else 1e-4
        )
        assert density.count < [1e6, 2e7, 5e7][n - 1] and not warned


@pytest.mark.parametrize(("n", "cells", "centre"), [(1, 1024, 0.4), (1, 1024, 40.3), (2, 64, 3.3), (3, 24, 0.45)])
@pytest.mark.parametrize(("method", "boundary"), list(zip(METHODS, ["periodic", "reflect", "periodic"])))
def test_rings_wrap_round_a_closed_box(n, cells, centre, method, boundary, warned):
    density, low, high = ring("sharp", centre, 0.005)
    exact = density.integral(n, low, high, lambda r: 1 - MEAN_WAVE[n](2 * np.pi * r))
    rate = wave_rate(pm.Density(density, method=method), pm.Grid([0] * n, 1, cells, boundary))
    assert rate == pytest.approx(exact, rel=(2 * np.pi / cells) ** 2 / 4 + 1e-4) and not warned


def test_a_ring_too_far_to_wrap_is_warned_of(warned):
    wave_rate(pm.Density(ring("sharp", 1e6 + 0.3, 200)[0]), pm.Grid(0, 1, 2**15, "periodic"))
    assert not warned  # Hundreds of periods wide, it wraps to a constant.
    wave_rate(pm.Density(ring("sharp", 1000.3, 0.2)[0]), pm.Grid(0, 1, 2**15, "periodic"))
    assert "too far away" in warned[0]


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize(("n", "width"), [(2, 0.02), (3, 0.1)])
@pytest.mark.parametrize("distance", [0.6, 1.7, 30])
def test_a_pair_of_spots_off_the_axes(n, width, distance, warned):
    centre, width = distance * np.array([0.6, -0.7, 0.3][:n]), width * distance

    def density(*z):
        return sum(np.exp(-sum((c - sign * a) ** 2 for c, a in zip(z, centre)) / width**2) for sign in (1, -1))

    rate = total(pm.Density(density), pm.Grid([0] * n, 1, 12))
    assert rate == pytest.approx(2 * (np.pi**0.5 * width) ** n, rel=1e-4) and not warned


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("centre", [(0.3, 0.2), (4.3, -2.6)])
def test_a_pair_of_spots_wraps_round(method, centre, warned):
    width = 0.01 + 0.02 * centre[0]

    def density(x, y):
        return sum(np.exp(-((x - s * centre[0]) ** 2 + (y - s * centre[1]) ** 2) / width**2) for s in (1, -1))

    exact = 2 * np.pi * width**2 * (1 - np.cos(2 * np.pi * centre[0]) * np.exp(-((np.pi * width) ** 2)))
    rate = wave_rate(pm.Density(density, method=method), pm.Grid((0, 0), 1, 64, "periodic"))
    assert rate == pytest.approx(exact, rel=5e-3) and not warned


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [1e-10, 1e-4, 0.37])
def test_a_kernel_within_a_cell_is_its_second_moment(n, method, width, warned):
    grid, moment = pm.Grid([0] * n, 4, 4), SPHERE[n] * width ** (n + 2) / (n + 2)
    assert total(pm.Density(Radial(lambda r: r < width), method=method), grid) / moment == pytest.approx(1, rel=1e-9)
    flat = pm.Density(lambda *z: 1 + 0 * z[0], method=method, horizon=width, radius=2)
    assert total(flat, grid) / moment == pytest.approx(1, rel=1e-9) and not warned
    assert total(pm.Density(Radial(lambda r: r < width), method=method, singular="none"), grid) == 0
    assert "drops them" in warned[0]


@pytest.mark.parametrize(("n", "cells", "frequency"), [(1, 512, 40), (1, 512, 3000), (2, 96, 150)])
@pytest.mark.parametrize("method", METHODS)
def test_an_oscillating_kernel(n, cells, frequency, method, warned):
    density = Radial(lambda r: (1 + np.cos(frequency * r)) * np.exp(-((r / 0.2) ** 2)))
    exact = density.integral(n, 0, 1.2, lambda r: 1 - MEAN_WAVE[n](2 * np.pi * r))
    rate = wave_rate(pm.Density(density, method=method), pm.Grid([0] * n, 1, cells, "periodic"))
    assert rate == pytest.approx(exact, rel=3e-3) and not warned


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_tail_that_oscillates_for_ever(n):
    density = Radial(lambda r: (2 + np.cos(5 * r)) * r ** -(n + 0.5))
    waves = integrate.quad(lambda r: r**-1.5, 2, np.inf, weight="cos", wvar=5)[0]
    rate = total(pm.Density(density, singular="none", radius=2), pm.Grid([0] * n, 4, 8))
    assert rate == pytest.approx(SPHERE[n] * (4 / 2**0.5 + waves), rel=2e-4) and density.count < 5e7


def means(function, n, cells, start=0.0, part=slice(None), **options):
    """Cell means on a unit box, and the evaluations for each cell."""
    calls, edges = [], [start + np.linspace(0, 1, cells + 1)] * n
    edges[0] = edges[0][part]
    options = {"absolute": 0.0, "relative": 1e-9, "depth": [20, 5, 2][n - 1]} | options
    result = cell_means(lambda *x: calls.append(x[0].size) or function(*x), edges, 1 / cells, **options)[0]
    return result, sum(calls) / result.size


@pytest.mark.parametrize(("n", "most"), [(2, 27), (3, 75)])
@pytest.mark.parametrize("step", [0.0, 1e-3])
def test_cells_that_are_all_too_curved_for_the_cubic_rules_share_their_points(n, most, step):
    """A small step among them is still found. Box by box, a cell would take 31 or 101 values."""
    edges = np.linspace(0, 1, 25)
    found, values = means(lambda *x: np.exp(2 * sum(x)) + step * (x[0] > 0.41), n, 24)
    along, share = 12 * np.diff(np.exp(2 * edges)), (24 * (edges[1:] - 0.41)).clip(0, 1)
    expected = functools.reduce(np.multiply.outer, [along] * n) + step * share.reshape(-1, *[1] * (n - 1))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=step * (1e-5 if n == 2 else 0.03))  # 3D halves twice.
    assert step or values < most


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize(
    "function",
    [
        lambda x, *_: np.sin(1e9 * x),
        lambda x, *_: np.random.default_rng(0).random(x.shape),
        lambda *x: sum(np.sin(c) ** 2 + np.cos(c) ** 2 - 1 for c in x),
    ],
)
def test_noise_ends_in_bounded_work_and_a_warning(n, function, warned):
    assert means(function, n, 3)[1] < 4e4 and warned == [UNRESOLVED]


def test_boxes_have_a_budget_at_any_depth(warned):
    density = Radial(lambda r: np.sin(1e9 * r))
    for n in (1, 2, 3):
        integrate_boxes(density, np.ones((n, 1)), np.ones((n, 1)), 0.0, 40)
    assert density.count < 3e7 and warned == [UNRESOLVED]


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("profile", [lambda r: r < 0.7, lambda r: abs(r - 0.7), np.log, lambda r: r**-0.7])
@pytest.mark.parametrize("start", [-0.5, -0.37])
def test_jumps_kinks_and_singular_points_raise_no_doubt(n, profile, start, warned):
    assert np.isfinite(means(Radial(profile), n, 6, start)[0]).all() and not warned


@pytest.mark.parametrize("n", [1, 2, 3])
def test_means_do_not_depend_on_how_cells_are_shared(n, warned):
    function = Radial(lambda r: np.where(r < 0.5, np.sin(1e9 * r), r < 0.9))
    parts = [means(function, n, 4, part=part)[0] for part in (slice(2), slice(1, None))]
    np.testing.assert_allclose(np.concatenate(parts), means(function, n, 4)[0], rtol=0, atol=1e-14)


def test_a_mean_that_cancels_costs_nothing_extra():
    (odd, work), (_, shifted) = (means(lambda x, c=c: np.sin(8 * np.pi * x) + c, 1, 4) for c in (0, 1))
    assert np.abs(odd).max() < 1e-12 and work <= 2 * shifted


@pytest.mark.parametrize("n", [1, 2])
def test_rounded_coordinates_are_not_chased(n, warned):
    (near, work), (far, far_work) = (means(lambda x, *_, s=s: np.sin(3 * (x - s)), n, 64, s) for s in (0, 1e9))
    np.testing.assert_allclose(far, near, rtol=0, atol=1e-6)
    assert far_work <= work and not warned


def test_two_like_jumps_in_a_cell():
    assert means(lambda x: 1.0 * (x > 0.3) + (x > 0.6), 1, 1)[0] == pytest.approx(1.1, rel=1e-9)
