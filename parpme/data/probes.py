"""The few points at which the walls' data and a reaction are watched for changes in time."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from parpme import notices
from parpme.data.averages import scattered
from parpme.data.setting import Setting
from parpme.discretisation.geometry import OUTSIDE
from parpme.discretisation.integration import Function, evaluate
from parpme.mesh.mesh import Mesh
from parpme.model.arguments import takes
from parpme.model.formula import Formula
from parpme.model.grid import Grid
from parpme.model.signal import Signal

PROBES = 64
SEARCHED = 2**14
"""The most points of a volume that are searched for a change."""
REACH = 8.0
"""Exterior data are searched within this many times the box."""

Points = list[np.ndarray]


def probes(
    setting: Setting, mesh: Mesh, times: np.ndarray, pulses: Iterable[np.ndarray] = ()
) -> list[tuple[Signal, Points]]:
    """Each of the data that may depend on t, with its probes. Any ranks find the same. Collective.

    If scattered probes show no change at these times, all the places where the data act are searched for one.
    Each of the `pulses`, as times before, within and after it, adds the place where it is strongest.
    """
    grid, comm, geometry, found = setting.region.grid, mesh.comm, mesh.geometry, []
    volume = min(4 * grid.size + 1024, SEARCHED)

    def is_still(data: Signal, points: Points) -> bool:
        return comm.on_root(lambda: not _changes(data, points, times).any())

    def searched(data: Signal, points: Points, candidates: Points) -> Points:
        chosen = comm.on_root(lambda: np.flatnonzero(_changes(data, candidates, times))[:PROBES])
        return [np.append(x, more[chosen]) for x, more in zip(points, candidates)]

    def pulsing(data: Signal, points: Points, own: Points) -> Points:
        """The points, and for each pulse one of the candidates of all ranks, of which these are this rank's `own`."""
        best = []
        for before, within, after in (look(data, own, triple) for triple in pulses if len(own[0])):
            heights = np.nan_to_num(np.abs(2 * within - before - after))
            ties = np.array(own)[:, heights == heights.max()]
            best.append((heights.max(), *ties[:, np.lexsort(ties[::-1])[-1]]))
        chosen = {max(rivals)[1:] for rivals in zip(*filter(None, comm.mpi.allgather(best)))}
        return [np.append(x, [point[axis] for point in sorted(chosen)]) for axis, x in enumerate(points)]

    def picked(crossings: np.ndarray) -> Points:
        return geometry.frame.points(_scattered(np.hstack(comm.mpi.allgather(_scattered(crossings)))))

    reaction = setting.problem.reaction
    if reaction and ("t" in reaction.uses if isinstance(reaction, Formula) else not takes(reaction, 1)):
        data, points = _at_some_levels(reaction, mesh.dimension), scattered(grid, PROBES)
        points = searched(data, points, scattered(grid, volume)) if is_still(data, points) else points
        found.append((data, pulsing(data, points, scattered(grid, volume))))
    for wall, condition in setting.region.conditions.items():
        for data in (data for data in condition if data and data.varies):
            with comm.sharing_errors():
                cuts = [geometry.cuts(geometry.step(*direction)) for direction in geometry.directions]
            crossings = np.hstack([cut.crossing[:, (cut.walls == wall) | (wall == OUTSIDE)] for cut in cuts])
            if not len((points := picked(crossings))[0]):
                continue
            if is_still(data, points):
                changing = picked(crossings[:, _changes(data, geometry.frame.points(crossings), times)])
                points = [np.append(*pair) for pair in zip(points, changing)]
            if not setting.problem.operator.is_local and is_still(data, points):
                points = searched(data, points, _around(grid, volume))
            own = geometry.frame.points(crossings)
            if not setting.problem.operator.is_local:
                own = [np.append(*pair) for pair in zip(own, _around(grid, volume))]
            found.append((data, pulsing(data, points, own)))
    return found


def look(data: Signal, points: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
    """The values [time, point], with NaN where there are none. If the run gets there, that step says so."""
    values = np.full((len(times), len(points[0])), math.nan)
    with notices.collecting([]):
        for row, t in zip(values, times.tolist()):
            try:
                row[:] = data.unchecked(points, t)
            except Exception:
                continue
    return np.where(np.isfinite(values), values, math.nan)


def _changes(data: Signal, points: Points, times: np.ndarray) -> np.ndarray:
    """At which of the points the data take more than one value."""
    least = most = np.full(len(points[0]), math.nan)
    for t in times[:, None]:
        (values,) = look(data, points, t)
        least, most = np.fmin(least, values), np.fmax(most, values)
    return least < most


def _at_some_levels(reaction: Function, dimension: int) -> Signal:
    """A reaction as data. How it changes in time shows at almost any u, so a few values of all sizes serve."""
    levels = np.tile([0.37, -0.61, 297.0, 1.3e6], SEARCHED // 4)
    return Signal(
        "reaction",
        lambda *point: evaluate(reaction, [levels[: len(point[0])].copy(), *point[:-1]], point[-1]),
        dimension,
    )


def _around(grid: Grid, count: int) -> Points:
    """Points in the box and about it, which thin out with the distance."""
    middle, stretch = np.add(grid.lower, grid.upper) / 2, REACH ** np.linspace(0, 1, count)
    return [centre + stretch * (x - centre) for centre, x in zip(middle, scattered(grid, count))]


def _scattered(crossings: np.ndarray) -> np.ndarray:
    """Those that come first in an order that looks random."""
    keys = sum(np.round(4 * index) * root for index, root in zip(crossings, np.sqrt([2, 3, 7]))) % 1
    return crossings[:, np.lexsort([*crossings, keys])[:PROBES]]
