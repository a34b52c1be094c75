"""The search for one point on a line: a threshold, a jump or a peak. It needs values only, and no continuity.

The method is multisection. A function that works on arrays costs little more for hundreds of points than for one.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

PIECES = 256
"""Into which a round cuts the bracket. It then gains 8 bits."""
ROUNDS = 8
"""So many leave less than the rounding of the first bracket's width."""


class Bracket(NamedTuple):
    """The few `points` that a round has kept, in the order of the search, and the function's `values` there."""

    points: np.ndarray
    values: np.ndarray

    @property
    def near(self) -> float:
        """The end that the search meets first."""
        return float(self.points[0])

    @property
    def far(self) -> float:
        """The other one."""
        return float(self.points[-1])

    @property
    def width(self) -> float:
        """Their distance."""
        return abs(self.far - self.near)


def multisect(
    function: Callable[[np.ndarray], np.ndarray], points: ArrayLike, keep: Callable[[np.ndarray], slice],
    pieces: int = PIECES, rounds: int = ROUNDS,
) -> Iterator[Bracket]:  # fmt: skip
    """Ever narrower brackets, until their ends are neighbouring numbers. The caller stops when it has seen enough.

    The first round takes the function at the given `points`, and each later one cuts the bracket into equal
    `pieces`. Given the values, `keep` says which points to keep: see `first_failure`, `steepest` and `highest`.
    """
    points = np.asarray(points, dtype=float)
    for _ in range(rounds):
        values = function(points)
        kept = keep(values)
        yield (bracket := Bracket(points[kept], values[kept]))
        if bracket.width <= math.ulp(bracket.far):
            return
        points = np.linspace(bracket.near, bracket.far, pieces + 1)


def count_leading(holds: np.ndarray) -> int:
    """At how many points a condition holds before it first fails."""
    return int(np.append(holds, False).argmin())


def first_failure(holds: np.ndarray) -> slice:
    """The first point where a condition fails, and the one before. Only an end, if it fails at once or never."""
    first = count_leading(holds)
    return slice(max(first - 1, 0), first + 1)


def steepest(values: np.ndarray) -> slice:
    """The two neighbours that differ most."""
    first = int(np.abs(np.diff(values)).argmax())
    return slice(first, first + 2)


def highest(values: np.ndarray) -> slice:
    """The largest value between its neighbours. If it is at an end, only that."""
    top = int(values.argmax())
    return slice(top - 1, top + 2) if 0 < top < len(values) - 1 else slice(top, top + 1)


def last_where(holds: Callable[[np.ndarray], np.ndarray], start: float, stop: float) -> float:
    """The last point on the way from `start` to `stop` up to which a condition holds; `start` if there is none."""
    *_, bracket = multisect(holds, np.linspace(start, stop, PIECES + 1), first_failure)
    return bracket.near


def ladder(start: float, distance: float, halvings: int) -> np.ndarray:
    """Points for a search whose scale is unknown: a signed distance from `start`, half that, and so on, and `start`."""
    return np.append(start + distance * 0.5 ** np.arange(halvings), start)
