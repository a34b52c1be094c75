"""A glance at the data of a problem on all of space, by a few samples in the box and far from it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from parpme import notices
from parpme.discretisation.geometry import EDGE
from parpme.discretisation.integration import Function, evaluate
from parpme.discretisation.thin import evenly
from parpme.errors import InputError
from parpme.model.arguments import takes
from parpme.model.exact import ExactSolution
from parpme.model.field_forms import as_field
from parpme.model.fields import values_at
from parpme.model.grid import AXES, SIDES, Grid
from parpme.model.operators import Term
from parpme.model.phi import Linear, Phi, as_phi
from parpme.model.problem import Problem
from parpme.model.region import Range, Region
from parpme.model.searched import sketched
from parpme.model.settings import Time
from parpme.model.signal import Signal

NEAR_POINTS, DISTANT_POINTS, TIMES = 4096, 16, 5
"""How many samples are taken. What they miss shows in the check at the end of the run."""
DISTANT = 1e12
"""In sides of the box, where data are taken to have reached their limit."""
FADED = 1e-6
"""Data have faded where they are within this share of their range from the far value."""
RIM, LEVEL = 0.1, 0.1
"""Cell values level off if, in the first share of the box at its open faces, they vary by the second of their size."""
NUDGE = 1e-6
"""The share of the range of u over which a reaction's slope is taken."""
LEAST_CHORD = 1e-12
"""The share of a far value below which a chord of φ would be lost to rounding."""
Points = list[np.ndarray]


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


@dataclass(frozen=True)
class Glance:
    """What the samples show.

    Attributes
    ----------
    far, fades
        The value of u far away; and whether it has that in all directions, and no source or reaction moves it.
    extremes, is_known
        The least and the largest value of u; and whether those will do to judge φ.
    growth
        The rate at which a reaction amplifies what is near the far value.
    times
        Those at which the data were sampled.
    inner, at_faces
        Some initial values in the box; and if they are cell values, those at its open faces.
    """

    problem: Problem
    far: float
    fades: bool
    extremes: Range
    is_known: bool
    growth: float
    times: list[float]
    inner: np.ndarray
    at_faces: np.ndarray

    @staticmethod
    def at(problem: Problem, time: Time) -> "Glance":
        """A glance at a problem whose grid is unbounded. It leaves the data's faults for the run to tell."""
        with notices.collecting([]):
            return Glance._taken(problem, time)

    @staticmethod
    def _taken(problem: Problem, time: Time) -> "Glance":
        box, (start, end), region = problem.grid.box, time.interval, Region.of(problem)
        conditions = region.conditions.values()
        times = np.linspace(start, end, TIMES).tolist() if end < math.inf else [start]
        near, distant = points_around(problem, np.zeros(NEAR_POINTS)), _distant_points(problem)
        inner, at_faces, outer = _initial_values(problem, start, near, distant)
        far = box.exterior or _limit(outer, inner)
        assert isinstance(far, float)
        held = (sampled(c.value.at(t), near, []) for c in conditions if c.value for t in times)
        values = np.concatenate([inner, outer, [far], *held])
        low, high = float(values.min()), float(values.max())
        fades, growth = bool(np.abs(outer - far).max(initial=0) <= FADED * (high - low)), 0.0
        if source := problem.source_signal:
            here, there = (np.abs(sampled_signal(source, x, times)).max(initial=0) for x in (near, distant))
            fades &= bool(there <= FADED * here)
        if problem.reaction is not None:
            step = NUDGE * max(high - far, low - far, key=abs)
            at_far, beside = (_reaction(problem.reaction, level, distant, times) for level in (far, far + step))
            fades &= not at_far.any()
            growth = max(float(((beside - at_far) / step).max()), 0.0) if step else 0.0
        fades &= all(_fades_along(problem, wall, far, high - low, near, times) for wall in region.walls)
        fades &= not far or all(part.is_uniform for part in problem.velocity)
        has_flux = region.laws or any(c.flux and not c.flux.is_zero for c in conditions)
        is_driven = source or problem.point_sources or has_flux or problem.terms or problem.reaction or low == high
        is_driven = is_driven or not all(part.is_uniform for part in problem.velocity)
        is_linear = all(isinstance(as_phi(term.phi or problem.phi), Linear) for term in problem.operator.terms)
        return Glance(problem, far, fades, (low, high), is_linear or not is_driven, growth, times, inner, at_faces)

    def slope(self, phi: Phi, share: float) -> float:
        """The steeper chord of φ from the far value over a share of the way to the extremes."""
        rises = [end - self.far for end in self.extremes if end != self.far]
        if not rises:
            return float(isinstance(phi, Linear))
        ends = self.far + np.copysign(np.maximum(share * np.abs(rises), LEAST_CHORD * abs(self.far)), rises)
        try:
            with np.errstate(all="ignore"):
                return float(np.nan_to_num((phi(ends) - phi.at(self.far)) / (ends - self.far)).max())
        except InputError:  # The run will say so.
            return 0.0

    def largest_k(self, term: Term) -> float:
        """About the largest conductivity of a term in the box."""
        with suppress(InputError):
            if term.medium is not None:
                values = Region.of(self.problem).sample("conductivity", term.medium, _some_cells(self.problem.grid))
                return float(np.nan_to_num(values, posinf=0).max())
        return 1.0


