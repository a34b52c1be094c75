"""Pictures show what is there, and nothing else."""

import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

import parpme as pm
from parpme.cli import main
from parpme.plots.charts import convergence_chart, scaling_chart
from parpme.plots.figures import FRONT, WALLS
from parpme.studies.convergence import NORMS, fitted_orders
from tests.launch import on_ranks


def still(grid, initial, output=None, **keys):
    """A solution that is its cell values."""
    values = np.broadcast_to(initial(*np.ix_(*grid.centres)), grid.cells).astype(float)
    problem = pm.Problem(grid=grid, operator=pm.Laplacian(), initial=values, **keys)
    return pm.solve(problem, end=1e-30, theta=0, output=output)


def lines(axes, colour):
    """The points of all the contours and walls of a colour."""
    found = [c for c in axes.collections if tuple(c.get_edgecolor()[0]) == to_rgba(colour)]
    return np.concatenate([np.zeros((0, 2)), *(path.vertices for c in found for path in c.get_paths())])


def ball(x, y, z):
    return np.maximum(1 - ((x - 0.2) ** 2 + (y - 0.8) ** 2 + (z - 0.3) ** 2) / 0.12**2, 0) + 1e-31 * x


def planes_meet_the_solution(folder):
    solution = still(pm.Grid((0, 0, 0), 1, 25), ball, folder, phi=pm.Power(2))
    for figure in (solution.plot(), pm.load(folder).plot()):
        assert [axes.get_title() for axes in figure.axes[:3]] == ["z = 0.3", "y = 0.78", "x = 0.22"]
        assert all(axes.images[0].get_array().max() > 0.9 for axes in figure.axes[:3])


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, 3])
def test_planes_meet_the_solution(tmp_path, ranks):
    on_ranks(ranks, planes_meet_the_solution, str(tmp_path))


def test_planes_find_a_single_cell_and_a_shape(tmp_path):
    grid = pm.Grid((0, 0, 0), (200, 9, 8), (200, 9, 8))
    spot = still(grid, lambda x, y, z: 273 - (x == 7.5) * (y == 1.5) * (z == 6.5), tmp_path, domain=pm.Domain())
    for figure in (spot.plot(), pm.load(tmp_path).plot()):
        assert [axes.get_title() for axes in figure.axes[:3]] == ["z = 6.5", "y = 1.5", "x = 7.5"]
    shape = pm.Domain(inside=lambda *x: ball(*x) > 1e-9)
    figure = still(pm.Grid((0, 0, 0), 1, 25), lambda *x: 1, domain=shape).plot()
    assert all(axes.images[0].get_array().count() > 20 for axes in figure.axes[:3])


def test_a_plane_that_misses_the_solution_is_empty():
    axes = still(pm.Grid((0, 0, 0), 1, 25), ball, phi=pm.Power(2)).plot(cut={"z": 0.9}).axes[0]
    image = axes.images[0]
    assert image.norm(image.get_array()).max() < 1e-20 and not axes.collections


def test_a_disc_is_round_and_a_stretch_is_named():
    for length, label in ((8, "y"), (100, "y, stretched 4 times")):
        axes = still(pm.Grid((0, 0), (length, 1), (8 * length, 8)), np.hypot).plot().axes[0]
        axes.apply_aspect()
        wide, high = np.diff(axes.transData.transform([(0, 0), (1, 1)]), axis=0)[0]
        assert axes.get_ylabel() == label and high / wide == pytest.approx(1 if length == 8 else 4)


@pytest.mark.parametrize("digits", [1, 2, 3, 12])
@pytest.mark.parametrize("latent", [0, 3])
def test_rounding_makes_no_fronts(digits, latent):
    u = np.linspace(0, 10, 10_000)
    table = pm.Table(u, (0.3 * (np.minimum(u, 4) + np.maximum(u - 4 - latent, 0))).round(digits))
    front = lines(still(pm.Grid((0, 0), (10, 2), (200, 40)), lambda x, y: x, phi=table).plot().axes[0], FRONT)
    assert set(front[:, 0].round()) == ({4, 7} if latent else set())


@pytest.mark.parametrize(
    ("phi", "has_edge"),
    [
        (pm.Power(1.1), True),
        (np.square, True),
        (pm.Diffusivity(np.sqrt), True),
        (pm.Power(0.5), False),
        (np.exp, False),
    ],
)
def test_the_support_has_an_edge_if_diffusion_is_slow(phi, has_edge):
    axes = still(pm.Grid((-2, -2), 2, 64), lambda x, y: np.maximum(1 - np.hypot(x, y), 0), phi=phi).plot().axes[0]
    radii = np.hypot(*lines(axes, FRONT).T)
    assert bool(len(radii)) == has_edge and np.allclose(radii, 1, atol=0.07)


