"""Where the equation holds, and what that implies for its solution."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parpme.discretisation.boundaries import BOUNDARIES, Boundary, Slab
from parpme.discretisation.frame import Frame, GradedFrame
from parpme.discretisation.geometry import OUTSIDE, WALLS, Geometry, Mask, Shape, surroundings
from parpme.discretisation.integration import evaluate
from parpme.discretisation.wall_shares import WallShares
from parpme.discretisation.weights.base import Weights
from parpme.discretisation.weights.measure import point_text
from parpme.errors import InputError, under
from parpme.model.cell_field import CellField
from parpme.model.convection import Convection
from parpme.model.domain import Domain
from parpme.model.field_forms import as_field
from parpme.model.fields import values_at
from parpme.model.grid import AXES, ExtendedGrid, Grid
from parpme.model.materials.body import Body, usual_temperatures
from parpme.model.named_data import fields_in
from parpme.model.problem import Problem
from parpme.model.searched import searched
from parpme.model.signal import Signal, SignalOfU
from parpme.model.walls import Dirichlet, FluxLaw, Outflow, wall_key

Range = tuple[float, float]
"""A least and a largest value of u."""


class BoundaryRange(NamedTuple):
    """The range of the values that u is in contact with beyond its cells. It is empty for a closed domain."""

    low: float = math.inf
    high: float = -math.inf

    @property
    def is_empty(self) -> bool:
        """Whether nothing diffuses in or out."""
        return self.low > self.high

    def enclose(self, low: float, high: float) -> Range:
        """A range of u, widened to hold these values. The maximum principle keeps u within it."""
        return min(low, self.low), max(high, self.high)

    def equilibrium(self, mean: float) -> float:
        """The constant that diffusion alone takes a field with this mean to; if the values differ, the least."""
        return mean if self.is_empty else self.low

    def size_from(self, distance: float) -> float:
        """The size of a field that is this far, in L1, from its equilibrium. Solver tolerances refer to it.

        In a closed domain that is half the distance, which is no more than the distance from any other constant.
        """
        return distance / 2 if self.is_empty else distance


class OpenRange(BoundaryRange):
    """The range on all of space. However the walls are held, most of u stays at the level that it has far away."""

    def equilibrium(self, mean: float) -> float:
        return mean


class ConfinedRange(BoundaryRange):
    """The range on all of space under a drift that holds the mass. Far away u stays 0, whatever its mean.

    Measured from the mean, the fast cells out there would hold as much as the box, and lose it to rounding.
    """

    def equilibrium(self, mean: float) -> float:
        return 0.0


class FarEnd(Enum):
    """How the added cells of all of space end."""

    CLOSED = auto()
    """Diffusion keeps the mass, and a drift passes."""
    HELD = auto()
    """At the exterior value."""
    CONFINED = auto()
    """u fades to 0, and a drift brings it back. Nothing goes out, not even where b points out at a corner."""


class Condition(NamedTuple):
    """The data of a wall. With a value alone it is Dirichlet's, with a flux Neumann's, and with a transfer Robin's."""

    value: Signal | None = None
    flux: Signal | None = None
    transfer: Signal | None = None

    @property
    def is_held(self) -> bool:
        """Whether u has a given value there."""
        return bool(self.value and not self.transfer)


