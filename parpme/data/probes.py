"""Where a signal acts, and the few points there at which it is watched for changes in time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from parpme.data.averages import scattered
from parpme.data.sampling import SAMPLING, Points, look
from parpme.discretisation.geometry import EDGE, OUTSIDE
from parpme.mesh.mesh import Mesh
from parpme.model.grid import Grid
from parpme.model.searched import Box
from parpme.model.signal import Signal


@dataclass(frozen=True)
class Use:
    """A signal, with where and how a term uses it.

    Attributes
    ----------
    wall
        The wall on which it acts, by its number; or None for the volume.
    cells
        The only cells of the volume in which it does, as places in this rank's field.
    reaches_outside
        Whether jumps meet it beyond the wall too.
    is_value
        Whether it is a value that u meets.
    is_integrated
        Whether steps take its integral, and not its values at their ends.
    has_means
        Whether its term can take its mean over a step, if it is given a `StepEnd` for a time.
    has_survey
        Whether that follows it in time, and leaves only the rows of its series to the timeline.
    """

    signal: Signal
    wall: int | None = None
    cells: np.ndarray | None = field(default=None, compare=False)
    reaches_outside: bool = False
    is_value: bool = False
    is_integrated: bool = False
    has_means: bool = False
    has_survey: bool = False

    @property
    def watched(self) -> Signal:
        """The signal for looks at it. Those in the volume go all over the box."""
        return self.signal.sketch if self.wall is None else self.signal

    def box(self, grid: Grid) -> Box:
        """One that holds all the points where it is looked at."""
        margin = self.reaches_outside * SAMPLING.reach * np.subtract(grid.upper, grid.lower)
        lower, upper = np.array(grid.lower) - margin, np.array(grid.upper) + margin
        if self.wall is not None and self.wall < EDGE and not self.reaches_outside:
            axis, side = divmod(self.wall, 2)
            lower[axis] = upper[axis] = (lower, upper)[side][axis]
        return [*lower], [*upper]


def probes(use: Use, mesh: Mesh, times: np.ndarray, pulses: Iterable[np.ndarray] = ()) -> Points:
    """Points at which to watch a signal; none if it acts nowhere. Any ranks find the same. Collective.

    If scattered probes show no change at these times, all the places where it acts are searched for one.
    Each of the `pulses`, as times before, within and after it, adds the place where it is strongest.
    """
    signal, comm, frame = use.watched, mesh.comm, mesh.geometry.frame
    own, shared = _own_places(use, mesh), _shared_points(use, mesh.grid)

    def is_still(points: Points) -> bool:
        return comm.on_root(lambda: not _changes(signal, points, times).any())

    def picked(places: np.ndarray) -> Points:
        return frame.points(_some(np.hstack(comm.mpi.allgather(_some(places)))))

    is_everywhere = use.wall is None and use.cells is None
    points = scattered(mesh.grid, SAMPLING.probes) if is_everywhere else picked(own)
    if not len(points[0]):
        return points
    if not is_everywhere and is_still(points):
        points = _joined(points, picked(own[:, _changes(signal, frame.points(own), times)]))
    if len(shared[0]) and is_still(points):
        chosen = comm.on_root(lambda: np.flatnonzero(_changes(signal, shared, times))[: SAMPLING.probes])
        points = _joined(points, [x[chosen] for x in shared])
    return _joined(points, _strongest(signal, _joined(frame.points(own), shared), pulses, mesh))


def _own_places(use: Use, mesh: Mesh) -> np.ndarray:
    """This rank's points of a wall, or of a term's few cells, in the indices of the grid. Collective."""
    geometry = mesh.geometry
    if use.wall is None:
        return geometry.indices_of(np.zeros(0, dtype=int) if use.cells is None else use.cells)
    with mesh.comm.sharing_errors():
        steps = [geometry.step(*direction) for direction in geometry.directions]
        chosen = [(mesh.shares.of(step, use.wall) > 0) | (use.wall == OUTSIDE) for step in steps]
    return np.hstack([geometry.cuts(step).crossing[:, flags] for step, flags in zip(steps, chosen)])


def _shared_points(use: Use, grid: Grid) -> Points:
    """Points that fill the box; for a wall none, or points about the box that thin out with the distance."""
    count = min(4 * grid.size + 1024, SAMPLING.most_candidates)
    if use.wall is None:
        return scattered(grid, count)
    if not use.reaches_outside:
        return [np.zeros(0)] * grid.dimension
    middle, stretch = np.add(grid.lower, grid.upper) / 2, SAMPLING.reach ** np.linspace(0, 1, count)
    return [centre + stretch * (x - centre) for centre, x in zip(middle, scattered(grid, count))]


def _changes(signal: Signal, points: Points, times: np.ndarray) -> np.ndarray:
    """At which of the points a signal takes more than one value."""
    least = most = np.full(len(points[0]), math.nan)
    for t in times:
        (values,) = look(signal, points, [t])
        least, most = np.fmin(least, values), np.fmax(most, values)
    return least < most


def _strongest(signal: Signal, candidates: Points, pulses: Iterable[np.ndarray], mesh: Mesh) -> Points:
    """For each pulse, the one of all ranks' candidates at which it stands out most. Collective."""
    best = []
    for before, within, after in (look(signal, candidates, triple) for triple in pulses if len(candidates[0])):
        heights = np.nan_to_num(np.abs(2 * within - before - after))
        ties = np.array(candidates)[:, heights == heights.max()]
        best.append((heights.max(), *ties[:, np.lexsort(ties[::-1])[-1]]))
    chosen = sorted({max(rivals)[1:] for rivals in zip(*filter(None, mesh.comm.mpi.allgather(best)))})
    return list(np.reshape(chosen, (-1, mesh.dimension)).T)


def _joined(first: Points, second: Points) -> Points:
    return [np.append(*pair) for pair in zip(first, second)]


def _some(places: np.ndarray) -> np.ndarray:
    """The items that come first in an order that looks random."""
    keys = sum(np.round(4 * index) * root for index, root in zip(places, np.sqrt([2, 3, 7]))) % 1
    return places[:, np.lexsort([*places, keys])[: SAMPLING.probes]]
