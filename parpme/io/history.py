"""CSV files with users' names as headings, which a spreadsheet then shows as text."""

import csv
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from parpme.io.tables import read_table

_NO_TEXT = re.compile(r"(?![^\W\d])|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d", re.I)
"""What a spreadsheet would take for a formula, a number, a truth value or a date. It gets an apostrophe."""


def as_text(name: str) -> str:
    """A name as the content of a cell."""
    return "'" * bool(_NO_TEXT.match(name)) + name


def heading_line(names: Iterable[str]) -> str:
    """The first line of such a file."""
    cells = map(as_text, names)
    return ",".join('"' + cell.replace('"', '""') + '"' if re.search(r'[,;"]', cell) else cell for cell in cells) + "\n"


def read_history(path: Path) -> dict[str, np.ndarray]:
    """The columns of such a file, by their names. Its last line may be half written."""
    try:
        with path.open(encoding="utf-8") as file, warnings.catch_warnings(action="ignore"):  # Of one with no rows yet.
            names = [cell.removeprefix("'") for cell in next(csv.reader([file.readline().strip()]), [])]
            rows = np.loadtxt((line for line in file if line.endswith("\n")), delimiter=",", ndmin=2)
    except (OSError, ValueError):  # Saved again by a spreadsheet, perhaps.
        names, rows = read_table(path)
    return dict(zip(names, rows.T)) if len(rows) else {}
