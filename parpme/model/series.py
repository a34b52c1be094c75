"""A function of one variable that is linear between the rows of a table."""

import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from parpme.errors import InputError

SLACK = 1e-12
"""The share of a table's largest point by which an argument may miss its ends, as `t / 3600` does by rounding."""

Calls = list[tuple["Interpolant", np.ndarray]]
_calls: ContextVar[Calls | None] = ContextVar("calls", default=None)
_alive: "weakref.WeakSet[Interpolant]" = weakref.WeakSet()


class BeyondTable(InputError):
    """A series was asked for a value that it does not have."""


class Interpolant:
    """Some finite `values` at `points` that do not fall. Where a point is repeated, it jumps to the later value."""

    broadcasts = True
    start: float | None = None
    """If its points were dates, the one that has become 0, in seconds since 1970."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        self.points, self.values = points, values
        self._slack = SLACK * max(-points[0], points[-1])
        _alive.add(self)

    def __repr__(self) -> str:
        return f"<Series of {len(self.points)} rows, {self.extent}>"

    def __call__(self, t: Any) -> Any:
        t = np.asarray(t, dtype=float)
        if (calls := _calls.get()) is not None:
            calls.append((self, t))
        if (is_beyond := self.lacks(t)).any():
            raise BeyondTable(
                f"a series that runs {self.extent} has no value at {t[is_beyond].flat[0]:.12g}. Extend its table."
            )
        return self.where_known(t)[()]

    @property
    def extent(self) -> str:
        """Its first and last point, for a message."""
        return f"from {self.points[0]:.12g} to {self.points[-1]:.12g}"

    def lacks(self, x: np.ndarray) -> np.ndarray:
        """Which arguments lie beyond the table."""
        return (x < self.points[0] - self._slack) | (x > self.points[-1] + self._slack)

    def where_known(self, x: np.ndarray) -> np.ndarray:
        """Its values, and NaN beyond the table, so that a formula can mask them."""
        return np.where(self.lacks(x), np.nan, np.interp(x, self.points, self.values))

    def range_over(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its least and largest value between two arguments, and whether it goes beyond those at the two."""
        low, high = np.broadcast_arrays(low, high)
        ends = [np.interp(x, self.points, self.values) for x in (low, high)]
        least, most = np.array(np.fmin(*ends)), np.array(np.fmax(*ends))
        first, stop = self.points.searchsorted(low, "right"), self.points.searchsorted(high, "right")
        turns = np.zeros(low.shape, dtype=bool)
        if (has_rows := first < stop).any():
            rows, places = np.unique(np.column_stack([first[has_rows], stop[has_rows]]), axis=0, return_inverse=True)
            below, above = (
                pick.reduceat(np.append(self.values, 0.0), rows.ravel())[::2][places.ravel()]
                for pick in (np.minimum, np.maximum)
            )
            turns[has_rows] = (below < least[has_rows]) | (above > most[has_rows])
            least[has_rows], most[has_rows] = np.minimum(least[has_rows], below), np.maximum(most[has_rows], above)
        return least, most, turns

    def checksum(self, count: int) -> int:
        """The checksum of its first so many rows."""
        return zlib.crc32(np.array([self.points[:count], self.values[:count]], "<f8").tobytes())


def any_series() -> bool:
    """Whether the program has made any. If not, no function needs to be tried for them."""
    return bool(_alive)


@contextmanager
def noting_calls() -> Iterator[Calls]:
    """A list of the series that Python functions call inside, each with its argument."""
    calls: Calls = []
    token = _calls.set(calls)
    try:
        yield calls
    finally:
        _calls.reset(token)
