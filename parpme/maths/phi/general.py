"""A nonlinearity of which only values are known."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from parpme.errors import InputError
from parpme.maths.integration import Function, evaluate
from parpme.maths.phi.base import EPS, Elementwise, Phi, turning_points


@dataclass(frozen=True, eq=False)
class General(Phi):
    """A formula or Python function. It is only evaluated on the range that u can take.

    It remembers what it has found out, so each run makes its own.
    """

    expression: Function

    def __post_init__(self) -> None:
        for name in ("on", "regularised"):
            vars(self)[name] = functools.lru_cache(maxsize=4)(getattr(self, name))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        values = evaluate(self.expression, [u])
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"φ({u[~finite].flat[0]:g}) is not finite, and u can take that value. "
                "Define φ there; for negative u, write for example sign(u)*abs(u)^m.",
                "phi",
            )
        return values

    def on(self, low: float, high: float) -> Phi:
        sampled = Sampled(self, low, high)
        sampled.check()
        return sampled

    def regularised(self, epsilon: float, low: float, high: float) -> Phi:
        steepest = self.on(low, high).lipschitz(low, high)
        if not steepest:
            return _Bounded(self, low, high)
        count = math.ceil((high - low) / epsilon)

        def interpolant(u: np.ndarray) -> np.ndarray:
            place = (u - low) * (count / (high - low))
            piece = np.clip(np.floor(place), 0, count - 1)
            start, end = (self(np.minimum(low + (high - low) * (k / count), high)) for k in (piece, piece + 1))
            return start + (end - start) * (place - piece)

        chords = _Bounded(interpolant, low, high, epsilon)
        return chords if steepest > 4 * chords.lipschitz(low, high) else _Bounded(self, low, high)


class _Bounded(Phi):
    """A function for explicit steps, which may be evaluated from `low` to `high`."""

    def __init__(self, function: Elementwise, low: float, high: float, chord: float = 0.0) -> None:
        self._function, self._low, self._high, self.chord = function, low, high, chord

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self._function(u)

    def lipschitz(self, low: float, high: float) -> float:
        margin = 1e-3 * (self._high - self._low)  # Near equilibrium, slopes would be lost to rounding.
        window = max(low - margin, self._low), min(high + margin, self._high)
        return Sampled(self._function, *window).lipschitz(*window)


class Sampled(Phi):
    """φ on a range, with a table of its values there. Beyond the range it continues linearly."""

    def __init__(self, phi: Elementwise, low: float, high: float) -> None:
        self._phi, self._low, self._high = phi, low, high
        self._scale = max(abs(low), abs(high), 1e-290)
        small = self._scale * 2.0 ** -np.arange(8, 60)
        knots = np.concatenate([np.linspace(low, high, 2049), small, -small, [0.0]])
        self._knots = np.unique(knots[(knots >= low) & (knots <= high)])
        self._values = phi(self._knots)
        rates = np.diff(self._values) / np.diff(self._knots)
        self._end_slopes = np.maximum(rates[[0, -1]], 0) if len(rates) else np.zeros(2)
        self._noise = 64 * EPS * float(np.abs(self._values).max())

    def __call__(self, u: np.ndarray) -> np.ndarray:
        inside = np.clip(u, self._low, self._high)
        return self._phi(inside) + (u - inside) * self._end_slopes[(u > inside).astype(int)]

    def slope(self, u: np.ndarray) -> np.ndarray:
        width = 1e-8 * (np.abs(u) + 1e-3 * self._scale)
        middle = self(u)
        return np.maximum(np.maximum(self(u + width) - middle, middle - self(u - width)), 0) / width

    def lipschitz(self, low: float, high: float) -> float:
        return self._steepest

    def check(self) -> None:
        """Refuse a function that decreases or jumps."""
        drop = np.maximum.accumulate(self._values) - self._values
        # A formula such as sqrt(1 + u) - 1 has rounding errors on the scale of its terms, not its values.
        noise = self._noise + 8 * EPS
        plain = drop.max() > np.ptp(self._values) / 2 and len(np.unique(self._values)) > 100
        if drop.max() > noise or (plain and drop.max() > self._noise):
            raise InputError(
                f"φ decreases near u = {self._knots[drop.argmax()]:g}, which u can reach. "
                "It must be nondecreasing: correct it there.",
                "phi",
            )
        if self._high - self._low < 1e-6 * self._scale:
            return
        # Close in further on what has not flattened, down to neighbouring numbers; that is far, near 0.
        left, width, rise = self._zoom(self._suspects, 10)
        doubtful = (rise[-1] > 0.7 * rise[-7]) & (rise[-1] > 16 * noise)
        if doubtful.any():
            left, width, rise = self._zoom((left[doubtful], left[doubtful] + width[-1, doubtful]), 210)
            around = self._phi(np.clip(left + 1e9 * np.array([-width[-1], width[-1]]), self._low, self._high))
            # Over nine decimal places a jump keeps its height; even u^0.05 loses most of it.
            jumps = (rise[-1] > 0.7 * (around[1] - around[0])) & (rise[-1] > 16 * noise)
            if jumps.any():
                raise InputError(
                    f"φ jumps at u = {round(left[jumps.argmax()], 200) + 0:g}. "
                    "It must be continuous: spread the rise over an interval.",
                    "phi",
                )

    @functools.cached_property
    def _steepest(self) -> float:
        if len(self._knots) == 1:
            return 0.0
        _, width, rise = self._zoom(self._suspects, 6)
        rates = np.maximum(rise - self._noise, 0) / (width + 64 * EPS * self._scale)
        if (rates[-1] > 1.1 * (rise[-2] + self._noise) / np.maximum(width[-2], 1e-300)).any():
            return math.inf
        coarse = np.diff(self._phi(np.linspace(self._low, self._high, 17))).max() * 16 / (self._high - self._low)
        return float(max(rates.max(), coarse)) * (1 + 1e-6)

    @functools.cached_property
    def _suspects(self) -> tuple[np.ndarray, np.ndarray]:
        """Short intervals that are the steepest, or much steeper than their neighbours."""
        knots = np.linspace(self._low, self._high, 2049)
        rises = np.diff(self._phi(knots))
        padded = np.pad(rises, 1, mode="edge")
        standing_out = rises - np.minimum(padded[2:], padded[:-2])
        picks = np.concatenate([rises.argsort()[-2:], standing_out.argsort()[-6:]])
        return knots[picks], knots[picks + 1]

    def _zoom(self, intervals: tuple[np.ndarray, np.ndarray], levels: int) -> tuple[np.ndarray, ...]:
        """Close in on the steepest place of each interval: where it is, and the widths and rises on the way."""
        left, right = intervals
        history, rows = [], np.arange(len(left))
        for _ in range(levels):
            points = np.linspace(left, right, 33, axis=1)
            steps = np.diff(self._phi(points), axis=1)
            best = steps.argmax(axis=1)
            left, right = points[rows, best], points[rows, best + 1]
            history.append((right - left, steps[rows, best]))
        width, rise = np.array(history).transpose(1, 0, 2)
        return left, width, rise

    def inflections(self) -> np.ndarray:
        knots = np.linspace(self._low, self._high, 257)
        return turning_points(knots, np.diff(self._phi(knots)) + 256 * self._noise)

    def resolvent(self, c: float, level: float) -> Elementwise:
        knots = self._knots
        images = np.maximum.accumulate(knots + c * (self._values - level))

        def solve(w: np.ndarray) -> np.ndarray:
            side = (w > images[0]).astype(int)
            u = knots[-side] + (w - images[-side]) / (1 + c * self._end_slopes[side])
            todo = np.flatnonzero((w > images[0]) & (w < images[-1]))
            target = w[todo]
            piece = images.searchsorted(target)
            a, b, fa, fb = knots[piece - 1], knots[piece], images[piece - 1] - target, images[piece] - target
            # Regula falsi with the Illinois change; every fourth step bisects, which bounds the count.
            for iteration in range(1, 400):
                if not len(todo):
                    break
                x = b - (b - a) * (fb / (fb - fa) if iteration % 4 else 0.5)
                fx = x + c * (self._phi(np.clip(x, self._low, self._high)) - level) - target
                u[todo] = x
                crossed = (fx < 0) != (fb < 0)
                a, fa, b, fb = np.where(crossed, b, a), np.where(crossed, fb, fa / 2), x, fx
                small = EPS * (np.abs(x) + 1e-6 * self._scale)
                go = (np.abs(fx) > 2 * EPS * np.abs(target) + small) & (np.abs(b - a) > 2 * small)
                todo, target, a, b, fa, fb = (part[go] for part in (todo, target, a, b, fa, fb))
            return u

        return solve
