"""A reaction f(u, x, t) on a rank's block: its values, its slopes, and how far it can take u.

Only values are asked of the user's function, and only at or near those that u takes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parpme.discretisation.integration import Function, broadcasting, evaluate
from parpme.distributed.layout import Layout
from parpme.errors import InputError, under
from parpme.model.fields import takes
from parpme.model.formula import Formula
from parpme.model.grid import AXES
from parpme.model.phi.base import EPS
from parpme.model.region import Range

Cells = slice | np.ndarray
GROUPS, PER_GROUP = 8, 8
"""A survey takes f in every cell at that many groups of that many levels of u, and keeps the steepest cells of each."""
FINE_LEVELS = 2**15 + 1
"""It then looks at so many levels in those cells."""
EPOCH = 8
"""A reaction that may change in time is surveyed anew when t has grown by this power of 2."""


class Slopes(NamedTuple):
    """How fast f rises and falls with u on a range: over an eighth of it, and at the steepest."""

    growth: float = 0.0
    decay: float = 0.0
    steepest_growth: float = 0.0
    steepest_decay: float = 0.0


class _Survey(NamedTuple):
    """The `points` (axis, point) at which f is steepest somewhere on a range, and `levels` round narrow features."""

    points: np.ndarray
    levels: np.ndarray


class Reaction:
    """A function of (u) or of (u, x, ..., t), at the cell centres. Methods that take no cells are collective.

    Attributes
    ----------
    varies
        Whether it may depend on t.
    """

    def __init__(self, function: Function, layout: Layout) -> None:
        self.function, self._layout, self._of_u_alone = function, layout, takes(function, 1)
        uses = function.uses if isinstance(function, Formula) else {"u"} if self._of_u_alone else {"r", "t"}
        self.varies, self.is_uniform = "t" in uses, not uses & {*AXES, "r"}
        geometry = layout.geometry
        self._points = [] if self.is_uniform else geometry.frame.points(geometry.indices_of(np.arange(layout.size)))
        for x in self._points:
            x.flags.writeable = False
        self._direct = broadcasting(lambda *arguments: function(*arguments))  # Spares it copies of the coordinates.
        # Planning a step, solving it and bounding it ask the same questions.
        self.strongest_at = functools.lru_cache(maxsize=16)(self._strongest_at)
        self.bound = functools.lru_cache(maxsize=16)(self._bound)
        self._surveyed = functools.lru_cache(maxsize=4)(self._survey)
        self._nowhere = np.zeros((layout.dimension, 1))

    def call(self, u: np.ndarray, points: Sequence[np.ndarray] | np.ndarray, t: float) -> np.ndarray:
        """The values, finite or not."""
        arguments = [u.copy(), *([] if self._of_u_alone else points)]  # The function may change u in place.
        function = self._direct if all(x.shape == u.shape for x in arguments) else self.function
        with under("reaction"):
            return evaluate(function, arguments, *[t] * (not self._of_u_alone))

    def numbers(self, cells: slice) -> np.ndarray:
        """The places of some cells in a field."""
        return np.arange(*cells.indices(self._layout.size))

    def rates(self, u: np.ndarray, t: float, cells: Cells) -> np.ndarray:
        """f for values of u in some cells; 0 outside the domain."""
        points = [x[cells] for x in self._points] or self._nowhere
        values = self._layout.outside_as(0.0, self.call(u, points, t), cells)
        if not math.isfinite(values.sum()) and not (finite := np.isfinite(values)).all():
            raise not_finite(float(np.broadcast_to(u, finite.shape)[~finite][0]))
        return values

    def rates_if_defined(self, u: np.ndarray, t: float, cells: Cells) -> np.ndarray:
        """f for values that u may never take; not finite where it is undefined, and in all cells if it raises."""
        try:
            return self.call(u, [x[cells] for x in self._points] or self._nowhere, t)
        except Exception:
            return np.full(len(u), math.nan)

    def fill(self, u: np.ndarray, t: float, factor: float, out: np.ndarray, where: np.ndarray | None = None) -> float:
        """Set a field to factor f(u), perhaps only `where` flags say and else to 0, and return its sum."""
        layout = self._layout
        with layout.comm.sharing_errors():
            for cells in layout.chunks():
                inside = u[cells] if layout.inside is None else np.nan_to_num(u[cells], nan=np.fmax.reduce(u[cells]))
                np.multiply(self.rates(inside, t, cells), factor, out=out[cells])
        if where is not None:
            out *= where
        return layout.comm.sum(out.sum())[0]

    def check_cell_by_cell(self, values: Range, t: float) -> None:
        """Refuse a function whose value in a cell depends on other cells, as far as it shows on a range of u."""
        if isinstance(self.function, Formula):
            return
        low, high = values
        high = high if low < high else low + (abs(low) or 1.0) / 16
        with self._layout.comm.sharing_errors():
            for cells in self._layout.chunks():
                numbers = np.resize(self.numbers(cells), max(len(self.numbers(cells)), 8))
                u = low + (high - low) * (np.arange(len(numbers)) * math.sqrt(2) % 1)
                whole, apart, order = self.rates_if_defined(u, t, numbers), np.empty(len(u)), u.argsort()
                for some in np.split(order, [1, len(u) // 3]):
                    apart[some] = self.rates_if_defined(u[some], t, numbers[some])
                known = np.isfinite(whole) & np.isfinite(apart)
                if np.abs(whole[known] - apart[known]).max(initial=0) > 1e-9 * np.abs(whole[known]).max(initial=0):
                    raise InputError(
                        "the value in a cell depends on which other cells the function is given, as it does with "
                        "u.sum(), u.mean(), np.gradient(u) or random numbers. It is called on changing batches of "
                        "cells, so make it work element by element.",
                        "reaction",
                    )

    def _strongest(
        self, of: Callable[[Callable[[float], np.ndarray]], np.ndarray], t: float, *, may_be_undefined: bool = False
    ) -> np.ndarray:
        """The points (axis, row) at which each row is largest. The rows are made `of` a function from levels to f."""
        layout, found, rates = self._layout, [], self.rates_if_defined if may_be_undefined else self.rates
        if self.is_uniform:
            return self._nowhere
        with layout.comm.sharing_errors():
            for cells in layout.chunks():
                count = len(self._points[0][cells])
                rows = of(lambda level, cells=cells, count=count: rates(np.full(count, level), t, cells))  # type: ignore[misc]
                rows = layout.outside_as(-math.inf, rows, cells)
                found.append([rows.max(axis=1), *(x[cells][rows.argmax(axis=1)] for x in self._points)])
        everyone = np.array([part for parts in layout.comm.mpi.allgather(found) for part in parts])
        return np.take_along_axis(everyone, everyone[:, :1].argmax(axis=0)[None], axis=0)[0, 1:]

    def _strongest_at(self, level: float, t: float, sign: int) -> np.ndarray:
        """The point (axis, 1) at which f is largest at a level of u; or, with sign -1, least."""
        return self._strongest(lambda f: sign * f(level)[None], t)

    def steepest_near(self, levels: np.ndarray, share: float, t: float) -> np.ndarray:
        """The point (axis, 1) at which f changes most, if u moves by a share of itself at one of some levels."""

        def changes(f: Callable[[float], np.ndarray]) -> np.ndarray:
            sizes = [np.abs(f(u * (1 + share)) - f(u * (1 - share))) for u in set(levels.tolist()) if u]
            return np.nan_to_num(np.fmax.reduce(sizes or [0 * f(0.0)]))[None]

        with np.errstate(invalid="ignore"):
            return self._strongest(changes, t, may_be_undefined=True)

    def table(self, levels: np.ndarray, points: np.ndarray, t: float, halvings: float = math.inf) -> np.ndarray:
        """f[level, point], with NaN where it is undefined. Some levels may lie where u never gets.

        If the function raises, the levels are halved up to so often, to find those at which it does not.
        """
        try:
            return self.call(levels[:, None], points[:, None], t)
        except InputError:
            raise
        except Exception:
            if len(levels) == 1 or not halvings:
                return np.full((len(levels), points.shape[1]), math.nan)
            return np.vstack([self.table(half, points, t, halvings - 1) for half in np.array_split(levels, 2)])

    def extreme(self, level: float, t: float, sign: int) -> float:
        """The largest f at a level of u; or, with sign -1, the least."""
        return float(self.call(np.array([level]), self.strongest_at(level, t, sign), t)[0])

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
            points = np.unique(self._strongest(rises, t, may_be_undefined=True), axis=1)
            fine = np.linspace(low, high, FINE_LEVELS)
            try:
                steps = np.diff(self.table(fine, points, t, halvings=4), axis=0)
            except InputError:
                return _Survey(points, np.zeros(0))
        steps = np.where(np.isfinite(steps), steps, 0.0)
        sides = (side.reshape(GROUPS, -1) for side in (steps.max(axis=1), -steps.min(axis=1)))
        marks = [
            group * len(row) + row.argmax()
            for side in sides
            for group, row in enumerate(side)
            if row.max() > 4 * np.abs(row).mean()  # A broad slope needs no mark.
        ]
        return _Survey(points, fine[np.array([*marks, *(mark + 1 for mark in marks)], dtype=int)])

    def _survey_of(self, low: float, high: float, t: float) -> _Survey:
        """That of a slightly wider range, which serves for many steps and is the same whatever came before."""
        unit = 2.0 ** (math.frexp(high - low)[1] - 2)
        epoch = math.ldexp(math.copysign(0.5, t), math.frexp(t)[1] // EPOCH * EPOCH) if self.varies and t else 0.0
        return self._surveyed(math.floor(low / unit) * unit, math.ceil(high / unit) * unit, epoch)

    def slopes(self, low: float, high: float, t: float) -> Slopes:
        """Those on a range, at the points where they are greatest. What rounding can explain does not count."""
        finest = max(1e4 * EPS * max(-low, high), 1e-14 * (high - low), 1e-290)
        if high - low < 8 * finest:
            return Slopes()

        def rises(f: Callable[[float], np.ndarray]) -> np.ndarray:
            differences = np.diff([f(level) for level in np.linspace(low, high, 4).tolist()], axis=0)
            return np.vstack([differences, -differences])

        survey = self._survey_of(low, high, t)
        points = self._nowhere if self.is_uniform else np.hstack([self._strongest(rises, t), survey.points])

        def between(levels: np.ndarray, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
            values = self.call(levels[::stride, None], points[:, None], t)
            if not np.isfinite(values).all():
                raise not_finite(float(levels[::stride][~np.isfinite(values).all(axis=1)][0]))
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
        points = self.strongest_at(start, t, sign)

        def excess(y: np.ndarray) -> np.ndarray:
            return y - gamma * sign * (sign * self.table(y, points, t)).max(axis=1) - target

        if not math.isfinite(first := float(self.call(np.array([start]), points, t)[0])):
            raise not_finite(start, first)
        for _ in range(8):
            root = _root(excess, start, sign)
            if self.is_uniform or root == start or not math.isfinite(root):
                break
            points = np.hstack([points, self.strongest_at(root, t, sign)])
            values = sign * self.table(np.array([root]), points, t)[0]
            if values[-1] <= values[:-1].max():
                break
        return root

    def reach(self, known: Range, rho: Range, gamma: float, t: float) -> Range:
        """The range of the solutions of u - γ f(u) = ρ, for ρ in a range."""
        low, high = self.bound(known, rho[0], gamma, t, -1), self.bound(known, rho[1], gamma, t, 1)
        return min(low, high), max(low, high)

    def check_reach(self, reach: Range, rho: Range, gamma: float, t: float) -> None:
        """Refuse a reach that has ended early because f is undefined beyond it."""
        for end, target, sign in zip(reach, rho, (-1, 1)):
            short = sign * (target + gamma * self.extreme(end, t, sign) - end)
            if short > 1e-6 * (abs(end) + abs(target)):
                raise not_finite(end + sign * short)


def not_finite(u: float, value: float = math.nan) -> InputError:
    """The error for a reaction that is undefined where it is needed."""
    return InputError(
        f"f({u:g}) is {value}, and u can take that value. Define f there; for negative u, write for example "
        "max(u, 0)^p.",
        "reaction",
    )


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
