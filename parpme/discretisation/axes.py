"""The cells along one axis of a grid whose cells may differ, and the ways to lay them out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parpme.discretisation.integration import Function, evaluate
from parpme.errors import InputError

FIRST_PANELS, MOST_PANELS = 2**12, 2**20
"""Of the integral of 1/width. The first are even, and those in which the width changes are halved."""
EVEN_PANEL = 1e-3
"""A panel is left whole if the width changes by less than this share in it. Edges are then right to a millionth."""
SHORTEST_PANEL = 2.0**-46
"""As a share of the axis. A jump of the width is located so closely."""


@dataclass(frozen=True, eq=False)
class GridAxis:
    """Cells between rising `edges`. With a `dimension` above 1 the axis is the radius, and they are shells."""

    edges: np.ndarray
    dimension: int = 1

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> np.ndarray:
        """The widths of the cells."""
        return np.diff(self.edges)

    @cached_property
    def centres(self) -> np.ndarray:
        """Their middles."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def area(self, x: np.ndarray) -> np.ndarray:
        """The area of the whole circle or sphere through some places; 1 on a straight axis."""
        n = self.dimension
        return np.ones(np.shape(x)) if n == 1 else 2 * math.pi ** (n / 2) / math.gamma(n / 2) * np.abs(x) ** (n - 1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The integral of the area over each cell, in a form that keeps the digits of a thin shell."""
        n, inner, outer = self.dimension, self.edges[:-1], self.edges[1:]
        return self.area(np.ones(1)) * self.widths * sum(inner**k * outer ** (n - 1 - k) for k in range(n)) / n

    def gaps(self, *, wraps: bool = False) -> np.ndarray:
        """Across each edge, the distance between the centres. At an end it is that to the edge, unless it `wraps`."""
        halves = np.pad(self.widths / 2, 1, "wrap" if wraps else "constant")
        return halves[1:] + halves[:-1]

    def place(self, index: np.ndarray, *, by_volume: bool = False) -> np.ndarray:
        """Where some counts of cells from the lower end lie. Beyond the ends, the last cells repeat.

        `by_volume`, a fraction of a cell is that share of its volume, and not of its width.
        """
        cell = np.clip(np.floor(index), 0, len(self) - 1).astype(int)
        low, high, share = self.edges[cell], self.edges[cell + 1], index - cell
        if self.dimension == 1 or not by_volume:
            return low * (1 - share) + high * share
        power = low**self.dimension * (1 - share) + high**self.dimension * share
        return np.sign(power) * np.abs(power) ** (1 / self.dimension)

    def index(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `place` by volume."""
        cell = np.clip(self.edges.searchsorted(x, "right") - 1, 0, len(self) - 1)
        low, high, at = (np.sign(v) * np.abs(v) ** self.dimension for v in (self.edges[cell], self.edges[cell + 1], x))
        return cell + (at - low) / (high - low)

    def resampled(self, count: int) -> "GridAxis":
        """The same grading with another count of cells."""
        return GridAxis(self.place(np.arange(count + 1) * len(self) / count), self.dimension)


class Grading(NamedTuple):
    """A rising broken line from `shares` of the cells to `places`. The edges of n cells are among those of 2n."""

    shares: np.ndarray
    places: np.ndarray

    @staticmethod
    def through(edges: np.ndarray) -> "Grading":
        """The grading which has these edges."""
        return Grading(np.arange(len(edges)) / (len(edges) - 1), edges)

    @staticmethod
    def by_widths(function: Function, lower: float, upper: float) -> "Grading":
        """The grading whose widths are in proportion to a function: each cell holds an equal part of ∫ dx / width."""
        nodes = np.linspace(lower, upper, FIRST_PANELS + 1)
        while True:
            middles, lengths = (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes)
            ends, within = _density(function, nodes), _density(function, middles)
            change = np.abs(ends[1:] - within) + np.abs(ends[:-1] - within)
            shortest = np.maximum(SHORTEST_PANEL * (upper - lower), 4 * np.spacing(np.abs(middles)))
            is_uneven = (change > EVEN_PANEL * within) & (lengths > shortest)
            if not is_uneven.any():
                counts = np.append(0, np.cumsum(lengths * (ends[1:] + 4 * within + ends[:-1])))
                return Grading(counts / counts[-1], nodes)
            if len(nodes) > MOST_PANELS:
                raise InputError("the width changes too fast to be followed. Smooth it, or give grid.edges.")
            nodes = np.union1d(nodes, middles[is_uneven])

    def edges(self, count: int) -> np.ndarray:
        """The edges of so many cells."""
        return np.interp(np.arange(count + 1) / count, self.shares, self.places)

    def end_widths(self, count: int) -> np.ndarray:
        """The widths that so many cells tend to at the lower and the upper end."""
        return (np.diff(self.places)[[0, -1]] / np.diff(self.shares)[[0, -1]]) / count


def _density(function: Function, x: np.ndarray) -> np.ndarray:
    """1/width at some places."""
    widths = evaluate(function, [x])
    if (bad := ~((widths > 1e-300) & np.isfinite(widths))).any():
        raise InputError(
            f"the width is {widths[bad][0]:g} at {x[bad][0]:.6g}. Make it positive on the whole axis, with its ends."
        )
    return 1 / widths


def margin(width: float, growth: float, count: int) -> np.ndarray:
    """How far the edges of so many growing cells lie from a face, if they begin with some width.

    The widths follow cosh, so they start level and end in the ratio `growth`. With half the width and the root of the
    growth, each cell is cut in two.
    """
    rate = math.log(growth)
    return width / rate * np.sinh(rate * np.arange(1, count + 1))


def margin_count(width: float, growth: float, reach: float) -> int:
    """How many of those it takes to get so far."""
    return math.ceil(math.asinh(reach * math.log(growth) / width) / math.log(growth))
