"""The run directory, as other programs read it, and the pictures."""

import io
import json

import h5py
import numpy as np
import pytest
import xarray
from PIL import Image

import parpme as pm
from tests.launch import parpme
from tests.tools import box

SLOPES = [1, 10, 100]


def ramp(cells, folder):
    """A run whose first snapshot is x + 10 y + 100 z."""
    problem = pm.Problem(
        grid=box(cells), operator=pm.Laplacian(), initial=lambda *x: sum(s * c for s, c in zip(SLOPES, x))
    )
    return pm.solve(problem, end=0.2, step=0.1, every=0.1, output=folder)


@pytest.mark.parametrize("cells", [(5,), (5, 3), (5, 3, 4)])
def test_xarray_sees_named_axes(cells, tmp_path):
    ramp(cells, tmp_path)
    with xarray.open_dataset(tmp_path / "snapshots" / "000000.h5", engine="h5netcdf") as data:
        assert data.u.dims == ("z", "y", "x")[-len(cells) :]
        assert abs(data.u - sum(s * data[axis] for s, axis in zip(SLOPES, "xyz"[: len(cells)]))).max() < 1e-12
        assert (data.attrs["time"], data.attrs["step"], data.attrs["format_version"]) == (0, 0, 1)


@pytest.mark.parametrize("cells", [(5,), (5, 3), (5, 3, 4)])
def test_vtk_sees_the_axes_the_right_way_round(cells, tmp_path):
    reader = pytest.importorskip("vtkmodules.vtkIOXdmf2", reason="scripts/setup --dev installs VTK").vtkXdmfReader()
    from vtkmodules.util.numpy_support import vtk_to_numpy

    last = ramp(cells, tmp_path).gather()
    reader.SetFileName(str(tmp_path / "run.xdmf"))

    def read(time):
        reader.UpdateTimeStep(time)
        mesh = reader.GetOutputDataObject(0)
        mesh = mesh.GetBlock(0) if mesh.IsA("vtkMultiBlockDataSet") else mesh
        return mesh, vtk_to_numpy(mesh.GetCellData().GetArray("u"))

    mesh, values = read(0.0)
    centres = [np.reshape(mesh.GetCell(i).GetBounds(), (3, 2)).mean(axis=1) for i in range(last.size)]
    np.testing.assert_allclose(values, np.dot(centres, SLOPES), rtol=0, atol=1e-12)
    np.testing.assert_array_equal(read(0.2)[1], last.T.ravel())


@pytest.mark.slow
def test_the_directory_is_the_same_on_any_ranks(case, tmp_path):
    names = {1: "alone", 3: "a: <b> & 'c'"}
    for ranks, name in names.items():
        result = parpme("run", case, "--output", tmp_path / name, "--set", "exact.expression=0", ranks=ranks)
        assert result.stdout.count("finished") == 1
    with (
        h5py.File(tmp_path / "alone/snapshots/000000.h5") as one,
        h5py.File(tmp_path / names[3] / "snapshots/000000.h5") as three,
    ):
        np.testing.assert_allclose(one["u"], three["u"], rtol=1e-14)
    run, summary = (pm.load(tmp_path / names[3]), json.loads((tmp_path / names[3] / "summary.json").read_text()))
    u = run[-1]
    assert (summary["status"], summary["time"], summary["steps"], summary["ranks"]) == ("finished", 0.4, 8, 3)
    assert (summary["min"], summary["max"], summary["mass"]["final"]) == pytest.approx((u.min(), u.max(), u.sum() / 16))
    assert summary["error"] == pytest.approx({"l1": u.sum() / 16, "l2": np.linalg.norm(u) / 4, "linf": u.max()})
    assert set(summary["seconds"]) == {"setup", "stepping", "output"} and summary["peak_memory_bytes"] > 3 * 50e6
    assert run.times.tolist() == [0, 0.1, 0.2, 0.3, 0.4] and run.history["step"].tolist() == list(range(9))


def test_interpolation_in_time(tmp_path):
    problem = pm.Problem(
        grid=box((4,), "periodic"), operator=pm.Laplacian(), initial=0.0, source=lambda x, t: 2 * t + 0 * x
    )
    pm.solve(problem, end=2, every=1, output=tmp_path)
    np.testing.assert_allclose(pm.load(tmp_path).at(1.25), 0.75 * 1**2 + 0.25 * 2**2, rtol=1e-12)
    with pytest.raises(pm.InputError, match="outside the run"):
        pm.load(tmp_path).at(2.5)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [(9,), (9, 5), (9, 5, 4)])
def test_the_plot_command(cells, tmp_path):
    ramp(cells, tmp_path)
    parpme("plot", tmp_path, "--animate", "--field", "phi", "--time", "0.15", env={"DISPLAY": ""})
    assert Image.open(tmp_path / "phi.gif").n_frames == 3

    # The files are the figures below, whose content is known.
    run = pm.load(tmp_path)
    still, chart = run.plot(field="phi", time=0.15), run.plot_history()
    for name, figure in {"phi.png": still, "history.png": chart}.items():
        np.testing.assert_array_equal(Image.open(tmp_path / name), Image.open(io.BytesIO(figure._repr_png_())))
        assert np.ptp(np.array(Image.open(tmp_path / name))[..., :3], axis=2).max() > 50  # Empty axes are grey.
    u, axes = (run[1] + run[2]) / 2, still.axes[0]
    shown = axes.lines[0].get_ydata() if len(cells) == 1 else axes.images[0].get_array().T
    np.testing.assert_allclose(shown, u[..., 2] if len(cells) == 3 else u, rtol=0, atol=1e-12)
    curves = [line.get_ydata() for axes in chart.axes for line in axes.lines]
    for values in ([field.max() for field in run], [field.sum() * run.grid.cell_volume for field in run]):
        assert any(len(curve) == 3 and np.allclose(curve, values, rtol=1e-9, atol=0) for curve in curves)


def test_a_map_has_x_across_and_the_free_boundary_in_its_place():
    grid = pm.Grid((-3, -2), (3, 2), (1500, 1000))
    x, y = np.ix_(*grid.centres)
    problem = pm.Problem(
        grid=grid, operator=pm.Laplacian(), phi=pm.Stefan(0.5), initial=np.exp(-((x - 1) ** 2) - y * y)
    )
    figure = pm.solve(problem, end=1e-9, theta=0).plot()
    axes = figure.axes[0]
    shown = axes.images[0].get_array()
    assert max(shown.shape) <= 600 and shown.argmax() % shown.shape[1] == pytest.approx(shown.shape[1] * 4 / 6, abs=2)
    front = np.concatenate([path.vertices for lines in axes.collections for path in lines.get_paths()])
    np.testing.assert_allclose(np.hypot(*(front - [1, 0]).T), np.sqrt(np.log(2)), rtol=0, atol=1e-3)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_profile_does_not_count_the_error_estimate_as_output(tmp_path):
    problem = pm.Problem(grid=box((16,)), operator=pm.Laplacian(), initial=lambda x: x)
    summary = pm.solve(problem, end=0.2, step=0.01, error_estimate=True, output=tmp_path).summary
    assert summary["time_error_seconds"] > 0
    assert 0 < summary["profile"]["output"] <= summary["seconds"]["output"] - summary["time_error_seconds"] + 1e-9
