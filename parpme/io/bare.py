"""Files of bare numbers, one for each cell, whose order and type only the case can tell."""

import math
import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from parpme.errors import InputError
from parpme.io.arrays import Axis, Index, StoredArray, in_memory
from parpme.io.delimited import is_number, read_lines
from parpme.model.grid import AXES, Grid

_AXIS = re.compile(r"-?[xyz]")
_COMMENT = re.compile(r"(^|\s)(#(?![A-Z]+[/!?])|--(?![\d.])).*")  # But not the error values of spreadsheets.
_REPEAT = re.compile(r"([0-9]+)\*(.+)")


def as_order(given: Any) -> str:
    """The value of a key `order`, checked, with a space between the axes."""
    text = re.sub(r"[\s,]", "", given.lower().replace("−", "-")) if isinstance(given, str) else ""
    axes = _AXIS.findall(text)
    if not axes or "".join(axes) != text or sorted(axis[-1] for axis in axes) != list(AXES[: len(axes)]):
        raise InputError(
            f'cannot use {given!r:.60}. List each axis once, the fastest first, as "x y z"; write -z if z falls.',
            "order",
        )
    return " ".join(axes)


def as_type(given: Any) -> str:
    """The value of a key `binary`, checked, as NumPy's code. Without a mark, the low byte comes first."""
    try:
        dtype = np.dtype(given)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    is_vague = isinstance(given, str) and not given[-1:].isdigit()  # NumPy's float is not that of C.
    if dtype.kind not in "iuf" or is_vague:
        raise InputError(
            f'cannot use {given!r:.60}. Give a type with its size, as "uint8", "float32" or ">f8".', "binary"
        )
    return (dtype if dtype.byteorder == ">" else dtype.newbyteorder("<")).str


def bare_field(file: IO[bytes], grid: Grid, order: str, binary: str | None, dataset: str | None) -> StoredArray:
    """The field in an open file. If it has several in a row, the `dataset` is the number of one, counted from 1."""
    names = order.split()[::-1]
    if len(names) != grid.dimension:
        raise InputError(f"it lists {len(names)} axes, but the grid has {grid.dimension}. List those.", "order")
    roles = [AXES.index(name[-1]) for name in names]
    axes = [Axis(name[-1], role, is_reversed=name[0] == "-") for name, role in zip(names, roles)]
    shape = tuple(grid.cells[role] for role in roles)
    count = math.prod(shape)
    if binary is None:
        values = _text_numbers(Path(file.name), count)
        start = count * _chosen(len(values), grid, dataset)
        return in_memory(values[start : start + count].reshape(shape), axes=axes, description="bare numbers")
    dtype = np.dtype(binary)
    offset = count * dtype.itemsize * _chosen(file.seek(0, 2) / dtype.itemsize, grid, dataset)

    def read(index: Index) -> np.ndarray:
        """Mapped anew each time, so that pages once read do not stay resident."""
        return np.array(np.memmap(file, dtype, "r", offset, shape)[index])

    return StoredArray(shape, dtype, read, axes=axes, description=f"bare numbers of the type {dtype.str}")


def _chosen(found: float, grid: Grid, dataset: str | None) -> int:
    """Which of the fields in so many numbers to read, counted from 0."""
    fields, rest = divmod(found, count := math.prod(grid.cells))
    if rest or not fields:
        cells = " × ".join(map(str, grid.cells))
        raise InputError(f"it has {found:.15g} numbers, but the grid has {count} cells, {cells}. Make them agree.")
    if dataset is None and fields == 1:
        return 0
    if not (dataset and dataset.isdecimal() and 1 <= int(dataset) <= fields):
        raise InputError(
            f"it has {fields:.0f} times as many numbers as the grid has cells. If those are fields in a row, choose "
            "one by its number, counted from 1; if not, correct grid.cells or the type.",
            "dataset",
        )
    return int(dataset) - 1


def _text_numbers(path: Path, count: int) -> np.ndarray:
    """All of them. A comma marks decimals if that gives the `count`, and else parts numbers."""
    lines = [_COMMENT.sub("", line) for line in read_lines(path)]
    has_commas = any("," in line for line in lines)
    are_decimal = has_commas and not any("." in line or ", " in line or re.search(r",\d*,", line) for line in lines)
    are_decimal = are_decimal and sum(len(line.replace(";", " ").split()) for line in lines) % count == 0
    values, repeats = [], []
    for number, line in enumerate(lines, 1):
        for word in re.findall(r'[^\s,;"]+', line.replace(",", ".") if are_decimal else line):
            times, text = match.groups() if (match := _REPEAT.fullmatch(word)) else ("1", word)
            if not is_number(text):
                raise InputError(f"line {number}: {word!r:.40} is not a number. Remove it, or put # before it.")
            values.append(float(text.lower().replace("d", "e")))
            repeats.append(int(times))
    if has_commas and not are_decimal and sum(repeats) != count:
        raise InputError(
            f"with its commas between numbers it has {sum(repeats)} of them, but the grid has {count} cells. "
            "Make them agree, and write decimal points."
        )
    return np.repeat(np.array(values), np.array(repeats, int))
