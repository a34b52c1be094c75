"""Operators that are functions of the Laplacian, -f(-Δ), and so need no lattice.

Each f is a complete Bernstein function: f(λ) = a λ + ∫ λ/(λ + τ) ρ(τ) dτ with a, ρ ≥ 0. So on any grid -f(-Δ_h) is a
sum of resolvents with positive factors, and has nonnegative rates as Δ_h has.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme.discretisation.integration import gauss

STEP = 0.75
"""The step of the trapezoid rule in log τ. Its relative error is about exp(-2π²/STEP), or 4e-12."""
BELOW, ABOVE = 1e-9, 1e7
"""The nodes run from the first times the least λ to the second times the largest. All beyond are lumped."""
DIRECTIONS = 96
"""The Gauss nodes of a mean over directions."""
TABLE_STEP = 0.05
"""In log λ, of the cubic spline through log f. It is right to 1e-9."""


class Resolvents(NamedTuple):
    """f(λ) ≈ slope λ + Σ weights λ/(λ + shifts)."""

    slope: float
    shifts: np.ndarray
    weights: np.ndarray

    def __call__(self, rates: np.ndarray) -> np.ndarray:
        return rates * (self.slope + (self.weights / (rates[..., None] + self.shifts)).sum(axis=-1))


@dataclass(frozen=True)
class Bernstein:
    """(μ² + λ)^(α/2) - μ^α, for the `damping` μ.

    If it is `tempered_in` some dimensions, it is the symbol of the fractional density times exp(-μ |z|) in those.
    """

    alpha: float
    damping: float = 0.0
    tempered_in: int = 0

    def resolvents(self, least: float, largest: float) -> Resolvents:
        """Its form for a range of λ."""
        s, floor = self.alpha / 2, self.damping**2
        ends = math.log(BELOW * max(least, floor)), math.log(ABOVE * max(largest, floor))
        above = np.exp(STEP * np.arange(math.floor(ends[0] / STEP), math.ceil(ends[1] / STEP) + 1))
        shifts = floor + above
        weights = STEP * math.sin(math.pi * s) / math.pi * above / shifts * self._jump(above)
        # Beyond either end the terms are a geometric series. Those above act as the Laplacian does.
        weights[0] /= 1 - weights[0] / weights[1]
        return Resolvents(weights[-1] / shifts[-1] / math.expm1((1 - s) * STEP), shifts, weights)

    def _jump(self, above: np.ndarray) -> np.ndarray:
        """Im f(-τ) over sin(πα/2), where τ lies so far above μ²."""
        if not (self.tempered_in and self.damping):
            return above ** (self.alpha / 2)
        # The mean of (√τ cos θ - μ)₊^α over all directions, over that of |cos θ|^α.
        n, root = self.tempered_in, np.sqrt(self.damping**2 + above)
        excess = above / (root + self.damping)
        if n == 1:
            return excess**self.alpha
        nodes, shares = gauss(DIRECTIONS)
        widest = np.arctan(np.sqrt(above) / self.damping)[:, None]
        angles = widest * (1 - nodes**3)  # Crowded where the integrand has its kink.
        heights = 2 * root[:, None] * np.sin((widest + angles) / 2) * np.sin(widest * nodes**3 / 2)
        integral = (heights**self.alpha * np.sin(angles) ** (n - 2) * widest) @ (3 * nodes**2 * shares)
        whole = math.gamma((self.alpha + 1) / 2) * math.gamma((n - 1) / 2) / math.gamma((n + self.alpha) / 2) / 2
        return integral / whole

    def __call__(self, rates: np.ndarray | float) -> np.ndarray:
        """f at some λ ≥ 0."""
        rates, s = np.asarray(rates, dtype=float), self.alpha / 2
        if s == 1 or not self.damping:
            return rates**s
        if not self.tempered_in:
            return self.damping**self.alpha * np.expm1(s * np.log1p(rates / self.damping**2))
        from scipy.interpolate import CubicSpline  # Late, so that local problems start without it.

        if not rates.any():
            return rates
        least, largest = rates.min(where=rates > 0, initial=np.inf), rates.max()
        logs = TABLE_STEP * np.arange(math.log(least) // TABLE_STEP - 8, math.log(largest) // TABLE_STEP + 9)
        spline = CubicSpline(logs, np.log(self.resolvents(least, largest)(np.exp(logs))))
        return np.exp(spline(np.log(np.maximum(rates, least)))) * (rates > 0)
