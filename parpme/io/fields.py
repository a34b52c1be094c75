"""Cell values from a file or an array, read a slab at a time."""

import math
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parpme import notices
from parpme.errors import InputError
from parpme.helptext import brief
from parpme.io import containers, snapshot
from parpme.io.arrays import Index, StoredArray, in_memory, require_real
from parpme.io.delimited import Column, as_columns
from parpme.io.formats import refuse_foreign
from parpme.io.netcdf import netcdf_arrays
from parpme.io.placement import Extent, Placement, explain, place
from parpme.io.resampling import Overlaps, average
from parpme.io.text_fields import text_field
from parpme.io.variables import find_field
from parpme.model.grid import AXES, Grid
from parpme.model.operators.base import Sum
from parpme.model.problem import Problem

SLAB = 2**20  # Values of the file that are in memory at a time.

Filler = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Given values, and which of them are missing, returns those to be used."""


@brief
@dataclass(frozen=True, init=False)
class FieldFile:
    """A file of cell values, and how to read it.

    It serves as initial data, as a domain's mask or as a conductivity. It may be NumPy's .npy or .npz, netCDF, HDF5,
    a snapshot, MATLAB's .mat, CSV or an ESRI ASCII grid. Without coordinates or names of axes, it is indexed [x, y, z].

    Parameters
    ----------
    file
        Its path. The format is recognised by the content.
    dataset
        The name of the array, if there are several.
    columns
        In a list of points, the column of the values, or those of the coordinates and then the values:
        headings, or numbers counted from 1.
    time_index
        Which of several times to read, counted from 0; -1 is the last.
    resample
        Average values on other cells of the same box over the grid's cells. This keeps their mass and bounds.

    Examples
    --------
    >>> np.save("coarse.npy", [0.0, 3.0, 0.0])
    >>> initial = pm.FieldFile("coarse.npy", resample=True)
    >>> problem = pm.Problem(grid=pm.Grid(0, 1, 6), operator=pm.Laplacian(), initial=initial)
    >>> with pm.Simulation(problem, end=1) as simulation:
    ...     print(simulation.solution.gather())
    [0. 0. 3. 3. 0. 0.]
    """

    file: Path
    dataset: str | None = None
    _: KW_ONLY
    columns: tuple[Column, ...] | None = None
    time_index: int | None = None
    resample: bool = False

    def __init__(
        self,
        file: str | os.PathLike[str],
        dataset: str | None = None,
        *,
        columns: Sequence[Column] | Column | None = None,
        time_index: int | None = None,
        resample: bool = False,
    ) -> None:
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"{file!r:.60} is not a path. Save the values with numpy.save, and give the path.", "file")
        if not isinstance(resample, bool):
            raise InputError(f"cannot use {resample!r:.60}. Write true or false.", "resample")
        if isinstance(time_index, bool) or not isinstance(time_index, Integral | None):
            raise InputError(f"cannot use {time_index!r:.60}. Give a whole number.", "time_index")
        vars(self).update(
            file=Path(file).absolute(),
            dataset=None if dataset is None else str(dataset),
            columns=None if columns is None else as_columns(columns),
            time_index=None if time_index is None else int(time_index),
            resample=resample,
        )

    def pieces(self, grid: Grid, block: Sequence[slice]) -> Iterator[tuple[Index, np.ndarray]]:
        """Pieces of a block of a grid, each with its place in it. Missing values are NaN."""
        return read_block(self, grid, block, holes=True)

    def fingerprint(self, piece: int = SLAB) -> int | None:
        """A checksum of the file, or of 64 pieces of so many bytes spread over it. None if it cannot be read."""
        try:
            with self.file.open("rb") as file:
                size, total = file.seek(0, 2), 0
                for start in range(0, size, max(piece, size // 64)):
                    file.seek(start)
                    total = zlib.crc32(file.read(piece), total)
        except OSError:
            return None
        return total


def as_source(initial: Any) -> Any:
    """A path as a FieldFile; anything else unchanged."""
    return FieldFile(initial) if isinstance(initial, str | os.PathLike) else initial


def with_files(problem: Problem) -> Problem:
    """A problem with a FieldFile for each path in it."""
    terms = problem.operator.terms
    if any(isinstance(term.medium, str | os.PathLike) for term in terms):
        terms = tuple(t if t.medium is None else replace(t, conductivity=as_source(t.medium)) for t in terms)  # type: ignore[call-arg]
        problem = replace(problem, operator=Sum(terms))
    domain = problem.domain and replace(problem.domain, inside=as_source(problem.domain.inside))
    return replace(problem, initial=as_source(problem.initial), domain=domain)


def files_of(problem: Problem) -> dict[str, FieldFile]:
    """The files of a problem's fields, by the case keys of their tables."""
    fields = {"initial": problem.initial, "domain": problem.domain and problem.domain.inside}
    fields |= {f"operator.{index}.conductivity": term.medium for index, term in enumerate(problem.operator.terms)}
    return {key: field for key, field in fields.items() if isinstance(field, FieldFile)}


