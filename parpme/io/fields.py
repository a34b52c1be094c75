"""Cell values from a file or an array, read a slab at a time."""

import math
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from parpme import notices
from parpme.errors import InputError
from parpme.helptext import brief
from parpme.io import containers, images, snapshot
from parpme.io.arrays import Index, StoredArray, in_memory, require_real
from parpme.io.bare import as_order, as_type, bare_field
from parpme.io.delimited import Column, as_columns
from parpme.io.formats import refuse_foreign
from parpme.io.labels import Labels
from parpme.io.netcdf import netcdf_arrays
from parpme.io.placement import Extent, Placement, explain, place
from parpme.io.resampling import Overlaps, average
from parpme.io.shared_reading import read_cells
from parpme.io.text_fields import text_field
from parpme.io.tiling import Pick, StoredAxis, Tiling
from parpme.io.variables import find_field
from parpme.model.fields import grid_for
from parpme.model.grid import AXES, Grid
from parpme.model.materials.material import Material
from parpme.model.named_data import fields_in
from parpme.model.operators.base import Sum
from parpme.model.problem import Problem

if TYPE_CHECKING:  # Files can be read without starting MPI.
    from parpme.distributed.communicator import Communicator

SLAB = 2**20  # Values of the file that are in memory at a time.
_SELF_DESCRIBED = b"\x93NUMPY", b"PK\3\4", b"\x89HDF", b"CDF\1", b"CDF\2", b"CDF\5", b"MATLAB"


