"""The box, its cells and what lies outside it."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from parpme import scope
from parpme.discretisation.axes import Grading, GridAxis, margin, margin_count
from parpme.discretisation.boundaries import BOUNDARIES
from parpme.discretisation.chart import Chart
from parpme.discretisation.integration import Function
from parpme.errors import InputError, choice, under
from parpme.helptext import brief
from parpme.model.checks import array, integer, number

AXES = "xyz"
SIDES = ("lower", "upper")
EQUAL = 1e-9
"""Widths that differ by less than this share are equal."""
MOST_RADIAL = 8
"""The volumes of shells in more dimensions could overflow."""
MOST_GROWTH = 2.0
"""Added cells that grow faster resolve nothing."""

InH = float | Callable[[float], float]
"""A number, or a function of the spacing h."""

_WALL_WORDS = {
    **dict.fromkeys(
        ("dirichlet", "wall", "walls", "fixed", "value", "zero", "absorbing"), ("value = 0", "Dirichlet(0)")
    ),
    **dict.fromkeys(
        ("neumann", "flux", "noflux", "no-flux", "no_flux", "no flux", "insulated", "insulating", "adiabatic"),
        ("flux = 0", "Neumann(0)"),
    ),
    **dict.fromkeys(("robin", "convective", "mixed"), ("transfer = 1 and value = 0", "Robin(1, 0)")),
}


@dataclass(frozen=True)
class GivenEdges:
    """Among a grid's `widths`, an axis whose edges were listed. With more cells, each of its own is cut evenly."""

    edges: tuple[float, ...]

    def __repr__(self) -> str:
        return f"<{len(self.edges)} edges>"


Widths = Mapping[str, Function | GivenEdges]


