"""A stored run as an xarray Dataset, whose fields are read only when and where they are used."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.core import indexing

from parpme.io import snapshot
from parpme.model.grid import AXES, Grid

Slices = tuple[slice, ...]


class LazyArray(xarray.backends.BackendArray):
    """Real numbers, of which a function reads what some rising slices select."""

    def __init__(self, shape: tuple[int, ...], read: Callable[[Slices], np.ndarray]) -> None:
        self.shape, self.dtype, self._read = shape, np.dtype(float), read

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._basic)

    def _basic(self, key: tuple[slice | int, ...]) -> np.ndarray:
        slices = tuple(k if isinstance(k, slice) else slice(k, k + 1 or None) for k in key)
        return self._read(slices)[(*(slice(None) if isinstance(k, slice) else 0 for k in key), ...)]


class _Fields:
    """Reads fields [time, x, y, z], and the cells' volumes. It holds no open file, so that Dask can send it about."""

    def __init__(self, files: Sequence[Path], grid: Grid) -> None:
        self._files, self._cells = [file.absolute() for file in files], grid.cells
        self._volumes = [axis.volumes for axis in grid.axes]

    def read(self, name: str, index: Slices) -> np.ndarray:
        files, box = self._files[index[0]], index[1:]
        shape = tuple(len(range(n)[part]) for n, part in zip(self._cells, box))
        values = np.empty((len(files), *shape))
        for row, file in zip(values, files if values.size else ()):
            is_whole = shape == self._cells
            row[...] = snapshot.read_whole(file, name) if is_whole else snapshot.read_part(file, box[::-1], name).T
        return values

    def volumes(self, index: Slices) -> np.ndarray:
        return np.asarray(math.prod(np.ix_(*(line[part] for line, part in zip(self._volumes, index)))))


def dataset(
    files: Sequence[Path], times: np.ndarray, grid: Grid, history: Mapping[str, np.ndarray], stored: Sequence[str]
) -> xarray.Dataset:
    """The dataset of the `stored` fields of some snapshots, and the columns of a history."""
    axes, fields = tuple(AXES[: grid.dimension]), _Fields(files, grid)

    def lazy(names: tuple[str, ...], shape: tuple[int, ...], read: Callable[[Slices], np.ndarray]) -> xarray.Variable:
        return xarray.Variable(names, indexing.LazilyIndexedArray(LazyArray(shape, read)))

    coordinates: dict[str, Any] = {"time": times, "volume": lazy(axes, grid.cells, fields.volumes)}
    for name, centres, edges in zip(axes, grid.centres, grid.edges):
        coordinates[name] = name, centres, {"axis": name.upper(), "bounds": f"{name}_bounds"}
        coordinates[f"{name}_bounds"] = (name, "side"), np.column_stack([edges[:-1], edges[1:]])
    variables: dict[str, Any] = {
        name: lazy(("time", *axes), (len(files), *grid.cells), partial(fields.read, name)) for name in stored
    }
    for name, column in history.items():
        if name == "step":
            coordinates[name] = column.astype(int)
        elif name == "time":
            coordinates["step_time"] = "step", column
        else:
            while name in {*coordinates, *variables, "side", "step_time"}:
                name = f"step_{name}"
            variables[name] = "step", column
    return xarray.Dataset(variables, coordinates)
