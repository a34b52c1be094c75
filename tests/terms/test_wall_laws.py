"""Fluxes that depend on u at the wall."""

import numpy as np
import pytest
from scipy import integrate, optimize

import parpme as pm
from tests.launch import on_ranks, parpme
from tests.tools import write_case

SIGMA = 5.67e-8
METHODS = [
    {},
    {"method": "bdf2"},
    {"method": "rkl2"},
    {"method": "fastest", "accuracy": 1e-4},
    {"theta": 0},
    {"theta": 0.5},
]


def rod(law, cells=8, length=1, left=None, initial=0.0, **more):
    domain = pm.Domain(x_lower=left or pm.Neumann(), x_upper=pm.FluxLaw(law) if callable(law) else law)
    return pm.Problem(
        grid=pm.Grid(0, length, cells), domain=domain, initial=initial, **{"operator": pm.Laplacian()} | more
    )


@pytest.mark.parametrize("cells", [1, 3, 90])
def test_a_steep_law_holds_at_the_wall_itself(cells):
    """(1 - w)/9 = 10⁶ w²."""
    w = 2 / (1 + (1 + 36e6) ** 0.5)
    problem = rod(lambda u: -1e6 * u * u, cells, 9, pm.Dirichlet(1))
    summary = pm.solve(problem, end="steady", monitors=[pm.Monitor("wall", at=9)]).summary
    assert summary["walls"]["x_upper"]["rate"] == pytest.approx(-1e6 * w * w, rel=1e-6)
    assert summary["monitors"]["wall"] == pytest.approx(w, rel=1e-6)


def test_nafems_t2(tmp_path):
    """The radiating end of the bar has 927 K."""
    text = """
        grid = { lower = 0, upper = 0.1, cells = 10 }
        domain = { x_lower.value = 1000, x_upper.flux = "0.98 * 5.67e-8 * (300^4 - u^4)" }
        operator = { kind = "laplacian", coefficient = 55.6 }  # [[operator]]
        initial.expression = "300"
        time.end = "steady"
        monitor = [{ name = "end", at = 0.1 }]
    """
    assert pm.solve(write_case(tmp_path, text), output=tmp_path / "out").summary["monitors"]["end"] == pytest.approx(
        927.0, abs=0.05
    )
    assert "Flux law wall" in pm.load(tmp_path / "out").plot().axes[0].get_legend_handles_labels()[1]
    assert "x_upper FluxLaw" in parpme("check", tmp_path / "case.toml").stdout


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("steps", METHODS, ids=str)
def test_a_wall_law_converges_to_an_exact_solution(steps):
    """u = 2 + exp(-t) cos x has this flux at x = 1."""

    def law(u, x, t):
        return -np.tan(1) * (u - 2) * (u / (2 + np.exp(-t) * np.cos(1))) ** 3

    for cells in (4, 12):
        problem = rod(law, cells, initial=lambda x: 2 + np.cos(x), exact=lambda x, t: 2 + np.exp(-t) * np.cos(x))
        is_second = "method" in steps or steps.get("theta") == 0.5
        options = {} if "accuracy" in steps else {"step": 0.2 / cells if "method" in steps else 0.3 / cells**2}
        error = pm.solve(problem, end=0.2, error_estimate=False, **options, **steps).summary["error"]["linf"]
        assert error < (0.08 if is_second else 0.15) / cells**2


DISC = {"inside": lambda x, y: np.hypot(x - 0.5, y - 0.5) < 0.45}
PLACES = {
    "faces": (pm.Grid((0, 0), 1, (7, 6)), lambda wall: {"walls": wall}),
    "shape": (pm.Grid((0, 0), 1, 15), lambda wall: {"walls": wall, **DISC}),
    "part": (pm.Grid((0, 0), 1, 9), lambda wall: {"parts": {"a": (lambda x, y: x + y < 0.7, wall)}}),
    "radial": (pm.Grid((0, 0), 1, 7, radial=2, widths={"x": lambda x: 2 - x}), lambda wall: {"walls": wall}),
    "half-space": (pm.Grid(0, 1, 9, "unbounded"), lambda wall: {"x_lower": wall}),
    "cube": (pm.Grid((0, 0, 0), 1, 6), lambda wall: {"x": wall, "z_upper": wall}),
}


def is_robins(name):
    """A law that is linear in φ, against the wall that has that form built in."""
    (grid, walls), found = PLACES[name], []
    for wall in (
        pm.Robin(lambda *x: 3 + x[0] + x[-1], 2),
        pm.FluxLaw(lambda u, *x: (3 + x[0] + x[-1]) * (4 - u * abs(u))),
    ):
        problem = pm.Problem(
            grid=grid, domain=pm.Domain(**walls(wall)), phi=pm.Power(2), initial=lambda *x: 1.0 * (abs(x[0]) < 0.5),
            operator=pm.Laplacian(conductivity=lambda *x: 1 + np.cos(x[0]) ** 2),
        )  # fmt: skip
        solution = pm.solve(problem, end=0.03, step=0.01, tolerance=1e-11, error_estimate=False)
        found.append(
            (np.nansum(solution.gather() ** 2), *(wall["inflow"] for wall in solution.summary["walls"].values()))
        )
    assert found[1] == pytest.approx(found[0], rel=1e-6)


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("name", PLACES)
def test_a_linear_law_is_a_robin_wall(name):
    is_robins(name)


def on_all_places():
    for name in ("shape", "part", "cube"):
        is_robins(name)


@pytest.mark.slow
def test_the_same_on_three_ranks():
    on_ranks(3, on_all_places)


