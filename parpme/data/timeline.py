"""A first look at the walls' data over the whole run, so that no step passes over what they do in time."""

import bisect
import math
from collections.abc import Iterator, Sequence

import numpy as np

from parpme import notices
from parpme.data.probes import REACH, Points, look, probes
from parpme.data.setting import Setting
from parpme.data.survey import WINDOWS, graded, uneven_times
from parpme.discretisation.geometry import EDGE, WALLS
from parpme.mesh.mesh import Mesh
from parpme.model.formula import Formula
from parpme.model.region import BoundaryRange, Region
from parpme.model.searched import at_most, events, pulses
from parpme.model.signal import Signal

LOOKS = 4096
"""Times at which the data are looked at, spread over the run."""
MOST_PULSES = 10_000
"""The most pulses, of those that a search has found, that are looked at too."""


def warn_of_idle_walls(region: Region, mesh: Mesh) -> None:
    """Warn of a wall that has been given a condition of its own, and touches no cell. Collective."""
    if region.domain is None or not region.has_shape:
        return
    with mesh.comm.sharing_errors():
        walls = np.concatenate([mesh.geometry.cuts(mesh.geometry.step(*way)).walls for way in mesh.geometry.directions])
    counts = mesh.comm.sum_array(np.bincount(walls, minlength=len(WALLS)))
    tables = {name: table for name, (table, _) in region.domain.conditions(mesh.dimension).items()}
    for table in region.domain.given():
        if not any(counts[WALLS.index(name)] for name in tables if tables[name] == table):
            notices.warn(
                f"domain.{table} has no effect, as no cell lies at that wall. Check the shape against the box."
            )


class Timeline:
    """The run, cut into pieces on each of which all data are straight in t to within √tolerance of their ranges.

    The data are looked at closely around the source's times.

    Attributes
    ----------
    edges
        The ends of the pieces.
    jumps
        The times just after the data jump. Automatic steps land on both sides of them.
    values
        The range of the walls' values that vary.
    events
        The times that a search of the formulas has found.
    times
        A few at which the data are worth a closer look in space.
    """

    def __init__(self, setting: Setting, mesh: Mesh) -> None:
        interval, moments = setting.time.interval, np.array(setting.problem.source_times)
        self.edges, self.events, self.values = [*interval], np.zeros(0), BoundaryRange()
        self.jumps: list[float] = []
        self.times = [interval[0]]
        if setting.time.is_steady:
            return
        self.events = _events(setting)
        brief = pulses(self.events, interval)
        if len(brief) > MOST_PULSES:
            notices.warn("the walls' data or the reaction have too many brief pulses to follow. Give their mean.")
            brief = at_most(MOST_PULSES, brief)
        if found := probes(setting, mesh, _search_times(interval, moments), at_most(WINDOWS, brief)):
            self.edges, self.jumps, self.values = mesh.comm.on_root(lambda: _survey(setting, found, brief))
        for some in (uneven_times(*interval, 3), brief[:, 1], (moments[1:] + moments[:-1]) / 2, moments):
            self.times += [t for t in at_most(4, some).tolist() if interval[0] < t < interval[1]]

    def longest(self, t: float) -> float:
        """The longest step from t that hides nothing: to the end of its piece, or as far as the next is long."""
        if len(self.edges) == 2:
            return math.inf
        piece = min(bisect.bisect_right(self.edges, t), len(self.edges) - 1)
        lengths = np.diff(self.edges[piece - 1 : piece + 2])
        return max(self.edges[piece] - t, float(lengths.min()))


