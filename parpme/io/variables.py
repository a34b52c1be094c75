"""Among the arrays of one file, find the field and its coordinates."""

import itertools
import posixpath
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from parpme.errors import InputError, suggest
from parpme.io.arrays import TIME, Axis, StoredArray, X, Y, Z, axis_role
from parpme.io.netcdf import ENCODING

Arrays = Mapping[str, StoredArray]
# CF attributes that name the variables that describe another.
_LINKS = ("bounds", "climatology", "coordinates", "grid_mapping", "cell_measures", "ancillary_variables")
_INDICES = {"i": X, "j": Y, "k": Z, "ni": X, "nj": Y, "nk": Z}

MESH_LINES = (0, 0.13, 0.29, 0.5, 0.71, 1)
"""Where a mesh of coordinates is read. They are uneven, as a warped mesh is often straight at its edges and middle."""


def find_field(arrays: Arrays, wanted: str | None, kind: str) -> StoredArray:
    """The array named `wanted`, or else the only field, with its axes. `kind` names the format."""
    name = _pick(arrays, wanted)
    array = arrays[name]
    array.binding = kind not in ("NumPy archive", "MATLAB")
    encoding = [key for key in ENCODING if key in array.attributes]
    array.description = f"{kind}, array '{name}'" + (f", decoded by {', '.join(encoding)}" if encoding else "")
    for k, dimension in enumerate(array.dimensions):
        label = array.axes[k].name or posixpath.basename(dimension)
        axis = Axis(label, _INDICES.get(label, axis_role(label)))
        if dimension != name and dimension in arrays and _fits(arrays[dimension], array.shape[k]):
            found = _axis(arrays, dimension, array.shape[k])
            axis = replace(found, role=axis.role if found.role is None else found.role)
        array.axes[k] = axis
    _attach_neighbours(arrays, name)
    return array


def _role(arrays: Arrays, name: str) -> int | None:
    return axis_role(posixpath.basename(name), arrays[name].attributes)


def _pick(arrays: Arrays, wanted: str | None) -> str:
    if not arrays:
        raise InputError("the file holds no array. Save the cell values in it.")
    if wanted is not None:
        if wanted.lstrip("/") not in arrays:
            raise InputError(f"the file has no array '{wanted}'. {suggest(wanted, arrays)}")
        return wanted.lstrip("/")
    if "u" in arrays:
        return "u"
    scales = {name for array in arrays.values() for name in array.dimensions}
    linked = {word for a in arrays.values() for key in _LINKS for word in str(a.attributes.get(key, "")).split()}
    rank = max(len(array.long_axes) for array in arrays.values())

    def is_coordinate(name: str) -> bool:
        """Not so a height over x and y, say."""
        role = _role(arrays, name)
        return role is not None and (role < rank or len(arrays[name].long_axes) < rank)

    names = list(arrays)
    for is_other in (
        lambda name: name in scales or posixpath.basename(name) in linked,
        lambda name: not arrays[name].long_axes or arrays[name].dtype.kind in "SUO",
        lambda name: re.search("_(bnds|bounds)$", name),
        is_coordinate,
    ):
        names = [name for name in names if not is_other(name)] or names
    if len(names) > 1:
        raise InputError(f"the file holds several arrays: {', '.join(names)}. Name one with the key 'dataset'.")
    return names[0]


def _fits(coordinate: StoredArray, count: int) -> bool:
    """Whether an array can be the points or the edges of that many cells."""
    is_line = len(coordinate.long_axes) <= 1 and coordinate.dtype.kind in "iuf"
    return is_line and int(np.prod(coordinate.shape)) in (count, count + 1)


def _filled(values: np.ndarray) -> np.ndarray:
    """Coordinates in their own precision, with NaN for missing ones."""
    return np.ma.filled(values if values.dtype.kind == "f" else values.astype(float), np.nan)


def _axis(arrays: Arrays, name: str, count: int, values: np.ndarray | None = None) -> Axis:
    """The axis of `count` cells that an array gives coordinates for."""
    axis = Axis(posixpath.basename(name), _role(arrays, name))
    values = _filled(arrays[name].whole() if values is None else values).ravel()
    if len(values) > count:
        return replace(axis, edges=values)
    bounds = arrays.get(posixpath.join(posixpath.dirname(name), str(arrays[name].attributes.get("bounds"))))
    if bounds is None or bounds.shape != (count, 2) or axis.role == TIME:
        return replace(axis, points=values)
    pairs = np.sort(_filled(bounds.whole()))[:, :: -1 if values[-1] < values[0] else 1]
    rounding = 2 * np.finfo(pairs.dtype).eps * np.abs(pairs).max()
    if (np.abs(pairs[1:, 0] - pairs[:-1, 1]) > axis.slack * np.ptp(pairs[1:], axis=1) + rounding).any():
        raise InputError(f"the bounds of '{name}' leave gaps or overlap. Correct them, or remove them.")
    return replace(axis, points=values, edges=np.append(pairs[:, 0], pairs[-1, 1]))


