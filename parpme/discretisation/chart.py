"""Coordinates in which the cells of a grid are equal cubes, so that what averages and searches cubes serves any."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parpme.discretisation.axes import GridAxis
from parpme.discretisation.integration import Function, evaluate
from parpme.discretisation.search import Searchable, is_searchable

Mapping = Callable[[Sequence[np.ndarray]], list[np.ndarray]]


@dataclass(frozen=True)
class Chart:
    """So many `cells` of side h between two corners. With no `axes`, its coordinates are the user's own.

    Otherwise they count cells along those. If they do so `by_volume`, a plain mean over a cube is that over its cell.
    """

    lower: Sequence[float]
    upper: Sequence[float]
    cells: Sequence[int]
    h: float
    axes: Sequence[GridAxis] = ()
    by_volume: bool = False

    @staticmethod
    def of(axes: Sequence[GridAxis], *, by_volume: bool) -> "Chart":
        """The chart which counts the cells along some axes."""
        cells = [len(axis) for axis in axes]
        return Chart([0.0] * len(axes), cells, cells, 1.0, axes, by_volume)

    def at(self, indices: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
        """Its coordinates for indices along each axis. Whole ones are the middles of cubes."""
        return [low + (i + 0.5) * self.h for low, i in zip(self.lower, indices)]

    def points(self, own: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
        """The user's coordinates for its own."""
        return [axis.place(x, by_volume=self.by_volume) for axis, x in zip(self.axes, own)] or [*own]

    def pulled_back(self, function: Function) -> Function:
        """A function of space in its coordinates. It can be searched if that can."""
        return composed(function, self.points) if self.axes else function


def composed(function: Function, mapping: Mapping) -> Function:
    """A function of the points that a mapping gives, which takes boxes to boxes. It can be searched if that can."""
    return (_SearchableComposed if is_searchable(function) else _Composed)(mapping, function)


@dataclass(frozen=True)
class _Composed:
    mapping: Mapping
    function: Function
    broadcasts = True

    def __call__(self, *own: np.ndarray) -> Any:
        return evaluate(self.function, self.mapping(own))


class _SearchableComposed(_Composed):
    function: Searchable

    def roughness(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray], *, jumps: bool = True) -> np.ndarray:
        return self.function.roughness(self.mapping(lows), self.mapping(highs), jumps=jumps)

    def switches(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray]) -> np.ndarray:
        return self.function.switches(self.mapping(lows), self.mapping(highs))
