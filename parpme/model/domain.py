"""Walls and a shape, as users describe them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from parpme.discretisation.geometry import WALLS
from parpme.discretisation.integration import Function
from parpme.errors import InputError, choice
from parpme.helptext import brief
from parpme.model.checks import is_one_line
from parpme.model.grid import AXES, SIDES, Grid
from parpme.model.walls import Dirichlet, Neumann, Wall

PLACES = ("x", "x_lower", "x_upper", "y", "y_lower", "y_upper", "z", "z_lower", "z_upper", "edge")
"""What can have a condition of its own."""
MOST_PARTS = 100
"""Each adds a number to every reduction."""
DEFINITIONS = ("restricted", "regional", "spectral")

DEFAULT_WALL = Dirichlet()
"""The very one that a domain has if it was given none."""


@brief
@dataclass(frozen=True, kw_only=True, eq=False)
class Domain:
    """The equation holds inside walls: the faces of the grid's box, and the edge of a shape.

    Parameters
    ----------
    inside
        The shape: a function of (x, ...) that returns booleans; or a mask in which nonzero is inside, as an
        array indexed [x, y, z], the path of a file, or a `FieldFile`. By default the whole box.
    walls
        The condition on every wall that has none of its own: a `Dirichlet`, `Neumann`, `Robin`, `FluxLaw` or
        `Outflow`. By default u = 0, and for a regional domain no flux.
    x_lower, x_upper, y_lower, y_upper, z_lower, z_upper
        The condition on one face.
    x, y, z
        That on both faces of an axis.
    edge
        That on the edge of the shape.
    parts
        Named parts of the walls, as {"heater": (where, condition)}. `where` is a function of (x, ...) that returns
        booleans. A part takes the place of any wall's condition there, and has an account of its own.
    periodic
        The axes that have no walls, as ["z"].
    nonlocal_
        What becomes of a nonlocal jump that would leave: "restricted" meets the walls' one value, "regional"
        does not happen, and "spectral" is mirrored with its sign changed.

    Examples
    --------
    A disc with u = 0 on its edge. Cells outside it hold NaN.

    >>> disc = pm.Domain(inside=lambda x, y: x**2 + y**2 < 1, walls=pm.Dirichlet(0))
    >>> problem = pm.Problem(grid=pm.Grid((-1, -1), 1, 32), domain=disc, operator=pm.Laplacian(), initial=0, source=4)
    >>> u = pm.solve(problem, end="steady").gather()  # 1 - x² - y²
    >>> print(round(np.nanmax(u), 2), u[0, 0])
    1.0 nan
    """

    inside: Any = None
    walls: Wall | None = None
    x: Wall | None = None
    x_lower: Wall | None = None
    x_upper: Wall | None = None
    y: Wall | None = None
    y_lower: Wall | None = None
    y_upper: Wall | None = None
    z: Wall | None = None
    z_lower: Wall | None = None
    z_upper: Wall | None = None
    edge: Wall | None = None
    parts: Mapping[str, tuple[Function, Wall]] = field(default_factory=dict)
    periodic: Sequence[str] = ()
    nonlocal_: str = "restricted"

    def __post_init__(self) -> None:
        values = vars(self)
        values["nonlocal_"] = choice("nonlocal", self.nonlocal_, DEFINITIONS)
        if not isinstance(self.periodic, Sequence):
            raise InputError(f'cannot use {self.periodic!r:.60}. List the axes, as ["x", "y"].', "periodic")
        values["periodic"] = tuple(sorted({choice("periodic", axis, list(AXES)) for axis in self.periodic}))
        for key in ("walls", *PLACES):
            if not isinstance(values[key], Wall | None):
                raise InputError(
                    f"{values[key]!r:.60} is not a condition. Give a pm.Dirichlet, pm.Neumann or pm.Robin.", key
                )
        values["parts"] = _as_parts(self.parts)
        if self.walls is None:
            values["walls"] = Neumann() if self.nonlocal_ == "regional" else DEFAULT_WALL
        for key in self.given():
            if key[0] in self.periodic:
                raise InputError(f"{key[0]} is periodic, and so has no walls. Keep one of the two.", key)
        if self.edge is not None and self.inside is None:
            raise InputError("there is no shape to have an edge. Give one with inside, or remove this.", "edge")

    def given(self) -> Iterator[str]:
        """The places that have a condition of their own."""
        return (key for key in PLACES if getattr(self, key) is not None)

    def check_axes(self, dimension: int) -> None:
        """Refuse what refers to an axis that the grid lacks."""
        for key, axis in [*((key, key[0]) for key in self.given()), *(("periodic", a) for a in self.periodic)]:
            if axis in AXES[dimension:]:
                raise InputError(f"the grid has no {axis} axis. Remove it here, or add it to the grid.", key)

    def conditions(self, dimension: int) -> dict[str, tuple[str, Wall]]:
        """For each wall and part: the table that gives its condition ("" for the domain's own), and that condition."""
        faces = [f"{axis}_{side}" for axis in AXES[:dimension] if axis not in self.periodic for side in SIDES]
        given, found = set(self.given()), {}
        for name in faces + ["edge"] * (self.inside is not None):
            key = name if name in given else name[0] if name[0] in given else ""
            found[name] = key, getattr(self, key or "walls")
        return found | {name: (f"parts.{name}", wall) for name, (_, wall) in self.parts.items()}

    def number(self, name: str) -> int:
        """The number of a wall or a part."""
        return [*WALLS, *self.parts].index(name)

    def on(self, grid: Grid) -> dict[str, tuple[str, Wall]]:
        """Its `conditions` for the walls that it has on a grid."""
        absent = grid.faces_without_walls
        return {name: found for name, found in self.conditions(grid.dimension).items() if name not in absent}


def _as_parts(given: Any) -> dict[str, tuple[Function, Wall]]:
    if not isinstance(given, Mapping) or len(given) > MOST_PARTS:
        raise InputError(
            f"cannot use {given!r:.60}. Give up to {MOST_PARTS}, as {{name: (where, condition)}}.", "parts"
        )
    for name, part in given.items():
        if not (isinstance(name, str) and name.strip() and is_one_line(name)) or name.lower() in WALLS:
            raise InputError(f"{name!r:.60} cannot name a part. Give it a name that no wall has.", "parts")
        if not (isinstance(part, tuple | list) and len(part) == 2 and callable(part[0]) and isinstance(part[1], Wall)):
            raise InputError(
                f"cannot use {part!r:.60}. Give a function of the position and a condition, as "
                "(lambda x, y: y > 0, pm.Neumann(1)).",
                f"parts.{name}",
            )
    return {name: (where, wall) for name, (where, wall) in given.items()}
