"""Points that users name, and sources at them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parpme.errors import InputError
from parpme.helptext import brief
from parpme.model.arguments import as_function_of_time
from parpme.model.checks import array
from parpme.model.extension import function_of
from parpme.model.grid import Grid

ON_FACE = 1e-7
"""The share of the box's side by which a point on its face may miss that, as one does that was typed with 8 digits."""


def as_point(given: object) -> tuple[float, ...]:
    """The value of a key `at`."""
    return tuple(np.atleast_1d(array("at", given, 1)).tolist())


def in_full(point: Sequence[float]) -> str:
    """A point for a message, with the digits that map coordinates need."""
    return "(" + ", ".join(f"{x:.12g}" for x in point) + ")"


def check_in_box(key: str, point: Sequence[float], grid: Grid) -> None:
    """Refuse a point that is not in a grid's box, or on its faces."""
    box = grid.box
    if len(point) != box.dimension:
        raise InputError(
            f"it has {len(point)} coordinate(s), and the grid {box.dimension}. Give one for each axis.", key
        )
    if any(max(a - x, x - b) > ON_FACE * (b - a) for x, a, b in zip(point, box.lower, box.upper)):
        raise InputError(
            f"{in_full(point)} is outside the box, which goes from {in_full(box.lower)} to "
            f"{in_full(box.upper)}. Move the point, or enlarge the box.",
            key,
        )


@brief
@dataclass(frozen=True)
class PointSource:
    """Mass that enters at one point, as at a well. On a radial grid it enters on the whole circle or sphere through it.

    Parameters
    ----------
    at
        The point's coordinates. It may lie on a wall.
    rate
        The mass that enters in a unit of time, or leaves if it is negative: a number, a function of t, or a `Series`.

    Examples
    --------
    >>> grid, well = pm.Grid((0, 0), 1, 8, "reflect"), pm.PointSource(at=(0.3, 0.5), rate=lambda t: 2 * t)
    >>> problem = pm.Problem(grid=grid, operator=pm.Laplacian(), initial=0, point_sources=[well])
    >>> print(round(pm.solve(problem, end=3, step=1).summary["mass"]["final"], 6))
    9.0
    """

    at: Sequence[float]
    rate: float | Callable[[float], float] = function_of("t")

    def __post_init__(self) -> None:
        vars(self)["at"] = as_point(self.at)
        vars(self)["rate"] = as_function_of_time("rate", self.rate)
