"""Fields in text files: matrices, lists of points, and ESRI ASCII grids. Each is read whole."""

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parpme.errors import InputError
from parpme.io.arrays import TIME, Axis, StoredArray, X, Y, axis_role, in_memory
from parpme.io.delimited import Column, Sheet, first_word, is_number, read_lines, read_sheet
from parpme.model.grid import AXES, Grid

SLACK = 0.05  # Coordinates in text are often rounded to a few digits.
_ESRI_KEY = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\s+(\S+)\s*", re.IGNORECASE
)


def text_field(path: Path, grid: Grid, columns: Sequence[Column] | None) -> StoredArray:
    """The field in a text file. `columns` chooses the values of a list of points, and perhaps its coordinates."""
    lines = read_lines(path)
    first = next(filter(str.strip, lines), "")
    if columns is None and (_ESRI_KEY.fullmatch(first) or first.lower().split()[:1] in (["ncols"], ["nrows"])):
        return _esri_grid(lines)
    sheet = read_sheet(path, lines)
    chosen = sheet.find(columns) if columns else []
    if len(chosen) == grid.dimension + 1:
        return _point_list(sheet, dict(zip(chosen[:-1], range(3))), chosen[-1])
    if len(chosen) > 1:
        wanted = ", ".join(AXES[: grid.dimension])
        raise InputError(f"give the column of the values, or those of {wanted} and the values.", "columns")
    if roles := _coordinate_columns(sheet, grid, chosen):
        return _point_list(sheet, roles, chosen[0] if chosen else _value_column(sheet, roles))
    if chosen or (grid.dimension == 1 and [first_word(sheet.name(k)) for k in sheet.numeric].count("u") == 1):
        column = chosen[0] if chosen else _value_column(sheet, {})
        return in_memory(sheet.numbers([column])[:, 0], description=f"text, {sheet.label(column)}")
    return _unnamed_list(sheet, grid) or _matrix(sheet, grid)


def _coordinate_columns(sheet: Sheet, grid: Grid, chosen: list[int]) -> dict[int, int]:
    """The role of each column whose heading names a coordinate. A spare one, as z beside x and y, is a value."""
    names = {k: re.split(r"\W", sheet.name(k))[0] for k in sheet.numeric if k not in chosen}
    named = sorted((role, k) for k, name in names.items() if (role := axis_role(name)) is not None)
    if not named or len(sheet.numeric) == 1 or len({role for role, _ in named}) < len(named):
        return {}
    roles: dict[int, int] = {}
    varying = 0
    for role, k in named:
        varies = len(np.unique(sheet.numbers([k]))) > 1
        if len(roles) < len(sheet.numeric) - 1 and (varying < grid.dimension or role == TIME or not varies):
            roles[k], varying = role, varying + varies
    if varying >= sum(count > 1 for count in grid.cells):
        return roles
    if chosen or _is_grids_shape((len(sheet.rows), len(sheet.numeric)), grid) or named[0][0] == TIME:
        return {}
    wanted = ", ".join(AXES[: grid.dimension])
    raise InputError(f"it has {sheet.listing()}. A list of points needs columns for {wanted} and the values.")


def _value_column(sheet: Sheet, roles: dict[int, int]) -> int:
    rest = [k for k in sheet.numeric if k not in roles]
    for found in ([k for k in rest if first_word(sheet.name(k)) == "u"], rest, [k for k in rest if sheet.name(k)]):
        if len(found) == 1:
            return found[0]
    raise InputError(f"it has {sheet.listing()}. Say which has the values, as columns = [{rest[-1] + 1}].")


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct coordinates, apart from rounding, and which of them each value is."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    levels = distinct[np.append(True, gaps > 1e-4 * gaps.max(initial=0))]
    return levels, levels.searchsorted(values, "right") - 1


