"""Choose the cells that stand for all of space beyond a box: how fast they grow, and how far they reach.

They grow at a rate in proportion to h, so the scheme stays of second order. They reach so far that the mass which
would pass their end is a small share of the grid's error. That is judged from samples of the data, so a run checks it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.discretisation.integration import Function, evaluate
from parpme.discretisation.thin import evenly
from parpme.errors import InputError, under
from parpme.model.arguments import takes
from parpme.model.exact import ExactSolution
from parpme.model.fields import as_field, values_at
from parpme.model.grid import AXES, SIDES, ExtendedGrid, Grid
from parpme.model.phi import Linear, as_phi
from parpme.model.problem import Problem
from parpme.model.region import Region
from parpme.model.settings import Time


@dataclass(frozen=True)
class MarginTuning:
    """What steers that choice. Lengths are in the box's longest side."""

    efoldings: float = 8.0
    """The widths grow by e in this share of the box's cells. A tail then has about the error of the middle."""
    fastest_rate: float = 0.4
    """The most that the logarithm of the widths rises from one cell to the next, however coarse the box is."""
    lost_share: float = 2e-3
    """The share of the mass that may pass the end, over the square of that rate. The grid's error is some 0.03."""
    diffusion_lengths: float = 25.0
    """The reach is so many of these. Half of it then leaves e⁻³⁹ of a Gaussian."""
    shortest: float = 4.0
    unknown: float = 1e3
    """The least reach; and that if the data do not tell how large u will be, so that a nonlinear φ cannot be judged."""
    steady: float = 1e4
    """That of a steady state, which in three dimensions errs by its inverse."""
    most_decades: float = 40.0
    """The volume of all cells is at most 10 to this power times the box's."""
    most_decades_off_zero: float = 9.0
    """The same if u is not 0 far away. Its rounding in all that volume must stay below the mass in the box."""
    samples: int = 512
    """The points at which data are looked at."""


MARGINS = MarginTuning()


class Margins(NamedTuple):
    """The keys of a grid that settle its added cells."""

    reach: float
    growth: float
    exterior: float


def growth_rate(box: Grid) -> float:
    """The default logarithm of the ratio of the widths. A radius counts as the diameter does."""
    across = max(2 * box.cells[0] if box.radial else 0, *box.cells)
    return min(MARGINS.efoldings / across, MARGINS.fastest_rate)


def open_faces(problem: Problem) -> set[str]:
    """The faces of an unbounded box beyond which space goes on: all that have no condition of their own."""
    grid, domain = problem.grid, problem.domain
    faces = {f"{axis}_{side}" for axis in AXES[: grid.dimension] for side in SIDES}
    if grid.radial:
        faces.remove("x_lower")
    if domain is None:
        if grid.radial and grid.lower[0]:
            raise InputError(
                "all of space begins at the radius 0. Set this to 0, or give the wall here a condition in "
                "[domain.x_lower].",
                "grid.lower",
            )
        return faces
    faces &= {name for name, (table, _) in domain.conditions(grid.dimension).items() if not table}
    if not faces:
        raise InputError("every face has a condition, so no side is open. Remove one, or this key.", "grid.boundary")
    is_used = {name for name, (table, _) in domain.on(grid).items() if not table} - faces
    if not is_used and domain.walls != replace(domain, walls=None).walls:
        raise InputError(
            "on all of space, only a face with a condition of its own is a wall. Put this one under a face, such as "
            "[domain.x_lower].",
            "domain",
        )
    return faces


def needs_margins(problem: Problem) -> bool:
    """Whether it is posed on all of space, and its cells have yet to be added."""
    return problem.grid.is_unbounded and problem.grid.box is problem.grid


def extended(problem: Problem, time: Time, margins: Margins | None = None) -> Problem:
    """The problem on a grid with its added cells, if it needs any: by these `margins`, or those that suit the run."""
    if not needs_margins(problem):
        return problem
    box = replace(problem.grid, **(margins or margins_for(problem, time))._asdict())
    return replace(problem, grid=ExtendedGrid.around(box, open_faces(problem)))


