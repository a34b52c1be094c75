"""Porous medium and fast diffusion."""

import math
from dataclasses import dataclass

import numpy as np

from parpme.errors import InputError
from parpme.model.checks import number
from parpme.model.phi.base import ClosedForm, Elementwise, Factor, Phi

_CLOSED_FORMS: dict[float, ClosedForm] = {
    1: ClosedForm(solid=1.0, liquid=1.0),
    2: ClosedForm(square=1.0),
    3: ClosedForm(cube=1.0),
    4: ClosedForm(quartic=1.0),
}


def _power(size: float, exponent: float) -> float:
    """The power of one number, which is infinite where Python's would raise."""
    try:
        return float(size) ** float(exponent)
    except (OverflowError, ZeroDivisionError):
        return math.inf


@dataclass(frozen=True)
class Power(Phi):
    """φ(u) = sign(u) abs(u)^m.

    Parameters
    ----------
    m
        Any exponent above 0. m > 1 gives the porous medium equation, and m < 1 fast diffusion.

    Examples
    --------
    >>> print(pm.Power(2)(np.array([-3.0, 2.0])))
    [-9.  4.]
    """

    m: float

    def __post_init__(self) -> None:
        if self.m == 0:
            raise InputError("with m = 0, φ jumps at u = 0. Give m above 0.", "m")
        number("m", self.m, above=0)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        if self.m == 2:
            return u * np.abs(u)
        with np.errstate(over="ignore"):
            return np.copysign(np.abs(u) ** float(self.m), u)

    def at(self, u: float) -> float:
        return super().at(u) if u else 0.0

    def slope(self, u: np.ndarray) -> np.ndarray:
        if self.m == 2:
            return np.abs(u + u)
        with np.errstate(divide="ignore", over="ignore"):
            return self.m * np.abs(u) ** (self.m - 1.0)

    def lipschitz(self, low: float, high: float) -> float:
        steepest_at = max(-low, high) if self.m > 1 else abs(min(max(0.0, low), high))
        return self.m * _power(steepest_at, self.m - 1.0)

    def resolvent(self, c: Factor, level: float) -> Elementwise:
        def solve(w: np.ndarray) -> np.ndarray:
            w = w + c * level if level else w
            if self.m == 1:
                return w / (1 + c)
            if self.m == 2:
                return w / (0.5 + np.sqrt(0.25 + c * np.abs(w)))
            if self.m == 0.5:
                root = w / (c / 2 + np.sqrt(c * c / 4 + np.abs(w)))
                return root * np.abs(root)
            return w * self._share(np.abs(w), c)

        return solve

    def _share(self, w: np.ndarray, c: Factor) -> np.ndarray:
        """u/w = exp(y), where log(exp(y) + exp(k + m y)) = 0.

        In logarithms the equation is convex and nearly linear at every scale, so Newton's method
        descends to the root in a few steps.
        """
        m = self.m
        k = np.log(c) + (m - 1) * np.log(np.maximum(w, 1e-300))
        y = np.minimum(0.0, -k / m)
        for _ in range(60):
            first, second = np.exp(y), np.exp(k + m * y)
            total = first + second
            change = total * np.log(total) / (first + m * second)
            y -= change
            if not np.abs(change).max(initial=0) * max(m, 1) > 1e-8:
                break
        return np.exp(y)

    def inflections(self) -> np.ndarray:
        return np.zeros(int(self.m > 1))

    def regularised(self, epsilon: float, low: float, high: float) -> Phi:
        return self if self.m >= 1 else _Chorded(self.m, epsilon)

    @property
    def closed_form(self) -> ClosedForm:
        return _CLOSED_FORMS.get(self.m) or ClosedForm(exponent=self.m - 1.0)


@dataclass(frozen=True)
class _Chorded(Phi):
    """Fast diffusion with its chord on [-ε, ε]."""

    m: float
    chord: float

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return u * np.maximum(np.abs(u), self.chord) ** (self.m - 1)

    def lipschitz(self, low: float, high: float) -> float:
        nearest = abs(min(max(0.0, low), high))
        return self.chord ** (self.m - 1) if nearest < self.chord else self.m * nearest ** (self.m - 1)

    @property
    def closed_form(self) -> ClosedForm:
        return ClosedForm(exponent=self.m - 1.0, chord=float(self.chord))
