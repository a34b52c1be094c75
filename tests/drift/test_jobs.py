"""Whole jobs with drift, from case files and in SI units."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import parpme as pm
from tests.launch import parpme
from tests.tools import write_case

LOAM = """
[parameters]
pores = "0.43 - 0.078"
alpha = 3.6
n = 1.56
m = "1 - 1 / n"
Ks = 2.89e-6
[grid]
lower = 0
upper = 1
cells = 201
[[operator]]
kind = "laplacian"
coefficient = "Ks / pores * (1 - m) / (alpha * m)"
[phi]
kind = "diffusivity"
expression = "u^(0.5 - 1/m) * (1 - (1 - u^(1/m))^m)^2 / (1 - u^(1/m))^m"
[drift]
velocity = "Ks / pores"
flux = "sqrt(u) * (1 - (1 - u^(1/m))^m)^2"
[domain]
x_lower.value = "(1 + (alpha * 0.05)^n)^(-m)"
x_upper.outflow = true
[initial]
expression = "(1 + (alpha * 3)^n)^(-m)"
[time]
end = 86400
method = "bdf2"
[output]
every = 30000
"""


def loam_in_heads(cells=400, alpha=3.6, n=1.56, pores=0.352, saturated=2.89e-6):
    """The water gained, in m, by the method of lines for the pressure head."""
    m, h = 1 - 1 / n, 1 / cells

    def saturation(head):
        return (1 + (-alpha * head) ** n) ** -m

    def rate(t, head):
        heads = np.concatenate([[-0.05], head, head[-1:]])
        s = saturation(heads)
        k = saturated * np.sqrt(s) * (1 - (1 - s ** (1 / m)) ** m) ** 2
        flux = (k[1:] + k[:-1]) / 2 * (1 - np.diff(heads) / np.r_[h / 2, np.full(cells, h)])
        return -np.diff(flux) / h / (pores * m * n * alpha * (-alpha * head) ** (n - 1) * s[1:-1] ** (1 + 1 / m))

    start = np.full(cells, -3.0)
    end = integrate.solve_ivp(rate, (0, 86400), start, "LSODA", rtol=1e-7, lband=1, uband=1).y[:, -1]
    return pores * (saturation(end) - saturation(start)).mean()


def test_a_column_of_loam(tmp_path):
    summary = pm.solve(write_case(tmp_path, LOAM), error_estimate=False).summary
    gained = 0.352 * (summary["mass"]["final"] - summary["mass"]["initial"])
    assert gained == pytest.approx(loam_in_heads(), rel=5e-3)
    assert gained == pytest.approx(0.1203, rel=0.02)


@pytest.mark.slow
def test_the_commands(tmp_path):
    case = write_case(tmp_path, LOAM)
    assert "upwind" in parpme("check", case).stdout
    parpme("run", case, "--output", tmp_path / "whole")
    parpme("run", case, "--output", tmp_path / "parts", "--set", "time.end=30000")
    parpme("run", case, "--output", tmp_path / "parts", "--resume", ranks=3)
    whole, parts = (pm.load(tmp_path / name).at(86400) for name in ("whole", "parts"))
    assert np.abs(whole - parts).mean() < 1e-3
    changed = parpme("run", case, "--output", tmp_path / "parts", "--resume", "--set", "drift.flux=u", status=2)
    assert "drift" in changed.stderr
    parpme("plot", tmp_path / "parts")
    parpme("converge", case, "--levels", 3, "--set", "grid.cells=25", cwd=tmp_path)


STRAND = """
[grid]
lower = 0
upper = 0.1
cells = 300
[[material]]
capacity = 2.8e6
conductivity = 150
latent = 1e9
melting = {melting}
[drift]
velocity = 1e-3
[domain]
x_lower.value = {hot}
x_upper.value = {cold}
[initial]
expression = "{hot}"
[time]
{time}
"""


@pytest.mark.parametrize("zero, time", [(0, 'end = "steady"'), (273, 'end = 3000\nmethod = "bdf2"')])
def test_a_strand_freezes_as_it_is_drawn(tmp_path, zero, time):
    """In each phase T is a constant plus an exponential, and the whole flux b H - k T' is the same in both."""
    c, k, latent, speed = 2.8e6, 150, 1e9, 1e-3

    def whole_fluxes(front):
        return -c * 60 / np.expm1(-c * speed / k * front) + latent, c * 400 / np.expm1(c * speed / k * (0.1 - front))

    front = optimize.brentq(lambda x: np.subtract(*whole_fluxes(x)), 1e-4, 0.099)
    text = STRAND.format(melting=660 + zero, hot=720 + zero, cold=260 + zero, time=time)
    solution = pm.solve(write_case(tmp_path, text), error_estimate=False)
    assert 0.1 * solution.gather("liquid").mean() == pytest.approx(front, abs=4e-4)
    rate = speed * (whole_fluxes(front)[0] + c * (660 + zero))
    assert solution.summary["walls"]["x_lower"]["rate"] == pytest.approx(rate, rel=3e-3)