def margins_for(problem: Problem, time: Time) -> Margins:
    """Those that suit a run, where its grid does not give them."""
    grid = problem.grid
    open_faces(problem)
    with notices.collecting([]):  # The run itself tells of the data's faults.
        data = Glance.at(problem, time)
    rate = math.log(grid.growth) if grid.growth else growth_rate(grid)
    side = float(max(np.subtract(grid.upper, grid.lower)))
    decades = MARGINS.most_decades if data.fades and not data.far else MARGINS.most_decades_off_zero
    longest = side * 10 ** (decades / grid.space_dimension)
    if grid.reach and not grid.reach / side <= 10 ** (2 * MARGINS.most_decades / grid.space_dimension):
        raise InputError(f"cells so far away would be too large to count. Give at most {longest:.0e}.", "grid.reach")
    reach = side * (MARGINS.steady if time.is_steady else MARGINS.shortest if data.is_known else MARGINS.unknown)
    while not (grid.reach or time.is_steady or reach > longest or _suffices(problem, time, data, reach, rate)):
        reach *= 2
    return Margins(grid.reach or min(reach, longest), grid.growth or math.exp(rate), data.far)


class Glance(NamedTuple):
    """What samples of a problem's data show.

    Attributes
    ----------
    far, fades
        The value of u far away; and whether it has that in all directions, and no source or reaction moves it.
    extremes, is_known
        The least and the largest value of u; and whether those will do to judge φ.
    growth
        The rate at which a reaction amplifies what is near the far value.
    """

    far: float
    fades: bool
    extremes: tuple[float, float]
    is_known: bool
    growth: float

    @staticmethod
    def at(problem: Problem, time: Time) -> "Glance":
        """That at a problem whose grid is unbounded."""
        box, (start, end) = problem.grid.box, time.interval
        times = np.linspace(start, end, 5).tolist() if end < math.inf else [start]
        lower, sides = np.array(box.lower)[:, None], np.subtract(box.upper, box.lower)[:, None]
        near = list(lower + sides * evenly(box.dimension, MARGINS.samples))
        distant = _distant_points(problem)
        inner, outer = _initial_values(problem, start, near, distant)
        far = box.exterior or _limit(outer, inner)
        assert isinstance(far, float)
        walls = [
            _sampled(c.value.unchecked, near, times, spread=False)
            for c in Region.of(problem).conditions.values()
            if c.value
        ]
        values = np.concatenate([inner, outer, [far], *walls])
        low, high = float(values.min()), float(values.max())
        fades = bool(np.abs(outer - far).max(initial=0) <= FADED * (high - low))
        if problem.source is not None:
            here, there = (_sampled(problem.source, points, times) for points in (near, distant))  # type: ignore[arg-type]
            fades &= bool(np.abs(there).max(initial=0) <= FADED * np.abs(here).max(initial=0))
        growth = 0.0
        if problem.reaction is not None:
            step = NUDGE * (high - far if high - far >= far - low else low - far)
            at_far, beside = (_reaction(problem.reaction, level, distant, times) for level in (far, far + step))
            fades &= not at_far.any()
            growth = max(float(((beside - at_far) / step).max()), 0.0) if step else 0.0
        has_flux = any(c.flux and not c.flux.is_zero for c in Region.of(problem).conditions.values())
        is_driven = bool(problem.source is not None or has_flux or problem.terms)
        is_linear = all(isinstance(as_phi(term.phi or problem.phi), Linear) for term in problem.operator.terms)
        return Glance(far, fades, (low, high), is_linear or not is_driven, growth)


FADED = 1e-6
"""Data have faded where they are within this share of their range from the far value."""
NUDGE = 1e-6
"""The share of the range of u over which a reaction's slope is taken."""
DISTANT = 1e12
"""In sides of the box, where data are taken to have reached their limit."""


def _distant_points(problem: Problem) -> list[np.ndarray]:
    """Some in all the directions in which space is open."""
    box, faces = problem.grid.box, open_faces(problem)
    side, points = max(np.subtract(box.upper, box.lower)), []
    for name, low, high, shares in zip(AXES, box.lower, box.upper, evenly(box.dimension, 16)):
        below, above = (DISTANT * side * (f"{name}_{end}" in faces) for end in SIDES)
        points.append(low - below + (high - low + below + above) * shares)
    return points