@brief
@dataclass(frozen=True, init=False)
class Grid:
    """A box of cells in 1, 2 or 3 dimensions. The unknowns are the means of u over the cells.

    Parameters
    ----------
    lower, upper, cells
        Corners and cell counts, one entry for each axis; a single number serves for all.
        Each axis may have a spacing of its own.
    boundary
        "exterior" (u is given outside), "periodic", "reflect" (no flux), or "unbounded": all of space, for which a run
        adds growing cells beyond the box. For Dirichlet, Neumann and Robin walls, see `Domain`.
    exterior
        The value of u outside the box: a number, or a function of (x, ..., t). On all of space it is the number that u
        tends to far away; by default the initial data's.
    widths
        For some axes, by name, a positive function of that coordinate. The cells' widths are in proportion to it.
    edges
        In place of `lower`, `upper` and `cells`: a list of the cells' rising edges for each axis.
    radial
        2 or more: x is the radius in that many dimensions. With 2 the grid is a disc, or with y an axisymmetric body;
        with 3 a ball. Masses and flows count the whole body.
    reach, growth
        On all of space: how far the added cells go, and the ratio of their widths far out. By default a run chooses
        both from h, the operator and its length.

    Examples
    --------
    >>> grid = pm.Grid(lower=(0, 0), upper=(2, 1), cells=(8, 4))
    >>> grid.h, grid.size, grid.centres[1].tolist()
    (0.25, 32, [0.125, 0.375, 0.625, 0.875])
    >>> well = pm.Grid(1, 16, 4, widths={"x": lambda x: x}, radial=2)
    >>> print(well.edges[0].round(3), (well.volumes / np.pi).round(1))
    [ 1.  2.  4.  8. 16.] [  3.  12.  48. 192.]
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    cells: tuple[int, ...]
    boundary: str
    exterior: float | Function
    widths: Widths | None = field(default=None, hash=False)
    radial: int | None = None
    reach: float | None = None
    growth: float | None = None

    def __init__(
        self,
        lower: float | Sequence[float] | None = None,
        upper: float | Sequence[float] | None = None,
        cells: int | Sequence[int] | None = None,
        boundary: str = "exterior",
        exterior: float | Function = 0.0,
        *,
        widths: Widths | None = None,
        edges: Sequence[Sequence[float] | np.ndarray] | Sequence[float] | np.ndarray | None = None,
        radial: int | None = None,
        reach: float | None = None,
        growth: float | None = None,
    ) -> None:
        given: dict[str, Any] = {"lower": lower, "upper": upper, "cells": cells}
        if edges is not None:
            if others := [key for key, value in (given | {"widths": widths}).items() if value is not None]:
                raise InputError("the edges set the box and its cells. Keep one of the two.", others[0])
            lists = _edge_lists(edges)
            given = {
                "lower": [e[0] for e in lists],
                "upper": [e[-1] for e in lists],
                "cells": [len(e) - 1 for e in lists],
            }
            widths = {name: GivenEdges(own) for name, own in zip(AXES, lists)}
        if missing := [key for key, value in given.items() if value is None]:
            raise InputError("it is missing. Add it.", missing[0])
        columns = [array(key, value, 1) for key, value in given.items()]
        lengths = {column.size for column in columns if column.ndim} or {1}
        if len(lengths) > 1 or max(lengths) > 3:
            sizes = ", ".join(str(column.size) for column in columns)
            raise InputError(f"lower, upper and cells have {sizes} entries. Give all of them 1, 2 or 3.")
        low, high, counts = (np.broadcast_to(column, max(lengths)).tolist() for column in columns)
        if advice := _WALL_WORDS.get(str(boundary).strip().lower()):
            raise InputError(
                f"{boundary!r} is a condition on walls. Remove this key, and add the table [domain] with {advice[0]}; "
                f"in Python, domain=pm.Domain(walls=pm.{advice[1]}).",
                "boundary",
            )
        vars(self).update(
            lower=tuple(low),
            upper=tuple(high),
            cells=tuple(integer("cells", n, least=1, most=2**31 - 1) for n in counts),
            boundary=choice("boundary", boundary, BOUNDARIES),
            exterior=exterior if callable(exterior) else number("exterior", exterior),
            widths=_widths(widths, len(low)),
            radial=None if radial is None else integer("radial", radial, least=2, most=MOST_RADIAL),
            reach=None if reach is None else number("reach", reach, above=0),
            growth=None if growth is None else number("growth", growth, above=1, most=MOST_GROWTH),
        )
        self._check_cells()
        self._check_radius()
        self._check_boundary()

    def _check_cells(self) -> None:
        if (np.subtract(self.upper, self.lower) <= 0).any():
            raise InputError(f"{list(self.upper)} is not above lower on every axis. Raise it.", "upper")
        for width in (self.h, *self.spacing):
            if width and not 1e-50 < width < 1e50:
                raise InputError(f"the spacing {width:g} is too extreme. Rescale the box.", "cells")
        if (np.spacing(np.abs([self.lower, self.upper]).max(axis=0)) > self.spacing).any():
            raise InputError(
                f"the box is too far from 0 to tell cells of {self.h:g} apart. Shift it towards 0.", "lower"
            )
        if not self.h:
            raise InputError("the narrowest cells are lost to rounding. Widen them, or shift them to 0.", "widths")

    def _check_radius(self) -> None:
        if not self.radial:
            return
        if self.lower[0] < 0:
            raise InputError(f"x is the radius, and {self.lower[0]:g} is negative. Begin it at 0 or above.", "lower")
        if self.dimension > 1 + (self.radial == 2):
            raise InputError(
                "the axes of a radial grid are the radius and, with radial = 2, the height. There is none for an "
                "angle. Remove an axis, or this key.",
                "radial",
            )
        if self.boundary == "periodic":
            raise InputError(
                'a radius cannot be periodic. For y alone, use [domain] with periodic = ["y"].', "boundary"
            )

    def _check_boundary(self) -> None:
        if not self.is_unbounded:
            if self.exterior and BOUNDARIES[self.boundary].is_closed:
                raise InputError(f"a {self.boundary} box has no outside. Remove the value.", "exterior")
            for key in (key for key in ("reach", "growth") if getattr(self, key) is not None):
                raise InputError('only all of space has added cells. Remove it, or set boundary = "unbounded".', key)
        elif callable(self.exterior):
            raise InputError("on all of space this is the number that u tends to far away. Give a number.", "exterior")

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.cells)

    @property
    def space_dimension(self) -> int:
        """The dimension of the body which the grid stands for. It is more than the number of axes if x is a radius."""
        return self.space_dimension_of(range(self.dimension))

    def space_dimension_of(self, axes: Collection[int]) -> int:
        """The same for the axes with these numbers alone."""
        return len(axes) + ((self.radial or 1) - 1) * (0 in axes)

    @property
    def longest_side(self) -> float:
        """The longest side of the box, without any added cells."""
        return max(high - low for low, high in zip(self.lower, self.upper))

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        """The width of the box's cells along each axis; where they are graded, their mean width."""
        own = np.subtract(self.upper, self.lower) / self.cells
        blur = 2 * np.spacing(np.abs([self.lower, self.upper]).max(axis=0)) / self.cells  # The corners' last digits.
        return tuple(np.where(np.abs(own - own[0]) > EQUAL * own[0] + blur + blur[0], own, own[0]).tolist())

    @cached_property
    def gradings(self) -> tuple[Grading | None, ...]:
        """The grading of each axis of the box; None if its cells are equal."""
        found = []
        for name, low, high in zip(AXES, self.lower, self.upper):
            with under(f"widths.{name}"):
                found.append(_grading((self.widths or {}).get(name), low, high))
        return tuple(found)

    @cached_property
    def is_lattice(self) -> bool:
        """Whether all its cells are alike, so that a jump has the same weight wherever it starts."""
        return not (any(self.gradings) or self.radial or self.is_unbounded)

    @property
    def is_cubic(self) -> bool:
        """Whether they are also cubes."""
        return self.is_lattice and len(set(self.spacing)) == 1

    @property
    def is_unbounded(self) -> bool:
        """Whether it stands for all of space by added cells."""
        return self.boundary == "unbounded"

    @cached_property
    def h(self) -> float:
        """The least width of a cell."""
        return min(float(self.axes[k].widths.min()) if self.gradings[k] else h for k, h in enumerate(self.spacing))

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.cells)

    @cached_property
    def span(self) -> float:
        """The longest side of all its cells together, over h."""
        if self.is_cubic:
            return max(self.cells)
        return max(float(np.ptp(edges)) for edges in self.edges) / self.h

    @property
    def cells_per_feature(self) -> float:
        """The widest cells across which defaults expect a solution to vary: an eighth of the longest side."""
        return max(n * (h / max(self.spacing)) for n, h in zip(self.cells, self.spacing)) / 8

    @property
    def cell_volume(self) -> float:
        """The volume of a cell, if all have the same."""
        if not self.is_lattice:
            raise InputError("the cells of this grid differ. Use its volumes.", "cell_volume")
        return self.h**self.dimension if self.is_cubic else math.prod(self.spacing)

    @cached_property
    def axes(self) -> tuple[GridAxis, ...]:
        """The cells along each axis."""
        found: list[GridAxis] = []
        for low, n, h, grading in zip(self.lower, self.cells, self.spacing, self.gradings):
            edges = grading.edges(n) if grading else low + np.arange(n + 1) * h
            edges.flags.writeable = False
            found.append(GridAxis(edges, 1 if found else self.radial or 1))
        return tuple(found)

    @property
    def edges(self) -> tuple[np.ndarray, ...]:
        """The cells' edges along each axis."""
        return tuple(axis.edges for axis in self.axes)

    @property
    def centres(self) -> tuple[np.ndarray, ...]:
        """The cell centres along each axis."""
        if self.is_lattice:
            return tuple(low + (np.arange(n) + 0.5) * h for low, n, h in zip(self.lower, self.cells, self.spacing))
        return tuple(axis.centres.copy() for axis in self.axes)

    @property
    def volumes(self) -> np.ndarray:
        """The volumes of the cells, indexed [x, y, z]. On a radial grid they are whole rings or shells."""
        if self.is_lattice:
            return np.broadcast_to(self.cell_volume, self.cells)
        return np.asarray(math.prod(np.ix_(*(axis.volumes for axis in self.axes))))

    @property
    def box(self) -> "Grid":
        """The grid without any cells that a run has added."""
        return self

    @property
    def box_slices(self) -> tuple[slice, ...]:
        """The place of those cells in a field."""
        return tuple(slice(0, n) for n in self.cells)

    @property
    def faces_without_walls(self) -> set[str]:
        """The names of the faces where nothing ends: the axis of a radial grid, and those with cells beyond them."""
        return {"x_lower"} if self.radial and not self.lower[0] else set()

    @property
    def volume(self) -> float:
        """The volume of all its cells."""
        if self.is_lattice:
            return self.size * self.cell_volume
        return math.prod(float(axis.volumes.sum()) for axis in self.axes)

    def shrunk(self, ratio: float) -> "Grid":
        """A likeness with so many times fewer cells along each axis."""
        return replace(self, cells=tuple(max(round(n / ratio), 1) for n in self.cells))

    def chart(self, *, by_volume: bool = False) -> Chart:
        """Coordinates in which its cells are equal cubes."""
        if self.is_cubic:
            return Chart(self.lower, self.upper, self.cells, self.h)
        return Chart.of(self.axes, by_volume=by_volume)


