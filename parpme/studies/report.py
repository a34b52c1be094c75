"""A study's rows, as a table for the terminal and as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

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
