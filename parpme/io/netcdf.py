"""netCDF in all its versions. The netCDF4 library reads it, and decodes the CF attributes."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parpme.errors import InputError
from parpme.io.arrays import Index, StoredArray, cache_bytes

_MARKS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
ENCODING = ("scale_factor", "add_offset", "_Unsigned", *_MARKS)


def netcdf_arrays(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    """The variables of all groups, by their paths."""
    with warnings.catch_warnings(action="ignore"):  # Of variables with exotic types, which are left out.
        import netCDF4  # Only here: it takes a while to load.

        file = stack.enter_context(netCDF4.Dataset(path))
    if file.data_model.startswith("NETCDF3") and path.stat().st_size < _classic_size(file):
        raise InputError("the file is cut short. Copy or write it again.")
    return dict(_variables(file))


def _variables(group: Any) -> Iterator[tuple[str, StoredArray]]:
    for name, variable in group.variables.items():
        attributes = _attributes(variable)
        dimensions = tuple(f"{axis.group().path}/{axis.name}".lstrip("/") for axis in variable.get_dims())
        read, dtype = partial(_decoded, variable, attributes), np.dtype(variable.dtype)
        chunks = tuple(sides) if isinstance(sides := variable.chunking(), list) else ()
        if chunks and (size := cache_bytes(chunks, dtype)) > variable.get_var_chunk_cache()[0]:
            variable.set_var_chunk_cache(size)
        array = StoredArray(variable.shape, dtype, read, attributes=attributes, dimensions=dimensions, chunks=chunks)
        yield f"{group.path}/{name}".lstrip("/"), array
    for child in group.groups.values():
        yield from _variables(child)


def _attributes(item: Any) -> dict[str, Any]:
    return {key: item.getncattr(key) for key in item.ncattrs()}


def _decoded(variable: Any, attributes: Mapping[str, Any], index: Index) -> np.ndarray:
    """Unpacked values, with the missing ones masked."""
    variable.set_auto_scale(True)
    # Bytes have no default fill value in the conventions, though the library would mask one.
    variable.set_auto_mask(variable.dtype.itemsize > 1 or any(key in attributes for key in _MARKS))
    with warnings.catch_warnings(record=True, action="always") as caught:
        values = variable[index]
    complaints = " ".join(str(warning.message) for warning in caught)
    if "invalid scale_factor" in complaints:
        raise InputError("scale_factor or add_offset is not a number. Correct it.")
    # The library skips a mark that the stored type cannot hold exactly, such as 1e20 in single precision.
    if skipped := [key for key in _MARKS if f"{key} not used" in complaints]:
        variable.set_auto_maskandscale(False)
        stored = variable[index]
        if str(attributes.get("_Unsigned")).lower() == "true":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        for key in skipped:
            marks = np.ravel(attributes[key])
            is_unpacked = stored.dtype.kind != "f" == marks.dtype.kind  # Fractions cannot mean packed integers.
            values = np.ma.masked_where(
                _is_marked(np.ma.getdata(values) if is_unpacked else stored, key, marks), values
            )
    return values


def _is_marked(values: np.ndarray, key: str, marks: np.ndarray) -> np.ndarray:
    marks = marks.astype(values.dtype if values.dtype.kind == "f" else float)
    if not key.startswith("valid"):
        return np.isin(values, marks)
    return ((values < marks[0]) & (key != "valid_max")) | ((values > marks[-1]) & (key != "valid_min"))


def decode(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Apply CF attributes to values from another kind of file, by way of a netCDF file in memory."""
    import netCDF4

    encoding = {key: attributes[key] for key in ENCODING if key in attributes}
    if "_FillValue" in encoding:  # netCDF would insist on the variable's type.
        marks = [np.ravel(encoding.pop(key)) for key in ("_FillValue", "missing_value") if key in encoding]
        encoding["missing_value"] = np.concatenate(marks)
    dtype = {"b1": "u1", "f2": "f4"}.get(stored.dtype.str[1:], stored.dtype.str[1:])
    with netCDF4.Dataset("values", "w", memory=0, format="NETCDF3_64BIT_DATA") as file:
        variable = file.createVariable("values", dtype, [file.createDimension("index", stored.size)])
        variable[:] = stored.ravel()
        variable.setncatts(encoding)
        return _decoded(variable, encoding, (slice(None),)).reshape(stored.shape)


def _classic_size(file: Any) -> int:
    """The least size of a whole classic file. The library reads zeros beyond the end of a shorter one."""
    word = 8 if file.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if file.data_model == "NETCDF3_CLASSIC" else 8

    def counted(size: int) -> int:
        return word + 4 * math.ceil(size / 4)

    def attributes(item: Any) -> int:
        sizes = {key: len(v) if isinstance(v, str | bytes) else v.nbytes for key, v in _attributes(item).items()}
        return 4 + word + sum(counted(len(key)) + 4 + counted(size) for key, size in sizes.items())

    size = 12 + 3 * word + attributes(file) + sum(counted(len(name)) + word for name in file.dimensions)
    for name, variable in file.variables.items():
        size += counted(len(name)) + word * (variable.ndim + 2) + attributes(variable) + 4 + offset
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size