@pytest.mark.slow
def test_a_law_that_rises_has_its_lower_steady_state_or_blows_up():
    """w = c exp(w) has roots up to c = 1/e."""
    problem = rod(lambda u: 0.3 * np.exp(u), 2, left=pm.Dirichlet(0))
    rate = pm.solve(problem, end="steady").summary["walls"]["x_upper"]["rate"]
    assert rate == pytest.approx(optimize.brentq(lambda w: w - 0.3 * np.exp(w), 0, 1), rel=1e-5)
    with pytest.raises(pm.InputError, match="blows up at the wall"):
        pm.solve(rod(lambda u: 0.5 * np.exp(u), 2, left=pm.Dirichlet(0)), end=100)


def test_a_law_that_jumps_holds_the_wall_at_its_jump():
    """A thermostat on the wall, which could heat it to 10."""
    solution = pm.solve(rod(lambda u: 10.0 * (u < 2), left=pm.Dirichlet(0)), end="steady")
    assert solution.gather() == pytest.approx(2 * solution.grid.centres[0], rel=1e-5)


DRYING = """
grid = { lower = 0, upper = 2e-3, cells = 40, radial = 3 }
domain.flux = "2e-7 * (0.08 - u)"
phi = { kind = "diffusivity", expression = "1e-10 * exp(6 * u)" }
initial.expression = "0.35"
time = { end = 7200, method = "bdf2" }
monitor = [{ name = "mean", integral = "u / (4 / 3 * pi * 2e-3^3)" }]
"""


@pytest.mark.slow
def test_a_drying_sphere_and_its_resume(tmp_path):
    """Against the method of lines on nodes, the last of which is the surface."""
    r = np.linspace(0, 2e-3, 81)
    faces = np.concatenate([[0], (r[1:] + r[:-1]) / 2, [2e-3]])

    def rates(t, u):
        fluxes = np.concatenate([[0], np.diff(1e-10 / 6 * np.exp(6 * u)) / np.diff(r), [2e-7 * (0.08 - u[-1])]])
        return 3 * np.diff(faces**2 * fluxes) / np.diff(faces**3)

    u = integrate.solve_ivp(rates, (0, 7200), np.full(81, 0.35), "BDF", rtol=1e-7).y[:, -1]
    pm.solve(case := write_case(tmp_path, DRYING), end=3000, output=tmp_path / "out")
    mean = pm.solve(case, output=tmp_path / "out", resume=True).summary["monitors"]["mean"]
    assert mean == pytest.approx(u @ np.diff(faces**3) / 8e-9, rel=3e-3) and mean == pytest.approx(0.1287, rel=0.01)


FIRE = """
parameters.c = 2.4e6
grid = { lower = [0, 0], upper = 0.1, cells = 24, widths = { x = "0.15 - x", y = "0.15 - y" } }
operator = { kind = "laplacian", coefficient = "1 / c" }  # [[operator]]
initial.expression = "0"
time = { end = 3600, method = "bdf2" }
monitor = [{ name = "centre", at = [0, 0] }, { name = "side", at = [0.1, 0] }, { name = "corner", at = [0.1, 0.1] }]
[domain]
flux = "(10 * (GAS - u) + 0.8 * 5.67e-8 * ((GAS + 273.15)^4 - (u + 273.15)^4)) / c"
x_lower.flux = 0
y_lower.flux = 0
""".replace("GAS", "345 * log10(8 * t / 60 + 1)")


@pytest.mark.slow
def test_a_column_in_a_fire(tmp_path):
    found = pm.solve(write_case(tmp_path, FIRE)).summary
    assert (
        found["monitors"] == pytest.approx({"centre": 127, "side": 873, "corner": 921}, abs=3) and not found["warnings"]
    )


def test_a_pulse_of_a_series_in_a_law_arrives_whole_in_a_long_step():
    pulse = pm.Series([0, 400, 400.001, 400.002, 1000], [0, 0, 1000, 0, 0])
    problem = rod(lambda u, x, t: pulse(t) - 1e-9 * u)
    assert pm.solve(problem, end=1000, step=333).summary["mass"]["final"] == pytest.approx(1, rel=1e-5)


def test_phi_need_not_be_defined_where_u_does_not_go():
    problem = rod(lambda u: -50 * u, phi=lambda u: u**1.5, left=pm.Dirichlet(1), initial=1.0)
    w = optimize.brentq(lambda w: 1 - w**1.5 - 50 * w, 0, 1)
    assert pm.solve(problem, end="steady").summary["walls"]["x_upper"]["rate"] == pytest.approx(-50 * w, rel=1e-5)


def test_refusals_and_a_beam_between_the_links(tmp_path):
    with pytest.raises(pm.InputError, match=r"domain\.x_upper\.flux: .*define it and φ"):
        pm.solve(rod(np.log, initial=-1.0), end=1)
    with pytest.raises(pm.InputError, match="nonlocal jumps leap over a wall"):
        pm.solve(rod(np.negative, left=pm.Dirichlet(0), operator=pm.FractionalLaplacian(1)), end=1)
    with pytest.raises(pm.InputError, match=r"domain\.x_upper\.flux: cannot call"):
        rod(lambda u, x, y, z, t: u)
    text = """
        grid = { lower = [0, 0], upper = 1, cells = 8 }
        domain.y_upper.flux = "1e3 * (abs(x - 0.5) < 1e-3) - u^4"
        initial.expression = "0"
        time = { end = 1, step = 1 }
    """
    assert "thinner than a cell" in pm.solve(write_case(tmp_path, text)).summary["warnings"][0]
