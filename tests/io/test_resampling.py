"""A field on other cells of the same box is averaged over the grid's cells, on request."""

import csv
import math
import tracemalloc

import h5py
import numpy as np
import pytest

import parpme as pm
from parpme.case.reader import read_case
from parpme.case.writer import case_text, describe
from parpme.io.fields import FieldFile, read_block
from tests.case.test_input import save_snapshot
from tests.io.test_field_files import read, save_npz, write_netcdf
from tests.launch import on_ranks, parpme
from tests.tools import box, initial_field


def by_subdivision(values, cells):
    """Cut each cell into pieces that fit both grids, and take plain means."""
    for axis, count in enumerate(cells):
        pieces = np.moveaxis(np.repeat(values, count, axis), axis, -1)
        values = np.moveaxis(pieces.reshape(*pieces.shape[:-1], count, -1).mean(-1), -1, axis)
    return values


@pytest.mark.parametrize("slab", [1, 40, 2**20])
@pytest.mark.parametrize(
    ("stored", "cells"),
    [
        ((7,), (3,)),
        ((3,), (10,)),
        ((9,), (1,)),
        ((1, 3), (4, 4)),
        ((8, 8), (4, 4)),
        ((5, 13), (7, 4)),
        ((4, 9, 5), (6, 4, 5)),
    ],
)
def test_any_ratio(tmp_path, monkeypatch, slab, stored, cells):
    monkeypatch.setattr("parpme.io.fields.SLAB", slab)
    monkeypatch.setattr("parpme.io.containers._CHUNK", 100)
    values, grid, names = np.random.default_rng(0).normal(size=stored), box(cells), "xyz"[: len(cells)]
    save_npz(tmp_path / "u.npz", u=np.asfortranarray(values))
    falling = [b - (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(grid.lower, grid.upper, stored)]
    axes = {name: (name, points) for name, points in zip(names, falling)}
    write_netcdf(tmp_path / "u.nc", u=(" ".join(names[::-1]), np.flip(values).T), **axes)
    for name in ("u.npz", "u.nc"):
        found = read(tmp_path / name, grid, resample=True)
        np.testing.assert_allclose(found, by_subdivision(values, cells), rtol=0, atol=1e-14)
        with pytest.raises(pm.InputError, match="resample = true"):
            read(tmp_path / name, grid)


def test_rounding_keeps_the_bounds(tmp_path):
    np.save(tmp_path / "u.npy", np.full((37, 41), 273.15))
    assert (read(tmp_path / "u.npy", box((23, 59)), resample=True) == 273.15).all()


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"u": ("x", [1.0, 2, 4]), "x": ("x", [0, 2.0, 4])}, [1.5, 3]),  # Nodes.
        ({"u": ("x", [1.0, 2, 4]), "x": ("x", [0.25, 1, 2.75])}, [2.25, 4]),  # Centres between 0, 0.5, 1.5 and 4.
        ({"u": ("x", [1.0, 2, 4]), "x": ("x", [0, 1.0, 4])}, [1.75, 3.5]),  # Uneven nodes.
        ({"u": ("x", [5.0, 1]), "x": ("x", [3.0, 1], {"bounds": "b"}), "b": ("x n", [[4, 1.5], [1.5, 0]])}, [2, 5]),
    ],
)
def test_nodes_and_uneven_cells(tmp_path, variables, expected):
    write_netcdf(tmp_path / "u.nc", **variables)
    np.testing.assert_allclose(read(tmp_path / "u.nc", pm.Grid(0, 4, 2), resample=True), expected, rtol=1e-15)


def test_what_resampling_does_not_excuse(tmp_path):
    for x in ([1.0, 3, 5], [0.5, 1.5, 2.5], [0.0, 1, 2, 3]):
        write_netcdf(tmp_path / "u.nc", u=("x", np.ones(len(x))), x=("x", x))
        with pytest.raises(pm.InputError, match="Use the file's box"):
            read(tmp_path / "u.nc", pm.Grid(0, 4, 4), resample=True)
    np.save(tmp_path / "u.npy", np.ones((8, 4)))
    with pytest.raises(pm.InputError, match="transposed"):
        read(tmp_path / "u.npy", box((2, 4)), resample=True)


