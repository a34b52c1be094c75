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


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _words(names: list[str]) -> list[str]:
    return [re.split(r"\W", name.lower())[0] for name in names]


def _separator(lines: list[str]) -> str:
    """The mark that splits the last lines into the most numbers; a comma only if it is no decimal comma."""
    for mark in "\t;|":
        if sum(mark in line.strip() for line in lines) > len(lines) / 2:
            return mark
    return max(", ", key=lambda mark: sum(_count_numbers(_cells(line, mark)) for line in lines))


def _is_heading(cells: list[str], width: int) -> bool:
    """Whether a row is words. One that could be data with a slip in it, or with values missing, is not."""
    filled = [cell for cell in cells if cell]
    if not filled or _MISSING.fullmatch(filled[0]) or re.match(r"[-+.]?\d", filled[0]):
        return False
    return len(cells) != width or not re.search(r"(?<!\w)\d", " ".join(cells))


def read_table(path: Path) -> tuple[list[str], np.ndarray]:
    """The column names, if any, and the rows. Titles, comments, empty rows and columns of text are passed over."""
    text = unicodedata.normalize("NFKC", read_text(path, MAX_BYTES))
    raw = text.translate({0x2212: "-", 0x2013: "-", 0x200B: None}).split("\n")
    lines = [(n, _COMMENT.split(line)[0]) for n, line in enumerate(raw, 1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;|"`') and not line.startswith("```")]
    try:
        separator = _separator([line for _, line in lines if re.search(r"\d", line)][-5:])
        rows = [(n, _cells(line, separator)) for n, line in lines]
    except csv.Error as error:
        raise InputError(f"cannot read {path} as a table ({error}). Save it as CSV.") from None
    best = max((cells for _, cells in rows[-5:]), key=_count_numbers, default=[])
    if not _count_numbers(best):
        raise InputError(f"{path} has no rows of numbers. Separate columns by commas, semicolons or tabs.")

    # The data begin below the last heading that stands above the first full row.
    first = next(i for i, (_, cells) in enumerate(rows) if _count_numbers(cells) >= _count_numbers(best))
    start = max((i + 1 for i in range(first) if _is_heading(rows[i][1], len(best))), default=0)
    rows = rows[start:]
    # NumPy writes its header as a comment.
    above = (_cells(line.lstrip("# ")[:10_000], separator) for line in reversed(raw[: rows[0][0] - 1]))
    headers = [cells for cells in above if len(cells) >= len(best)]
    names = next((cells for cells in headers if {"u", "phi", "φ"} & set(_words(cells))), headers[0] if headers else [])
    width = max(len(cells) for _, cells in rows)
    columns = [k for k in range(width) if any(_count_numbers(cells[k : k + 1]) for _, cells in rows)]
    rows = [(n, [cells[k] if k < len(cells) else "" for k in columns]) for n, cells in rows]
    for n, cells in rows:
        if (bad := next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None)) is not None:
            cause = f"{bad!r:.40} is not a number" if bad else "a value is missing"
            raise InputError(f"{path}, line {n}: {cause}. Correct it, or remove the row.")
    _check_decimal_marks(path, rows, separator)
    numbers = [[float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells] for _, cells in rows]
    return [names[k] for k in columns if k < len(names)], np.array(numbers)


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
    words = [word.replace("φ", "phi") for word in _words(names)]
    if words.count("u") == words.count("phi") == 1:
        rows = rows[:, [words.index("u"), words.index("phi")]]
    elif len(words) == rows.shape[1] == 2 and (words[0] == "phi" or words[1] == "u" != words[0]):
        rows = rows[:, ::-1]
    if rows.shape[1] != 2:
        raise InputError(f"{path} has {rows.shape[1]} column(s). Give two, or name them u and phi.")
    if not np.isfinite(rows).all():
        raise InputError(f"{path}: data row {np.argwhere(~np.isfinite(rows))[0, 0] + 1} is not finite. Correct it.")
    return dict(zip(("u", "phi"), rows.T.tolist()))
