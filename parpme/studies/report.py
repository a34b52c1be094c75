"""A study's rows, as a table for the terminal and as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parpme.io.text import write_text, writing

Rows = Sequence[Mapping[str, Any]]


def table(rows: Rows, formats: Mapping[str, str]) -> str:
    """Aligned columns. `formats` picks the keys, each with its format specification."""
    lines = [list(formats)] + [
        ["" if row[k] is None else format(row[k], f) for k, f in formats.items()] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(line, widths)).rstrip() for line in lines)


def write_csv(path: Path, rows: Rows) -> None:
    """All the columns, at full precision."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, text.getvalue())


def format_seconds(seconds: float) -> str:
    """A duration for a reader, such as '1.5 ms'."""
    units = [("days", 86400.0, 2), ("h", 3600.0, 2), ("min", 60.0, 2), ("s", 1.0, 1), ("ms", 1e-3, 1), ("µs", 1e-6, 0)]
    name, unit, _ = next(entry for entry in units if seconds >= entry[1] * entry[2])
    return f"{format_figure(seconds / unit)} {name}"


def format_figure(value: float) -> str:
    """Two significant digits, which is all that a prediction has, and no exponent."""
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")
