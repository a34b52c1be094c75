"""The two columns of a series, from a file of a logger or a spreadsheet."""

import functools
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.errors import InputError
from parpme.io.dates import CLOCK, DAY, BadDate, Moments, moments_of
from parpme.io.delimited import Column, Sheet, is_missing, read_lines, read_sheet
from parpme.io.formats import refuse_foreign

_STAMP = re.compile(rf"(?<![\w.:/+-])(?:(?P<day>{DAY})(?:[T ]+(?P<clock>{CLOCK}))?|{CLOCK})(?![\w.:/-])")
_MARK = "e-299"
"""Ends the number that stands for a date while the table's layout is found."""
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])(\d\d){0,3}")
_FIELDS = dict.fromkeys(("%a", "%A", "%b", "%B", "%p", "%Z"), r"[^\W\d]+")
"""The fields of a pattern for dates that are words."""
_TIME = re.compile(r"(t|(?i:time|elapsed))(?![^\W\d_])")


class Log(NamedTuple):
    """Rows in the file's order, with NaN for a missing value.

    Attributes
    ----------
    points
        Numbers, or the seconds of the `moments` if the rows have dates.
    lines, description
        For messages: the rows' lines, and which columns were read.
    doubts
        What reading it has warned of.
    """

    points: np.ndarray
    values: np.ndarray
    moments: Moments | None
    lines: list[int]
    description: str
    doubts: list[str]


def read_log(path: Path, columns: tuple[Column, ...] | None, dates: str | None) -> Log:
    """The log in a file. `dates` is their pattern for `strptime`."""
    refuse_foreign(path)
    status = path.stat() if path.is_file() else None
    log = _read(path, columns, dates, status and (status.st_mtime_ns, status.st_size))
    for doubt in log.doubts:
        notices.warn(doubt)
    return log


@functools.lru_cache(maxsize=8)
def _read(path: Path, columns: tuple[Column, ...] | None, dates: str | None, version: object) -> Log:
    """A study reads its case many times, and a long file takes seconds."""
    doubts: list[str] = []
    stamps: list[str] = []
    try:
        with notices.collecting(doubts):
            return _log(path, columns, dates, stamps)._replace(doubts=doubts)
    except InputError as error:
        message = re.sub(rf"\d+{_MARK}", lambda found: _text([found[0]], 0, stamps), error.args[0])
        raise InputError(message, error.key) from None


def _log(path: Path, columns: tuple[Column, ...] | None, dates: str | None, stamps: list[str]) -> Log:
    sheet = _sheet(path, dates, stamps)
    when, what = _choose(sheet, columns, stamps)
    lines = [line for line, _ in sheet.rows]
    texts = [" ".join(_text(cells, k, stamps) for k in when).strip() for _, cells in sheet.rows]
    moments = None
    if dates is not None or when[0] in _stamped(sheet):
        try:
            moments = moments_of(texts, dates)
        except BadDate as error:
            form = f"of the form {dates!r}" if dates else "like the others"
            raise InputError(
                f"{path}, line {lines[error.row]}: {texts[error.row]!r:.40} is not a date {form}. Correct it, or "
                'give the form of the dates, as dates = "%Y-%m-%d %H:%M".'
            ) from None
    elif all(map(_PACKED_DATE.fullmatch, texts)):
        form = "%Y%m%d%H%M%S"[: len(texts[0]) - 2]
        raise InputError(f'{texts[0]} in {path} looks like a date. Give its form, "{form}".', "dates")
    is_known = np.array([not is_missing(_text(cells, what, stamps)) for _, cells in sheet.rows])
    known = replace(sheet, rows=[row for row, flag in zip(sheet.rows, is_known) if flag])
    if stray := next((row for row in known.rows if row[1][what].endswith(_MARK)), None):
        raise InputError(f"{path}, line {stray[0]}: the value is a date. Correct it, or choose other columns.")
    values = np.full(len(lines), np.nan)
    values[is_known] = known.numbers([what]).ravel()
    points = moments.seconds if moments else sheet.numbers(when).ravel()
    description = f"lines {lines[0]} to {lines[-1]}; {sheet.label(what)} against {sheet.label(when[0])}"
    return Log(points, values, moments, lines, description, [])


