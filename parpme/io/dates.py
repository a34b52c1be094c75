"""Dates and times of day in a table, as loggers and spreadsheets write them."""

import functools
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from parpme.errors import InputError

DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?(?:-\d\d?-|/\d\d?/|\.\d\d?\.|[- ][A-Za-z]{3}[- ])(?:\d{4}|\d\d)"
    r"|[A-Za-z]{3} \d\d?,? \d{4}"
)
CLOCK = r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?(?: ?([AaPp])[Mm])?( ?(?:Z|UTC|GMT)| ?[+-]\d\d:\d\d|[+-]\d{4}|[+-]\d\d)?"
_STAMP = re.compile(rf"({DAY})?[T ]*(?:{CLOCK})?")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_EPOCH = datetime(1970, 1, 1)
_DAY_SECONDS = 86400
CENTURY = 69
"""Years of two digits from this on are before 2000, as in POSIX."""


class Moments(NamedTuple):
    """Seconds since 1970. If their zones are known they are in UTC, and `offset` is that of the first."""

    seconds: np.ndarray
    offset: float | None = None

    def origin(self, given: Any) -> float:
        """A date that a user has given, in these seconds. Without a zone it is in that of the first."""
        try:
            moment = datetime.fromisoformat(str(given).strip())
        except ValueError:
            raise InputError(f"cannot use {given!r:.60}. Write it as 2024-01-31 06:00.", "origin") from None
        if (offset := moment.utcoffset()) is not None and self.offset is None:
            raise InputError("the table's dates have no time zone. Remove it here too.", "origin")
        return _seconds(moment) - (self.offset or 0.0 if offset is None else offset.total_seconds())

    def text(self, seconds: float) -> str:
        """Some such seconds as a date, in the zone of the first."""
        return str(_EPOCH + timedelta(seconds=seconds + (self.offset or 0)))


class BadDate(ValueError):
    """The text in the `row` of a column is no date."""

    def __init__(self, row: int) -> None:
        self.row = row


def moments_of(texts: Sequence[str], pattern: str | None) -> Moments:
    """The moments in a column, by a `pattern` for `strptime`, or else in the one way in which all of it can be read."""
    if pattern is not None:
        return _gathered(texts, lambda text: _by_pattern(text, pattern))
    readings, failures = [], []
    is_open = bool(re.match(r"\d\d?[-/]\d", texts[0]))
    for is_day_first in (True, False)[: 1 + is_open]:
        try:
            readings.append(_gathered(texts, functools.partial(_as_written, is_day_first=is_day_first)))
        except BadDate as failure:
            failures.append(failure)
    if not readings:
        raise max(failures, key=lambda failure: failure.row)
    if np.ptp(readings[0].seconds - readings[-1].seconds):
        raise InputError(
            f"in dates such as {texts[0]!r}, the day or the month may come first. "
            'Give their form, as "%d/%m/%Y %H:%M".',
            "dates",
        )
    if re.fullmatch(r"\d+:\d\d", texts[0]):
        raise InputError(f'{texts[0]!r} may be hours or minutes. Give its form, "%H:%M" or "%M:%S".', "dates")
    return readings[0]


def _gathered(texts: Sequence[str], read: Any) -> Moments:
    """`read` gives a text's local seconds, and the offset of its zone if it has one."""
    found: list[tuple[float, float | None]] = []
    with suppress(ValueError):
        for text in texts:
            moment = read(text)
            if found and (moment[1] is None) != (found[0][1] is None):
                break
            found.append(moment)
    if len(found) < len(texts):
        raise BadDate(len(found))
    return Moments(np.array([seconds - (offset or 0) for seconds, offset in found]), found[0][1])


def _seconds(moment: datetime) -> float:
    return (moment.replace(tzinfo=None) - _EPOCH).total_seconds()


def _by_pattern(text: str, pattern: str) -> tuple[float, float | None]:
    try:
        moment = datetime.strptime(text, pattern)
    except re.error as error:  # A field that is named twice.
        raise ValueError from error
    offset = moment.utcoffset()
    return _seconds(moment), None if offset is None else offset.total_seconds()


def _as_written(text: str, *, is_day_first: bool) -> tuple[float, float | None]:
    if not (text and (found := _STAMP.fullmatch(text))):
        raise ValueError
    day, hours, minutes, seconds, half, zone = found.groups()
    hour, minute, second = int(hours or 0), int(minutes or 0), float(seconds or 0)
    if minute > 59 or second >= 61 or (day and hour > 24) or (half and hour > 12):
        raise ValueError
    if half:
        hour = hour % 12 + 12 * (half.lower() == "p")
    return (_midnight(day, is_day_first) if day else 0) + 3600 * hour + 60 * minute + second, _offset(
        zone
    ) if zone else None


@functools.lru_cache(maxsize=4)
def _midnight(text: str, is_day_first: bool) -> int:
    parts = re.findall(r"\w+", text.lower())
    a, b, c = (_MONTHS.index(part) + 1 if part.isalpha() else int(part) for part in parts)
    if len(parts[0]) == 4:
        day = date(a, b, c)
    else:
        year = c if len(parts[2]) == 4 else c + (1900 if c >= CENTURY else 2000)
        day = date(year, b, a) if is_day_first and not parts[0].isalpha() else date(year, a, b)
    return (day - _EPOCH.date()).days * _DAY_SECONDS


def _offset(zone: str) -> float:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-1 if "-" in zone else 1) * (3600.0 * int(digits[:2]) + 60 * int(digits[2:]))
