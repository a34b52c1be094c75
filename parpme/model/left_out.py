"""Warn, before a run on all of space, of data that its cells will not hold. The run's own checks never see those."""

import numpy as np

from parpme import notices
from parpme.model.exact import ExactSolution
from parpme.model.glance import NEAR_POINTS, Glance, points_around, sampled
from parpme.model.problem import Problem

NOTICEABLE = 0.01
"""The share of the data's range from which a loss is told."""
FAR_POINTS, FURTHEST = 2**16, 100.0
"""So many samples are taken, out to so many times the reach."""


def warn_of_data_left_out(data: Glance, reach: float, far: float) -> None:
    """For cells that end at a `reach`, and take u to be `far` wherever the data do not tell."""
    problem, times, rim = data.problem, data.times, data.at_faces
    source = problem.source_signal
    with notices.collecting([]):  # The run itself tells of the data's faults.
        formulas = {
            "the initial data": (problem.initial, times[:1] * isinstance(problem.initial, ExactSolution), far),
            "the source": (source and (lambda *x: source.sketch.unchecked(x[:-1], x[-1])), times, 0.0),
        }
        near, distant = points_around(problem, np.zeros(NEAR_POINTS)), _points_beyond(problem, reach)
        lost = []
        for name, (function, at, level) in formulas.items():
            if data.fades and callable(function):
                here, there = (np.abs(sampled(function, x, at) - level).max(initial=0) for x in (near, distant))
                lost += [name] * bool(there > NOTICEABLE * here)
    for name in lost:
        notices.warn(
            f"a part of {name} lies beyond the last of the added cells, {reach:.3g} from the box, and is left out. "
            "Enlarge the box to hold it, or raise grid.reach if it is smooth."
        )
    if len(rim) and not problem.grid.exterior and np.abs(rim - far).max() > NOTICEABLE * np.ptp(data.inner):
        notices.warn(
            f"the initial values at the box's open faces lie between {rim.min():.6g} and {rim.max():.6g}, and u is "
            f"taken to be {far:.6g} beyond them. If it is not, set grid.exterior, or give data on a larger box."
        )


def _points_beyond(problem: Problem, reach: float) -> list[np.ndarray]:
    """Some that lie further than that from the box, most of them not by much."""
    box, points = problem.grid, points_around(problem, np.geomspace(reach, FURTHEST * reach, FAR_POINTS))
    is_beyond = np.any([(x < a - reach) | (x > b + reach) for x, a, b in zip(points, box.lower, box.upper)], axis=0)
    return [x[is_beyond] for x in points]
