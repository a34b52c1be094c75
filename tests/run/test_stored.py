"""Snapshots that are in use, and the state of a run that did not finish."""

import errno
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import parpme as pm
from tests.launch import on_ranks, parpme
from tests.tools import box

OPENERS = {
    "read": h5py.File,
    "locked": lambda path: h5py.File(path, locking=True),
    "unlocked": lambda path: h5py.File(path, locking=False),
    "best effort": lambda path: h5py.File(path, locking="best-effort"),
    "write": lambda path: h5py.File(path, "r+"),
    "append": lambda path: h5py.File(path, "a", libver="latest"),
    "swmr": lambda path: h5py.File(path, swmr=True),
    "xarray": lambda path: xarray.open_dataset(path, engine="h5netcdf"),
}


def heating(source=lambda x, t: 1 + 0 * x):
    """u = t."""
    return pm.Problem(grid=box((6,), "reflect"), operator=pm.Laplacian(), initial=0.0, source=source)


@pytest.mark.parametrize("opener", OPENERS)
def test_an_open_snapshot_loads_and_resumes(tmp_path, opener, caplog):
    pm.solve(heating(), end=1, step=0.5, output=tmp_path)
    with OPENERS[opener](tmp_path / "snapshots" / "000001.h5"):
        np.testing.assert_allclose(pm.load(tmp_path)[1], 1, rtol=1e-12)
        pm.solve(heating(), end=2, step=0.5, output=tmp_path, resume=True)
        assert pm.load(tmp_path).times.tolist() == [0, 1, 2]
        pm.solve(heating(), end=3, step=1, output=tmp_path, overwrite=True)
        np.testing.assert_allclose(pm.load(tmp_path)[1], 3, rtol=1e-12)
    assert "damaged" not in caplog.text and not list(tmp_path.rglob("*.damaged"))


@pytest.mark.parametrize("moment", ["open", "read"])
@pytest.mark.parametrize(
    "fault", [OSError(errno.EMFILE, ""), OSError(errno.ESTALE, ""), OSError("memory allocation failed for chunk")]
)
def test_a_fault_of_the_system_is_not_damage(tmp_path, monkeypatch, fault, moment):
    def fail(*_):
        raise fault

    def open_badly(path, *arguments, **options):
        stream = plain_open(path, *arguments, **options)
        if path.name == "000001.h5":
            stream.readinto = fail if moment == "read" else fail(stream.close())
        return stream

    pm.solve(heating(), end=1, step=0.5, output=tmp_path)
    plain_open = Path.open
    monkeypatch.setattr(Path, "open", open_badly)
    with pytest.raises(pm.RunError, match="cannot read .*000001.h5"):
        pm.solve(heating(), end=2, output=tmp_path, resume=True)
    assert not list(tmp_path.rglob("*.damaged"))


@pytest.mark.parametrize("kind", ["ours", "the user's"])
def test_a_failure_says_where_its_state_is(tmp_path, kind):
    def source(x, t):
        return (1 if t < 0.75 else np.nan if kind == "ours" else 1 / 0) + 0 * x

    with pytest.raises((pm.InputError, ZeroDivisionError)) as caught:
        pm.solve(heating(source), end=1, step=0.1, every=0.5, output=tmp_path)
    sentence = f"The state at t = 0.7 is saved in {tmp_path}/checkpoints/0000000007.h5."
    run = pm.load(tmp_path)
    assert sentence in (str(caught.value) if kind == "ours" else caught.value.__notes__)
    assert sentence in run.summary["message"]
    assert run.times.tolist() == [0, 0.5] and len(run) == len(list(run)) == 2 and run.last_time == pytest.approx(0.7)
    np.testing.assert_allclose([run[-1], run.at(0.6), run.at(0.7)], np.outer([0.5, 0.6, 0.7], [1] * 6), rtol=1e-12)
    np.testing.assert_allclose(run.plot().axes[0].lines[-1].get_ydata(), 0.7, rtol=1e-12)
    with pytest.raises(pm.InputError, match="from 0 to 0.7"):
        run.at(0.71)


def test_the_time_of_a_stop_can_be_plotted_as_it_was_printed(tmp_path):
    pm.solve(heating(), end=1, step=1 / 3, output=tmp_path, callback=lambda solution: solution.step == 2)
    np.testing.assert_allclose(pm.load(tmp_path).at(0.666667), 2 / 3, rtol=1e-12)
    parpme("plot", tmp_path, "--time", "0.666667", "--animate")


def test_only_a_whole_later_checkpoint_counts(tmp_path, caplog):
    options = {"end": 1, "step": 0.25, "output": tmp_path, "checkpoint": 1e-9, "resume": True}
    pm.solve(heating(), callback=lambda solution: solution.step == 3, **options)
    (tmp_path / "checkpoints" / "0000000003.h5").write_bytes(b"")
    assert pm.load(tmp_path).last_time == 0.5 and "is damaged" in caplog.text
    pm.solve(heating(), **options)
    assert pm.load(tmp_path).last_time == 1 and len(pm.load(tmp_path).plot().axes[0].lines) == 2


def read_with_a_fault(folder):
    with pytest.MonkeyPatch.context() as patch:
        test_a_fault_of_the_system_is_not_damage(Path(folder), patch, OSError(errno.EIO, ""), "read")


def test_python_ends_cleanly_after_such_a_fault(tmp_path):
    on_ranks(None, read_with_a_fault, str(tmp_path))


def test_an_open_snapshot_serves_as_initial_data(tmp_path):
    pm.solve(heating(), end=1, step=0.5, output=tmp_path)
    with h5py.File(path := tmp_path / "snapshots" / "000001.h5"):
        problem = pm.Problem(grid=box((6,), "reflect"), operator=pm.Laplacian(), initial=path)
        np.testing.assert_allclose(pm.solve(problem, end=1).gather(), 1, rtol=1e-12)
