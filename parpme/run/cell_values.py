"""Put a function, a number, an array or a file on the grid."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from parpme.data.averages import Averager
from parpme.distributed.communicator import Communicator
from parpme.errors import InputError, under
from parpme.io import parallel_io, snapshot
from parpme.io.fields import FieldFile, FieldReader, read_block
from parpme.io.shared_reading import read_cells
from parpme.mesh.mesh import Mesh
from parpme.model.fields import grid_for, values_at
from parpme.model.grid import Grid

REACH = 8
"""By how many cells resampled values are continued towards a wall."""


def averaged(initial: Any, averager: Averager, key: str = "initial") -> np.ndarray:
    """A function's cell averages, or the values of a number, array or file; NaN outside the domain."""
    mesh, u = averager.mesh, averager.mesh.field()
    if callable(initial):
        averager.fill(key, initial, u)
        mesh.blank(u)
        return u
    with mesh.comm.sharing_errors(), under(key):
        has_shape, grid = mesh.inside is not None, grid_for(initial, averager.grid, mesh.comm)
        block, own = (mesh.slices, mesh.view(u)) if grid is averager.grid else _within_box(mesh, u)
        if not isinstance(initial, FieldFile):
            for place, values in read_block(initial, grid, block, holes=has_shape):
                own[place] = values
        elif has_shape and initial.resample:
            own[...] = _spread_to_walls(initial, grid, block, mesh.comm)
        else:
            with closing(FieldReader(initial, grid, holes=has_shape)) as reader:
                read_cells(reader, [range(s.start, s.stop) for s in block], own, mesh.comm)
        if len(missing := np.flatnonzero(np.isnan(mesh.outside_as(0.0, u)))):
            index = mesh.geometry.indices_of(missing[:1])[:, 0].tolist()
            raise InputError(f"the value at index {index} is missing, and that cell lies in the domain. Give a number.")
    if isinstance(initial, FieldFile):
        with under(f"{key}.file"):
            _verify_snapshot(initial, mesh.comm, (mesh, u))
    mesh.blank(u)
    return u


def _within_box(mesh: Mesh, u: np.ndarray) -> tuple[Sequence[slice], np.ndarray]:
    """This rank's cells of the user's box, and their part of a field. The added cells get the value far away."""
    u[:], block, own = mesh.grid.exterior, [], []
    for part, box in zip(mesh.slices, mesh.grid.box_slices):
        start, stop = np.clip([part.start, part.stop], box.start, box.stop).tolist()
        block.append(slice(start - box.start, stop - box.start))
        own.append(slice(max(start - part.start, 0), max(stop - part.start, 0)) if start < stop else slice(0, 0))
    return block, mesh.view(u)[tuple(own)]


def _spread_to_walls(source: FieldFile, grid: Grid, block: Sequence[slice], comm: Communicator) -> np.ndarray:
    """A resampled block. Finer cells may lie nearer to a wall than any that had a value, and get their neighbours'."""
    wider = [np.arange(max(s.start - REACH, 0), min(s.stop + REACH, n)) for s, n in zip(block, grid.cells)]
    values = values_at(source, grid, wider, comm)
    for _ in range(REACH):
        padded, missing = np.pad(values, 1, constant_values=np.nan), np.argwhere(np.isnan(values))
        steps = np.vstack([np.eye(values.ndim, dtype=int) * sign for sign in (-1, 1)])
        around = np.ma.masked_invalid([padded[tuple((missing + 1 + step).T)] for step in steps])
        values[tuple(missing.T)] = around.mean(axis=0).filled(np.nan)
    return values[tuple(slice(s.start - w[0], s.stop - w[0]) for s, w in zip(block, wider))]


def verify_snapshots(files: Mapping[str, FieldFile], comm: Communicator) -> None:
    """Refuse those of some files, by their case keys, that are damaged snapshots. Collective."""
    for key, source in files.items():
        if comm.on_root(partial(os.access, source.file, os.R_OK)):  # If not, reading it will say why.
            with under(f"{key}.file"):
                _verify_snapshot(source, comm)


def _verify_snapshot(source: FieldFile, comm: Communicator, read: tuple[Mesh, np.ndarray] | None = None) -> None:
    """If the file is a snapshot, refuse it unless its values are as they were written. They may have been `read`."""
    header = comm.on_root(lambda: snapshot.read_header(source.file) if snapshot.is_snapshot(source.file) else None)
    if header is None or (name := (source.dataset or "u").lstrip("/")) not in header.checksums:
        return
    if read and not source.resample and read[0].inside is None and header.grid.cells == read[0].cells:
        found = parallel_io.field_checksum(*read)
    else:  # The stored values are not at hand, so the ranks share out reading them again.
        found = parallel_io.stored_checksum(source.file, header, comm, name)
    if found != header.checksums[name]:
        raise snapshot.damaged(source.file, "wrong checksum")