def test_a_decaying_solute_in_a_column_with_a_whole_flux_at_its_inlet():
    speed, dispersion, decay, fed = 2e-6, 1e-6, 3e-7, 5.0
    slope = (speed - np.sqrt(speed**2 + 4 * dispersion * decay)) / (2 * dispersion)
    grid = pm.Grid(0, 60, 151, widths={"x": lambda x: 5 + x})
    problem = pm.Problem(
        grid=grid, domain=pm.Domain(x_lower=pm.Neumann(speed * fed), x_upper=pm.Outflow()), drift=pm.Drift(speed),
        operator=dispersion * pm.Laplacian(), reaction=lambda u: -decay * u, initial=0,
    )  # fmt: skip
    solution = pm.solve(problem, end="steady", monitors=[pm.Monitor("inlet", at=0)])
    at_inlet = speed * fed / (speed - dispersion * slope)
    assert np.abs(solution.gather() - at_inlet * np.exp(slope * grid.centres[0])).max() < 5e-3 * fed
    assert solution.summary["walls"]["x_lower"]["rate"] == pytest.approx(speed * fed)
    assert solution.summary["monitors"]["inlet"] == pytest.approx(at_inlet, rel=3e-3)


def test_a_well_injects_into_a_radial_grid():
    """With b = a/r and a point source at the middle, u is a regularised incomplete gamma function of r²/(4 D t)."""
    a, diffusivity = 1e-4, 1e-5
    problem = pm.Problem(
        grid=pm.Grid(0.1, 40, 200, radial=2), domain=pm.Domain(x_lower=pm.Dirichlet(1), x_upper=pm.Outflow()),
        drift=pm.Drift(lambda x, t: a / x), operator=diffusivity * pm.Laplacian(), initial=0,
    )  # fmt: skip
    exact = special.gammaincc(a / (2 * diffusivity), problem.grid.centres[0] ** 2 / (4 * diffusivity * 1e6))
    u = pm.solve(problem, end=1e6, method="bdf2", accuracy=2e-4).gather()
    assert np.abs(u - exact).max() < 2e-3


@pytest.mark.parametrize("method", ["theta", "fastest"])
def test_a_tide_from_a_logger_carries_a_cloud_and_brings_it_back(method):
    tide = pm.Series([0, 1, 1.001, 3, 3.001, 4], [2, 2, -1, -1, 0, 0])
    problem = pm.Problem(
        grid=pm.Grid(-4, 6, 301), operator=0.01 * pm.Laplacian(), drift=pm.Drift(tide),
        initial=lambda x: np.exp(-8 * x * x),
    )  # fmt: skip
    u = pm.solve(problem, end=4, method=method, error_estimate=False).gather()
    assert u @ problem.grid.centres[0] / u.sum() == pytest.approx(0.001, abs=0.03)


def test_a_cloud_leaves_the_window_on_all_of_space():
    def exact(x, t):
        return np.exp(-((x - 3 * t) ** 2) / (1 + 4 * t)) / np.sqrt(1 + 4 * t)

    problem = pm.Problem(
        grid=pm.Grid(-4, 4, 128, "unbounded"), operator=pm.Laplacian(), drift=pm.Drift(3),
        initial=lambda x: exact(x, 0), exact=exact,
    )  # fmt: skip
    assert pm.solve(problem, end=1.5, method="bdf2", accuracy=1e-4).summary["error"]["l1"] < 5e-3