@pytest.mark.parametrize("cells", [(8, 8), (600, 600)])
def test_memory_stays_at_a_few_slabs(tmp_path, monkeypatch, cells):
    monkeypatch.setattr("parpme.io.fields.SLAB", 10_000)
    write_netcdf(tmp_path / "u.nc", u=("time y x", np.ones((1, 1000, 1000))))
    tracemalloc.start()
    pieces = read_block(FieldFile(tmp_path / "u.nc", resample=True), box(cells), [slice(0, n) for n in cells])
    total, peak = sum(values.sum() for _, values in pieces), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == math.prod(cells) and peak < 2e6


VALUES = np.arange(24.0).reshape(6, 4) ** 2


def resample_on_all_ranks(whole, damaged):
    for cells in [(9, 6), (3, 2)]:
        grid = box(cells, h=1.5 / cells[0])
        found = initial_field(grid, FieldFile(whole, resample=True))
        np.testing.assert_allclose(found, by_subdivision(VALUES, cells), rtol=1e-14)
        with pytest.raises(pm.InputError, match="wrong checksum"):
            initial_field(grid, FieldFile(damaged, resample=True))


@pytest.mark.slow
def test_snapshots_on_three_ranks(tmp_path):
    save_snapshot(tmp_path / "whole.h5", VALUES)
    (tmp_path / "damaged.h5").write_bytes((tmp_path / "whole.h5").read_bytes())
    with h5py.File(tmp_path / "damaged.h5", "r+") as file:
        file["u"][3, 5] += 1
    on_ranks(3, resample_on_all_ranks, str(tmp_path / "whole.h5"), str(tmp_path / "damaged.h5"))


def test_a_snapshot_of_another_box_far_from_the_origin(tmp_path):
    pm.solve(pm.Problem(grid=pm.Grid(1e7, 1e7 + 4, 4), operator=pm.Laplacian(), initial=1.0), end=1, output=tmp_path)
    with pytest.raises(pm.InputError, match="from 10000000 to 10000004.*from 10000001 to 10000005"):
        read(tmp_path / "snapshots" / "000000.h5", pm.Grid(1e7 + 1, 1e7 + 5, 4))


def test_converge_from_a_file(case, tmp_path):
    np.save(tmp_path / "u.npy", np.pad([[1.0]], ((1, 1), (1, 0))))
    arguments = ["converge", case, "--levels", 3, "--set", "initial.file=u.npy", "--set", "grid.cells=[12,8]"]
    assert "resample = true" in parpme(*arguments, cwd=tmp_path, status=2).stderr
    parpme(*arguments, "--set", "initial.resample=true", cwd=tmp_path)
    with (tmp_path / "small.converge" / "convergence.csv").open() as file:
        first, second = (float(row["l1"]) for row in csv.DictReader(file))
    assert 0 < second < 0.7 * first


def test_the_keys_are_stored_only_when_given(case):
    assert list(describe(read_case(case, ["initial.file=u.csv"]))["initial"]) == ["file"]
    changes = ["initial.file=u.csv", "initial.resample=True", "initial.columns=['x', 2, 'u']", "initial.time_index=0"]
    given = read_case(case, changes)
    assert callable(read_case(case, [*changes, "initial.expression=x"]).problem.initial)
    case.write_text(case_text(describe(given)))
    expected = FieldFile(case.with_name("u.csv"), columns=["x", 2, "u"], time_index=0, resample=True)
    assert read_case(case).problem.initial == expected


@pytest.mark.parametrize("key", ["source", "operator.0.conductivity"])
def test_a_damaged_snapshot_is_refused_in_any_role(key, tmp_path):
    save_snapshot(path := tmp_path / "field.h5", np.full((4, 3), 2.0))
    role = {"source": FieldFile(path), "operator": pm.Laplacian()}
    role = role if key == "source" else {"operator": pm.Laplacian(conductivity=FieldFile(path))}
    problem = pm.Problem(grid=box((4, 3), boundary="periodic"), initial=1, **role)
    np.testing.assert_allclose(pm.solve(problem, end=0.5).gather(), 2 if key == "source" else 1)
    with h5py.File(path, "r+") as file:
        file["u"][1, 2] += 1
    with pytest.raises(pm.InputError, match=f"{key}.*wrong checksum"):
        pm.solve(problem, end=0.5)
