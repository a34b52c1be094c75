"""What the schemes need to know about a nonlinearity."""

from collections.abc import Callable

import numpy as np

EPS = float(np.finfo(float).eps)
Elementwise = Callable[[np.ndarray], np.ndarray]


class Phi:
    """A continuous nondecreasing function. Where a method takes `low` and `high`, u stays between them."""

    chord = 0.0
    """For a φ^h that differs from φ, the width of its chords."""

    def __call__(self, u: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def at(self, u: float) -> float:
        """The value at one point."""
        return float(self(np.array([u], dtype=float))[0])

    def slope(self, u: np.ndarray) -> np.ndarray:
        """The derivative, possibly infinite. At a kink the larger one, which lets Newton's method leave it."""
        raise NotImplementedError

    def lipschitz(self, low: float, high: float) -> float:
        """The largest slope."""
        raise NotImplementedError

    def resolvent(self, c: float, level: float) -> Elementwise:
        """The map from w to the u with u + c (φ(u) - level) = w."""
        raise NotImplementedError

    def inflections(self) -> np.ndarray:
        """Values of u, in order, where φ is much flatter, or much steeper, than on both sides."""
        return np.zeros(0)

    def on(self, low: float, high: float) -> "Phi":
        """The same function on that range, checked, and safe to evaluate beyond it."""
        return self

    def regularised(self, epsilon: float, low: float, high: float) -> "Phi":
        """φ^h: this function if it is Lipschitz, else one with chords of width ε in its place."""
        return self

    @property
    def coefficients(self) -> tuple[float, ...] | None:
        """(a, b, k, p, q, r) if φ(u) = a min(u, 0) + b max(u - k, 0) + u |u| (p + q |u| + r u²).

        Compiled kernels evaluate this form themselves.
        """
        return None


def turning_points(knots: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The middles of the marked valleys and peaks of the slopes between knots."""
    return np.union1d(_valleys(knots, slopes), _valleys(knots, 1 / np.maximum(slopes, 1e-300)))


def _valleys(knots: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The middle of each valley that is less than half as high as its sides."""
    found, peak, bottom = [], -np.inf, None
    for i, slope in enumerate(slopes.tolist()):
        if bottom is not None and slope > 2 * slopes[bottom]:
            level = bottom + np.flatnonzero(slopes[bottom:i] <= slopes[bottom])[-1]
            found.append((knots[bottom] + knots[level + 1]) / 2)
            peak, bottom = slope, None
        elif slope < (peak / 2 if bottom is None else slopes[bottom]):
            bottom = i
        peak = max(peak, slope)
    return np.array(found)
