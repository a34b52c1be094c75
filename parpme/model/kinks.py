"""The times at which a function of t passes the rows of the series that it calls."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.discretisation.integration import Function
from parpme.model import searched
from parpme.model.formula import Formula
from parpme.model.series import Interpolant, any_series, noting_calls

Span = tuple[float, float]
PIECES = 4096
"""An argument is taken to be monotone on each of so many pieces of the run, and between its jumps."""
MOST_KINKS = 2**22
"""The rows of a table of 8 years in minutes."""
HALVINGS = 52
"""They take a piece to the rounding of t."""
_TRIALS = np.array([0, 0.13, 0.41, 0.77, 1])
"""The shares of the run at which a Python function is tried."""


class SeriesCall(NamedTuple):
    """A `series`, by a name for messages, whose `argument` is a function of t that is monotone between some `times`."""

    name: str
    series: Interpolant
    argument: Function
    times: np.ndarray

    def times_beyond(self) -> np.ndarray:
        """The times at which it is asked for a value that it lacks."""
        return self.times[self.series.lacks(self.argument(self.times))]

    def warn_of_other_units(self, key: str) -> None:
        """Warn if the series has dates, and the run stays within two of its rows, as one in days or hours does."""
        arguments = self.argument(self.times)
        if self.series.start is not None and np.ptp(arguments) < np.median(np.diff(self.series.points)):
            notices.warn(
                f"{key}: {self.name} counts seconds, and the run is shorter than the time between two of its rows. "
                "If t is in days, give it the argument 86400 * t."
            )

    def kinks(self) -> np.ndarray:
        """The times at which the argument meets a row, with the ends of the span."""
        times, points, arguments = self.times, self.series.points, np.nan_to_num(self.argument(self.times))
        low, high = np.minimum(arguments[:-1], arguments[1:]), np.maximum(arguments[:-1], arguments[1:])
        first, is_jump = points.searchsorted(low), np.diff(times) <= 2 * np.spacing(np.abs(times[1:]))
        counts = np.where(is_jump | (low == high), 0, points.searchsorted(high, "right") - first)
        if counts.sum() > MOST_KINKS:
            notices.warn(f"the run passes too many rows of {self.name} to follow them. Give their means.")
            counts[:] = 0
        piece = np.repeat(np.arange(len(counts)), counts)
        rows = points[first[piece] + np.arange(len(piece)) - (counts.cumsum() - counts)[piece]]
        a, b, sign = times[piece], times[piece + 1], np.sign(np.diff(arguments))[piece]
        found = np.where(
            self.argument(rows) == rows, rows, a + (b - a) * (rows - arguments[piece]) / np.diff(arguments)[piece]
        )
        (is_off,) = np.nonzero((self.argument(found) != rows) | (found < a) | (found > b))
        a, b, rows, sign = a[is_off], b[is_off], rows[is_off], sign[is_off]
        for _ in range(HALVINGS if len(rows) else 0):
            is_short = sign * (self.argument(middle := (a + b) / 2) - rows) < 0
            a, b = np.where(is_short, middle, a), np.where(is_short, b, middle)
        found[is_off] = b
        return np.unique(np.concatenate([times[[0, -1]], times[1:][is_jump], found]))


def calls_of_formula(formula: Formula, span: Span) -> Iterator[SeriesCall]:
    """Its calls whose arguments depend on t alone."""
    for name, series, argument in formula.calls_in("t"):
        jumps = searched.breakpoints(name, argument, ([], []), span)
        times = np.unique(np.concatenate([np.linspace(*span, PIECES + 1), jumps, np.nextafter(jumps, -np.inf)]))
        yield SeriesCall(f"the series '{name}'", series, argument, times)


def calls_of_function(function: Callable[[float], object], span: Span) -> Iterator[SeriesCall]:
    """The calls that a Python function of t makes at all times, with a linear function of t as their argument."""
    times, trials = span[0] + (span[1] - span[0]) * _TRIALS, []
    for t in times.tolist() if any_series() else ():
        with noting_calls() as calls, notices.collecting([]), suppress(Exception):  # The run will meet its errors.
            function(t)
        trials.append([(series, float(x.flat[0])) for series, x in calls if x.size and x.min() == x.max()])
    for calls_alike in zip(*trials):
        series, arguments = calls_alike[0][0], np.array([x for _, x in calls_alike])
        line = arguments[0] + (arguments[-1] - arguments[0]) * _TRIALS
        is_linear = np.abs(arguments - line).max() < 1e-9 * np.ptp(arguments)
        if is_linear and all(other is series for other, _ in calls_alike):
            argument = np.positive if np.array_equal(arguments, times) else _line(span, arguments[[0, -1]])
            yield SeriesCall("a series", series, argument, np.array(span))


def _line(span: Span, ends: np.ndarray) -> Function:
    return lambda t: ends[0] + (ends[1] - ends[0]) * ((t - span[0]) / (span[1] - span[0]))
