"""What can be found out about a nonlinearity from its values on a range: slopes, faults, and its resolvent.

Nothing here depends on the units or the zero of u or φ, except through the rounding of the values, which
is measured.
"""

import functools
import math
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from parpme.errors import InputError
from parpme.model.phi.base import EPS, Elementwise, Factor, Phi, turning_points
from parpme.model.phi.inverse import resolvent

Intervals = tuple[np.ndarray, np.ndarray]
"""Left and right ends."""


class Sampled(Phi):
    """φ on a range, with a table of its values there. Beyond the range it continues linearly.

    `resolution` is the change in u that the rounding of φ can hide; it is at least the rounding of u.
    """

    def __init__(
        self, phi: Elementwise, low: float, high: float, resolution: float = 0.0, kinks: ArrayLike = ()
    ) -> None:
        self._phi, self._low, self._high = phi, low, high
        self.resolution = max(resolution, EPS * abs(low), EPS * abs(high), 1e-300)
        self._even = np.linspace(low, high, 2049)
        # Floating-point numbers crowd towards 0, so a root there takes more knots to bracket closely.
        small = (high - low) * 2.0 ** -np.append(np.arange(8, 60), np.arange(60, 1000, 4))
        knots = np.concatenate([self._even, small, -small, [0.0], np.asarray(kinks)])
        self.knots = np.unique(knots[(knots >= low) & (knots <= high)])
        self._values = phi(self.knots)
        self._rise = float(np.ptp(self._values))
        self.noise = EPS * float(np.abs(self._values).max()) + self.resolution * self._mean_slope
        ends = phi(self._even[[0, 1, -2, -1]])
        self._end_slopes = np.maximum(ends[1::2] - ends[::2], 0) * 2048 / (high - low) if low < high else np.zeros(2)

    @staticmethod
    def checked(phi: Elementwise, low: float, high: float) -> "Sampled":
        """φ on a range, with its resolution measured. Refuses a function that decreases or jumps there."""
        plain = Sampled(phi, low, high)
        sampled = Sampled(phi, low, high, plain._grain() / plain._mean_slope) if plain._rise else plain
        sampled._refuse_drops()
        sampled._refuse_jumps()
        return sampled

    @property
    def _mean_slope(self) -> float:
        return self._rise / (self._high - self._low) if self._rise else 0.0

    def __call__(self, u: np.ndarray) -> np.ndarray:
        inside = np.clip(u, self._low, self._high)
        return self._phi(inside) + (u - inside) * self._end_slopes[(u > inside).astype(int)]

    def about(self, centre: float, low: float, high: float) -> Phi:
        """Sampled anew, on a range that is kept wide enough for φ to rise well above its rounding."""
        margin = max(1e6 * self.resolution - (high - low), 0.0)
        window = max(low - margin, self._low), min(high + margin, self._high)
        near = self if window == (self._low, self._high) else Sampled(self._phi, *window, self.resolution)
        return Phi.about(near, centre, low, high)

    def slope(self, u: np.ndarray) -> np.ndarray:
        # Far above the resolution and far below the range. Newton's method needs only a few digits.
        width = self.resolution ** (2 / 3) * max(self._high - self._low, 64 * self.resolution) ** (1 / 3)
        left, middle, right = u - width, self(u), u + width
        with np.errstate(divide="ignore", invalid="ignore"):  # Far outside the range, the width may be lost.
            quotients = np.fmax((self(right) - middle) / (right - u), (middle - self(left)) / (u - left))
        return np.fmax(quotients, 0)

    def lipschitz(self, low: float, high: float) -> float:
        return self._steepest

    def inflections(self) -> np.ndarray:
        knots = self._even[::8]
        return turning_points(knots, np.diff(self._phi(knots)) + 2048 * self.noise)

    def resolvent(self, c: Factor, level: float) -> Elementwise:
        table = np.maximum.accumulate(self._values) - level
        return resolvent([lambda u: self._phi(u) - level], [c], self.knots, [table], [self._end_slopes])

    def _grain(self) -> float:
        """The steps in which the computed φ rises.

        A formula such as sqrt(1 + u) - 1 is rounded on the scale of its terms, not of its values. Closing
        in on the steepest place of an interval finds such a step. Unlike jumps, they are found in many
        intervals, and are small.
        """
        ends = self._even[::128]
        _, _, rise = self._zoom((ends[:-1], ends[1:]), 11)
        rising = np.sort(rise[-1][rise[0] > 0])
        grain = float(rising[len(rising) // 4]) if len(rising) >= 4 else 0.0
        return max(grain if grain < 1e-2 * self._rise else 0.0, EPS * float(np.abs(self._values).max()))

    def _refuse_drops(self) -> None:
        drop = np.maximum.accumulate(self._values) - self._values
        if drop.max() > 64 * self.noise + 1e-9 * self._rise:
            raise InputError(
                f"φ decreases near u = {self.knots[drop.argmax()]:g}, which u can reach. "
                "It must be nondecreasing: correct it there.",
                "phi",
            )

    def _refuse_jumps(self) -> None:
        # Close in further on what has not flattened, down to neighbouring numbers; that is far, near 0.
        least = 1024 * self.noise + 1e-9 * self._rise
        left, width, rise = self._zoom(self._suspects, 10)
        doubtful = (rise[-1] > 0.7 * rise[-7]) & (rise[-1] > least)
        if not doubtful.any():
            return
        left, width, rise = self._zoom((left[doubtful], left[doubtful] + width[-1, doubtful]), 210)
        wider = self._phi(np.clip(left + 1e9 * np.array([-width[-1], width[-1]]), self._low, self._high))
        # Over nine decimal places a jump keeps its height; even u^0.05 loses most of it.
        visible = 1e9 * width[-1] < self._high - self._low
        jumps = (rise[-1] > 0.7 * (wider[1] - wider[0])) & (rise[-1] > least) & visible
        # A rise in the range's last rounding may also be a kink, as that of max(u - 273.15 - 0.1, 0) at 273.25.
        with suppress(Exception):  # φ need not be defined beyond the range.
            wider = self._phi(left[jumps] + 1e9 * np.array([-width[-1, jumps], width[-1, jumps]]))
            jumps[jumps] = rise[-1, jumps] > 1e-3 * (wider[1] - wider[0])
        if jumps.any():
            raise InputError(
                f"φ jumps at u = {round(left[jumps.argmax()], 200) + 0:g}. "
                "It must be continuous: spread the rise over an interval.",
                "phi",
            )

    @functools.cached_property
    def _steepest(self) -> float:
        """The largest slope, from ever shorter chords while they rise above the rounding."""
        if not self._rise:
            return 0.0
        _, widths, rises = self._zoom(self._suspects, 6)
        for stride in (1, 32):
            knots = self._even[::stride]
            widths = np.vstack([np.full(widths.shape[1], knots[1] - knots[0]), widths])
            rises = np.vstack([np.full(rises.shape[1], np.diff(self._phi(knots)).max()), rises])
        resolved = (rises > 800 * self.noise) & (widths > 100 * self.resolution)
        rates = np.where(resolved, rises / np.maximum(widths, 1e-300), 0.0).max(axis=1)
        rates = np.maximum.accumulate(np.append(self._mean_slope, rates[resolved.any(axis=1)]))
        # While the chords still steepen there is no telling; a Lipschitz function's have settled.
        if len(rates) > 3 and rates[-1] > 1.1 * rates[-2]:
            return math.inf
        return float(rates[-1] + (rates[-1] - rates[-2]) / 8 if len(rates) > 1 else rates[0]) * (1 + 1e-6)

    @functools.cached_property
    def _suspects(self) -> Intervals:
        """Short intervals that are the steepest, or much steeper than their neighbours."""
        rises = np.diff(self._phi(self._even))
        padded = np.pad(rises, 1, mode="edge")
        standing_out = rises - np.minimum(padded[2:], padded[:-2])
        picks = np.concatenate([rises.argsort()[-2:], standing_out.argsort()[-6:]])
        return self._even[picks], self._even[picks + 1]

    def _zoom(self, intervals: Intervals, levels: int) -> tuple[np.ndarray, ...]:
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
