"""A first look at the walls' data over the whole run, so that no step passes over what they do in time."""

import bisect
import math
from collections.abc import Sequence

import numpy as np

from parpme import notices
from parpme.discretisation.geometry import OUTSIDE, WALLS
from parpme.distributed.layout import Layout
from parpme.model.fields import WallData
from parpme.model.formula import Formula
from parpme.model.region import Region, Surroundings
from parpme.semidiscrete.averages import scattered
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.survey import WINDOWS, graded, uneven_times
from parpme.solvers.reaction import Reaction

LOOKS = 4096
PROBES = 64


def probes(region: Region, layout: Layout, reaction: Reaction | None) -> list[tuple[WallData, list[np.ndarray]]]:
    """Each of the data that may depend on t, with some points of its wall. Any ranks find the same. Collective.

    A reaction is watched too. How it changes in time shows at almost any u, so a few values of all sizes serve.
    """
    geometry, found = layout.geometry, []
    if reaction and reaction.varies:
        levels, call = np.resize([0.37, -0.61, 297.0, 1.3e6], PROBES), reaction.call
        data = WallData("reaction", lambda *point: call(levels, point[:-1], point[-1]), layout.dimension)
        found.append((data, scattered(region.grid, PROBES)))
    for wall, condition in region.conditions.items():
        if not (varying := [data for data in condition if data and data.varies]):
            continue
        with layout.comm.sharing_errors():
            cuts = [geometry.cuts(geometry.step(*direction)) for direction in geometry.directions]
        own = _scattered(np.hstack([cut.crossing[:, (cut.walls == wall) | (wall == OUTSIDE)] for cut in cuts]))
        points = geometry.frame.points(_scattered(np.hstack(layout.comm.mpi.allgather(own))))
        found += [(data, points) for data in varying if len(points[0])]
    return found


def warn_of_idle_walls(region: Region, layout: Layout) -> None:
    """Warn of a wall that has been given a condition of its own, and touches no cell. Collective."""
    if region.domain is None or not region.has_shape:
        return
    with layout.comm.sharing_errors():
        walls = np.concatenate(
            [layout.geometry.cuts(layout.geometry.step(*way)).walls for way in layout.geometry.directions]
        )
    counts = layout.comm.sum_array(np.bincount(walls, minlength=len(WALLS)))
    tables = {name: table for name, (table, _) in region.domain.conditions(layout.dimension).items()}
    for table in region.domain.given():
        if not any(counts[WALLS.index(name)] for name in tables if tables[name] == table):
            notices.warn(
                f"domain.{table} has no effect, as no cell lies at that wall. Check the shape against the box."
            )


def _scattered(crossings: np.ndarray) -> np.ndarray:
    """Those that come first in an order that looks random."""
    keys = sum(np.round(4 * index) * root for index, root in zip(crossings, np.sqrt([2, 3, 7]))) % 1
    return crossings[:, np.lexsort([*crossings, keys])[:PROBES]]


def look(data: WallData, points: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
    """The values [time, point], with NaN where there are none. If the run gets there, that step says so."""
    values = np.full((len(times), len(points[0])), math.nan)
    with notices.collecting([]):
        for row, t in zip(values, times.tolist()):
            try:
                row[:] = data.unchecked(points, t)
            except Exception:
                continue
    return np.where(np.isfinite(values), values, math.nan)


class WallWatch:
    """The run, cut into pieces on each of which all data are straight in t to within √tolerance of their ranges.

    The data are looked at closely around the source's times.

    Attributes
    ----------
    edges
        The ends of the pieces.
    values
        The range of the walls' values that vary.
    """

    def __init__(self, plan: Plan, layout: Layout, reaction: Reaction | None) -> None:
        region, time, moments = plan.domain, plan.time, plan.problem.source_times
        found, interval = [] if time.is_steady else probes(region, layout, reaction), time.interval
        valued = [condition.value for condition in region.conditions.values()]

        def survey() -> tuple[list[float], Surroundings]:
            times = np.union1d(uneven_times(*interval, LOOKS), graded(*interval, np.array(moments), 2.0))
            curves, low, high = [np.zeros((len(times), 0))], math.inf, -math.inf
            for data, points in found:
                values = look(data, points, times)
                least, most = np.fmin.reduce(values), np.fmax.reduce(values)
                if (swing := np.fmax.reduce(most - least)) > 0:
                    sizes = np.fmax(most - least, 1e-300) if data.key == "reaction" else swing
                    curves.append(np.nan_to_num(values - least) / sizes)
                elif isinstance(data.given, Formula) or np.fmin.reduce(least) == np.fmax.reduce(most):
                    notices.warn(
                        f"{data.key} takes t, but was the same whenever it was sampled. "
                        "If it changes briefly, list the moments in source.times."
                    )
                if any(data is value for value in valued):
                    low, high = np.fmin.reduce(least, initial=low), np.fmax.reduce(most, initial=high)
            return _straight_pieces(times, np.hstack(curves), math.sqrt(plan.tolerance)), Surroundings(
                float(low), float(high)
            )

        self.edges, self.values = layout.comm.on_root(survey) if found else ([*interval], Surroundings())

    def longest(self, t: float) -> float:
        """The longest step from t that hides nothing: to the end of its piece, or as far as the next is long."""
        if len(self.edges) == 2:
            return math.inf
        piece = min(bisect.bisect_right(self.edges, t), len(self.edges) - 1)
        lengths = np.diff(self.edges[piece - 1 : piece + 2])
        return max(self.edges[piece] - t, float(lengths.min()))


def _straight_pieces(times: np.ndarray, curves: np.ndarray, share: float) -> list[float]:
    """Halve the run until no curve strays from its chord. Data that vary at all get `WINDOWS` pieces or more."""
    edges, pending, longest = [0], [(0, len(times) - 1)], (times[-1] - times[0]) / WINDOWS
    while pending:
        a, b = pending.pop()
        chords = curves[a] + np.outer((times[a:b] - times[a]) / (times[b] - times[a]), curves[b] - curves[a])
        if b - a > 1 and curves.size and (times[b] - times[a] > longest or np.abs(curves[a:b] - chords).max() > share):
            pending += [((a + b) // 2, b), (a, (a + b) // 2)]
        else:
            edges.append(b)
    return times[edges].tolist()