def _events(setting: Setting) -> np.ndarray:
    """Those of all the formulas on walls, outside the box and in the reaction."""
    grid, interval = setting.region.grid, setting.time.interval
    margin = 0.0 if setting.problem.operator.is_local else REACH * np.subtract(grid.upper, grid.lower)
    found = [
        events("reaction", setting.problem.reaction, ([-math.inf, *grid.lower], [math.inf, *grid.upper]), interval)
    ]
    for wall, condition in setting.region.conditions.items():
        lower, upper = np.array(grid.lower) - margin, np.array(grid.upper) + margin
        if wall < EDGE and setting.problem.operator.is_local:
            lower[wall // 2] = upper[wall // 2] = (lower, upper)[wall % 2][wall // 2]
        found += [events(data.key, data.given, ([*lower], [*upper]), interval) for data in condition if data]
    return np.unique(np.concatenate(found))


def _survey(
    setting: Setting, found: list[tuple[Signal, Points]], brief: np.ndarray
) -> tuple[list[float], list[float], BoundaryRange]:
    """The edges, the jumps and the range of the values, from looks at some probes: across the run, and in pulses."""
    interval, conditions, share = (
        setting.time.interval,
        setting.region.conditions.values(),
        math.sqrt(setting.tolerance),
    )
    close = graded(*interval, np.array(setting.problem.source_times), 2.0)
    times = np.unique(np.concatenate([uneven_times(*interval, LOOKS), close, brief.ravel()]))
    curves, jumps, low, high = [np.zeros((len(times), 0))], set[float](), math.inf, -math.inf
    for data, points in found:
        values, is_flux = look(data, points, times), any(data is condition.flux for condition in conditions)
        least, most = np.fmin.reduce(values), np.fmax.reduce(values)
        if (swing := np.fmax.reduce(most - least)) > 0:
            sizes = np.fmax(most - least, 1e-300) if data.key == "reaction" else swing
            curves.append(np.nan_to_num(values - least) / sizes)
            if not is_flux:
                jumps.update(_jumps(data, points, times, curves[-1], share))
                _warn_if_stepped_over(setting, data.key, times, curves[-1])
        elif is_flux and isinstance(data.given, Formula):  # It may act between the probes, and is found there.
            curves.append(np.isin(times, brief[:, 1])[:, None] * 1.0)
        elif isinstance(data.given, Formula) or np.fmin.reduce(least) == np.fmax.reduce(most):
            notices.warn(
                f"{data.key} takes t, but was the same whenever it was sampled. "
                "If it changes briefly, list the moments in source.times."
            )
        if any(data is condition.value for condition in conditions):
            low, high = np.fmin.reduce(least, initial=low), np.fmax.reduce(most, initial=high)
    return _straight_pieces(times, np.hstack(curves), share), sorted(jumps), BoundaryRange(float(low), float(high))


def _warn_if_stepped_over(setting: Setting, key: str, times: np.ndarray, curves: np.ndarray) -> None:
    """Warn if data that are taken at the ends of given steps go through much of their range and back within one."""
    if setting.time.grid is not None:
        steps = np.searchsorted(setting.time.grid, times)
    elif length := setting.time.fixed_step(setting.region.grid.h):
        steps = np.ceil((times - times[0]) / length)
    else:
        return
    firsts = np.flatnonzero(np.diff(steps, prepend=-1))
    ends = curves[(firsts - 1).clip(0)], curves[np.append(firsts[1:], len(times) - 1)]
    above = np.maximum.reduceat(curves, firsts) - np.maximum(*ends)
    below = np.minimum(*ends) - np.minimum.reduceat(curves, firsts)
    if max(above.max(), below.max()) > 0.5:
        notices.warn(
            f"{key} has a pulse or a cycle within one of the given steps, which take it only at their ends. "
            'Shorten them, or use step = "auto".'
        )


def _search_times(interval: tuple[float, float], moments: Sequence[float] | np.ndarray) -> np.ndarray:
    """Times that meet whatever lasts 1/`WINDOWS` of the run; and some of the moments, with the times between them."""
    (start, end), listed = interval, np.array(moments[:: len(moments) // WINDOWS + 1])
    listed = np.concatenate([listed, (listed[1:] + listed[:-1]) / 2])
    return np.append(uneven_times(start, end, 3 * WINDOWS // 2), listed[(start <= listed) & (listed <= end)])


def _jumps(data: Signal, points: Points, times: np.ndarray, curves: np.ndarray, share: float) -> Iterator[float]:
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