@brief
@dataclass(frozen=True, init=False)
class FieldFile:
    """A file of cell values, and how to read it.

    It serves as initial data, a source, a domain's mask or a conductivity. It may be NumPy's .npy or .npz, netCDF,
    HDF5, a snapshot, MATLAB's .mat, CSV, an ESRI ASCII grid, PNG, TIFF or bare numbers. Without coordinates or names
    of axes, an array is indexed [x, y, z]. An image lies as it is seen, with y up, and z rises with its pages.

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
    labels
        Whole numbers in the file, or colours as "#ff0000". Those in a list become 1, and all others 0.
        A dict gives each its value.
    order
        For bare numbers, one for each cell: the axes from the fastest to the slowest, as "x y -z". With -z, z falls.
    binary
        The type of bare numbers that are not text, as "uint8", or ">f4" if the high byte comes first.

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
    labels: Labels | None = None
    order: str | None = None
    binary: str | None = None

    def __init__(
        self,
        file: str | os.PathLike[str],
        dataset: str | None = None,
        *,
        columns: Sequence[Column] | Column | None = None,
        time_index: int | None = None,
        resample: bool = False,
        labels: Any = None,
        order: str | None = None,
        binary: Any = None,
    ) -> None:
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"{file!r:.60} is not a path. Save the values with numpy.save, and give the path.", "file")
        if not isinstance(resample, bool):
            raise InputError(f"cannot use {resample!r:.60}. Write true or false.", "resample")
        if isinstance(time_index, bool) or not isinstance(time_index, Integral | None):
            raise InputError(f"cannot use {time_index!r:.60}. Give a whole number.", "time_index")
        if binary is not None and order is None:
            raise InputError('it is missing. List the axes of the numbers, the fastest first, as "x y z".', "order")
        vars(self).update(
            file=Path(file).absolute(),
            dataset=None if dataset is None else str(dataset),
            columns=None if columns is None else as_columns(columns),
            time_index=None if time_index is None else int(time_index),
            resample=resample,
            labels=None if labels is None else Labels.of(labels),
            order=None if order is None else as_order(order),
            binary=None if binary is None else as_type(binary),
        )

    def pieces(self, grid: Grid, block: Sequence[slice]) -> Iterator[tuple[Index, np.ndarray]]:
        """Pieces of a block of a grid, each with its place in it. Missing values are NaN."""
        return read_block(self, grid, block, holes=True)

    def values_at(self, grid: Grid, picks: Sequence[Pick], comm: "Communicator | None" = None) -> np.ndarray:
        """The values in the cells with these rising indices along each axis. Missing ones are NaN.

        The ranks of a `comm` share the reading, and all must call.
        """
        with closing(FieldReader(self, grid, holes=True)) as reader:
            read_cells(reader, picks, values := np.empty([len(pick) for pick in picks]), comm)
        return values

    def grid_for(self, grid: Grid, comm: "Communicator | None" = None) -> Grid:
        """A grid with added cells, if the file covers those too; and else its box. With a `comm`, one rank looks."""

        def is_for_all() -> bool:
            with ExitStack() as stack, _naming(self):
                array = _open(self, grid.box, stack)
                axes = [(axis.coordinates, count) for axis, count in zip(array.axes, array.shape) if count > 1]
            side = grid.longest_side
            is_wider = any(places is not None and np.ptp(places) > 2 * side for places, _ in axes)
            return is_wider or sorted(count for _, count in axes) == sorted(n for n in grid.cells if n > 1)

        return grid if (comm.on_root(is_for_all) if comm else is_for_all()) else grid.box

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
    data = {key: as_source(getattr(problem, key)) for key in ("initial", "liquid", "source")}
    data["drift"] = problem.drift and replace(problem.drift, velocity=tuple(map(as_source, problem.drift.velocity)))
    return replace(problem, **data, domain=domain, materials=[_with_files(material) for material in problem.materials])


def _with_files(material: Material) -> Material:
    """Text in a material is a formula, so only a `Path` is a file."""
    files: dict[str, Any] = {key: FieldFile(path) for key, path, _ in material.data() if isinstance(path, os.PathLike)}
    return replace(material, **files) if files else material


def files_of(problem: Problem, monitors: Sequence[Any] = ()) -> dict[str, FieldFile]:
    """The files of the fields of a problem and its monitors, by the case keys of their tables."""
    fields = {"initial": problem.initial, "source": problem.source, "domain": problem.domain and problem.domain.inside}
    fields |= {field.key: field.source for field in fields_in([problem, monitors]).values()}
    fields |= {f"operator.{index}.conductivity": term.medium for index, term in enumerate(problem.operator.terms)}
    fields |= {key: given for key, given, _ in problem.material_data()}
    fields |= {f"drift.velocity.{axis}": b for axis, b in enumerate(problem.drift.velocity if problem.drift else ())}
    return {key: field for key, field in fields.items() if isinstance(field, FieldFile)}


def _open(source: FieldFile, grid: Grid, stack: ExitStack) -> StoredArray:
    array = _stored(source, grid, stack)
    return source.labels.applied_to(array) if source.labels else array


def _stored(source: FieldFile, grid: Grid, stack: ExitStack) -> StoredArray:
    """The format goes by the content, not the name."""
    path = source.file
    if path.is_dir():
        refuse_foreign(path)
    file = stack.enter_context(path.open("rb", buffering=0))
    magic = file.read(8)
    file.seek(0)
    is_image = magic.startswith(images.SIGNATURES)
    if not (is_image or source.binary):  # Bare bytes may begin like anything.
        refuse_foreign(path)
    if source.labels and source.labels.are_colours and not is_image:
        raise InputError("only an image has colours. Give the labels as whole numbers.", "labels")
    if source.order and (is_image or magic.startswith(_SELF_DESCRIBED)):
        raise InputError("the file itself tells how it is stored. Remove the key.", "order")
    if source.order:
        array = bare_field(file, grid, source.order, source.binary, source.dataset)
    elif is_image:
        array = images.image_field(path, source.labels, stack)
    elif magic.startswith(b"\x93NUMPY"):
        array = replace(containers.npy_array(file, is_stream=False), description="NumPy array")
    elif magic.startswith((b"PK\3\4", b"PK\5\6")):
        array = find_field(containers.npz_arrays(path, stack), source.dataset, "NumPy archive")
    elif magic.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        array = find_field(netcdf_arrays(path, stack), source.dataset, "classic netCDF")
    elif h5py.is_hdf5(path):
        kind, arrays = containers.hdf5_arrays(path, stack)
        is_snapshot = snapshot.is_snapshot(path)
        array = find_field(arrays, source.dataset, "snapshot" if is_snapshot else kind)
        if is_snapshot:  # Its record is checked against damage, and its coordinates are not.
            sides = snapshot.read_header(path).grid.edges
            array.axes = [axis if axis.role is None else replace(axis, edges=sides[axis.role]) for axis in array.axes]
    elif magic.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        array = find_field(containers.matlab_arrays(path), source.dataset, "MATLAB")
    else:
        return text_field(path, grid, source.columns)
    if source.columns:
        raise InputError("only a text file has columns. Remove the key; 'dataset' names an array.", "columns")
    return array


@contextmanager
def _naming(source: Any) -> Iterator[None]:
    """Let the errors inside name the file, if the source is one."""
    if not isinstance(source, FieldFile):
        yield
        return
    try:
        yield
    except InputError as error:
        message = error.args[0]
        named = message if str(source.file) in message else f"{source.file}: {message}"
        raise InputError(named, error.key or "file") from None
    except Exception as error:  # Each library has its own errors for a damaged file.
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {source.file} ({cause}). Check the path, or save it again.", "file") from None


def _read(array: StoredArray, placement: Placement, parts: dict[int, slice], *, holes: bool) -> np.ndarray:
    """Values from these parts of the stored axes. They must be finite, unless `holes` may stay as NaN."""
    index = tuple(parts.get(k, part) for k, part in enumerate(placement.base))
    stored = array.read(index)
    require_real(stored.dtype)
    values, missing = np.asarray(np.ma.getdata(stored), float), np.ma.getmask(stored)
    bad = missing if stored.dtype.kind != "f" else missing | ~np.isfinite(values)
    if bad.any():
        if holes:
            return np.where(bad, np.nan, values)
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


class FieldReader:
    """A FieldFile, an array or a constant, laid on the grid. A file is opened once, when it is first needed.

    With `holes`, values may be missing. They become NaN, and resampling averages over the others.
    """

    def __init__(self, source: Any, grid: Grid, *, holes: bool = False) -> None:
        self._source, self._grid, self._holes, self._stack = source, grid, holes, ExitStack()

    def close(self) -> None:
        """Close the file, if it has been opened."""
        self._stack.close()

    @cached_property
    def placed(self) -> tuple[StoredArray, Placement]:
        """The array, and where it lies."""
        source, grid = self._source, self._grid
        if not isinstance(source, FieldFile):
            values = source if np.ma.isMaskedArray(source) else np.asarray(source)
            require_real(values.dtype)
            array = in_memory(values if values.ndim else np.broadcast_to(values, grid.cells))
            return array, place(array, grid, None)
        with _naming(source):
            array = _open(source, grid, self._stack)
            require_real(array.dtype)
            return array, place(array, grid, source.resample, source.time_index)

    @cached_property
    def _axes(self) -> dict[int, StoredAxis]:
        """The array's axes that lie along the grid's, by their number in it. The slowest comes first."""
        array, placement = self.placed

        def edges(span: Extent) -> np.ndarray | None:
            if not span.resampled or span.edges is None:
                return None
            return span.edges[-1] - span.edges[::-1] if span.descending else span.edges

        return {
            s.stored: StoredAxis(s.target, self._grid.cells[s.target], array.chunks[s.stored], s.descending, edges(s))
            for s in sorted(placement.spans, key=lambda span: span.stored, reverse=array.column_major)
        }

    @cached_property
    def tiling(self) -> Tiling:
        """The boxes in which it is best read. Only one rank asks for them, so the file's doubts are raised here."""
        for doubt in self.placed[1].doubts:
            notices.warn(f"{self._source.file}: {doubt}")
        single = set(range(self._grid.dimension)) - {axis.target for axis in self._axes.values()}
        return Tiling.of([*self._axes.values(), *(StoredAxis(k, 1) for k in sorted(single))], SLAB)

    def read(self, box: Index) -> np.ndarray:
        """The values [x, y, z] in a tile, or in part of one."""
        (array, placement), axes = self.placed, self._axes
        cells = {k: box[axis.target] for k, axis in axes.items()}
        cells |= {k: slice(a.cells - cells[k].stop, a.cells - cells[k].start) for k, a in axes.items() if a.descending}
        with _naming(self._source):
            if placement.resampled:
                values = self._resampled(cells)
            else:
                values = _read(array, placement, cells, holes=self._holes)
        values = np.flip(values, [k for k, axis in axes.items() if axis.descending])
        values = np.moveaxis(values, [span.stored for span in placement.spans], range(len(axes)))
        return values.reshape([part.stop - part.start for part in box])

    def _resampled(self, cells: dict[int, slice]) -> np.ndarray:
        """The means over some grid cells, as counted along the stored axes. One cell may cover many slabs."""
        (array, placement), lead = self.placed, next(iter(self._axes))
        across = {k: Overlaps.of(axis.edges, cells[k]) for k, axis in self._axes.items() if axis.edges is not None}
        along = across.pop(lead, None)
        sources = cells | {k: pieces.sources for k, pieces in across.items()}

        def rows(part: slice) -> np.ndarray:
            values = _read(array, placement, sources | {lead: part}, holes=self._holes)
            if self._holes:  # The values and the share that is known are averaged side by side.
                values = np.stack([np.nan_to_num(values), ~np.isnan(values)], axis=-1)
            for k, pieces in across.items():
                values = average([(pieces, values)], k, cells[k])
            return values

        if along is None:
            means = rows(cells[lead])
        else:
            row = math.prod(max(p.stop - p.start for p in (cells[k], sources[k])) for k in cells if k != lead)
            means = average(((p, rows(p.sources)) for p in along.split(max(1, SLAB // row))), lead, cells[lead])
        return means[..., 0] / np.where(means[..., 1] > 0, means[..., 1], np.nan) if self._holes else means


def read_block(
    source: Any, grid: Grid, block: Sequence[slice], *, holes: bool = False
) -> Iterator[tuple[Index, np.ndarray]]:
    """Pieces of a block of a FieldFile, an array or a constant: where in the block, and the values [x, y, z].

    This rank reads them by itself. For `holes`, see `FieldReader`.
    """
    with closing(FieldReader(source, grid, holes=holes)) as reader:
        for tile in reader.tiling.tiles([range(part.start, part.stop) for part in block]):
            box = tuple(slice(part.start + at.start, part.start + at.stop) for part, at in zip(block, tile.places))
            yield tile.places, reader.read(box)


def describe_field(source: FieldFile, grid: Grid) -> list[str]:
    """Lines that say how a file is read."""
    with closing(FieldReader(source, grid := grid_for(source, grid))) as reader:
        array, placement = reader.placed
        return [f"{source.file.name}: {array.description}", *explain(array, grid, placement)]