def _some_cells(box: Grid) -> list[np.ndarray]:
    """Along each axis, evenly spread indices, with the first and the last."""
    count = round(NEAR_POINTS ** (1 / box.dimension))
    return [np.unique(np.linspace(0, n - 1, count).round().astype(int)) for n in box.cells]


def points_around(problem: Problem, distances: np.ndarray) -> Points:
    """One point for each distance, somewhere in the box with its open faces moved out by that."""
    box, faces, points = problem.grid.box, open_faces(problem), []
    for name, low, high, shares in zip(AXES, box.lower, box.upper, evenly(box.dimension, len(distances))):
        below, above = (distances * (f"{name}_{end}" in faces) for end in SIDES)
        points.append(low - below + (high - low + below + above) * shares)
    return points


def _distant_points(problem: Problem) -> Points:
    """Some in all the directions in which space is open."""
    side = problem.grid.longest_side
    return points_around(problem, np.full(DISTANT_POINTS, DISTANT * side))


def _fades_along(problem: Problem, wall: int, far: float, spread: float, near: Points, times: list[float]) -> bool:
    """Whether a wall, far along it, leaves u at the far value. One that does not go on so far does."""
    axis, side = divmod(wall, 2)
    if wall >= EDGE or all(face[0] == AXES[axis] for face in open_faces(problem)):
        return True
    (value, flux, _), box = Region.of(problem).conditions[wall], problem.grid.box
    law = Region.of(problem).laws.get(wall)

    def on_wall(points: Points) -> Points:
        return [*points[:axis], np.full_like(points[axis], (box.lower, box.upper)[side][axis]), *points[axis + 1 :]]

    distant = on_wall(_distant_points(problem))
    if problem.domain and any(sampled(where, distant, []).any() for where, _ in problem.domain.parts.values()):
        return False
    if law:
        here, there = (np.abs(_reaction(law.function, far, points, times)).max() for points in (on_wall(near), distant))
        return bool(there <= FADED * here)
    if (data := value or flux) is None:
        return True
    here, there = (sampled_signal(data, points, times) for points in (on_wall(near), distant))
    level, size = (far, spread) if value else (0.0, np.abs(here).max(initial=0))
    return bool(np.abs(there - level).max(initial=0) <= FADED * size)


def _initial_values(problem: Problem, start: float, near: Points, distant: Points) -> tuple[np.ndarray, ...]:
    """Some in the box, any cell values at its open faces, and some far away.

    Cell values go on as they are at those faces, if they level off there.
    """
    box, initial, none = problem.grid.box, problem.initial, np.zeros(0)
    if callable(initial):
        times = [start] if isinstance(initial, ExactSolution) else []
        return sampled(initial, near, times), none, sampled(initial, distant, times)
    try:
        values = values_at(as_field("initial", initial, box), box, _some_cells(box))
    except InputError:  # They may cover the added cells too.
        return none, none, none
    rim, at_faces = (_near_faces(values, open_faces(problem), depth) for depth in (RIM, 0.0))
    goes_on = not box.exterior and len(rim) and np.ptp(rim) <= LEVEL * abs(np.median(rim))
    return values[np.isfinite(values)], at_faces, np.median(at_faces, keepdims=True) if goes_on else none


def _near_faces(values: np.ndarray, faces: set[str], depth: float) -> np.ndarray:
    """The finite ones within a share of the box from some faces, and at least those in the last layer."""
    layers = []
    for name, _, side in (face.partition("_") for face in faces):
        inwards = np.moveaxis(values, AXES.index(name), 0)[:: -1 if SIDES.index(side) else 1]
        layers.append(inwards[: max(round(depth * len(inwards)), 1)].ravel())
    rim = np.concatenate(layers)
    return rim[np.isfinite(rim)]


def _limit(outer: np.ndarray, inner: np.ndarray) -> float:
    """The value that data with these samples have far away; 0 if they fade to that."""
    middle = float(np.median(outer)) if len(outer) else 0.0
    return middle if abs(middle) > FADED * np.abs(inner - middle).max(initial=0) else 0.0


def sampled(function: Function, points: Points, times: list[float]) -> np.ndarray:
    """Its finite values, at some times if it takes one. A fault in it is left for the run to report."""
    found = [np.zeros(0)]
    for extra in [[t] for t in times] or [[]]:
        with suppress(Exception):
            found.append(evaluate(sketched(function), points, *extra))
    values = np.concatenate(found)
    return values[np.isfinite(values)]


def sampled_signal(signal: Signal, points: Points, times: list[float]) -> np.ndarray:
    """The same for a signal."""
    return np.concatenate([sampled(signal.at(t), points, []) for t in times])


def _reaction(function: Function, level: float, points: Points, times: list[float]) -> np.ndarray:
    """Its values at a level of u; 0 where it has none."""
    u = np.full(len(points[0]), level)
    try:
        values = (
            [evaluate(function, [u])]
            if takes(function, 1)
            else [evaluate(sketched(function), [u, *points], t) for t in times]
        )
    except Exception:
        return np.zeros(1)
    return np.nan_to_num(values, posinf=0, neginf=0)
