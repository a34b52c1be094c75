"""Features that are thinner than a cell, in data that the grid takes at points and does not average.

A point lies in one if its value stands out from all that is a cell thick within three cells of it: that is, from the
morphological opening and closing of the function. So the corner of a broad thing is none, but a film or a speck is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from parpme.discretisation import search
from parpme.discretisation.integration import Function, evaluate

REACH = 3
"""How far from a point something broad is looked for, in cells."""
SPACING = 0.33
"""The local lattice's spacing, in cells. Three points in a row fit into one cell, but not into two thirds of one."""
STANDS_OUT = 0.5
"""By how much a thin feature exceeds the broad ones around it, over their range."""
SUSPECTS = 48
"""Of each batch of points, the most that get a local lattice."""
_BATCH = 2048
"""The most cells that are searched at once. The first batches are small, as a film is dear to search and soon found."""


def evenly(dimension: int, count: int) -> np.ndarray:
    """Points (N, count) that fill the unit cube evenly, but in step with no lattice and no period."""
    return ((0.5 + np.arange(1, count + 1) * np.sqrt([[2], [3], [7]])) % 1)[:dimension]


@dataclass(frozen=True)
class Thin:
    """The test of a function on cells of side h, one of which has its corner at the `origin`.

    If the box has an `upper` corner too, the function counts beyond it as it is at its faces. With `has_coats`, a
    layer on a face counts as thin. With `by_ratio`, values are compared by their logarithms. With `is_lone`, only a
    feature in calm surroundings counts, and no wave. What is not finite, or stands out by less than the `least`,
    is ignored.
    """

    function: Function
    h: float
    origin: Sequence[float]
    upper: Sequence[float] | None = None
    by_ratio: bool = False
    has_coats: bool = False
    is_lone: bool = False
    least: float = 0.0

    def _values(self, points: Sequence[np.ndarray], *, mirrors: bool = False) -> np.ndarray:
        """With `mirrors`, points beyond a face stand for those a cell within it, so that a coat is not continued."""
        if self.upper is not None:
            inset, ends = self.h * (1 if mirrors else 1e-9), zip(points, self.origin, self.upper)
            points = [np.where(x < a, a + inset, np.where(x > b, b - inset, x)) for x, a, b in ends]
        values = evaluate(self.function, points)
        with np.errstate(all="ignore"):
            values = np.log(np.maximum(values, 1e-300)) if self.by_ratio else values
        return np.where(np.isfinite(values), values, np.nan)

    def among(self, points: np.ndarray) -> np.ndarray | None:
        """One of some points (N, k) that lies in a thin feature, if any does."""
        dimension, values = len(points), self._values(list(points))
        # First those that have higher values, or lower ones, on both sides along some axis.
        heights, is_level = np.zeros(len(values)), np.zeros(len(values), dtype=bool)
        if self.has_coats:  # A slope that ends at a face is no coat.
            is_level = self._values(list(points + 1e-7 * self.h)) == values
        for step in 0.9 * self.h * np.eye(dimension)[:, :, None]:
            a, b = (values - self._values(list(points + sign * step)) for sign in (-1, 1))
            for gaps, sign in zip((a, b), (-1, 1)) if is_level.any() else ():
                gaps[is_level] = values[is_level] - self._values(list(points[:, is_level] + sign * step), mirrors=True)
            heights = np.fmax(heights, np.maximum(np.minimum(a, b), -np.maximum(a, b)))
        noise = 1e-9 * (1 if self.by_ratio else np.abs(values)) + self.least
        chosen = np.flatnonzero(heights > noise)
        if not len(chosen):
            return None
        # Then those that are least like their surroundings.
        cloud = 2 * REACH * self.h * (evenly(dimension, 48) - 0.5)
        around = self._values(list(points[:, chosen, None] + cloud[:, None]))
        with np.errstate(invalid="ignore"):
            likes = (np.abs(around - values[chosen, None]) < heights[chosen, None] / 2).sum(axis=1)
            strays = np.abs(around - np.median(around, axis=1, keepdims=True)) > heights[chosen, None] / 10
        order = np.lexsort([-heights[chosen], likes])
        chosen = chosen[order[strays[order].mean(axis=1) < 0.2] if self.is_lone else order]
        # Half of them are the likeliest, and half are spread over the rest.
        chosen = np.union1d(chosen[: SUSPECTS // 2], chosen[:: len(chosen) // (SUSPECTS // 2) + 1])
        return next((points[:, k] for k in chosen if self._stands_out(points[:, k], values[k], is_level[k])), None)

    def _stands_out(self, point: np.ndarray, value: float, mirrors: bool) -> bool:
        steps = self.h * SPACING * np.arange(-round(REACH / SPACING), round(REACH / SPACING) + 1)
        fine = self._values(np.ix_(*(x + steps for x in point)), mirrors=mirrors)
        cells = (np.floor((x - a) / self.h) + np.arange(-REACH, REACH + 1) for x, a in zip(point, self.origin))
        centres = self._values(np.ix_(*(a + self.h * (i + 0.5) for a, i in zip(self.origin, cells))), mirrors=mirrors)
        least, most = fine, fine
        for axis in range(len(point)):  # Over each cube of three points a side.
            least = np.fmin.reduce(np.lib.stride_tricks.sliding_window_view(least, 3, axis), axis=-1)
            most = np.fmax.reduce(np.lib.stride_tricks.sliding_window_view(most, 3, axis), axis=-1)
        # What no centre meets is lost as well, even if it is thick enough.
        high = np.fmin(np.fmax.reduce(least, axis=None), np.fmax.reduce(centres, axis=None))
        low = np.fmax(np.fmin.reduce(most, axis=None), np.fmin.reduce(centres, axis=None))
        noise = 1e-9 * (1 if self.by_ratio else np.abs(value))
        return bool(max(value - high, low - value) > STANDS_OUT * abs(high - low) + noise)

    def suspects(self, lower: np.ndarray) -> Iterator[np.ndarray]:
        """Batches of points in all the features that a search finds in the cells with these corners (N, k)."""
        assert search.is_searchable(self.function)
        starts = np.cumsum(np.minimum(16 << np.arange(lower.shape[1] // _BATCH + 8).clip(max=20), _BATCH))
        for cubes in np.split(lower, starts[starts < lower.shape[1]], axis=1):
            side = self.h
            while cubes.size:
                corners, size, box, is_short = search.split(self.function, cubes, side, 0.0)
                yield (corners[:, :, None] + size[:, :, None] * evenly(len(lower), 3)[:, None]).reshape(len(lower), -1)
                # Where the budget has run out, go on in a few of the pieces that are still rough.
                corners, size = corners[:, is_short[box]], size[:, is_short[box]]
                is_rough = self.function.roughness(list(corners), list(corners + size)).max(axis=0) > 0
                last = np.flatnonzero(is_rough & (size.max(axis=0) < side))[-64::16]
                cubes, side = corners[:, last], size[:, last].max(initial=0)