def _open(source: FieldFile, grid: Grid, stack: ExitStack) -> StoredArray:
    """The format goes by the content, not the name."""
    path = source.file
    refuse_foreign(path)
    file = stack.enter_context(path.open("rb"))
    magic = file.read(8)
    file.seek(0)
    if magic.startswith(b"\x93NUMPY"):
        array = replace(containers.npy_array(file, path), description="NumPy array")
    elif magic.startswith((b"PK\3\4", b"PK\5\6")):
        array = find_field(containers.npz_arrays(path, stack), source.dataset, "NumPy archive")
    elif magic.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        array = find_field(netcdf_arrays(path, stack), source.dataset, "classic netCDF")
    elif h5py.is_hdf5(path):
        kind, arrays = containers.hdf5_arrays(path, stack)
        is_snapshot = snapshot.is_snapshot(path)
        array = find_field(arrays, source.dataset, "snapshot" if is_snapshot else kind)
        if is_snapshot:  # Its record is checked against damage, and its coordinates are not.
            box = snapshot.read_header(path).grid
            sides = [np.linspace(low, high, n + 1) for low, high, n in zip(box.lower, box.upper, box.cells)]
            array.axes = [axis if axis.role is None else replace(axis, edges=sides[axis.role]) for axis in array.axes]
    elif magic.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        array = find_field(containers.matlab_arrays(path), source.dataset, "MATLAB")
    else:
        return text_field(path, grid, source.columns)
    if source.columns:
        raise InputError("only a text file has columns. Remove the key; 'dataset' names an array.", "columns")
    return array


@contextmanager
def _placed(source: Any, grid: Grid) -> Iterator[tuple[StoredArray, Placement]]:
    """A FieldFile, an array or a constant, laid on the grid. Errors inside name the file."""
    if not isinstance(source, FieldFile):
        values = source if np.ma.isMaskedArray(source) else np.asarray(source)
        require_real(values.dtype)
        array = in_memory(values if values.ndim else np.broadcast_to(values, grid.cells))
        yield array, place(array, grid, None)
        return
    try:
        with ExitStack() as stack:
            array = _open(source, grid, stack)
            require_real(array.dtype)
            yield array, place(array, grid, source.resample, source.time_index)
    except InputError as error:
        message = error.args[0]
        named = message if str(source.file) in message else f"{source.file}: {message}"
        raise InputError(named, error.key or "file") from None
    except Exception as error:  # Each library has its own errors for a damaged file.
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {source.file} ({cause}). Check the path, or save it again.", "file") from None


def _read(array: StoredArray, placement: Placement, parts: dict[int, slice], fill: Filler | None) -> np.ndarray:
    """Values from these parts of the stored axes. They must be finite, unless there is a way to `fill` in."""
    index = tuple(parts.get(k, part) for k, part in enumerate(placement.base))
    stored = array.read(index)
    require_real(stored.dtype)
    values, missing = np.asarray(np.ma.getdata(stored), float), np.ma.getmask(stored)
    bad = missing | ~np.isfinite(values)
    if fill:
        return fill(values, bad)
    if bad.any():
        local = tuple(np.argwhere(bad)[0])
        cell, point = [], []
        for span in placement.spans:
            i, axis = int(local[span.stored] + index[span.stored].start), array.axes[span.stored]
            cell.append(array.shape[span.stored] - 1 - i if span.descending else i)
            if (given := axis.coordinates) is not None:
                point.append(
                    f"{axis.name or AXES[span.target]} = {given[i : i + 1 + (axis.edges is not None)].mean():.7g}"
                )
        where = f"index {cell}" + (f" ({', '.join(point)})" if point else "")
        state = f"marked as missing or invalid ({values[local]:g})" if np.isfinite(values[local]) else values[local]
        raise InputError(f"the value at {where} is {state}. Replace it by a number.")
    return values