@dataclass(frozen=True, init=False, repr=False)
class ExtendedGrid(Grid):
    """A `box` with the cells that a run has added for all of space.

    `cells`, `edges`, `centres` and `volumes` are those of all cells. `lower` and `upper` stay the corners of the box.
    """

    added: tuple[tuple[int, int], ...] = ()
    """How many cells lie below and above the box along each axis."""

    def __init__(self, box: Grid, edges: Sequence[np.ndarray], added: Sequence[Sequence[int]]) -> None:
        own = {key.name: getattr(box, key.name) for key in fields(Grid)}
        vars(self).update(
            own,
            cells=tuple(len(line) - 1 for line in edges),
            added=tuple((below, above) for below, above in added),
            axes=tuple(GridAxis(np.array(line), axis.dimension) for line, axis in zip(edges, box.axes)),
            spacing=box.spacing,
            gradings=box.gradings,
            h=box.h,
            _box=box,
        )

    @staticmethod
    def around(box: Grid, faces: Collection[str]) -> "ExtendedGrid":
        """The grid with cells beyond some faces of a box whose reach and growth are given."""
        assert box.reach and box.growth
        added = [
            [
                margin_count(width, box.growth, box.reach) * (f"{name}_{side}" in faces)
                for side, width in zip(SIDES, ends)
            ]
            for name, ends in zip(AXES, _end_widths(box))
        ]
        return ExtendedGrid.with_added(box, added)

    @staticmethod
    def with_added(box: Grid, added: Sequence[Sequence[int]]) -> "ExtendedGrid":
        """The grid with so many cells below and above the box along each axis."""
        assert box.growth
        edges = []
        for line, ends, counts in zip(box.edges, _end_widths(box), added):
            below, above = (margin(width, box.growth, count) for width, count in zip(ends, counts))
            edges.append(np.concatenate([line[0] - below[::-1], line, line[-1] + above]))
        return ExtendedGrid(box, edges, added)

    def __repr__(self) -> str:
        return f"<{self.box!r} in {' × '.join(map(str, self.cells))} cells>"

    @property
    def box(self) -> Grid:
        return vars(self)["_box"]

    @property
    def box_slices(self) -> tuple[slice, ...]:
        return tuple(slice(below, n - above) for n, (below, above) in zip(self.cells, self.added))

    def shrunk(self, ratio: float) -> Grid:
        assert self.growth
        growth = math.exp(min(ratio * math.log(self.growth), math.log(MOST_GROWTH)))
        return ExtendedGrid.around(replace(self.box.shrunk(ratio), growth=growth), self.open_faces)

    @property
    def open_faces(self) -> set[str]:
        """The names of the faces beyond which cells are added."""
        return {f"{name}_{side}" for name, pair in zip(AXES, self.added) for side, count in zip(SIDES, pair) if count}

    @property
    def faces_without_walls(self) -> set[str]:
        return super().faces_without_walls | self.open_faces


