"""Tables of numbers, and which of a table's columns are u and φ, or u and D."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parpme.errors import InputError
from parpme.io.delimited import Column, Sheet, first_word, read_lines, read_sheet
from parpme.io.formats import refuse_foreign

# Patterns for a column's heading or unit. Only the word itself is proof: H or J may stand for other things.
_ENTHALPY_WORD = re.compile(r"enth?alp|энтальп|焓", re.IGNORECASE)
_ENTHALPY = re.compile(
    rf"{_ENTHALPY_WORD.pattern}|[eé]nerg|heat.content|^(delta.?|[Δd])?([heq]|enth|heat)(_|\s*([\[(/,]|in |$))"
    r"|(?<![a-z])[kmg]?(j|joules?|cal|btu|wh)(?![a-z]| ?/ ?s\b)",
    re.IGNORECASE,
)
_TEMPERATURE = re.compile(
    r"temp|темп|温度|^t(?![a-z])|°|℃|kelvin|celsius|fahrenheit|deg.?[cfk]\b|(^|[\[(_]|in |^\w+ ?/ ?)[kc][\])]?$",
    re.IGNORECASE,
)
_DIFFUSIVITY = re.compile(r"d|d_\w+|deff|diff|diffus\w*")
_RELATION = re.compile(r"\b(vs|versus|against|over|function|from)\b", re.IGNORECASE)
_PROSE = re.compile(
    rf"{_RELATION.pattern}|\b(and|of|for|curve|table|data|diagram|relation)\b|=|\w\(H\)|\w-[eH]", re.IGNORECASE
)


def _open(path: Path) -> Sheet:
    refuse_foreign(path)
    return read_sheet(path, read_lines(path))


def read_table(path: Path) -> tuple[list[str], np.ndarray]:
    """The column names, if any, and the rows. Titles, comments, empty rows and columns of text are passed over."""
    sheet = _open(path)
    return [sheet.name(k) for k in sheet.numeric if sheet.headers], sheet.numbers(sheet.numeric)


def _is_inverse(sheet: Sheet, u: int, phi: int) -> bool | None:
    """Whether the headings, or else the units, give the enthalpy as a function of the temperature. None if neither."""

    def is_melting(enthalpy: str, temperature: str) -> bool:
        if _ENTHALPY_WORD.search(enthalpy):
            return not _ENTHALPY_WORD.search(temperature)
        return bool(_ENTHALPY.search(enthalpy) and _TEMPERATURE.search(temperature))

    for cells in (cells for cells in sheet.headers if not _RELATION.search(" ".join(cells))):
        if first_word(cells[phi]) == "phi" or is_melting(cells[u], cells[phi]):
            return False
        if is_melting(cells[phi], cells[u]):
            return True
    return None


def _check_loose_headings(sheet: Sheet, u: int, phi: int) -> None:
    """Headings that could not be matched with columns still come in their order, unless they are a title."""
    if {"u", "phi"} & {first_word(sheet.name(k)) for k in (u, phi)} or _is_inverse(sheet, u, phi) is False:
        return
    for line in sheet.above:
        temperature, enthalpy = re.search(r"(?i:temp)|\bT\b", line), re.search(r"(?i:enth?alp|energ)|\bH\b", line)
        if temperature and enthalpy and not _PROSE.search(line):
            if temperature.start() < enthalpy.start():
                raise InputError(
                    f"{sheet.path}: {line!r:.80} names the temperature first, but u is the enthalpy. Set columns = "
                    f"[{phi + 1}, {u + 1}] if the enthalpy is in column {phi + 1}, and [{u + 1}, {phi + 1}] if not."
                )
            return


def _choose(sheet: Sheet, columns: Sequence[Column] | None) -> list[int]:
    """The columns of u and φ: as chosen, else as named, else the only two."""
    if columns is not None:
        if len(columns) != 2:
            raise InputError('give two columns, for u and then φ, as ["H", "T"] or [2, 1].', "columns")
        return sheet.find(columns)
    words = [first_word(sheet.name(k)) for k in sheet.numeric]
    if words.count("u") == words.count("phi") == 1:
        return [sheet.numeric[words.index(word)] for word in ("u", "phi")]
    if len(words) == 2:
        return sheet.numeric[::-1] if words[0] == "phi" or words[1] == "u" != words[0] else sheet.numeric
    if len(words) == 1:
        raise InputError(f"{sheet.path} has 1 column of numbers. Give two, for u and φ.")
    line, widest = max(sheet.rows, key=lambda row: len(row[1]))
    if sum(len(cells) == len(widest) for _, cells in sheet.rows) == 1 < len(sheet.rows) and not sheet.headers:
        raise InputError(f"{sheet.path}, line {line}: this row has more values than the others. Correct it.")
    raise InputError(
        f"{sheet.path} has {len(words)} columns of numbers: {sheet.listing()}. Choose two, as "
        "columns = [u, φ] by heading or number. For melting, u is the enthalpy and φ the temperature."
    )


def _check_points(sheet: Sheet, rows: np.ndarray) -> None:
    """Refuse rows that are not points of any function."""
    if not np.isfinite(rows).all():
        row = np.argwhere(~np.isfinite(rows))[0, 0]
        raise InputError(f"{sheet.path}, line {sheet.rows[row][0]}: data row {row + 1} is not finite. Correct it.")
    (line, first), steps = sheet.rows[0], np.sign(np.diff(rows[:, 0]))
    if first == [str(len(rows) - 1), "2"] and len(steps) > 1 and set(steps[1:]) == {-steps[0]}:
        raise InputError(
            f"{sheet.path}, line {line}: this may be a point or the table's size. Sort it in, or remove it."
        )


def _check_rows(sheet: Sheet, rows: np.ndarray, swap: str) -> None:
    """Refuse rows that are not points of a φ, where the cause lies in the file's layout."""
    _check_points(sheet, rows)
    u, phi = np.unique(rows, axis=0).T
    if (jumps := np.diff(u) == 0).any() and (np.diff(phi) > 0).all():
        raise InputError(
            f"{sheet.path}: φ jumps at u = {u[jumps.argmax()]:g}, so the columns look swapped: for melting, u is the "
            f"enthalpy and φ the temperature. {swap} If they are not swapped, give each u one value."
        )


