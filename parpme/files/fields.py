"""Cell values from a file or an array, read a slab at a time."""

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from parpme.errors import InputError, suggest
from parpme.files import snapshot
from parpme.files.tables import read_table
from parpme.maths.grid import AXES, Grid

SLAB = 2**20  # Values of the file that are in memory at a time.


@dataclass(frozen=True)
class FieldFile:
    """A file of cell values, and the name of the array in it if there are several."""

    file: Path
    dataset: str | None = None

    def fingerprint(self) -> int | None:
        """A checksum of the file, or of 64 megabytes spread over a larger one. None if it cannot be read."""
        try:
            with self.file.open("rb") as file:
                size, total = file.seek(0, 2), 0
                for start in range(0, size, max(SLAB, size // 64)):
                    file.seek(start)
                    total = zlib.crc32(file.read(SLAB), total)
        except OSError:
            return None
        return total


@dataclass
class _Array:
    """An array in the order of its storage. `order[i]` is the stored axis for the user's axis i."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]
    order: Sequence[int] | None = None


def _in_memory(values: Any) -> _Array:
    return _Array(values.shape, values.dtype, values.__getitem__)


def _pick(names: Sequence[str], wanted: str | None) -> str:
    if wanted is None and (len(names) == 1 or "u" in names):
        return "u" if "u" in names else names[0]
    if not names:
        raise InputError("the file holds no array. Save the cell values in it.")
    if wanted is None:
        raise InputError(f"the file holds several arrays: {', '.join(names)}. Name one with the key 'dataset'.")
    if wanted.lstrip("/") not in names:
        raise InputError(f"the file has no array '{wanted}'. {suggest(wanted, names)}")
    return wanted.lstrip("/")


def _npy(file: IO[bytes], path: Path | None) -> _Array:
    """An open .npy stream. With its `path`, only the pages that are asked for are read."""
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, fortran, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(file)
    shape, offset = shape[::-1] if fortran else shape, file.tell()

    def read(index: tuple[slice, ...]) -> np.ndarray:
        if path:  # Mapped anew each time, so that pages once read do not stay resident.
            return np.array(np.memmap(path, dtype, "r", offset, shape)[index])
        row, rows = math.prod(shape[1:]) * dtype.itemsize, index[0].stop - index[0].start
        file.seek(offset + index[0].start * row)
        return np.frombuffer(file.read(rows * row), dtype).reshape(rows, *shape[1:])[(slice(None), *index[1:])]

    return _Array(shape, dtype, read, range(len(shape))[::-1] if fortran else None)


def _hdf5(source: FieldFile, grid: Grid, stack: ExitStack) -> _Array:
    file = stack.enter_context(h5py.File(source.file, "r", locking=False))
    names: list[str] = []
    file.visititems(lambda n, item: names.append(n) if isinstance(item, h5py.Dataset) and not item.is_scale else None)
    dataset = file[_pick(names, source.dataset)]

    def unpacked(index: tuple[slice, ...]) -> np.ndarray:
        """netCDF's conventions for packed and missing values."""
        values, notes = dataset[index], dataset.attrs
        missing = np.isin(values, [np.ravel(notes[key])[0] for key in ("_FillValue", "missing_value") if key in notes])
        return np.where(missing, np.nan, values) * notes.get("scale_factor", 1.0) + notes.get("add_offset", 0.0)

    result = _Array(dataset.shape, dataset.dtype, unpacked)
    if snapshot.is_snapshot(source.file):
        box = snapshot.read_header(source.file).grid
        if box.cells == grid.cells and not np.allclose(
            [box.lower, box.upper], [grid.lower, grid.upper], atol=1e-9 * grid.h
        ):
            raise InputError(f"the snapshot covers {list(box.lower)} to {list(box.upper)}. Use that box.")
    labels = [axis.label or (Path(axis[0].name).name if len(axis) else "") for axis in dataset.dims]
    if sorted(labels) == list(AXES[: len(labels)]):
        result.order = [labels.index(axis) for axis in sorted(labels)]
    elif "MATLAB_class" in dataset.attrs:
        result.order = range(dataset.ndim)[::-1]
    return result


def _open(source: FieldFile, grid: Grid, stack: ExitStack) -> _Array:
    """The format goes by the content, not the name."""
    path = source.file
    file = stack.enter_context(path.open("rb"))
    magic = file.read(8)
    file.seek(0)
    if magic.startswith(b"\x93NUMPY"):
        return _npy(file, path)
    if magic.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError("this archive is no .npz file. Export a spreadsheet as CSV.")
        return _npy(stack.enter_context(archive.open(_pick(names, source.dataset) + ".npy")), None)
    if h5py.is_hdf5(path):
        return _hdf5(source, grid, stack)
    if magic.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        from scipy.io import loadmat, whosmat

        name = _pick([entry[0] for entry in whosmat(path)], source.dataset)
        values = loadmat(path, variable_names=[name])[name]
        return _in_memory(values.toarray() if hasattr(values, "toarray") else values)
    if magic.startswith(b"\x80"):
        raise InputError("the file is a pickle, and those are never loaded. Save the array with numpy.save.")
    return _in_memory(read_table(path)[1])


def _slabs(array: _Array, grid: Grid, block: Sequence[slice]) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    if array.dtype.kind not in "biuf":
        held = "pickled objects, which are never loaded" if array.dtype.hasobject else f"{array.dtype} values"
        raise InputError(f"the array holds {held}. Save real numbers.")
    order = list(array.order or range(len(array.shape)))
    shape = tuple(array.shape[axis] for axis in order)
    wanted = [n for n in grid.cells if n > 1]
    if (found := [n for n in shape if n > 1]) != wanted or 0 in shape:
        remedy = "It looks transposed: index it [x, y, z]." if sorted(found) == sorted(wanted) else "Make them equal."
        raise InputError(f"the array has shape {shape}, but the grid has {grid.cells} cells. {remedy}")
    # Axes of length 1, such as those of MATLAB's vectors, are ignored on both sides.
    pairs = dict(zip((axis for axis in order if array.shape[axis] > 1), np.flatnonzero(np.array(grid.cells) > 1)))
    index = [block[pairs[axis]] if axis in pairs else slice(0, 1) for axis in range(len(order))]
    rows = max(1, SLAB // math.prod(array.shape[1:]))
    for start in range(index[0].start, index[0].stop, rows):
        piece = slice(start, min(start + rows, index[0].stop))
        place = [piece if axis == pairs.get(0) else part for axis, part in enumerate(block)]
        values = np.asarray(array.read((piece, *index[1:])), dtype=float).transpose(order)
        values = values.reshape([part.stop - part.start for part in place])
        if not np.isfinite(values).all():
            at = np.argwhere(~np.isfinite(values))[0]
            cell = [int(i + part.start) for i, part in zip(at, place)]
            raise InputError(f"the value at index {cell} is {values[tuple(at)]}. Replace it by a number.")
        yield tuple(slice(p.start - b.start, p.stop - b.start) for p, b in zip(place, block)), values


def read_block(source: Any, grid: Grid, block: Sequence[slice]) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """Pieces of a block of a FieldFile, an array or a constant: where in the block, and the values [x, y, z]."""
    if not isinstance(source, FieldFile):
        values = np.asarray(source)
        yield from _slabs(_in_memory(values if values.ndim else np.broadcast_to(values, grid.cells)), grid, block)
        return
    try:
        with ExitStack() as stack:
            yield from _slabs(_open(source, grid, stack), grid, block)
    except InputError as error:
        named = str(source.file) in str(error)
        raise InputError(str(error) if named else f"{source.file}: {error}", "file") from None
    except Exception as error:  # Each library has its own errors for a damaged file.
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {source.file} ({cause}). Check the path, or save it again.", "file") from None


def as_source(initial: Any) -> Any:
    """A path as a FieldFile; anything else unchanged."""
    return FieldFile(Path(initial).absolute()) if isinstance(initial, str | Path) else initial
