"""A run is not resumed with other data, however small or far away the change."""

import numpy as np
import pytest

import parpme as pm
from parpme.distributed.communicator import Communicator
from parpme.run import fingerprints

DAY = 86400.0
CHANGES = {
    "phi": lambda k: {"phi": lambda u: 1e-9 * (np.minimum(u, 1e7) + np.maximum(u - k * 1e8, 0))},
    "reaction": lambda k: {"reaction": lambda u: -1e-7 * np.maximum(u - k * 1e8, 0)},
    "source": lambda k: {"source": lambda x, t: k * (DAY / 2 < t < DAY) + 0 * x},
    "domain.x_lower.value": lambda k: {"domain": pm.Domain(x_lower=pm.Dirichlet(lambda x, t: k * max(t - 1, 0)))},
}


def solve(path, days, **keys):
    keys = {"grid": pm.Grid(0, 1, 8), "operator": pm.Laplacian(coefficient=1e-8), "initial": 3e8} | keys
    return pm.solve(pm.Problem(**keys), end=days * DAY, step=DAY / 4, theta=0, output=path, resume=True)


@pytest.mark.parametrize("key", CHANGES)
def test_functions_in_si_units(tmp_path, key):
    solve(tmp_path, 1, **CHANGES[key](1))
    with pytest.raises(pm.InputError, match="not those that the run") as caught:
        solve(tmp_path, 2, **CHANGES[key](2))
    assert caught.value.key == key
    assert solve(tmp_path, 2, **CHANGES[key](1)).step == 8


def test_the_future_of_a_source_may_change(tmp_path):
    solve(tmp_path, 1, source=lambda x, t: 1.0)
    assert solve(tmp_path, 2, source=lambda x, t: 1.0 + (t > DAY)).step == 8


@pytest.mark.parametrize("is_file", [False, True])
def test_one_cell_of_a_large_field(tmp_path, is_file):
    grid, found = pm.Grid((0, 0), 1, 1000), []
    for value in (1, 1, 1.001):
        field = np.ones(grid.cells)
        field[501, 777] = value
        np.save(tmp_path / "u.npy", field)
        problem = pm.Problem(
            grid=grid, operator=pm.Laplacian(), initial=pm.FieldFile(tmp_path / "u.npy") if is_file else field
        )
        found.append(fingerprints.of_files_and_arrays(problem, Communicator.of()))
    fingerprints.refuse_changes(found[0], found[1])
    with pytest.raises(pm.InputError, match="initial"):
        fingerprints.refuse_changes(found[0], found[2])
