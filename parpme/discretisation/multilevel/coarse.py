"""The weights C of the coarsest grid: the fine ones lumped and sharpened, with a fitted core."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parpme.discretisation.multilevel.filters import SHARPENING_ORDER, sharpener
from parpme.discretisation.weights.base import ENDLESS, Offsets, Weights, clear_origin, sum_images


def sharpened(table: np.ndarray) -> np.ndarray:
    """The sharpener's result on the inner part of a table."""
    taps = sharpener()
    for _ in range(table.ndim):
        table = np.moveaxis(sliding_window_view(table, len(taps), axis=0) @ taps, 0, -1)
    return table


def _widened(offsets: Offsets) -> Offsets:
    return [range(axis.start - SHARPENING_ORDER, axis.stop + SHARPENING_ORDER) for axis in offsets]


def _mirrored(offsets: Offsets, period: Sequence[int]) -> tuple[Offsets, tuple[np.ndarray, ...]]:
    """A block within an orthant and half a period that holds all of an even table's values, and where they are."""
    folded = [np.abs((np.array(axis) + p // 2) % p - p // 2 if p else axis) for axis, p in zip(offsets, period)]
    return [range(k.min(), k.max() + 1) for k in folded], np.ix_(*(k - k.min() for k in folded))


def far_weights(lumped: Weights, offsets: Offsets, period: Sequence[int] = ()) -> np.ndarray:
    """The coarse weights that stand for smooth fine ones. Where those are not smooth, some may be negative."""
    block, places = _mirrored(_widened(offsets), period or [0] * len(offsets))
    return sharpened((lumped.periodised(block, period) if any(period) else lumped.block(block))[places])


class CoarseWeights(Weights):
    """The `far_weights`, but for a core round 0, which is given as an orthant.

    On a coarse grid the weight at β = 0 is a jump too, as the filters spread it. It is kept apart, in `staying`.
    """

    def __init__(self, lumped: Weights, core: np.ndarray) -> None:
        self.dimension, self._lumped, self._core = lumped.dimension, lumped, core
        self.reach = None if lumped.reach is None else max(lumped.reach + SHARPENING_ORDER, len(core) - 1)
        self._support = [range(1 - len(core), len(core))] * self.dimension
        self._change = core - far_weights(lumped, [range(len(core))] * self.dimension)

    def _changes(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        """What the core adds to the far weights."""
        period = [p or max(-axis.start, axis.stop) + len(self._core) for p, axis in zip(period, offsets)]
        return sum_images(lambda part: self._change[np.ix_(*map(np.abs, part))], offsets, period, self._support)

    def _table(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        return np.maximum(far_weights(self._lumped, offsets, period) + self._changes(offsets, period), 0)

    def block(self, offsets: Offsets) -> np.ndarray:
        return self.periodised(offsets, [0] * self.dimension)

    def periodised(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        return clear_origin(self._table(offsets, period), offsets)

    def staying(self, period: Sequence[int]) -> float:
        """The weight at β = 0, with its images along the axes that have a period."""
        return self._table([range(1)] * self.dimension, period).item()

    def beyond(self, extent: Sequence[int]) -> float:
        """The sharpener moves weight across the faces of the box, which its variance tells."""
        if self.reach is not None and self.reach <= min(extent):
            return 0.0
        taps = sharpener()
        variance = taps @ (np.arange(len(taps)) - SHARPENING_ORDER) ** 2
        tail = middle = self._lumped.beyond(extent)
        for step in np.eye(self.dimension, dtype=int)[np.less(extent, min(ENDLESS, self.reach or ENDLESS))]:
            sides = (self._lumped.beyond(np.maximum(extent + sign * step, 0).tolist()) for sign in (-1, 1))
            tail += variance / 2 * (sum(sides) - 2 * middle)
        changes = self._changes(self._support, [0] * self.dimension)
        changes[np.ix_(*(np.abs(axis) <= e for axis, e in zip(self._support, extent)))] = 0.0
        return max(tail + changes.sum(), 0.0)