def _sheet(path: Path, dates: str | None, stamps: list[str]) -> Sheet:
    """The table, with a number in place of each date. Those dates join the `stamps`."""
    lines = read_lines(path)
    if dates and re.sub("%.", "", dates) and not any(map(_STAMP.search, lines[-5:])):
        fields = (
            _FIELDS.get(part, r"[-+\d:]+?") if len(part) > 1 else re.escape(part) for part in re.findall("%.|.", dates)
        )
        pattern = re.compile(rf"(?<![^\s,;|\"]){''.join(fields)}(?![^\s,;|\"])(?P<clock>)")
    else:
        pattern = _STAMP

    def number(text: str) -> str:
        stamps.append(text)
        return f"{len(stamps) - 1}{_MARK}"

    def as_two(found: re.Match[str]) -> str:
        return f"{number(found['day'])} {number(found['clock'])}" if found["clock"] else number(found[0])

    sheet = read_sheet(
        path, [pattern.sub(lambda found: number(found[0]), line, int(pattern is not _STAMP)) for line in lines]
    )
    if sheet.separator == " " and stamps and not sheet.headers and sheet.above:  # Each may have a heading of its own.
        other = read_sheet(path, [pattern.sub(as_two, line) for line in lines])
        sheet = other if other.headers else sheet
    return sheet


def _text(cells: list[str], column: int, stamps: list[str]) -> str:
    cell = cells[column] if column < len(cells) else ""
    index = cell.removesuffix(_MARK)
    return stamps[int(index)] if index != cell and index.isdigit() and int(index) < len(stamps) else cell


def _stamped(sheet: Sheet) -> list[int]:
    """The columns with dates or times of day."""
    cells = sheet.rows[len(sheet.rows) // 2][1]
    return [k for k, cell in enumerate(cells) if cell.endswith(_MARK)]


def _choose(sheet: Sheet, columns: tuple[Column, ...] | None, stamps: list[str]) -> tuple[list[int], int]:
    """The column of the points, or those of a day and of its time; and the column of the values."""
    stamped = _stamped(sheet)
    *when, what = _only_columns(sheet, stamped) if columns is None else sheet.find(columns)
    if len(when) > 1 + bool(stamped) or not (when or stamped):
        raise InputError('give two columns, for the times and then the values, as ["t", "T"] or [1, 3].', "columns")
    when = when or stamped[:1]
    texts = [_text(sheet.rows[len(sheet.rows) // 2][1], k, stamps) for k in stamped[:2]]
    is_split = len(texts) == 2 and re.fullmatch(DAY, texts[0]) and re.fullmatch(CLOCK, texts[1])
    return stamped[:2] if is_split and when[0] in stamped[:2] else when, what


def _only_columns(sheet: Sheet, stamped: list[int]) -> list[int]:
    """The columns of the points and of the values; beside dates, that of the values alone."""
    others = [k for k in sheet.numeric if k not in stamped]
    if len(others) + bool(stamped) == 3 and others[0] == 0 and stamped and _counts_rows(sheet):
        others = others[1:]
    if len(others) + bool(stamped) != 2:
        raise InputError(
            f"{sheet.path} has these columns of dates or numbers: {sheet.listing()}. A series takes two: "
            "choose them, as columns = [times, values] by heading or number."
            + ' If a column has dates, give their form, as dates = "%Y-%m".'
            * (not stamped)
        )
    return others[::-1] if [bool(_TIME.match(sheet.name(k))) for k in others] == [False, True] else others


def _counts_rows(sheet: Sheet) -> bool:
    """Whether the first column numbers them."""
    first = [cells[0] for _, cells in sheet.rows]
    return first[0].isdigit() and first == [str(int(first[0]) + k) for k in range(len(first))]
