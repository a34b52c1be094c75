"""The snapshot format, as far as it needs no MPI. docs/output.md describes it."""

import errno
import json
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parpme.errors import InputError, RunError
from parpme.io.arrays import Index
from parpme.io.hdf5 import open_hdf5
from parpme.io.tiling import StoredAxis, Tiling
from parpme.model.grid import AXES, ExtendedGrid, Grid
from parpme.version import __version__

FORMAT_VERSION = 2
"""The newest that can be read. Runs on equal cubes are written as version 1, which all releases open."""
EDGES = "{}_edges"
PAST = ("restart/previous", "restart/before_previous")
"""The fields before `u`, as far as the steps need them."""


class Damaged(InputError):
    """A snapshot is not as it was written."""

    def as_skipped(self) -> str:
        """The warning for when another snapshot is used instead."""
        return str(self).replace("Use another snapshot.", "It is skipped.")


def damaged(path: Path, cause: object) -> Damaged:
    """The error for a damaged snapshot."""
    return Damaged(f"{path} is damaged ({cause}). Use another snapshot.")


@dataclass(frozen=True)
class Header:
    """What a snapshot holds besides its fields."""

    case: dict[str, Any]
    state: dict[str, Any]
    snapshots: int
    """How many output times the run had written, this one included."""
    checksums: dict[str, int]
    """By dataset."""
    seconds: dict[str, float] = field(default_factory=dict)
    """What the run had taken, in all its jobs."""
    origin: int | None = None
    """A fingerprint of the file of initial values."""
    inputs: dict[str, Any] = field(default_factory=dict)
    """The same for the files of the shape and of conductivities, by their case keys; and further fingerprints."""
    warnings: Sequence[str] = ()
    """The warnings so far. They are stored beside the record, where a reader that does not know them never looks."""
    cells: Grid | None = None
    """The grid, unless it has equal cubes. Its edges are stored, so that no later release has to find them again."""

    @property
    def field_names(self) -> list[str]:
        """The names of u and of what has been derived from it."""
        return [name for name in self.checksums if name not in PAST]

    @property
    def grid(self) -> Grid:
        """The grid of the fields."""
        if self.cells:
            return self.cells
        table = self.case["grid"]  # An exterior that was a function is of no use without the run.
        return Grid(
            **{key: value for key, value in table.items() if not (key == "exterior" and isinstance(value, str))}
        )