def _point_list(sheet: Sheet, roles: dict[int, int], column: int) -> StoredArray:
    """A row for each point of a lattice, in any order."""
    *coordinates, values = table = sheet.numbers([*roles, column]).T
    if not np.isfinite(table).all():
        line = sheet.rows[np.isfinite(table).all(axis=0).argmin()][0]
        raise InputError(f"{sheet.path}, line {line}: a value is not finite. Replace it by a number.")
    levels, indices = zip(*map(_levels, coordinates))
    axes = [Axis("xyzt"[role], role, points, slack=SLACK) for role, points in zip(roles.values(), levels)]
    shape = tuple(map(len, levels))
    if math.prod(shape) > 2 * len(values):
        raise InputError(
            f"its {len(values)} points lie on no full lattice. "
            "Interpolate them to the cell centres, as with scipy.interpolate.griddata."
        )
    counts, field = np.zeros(shape, int), np.empty(shape)
    np.add.at(counts, indices, 1)
    if (counts != 1).any():
        at = np.unravel_index(counts.argmax() if counts.max() > 1 else counts.argmin(), shape)
        point = ", ".join(f"{axis.name} = {points[i]:.12g}" for axis, points, i in zip(axes, levels, at))
        raise InputError(f"it has {counts[at] or 'no'} rows for {point}. Give one row for each point.")
    field[indices] = values
    parts = [f"{axis.name} in {sheet.label(k)}" for axis, k in zip(axes, roles)]
    return in_memory(field, axes=axes, description=f"list of points, {', '.join(parts)}, u in {sheet.label(column)}")


def _is_grids_shape(shape: tuple[int, ...], grid: Grid) -> bool:
    return [n for n in shape if n > 1] == [n for n in grid.cells if n > 1]


def _unnamed_list(sheet: Sheet, grid: Grid) -> StoredArray | None:
    """Columns x, y, z and u without those headings, if the table is not a matrix."""
    count, width, dimension = len(sheet.rows), len(sheet.numeric), grid.dimension
    if width <= dimension or count < 3 or _is_grids_shape((count, width), grid) or _has_corner(sheet):
        return None
    points = sheet.numbers(sheet.numeric[:dimension])
    sizes = [len(_levels(values)[0]) for values in points.T]
    is_lattice = min(sizes) > 1 and math.prod(sizes) == count == len(np.unique(points, axis=0))
    shares = (points - grid.lower) / np.subtract(grid.upper, grid.lower)
    fill_the_box = np.abs(shares - 0.5).max() < 0.51 and np.ptp(shares, axis=0).min() > 0.49 and count > 2 * width
    if width == dimension + 1 and (is_lattice or fill_the_box):
        return _point_list(sheet, dict(zip(sheet.numeric[:-1], range(3))), sheet.numeric[-1])
    if is_lattice:
        wanted = ", ".join(AXES[:dimension])
        raise InputError(f"it looks like a list of points, with {sheet.listing()}. Set columns = [{wanted}, u].")
    return None


def _has_corner(sheet: Sheet) -> bool:
    """Whether the first row lacks a number at the left, as when coordinates stand above and beside a matrix."""
    top, left = sheet.rows[0][1], sheet.numeric[0]
    return len(top) == len(sheet.rows[-1][1]) - 1 > 1 or not is_number("".join(top[left : left + 1]))


def _is_header(line: np.ndarray, following: np.ndarray, grid: Grid) -> bool:
    """Whether a matrix's first row or column holds the centres or nodes of a division of the box, and the next not."""
    count, ordered = len(line), line[:: 1 if line[-1] > line[0] else -1]
    for low, high in zip(grid.lower, grid.upper) if count > 1 and not np.array_equal(line, following) else ():
        for shares in ((np.arange(count) + 0.5) / count, np.linspace(0, 1, count)):
            if np.abs(low + shares * (high - low) - ordered).max() < 1e-2 * (high - low) / count:
                return True
    return False


def _take_corner(sheet: Sheet) -> str | None:
    """The label between a matrix's coordinates, if it has such a corner. NaN takes its place."""
    top, left = sheet.rows[0][1], sheet.numeric[0]
    if min(len(sheet.rows), len(sheet.numeric)) < 3 or not _has_corner(sheet):
        return None
    if len(top) < len(sheet.rows[-1][1]) and is_number(top[0]):
        top.insert(0, "")
    corner = "".join(top[left : left + 1])
    if re.search(r"\d|^#|^n/?a$", corner, re.IGNORECASE):  # A slip in a value, which `numbers` reports.
        return None
    top[left : left + 1] = ["nan"]
    return corner