def test_a_velocity_from_files_is_that_of_its_formula(tmp_path):
    x, y = np.meshgrid(*pm.Grid((-1, -1), 1, (31, 24)).centres, indexing="ij")
    np.save(tmp_path / "bx.npy", -y)
    np.save(tmp_path / "by.npy", x)
    text = (
        "[grid]\nlower = [-1, -1]\nupper = 1\ncells = [31, 24]\n[drift]\nvelocity = {}\n"
        '[initial]\nexpression = "hypot(x - 0.3, y) < 0.2"\n[time]\nend = 0.5\ntheta = 0\nstep = 0.01\n'
    )
    forms = ['["-y", "x"]', '[{ file = "bx.npy" }, { file = "by.npy" }]', '["a", "x"]\n[field.a]\nfile = "bx.npy"']
    found = []
    for form in forms:
        (tmp_path / "case.toml").write_text(text.format(form))
        found.append(pm.solve(tmp_path / "case.toml").gather())
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-9)
    assert (found[0] * y).sum() / found[0].sum() == pytest.approx(0.3 * np.sin(0.5), rel=0.05)


def strip_source(side, **walls):
    """A solute enters an aquifer through 20 m of its edge."""
    speed = 0.4 / 86400
    widths = {"x": lambda x: 300 + x, "y": lambda y: 40 + abs(y)}
    return pm.Problem(
        grid=pm.Grid((0, -side / 2), (side, side / 2), (61, 41), widths=widths), drift=pm.Drift((speed, 0)),
        operator=20 * speed * pm.Laplacian(), initial=0, domain=pm.Domain(x_upper=pm.Outflow(), **walls),
    )  # fmt: skip


def test_the_far_walls_of_a_large_box_do_not_loosen_the_steps():
    problem = strip_source(3e4, parts={"strip": (lambda x, y: (x == 0) & (abs(y) < 10), pm.Dirichlet(1))})
    automatic, short = (
        pm.solve(problem, end=1e8, method="bdf2", error_estimate=False, **steps).gather() * problem.grid.volumes
        for steps in ({}, {"step": 1e6})
    )
    assert np.abs(automatic - short).sum() < 0.01 * short.sum()


@pytest.mark.parametrize("cells, is_told", [((8, 21), True), ((8, 20), False), ((4, 21, 5), True), ((8, 2001), False)])
def test_a_strip_in_a_walls_value_that_the_cells_widen_is_warned_of(cells, is_told, caplog):
    """On 21 cells, five centres lie on the strip, which is 4.2 cells wide."""
    grid = pm.Grid([-50] * len(cells), 50, cells)
    strip = pm.Dirichlet(lambda *x: 280 + 1.0 * (abs(x[1]) < 10))
    pm.solve(pm.Problem(grid=grid, domain=pm.Domain(x_lower=strip), operator=pm.Laplacian(), initial=0), end=1, step=1)
    assert ("size of the strip or patch by" in caplog.text) == is_told


@pytest.mark.parametrize("speed", [0.2, -0.2])
@pytest.mark.parametrize("is_heat", [False, True])
def test_a_monitor_at_an_outlet_reads_what_flows_out(speed, is_heat):
    walls = [pm.Dirichlet(293), pm.Outflow()][:: 1 if speed > 0 else -1]
    steel = {"materials": [pm.Material(capacity=4e6, conductivity=30)]}
    problem = pm.Problem(
        grid=pm.Grid(0, 10, 11), drift=pm.Drift(speed), domain=pm.Domain(x_lower=walls[0], x_upper=walls[1]),
        initial=293, **steel if is_heat else {"operator": 7.5e-6 * pm.Laplacian()},
    )  # fmt: skip
    monitors = [pm.Monitor(f"at_{k}", at=x) for k, x in enumerate([0, 0.2, 9.8, 10])]
    assert [*pm.solve(problem, end=1, monitors=monitors).summary["monitors"].values()] == pytest.approx([293] * 4)


@pytest.mark.parametrize("end", [3, "steady"])
def test_a_hot_strip_enters_a_cold_one_that_is_at_rest(end):
    """Nothing but the drift then tells the solver a size. Heat comes in at the rate c b T."""
    problem = pm.Problem(
        grid=pm.Grid(0, 10, 101), materials=[pm.Material(capacity=4e6, conductivity=30)], drift=pm.Drift(0.2),
        domain=pm.Domain(x_lower=pm.Dirichlet(900), x_upper=pm.Dirichlet(20)), initial=20,
    )  # fmt: skip
    mean = pm.solve(problem, end=end).gather("T").mean()
    assert mean == pytest.approx(900 if end == "steady" else 20 + 880 * 0.2 * end / 10, rel=1e-3)