def read_phi_table(path: Path, columns: Sequence[Column] | None = None) -> tuple[list[float], list[float], str]:
    """The values of u and of φ, and how they were read."""
    sheet = _open(path)
    u, phi = _choose(sheet, columns)
    swap = f"Set columns = [{phi + 1}, {u + 1}] beside the file."
    if _is_inverse(sheet, u, phi):
        raise InputError(
            f"{path}: u would be {sheet.label(u)} and φ {sheet.label(phi)}, but u is the enthalpy, which is "
            f"conserved, and φ(u) the temperature. {swap}"
        )
    if columns is None:
        _check_loose_headings(sheet, u, phi)
    rows = sheet.numbers([u, phi])
    _check_rows(sheet, rows, swap)
    return _with_reading(sheet, rows, u, phi, "φ")


def _choose_diffusivity(sheet: Sheet, columns: Sequence[Column] | None) -> list[int]:
    """The columns of u and D: as chosen, else as named, else the only two."""
    if columns is not None:
        if len(columns) != 2:
            raise InputError('give two columns, for u and then D, as ["c", "D"] or [2, 1].', "columns")
        return sheet.find(columns)
    words = {k: first_word(sheet.name(k)) for k in sheet.numeric}
    named_u = [k for k, word in words.items() if word == "u"]
    named_d = [k for k, word in words.items() if _DIFFUSIVITY.fullmatch(word)]
    if len(named_u) == len(named_d) == 1:
        return named_u + named_d
    if len(words) != 2:
        remedy = "Choose two, as columns = [u, D] by heading or number." if len(words) > 2 else "Give two, for u and D."
        raise InputError(f"{sheet.path} has {len(words)} column(s) of numbers: {sheet.listing()}. {remedy}")
    first, second = sheet.numeric
    u, d = (second, first) if named_d == [first] or named_u == [second] else (first, second)
    if words[d] == "phi":
        raise InputError(
            f'{sheet.path}: D would be {sheet.label(d)}. For a table of φ, set kind = "table"; '
            f"if it does hold D, set columns = [{u + 1}, {d + 1}]."
        )
    return [u, d]


def read_diffusivity_table(path: Path, columns: Sequence[Column] | None = None) -> tuple[list[float], list[float], str]:
    """The values of u and of D, in the file's order, and how they were read."""
    sheet = _open(path)
    u, d = _choose_diffusivity(sheet, columns)
    rows = sheet.numbers([u, d])
    _check_points(sheet, rows)
    return _with_reading(sheet, rows, u, d, "D")


def _with_reading(
    sheet: Sheet, rows: np.ndarray, u: int, other: int, symbol: str
) -> tuple[list[float], list[float], str]:
    """The two columns, and a line that says which they are."""
    u_range, other_range = (f"{values.min():g} to {values.max():g}" for values in rows.T)
    reading = (
        f"{sheet.path.name}: {len(rows)} rows, lines {sheet.rows[0][0]} to {sheet.rows[-1][0]}; "
        f"u is {sheet.label(u)} ({u_range}), {symbol} is {sheet.label(other)} ({other_range})"
    )
    return rows[:, 0].tolist(), rows[:, 1].tolist(), reading
