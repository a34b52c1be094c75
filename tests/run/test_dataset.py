"""A run as an xarray Dataset."""

import pickle

import numpy as np
import pytest
import xarray

import parpme as pm
from parpme.io import snapshot


def heated(folder, grid):
    """Without diffusion, u is x + 10 y + t."""
    problem = pm.Problem(grid=grid, operator=0 * pm.Laplacian(), initial=lambda x, y: x + 10 * y, source=1)
    pm.solve(problem, end=2, every=1, step=0.5, output=folder)
    return pm.load(folder)


@pytest.fixture
def run(tmp_path):
    return heated(tmp_path / "out", pm.Grid((0, 0), (5, 3), (5, 3), "reflect"))


@pytest.mark.parametrize(
    "choice",
    [{}, {"time": -1}, {"x": -1, "y": 1, "time": 0}, {"x": slice(None, None, -2)}, {"y": [2, 0]}, {"x": slice(2, 2)}],
)
def test_any_selection_has_the_values_of_its_coordinates(run, choice):
    part = pickle.loads(pickle.dumps(run.to_xarray())).u.isel(choice).drop_vars("volume")
    xarray.testing.assert_allclose(part, (part.time + part.x + 10 * part.y).transpose(*part.dims))


def test_only_what_is_used_is_read(run, monkeypatch):
    sizes, read = [], snapshot.read_part
    monkeypatch.setattr(snapshot, "read_part", lambda *given: sizes.append((part := read(*given)).size) or part)
    data = run.to_xarray()
    probe = data.u.sel(x=2.5, y=0.5)
    assert "time: 3" in repr(data) and not sizes
    assert probe.values == pytest.approx([7.5, 8.5, 9.5]) and sizes == [1, 1, 1]


def test_volumes_and_history_survive_netcdf(tmp_path):
    grid = pm.Grid((0, 0), (1, 2), (6, 5), "reflect", radial=2, widths={"y": lambda y: 1 + y})
    heated(tmp_path / "out", grid).to_xarray().to_netcdf(tmp_path / "run.nc")
    with xarray.open_dataset(tmp_path / "run.nc") as data:
        gain = ((data.u - data.u[0]) * data.volume).sum(["x", "y"])
        np.testing.assert_allclose(gain, 2 * np.pi * data.time)
        np.testing.assert_allclose(data.mass - data.mass[0], 2 * np.pi * data.step_time)
    last = pm.FieldFile(tmp_path / "run.nc", "u", time_index=-1)
    u = pm.solve(pm.Problem(grid=grid, operator=0 * pm.Laplacian(), initial=last), end=1).gather()
    np.testing.assert_allclose(u, pm.load(tmp_path / "out")[-1])
