"""Weights of m^α - (m² - Δ_h)^(α/2), and so of -(-Δ_h)^(α/2), from the discrete heat kernel.

ω_β = ∫ G(β, t) exp(-m²h²t) t^(-1-α/2) dt / (h^α |Γ(-α/2)|), by the trapezoid rule in log t. G is a
product of one row for each axis, so a block of weights is a sum of outer products.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ive

from parpme.discretisation.weights.base import ENDLESS, Offsets, Weights, clear_origin, shape_of

SPACING = 0.25
NODES = 421  # From e^-30 to e^75 times the time to cross a cell, or to feel the mass if that is shorter.
SHORT_REACH = 25  # Cells beyond which no heat gets, to rounding, in the time that it takes to cross one.
PIECE = 64  # Columns of the heat kernel that are made at a time, as the temporaries are many.
HEAVY = 1e12  # From this mass times h on, the operator is a multiple of the Laplacian to rounding.


def heat_rows(times: np.ndarray, k: np.ndarray) -> np.ndarray:
    """exp(-2t) I_k(2t) for each time (rows) and each k ≥ 0 (columns)."""
    rows, pieces = np.empty((len(times), len(k))), k // PIECE
    for piece in np.unique(pieces).tolist():
        rows[:, pieces == piece] = _heat_piece(times.tobytes(), piece)[:, k[pieces == piece] % PIECE]
    return rows


@functools.lru_cache(maxsize=16)
def _heat_piece(packed_times: bytes, piece: int) -> np.ndarray:
    """The same for one range of k. The first ones are the dearest, and are asked for again and again."""
    times, k = np.frombuffer(packed_times), PIECE * piece + np.arange(PIECE)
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
    """A Bernstein function of the discrete Laplacian; second order for every α. With a `stride`, it is `lumped`.

    The cells' sides are h, or h times the `aspects`, which are at least 1.
    """

    def __init__(
        self,
        dimension: int,
        h: float,
        alpha: float,
        mass: float = 0.0,
        stride: int = 1,
        aspects: tuple[float, ...] = (),
    ) -> None:
        self.dimension, self._stride = dimension, stride
        self._aspects = aspects or (1.0,) * dimension
        self._key = dimension, h, alpha, mass, stride, self._aspects
        self._outside_by_extent: dict[tuple[int, float], np.ndarray] = {}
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

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Subordinated) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def block(self, offsets: Offsets) -> np.ndarray:
        longest = max(range(self.dimension), key=lambda axis: len(offsets[axis]))
        if len(offsets[longest]) > 2048:  # Such long rows for every time would outweigh the block itself.
            pieces = (offsets[longest][i : i + 2048] for i in range(0, len(offsets[longest]), 2048))
            blocks = [self.block([*offsets[:longest], piece, *offsets[longest + 1 :]]) for piece in pieces]
            return np.concatenate(blocks, axis=longest)
        return self._contract(offsets, [0] * self.dimension)

    def periodised(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        table = self._contract(offsets, period)
        if self._stride > 1 and all(0 in axis for axis in offsets):
            table[tuple(-axis.start for axis in offsets)] = self._images_of_origin(period)
        return table

    def _images_of_origin(self, period: Sequence[int]) -> float:
        """Their weight. For short times it is lost to rounding beside that of the origin, but few of them count."""
        staying, images = np.ones(len(self._times)), np.zeros(len(self._times))
        for p, aspect in zip(period, self._aspects):
            own = self._rows(range(1), 0, aspect)[:, 0]
            near = self._rows(range(SHORT_REACH + 1), 0, aspect)[:, p::p].sum(axis=1) if p else 0.0
            along = np.where(self._times < aspect**2, 2 * near, self._rows(range(1), p, aspect)[:, 0] - own)
            staying, images = staying * own, images * (own + along) + staying * along
        return float(self._factors @ images)

    @property
    def wraps_some_axes(self) -> bool:
        return True

    def lumped(self, stride: int) -> Weights:
        return Subordinated(*self._key[:4], stride, self._aspects)

    def grid_error(self, waves: np.ndarray) -> np.ndarray:
        exact, discrete = (((rates / self._aspects) ** 2).sum(axis=1) for rates in (waves, 2 * np.sin(waves / 2)))
        return (
            np.exp(-np.outer(discrete, self._times)) * np.expm1(np.outer(discrete - exact, self._times))
        ) @ self._factors

    def rough_mass(self, near: int, far: int) -> float:
        return 0.0

    def _rows(self, offsets: range, period: int, aspect: float) -> np.ndarray:
        """The heat kernel along one axis, for each time."""
        stride, count = self._stride, len(offsets)
        cells = np.arange(stride * (offsets.start - 1) + 1, stride * offsets.stop)
        fine = self._fine_rows(self._times / aspect**2, cells, stride * period)
        return sum((1 - abs(j + 1 - stride) / stride) * fine[:, j::stride][:, :count] for j in range(2 * stride - 1))  # type: ignore[return-value]

    @staticmethod
    def _fine_rows(times: np.ndarray, k: np.ndarray, period: int) -> np.ndarray:
        if not period:
            return heat_rows(times, np.abs(k))
        rates = 4 * np.sin(np.pi * np.arange(period // 2 + 1) / period) ** 2
        near = np.arange(-SHORT_REACH, SHORT_REACH + 1)
        rows = []
        for t in times:
            if t < 1:  # The transform's rounding would swamp these rows, which have large factors.
                row = np.bincount(near % period, ive(near, 2 * t), period)
            else:
                row = np.maximum(np.fft.irfft(np.exp(-t * rates), period), 0)
            rows.append(row[k % period])
        return np.array(rows)

    def _contract(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        distinct = {axis: self._rows(*axis) for axis in set(zip(offsets, period, self._aspects))}
        rows = [distinct[axis] for axis in zip(offsets, period, self._aspects)]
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
            log_inside = sum(
                np.log1p(-self._outside(e, aspect)) for e, aspect in zip(extent, self._aspects) if e < ENDLESS
            )
        return float(self._factors @ -np.expm1(log_inside))

    def _outside(self, extent: int, aspect: float) -> np.ndarray:
        """The part of each row with |k| > extent."""
        if (extent, aspect) not in self._outside_by_extent:
            stride, times = self._stride, self._times / aspect**2
            ramp = heat_rows(times, stride * extent + np.arange(1, stride)) @ (np.arange(1, stride) / stride)
            outside = self._fine_outside(times, stride * (extent + 1) - 1)
            self._outside_by_extent[extent, aspect] = np.minimum(outside + 2 * ramp, 1)
        return self._outside_by_extent[extent, aspect]

    @staticmethod
    def _fine_outside(times: np.ndarray, extent: int) -> np.ndarray:
        inside = -heat_rows(times, np.zeros(1, int))[:, 0]
        for start in range(0, extent + 1, 1024):
            inside += 2 * heat_rows(times, np.arange(start, min(start + 1024, extent + 1))).sum(axis=1)
        outside = np.clip(1 - inside, 0, 1)
        # For short times the difference from 1 is lost to rounding, but a few terms give it directly.
        short = times < (extent + 40) / 10
        outside[short] = 2 * heat_rows(times, extent + np.arange(1, 60))[short].sum(axis=1)
        return outside
