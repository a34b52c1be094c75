"""What a drift does beyond the box of a problem on all of space, as far as some samples show."""

import math
from dataclasses import dataclass

import numpy as np

from parpme.model.glance import Glance, open_faces, points_around, sampled, sampled_signal
from parpme.model.grid import AXES, SIDES
from parpme.model.problem import Problem

POINTS = 64
"""The samples on each face, and of the range of u."""
CONFINING_FROM = 100.0
"""In sides of the box, the distance at which a drift must point in if it is to hold the mass."""
MOST_QUICKENING = 1e4
"""Cells are added only until a drift brings u back so many times sooner than from near the box. Those beyond would
hold next to nothing, and be so stiff that long steps lost mass to rounding."""
SPARE = 8.0
"""The reach over the way that the drift goes. The outer half must stay empty, and upwinding smears the front."""


@dataclass(frozen=True)
class StreamlineTuning:
    """How streamlines are followed from that distance, by the midpoint rule."""

    step: float = 0.1
    """The share of a point's distance that it moves at once. A circle then widens by under 1% in all the steps."""
    most_steps: int = 400
    """They go six times round."""
    back: float = 0.02
    lost: float = 100.0
    """A point has come back, or is lost, once its distance has changed by these factors."""


STREAMLINES = StreamlineTuning()


def _outward_speeds(problem: Problem, distance: float, times: list[float]) -> np.ndarray:
    """The normal parts of b on the open faces, once those are moved out by a distance."""
    box, points, speeds = problem.grid.box, points_around(problem, np.full(POINTS, distance)), []
    for name, _, side in (face.partition("_") for face in sorted(open_faces(problem))):
        axis, sign = AXES.index(name), 2 * SIDES.index(side) - 1
        on_face = [*points]
        on_face[axis] = np.full(POINTS, (box.upper if sign > 0 else box.lower)[axis] + sign * distance)
        speeds.append(sign * sampled_signal(problem.velocity[axis], on_face, times))
    return np.concatenate(speeds)


def is_confining(problem: Problem, times: list[float]) -> bool:
    """Whether b brings back what is far away, at each of some times."""
    varies = any(part.varies for part in problem.velocity)
    return bool(problem.drift) and all(_returns(problem, t) for t in (times if varies else times[:1]))


def _returns(problem: Problem, t: float) -> bool:
    """Whether b points in all round, as with a rotation added; or else, as under shear, its streamlines come in."""
    box, faces = problem.grid.box, open_faces(problem)
    start, middle = CONFINING_FROM * box.longest_side, np.add(box.lower, box.upper)[:, None] / 2
    lowest, highest = (
        np.array([[sign * math.inf if f"{name}_{side}" in faces else end] for name, end in zip(AXES, ends)])
        for side, ends, sign in zip(SIDES, (box.lower, box.upper), (-1, 1))
    )

    def offsets(x: np.ndarray) -> np.ndarray:
        return np.isinf(np.where(x > middle, highest, lowest)) * (x - middle)

    def velocity(x: np.ndarray) -> np.ndarray:
        return np.array([part.sketch.at_times(list(x), np.array([t]))[0] for part in problem.velocity])

    def moved(x: np.ndarray, guide: np.ndarray, length: np.ndarray) -> np.ndarray:
        b = velocity(guide)
        return (x + length * b / np.linalg.norm(b, axis=0)).clip(lowest, highest)

    x = np.array(points_around(problem, np.full(POINTS, start)))
    with np.errstate(all="ignore"):
        if ((velocity(x) * offsets(x)).sum(axis=0) < 0).all():
            return True
        for _ in range(STREAMLINES.most_steps):
            distances = np.linalg.norm(offsets(x), axis=0)
            if not (distances < STREAMLINES.lost * start).all():
                return False
            if not (is_out := distances > STREAMLINES.back * start).any():
                return True
            x, length = x[:, is_out], STREAMLINES.step * distances[is_out]
            x = moved(x, np.nan_to_num(moved(x, x, length / 2)), length)
    return False


def confined_reach(problem: Problem, times: list[float], reach: float) -> float:
    """A reach in sides of the box, cut to where a drift that points in ever more strongly leaves nothing."""
    if not is_confining(problem, times):
        return reach

    def rate(distance: float) -> float:
        return float(np.abs(_outward_speeds(problem, distance * problem.grid.longest_side, times)).min() / distance)

    distance, near = 1.0, np.abs(_outward_speeds(problem, problem.grid.longest_side, times)).max()
    while distance < reach and rate(distance) <= MOST_QUICKENING * near:
        distance *= 2
    return min(distance, reach)


def carried_reach(data: Glance, duration: float, most: float) -> float:
    """In sides of the box, a reach that holds what the drift carries off in some time; but no more than the `most`."""
    problem, side = data.problem, data.problem.grid.longest_side
    if not (problem.drift and duration):
        return 0.0
    slopes = np.ones(1)
    if problem.drift.flux and data.extremes[0] < data.extremes[1]:
        levels = np.linspace(*data.extremes, POINTS)
        slopes = np.diff(sampled(problem.drift.flux, [levels], [])) / (levels[1] - levels[0])
    distance = 1.0
    while duration > 0 and distance < most:
        speeds = np.outer(_outward_speeds(problem, distance * side, data.times), slopes)
        speed = float(speeds.max(initial=0))
        duration -= distance * side / 2 / speed if speed else math.inf
        distance *= 2
    return min(SPARE * distance / 4, most)