def _matrix(sheet: Sheet, grid: Grid) -> StoredArray:
    """A row for each x, unless coordinates in the first row and column, or the corner between them, say otherwise."""
    first, last = sheet.numeric[0], sheet.numeric[-1]
    fits = _is_grids_shape((len(sheet.rows), len(sheet.numeric)), grid)
    corner = None if fits else _take_corner(sheet)
    values = sheet.numbers(sheet.numeric if fits else range(first, last + 1))
    above = beside = False
    if min(values.shape) > 1 and not fits:
        framed = corner is not None or np.isnan(values[0, 0])
        framed = framed or all(_is_header(lines[0, 1:], lines[1, 1:], grid) for lines in (values, values.T))
        above, beside = (bool(framed) or _is_header(lines[0], lines[1], grid) for lines in (values, values.T))
    names = [*re.findall(r"[^\W\d]\w*", re.sub(r"[\[(].*?[\])]", "", corner or "")), "", ""]
    points = (values[int(above) :, 0] if beside else None, values[0, int(beside) :] if above else None)
    axes = [Axis(name, axis_role(name), line, slack=SLACK) for name, line in zip(names, points)]
    description = "text matrix" + (" with coordinates" if above or beside else "")
    return in_memory(values[int(above) :, int(beside) :], axes=axes, description=description)


def _esri_numbers(line: int, words: list[str]) -> np.ndarray:
    try:
        return np.array(words, float)
    except ValueError:
        word = next(word for word in words if not is_number(word) or "d" in word.lower())
        raise InputError(f"line {line}: {word!r:.40} is not a number. Correct it.") from None


def _esri_header(rows: list[tuple[int, str]]) -> dict[str, float]:
    """The values of the numbered lines that begin with a word, checked."""
    header: dict[str, float] = {}
    for n, line in itertools.takewhile(lambda row: _begins_with_a_word(row[1]), rows):
        if not (match := _ESRI_KEY.fullmatch(line)):
            raise InputError(
                f"line {n}: {line.strip()!r:.60} is no line of an ESRI header. Give one value after each of "
                "ncols, nrows, xllcorner, yllcorner, cellsize and NODATA_value."
            )
        key, value = match[1].lower(), float(_esri_numbers(n, [match[2]])[0])
        if key in header:
            raise InputError(f"line {n}: the header gives {key} twice. Remove one.")
        if key in ("ncols", "nrows") and not (value >= 1 and value.is_integer()):
            raise InputError(f"line {n}: {key} is {match[2]}. Give a positive whole number.")
        if key in ("cellsize", "dx", "dy") and not 0 < value < math.inf:
            raise InputError(f"line {n}: {key} is {match[2]}. Give a positive length.")
        if key != "nodata_value" and not math.isfinite(value):
            raise InputError(f"line {n}: {key} is {match[2]}. Give a finite number.")
        header[key] = value
    for choices in ("ncols", "nrows", "xllcorner xllcenter", "yllcorner yllcenter", "cellsize dx", "cellsize dy"):
        if not any(key in header for key in choices.split()):
            raise InputError(f"the header of this ESRI ASCII grid lacks {choices.split()[0]!r}. Add it.")
    return header


def _begins_with_a_word(line: str) -> bool:
    first = line.split(maxsplit=1)[0]
    return first[0].isalpha() and not is_number(first)


def _esri_grid(lines: list[str]) -> StoredArray:
    """A header of keys and values, then the rows from north to south."""
    rows = [(n, line.replace(",", ".")) for n, line in enumerate(lines, 1) if line.strip()]
    header = _esri_header(rows)
    shape = int(header["nrows"]), int(header["ncols"])
    values = np.concatenate([[], *(_esri_numbers(n, line.split()) for n, line in rows[len(header) :])])
    if values.size != math.prod(shape):
        raise InputError(f"it has {values.size} values, but its header says {shape[0]} × {shape[1]}. Write it again.")
    axes = []
    for role, count in zip((Y, X), shape):
        name = AXES[role]
        size = header.get(f"d{name}") or header["cellsize"]
        start = header[f"{name}llcenter"] - size / 2 if f"{name}llcenter" in header else header[f"{name}llcorner"]
        edges = start + size * np.arange(count + 1)
        axes.append(Axis(name, role, edges=edges[::-1] if role == Y else edges, slack=SLACK))
    # Programs print a no-data value of single precision with different numbers of digits.
    mark = header.get("nodata_value", -9999.0)
    missing = np.isclose(values, mark, rtol=1e-5 if abs(mark) > 1e30 else 0, atol=0)
    return in_memory(np.ma.masked_array(values, missing).reshape(shape), axes=axes, description="ESRI ASCII grid")