def _attach_neighbours(arrays: Arrays, name: str) -> None:
    """Give the axes that have no coordinates those of arrays such as x and y, nearest group first."""
    array, lines = arrays[name], {}
    others = [other for other in arrays if other != name and arrays[other].dtype.kind in "iuf"]
    for other in sorted(others, key=lambda other: -len(posixpath.commonpath([other, name]))):
        role, candidate = _role(arrays, other), arrays[other]
        free = [k for k in array.long_axes if array.axes[k].coordinates is None and array.axes[k].role in (None, role)]
        if role is None or not free or any(a.role == role and a.coordinates is not None for a in array.axes):
            continue
        if len(candidate.long_axes) > 1:
            _attach_mesh(arrays, other, array, free)
        elif candidate.long_axes and role not in lines:
            shared = candidate.dimensions[candidate.long_axes[0]] if candidate.dimensions else ""
            places = [k for k in free if not shared or array.dimensions[k] in (shared, "")]
            if places := [k for k in places if _fits(candidate, array.shape[k])]:
                lines[role] = (other, places)

    _attach_lines(arrays, array, lines)


def _attach_lines(arrays: Arrays, array: StoredArray, lines: Mapping[int, tuple[str, list[int]]]) -> None:
    """Pair 1D coordinates with axes. `lines` has, for each role, an array and the axes that its length fits."""
    # Use as many as have an axis each, x and y before others. Where lengths do not tell, the order is t, x, y, z.
    subsets = (roles for count in range(len(lines), 0, -1) for roles in itertools.combinations(sorted(lines), count))
    for roles in subsets:
        names, places = zip(*(lines[role] for role in sorted(roles, key=lambda role: role != TIME)))
        if choices := [choice for choice in itertools.product(*places) if len(set(choice)) == len(choice)]:
            break
    else:
        return

    def mixture(choice: tuple[int, ...]) -> int:
        """Points on all axes, or edges on all, are likelier than some of each."""
        return len({max(arrays[name].shape) - array.shape[k] for name, k in zip(names, choice)})

    best, *rest = sorted(choices, key=mixture)
    for name, k in zip(names, best):
        array.axes[k] = _axis(arrays, name, array.shape[k])
    if rest and mixture(rest[0]) == mixture(best) and array.binding:
        order = ", ".join(array.axes[k].name or "?" for k in array.long_axes)
        array.doubts.append(
            f"the file does not say which axis is which, so they are taken as [{order}]. "
            "Label them, as with file['u'].dims[0].label = 'y' in h5py."
        )


def _lines(mesh: StoredArray) -> dict[tuple[int, float], np.ndarray]:
    """The `MESH_LINES` of an array, by their axis and place. A stream is passed through once, row by row."""
    lead = mesh.long_axes[-1 if mesh.column_major else 0]
    lines: dict[tuple[int, float], list[np.ndarray]] = {
        key: [] for key in itertools.product(mesh.long_axes, MESH_LINES)
    }
    step = 1 if mesh.is_stream else mesh.shape[lead]
    for start in range(0, mesh.shape[lead], step):
        for (along, share), pieces in lines.items():
            at = [int(share * (count - 1)) for count in mesh.shape]
            index = [slice(i, i + 1) for i in at]
            index[along] = slice(start, start + step) if along == lead else slice(0, mesh.shape[along])
            if start <= index[lead].start < start + step:
                pieces.append(_filled(mesh.read(tuple(index))).ravel())
    return {key: np.concatenate(pieces) for key, pieces in lines.items()}


def _attach_mesh(arrays: Arrays, name: str, array: StoredArray, free: list[int]) -> None:
    """Use a coordinate that is given at every point, as by `meshgrid`, if it changes along one axis only."""
    mesh = arrays[name]
    if all(mesh.dimensions) and mesh.dimensions and set(mesh.dimensions) <= set(array.dimensions):
        places = [array.dimensions.index(mesh.dimensions[k]) for k in mesh.long_axes]
    elif [mesh.shape[k] for k in mesh.long_axes] == [array.shape[k] for k in array.long_axes]:
        places = array.long_axes
    else:
        return

    lines = _lines(mesh)
    spreads = np.array([max(np.ptp(lines[k, share]) for share in MESH_LINES) for k in mesh.long_axes])
    along = int(spreads.argmax())
    values, k = lines[mesh.long_axes[along], 0], places[along]
    if np.sort(spreads)[-2] < Axis.slack * spreads[along] / len(values):
        if k in free:
            array.axes[k] = _axis(arrays, name, array.shape[k], values)
    elif _role(arrays, name) in (X, Y) and array.binding:
        raise InputError(
            f"'{name}' changes along several axes, so the file's grid is curved or turned. "
            "Interpolate the field to the cell centres, as with 'cdo remapcon' or scipy.interpolate.griddata."
        )
