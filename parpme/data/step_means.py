"""What an implicit step takes for data that pass rows of a series within it.

Their values at its end would miss a pulse, and meet a daily cycle at the same hour each time. So it takes their mean,
plus as much of a slope as all quarters of the step agree on. For straight data that is the value at the end, and for
smooth data it is within O(Δt²) of it. This is the minmod reconstruction of finite volumes, in time.
"""

from collections.abc import Callable, Iterator

import numpy as np

from parpme.model.phi.base import EPS, Phi

QUARTERS = 4
MOST_VALUES = 2**18
"""Of the data within a step, so many are held at once."""
HALVINGS = 36
"""They find a value to 1e-11 of its range in the step."""


class StepEnd(float):
    """The end of a step from `start`, within which the walls' data have some `kinks`.

    A term that is given one for a time takes its data's means over that step. Arithmetic makes a plain time of it.
    """

    start: float
    kinks: np.ndarray

    @staticmethod
    def of(start: float, end: float, kinks: np.ndarray) -> "StepEnd":
        """The end of a step."""
        time = StepEnd(end)
        time.start, time.kinks = start, kinks
        return time

    def __hash__(self) -> int:
        """So that a cache of what holds at a time does not take it for that time."""
        return hash((float(self), self.start))

    def rules(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Times, and their weights [quarter, time] in the means; in batches that suit so many values at a time.

        It is the midpoint rule between the kinks.
        """
        most = MOST_VALUES // max(count, 1) + 1
        marks = np.linspace(self.start, self, QUARTERS + 1)
        cuts = np.union1d(marks, self.kinks)
        times, widths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) * QUARTERS / (self - self.start)
        weights = widths * (marks[1:-1].searchsorted(times) == np.arange(QUARTERS)[:, None])
        return ((times[k : k + most], weights[:, k : k + most]) for k in range(0, len(times), most))


def quarter_means(end: StepEnd, values: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """The means [quarter, item] over a step, of a function that gives the values [time, item] of so many items."""
    return np.asarray(sum(weights @ values(times) for times, weights in end.rules(count)))


def mean_over(end: StepEnd, values: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """What a step takes for such a function."""
    means = quarter_means(end, values, count)
    return means.mean(axis=0) + rise_to_end(means)


def rise_to_end(means: np.ndarray) -> np.ndarray:
    """From the middle of a step to its end, by the least slope between the means [quarter, ...] if all agree."""
    changes = np.diff(means, axis=0)
    return QUARTERS / 2 * (np.maximum(changes.min(axis=0), 0) + np.minimum(changes.max(axis=0), 0))


def value_with(phi: Phi, wanted: np.ndarray, guess: np.ndarray, ends: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Values between some ends at which φ is nearest to what is wanted: the guess where that will do."""
    (low, high), values = ends, guess.copy()
    (todo,) = np.nonzero(
        np.abs(phi(guess) - wanted) > 2.0**-HALVINGS * (phi(high) - phi(low)) + 4 * EPS * np.abs(wanted)
    )
    low, high, wanted = low[todo], high[todo], wanted[todo]
    for _ in range(HALVINGS if len(todo) else 0):
        is_short = phi(middle := (low + high) / 2) < wanted
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    values[todo] = high
    return values
