"""A series as users give it. Its gaps and its rows that are out of order are named."""

import os
from collections.abc import Callable, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from parpme import notices
from parpme.errors import InputError, choice
from parpme.io.dates import Moments, moments_of
from parpme.io.delimited import Column, as_columns
from parpme.io.logs import read_log
from parpme.model.checks import number
from parpme.model.series import Interpolant

REGULAR, FEWEST_REGULAR, WIDE = 0.7, 6, 1.5
"""If this share of at least so many rows have about the usual spacing, one that is so many times wider is a gap."""
MARKERS = (
    -99,
    -99.9,
    -99.99,
    -999,
    -999.9,
    -999.99,
    -6999,
    -7999,
    -9999,
    -9999.9,
    -99999,
    -32768,
    999.9,
    9999.9,
    99999,
)
"""What instruments and weather services write for a missing value."""
APART = 2.0
"""One of those is suspect if it is so many times the range of the other values away from them."""
DAY, LATEST_CHANGE = 86400, 4 * 3600
"""Clocks are set back at night. A date that is repeated later in the day is meant as a jump."""
Place = Callable[[int], str]


class Series(Interpolant):
    """A table as a function that is linear between its rows. A point that is given twice makes a jump.

    By itself it serves as a wall's data, a source or a point source's rate, and is then a function of t.
    Your own functions can call it too. Beyond its table it raises `InputError`.

    Parameters
    ----------
    points
        The times, or the values of u, in rising order: numbers or dates. Or the path of a file with both columns.
    values
        The value at each. NaN is a gap.
    file
        The path of a file, instead of those two.
    columns
        In the file, the column of the points and that of the values: headings, or numbers counted from 1.
    dates
        The form of the file's dates for `datetime.strptime`, where that cannot be told from them.
    origin
        The date at which t = 0; by default the first. Dates become seconds from it.
    missing
        A number that stands for a missing value, such as -9999.
    gaps
        "linear" bridges missing values and rows. By default missing values are refused, and missing rows warned of.

    Attributes
    ----------
    points, values
        Those of its rows.
    start
        If it has dates, the one at which t = 0, in seconds since 1970.
    description
        How it was read.

    Examples
    --------
    >>> pulse = pm.Series([0, 10, 10.001, 10.002, 20], [0, 0, 1000, 0, 0])
    >>> problem = pm.Problem(grid=pm.Grid(0, 1, 4, "reflect"), operator=pm.Laplacian(), initial=0, source=pulse)
    >>> print(pm.solve(problem, end=20, step=5).gather().round(6))
    [1. 1. 1. 1.]
    """

    def __init__(
        self,
        points: Any = None,
        values: Any = None,
        *,
        file: str | os.PathLike[str] | None = None,
        columns: Sequence[Column] | Column | None = None,
        dates: str | None = None,
        origin: Any = None,
        missing: float | None = None,
        gaps: str | None = None,
    ) -> None:
        if isinstance(points, str | os.PathLike) and file is None:
            file, points = points, None
        if file is None:
            for key in (key for key, given in {"columns": columns, "dates": dates}.items() if given is not None):
                raise InputError("this tells how to read a file, and there is none. Remove it.", key)
            (x, moments), y, source = _as_points(points), _as_numbers("values", values), "the series"
            if len(x) != len(y):
                raise InputError(f"there are {len(x)} points and {len(y)} values. Give equally many.", "values")
            rows, word, self.description = list(range(1, len(x) + 1)), "row", f"{len(x)} rows"
        else:
            if points is not None or values is not None:
                raise InputError("there are also points or values. Keep one of the two.", "file")
            if not isinstance(dates, str | None):
                raise InputError(f'cannot use {dates!r:.60}. Give a form such as "%d/%m/%Y %H:%M".', "dates")
            log = read_log(path := Path(file).absolute(), None if columns is None else as_columns(columns), dates)
            x, y, moments, rows, source, word = log.points, log.values, log.moments, log.lines, str(path), "line"
            self.description = f"{path.name}, {log.description}"
        order = _order(x, lambda k: f"{source}, {word} {rows[k]}", has_dates=moments is not None)
        x, y, rows = x[order], y[order], rows[order]
        is_bridged = gaps is not None and bool(choice("gaps", gaps, ["linear"]))
        is_known = _known(x, y, missing, lambda k: f"{source}, {word} {rows[k]}", is_bridged=is_bridged)
        if moments:
            self.start = float(x[0]) if origin is None else moments.origin(origin)
            self.description += f"; t counts seconds from {moments.text(self.start)}"
        elif origin is not None:
            raise InputError("the series has no dates. Remove this, or shift its argument, as air(t + 100).", "origin")
        super().__init__(x[is_known] - (self.start or 0.0), y[is_known])
        self.description += f"; {self.extent}, with values from {self.values.min():g} to {self.values.max():g}"
        self.description += f"; {np.count_nonzero(~is_known)} missing value(s) bridged" * (not is_known.all())


