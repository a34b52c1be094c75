"""The arrays in NumPy, MATLAB and HDF5 files."""

import math
import os
import zipfile
from contextlib import ExitStack, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from parpme.io.arrays import Axis, Index, StoredArray, cache_bytes, require_real
from parpme.io.hdf5 import open_hdf5
from parpme.io.netcdf import ENCODING, decode, netcdf_arrays

_CHUNK = 2**20  # Bytes of a stream that are read at a time, unless one row has more.
_CACHE_SLOTS = 10_007  # HDF5 finds its cached chunks by a hash, and advises a prime well above their number.


def npy_array(file: IO[bytes], *, is_stream: bool) -> StoredArray:
    """An open .npy file, of which only the pages that are asked for are read; or such a stream."""
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, fortran, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(file)
    stored, offset = shape[::-1] if fortran else shape, file.tell()
    lead = next((k for k, count in enumerate(stored) if count > 1), 0)
    row_bytes = math.prod(stored[lead + 1 :]) * dtype.itemsize
    rows = max(1, _CHUNK // max(row_bytes, 1))

    @lru_cache(1)  # Stepping back in a compressed stream means starting again.
    def chunk(start: int) -> np.ndarray:
        file.seek(offset + start * row_bytes)
        return np.frombuffer(file.read(rows * row_bytes), dtype).reshape(-1, *stored[lead + 1 :])

    def mapped(start: int, stop: int) -> np.ndarray:
        """Anew each time, so that pages once read do not stay resident."""
        if os.fstat(file.fileno()).st_size < offset + math.prod(stored) * dtype.itemsize:
            raise OSError("it is cut short")
        return np.memmap(file, dtype, "r", offset + start * row_bytes, (stop - start, *stored[lead + 1 :]))

    def read(index: Index) -> np.ndarray:
        require_real(dtype)
        if not stored:
            return chunk(0)[0]
        start, stop, sides = index[lead].start, index[lead].stop, [part.stop - part.start for part in index]
        if not is_stream:
            return np.array(mapped(start, stop)[(slice(None), *index[lead + 1 :])]).reshape(sides)
        parts = [
            chunk(at)[(slice(max(start - at, 0), stop - at), *index[lead + 1 :])].copy()
            for at in range(start - start % rows, stop, rows)
        ]
        return np.concatenate(parts).reshape(sides)

    oriented = (lambda index: read(index[::-1]).T) if fortran else read
    return StoredArray(shape, dtype, oriented, fortran, chunks=shape if is_stream else (), is_stream=is_stream)


def npz_arrays(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    """The members of an archive, each read as a stream."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    streams = {name.removesuffix(".npy"): stack.enter_context(archive.open(name)) for name in names}
    return {name: npy_array(stream, is_stream=True) for name, stream in streams.items()}


def matlab_arrays(path: Path) -> dict[str, StoredArray]:
    """The variables of a file before version 7.3, each read whole when it is first needed."""
    from scipy.io import loadmat, whosmat

    @cache
    def load(name: str) -> np.ndarray:
        values = loadmat(path, variable_names=[name])[name]
        return values.toarray() if hasattr(values, "toarray") else values

    def variable(name: str, shape: tuple[int, ...], kind: str) -> StoredArray:
        dtype: np.dtype = np.dtype({"char": str, "cell": np.void, "struct": np.void}.get(kind, float))
        return StoredArray(shape, dtype, lambda index: load(name)[index], column_major=True, chunks=shape)

    return {entry[0]: variable(*entry) for entry in whosmat(path)}


def hdf5_arrays(path: Path, stack: ExitStack) -> tuple[str, dict[str, StoredArray]]:
    """Which kind of HDF5 file this is, and its datasets by their paths."""
    file = stack.enter_context(open_hdf5(path))
    datasets: dict[str, Any] = {}
    file.visititems(lambda name, item: datasets.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    is_netcdf = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in item.attrs for item in datasets.values())
    # h5netcdf can write files that only h5py reads.
    if is_netcdf and not any(item.compression == "lzf" for item in datasets.values()):
        with suppress(OSError):
            return "netCDF-4", netcdf_arrays(path, stack)
    arrays = {name: _dataset(_with_cache(file, item)) for name, item in datasets.items() if _has_values(item)}
    return "MATLAB" if any(array.column_major for array in arrays.values()) else "HDF5", arrays


def _has_values(dataset: Any) -> bool:
    return dataset.shape is not None and "not a netCDF variable" not in str(dataset.attrs.get("NAME"))


def _with_cache(file: Any, dataset: Any) -> Any:
    """A dataset with a cache that holds its chunks. HDF5 sets that only on opening, so the one given is closed."""
    if not dataset.chunks:
        return dataset
    access, name = h5py.h5p.create(h5py.h5p.DATASET_ACCESS), h5py.h5i.get_name(dataset.id)
    access.set_chunk_cache(_CACHE_SLOTS, cache_bytes(dataset.chunks, dataset.dtype), 0.0)
    dataset.id.close()
    return h5py.Dataset(h5py.h5d.open(file.id, name, access))


def _dataset(dataset: Any) -> StoredArray:
    attributes, chunks = {}, dataset.chunks or ()
    for key in dataset.attrs:
        with suppress(OSError, TypeError):  # Of a type that NumPy does not have.
            value = dataset.attrs[key]
            attributes[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    if "MATLAB_class" in attributes:
        return StoredArray(
            dataset.shape[::-1],
            dataset.dtype,
            lambda index: dataset[index[::-1]].T,
            column_major=True,
            chunks=chunks[::-1],
        )

    def read(index: Index) -> np.ndarray:
        return decode(dataset[index], attributes) if set(ENCODING) & set(attributes) else dataset[index]

    # An attached scale has the coordinates, and a label only a name.
    dimensions = tuple(axis[0].name.lstrip("/") if len(axis) else axis.label for axis in dataset.dims)
    axes = [Axis(axis.label) for axis in dataset.dims]
    return StoredArray(
        dataset.shape, dataset.dtype, read, attributes=attributes, dimensions=dimensions, axes=axes, chunks=chunks
    )
