"""What follows from the values of the local terms: their slopes, and how far they can take u."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.terms.local.term import LocalTerm
from parpme.terms.local.total import LocalSum, not_finite

GROUPS, PER_GROUP = 8, 8
"""A survey takes f in every cell at that many groups of that many levels of u, and keeps the steepest cells of each."""
FINE_LEVELS = 2**15 + 1
"""It then looks at so many levels in those cells."""
EPOCH = 8
"""An f that may change in time is surveyed anew when t has grown by this power of 2."""


class Slopes(NamedTuple):
    """How fast f rises and falls with u on a range: over an eighth of it, and at the steepest."""

    growth: float = 0.0
    decay: float = 0.0
    steepest_growth: float = 0.0
    steepest_decay: float = 0.0


class _Survey(NamedTuple):
    """The `sites` at which f is steepest somewhere on a range, and `levels` round narrow features."""

    sites: np.ndarray
    levels: np.ndarray


class LocalTerms(LocalSum):
    """The sum f, with its extremes over all cells. Questions about a range of u are collective."""

    def __init__(self, terms: Sequence[LocalTerm], mesh: Mesh) -> None:
        super().__init__(terms, mesh)
        self._any_site = np.zeros((0, 1))  # That of a uniform f.
        # Planning a step, solving it and bounding it ask the same questions.
        self.strongest_at = functools.lru_cache(maxsize=16)(self._strongest_at)
        self.bound = functools.lru_cache(maxsize=16)(self._bound)
        self._surveyed = functools.lru_cache(maxsize=4)(self._survey)

    def _strongest(
        self, of: Callable[[Callable[[float], np.ndarray]], np.ndarray], t: float, *, may_be_undefined: bool = False
    ) -> np.ndarray:
        """The sites [:, row] at which each row is largest. The rows are made `of` a function from levels to f."""
        mesh, found, rates = self.mesh, [], self.rates_if_defined if may_be_undefined else self.rates
        if self.is_uniform:
            return self._any_site
        with mesh.comm.sharing_errors():
            for cells in mesh.chunks():
                count = len(self.places(cells))
                rows = of(lambda level, cells=cells, count=count: rates(np.full(count, level), t, cells))  # type: ignore[misc]
                rows = mesh.outside_as(-math.inf, rows, cells)
                found.append([rows.max(axis=1), *self.sites(cells.start + rows.argmax(axis=1))])
        everyone = np.array([part for parts in mesh.comm.mpi.allgather(found) for part in parts])
        return np.take_along_axis(everyone, everyone[:, :1].argmax(axis=0)[None], axis=0)[0, 1:]

    def _strongest_at(self, level: float, t: float, sign: int) -> np.ndarray:
        """The site at which f is largest at a level of u; or, with sign -1, least."""
        return self._strongest(lambda f: sign * f(level)[None], t)

    def steepest_near(self, levels: np.ndarray, share: float, t: float) -> np.ndarray:
        """The site at which f changes most, if u moves by a share of itself at one of some levels."""

        def changes(f: Callable[[float], np.ndarray]) -> np.ndarray:
            sizes = [np.abs(f(u * (1 + share)) - f(u * (1 - share))) for u in set(levels.tolist()) if u]
            return np.nan_to_num(np.fmax.reduce(sizes or [0 * f(0.0)]))[None]

        with np.errstate(invalid="ignore"):
            return self._strongest(changes, t, may_be_undefined=True)

    def extreme(self, level: float, t: float, sign: int) -> float:
        """The largest f at a level of u; or, with sign -1, the least."""
        return float(self.at_sites(np.array([level]), self.strongest_at(level, t, sign), t)[0, 0])

    def _survey(self, low: float, high: float, t: float) -> _Survey:
        """Search a range for features of f that are too narrow, in u, for the few levels that each step tries."""
        levels = np.linspace(low, high, GROUPS * PER_GROUP + 1)

        def rises(f: Callable[[float], np.ndarray]) -> np.ndarray:
            rows = []
            for first in range(0, len(levels) - 1, PER_GROUP):
                steps = np.diff([f(level) for level in levels[first : first + PER_GROUP + 1].tolist()], axis=0)
                steps[~np.isfinite(steps)] = 0.0
                rows += [steps.max(axis=0), -steps.min(axis=0)]
            return np.array(rows)

        with np.errstate(invalid="ignore", over="ignore"):
            sites = (
                self._any_site
                if self.is_uniform
                else np.unique(self._strongest(rises, t, may_be_undefined=True), axis=1)
            )
            fine = np.linspace(low, high, FINE_LEVELS)
            try:
                steps = np.diff(self.table(fine, sites, t, halvings=4), axis=0)
            except InputError:
                return _Survey(sites, np.zeros(0))
        steps = np.where(np.isfinite(steps), steps, 0.0)
        sides = (side.reshape(GROUPS, -1) for side in (steps.max(axis=1), -steps.min(axis=1)))
        marks = [
            group * len(row) + row.argmax()
            for side in sides
            for group, row in enumerate(side)
            if row.max() > 4 * np.abs(row).mean()  # A broad slope needs no mark.
        ]
        return _Survey(sites, fine[np.array([*marks, *(mark + 1 for mark in marks)], dtype=int)])

    def _survey_of(self, low: float, high: float, t: float) -> _Survey:
        """That of a slightly wider range, which serves for many steps and is the same whatever came before."""
        unit = 2.0 ** (math.frexp(high - low)[1] - 2)
        epoch = math.ldexp(math.copysign(0.5, t), math.frexp(t)[1] // EPOCH * EPOCH) if self.varies and t else 0.0
        return self._surveyed(math.floor(low / unit) * unit, math.ceil(high / unit) * unit, epoch)

    def slopes(self, low: float, high: float, t: float) -> Slopes:
        """Those on a range, at the sites where they are greatest. What rounding can explain does not count."""
        finest = max(1e4 * EPS * max(-low, high), 1e-14 * (high - low), 1e-290)
        if high - low < 8 * finest:
            return Slopes()

        def rises(f: Callable[[float], np.ndarray]) -> np.ndarray:
            differences = np.diff([f(level) for level in np.linspace(low, high, 4).tolist()], axis=0)
            return np.vstack([differences, -differences])

        survey = self._survey_of(low, high, t)
        sites = self._any_site if self.is_uniform else np.hstack([self._strongest(rises, t), survey.sites])

        def between(levels: np.ndarray, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
            values = self.at_sites(levels[::stride], sites, t)
            if not np.isfinite(values).all():
                raise not_finite(self.key, float(levels[::stride][~np.isfinite(values).all(axis=1)][0]))
            rise, noise = np.diff(values, axis=0), 8 * EPS * np.abs(values).max()
            widths = np.maximum(np.diff(levels[::stride]), finest / 256)
            return (rise.max(axis=1) - noise) / widths, (-rise.min(axis=1) - noise) / widths

        levels = np.linspace(low, high, 257)
        found = [max(float(side.max()), 0.0) for side in between(levels, 32)]
        levels = np.union1d(levels, survey.levels[(survey.levels > low) & (survey.levels < high)])
        for side, slopes in enumerate(between(levels)):
            # Close in on the steepest piece, for as long as that makes it much steeper.
            pieces, steepest = levels, found[side]
            while slopes.max() > 1.5 * steepest and np.diff(pieces)[slopes.argmax()] > finest:
                steepest, pieces = slopes.max(), np.linspace(pieces[slopes.argmax()], pieces[slopes.argmax() + 1], 257)
                slopes = between(pieces)[side]
            found.append(max(float(slopes.max()), float(steepest)))
        return Slopes(*found)

    def _bound(self, known: Range, target: float, gamma: float, t: float, sign: int) -> float:
        """The largest y, or with sign -1 the least, that solves y - γ f(y, x, t) = target at some x.

        The search begins within a `known` range, and ends early where f is undefined. It gives an infinity
        if f grows so fast that there is no solution.
        """
        start = min(max(target, known[0]), known[1])
        sites = self.strongest_at(start, t, sign)

        def excess(y: np.ndarray) -> np.ndarray:
            return y - gamma * sign * (sign * self.table(y, sites, t)).max(axis=1) - target

        if not math.isfinite(first := float(self.at_sites(np.array([start]), sites, t)[0, 0])):
            raise not_finite(self.key, start, first)
        for _ in range(8):
            root = _root(excess, start, sign)
            if self.is_uniform or root == start or not math.isfinite(root):
                break
            sites = np.hstack([sites, self.strongest_at(root, t, sign)])
            values = sign * self.table(np.array([root]), sites, t)[0]
            if values[-1] <= values[:-1].max():
                break
        return root

    def check_reach(self, reach: Range, rho: Range, gamma: float, t: float) -> None:
        """Refuse a reach that has ended early because f is undefined beyond it."""
        for end, target, sign in zip(reach, rho, (-1, 1)):
            short = sign * (target + gamma * self.extreme(end, t, sign) - end)
            if short > 1e-6 * (abs(end) + abs(target)):
                raise not_finite(self.key, end + sign * short)


def _root(excess: Callable[[np.ndarray], np.ndarray], start: float, side: int) -> float:
    """The first root of an increasing function from `start` on, rounded to a `side`; or where the function ends."""
    first = float(excess(np.array([start]))[0])
    if first == 0:
        return start
    way = -math.copysign(1, first)
    with np.errstate(over="ignore", invalid="ignore"):
        distances = abs(first) * 2.0 ** np.arange(-24, 5)
        # Many reactions end at 0, or have a pole just beyond it.
        distances = np.union1d(distances, [abs(start)] if 0 < -way * start < distances[-1] else [])
        near, points = start, start + way * distances
        for _ in range(12):
            values = way * excess(points)
            if (values < 0).all():
                return way * math.inf
            k = int((values < 0).argmin())
            near, far, is_defined = float(points[k - 1]) if k else near, float(points[k]), values[k] >= 0
            if values[k] == 0:
                return far
            if abs(far - near) <= max(1e-9 * min(abs(far - start), abs(far)), 4 * math.ulp(far)):
                break
            points = np.linspace(near, far, 129)[1:]
    return far if is_defined and way == side else near
