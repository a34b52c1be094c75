"""u at a point, to second order: from the centres round it, and from the walls between those.

A centre that lies outside the domain gets a value by extrapolation through the wall, so that one multilinear
interpolation serves everywhere. Each rank adds up the cells and the pieces of wall that it has.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from parpme.discretisation.geometry import EDGE, OUTSIDE
from parpme.discretisation.integration import corners
from parpme.measures.quantities import Measurand, quantities_in
from parpme.measures.wall_values import WallValue
from parpme.mesh.points import Spot, beside
from parpme.model.cell_field import INSET
from parpme.model.monitor import Monitor
from parpme.model.phi import Phi
from parpme.model.region import Condition
from parpme.system.system import System
from parpme.terms.local.law import LawOnWall

ON_WALL = 1e-6
"""A point is on a wall if it is within this share of the least width of a cell."""
SHORT = 0.25
"""Extrapolation along a link that is cut before this fraction magnifies errors."""


class _Cut(NamedTuple):
    """Where a wall with some `number` cuts the link from a `corner` along an `axis`, after a `fraction` of it."""

    corner: int
    axis: int
    number: int
    fraction: float
    point: list[float]
    is_bound: bool = False
    """Whether it stands only for the value that is given there, which bounds the extrapolation."""


Weights = Sequence[Sequence[np.ndarray]]
"""For each axis, a field for each of the operators: the weight of each cell's link along it."""


def link_weights(system: System) -> Weights:
    """The weights of a system's operators. Collective."""
    mesh, terms = system.mesh, system.equation.terms
    return [[mesh.field() + term.spec.link_weights(mesh, axis) for term in terms] for axis in range(mesh.dimension)]


