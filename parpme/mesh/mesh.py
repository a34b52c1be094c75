"""One rank's cells of a region: which of them lie inside, their mass, and the integrals and norms over them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from parpme.discretisation.geometry import Geometry, flat
from parpme.distributed.communicator import Communicator
from parpme.distributed.jit import Flags, In, Kernel, larger, load, smaller, unsigned
from parpme.distributed.layout import Layout
from parpme.distributed.partition import Partition
from parpme.errors import InputError
from parpme.model.region import Region

_EVERYWHERE = np.zeros(0, dtype=bool)
FILLING = 0.2
"""A field that takes up this share of the added cells does not fade far away. Heat on a line takes a third of it."""
BATCH = 2**14
"""Cells that are summed by themselves, which keeps the rounding of a large sum small."""


Figures = tuple[list[float], list[float]]
"""Some maxima, and some sums."""


@dataclass
class Gauge:
    """Figures of a `field` that cost no reduction of their own. A function gives this rank's `own`.

    It ends with those of all ranks, from the last time that the field's range and `total` were taken.
    """

    field: np.ndarray
    own: Callable[[np.ndarray], Figures]
    total: float | None = None
    figures: Figures = ([], [])


class Mesh(Layout):
    """A block of a region's cells. Building it is collective, as are the methods that speak of all ranks.

    A *total* is a sum over the cells, each weighted by its mass m over that of the smallest, and so has the units of
    u. Solvers and time steps work with totals, and leave it to `integral` to make masses of them.

    Attributes
    ----------
    region, grid, geometry, shares
        What it discretises; the walls in this block, and their named parts.
    inside
        If the region has a shape, which of this rank's cells lie in it. The others hold NaN in u, and count in no sum.
    masses
        A field of those weights; None if all are 1.
    population
        The total of the constant 1.
    """

    def __init__(self, comm: Communicator, partition: Partition, region: Region) -> None:
        super().__init__(comm, partition, region.grid.dimension)
        self.region, self.grid, frame = region, region.grid, region.frame
        masses = frame.masses(self.slices)
        self.masses = None if masses is None else flat(masses)
        self._cell_mass = region.grid.cell_volume if masses is None else frame.least_volume
        self._sampled: dict[str, np.ndarray] = {}
        load(comm, _extremes, _distance)
        self._gauge: Gauge | None = None
        for field in region.fields:
            field.hold(region.grid, self.slices, comm)
        with comm.sharing_errors(region.has_shape):
            self.geometry: Geometry = region.geometry(self.slices, comm)
            self.inside = self.geometry.inside() if region.has_shape else None
        self.shares = region.wall_shares(self.geometry)
        self.population: float = self.count
        if self.inside is not None or self.masses is not None:
            (self.population,) = comm.sum(self.own_total(self.geometry.inside()))
        own = region.own_grid
        self._in_box = own.box.volume if own.is_unbounded else math.inf
        if not self.population:
            raise InputError(
                "no cell's centre lies in the shape. Check it against the box, or refine the grid.", "domain"
            )

    def integral(self, total: float) -> float:
        """The mass that a total stands for."""
        return total * self._cell_mass

    def total(self, mass: float) -> float:
        """The total that a mass stands for."""
        return mass / self._cell_mass

    def weighted(self, values: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """What the values of some cells add to a total."""
        return values if self.masses is None else values * self.masses[cells]

    def own_total(self, values: np.ndarray, cells: slice | np.ndarray = slice(None)) -> float:
        """The total of the values of some of this rank's cells."""
        return float(self.weighted(values, cells).sum())

    def occupied(self, total: float, size: float) -> float:
        """The population in which a field of some L1 total and largest size may be that large.

        In a box that is all of it. On all of space nearly all is empty, and would excuse any error if it counted.
        """
        if self._in_box == math.inf:
            return self.population
        return min(max(self.total(self._in_box), total / size if size else 0.0), self.population)

    def localised(self, total: float, size: float) -> float:
        """The L1 total of a field of some size. If that fills all of space, as a front does, only the box counts."""
        fills = total > FILLING * size * self.population
        return min(total, size * self.total(self._in_box)) if fills and self._in_box < math.inf else total

    def centres(self, cells: np.ndarray) -> list[np.ndarray]:
        """The coordinates of some cells, which are given by their places in a field."""
        return self.geometry.frame.points(self.geometry.indices_of(cells))

    def around(self, key: str, given: Any) -> np.ndarray:
        """The function, array or file under a case key, on the block and one cell more. Collective the first time."""
        if key not in self._sampled:
            indices = [np.arange(part.start - 1, part.stop + 1) for part in self.slices]
            with self.comm.sharing_errors():
                self._sampled[key] = self.region.sample(key, given, indices, self.comm)
        return self._sampled[key]

    def outside_as(self, value: float, values: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The values of some cells, with another in place of those outside the domain."""
        return values if self.inside is None else np.where(self.inside[cells], values, value)

    def only_inside(self, values: np.ndarray, cells: slice) -> np.ndarray:
        """The values of some cells, without those outside the domain."""
        return values if self.inside is None else values[self.inside[cells]]

    def blank(self, field: np.ndarray, value: float = math.nan) -> None:
        """Set a field to a value outside the domain."""
        if self.inside is not None:
            np.copyto(field, value, where=~self.inside)

    def extremes(self, field: np.ndarray, own: tuple[float, float] | None = None) -> tuple[float, float, float]:
        """The minimum, maximum and total of a field over all ranks. This rank's `own` range may replace its field's."""
        low, high, total = _extremes(field=field, inside=_EVERYWHERE if self.inside is None else self.inside)
        low, high = own or (low, high)
        if self.masses is not None:
            total = sum(self.own_total(self.outside_as(0.0, field[cells], cells), cells) for cells in self.chunks())
        (depth, high), (total,) = self.reduce_for(field, maxima=(-low, high), sums=(total,))
        return (math.nan, math.nan, total) if math.isnan(total) else (-depth, high, total)

    def reduce_for(self, field: np.ndarray, *, maxima: Sequence[float], sums: Sequence[float]) -> Figures:
        """The reduction that tells the range of a field, and first of the `sums` its total. It takes a gauge along."""
        gauge = self._gauge
        if gauge is None or field is not gauge.field:
            return self.comm.reduce(maxima=maxima, sums=sums)
        own_maxima, own_sums = gauge.own(field)
        largest, totals = self.comm.reduce(maxima=[*maxima, *own_maxima], sums=[*sums, *own_sums])
        gauge.total, gauge.figures = totals[0], (largest[len(maxima) :], totals[len(sums) :])
        return largest[: len(maxima)], totals[: len(sums)]

    @contextmanager
    def carrying(self, gauge: Gauge) -> Iterator[None]:
        """Let `reduce_for` take a gauge along."""
        self._gauge = gauge
        try:
            yield
        finally:
            self._gauge = None

    def own_distance(self, values: np.ndarray, cells: slice | np.ndarray = slice(None)) -> float:
        """The total of the sizes of some cells' values, but for the NaN outside the domain."""
        sizes = np.abs(values)
        return self.own_total(sizes if self.inside is None else np.fmax(sizes, 0, out=sizes), cells)

    def own_distance_from(self, field: np.ndarray, value: float) -> float:
        """This rank's total of |field - value|."""
        if self.masses is not None:
            return sum(self.own_distance(field[cells] - value, cells) for cells in self.chunks())
        return _distance(field=field, value=value, skips_nan=self.inside is not None)

    def distance(self, field: np.ndarray, value: float = 0.0) -> float:
        """The L1 distance over all ranks."""
        return self.comm.sum(self.own_distance_from(field, value))[0]

    def norm(self, field: np.ndarray, value: float = 0.0) -> float:
        """The L1 norm of field - value over all ranks."""
        return self.integral(self.distance(field, value))


@Kernel
def _extremes(field: In, inside: Flags) -> tuple[float, float, float]:
    """The minimum, maximum and sum of a field inside, or with no flags of all of it. A NaN there shows in the sum."""
    low, high, total = 1e308, -1e308, 0.0
    for start in range(0, len(field), BATCH):
        first, part = unsigned(start), 0.0
        for i in range(unsigned(min(BATCH, len(field) - start))):
            value, counts = field[first + i], not len(inside) or inside[first + i]
            low, high = smaller(low, value if counts else 1e308), larger(high, value if counts else -1e308)
            part += value if counts else 0.0
        total += part
    return low, high, total


@Kernel
def _distance(field: In, value: float, skips_nan: bool) -> float:
    """Σ |field - value|."""
    total = 0.0
    for i in range(unsigned(len(field))):
        total += 0.0 if skips_nan and field[i] != field[i] else abs(field[i] - value)
    return total