def _end_widths(box: Grid) -> list[np.ndarray]:
    """For each axis, the widths with which added cells begin at its two ends."""
    axes = zip(box.gradings, box.cells, box.spacing)
    return [grading.end_widths(n) if grading else np.full(2, h) for grading, n, h in axes]


def _edge_lists(edges: Any) -> list[tuple[float, ...]]:
    """The edges of each axis. A plain list is that of one."""
    if not isinstance(edges, Sequence | np.ndarray) or isinstance(edges, str) or not np.iterable(edges):
        raise InputError(f"cannot use {edges!r:.60}. Give a list of numbers for each axis.", "edges")
    lists = [array("edges", line, 1) for line in (edges if any(map(np.iterable, edges)) else [edges])]
    if len(lists) > len(AXES):
        raise InputError(f"there are {len(lists)} lists. Give one for each of 1, 2 or 3 axes.", "edges")
    for name, line in zip(AXES, lists):
        if line.size < 2:
            raise InputError(f"{name} has only one edge. Give at least the two ends of a cell.", "edges")
        if len(falls := np.flatnonzero(np.diff(line) <= 0)):
            before, after = line[falls[0] : falls[0] + 2]
            raise InputError(
                f"those along {name} do not rise: {after:.12g} follows {before:.12g}. Sort them, and give each once.",
                "edges",
            )
    return [tuple(line.tolist()) for line in lists]


def _widths(given: Any, dimension: int) -> Widths | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(f"cannot use {given!r:.60}. Name the graded axes, each with a function.", "widths")
    for name, function in given.items():
        if name not in list(AXES[:dimension]):
            raise InputError(f"the grid has no axis {name!r}. Use {', '.join(AXES[:dimension])}.", "widths")
        if not isinstance(function, GivenEdges) and not (
            callable(function) and len(scope.required_arguments(function)) < 2
        ):
            raise InputError(f"this is no function of {name} alone. Give one, or list grid.edges.", f"widths.{name}")
    return dict(given) or None


def _grading(widths: Function | GivenEdges | None, low: float, high: float) -> Grading | None:
    """The grading for an entry of `widths`, unless its cells are equal."""
    if widths is None:
        return None
    if isinstance(widths, GivenEdges):
        edges = np.array(widths.edges)
        is_moved = (edges[0], edges[-1]) != (low, high)
        grading = Grading.through(np.interp(edges, edges[[0, -1]], [low, high]) if is_moved else edges)
    else:
        grading = Grading.by_widths(widths, low, high)
    stray = np.abs(low + grading.shares * (high - low) - grading.places).max()
    return grading if stray > EQUAL * np.diff(grading.places).min() + 4 * np.spacing(max(-low, high)) else None


def length_at(key: str, value: InH, h: float) -> float:
    """The positive number that `value` stands for at spacing h."""
    return number(key, float(value(h)) if callable(value) else value, above=0)