class Probe:
    """The value at the point of a monitor, which has some index. Building it is collective."""

    def __init__(self, monitor: Monitor, index: int, system: System, phi: Phi, weights: Weights) -> None:
        assert monitor.at
        self._system, self._phi = system, phi
        self._laws = {k: term.law for term in system.equation.local if isinstance(term, LawOnWall) for k in term.walls}
        self._function = monitor.function and Measurand(monitor, index, system.storage.level_name)
        mesh, self._spot = system.mesh, Spot.of(system.mesh.region, monitor.at)
        self._places = places = self._spot.places(mesh)
        along = [sum(fields, mesh.field()) for fields in weights]
        inside, own = self._spot.cells_around(mesh, along), np.flatnonzero(places >= 0).tolist()
        with mesh.comm.sharing_errors():
            mine = [cut for corner in own for axis in range(mesh.dimension) if (cut := self._cut(corner, axis))]
        cuts = sorted(cut for some in mesh.comm.mpi.allgather(mine) for cut in some)
        if held := mesh.comm.on_root(lambda: self._held_wall(cuts)):
            inside, cuts, shares = {}, [held._replace(point=list(monitor.at))], np.ones(1)
        else:
            shares = self._spot.weights(inside) @ _extrapolation(list(inside), cuts, len(places))
        heated = {cut.axis for cut in cuts if (c := self._condition(cut)) and c.flux and not c.flux.is_zero}
        heated |= {cut.axis for cut in cuts if cut.number in self._laws}
        self._is_bounded = len(heated) < 2 or min(cut.fraction for cut in cuts) < SHORT
        bounds = [] if held else list(self._bounds(cuts))
        cuts, shares = [*cuts, *bounds], np.append(shares, np.zeros(len(bounds)))
        self._cells = [int(places[corner]) for corner in inside if corner in own]
        self._walls = [(int(places[cut.corner]), self._wall_value(cut, weights)) for cut in cuts if cut.corner in own]
        owners = [*inside, *(cut.corner for cut in cuts)]
        self._shares = [float(share) for share, corner in zip(shares, owners) if corner in own]
        on_walls = np.reshape([cut.point for cut in cuts if cut.corner in own], (-1, mesh.dimension)).T
        self._points = [np.append(*x) for x in zip(mesh.centres(np.array(self._cells, dtype=int)), on_walls)]
        self._sources = np.array([*self._cells, *(cell for cell, _ in self._walls)], dtype=int)

    def own(self, field: np.ndarray, t: float) -> tuple[float, float, float]:
        """This rank's part of the interpolation; and of the range that it is kept in, as -least and largest.

        That is the range of what it is made of, but for a corner between two fluxes, which nothing bounds.
        """
        storage, cells, count = self._system.storage, self._sources, len(self._cells)
        values = storage.levels(u := field[cells], cells).tolist()
        values[count:] = [wall.at(level, t) for level, (_, wall) in zip(values[count:], self._walls)]
        if self._function and values:
            u = storage.clip(u, (levels := np.array(values), levels), cells)  # A wall has its cell's phase, if it can.
            values = self._function(quantities_in(storage, self._phi, u, lambda: cells), self._points, t).tolist()
        part = sum(share * value for share, value in zip(self._shares, values))
        if not self._is_bounded:
            return part, math.inf, math.inf
        return part, -min(values, default=math.inf), max(values, default=-math.inf)

    def _step(self, corner: int, axis: int) -> np.ndarray:
        """From a corner to the next along an axis."""
        mesh = self._system.mesh
        return mesh.geometry.step(axis, -1 if corners(mesh.dimension)[corner, axis] else 1)

    def _row(self, corner: int, axis: int) -> int | None:
        """The place of that link among the geometry's cuts, if it is cut."""
        (rows,) = np.nonzero(self._system.mesh.geometry.cuts(self._step(corner, axis)).cells == self._places[corner])
        return int(rows[0]) if len(rows) else None

    def _cut(self, corner: int, axis: int) -> _Cut | None:
        if (row := self._row(corner, axis)) is None:
            return None
        mesh, step = self._system.mesh, self._step(corner, axis)
        cuts = mesh.geometry.cuts(step)
        number = max([int(cuts.walls[row]), *mesh.region.walls], key=lambda wall: mesh.shares.of(step, wall)[row])
        point = mesh.geometry.frame.points(cuts.crossing[:, row] - INSET * step * bool(mesh.region.fields))
        return _Cut(corner, axis, number, float(cuts.fraction[row]), [float(x) for x in point])

    def _wall_value(self, cut: _Cut, weights: Weights) -> WallValue:
        system, step, row = self._system, self._step(cut.corner, cut.axis), self._row(cut.corner, cut.axis)
        geometry, condition = system.mesh.geometry, self._condition(cut)
        condition = Condition(condition.value) if condition and cut.is_bound else condition
        conduction, law = [], self._laws.get(cut.number)
        if law or (condition and not condition.is_held):
            nearness = geometry.nearness(step)[row] / geometry.areas(cut.axis, int(step.sum()))[row]
            own = (field[self._places[cut.corner]] for field in weights[cut.axis])
            conduction = [(float(nearness * weight), term) for weight, term in zip(own, system.equation.terms)]
        region, centre = system.mesh.region, system.mesh.centres(self._places[[cut.corner]])
        # The flux of an outflow wall is that of diffusion alone.
        shares_flux = geometry.cuts(step).walls[row] < EDGE and cut.number not in region.outflows
        inward = (cut.axis, -int(step.sum())) if shares_flux else None
        return WallValue(condition, cut.point, conduction, law, region.materials_at(centre), inward)

    def _condition(self, cut: _Cut) -> Condition | None:
        return self._system.mesh.region.conditions.get(cut.number)

    def _nearest(self, cuts: Sequence[_Cut]) -> Iterator[_Cut]:
        """Of those along each axis, the one that is nearest to the point."""
        for axis in sorted({cut.axis for cut in cuts}):
            yield min((cut for cut in cuts if cut.axis == axis), key=lambda cut: math.dist(cut.point, self._spot.point))

    def _held_wall(self, cuts: Sequence[_Cut]) -> _Cut | None:
        """The nearest cut of a wall that has a given value, if the point lies on one."""
        spot = self._spot
        for cut in self._nearest(cuts):
            shifts = np.outer(np.arange(len(spot.low)) == cut.axis, [-1, 1]) * ON_WALL * spot.region.grid.h
            if cut.number != OUTSIDE and (c := self._condition(cut)) and c.is_held and not spot.holds(shifts).all():
                return cut
        return None

    def _bounds(self, cuts: Sequence[_Cut]) -> Iterator[_Cut]:
        """The values that the nearest walls are given; on a face of the box, right beside the point."""
        for cut in (cut for cut in self._nearest(cuts) if (c := self._condition(cut)) and c.value):
            beside = [cut.point[axis] if axis == cut.axis else x for axis, x in enumerate(self._spot.point)]
            yield cut._replace(point=beside if cut.number < EDGE else cut.point, is_bound=True)


def _extrapolation(inside: Sequence[int], cuts: Sequence[_Cut], count: int) -> np.ndarray:
    """The matrix from the values at the corners inside, and at the cuts, to those at all corners."""
    dimension, units = count.bit_length() - 1, np.eye(len(inside) + len(cuts))
    known, across = dict(zip(inside, units)), partial(beside, dimension=dimension)
    for ghost in sorted({across(cut.corner, cut.axis) for cut in cuts} - set(inside)):
        lines = [(cut, unit) for cut, unit in zip(cuts, units[len(inside) :]) if across(cut.corner, cut.axis) == ghost]
        # Each counts by its fraction, as a short link magnifies errors.
        total = sum(unit - (1 - cut.fraction) * known[cut.corner] for cut, unit in lines)
        known[ghost] = total / sum(cut.fraction for cut, _ in lines)
    while len(known) < count:  # The others complete a parallelogram.
        found = {}
        for ghost in set(range(count)) - set(known):
            triples = (
                (across(ghost, a), across(ghost, b), across(across(ghost, a), b))
                for a, b in itertools.combinations(range(dimension), 2)
            )
            if rows := [known[a] + known[b] - known[c] for a, b, c in triples if {a, b, c} <= set(known)]:
                found[ghost] = np.mean(rows, axis=0)
        known |= found
    return np.array([known[corner] for corner in range(count)])
