"""Columns of numbers in a text file, as spreadsheets, instruments and scripts write them."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parpme import notices
from parpme.errors import InputError
from parpme.io.text import read_text
from parpme.model.typography import plain, plain_table

MAX_BYTES = 200 * 10**6
_NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_MISSING = re.compile(r"n/?a|nan|null|none|#.*", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|[A-Z]+[!?])")  # But not the error values of spreadsheets.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_LIKE_A_NUMBER = re.compile(
    r"(?!1/[^\W\d]|10\^)(\w+ ?=|[~≈<>$€£(])? ?[-+]?[.,]?[\d¼-¾⅐-⅞①-⒛]"
)  # But not units, as 1/s.
_KNOWN_NAME = re.compile(r"u|phi|[xyzth]|time|timestamp|temp.*|enthalp.*|lon|lat|longitude|latitude|easting|northing")

Row = tuple[int, list[str]]
"""A line's number, and its cells."""
Column = str | int
"""A heading, or a position counted from 1."""


def first_word(heading: str) -> str:
    """The name in a heading such as 'φ(u) [K]', in lower case."""
    return re.split(r"\W", unicodedata.normalize("NFKC", heading).lower())[0].replace("φ", "phi")


def is_number(cell: str) -> bool:
    """Whether a cell holds a number."""
    return bool(_NUMBER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return not cell.strip("-?") or bool(_MISSING.fullmatch(cell))


def as_columns(value: Any) -> tuple[Column, ...]:
    """The value of a key `columns`, checked."""
    items = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not items or not all(isinstance(item, str) or (type(item) is int and item > 0) for item in items):
        raise InputError(f"cannot use {value!r:.60}. List headings in quotes, or numbers counted from 1.", "columns")
    return items


@dataclass(frozen=True)
class Sheet:
    """A table whose cells are still text, so that a gap matters only in a column that is used."""

    path: Path
    separator: str
    above: list[str]
    """The lines above the data, nearest first."""
    headers: list[list[str]]
    """The lines above that have a cell for each column: names, units and remarks. The names come first."""
    rows: list[Row]
    numeric: list[int]
    """The columns that hold numbers."""

    def name(self, column: int) -> str:
        """A column's heading, or nothing."""
        return self.headers[0][column] if self.headers else ""

    def label(self, column: int) -> str:
        """A column, for a message."""
        return f"column {column + 1}" + (f" '{self.name(column)}'" if self.name(column) else "")

    def listing(self) -> str:
        """The columns of numbers, for a message."""
        return ", ".join(map(self.label, self.numeric[:12])) + (", ..." if len(self.numeric) > 12 else "")

    def find(self, wanted: Sequence[Column]) -> list[int]:
        """The columns that a user has chosen."""
        found = [self._find(item) for item in wanted]
        if len(set(found)) < len(found):
            raise InputError("it has the same column twice. Choose different ones.", "columns")
        return found

    def _find(self, wanted: Column) -> int:
        """A whole heading is matched first, then one without its unit, then either in any letter case."""
        text = _comparable(str(wanted))
        titles = [
            (k, _comparable(title))
            for header in self.headers
            for k in self.numeric
            for title in (header[k], re.split(r" ?[\[({/,]| in ", header[k])[0])
        ]
        found = (
            {k for k, title in titles[::2] if title == text and isinstance(wanted, str)}
            or {k for k, title in titles if title == text and isinstance(wanted, str)}
            or {k for k, title in titles if title.lower() == text.lower() and isinstance(wanted, str)}
            or {k for k in self.numeric if str(k + 1) == text}
        )
        if len(found) != 1:
            cause = f"several columns {wanted!r}" if found else f"no column {wanted!r} with numbers"
            raise InputError(f"{self.path} has {cause}. Choose by heading or number from {self.listing()}.", "columns")
        return found.pop()

    def numbers(self, columns: Sequence[int], rows: slice = slice(None)) -> np.ndarray:
        """These columns, with a row for each line."""
        # Between spaces, nothing shows which of a row's values is the missing one.
        needed = self.numeric[-1] + 1 if self.separator == " " and rows == slice(None) else 0
        chosen = []
        for line, cells in self.rows[rows]:
            picked = [cells[k] if k < len(cells) >= needed else "" for k in columns]
            if (bad := next((cell for cell in picked if not is_number(cell)), None)) is not None:
                cause = f"{bad!r:.40} is not a number" if bad else "a value is missing"
                raise InputError(f"{self.path}, line {line}: {cause}. Correct it, or remove the row.")
            chosen.append((line, picked))
        self._check_decimal_marks(chosen)
        return np.array([[float(c.lower().replace(",", ".").replace("d", "e")) for c in cells] for _, cells in chosen])

    def _check_decimal_marks(self, rows: list[Row]) -> None:
        if not (commas := [(n, cell) for n, cells in rows for cell in cells if "," in cell]):
            return
        points = [(n, cell) for n, cells in rows for cell in cells if "." in cell]
        remedy = "Write all numbers with a decimal point and no grouping."
        for name, own, others in (("comma", commas, points), ("point", points, commas)):
            is_doubtful = others or (name == "comma" and self.separator != ";")
            if own and is_doubtful and all(_GROUPED.fullmatch(cell) for _, cell in own):
                line, cell = own[0]
                raise InputError(
                    f"{self.path}, line {line}: in {cell!r} the {name} may mark decimals or thousands. {remedy}"
                )
        if points:
            raise InputError(
                f"{self.path}, line {commas[0][0]}: {commas[0][1]!r} has a comma, but {points[0][1]!r} in line "
                f"{points[0][0]} has a point, so the decimal marks are mixed. {remedy}"
            )


def _comparable(heading: str) -> str:
    """A heading in which m² is m2, for those who cannot type the first."""
    return plain(unicodedata.normalize("NFKC", plain_table(heading))).strip()


def read_lines(path: Path) -> list[str]:
    """The lines of a table, without typographic signs."""
    return plain_table(read_text(path, MAX_BYTES)).split("\n")


def _cells(line: str, separator: str) -> list[str]:
    cells = line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _separator(lines: list[str]) -> str:
    """The mark that splits the last lines into the most numbers; a comma only if it is no decimal comma."""
    for mark in "\t;|":
        if sum(mark in line.strip() for line in lines) > len(lines) / 2:
            return mark
    return max(", ", key=lambda mark: sum(_count_numbers(_cells(line, mark)) for line in lines))


def _is_heading(cells: list[str], full: list[str]) -> bool:
    """Whether a row above the `full` one is words. One that could be data with a slip or a gap in it is not."""
    filled = [cell for cell in cells if cell]
    if not filled or _MISSING.fullmatch(filled[0]) or is_number(filled[0]) or _LIKE_A_NUMBER.match(filled[0]):
        return bool(filled) and "=" in filled[0] and len(cells) != len(full)
    if len(cells) == len(full):
        if all(re.fullmatch(r"10\^[-+({\d.})]+", cell) for cell in filled):  # Powers of ten, with no unit.
            return False
        return not any(_LIKE_A_NUMBER.match(cell) for cell in filled)
    is_labelled_data = not is_number(full[0]) and sum(is_number(a) and is_number(b) for a, b in zip(cells, full)) > 1
    return not is_labelled_data


def _is_count(rows: list[Row], width: int) -> bool:
    """Whether the first row is too short for data, and states the size of the rest, as Fortran programs write it."""
    sizes, count = rows[0][1], str(len(rows) - 1)
    return len(sizes) < width and sizes in ([count], [count, str(width)], [str(width), count])


def _header(line: str, separator: str, numeric: list[int], width: int) -> list[str] | None:
    """A line above the data as a cell for each column, if it can be split so."""
    if "=" in line and not {"u", "phi"} & set(map(first_word, _cells(line, separator))):  # Settings, as T=273.
        return None
    splits = [_cells(line, mark) for mark in dict.fromkeys(separator + ",;\t") if mark != " "]
    if separator == " ":  # A heading may have spaces of its own, and a unit in brackets.
        words = re.findall(r'"[^"]*"|[^\s\[(]*\s*[\[(][^\])]*[\])]|\S+', line)
        splits = [words, re.split(r"\s{2,}", line), re.split(r"(?<=[\])])\s+", line), *splits]
    elif len(splits[0]) >= (width if numeric[0] else 0) and len(splits[0]) > numeric[-1]:
        return splits[0]
    for cells in ([cell.strip("\"' ") for cell in split] for split in splits):
        if len(cells) == width > numeric[-1]:
            return cells
        if len(cells) == len(numeric):  # Columns of text have no heading.
            return [dict(zip(numeric, cells)).get(k, "") for k in range(numeric[-1] + 1)]
    named = {"u", "phi"} & {first_word(cell) for cell in splits[0][: numeric[-1] + 1]}
    return splits[0] if named and len(splits[0]) >= width > numeric[-1] else None


def read_sheet(path: Path, raw: list[str]) -> Sheet:
    """The table in a file's lines. Titles, comments and empty rows are passed over."""
    lines = [(n, _COMMENT.split(line)[0]) for n, line in enumerate(raw, 1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;|"`') and not line.startswith("```")]
    try:
        separator = _separator([line for _, line in lines if re.search(r"\d", line)][-5:])
        rows = [(n, _cells(line, separator)) for n, line in lines]
    except csv.Error as error:
        raise InputError(f"cannot read {path} as a table ({error}). Save it as CSV.") from None
    last = itertools.islice((cells for _, cells in reversed(rows) if _count_numbers(cells)), 5)
    full = max([*last][::-1], key=_count_numbers, default=[])
    if not _count_numbers(full):
        raise InputError(f"{path} has no rows of numbers. Separate columns by commas, semicolons or tabs.")

    # The data begin below the last heading that stands above the first full row.
    first = next(i for i, (_, cells) in enumerate(rows) if _count_numbers(cells) >= _count_numbers(full))
    start = max((i + 1 for i in range(first) if _is_heading(rows[i][1], full)), default=0)
    if len(passed := [n for n, cells in rows[:start] if _count_numbers(cells) == len(cells) > 1]) > 1:
        notices.warn(
            f"{path}: only the table from line {rows[start][0]} on is read, and not the numbers in lines {passed[0]} "
            f"to {passed[-1]}. Keep one table in a file."
        )
    rows = rows[start:]
    rows = rows[_is_count(rows, len(full)) :]
    width = max(len(cells) for _, cells in rows)
    numeric = [k for k in range(width) if any(_count_numbers(cells[k : k + 1]) for _, cells in rows)]
    # NumPy writes its header as a comment.
    above = [line.lstrip("#%! ").rstrip()[:10_000] for line in reversed(raw[: rows[0][0] - 1])]
    headers = [cells for line in above if line and (cells := _header(line, separator, numeric, len(full)))]
    headers.sort(key=_unlike_names)
    return Sheet(path, separator, above, headers, rows, numeric)


def _unlike_names(header: list[str]) -> tuple[int, int]:
    """Least for the row that names the columns, as against those with a title, units or remarks."""
    words = [first_word(cell) for cell in header]
    return -len({"u", "phi"} & set(words)), -sum(bool(_KNOWN_NAME.fullmatch(word)) for word in words)