def test_scales():
    grid = pm.Grid((0, 0), 4, 4)
    signed, tail = still(grid, lambda x, y: x - 1), still(grid, lambda x, y: 10 ** (1 - 2 * x) * (x < 3))
    image = signed.plot().axes[0].images[0]
    assert image.get_clim() == pytest.approx((-0.5, 2.5)) and min(image.to_rgba(0.0)) > 0.95
    assert min(signed.plot(limits=(-1, 3)).axes[0].images[0].to_rgba(0.0)) > 0.95
    image = signed.plot(limits=(0, None), cmap="magma").axes[0].images[0]
    assert image.get_clim() == pytest.approx((0, 2.5)) and (image.cmap.name, image.colorbar.extend) == ("magma", "min")
    image = tail.plot(log=True).axes[0].images[0]
    np.testing.assert_allclose(image.norm(image.get_array())[0, :3], [1, 0.75, 0.5])
    assert image.to_rgba(image.get_array())[0, 3].tolist() == list(image.cmap(0.0))  # 0 is not left blank.
    assert signed.plot(log=True).axes[0].images[0].norm([-0.5, 2.5]).tolist() == pytest.approx([0, 1])
    axes = tail.plot(cut={"y": 1}, log=True, limits=(1e-3, 10)).axes[0]
    assert axes.get_yscale() == "log" and axes.get_ylim() == pytest.approx((1e-3, 10))
    level = still(grid, lambda x, y: 273.15 + 1e-13 * x).plot().axes[0].images[0]
    assert np.ptp(level.norm(level.get_array())) < 1e-9


CASE = """
grid = { lower = [0, 0], upper = [4, 2], cells = [16, 8] }
domain = { inside = "x < 3 or y < 1", value = 0, x_lower = { flux = 0 }, edge = { transfer = 1 } }
operator = { kind = "laplacian" }
initial = { expression = "x^2 + y" }
exact = { expression = "x^2" }
time = { end = 1e-12, theta = 0 }
"""


def test_the_error_and_the_walls(tmp_path):
    (case := tmp_path / "case.toml").write_text(CASE)
    for result in (pm.solve(case, output=tmp_path / "out"), pm.load(tmp_path / "out")):
        x, y = result.grid.centres
        axes = result.plot(field="error").axes[0]
        np.testing.assert_allclose(axes.images[0].get_array()[:, 2], y, atol=1e-8)
        assert np.sum(axes.images[0].get_clim()) == 0
        exact = result.plot(cut={"y": 0.2}).axes[0].lines[-1]
        np.testing.assert_allclose(exact.get_ydata(), x**2 + 0.25**2 / 12)
        assert set(lines(axes, WALLS["Neumann"])[:, 0]) == {0}
        assert all(max(3 - a, 1 - b) == 0 for a, b in lines(axes, WALLS["Robin"]))
        assert len(lines(axes, WALLS["Robin"])) == 2 * 8 and len(lines(axes, WALLS["Dirichlet"])) == 2 * (16 + 12 + 4)


def test_the_error_on_a_shape_is_that_of_the_summary(tmp_path):
    (case := tmp_path / "case.toml").write_text(CASE.replace("x < 3 or y < 1", "r < 3.1").replace("x^2 + y", "x^2"))
    for result in (pm.solve(case, output=tmp_path / "out"), pm.load(tmp_path / "out")):
        assert np.abs(result.plot(field="error").axes[0].images[0].get_array()).max() < 1e-8


def test_titles_say_what_is_not_plain(tmp_path):
    def labels(figure):
        return [line.get_label() for line in figure.axes[0].lines]

    problem = pm.Problem(grid=pm.Grid(0, 1, 5000), operator=pm.Laplacian(), initial=1.0, source=1.0)
    options = {"output": tmp_path, "overwrite": True, "step": 0.25, "every": 0.25}
    pm.solve(problem, start=1e6, end=1e6 + 1, callback=lambda solution: solution.step == 2, **options)
    run = pm.load(tmp_path)
    assert labels(run.plot()) == ["t = 1e+06", "t = 1000000.25", "t = 1000000.5, stopped"]
    assert labels(run.plot(time=1e6 + 0.1)) == ["t = 1000000.1, blend of two snapshots"]
    assert run.plot().axes[0].get_xlabel() == "x (1 cell in 2 is shown)"
    for result in (pm.solve(problem, end="steady", **options), pm.load(tmp_path)):
        assert labels(result.plot()) == ["steady state"]
    axes = result.plot_history(quantity="range").axes[0]
    assert axes.get_xlabel() == "step" and axes.get_ylim()[1] < 3