def _slabs(
    array: StoredArray, placement: Placement, grid: Grid, block: Sequence[slice], fill: Filler | None
) -> Iterator[tuple[Index, np.ndarray]]:
    """A block in slabs across the axis that is slowest in storage, which is read from its start to its end."""

    def oriented(span: Extent, part: slice) -> slice:
        """Grid cells as counted in the direction of storage, and back."""
        count = grid.cells[span.target]
        return slice(count - part.stop, count - part.start) if span.descending else part

    if not placement.spans:
        yield (slice(0, 1),) * grid.dimension, _read(array, placement, {}, fill).reshape(grid.cells)
        return
    lead, *others = sorted(placement.spans, key=lambda span: span.stored, reverse=array.column_major)
    cells = {span.stored: oriented(span, block[span.target]) for span in placement.spans}
    edges = {
        span.stored: span.edges[-1] - span.edges[::-1] if span.descending else span.edges
        for span in placement.spans
        if span.resampled and span.edges is not None
    }
    across = {k: Overlaps.of(edges[k], cells[k]) for k in edges if k != lead.stored}
    sources = cells | {k: pieces.sources for k, pieces in across.items()}
    rows = max(1, SLAB // math.prod(max(array.shape[span.stored], grid.cells[span.target]) for span in others))

    def read_rows(part: slice) -> np.ndarray:
        values = _read(array, placement, sources | {lead.stored: part}, fill)
        for k, pieces in across.items():
            values = average([(pieces, values)], k, cells[k])
        return values

    for start in range(cells[lead.stored].start, cells[lead.stored].stop, rows):
        part = slice(start, min(start + rows, cells[lead.stored].stop))
        if lead.resampled:
            batches = Overlaps.of(edges[lead.stored], part).split(rows)
            values = average(((pieces, read_rows(pieces.sources)) for pieces in batches), lead.stored, part)
        else:
            values = read_rows(part)
        values = np.flip(values, [span.stored for span in placement.spans if span.descending])
        values = np.moveaxis(values, [span.stored for span in placement.spans], range(len(placement.spans)))
        where = [oriented(lead, part) if k == lead.target else whole for k, whole in enumerate(block)]
        local = tuple(slice(w.start - b.start, w.stop - b.start) for w, b in zip(where, block))
        yield local, values.reshape([w.stop - w.start for w in where])


def read_block(
    source: Any, grid: Grid, block: Sequence[slice], *, holes: bool = False
) -> Iterator[tuple[Index, np.ndarray]]:
    """Pieces of a block of a FieldFile, an array or a constant: where in the block, and the values [x, y, z].

    With `holes`, values may be missing. They become NaN, and resampling averages over the others.
    """
    with _placed(source, grid) as (array, placement):
        if not any(part.start for part in block):  # One rank speaks for all.
            for doubt in placement.doubts:
                notices.warn(f"{source.file}: {doubt}")
        slabs = partial(_slabs, array, placement, grid, block)
        if not holes or not any(span.resampled for span in placement.spans):
            yield from slabs((lambda values, bad: np.where(bad, np.nan, values)) if holes else None)
            return
        sums, shares = slabs(lambda values, bad: np.where(bad, 0.0, values)), slabs(lambda _, bad: 1.0 - bad)
        for (where, total), (_, share) in zip(sums, shares):
            yield where, total / np.where(share > 0, share, np.nan)


def describe_field(source: FieldFile, grid: Grid) -> list[str]:
    """Lines that say how a file is read."""
    with _placed(source, grid) as (array, placement):
        return [f"{source.file.name}: {array.description}", *explain(array, grid, placement)]