def _as_numbers(key: str, given: Any) -> np.ndarray:
    try:
        values = np.ma.filled(np.ma.asarray(given).astype(float), np.nan).copy()
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1:
        raise InputError(f"cannot use {given!r:.60}. Give a list of numbers, or a file.", key)
    return values


def _as_points(given: Any) -> tuple[np.ndarray, Moments | None]:
    """Numbers; or dates, and then their seconds since 1970."""
    items: Any = np.asarray(given) if np.ndim(np.array(given, dtype=object)) == 1 and len(given) else np.zeros(0)
    if items.dtype.kind == "m":
        return items / np.timedelta64(1, "s"), None
    if items.dtype.kind == "M":
        seconds = (items - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return seconds, Moments(seconds)
    if items.dtype.kind == "O" and all(isinstance(item, date) for item in items):
        moments = moments_of([item.isoformat() for item in items], None)
        return moments.seconds, moments
    return _as_numbers("points", given), None


def _order(points: np.ndarray, place: Place, *, has_dates: bool) -> slice:
    """The order in which the points rise. They may all fall, as in a file with the newest row first."""
    if not (is_finite := np.isfinite(points)).all():
        raise InputError(f"{place(int(is_finite.argmin()))}: the time is missing. Correct it, or remove the row.")
    steps = np.diff(points)
    if not steps.any():
        raise InputError("the table has fewer than two different points. Give two or more.")
    sign = -1 if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0) else 1
    hint = " If the clock was set back for winter, give the dates with their zone, or in UTC." * has_dates
    if has_dates and points.max() < 2 * DAY:
        hint = " If these times of day pass midnight, do not: add the dates."
    if (is_back := sign * steps < 0).any():
        raise InputError(
            f"{place(int(is_back.argmax()) + 1)}: this row is out of order with the one before. Sort the rows.{hint}"
        )
    if (is_third := (steps[1:] == 0) & (steps[:-1] == 0)).any():
        raise InputError(
            f"{place(int(is_third.argmax()) + 2)}: three rows have the same point. Two make a jump; remove the others, "
            "or write the points with more digits."
        )
    for k in np.flatnonzero((steps == 0) & (points[1:] % DAY <= LATEST_CHANGE))[: int(has_dates)].tolist():
        notices.warn(f"{place(k + 1)}: a date is repeated, which makes a jump.{hint}")
    if sign < 0:
        notices.warn(f"{place(0)}: the rows are in falling order, and are read from the last to the first.")
    return slice(None, None, sign)


def _known(points: np.ndarray, values: np.ndarray, missing: Any, place: Place, *, is_bridged: bool) -> np.ndarray:
    """Which rows have a value. Unless gaps are to be bridged, they are refused or warned of."""
    is_known = np.isfinite(values) & (values != (np.nan if missing is None else number("missing", missing)))
    remedy = 'Supply the data, or set gaps = "linear" to bridge all gaps.'
    if not (is_bridged or is_known.all()):
        count = np.count_nonzero(~is_known)
        raise InputError(f"{place(int(is_known.argmin()))}: the value is missing, of {count} in all. {remedy}")
    if not np.diff(points[is_known]).any():
        raise InputError("fewer than two points have a value. Give two or more.")
    is_marker = np.isin(values, MARKERS) | (np.abs(values) > 1e30)
    rest = values[is_known & ~is_marker]
    is_far = is_known & is_marker & (len(rest) > 1 and np.abs(values - np.median(rest)) > APART * np.ptp(rest))
    for k in np.flatnonzero(is_far)[:1].tolist():
        notices.warn(f"{place(k)}: {values[k]:g} is taken as a value. If it marks a gap, set missing = {values[k]}.")
    steps = np.diff(points)
    usual = np.median(steps)
    is_regular = len(steps) >= FEWEST_REGULAR and (np.abs(steps - usual) < 0.1 * usual).mean() >= REGULAR
    if is_regular and not is_bridged and (count := np.count_nonzero(steps > WIDE * usual)):
        notices.warn(
            f"{place(int(steps.argmax()) + 1)}: rows seem to be missing before this one, in the widest of {count} "
            f"gap(s): it is {steps.max():g} long, and most rows are {usual:g} apart. The series is linear across "
            'them. Set gaps = "linear" if that is meant.'
        )
    return is_known