def _initial_values(
    problem: Problem, start: float, near: list[np.ndarray], distant: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Some in the box, and some far away. For cell values, those are the ones at the open faces if they agree."""
    box, initial = problem.grid.box, problem.initial
    if callable(initial):
        times = [start] if isinstance(initial, ExactSolution) else []
        return _sampled(initial, near, times), _sampled(initial, distant, times)
    picks = [
        np.unique(np.linspace(0, n - 1, round(MARGINS.samples ** (1 / box.dimension))).round().astype(int))
        for n in box.cells
    ]
    try:
        values = values_at(as_field("initial", initial, box), box, picks)
    except InputError:  # They may cover the added cells too.
        return np.zeros(0), np.zeros(0)
    faces = (name.partition("_") for name in open_faces(problem))
    rim = np.concatenate([values.take(-SIDES.index(side), AXES.index(axis)).ravel() for axis, _, side in faces])
    rim = rim[np.isfinite(rim)]
    return values[np.isfinite(values)], rim if len(rim) and not np.ptp(rim) else np.zeros(0)


def _limit(outer: np.ndarray, inner: np.ndarray) -> float:
    """The value that data with these samples have far away; 0 if they fade to that."""
    middle = float(np.median(outer)) if len(outer) else 0.0
    return middle if abs(middle) > FADED * np.abs(inner - middle).max(initial=0) else 0.0


def _sampled(function: Function, points: list[np.ndarray], times: list[float], *, spread: bool = True) -> np.ndarray:
    """Its finite values. A fault in it is left for the run to report."""
    found = [np.zeros(0)]
    for extra in [[t] for t in times] or [[]]:
        with suppress(Exception):
            found.append(np.ravel(evaluate(function, points, *extra) if spread else function(points, *extra)))
    values = np.concatenate(found)
    return values[np.isfinite(values)]


def _reaction(function: Function, level: float, points: list[np.ndarray], times: list[float]) -> np.ndarray:
    """Its values at a level of u; 0 where it has none."""
    u = np.full(len(points[0]), level)
    try:
        values = (
            evaluate(function, [u])
            if takes(function, 1)
            else np.array([evaluate(function, [u, *points], t) for t in times])
        )
    except Exception:
        return np.zeros(1)
    return np.nan_to_num(values, posinf=0, neginf=0)


def _suffices(problem: Problem, time: Time, data: Glance, reach: float, rate: float) -> bool:
    """Whether a share of the mass that is small beside the grid's error gets as far as the reach."""
    grid, (start, end) = problem.grid, time.interval
    side, lost = max(np.subtract(grid.upper, grid.lower)), MARGINS.lost_share * rate**2
    exponent, thinning = min(data.growth * (end - start), 300.0), lost * (side / reach) ** grid.space_dimension
    for index, term in enumerate(problem.operator.terms):
        with under(f"operator.{index}"):
            function, factors = term.as_function(grid)
        phi = as_phi(term.phi or problem.phi)
        # How far φ carries u at the height of the data, and when that share is spread thinly over the whole reach.
        core, tail = (term.coefficient * (end - start) * _slope(phi, data, share) for share in (1.0, thinning))
        symbol: Callable[[float], float] = lambda length: float(function(max(factors) / length**2))  # noqa: B023, E731
        if (
            max(core, tail)
            * _largest_k(term.medium, problem)
            * symbol(reach / (MARGINS.diffusion_lengths + 4 * math.sqrt(exponent)))
            > 1
        ):
            return False
        if not term.is_local and core * symbol(reach) * math.exp(exponent - function.damping * reach / 4) > lost:
            return False
    return True


def _slope(phi: Function, data: Glance, share: float) -> float:
    """The steeper chord of φ from the far value over a share of the way to the data's extremes."""
    ends = np.array([data.far + max(share, 1e-12 * bool(data.far)) * (end - data.far) for end in data.extremes])
    ends = ends[ends != data.far] if (ends != data.far).any() else np.array([data.far + (abs(data.far) or 1.0)])
    try:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num((phi(ends) - phi(np.array([data.far]))) / (ends - data.far)).max())
    except InputError:
        return 0.0


def _largest_k(medium: object, problem: Problem) -> float:
    """About the largest conductivity."""
    if medium is None:
        return 1.0
    box = problem.grid.box
    picks = [np.unique(np.linspace(0, n - 1, 8).round().astype(int)) for n in box.cells]
    try:
        return float(np.nan_to_num(Region.of(problem).sample("conductivity", medium, picks)).max())
    except InputError:
        return 1.0
