"""Tables of numbers, as spreadsheets and scripts write them."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from parpme.errors import InputError
from parpme.files.text import read_text

MAX_BYTES = 200 * 10**6
_NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_MISSING = re.compile(r"n/?a|nan|null|none|#.*", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|[A-Z]+[!?])")  # But not the error values of spreadsheets.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def _cells(line: str, separator: str) -> list[str]:
    cells = line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_numeric(cells: list[str]) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in cells if cell)


def read_table(path: Path) -> tuple[list[str], np.ndarray]:
    """The column names, if any, and the rows. Titles above, comments and empty rows are passed over."""
    text = unicodedata.normalize("NFKC", read_text(path, MAX_BYTES))
    text = text.translate({0x2212: "-", 0x2013: "-", 0x200B: None})
    lines = [(n, _COMMENT.split(line)[0]) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;|"')]
    last = next((line for _, line in reversed(lines) if not re.search(r"[^\W\deE]", line)), "").strip()
    separator = next((mark for mark in "\t;|" if mark in last), "," if "," in last else " ")
    if separator == "," and not _is_numeric(_cells(last, ",")):
        separator = " "
    try:
        rows = [(n, _cells(line, separator)) for n, line in lines]
    except csv.Error as error:
        raise InputError(f"cannot read {path} as a table ({error}). Save it as CSV.") from None

    # Anything may stand above the heading. A row without one above it is data, even with a slip in it.
    first = next((i for i, (_, cells) in enumerate(rows) if _is_numeric(cells)), len(rows))
    headings = [i for i in range(first) if _is_heading(rows[i][1])]
    names = next(
        (rows[i][1] for i in reversed(headings) if "u" in _words(rows[i][1]) or "phi" in _words(rows[i][1])), None
    )
    if not names and rows:  # NumPy writes its header as a comment.
        above = (_cells(line.lstrip("# "), separator) for line in reversed(text.split("\n")[: rows[0][0] - 1]))
        names = next((cells for cells in above if {"u", "phi", "φ"} & set(_words(cells))), None)
    names = names or (rows[headings[-1]][1] if headings else [])
    rows = rows[headings[-1] + 1 :] if headings else rows
    if not rows:
        raise InputError(f"{path} has no rows of numbers. Separate columns by commas, semicolons or tabs.")
    margin = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    width = len(rows[0][1])
    for n, cells in rows:
        bad = next((cell for cell in cells[margin:] if not _NUMBER.fullmatch(cell)), None)
        if bad is not None:
            raise InputError(f"{path}, line {n}: {bad!r:.40} is not a number. Correct it, or remove the row.")
        if len(cells) != width:
            raise InputError(
                f"{path}, line {n}: there are {len(cells)} values, but {width} above. Make the rows equal."
            )
    _check_decimal_marks(path, rows, separator)
    numbers = [
        [float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells[margin:]] for _, cells in rows
    ]
    return names[margin:], np.array(numbers)


def _words(names: list[str]) -> list[str]:
    return [re.split(r"\W", name.lower())[0] for name in names]


def _is_heading(cells: list[str]) -> bool:
    """Whether a row starts with a word, and is not a mark of missing data."""
    filled = [cell for cell in cells if cell]
    if not filled or _MISSING.fullmatch(filled[0]) or not re.search(r"[^\W\d]", filled[0]) or filled[0][0] in "+-.":
        return False
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
    return not numbers or (len(filled[0]) > 3 and not filled[0][0].isdigit())


def _check_decimal_marks(path: Path, rows: list[tuple[int, list[str]]], separator: str) -> None:
    commas = [(n, cell) for n, cells in rows for cell in cells if "," in cell]
    points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (points or (separator != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas))):
        raise InputError(
            f"{path}, line {commas[0][0]}: in {commas[0][1]!r} the comma may mark decimals or thousands. "
            "Write all numbers with a decimal point and no grouping."
        )


def read_phi_table(path: Path) -> dict[str, list[float]]:
    """The columns u and phi."""
    names, rows = read_table(path)
    if rows.shape[1] != 2:
        raise InputError(f"{path} has {rows.shape[1]} column(s). Give two: u and phi.")
    if not np.isfinite(rows).all():
        raise InputError(f"{path}: data row {np.argwhere(~np.isfinite(rows))[0, 0] + 1} is not finite. Correct it.")
    words = _words(names)
    swapped = len(words) == 2 and (words[0] in ("phi", "φ") or words[1] == "u" != words[0])
    return dict(zip(("phi", "u") if swapped else ("u", "phi"), rows.T.tolist()))
