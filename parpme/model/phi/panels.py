"""Polynomials that follow a function D ≥ 0 on adaptive panels, one binade [2^k, 2^(k+1)] at a time.

Binades have no units, and crowd towards 0, where most poles are. The panels of each depend on D alone,
so they are the same on every rank and in whatever order they are asked for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre

from parpme.model.phi.base import EPS, Elementwise

DEGREE = 6
TOLERANCE = 1e-11
PROBES = 2**14
"""At how many even points a binade of ordinary size is compared with its panels, so that narrow peaks are seen."""
BUDGET = 4096
"""After this many halvings in such a binade, only the few worst panels are halved further."""
HUGE = 1e290
"""Larger values count as infinite, as sums of them would overflow."""

_POWERS = np.arange(DEGREE + 1)
_NODES = (np.concatenate([[-1], Legendre.basis(DEGREE).deriv().roots().real, [1]]) + 1) / 2  # Lobatto's, on [0, 1].
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _NODES - 1, DEGREE)).T
_TO_POWERS = np.array(
    [np.pad(Legendre.basis(n, [0, 1]).convert(kind=Polynomial).coef, (0, DEGREE - n)) for n in range(DEGREE + 1)]
)


class Panels(NamedTuple):
    """Adjacent intervals. On each, the integral of D from `start` to start + x · width is Σ terms[n] x^(n+1)."""

    start: np.ndarray
    """The end that is nearer to 0."""
    width: np.ndarray
    """Negative where u is."""
    terms: np.ndarray
    """A row for each panel."""
    fault: np.ndarray
    """A point where D is negative or not finite, and has been counted as 0; else NaN."""
    is_pole: np.ndarray
    """Whether the integral diverges there."""

    @staticmethod
    def join(parts: Sequence["Panels"]) -> "Panels":
        """These, one after the other."""
        return Panels(*map(np.concatenate, zip(*parts)))

    @staticmethod
    def linear(edges: np.ndarray, first: np.ndarray, last: np.ndarray) -> "Panels":
        """The panels of a D that goes straight from its `first` to its `last` value between each two edges."""
        width = np.diff(edges)
        terms = np.zeros((len(width), DEGREE + 1))
        terms[:, 0], terms[:, 1] = first * width, (last - first) * width / 2
        return Panels(edges[:-1], width, terms, np.full(len(width), np.nan), np.zeros(len(width), dtype=bool))

    def pick(self, index: np.ndarray | slice) -> "Panels":
        """Some of them."""
        return Panels(*(column[index] for column in self))

    @property
    def integrals(self) -> np.ndarray:
        """Over each, from its start."""
        return sum(self.terms.T[::-1], np.zeros(len(self.start)))  # In the order of Horner's rule.

    @property
    def is_tiny(self) -> np.ndarray:
        """Whether each is only some roundings wide, as at a jump or a pole."""
        return np.abs(self.width) <= 64 * EPS * np.abs(self.start)


def fit_binade(function: Elementwise, edge: float) -> Panels:
    """The panels from `edge`, which is ±2^k, to twice that."""
    probes, budget = (PROBES, BUDGET) if 2.0**-64 <= abs(edge) <= 2.0**64 else (0, BUDGET // 64)
    width, parts = edge / 16, []
    start, floor = edge + width * np.arange(16), None
    while len(start):
        count = max(int(probes * width / edge), 8)
        between = (np.arange(count) + 0.5) / count
        points = start[:, None] + width * np.append(_NODES, between)
        # From just inside, so that a jump or a pole on an edge belongs to one side.
        points[:, 0], points[:, DEGREE] = np.nextafter(start, 2 * edge), np.nextafter(start + width, 0)
        raw = function(points)
        is_valid = (raw >= 0) & (raw < HUGE)
        values = np.where(is_valid, raw, 0.0)
        if floor is None:  # Where D is a small difference of large terms, it is rounded as they are.
            floor = 16 * EPS * np.sort(values.max(axis=1))[-4]

        powers = _interpolate(values[:, : DEGREE + 1])
        error = np.abs(powers @ between ** _POWERS[:, None] - values[:, DEGREE + 1 :]).max(axis=1)
        size, rounding = values.max(axis=1), 4 * EPS * edge / width * np.ptp(values, axis=1)
        rounding += floor * (width / edge <= 2.0**-12)  # Not sooner, as D may just be very steep.
        halve = (error > TOLERANCE * size + rounding) & (width / edge > 4 * EPS)
        halve[np.argsort(-error * halve, kind="stable")[max(budget, 8) :]] = False
        budget -= int(halve.sum())

        is_rough = error > 1e-4 * size  # A polynomial might dip below 0 there; the mean does not.
        powers[is_rough] = values[is_rough, DEGREE + 1 :].mean(axis=1)[:, None] * (_POWERS == 0)
        worst = np.where(np.isfinite(raw), raw, -np.inf).argmin(axis=1)
        fault = np.where(is_valid.all(axis=1), np.nan, points[np.arange(len(start)), worst])
        terms = powers * width / (_POWERS + 1)
        level = Panels(start, np.full(len(start), width), terms, fault, (raw >= HUGE).all(axis=1))
        if (singular := is_rough & ~halve & level.is_tiny).any():
            level.is_pole[singular] = _diverges(function, start[singular])
        parts.append(level.pick(~halve))
        width /= 2
        start = np.concatenate([start[halve], start[halve] + width])
    panels = Panels.join(parts)
    return panels.pick(np.abs(panels.start).argsort())


def _interpolate(values: np.ndarray) -> np.ndarray:
    """For each row of values at the nodes, the coefficients of x^n. Terms that are mere rounding are left out."""
    series = (values - values[:, :1]) @ _TO_LEGENDRE
    series[np.abs(series) < 4 * EPS * values.max(axis=1, keepdims=True)] = 0.0
    series[:, 0] += values[:, 0]
    return series @ _TO_POWERS


def _diverges(function: Elementwise, points: np.ndarray) -> np.ndarray:
    """Whether D grows about as fast as 1 / distance, or faster, on either side of each point."""
    distances = EPS * points[:, None, None] * np.outer([-1, 1], 2.0 ** np.array([12, 16, 20]))
    shares = function(points[:, None, None] + distances) * np.abs(distances)
    return ((shares[..., :-1] > 0.95 * shares[..., 1:]) & (shares[..., 1:] > 0)).all(axis=2).any(axis=1)
