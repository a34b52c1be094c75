"""Weights of m^α - (m² - Δ_h)^(α/2), and so of -(-Δ_h)^(α/2), from the discrete heat kernel.

ω_β = ∫ G(β, t) exp(-m²h²t) t^(-1-α/2) dt / (h^α |Γ(-α/2)|), by the trapezoid rule in log t. G is a
product of one row for each axis, so a block of weights is a sum of outer products.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ive

from parpme.discretisation.weights.base import ENDLESS, Offsets, Weights, clear_origin, shape_of

SPACING = 0.25
NODES = 421  # From e^-30 to e^75 times the time to cross a cell, or to feel the mass if that is shorter.
HEAVY = 1e12  # From this mass times h on, the operator is a multiple of the Laplacian to rounding.


def heat_rows(times: np.ndarray, k: np.ndarray) -> np.ndarray:
    """exp(-2t) I_k(2t) for each time (rows) and each k ≥ 0 (columns)."""
    if len(k) > 64:  # In pieces, as the temporaries are many.
        rows = np.empty((len(times), len(k)))
        for start in range(0, len(k), 64):
            rows[:, start : start + 64] = heat_rows(times, k[start : start + 64])
        return rows
    x, order = np.broadcast_arrays(2 * times[:, None], k.astype(float))
    # Debye's expansion, exact to rounding for large s, where ive is slow and at last returns NaN.
    s = np.maximum(np.hypot(x, order), 1.0)
    p = (order / s) ** 2
    third = (30375 - p * (369603 - p * (765765 - 425425 * p))) / 414720
    series = 1 + ((3 - 5 * p) / 24 + ((81 - p * (462 - 385 * p)) / 1152 + third / s) / s) / s
    exponent = order**2 / (s + x) - order * np.arcsinh(order / x)
    rows = np.where(exponent > -200, np.exp(np.maximum(exponent, -200)), 0) * series / np.sqrt(2 * np.pi * s)
    small = (s < 1000) & (exponent > -200)
    rows[small] = ive(order[small], x[small])
    return rows


class Subordinated(Weights):
    """A Bernstein function of the discrete Laplacian; second order for every α."""

    def __init__(self, dimension: int, h: float, alpha: float, mass: float = 0.0) -> None:
        self.dimension = dimension
        s, damping = alpha / 2, min(mass * h, HEAVY)
        logs = SPACING * np.arange(6 * NODES) - 30 - 2 * math.log(max(damping, 1))
        factors = SPACING * np.exp(-s * logs - damping**2 * np.exp(logs)) / (h**alpha * -math.gamma(-s))
        factors *= max(mass * h / HEAVY, 1) ** (alpha - 2)
        # Beyond either end the integrand is a power of t, and its nodes sum as a geometric series.
        factors[0] /= -math.expm1(-(1 - s) * SPACING)
        factors[-1] /= -math.expm1(-s * SPACING)
        # By the last time the heat has left any box, so later ones only add to its factor.
        factors = np.append(factors[: NODES - 1], factors[NODES - 1 :].sum())
        self._times, self._factors = np.exp(logs[:NODES])[factors > 0], factors[factors > 0]

    def block(self, offsets: Offsets) -> np.ndarray:
        longest = max(range(self.dimension), key=lambda axis: len(offsets[axis]))
        if len(offsets[longest]) > 2048:  # Such long rows for every time would outweigh the block itself.
            pieces = (offsets[longest][i : i + 2048] for i in range(0, len(offsets[longest]), 2048))
            blocks = [self.block([*offsets[:longest], piece, *offsets[longest + 1 :]]) for piece in pieces]
            return np.concatenate(blocks, axis=longest)
        return self._contract(offsets, lambda axis, k: heat_rows(self._times, np.abs(k)))

    def periodised(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        return self._contract(offsets, lambda axis, k: self._periodic_rows(k, period[axis]))

    @property
    def wraps_some_axes(self) -> bool:
        return True

    def _periodic_rows(self, k: np.ndarray, period: int) -> np.ndarray:
        if not period:
            return heat_rows(self._times, np.abs(k))
        rates = 4 * np.sin(np.pi * np.arange(period // 2 + 1) / period) ** 2
        near = np.arange(-25, 26)
        rows = []
        for t in self._times:
            if t < 1:  # The transform's rounding would swamp these rows, which have large factors.
                row = np.bincount(near % period, ive(near, 2 * t), period)
            else:
                row = np.maximum(np.fft.irfft(np.exp(-t * rates), period), 0)
            rows.append(row[k])
        return np.array(rows)

    def _contract(self, offsets: Offsets, rows_of: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
        rows = [rows_of(axis, np.array(k, dtype=int)) for axis, k in enumerate(offsets)]
        result = np.empty(shape_of(offsets))
        last = self._factors[:, None] * rows[-1]
        if self.dimension == 1:
            result[:] = last.sum(axis=0)
        elif self.dimension == 2:
            result[:] = rows[0].T @ last
        else:
            for i, column in enumerate(rows[0].T):
                result[i] = (rows[1].T * column) @ last
        return clear_origin(result, offsets)

    def beyond(self, extent: Sequence[int]) -> float:
        with np.errstate(divide="ignore"):
            log_inside = sum(np.log1p(-self._outside(e)) for e in extent if e < ENDLESS)
        return float(self._factors @ -np.expm1(log_inside))

    def _outside(self, extent: int) -> np.ndarray:
        """The part of each row with |k| > extent."""
        inside = -heat_rows(self._times, np.zeros(1))[:, 0]
        for start in range(0, extent + 1, 1024):
            inside += 2 * heat_rows(self._times, np.arange(start, min(start + 1024, extent + 1))).sum(axis=1)
        outside = np.clip(1 - inside, 0, 1)
        # For short times the difference from 1 is lost to rounding, but a few terms give it directly.
        short = self._times < (extent + 40) / 10
        outside[short] = 2 * heat_rows(self._times[short], extent + np.arange(1, 60)).sum(axis=1)
        return outside
