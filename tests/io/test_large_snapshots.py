"""A snapshot is read whole, however little one call to the system brings."""

import numpy as np

import parpme as pm
from parpme.io import hdf5
from tests.tools import box, noise


def test_short_reads_are_repeated(tmp_path, monkeypatch):
    """Linux cuts a read at 2 GiB. Here it is cut at 100 bytes."""
    monkeypatch.setattr(hdf5, "MOST_BYTES", 100)
    grid, options = box((20, 30), "reflect"), {"step": 1e-5, "theta": 0}

    def problem(initial):
        return pm.Problem(grid=grid, operator=pm.Laplacian(), initial=initial)

    first = pm.solve(problem(noise(grid)), end=1e-5, output=tmp_path, **options).gather()
    np.testing.assert_array_equal(pm.load(tmp_path)[-1], first)
    second = pm.solve(problem(noise(grid)), end=2e-5, **options).gather()
    started = pm.solve(problem(tmp_path / "snapshots" / "000001.h5"), end=1e-5, **options)
    resumed = pm.solve(problem(noise(grid)), end=2e-5, output=tmp_path, resume=True, **options)
    assert not resumed.summary["warnings"] and not list(tmp_path.rglob("*.damaged"))
    np.testing.assert_allclose([started.gather(), resumed.gather()], [second, second], rtol=1e-13)
