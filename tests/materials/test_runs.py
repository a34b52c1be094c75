"""Stored runs with materials: restarts, files, pictures and studies."""

import csv

import numpy as np
import pytest

import parpme as pm
from benchmarks.materials import hard_run
from parpme.cli.run import _draw
from parpme.distributed.communicator import Communicator
from tests.launch import parpme

CASE = """
grid = { lower = [0, 0], upper = [0.06, 0.04], cells = [15, 10] }
material = [
    { where = "x < 0.04 and y > 0.012", capacity = 2e6, conductivity = [60, 30], latent = 4e8, melting = 505 },
    { name = "mould", capacity = "3e6 + 1e3 * T", conductivity = 20 },
]
domain = { flux = "50 * (300 - T) + 5e-8 * (300^4 - T^4)", y_lower.value = 300 }
initial.expression = "where(x < 0.04 and y > 0.012, 550, 350)"
monitor = [{ name = "middle", at = [0.022, 0.03] }, { name = "melt", integral = "liquid" }]
time = { end = 8, step = 1, method = "bdf2" }
solver.tolerance = 1e-11
output = { every = 4, picture = false }
"""


@pytest.fixture
def tin(tmp_path):
    (path := tmp_path / "tin.toml").write_text(CASE)
    return path


@pytest.mark.slow
def test_a_run_goes_on_on_three_ranks(tin, tmp_path):
    pm.solve(tin, end=4, output=tmp_path / "out")
    parpme("run", tin, "--output", tmp_path / "out", "--resume", ranks=3)
    run, whole = pm.load(tmp_path / "out"), pm.solve(tin)
    assert run.at(8, "T") == pytest.approx(whole.gather("T"), abs=1e-6)
    assert run.summary["monitors"] == pytest.approx(whole.summary["monitors"], rel=1e-7)
    assert pm.solve(tmp_path / "out" / "case.toml").gather() == pytest.approx(whole.gather(), rel=1e-12)


def test_a_run_does_not_go_on_with_another_material(tin, tmp_path):
    pm.solve(tin, end=4, output=tmp_path / "out")
    result = parpme("run", tin, "--output", tmp_path / "out", "--resume", "--set", "material.0.latent=3e8", status=2)
    assert "material.0.latent" in result.stderr


def test_snapshots_hold_the_enthalpy_and_what_follows_from_it(tin, tmp_path):
    pm.solve(tin, output=tmp_path)
    data = pm.load(tmp_path).to_xarray()
    T, liquid, is_tin = data["T"], data.liquid, data.material == 0
    assert (is_tin == ((data.x < 0.04) & (data.y > 0.012))).all() and ((liquid > 0) & (liquid < 1)).any()
    np.testing.assert_allclose(data.u, (2e6 * T + 4e8 * liquid).where(is_tin, 3e6 * T + 500 * T**2), rtol=1e-12)
    assert all(f'Name="{name}"' in (tmp_path / "run.xdmf").read_text() for name in ("u", "T", "liquid", "material"))


def test_a_snapshot_is_initial_data_with_its_phases(tin, tmp_path):
    first = pm.solve(tin, output=tmp_path / "out")
    line = next(line for line in CASE.splitlines() if line.startswith("initial"))
    tin.write_text(CASE.replace(line, 'initial.file = "out/snapshots/000002.h5"'))
    with pm.Simulation(tin) as simulation:
        assert simulation.solution.gather() == pytest.approx(first.gather(), rel=1e-12)


def test_the_picture_shows_the_temperature_the_joint_and_the_front(tin, tmp_path):
    solution = pm.solve(tin, output=tmp_path)
    axes = pm.load(tmp_path).plot().axes[0]
    shown = next(item for item in [*axes.images, *axes.collections] if item.get_array() is not None)
    assert shown.get_clim() == pytest.approx((solution.gather("T").min(), solution.gather("T").max()))
    legends = [*axes.figure.legends, *filter(None, [axes.get_legend()])]
    assert {"joint", "free boundary"} <= {text.get_text() for legend in legends for text in legend.get_texts()}
    parpme("plot", tmp_path, "--field", "liquid")
    assert (tmp_path / "solution_liquid.png").exists()
    assert pm.load(tmp_path).plot_history(quantity="range").axes[0].get_ylabel() == "T"
    pm.solve(tin, output=tmp_path, overwrite=True)
    assert not (tmp_path / "solution_liquid.png").exists()


def test_the_closing_picture_shows_the_temperature_too(tin, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("parpme.plots.figures.save", lambda figure, path: drawn.append(figure))
    solution = pm.solve(tin)
    _draw(Communicator.of(), solution, tmp_path)
    axes = drawn[0].axes[0]
    shown = next(item for item in [*axes.images, *axes.collections] if item.get_array() is not None)
    assert shown.get_clim()[1] == pytest.approx(solution.gather("T").max())


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 63, 122], ids=["speckled joints", "a wall that has all but settled", "a cycle"])
def test_runs_that_are_hard_for_newton(seed):
    summary = hard_run(seed)[2]
    assert (summary["steps"], summary["rejected_steps"]) == (10, 0) and summary["newton_iterations"] < 250


@pytest.mark.slow
def test_the_commands(tin, tmp_path):
    assert "from 300 to 550" in parpme("check", tin).stdout
    parpme("converge", tin, "--levels", "3", "--output", tmp_path / "study")
    with (tmp_path / "study" / "convergence.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["l1_order"]) > 1
    parpme("scale", tin, "--ranks", "1,2", "--output", tmp_path / "scale")