def _mix(words: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return words ^ (words >> np.uint64(31))


def checksum(block: np.ndarray, start: Sequence[int], shape: Sequence[int]) -> int:
    """A block's share of a field's checksum; the shares add up modulo 2^64.

    `block` is C-ordered and begins at index `start` of a field of that `shape`.
    """
    rows, total = block.reshape(-1, block.shape[-1]).view(np.uint64), 0
    step = max(1, 2**14 // rows.shape[1])
    columns = np.arange(start[-1] + 1, start[-1] + 1 + rows.shape[1], dtype=np.uint64)
    for first in range(0, len(rows), step):
        local = np.unravel_index(np.arange(first, min(first + step, len(rows))), (*block.shape[:-1], 1))
        offsets = np.ravel_multi_index([i + s for i, s in zip(local, (*start[:-1], 0))], tuple(shape))
        places = (offsets.astype(np.uint64)[:, None] + columns) * np.uint64(0x9E3779B97F4A7C15)
        total += int(_mix(rows[first : first + step] + places).sum())
    return total % 2**64


def skeleton(path: Path, header: Header) -> dict[str, int]:
    """Write all but the fields, and reserve their space. Returns where each field starts in the file."""
    grid, version = header.grid, FORMAT_VERSION if header.cells else 1
    own = {key: value for key, value in vars(header).items() if key not in ("warnings", "cells")}
    if header.cells:
        own["cells"] = {"box": [[part.start, part.stop] for part in grid.box_slices], "crc32": _crc(grid.edges)}
    # This HDF5 format has checksums on its own metadata, so damage there is noticed too.
    with h5py.File(path, "w", libver=("v108", "v108"), locking=False) as file:
        file.attrs.update(time=header.state["time"], step=header.state["step"], format_version=version)
        file.attrs["checksum"] = np.uint64(header.checksums["u"])
        file.attrs["parpme_version"] = np.bytes_(__version__)
        record = json.dumps(own).encode()
        file["restart/record"] = np.bytes_(record)
        file["restart"].attrs["crc32"] = zlib.crc32(record)
        if header.warnings:
            file["restart"].attrs["warnings"] = np.bytes_(json.dumps(header.warnings))
        for name, centres in zip(AXES, grid.centres):
            file.create_dataset(name, data=centres).make_scale(name)
        for name, edges in zip(AXES, grid.edges if header.cells else ()):
            file.create_dataset(EDGES.format(name), data=edges).make_scale(EDGES.format(name))
        offsets = {}
        for name in header.checksums:
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, grid.cells[::-1], "<f8", dcpl=early)
            for axis, label in zip(dataset.dims, reversed(AXES[: grid.dimension])):
                axis.attach_scale(file[label])
            offsets[name] = dataset.id.get_offset()
    return offsets


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    """Turn a failure to read into a message. A fault of the system, which may pass, is not taken for damage."""
    try:
        yield
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        if number := errno.ENOMEM if "memory allocation failed" in str(error) else getattr(error, "errno", None):
            raise RunError(f"cannot read {path} ({os.strerror(number)}). Try again when it can be read.") from None
        raise damaged(path, "it cannot be read") from None


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with _explaining(path), open_hdf5(path) as file:
        yield file


def read_header(path: Path) -> Header:
    """The header, checked against its own checksum."""
    with _opened(path) as file:
        version = int(file.attrs["format_version"])
        if version <= FORMAT_VERSION:
            record, expected = bytes(file["restart/record"][()]), file["restart"].attrs["crc32"]
            warnings = json.loads(file["restart"].attrs.get("warnings", "[]"))
            edges = [file[name][()] for name in map(EDGES.format, AXES) if name in file]
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a later release. Upgrade parpme.")
    if zlib.crc32(record) != expected:
        raise damaged(path, "its record has the wrong checksum")
    entries = json.loads(record)
    if cells := entries.get("cells"):
        if _crc(edges) != cells["crc32"]:
            raise damaged(path, "its edges have the wrong checksum")
        entries["cells"] = _grid_of(entries["case"]["grid"], edges, cells["box"])
    return Header(**entries, warnings=warnings)


def _crc(edges: Sequence[np.ndarray]) -> int:
    return zlib.crc32(b"".join(np.asarray(line, "<f8").tobytes() for line in edges))


def _grid_of(table: dict[str, Any], edges: Sequence[np.ndarray], box: Sequence[Sequence[int]]) -> Grid:
    """The grid with a case's table and these edges, of whose cells some ranges are the user's box."""
    keys: dict[str, Any] = {key: table[key] for key in ("boundary", "radial", "reach", "growth") if key in table}
    keys |= {} if isinstance(table["exterior"], str) else {"exterior": table["exterior"]}
    own = Grid(edges=[line[start : stop + 1] for line, (start, stop) in zip(edges, box)], **keys)
    added = [(start, len(line) - 1 - stop) for line, (start, stop) in zip(edges, box)]
    return ExtendedGrid(own, edges, added) if own.is_unbounded else own


def read_part(path: Path, index: Sequence[slice], name: str = "u") -> np.ndarray:
    """Part of a field; `index` and the result are in the stored order (z, y, x)."""
    with _opened(path) as file:
        return file[name][tuple(index)]


class SnapshotReader:
    """A field of so many `cells`, bit for bit, in tiles of about `size` values that lie together in the file."""

    def __init__(self, path: Path, name: str, cells: Sequence[int], size: int) -> None:
        self._path, self._name, self._stack = path, name, ExitStack()
        self.tiling = Tiling.of([StoredAxis(k, cells[k]) for k in reversed(range(len(cells)))], size)

    @cached_property
    def _dataset(self) -> Any:
        return self._stack.enter_context(open_hdf5(self._path))[self._name]

    def read(self, box: Index) -> np.ndarray:
        """The values [x, y, z] in a box."""
        with _explaining(self._path):
            self._dataset.read_direct(values := np.empty([part.stop - part.start for part in box[::-1]]), box[::-1])
        return values.T

    def close(self) -> None:
        """Close the file, if it has been opened."""
        self._stack.close()


def read_whole(path: Path, name: str = "u") -> np.ndarray:
    """The checked field, indexed [x, y, z]."""
    expected, values = read_header(path).checksums[name], read_part(path, (), name)
    if checksum(values, [0] * values.ndim, values.shape) != expected:
        raise damaged(path, "wrong checksum")
    return values.T


def field_names(path: Path) -> list[str]:
    """The field names of a file's `Header`; none if it is no snapshot."""
    return read_header(path).field_names if path.is_file() and is_snapshot(path) else []


def is_snapshot(path: Path) -> bool:
    """Whether a readable file is one of ours."""
    try:
        with _opened(path) as file:
            return "format_version" in file.attrs and "restart" in file
    except Damaged:
        return False