def test_the_zero_of_u_moves_neither_front_nor_mass_chart(tmp_path):
    grid, found = pm.Grid(-2, 2, 64), []
    for zero in (0, 300):
        problem = pm.Problem(
            grid=pm.Grid(grid.lower, grid.upper, grid.cells, exterior=zero), operator=pm.Laplacian(),
            phi=lambda u, zero=zero: (u - zero) * abs(u - zero), initial=zero + 1e-2 * (abs(grid.centres[0] - 1) < 1),
        )  # fmt: skip
        front = pm.solve(problem, end=1, step=0.5, output=tmp_path, overwrite=True).plot().axes[0].lines[1].get_xdata()
        found.append([*front, np.ptp(pm.load(tmp_path).plot_history(quantity="mass").axes[0].get_ylim())])
    np.testing.assert_allclose(*found, rtol=1e-3)


def test_axes_of_the_users_own():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    grid = pm.Grid((0, 0, 0), 4, 4)
    high, low = still(grid, lambda x, y, z: x + 10 * y + 100 * z), still(grid, lambda x, y, z: x)
    assert high.plot(cut={"x": 0}, ax=left) is figure and left.images[0].get_array()[3, 1] == pytest.approx(365.5)
    for solution in (high, low):
        solution.plot(cut={"x": 4, "z": 1.2}, ax=right)
    np.testing.assert_allclose(right.lines[0].get_ydata(), 153.5 + 10 * grid.centres[1])
    assert right.lines[0].get_color() != right.lines[1].get_color()
    assert right.get_ylim()[0] < 3.5 and right.get_ylim()[1] > 188.5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cut": {"z": 0}}, "cut: 'z' is not known"), ({"cut": {"x": 9}}, "cut: 9 is out of range"),
        ({"cut": {"x": 1, "y": 1}}, "a point"), ({"cut": "x=1"}, "cut: cannot use"),
        ({"limits": (2, 1)}, "limits: 2 is not below"), ({"limits": 3}, "limits: cannot use"),
        ({"cmap": "virdis"}, "viridis"), ({"field": "error"}, "no exact solution"),
    ],
)  # fmt: skip
def test_bad_requests(keys, message):
    with pytest.raises(pm.InputError, match=message):
        still(pm.Grid((0, 0), 4, 4), np.hypot).plot(**keys)


def test_the_front_and_the_iterations_over_time(tmp_path):
    """Barenblatt's front stands at √12 t^(1/3)."""
    problem = pm.Problem(
        grid=pm.Grid(-8, 8, 400), operator=pm.Laplacian(), phi=pm.Power(2), initial=pm.exact.Barenblatt(2)
    )
    summary = pm.solve(problem, start=1, end=5, step=0.01, every=1, output=tmp_path).summary
    t, x = pm.load(tmp_path).plot_history(quantity="front").axes[0].lines[0].get_data()
    assert len(t) == 10
    np.testing.assert_allclose(np.abs(x), 12**0.5 * np.cbrt(t), atol=0.12)
    newton, krylov = pm.load(tmp_path).plot_history(quantity="iterations").axes[0].lines
    assert (sum(newton.get_ydata()), sum(krylov.get_ydata())) == (
        summary["newton_iterations"],
        summary["krylov_iterations"],
    )


@pytest.mark.parametrize(("ending", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_the_command(tmp_path, ending, start, capsys):
    (case := tmp_path / "case.toml").write_text(CASE)
    pm.solve(case, output=(folder := tmp_path / "out"))
    options = ["--field", "error", "--cut", "y=0.5", "--cut", "x=1", "--limits", "-1e-3,", "--log", "--format", ending]
    assert main(["plot", str(folder), *options]) == 0
    assert all((folder / f"{name}.{ending}").read_bytes().startswith(start) for name in ("solution_error", "history"))
    assert main(["plot", str(folder), "--cut", "x=5"]) == 2 and "--cut: 5 is out of range" in capsys.readouterr().err
    pm.solve(case, output=folder, overwrite=True)
    assert not list(folder.glob(f"*.{ending}"))


def test_the_charts_of_studies():
    rows = [{"h": h, "max_l1": 3 * h**1.5, "l1": h**2, "l2": h, "linf": 0} for h in (0.4, 0.2, 0.1)]
    assert fitted_orders(rows) == pytest.approx({"max_l1": 1.5, "l1": 2, "l2": 1})
    assert convergence_chart(rows, NORMS, fitted_orders(rows)).axes[0].lines[1].get_label() == "L1: order 2.00"
    rows = [{"ranks": n, "speedup": s, "efficiency": 2 * s / n, "oversubscribed": False} for n, s in ((2, 1), (8, 3))]
    rows = [row | {"other": 1} for row in rows]
    assert [list(line.get_ydata()) for line in scaling_chart(rows, ["other"]).axes[0].lines] == [[1, 3], [1, 4]]
