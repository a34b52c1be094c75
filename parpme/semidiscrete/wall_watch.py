"""A first look at the walls' data over the whole run, so that no step passes over what they do in time."""

import bisect
import math
from collections.abc import Iterator, Sequence

import numpy as np

from parpme import notices
from parpme.discretisation.geometry import WALLS
from parpme.distributed.layout import Layout
from parpme.model.fields import WallData
from parpme.model.formula import Formula
from parpme.model.region import Region, Surroundings
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.probes import Points, look, probes
from parpme.semidiscrete.survey import WINDOWS, graded, uneven_times
from parpme.solvers.reaction import Reaction

LOOKS = 4096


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


class WallWatch:
    """The run, cut into pieces on each of which all data are straight in t to within √tolerance of their ranges.

    The data are looked at closely around the source's times.

    Attributes
    ----------
    edges
        The ends of the pieces.
    jumps
        The times just after the data jump. Automatic steps land on them, as explicit ones are blind to their own end.
    values
        The range of the walls' values that vary.
    """

    def __init__(self, plan: Plan, layout: Layout, reaction: Reaction | None) -> None:
        region, time, moments = plan.domain, plan.time, plan.problem.source_times
        interval = time.interval
        found = [] if time.is_steady else probes(plan, layout, reaction, _search_times(interval, moments))
        valued = [condition.value for condition in region.conditions.values()]
        integrated = [condition.flux for condition in region.conditions.values()]

        def survey() -> tuple[list[float], list[float], Surroundings]:
            times = np.union1d(uneven_times(*interval, LOOKS), graded(*interval, np.array(moments), 2.0))
            curves, low, high = [np.zeros((len(times), 0))], math.inf, -math.inf
            jumps, share = set[float](), math.sqrt(plan.tolerance)
            for data, points in found:
                values = look(data, points, times)
                least, most = np.fmin.reduce(values), np.fmax.reduce(values)
                if (swing := np.fmax.reduce(most - least)) > 0:
                    sizes = np.fmax(most - least, 1e-300) if data.key == "reaction" else swing
                    curves.append(np.nan_to_num(values - least) / sizes)
                    if not any(data is flux for flux in integrated):
                        jumps.update(_jumps(data, points, times, curves[-1], share))
                elif isinstance(data.given, Formula) or np.fmin.reduce(least) == np.fmax.reduce(most):
                    notices.warn(
                        f"{data.key} takes t, but was the same whenever it was sampled. "
                        "If it changes briefly, list the moments in source.times."
                    )
                if any(data is value for value in valued):
                    low, high = np.fmin.reduce(least, initial=low), np.fmax.reduce(most, initial=high)
            edges = _straight_pieces(times, np.hstack(curves), share)
            return edges, sorted(jumps), Surroundings(float(low), float(high))

        surveyed = layout.comm.on_root(survey) if found else ([*interval], [], Surroundings())
        self.edges, self.jumps, self.values = surveyed

    def longest(self, t: float) -> float:
        """The longest step from t that hides nothing: to the end of its piece, or as far as the next is long."""
        if len(self.edges) == 2:
            return math.inf
        piece = min(bisect.bisect_right(self.edges, t), len(self.edges) - 1)
        lengths = np.diff(self.edges[piece - 1 : piece + 2])
        return max(self.edges[piece] - t, float(lengths.min()))


def _search_times(interval: tuple[float, float], moments: Sequence[float] | np.ndarray) -> np.ndarray:
    """Times that meet whatever lasts 1/`WINDOWS` of the run; and some of the moments, with the times between them."""
    (start, end), listed = interval, np.array(moments[:: len(moments) // WINDOWS + 1])
    listed = np.concatenate([listed, (listed[1:] + listed[:-1]) / 2])
    return np.append(uneven_times(start, end, 3 * WINDOWS // 2), listed[(start <= listed) & (listed <= end)])


def _jumps(data: WallData, points: Points, times: np.ndarray, curves: np.ndarray, share: float) -> Iterator[float]:
    """Bisect each gap between two times over which a curve changes by more than the share, while the change holds up.

    A smooth change is halved with its gap. One that outlasts several bisections is a jump, or a steep ramp.
    """
    changes, span = np.abs(np.diff(curves, axis=0)), times[-1] - times[0]
    for k in np.flatnonzero((changes.max(axis=1) > share) & (np.diff(times) > 1e-8 * span)):
        (a, b), probe = times[k : k + 2], changes[k].argmax()
        before, after = look(data, points, times[k : k + 2])[:, probe]
        whole = abs(after - before)
        while abs(after - before) > whole / 4 and b - a > max(1e-10 * span, 1024 * math.ulp(b)):
            middle = (a + b) / 2
            value = look(data, points, np.array([middle]))[0, probe]
            if abs(value - before) > abs(after - value):
                b, after = middle, value
            else:
                a, before = middle, value
        if b - a < (times[k + 1] - times[k]) / 20:
            yield float(b)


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