@dataclass(frozen=True)
class Region:
    """The cells of a grid that lie in a domain, with the conditions at their edge.

    Discrete operators compile it when they are built, and solvers and integrators ask only them.

    Attributes
    ----------
    grid
        The lattice that weights are worked out on.
    boundary
        The rule for jumps that leave the box.
    domain
        The user's walls and shape, if any.
    is_plain
        Whether it is a box without walls or conductivities, whose exterior is a constant.
    finest
        The user's grid, if this region is a coarser copy.
    far_end
        How the added cells of all of space end, if it has any.
    start
        The time at which the run starts. Data need not be defined before it.
    fields
        Those that the problem's formulas use. A mesh holds its part of them.
    modulation
        The factor by which the operator on it varies in time, if it does.
    body
        Its materials, if any.
    """

    grid: Grid
    boundary: Boundary
    domain: Domain | None = None
    is_plain: bool = True
    finest: Grid | None = None
    far_end: FarEnd = FarEnd.CLOSED
    start: float = 0.0
    fields: tuple[CellField, ...] = ()
    modulation: Callable[[float], float] | None = None
    body: Body | None = None

    @staticmethod
    def of(
        problem: Problem, *, far_end: FarEnd = FarEnd.CLOSED, start: float = 0.0, usual: Range | None = None
    ) -> "Region":
        """The region of a problem. For the `usual` temperatures, see `Body`."""
        grid, domain, body = problem.grid, problem.domain, None
        if problem.materials:
            body = Body(problem.materials, grid, usual or usual_temperatures(problem.initial, grid, start))
        boundary = BOUNDARIES["exterior" if far_end == FarEnd.HELD else grid.boundary]
        if domain is not None:
            wrapped = [AXES.index(axis) for axis in domain.periodic]
            boundary = BOUNDARIES["periodic"] if len(wrapped) == grid.dimension else Slab(wrapped)
        has_medium = any(term.medium is not None for term in problem.operator.terms)
        has_medium = has_medium or bool(body and not body.conducts_alike)
        is_plain = grid.is_lattice and not (domain or has_medium or callable(grid.exterior))
        users = [problem, problem.source_signal, *problem.velocity, body and (body.places, body.factors)]
        fields = tuple(dict.fromkeys(field for user in users for field in fields_in(user).values()))
        return Region(grid, boundary, domain, is_plain, None, far_end, start, fields, body=body)

    @property
    def own_grid(self) -> Grid:
        """The user's grid, of which `grid` may be a coarser likeness."""
        return self.finest or self.grid

    @property
    def is_held_far_away(self) -> bool:
        """Whether the added cells end at the exterior value."""
        return self.far_end == FarEnd.HELD

    def range_of(self, low: float, high: float) -> BoundaryRange:
        """The range of the values which u meets at its boundary."""
        if not self.own_grid.is_unbounded:
            return BoundaryRange(low, high)
        return (ConfinedRange if self.far_end == FarEnd.CONFINED else OpenRange)(low, high)

    @cached_property
    def exterior_range(self) -> BoundaryRange:
        """The boundary values of a plain region."""
        value = self.grid.exterior
        return (
            BoundaryRange()
            if self.boundary.is_closed or callable(value) or self.domain
            else BoundaryRange(value, value)
        )

    @property
    def is_window(self) -> bool:
        """Whether the box stands for all of space, with one value outside."""
        return not (self.exterior_range.is_empty or self.own_grid.is_unbounded)

    @property
    def has_shape(self) -> bool:
        """Whether some cells of the box may lie outside."""
        return self.domain is not None and self.domain.inside is not None

    @property
    def definition(self) -> str:
        """What becomes of nonlocal jumps that would leave."""
        return self.domain.nonlocal_ if self.domain else "restricted"

    @cached_property
    def conditions(self) -> dict[int, Condition]:
        """By the numbers of the walls and of their parts. A window on the lattice has one, for the whole outside."""
        return {wall: Condition() if wall in self._convection else given for wall, given in self._given.items()}

    @cached_property
    def _convection(self) -> dict[int, SignalOfU]:
        """The Robin walls that are laws for the operators: where k depends on T, φ is not T."""
        walls = self._given.items() if self.body and not self.body.conducts_linearly else ()
        return {wall: Convection.between(transfer, value) for wall, (value, _, transfer) in walls if transfer and value}

    @cached_property
    def _given(self) -> dict[int, Condition]:
        dimension = self.grid.dimension
        exterior = Condition(Signal("grid.exterior", self.grid.exterior, dimension))
        if self.domain is None:
            return {} if self.boundary.is_closed else {OUTSIDE: exterior}
        found = {}
        for name, (table, wall) in self.domain.on(self.own_grid).items():
            data = {key: Signal(wall_key(table, key), given, dimension) for key, given in wall.data().items()}
            if "transfer" in data:
                data["transfer"] = replace(data["transfer"], least=0.0)
            found[self.domain.number(name)] = Condition(**data)
        return found | dict.fromkeys(self.far_ends if self.is_held_far_away else (), exterior)

    @cached_property
    def laws(self) -> dict[int, SignalOfU]:
        """The fluxes that depend on u, by the numbers of their walls."""
        found = {}
        for number, (table, wall) in zip(self.walls, self.domain.on(self.own_grid).values() if self.domain else ()):
            if isinstance(wall, FluxLaw):
                key = wall_key(table, "flux")
                found[number] = SignalOfU.of(key, wall.flux, self.grid.dimension)
        return found | self._convection

    @cached_property
    def outflows(self) -> dict[int, str]:
        """The case keys of the walls that only let the drift out, by their numbers."""
        walls = zip(self.walls, self.domain.on(self.own_grid).values() if self.domain else ())
        return {number: wall_key(table, "outflow") for number, (table, wall) in walls if isinstance(wall, Outflow)}

    @property
    def far_ends(self) -> list[int]:
        """On all of space, the numbers of the faces at which the added cells end."""
        if not isinstance(grid := self.own_grid, ExtendedGrid):
            return []
        return [WALLS.index(name) for name in sorted(grid.open_faces)] if self.domain else [OUTSIDE]

    def materials_at(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Their numbers at a list of points; 0 if it has none."""
        return self.body.numbers(points) if self.body else np.zeros(len(points[0]), dtype=np.int32)

    @property
    def walls(self) -> list[int]:
        """The numbers of its domain's walls and of their parts."""
        return [self.domain.number(name) for name in self.domain.on(self.own_grid)] if self.domain else []

    @cached_property
    def wall_count(self) -> int:
        """How many numbers walls and parts may have."""
        return len(WALLS) + (len(self.domain.parts) if self.domain else 0)

    @property
    def data(self) -> list[Signal]:
        """All the walls' data."""
        return [data for condition in self.conditions.values() for data in condition if data]

    @property
    def outside_value(self) -> Signal | None:
        """What nonlocal jumps meet when they leave, if they do."""
        return next((condition.value for condition in self.conditions.values()), None)

    def check(self, weights: Weights) -> None:
        """Refuse weights that this boundary would make unsymmetric, or cannot wrap."""
        if self.boundary.mirrors and not weights.even:
            raise InputError(
                "a reflecting boundary needs an operator that is symmetric in each axis by itself, and this "
                'one has oblique jumps. Use boundary = "exterior" or "periodic".'
            )
        period = self.boundary.period(self.grid.cells)
        if any(period) and not all(period) and not weights.wraps_some_axes:
            raise InputError(
                "jumps of any length can be wrapped round some axes, and not others, only by the method "
                '"power". Use that, or set a horizon.'
            )

    def check_nonlocal(self) -> None:
        """Refuse walls that nonlocal jumps cannot respect in a monotone way."""
        if self.domain is None or not (walls := list(self.domain.on(self.grid).values())):
            return
        keys = [wall_key(table) for table, _ in walls]
        if self.definition == "regional":
            for key, condition in zip(keys, self.conditions.values()):
                if not (condition.flux and condition.flux.is_zero):
                    raise InputError(
                        "regional jumps never leave the domain, so its walls can only have flux = 0. "
                        'Remove the condition, or use nonlocal = "restricted" with a value.',
                        key,
                    )
            return
        for key, (_, wall) in zip(keys, walls):
            if not isinstance(wall, Dirichlet):
                raise InputError(
                    "nonlocal jumps leap over a wall, so no monotone scheme can hold them to a flux or Robin "
                    'condition on it. Give a value, or insulate all walls with nonlocal = "regional".',
                    key,
                )
            if wall != walls[0][1]:
                raise InputError(
                    "nonlocal jumps land anywhere outside, so all walls need the same value. "
                    "Give one formula as domain.value, as where(x < 0, 1, 0).",
                    key,
                )
        value = self.outside_value
        if self.is_held_far_away and walls[0][1] != Dirichlet(self.grid.exterior):
            raise InputError(
                "in this run u is held at one value far away, and nonlocal jumps must meet the same at the walls. "
                f"Give them the value {self.grid.exterior}; for a steady state, you can also give time.end a number.",
                keys[0],
            )
        if self.definition == "spectral" and value:
            if self.has_shape or self.domain.periodic:
                raise InputError(
                    "a spectral operator is mirrored at all faces of a box. Remove the shape and the periodic axes, "
                    'or use "restricted".',
                    "domain.nonlocal",
                )
            if not value.is_uniform:
                raise InputError(
                    'a spectral operator needs the same value all along the walls. Give a number, or use "restricted".',
                    value.key,
                )

    def box(
        self, boundary: Boundary | None = None, cells: Sequence[int] | None = None, exterior: float = 0.0
    ) -> "Region":
        """A plain box on the same lattice, by default with the same boundary and cells."""
        cells = cells or self.grid.cells
        sides = np.multiply(self.grid.spacing, cells).tolist()
        return Region(Grid([0] * len(cells), sides, cells, exterior=exterior), boundary or self.boundary)

    def coarsened(self, cells: Sequence[int]) -> "Region":
        """A region of that many cells, with weights for twice the spacing. It covers the same shape and data."""
        grid = self.grid
        coarse = Grid([0] * grid.dimension, 2 * np.multiply(grid.spacing, cells), cells, grid.boundary, grid.exterior)
        return replace(self, grid=coarse, finest=self.finest or grid, fields=())

    @cached_property
    def frame(self) -> Frame:
        """Where its cells lie, in the user's coordinates."""
        grid, cells = self.own_grid, self.grid.cells
        wraps = [p == n for p, n in zip(self.boundary.period(cells), cells)]
        if not grid.is_lattice:
            return GradedFrame.of([axis.resampled(m) for axis, m in zip(grid.axes, cells)], wraps)
        return Frame(grid.lower, [h * (n / m) for h, n, m in zip(grid.spacing, grid.cells, cells)], cells, wraps)

    def sample(self, key: str, given: Any, indices: Sequence[np.ndarray], comm: Any = None) -> np.ndarray:
        """A function, array or file in the cells with these indices along each axis.

        Beyond the box a function is evaluated, and cell values are those of the nearest cell. With a `comm`
        it is collective, and the ranks share the reading of a file.
        """
        grid, frame = self.own_grid, self.frame
        field = as_field(key, given, grid)
        with under(key):
            if callable(field):
                return np.array(evaluate(field, frame.points(np.ix_(*indices))))
            folded = [np.clip(i, 0, m - 1) for i, m in zip(frame.folded(indices), frame.cells)]
            picks = [(2 * i + 1) * n // (2 * m) for i, n, m in zip(folded, grid.cells, frame.cells)]
            return values_at(field, grid, picks, comm)

    def geometry(self, block: Sequence[slice], comm: Any = None) -> Geometry:
        """The shape and the walls in a block of cells. For a `comm`, see `sample`."""
        return Geometry(self.frame, block, self._shape(block, comm), has_walls=self.domain is not None)

    def wall_shares(self, geometry: Geometry) -> WallShares:
        """How the links that leave a block are shared among the walls and their parts."""
        parts = self.domain.parts.items() if self.domain else ()
        wheres = [(f"domain.parts.{name}.where", searched(where)) for name, (where, _) in parts]
        return WallShares(geometry, wheres, self.walls, (self.own_grid.lower, self.own_grid.upper))

    def _shape(self, block: Sequence[slice], comm: Any) -> Shape | Mask | None:
        if self.domain is None or self.domain.inside is None:
            return None
        given = as_field("domain.inside", self.domain.inside, self.own_grid)

        def contains(points: Sequence[np.ndarray]) -> np.ndarray:
            with under("domain.inside"):
                values = evaluate(given, points)  # type: ignore[arg-type]
                if (bad := (values != 0) & (values != 1)).any():
                    at = point_text([np.broadcast_to(x, bad.shape)[bad][0] for x in points])
                    raise InputError(
                        f"at {at} this is {values[bad][0]:g}, and not true or false. Write a condition, as r < 1."
                    )
            return values != 0

        def holds(indices: Sequence[np.ndarray], comm: Any = None) -> np.ndarray:
            values = np.nan_to_num(self.sample("domain", given, indices, comm))
            return np.abs(values) > (0.5 if getattr(given, "resample", False) else 0)

        return Shape(contains) if callable(given) else Mask(holds(surroundings(block), comm), holds)
