"""The integral of a function D ≥ 0, as a piecewise polynomial that is extended when more of it is asked for."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from parpme.model.phi.base import Elementwise
from parpme.model.phi.panels import HUGE, Panels, fit_binade

LOWEST = -256
"""Below 2^LOWEST, D is taken for a power of u."""


class Primitive:
    """The function on some `panels`, in the order of u, that has the values `bases` at their starts.

    It is constant beyond them.
    """

    broadcasts = True

    def __init__(self, panels: Panels, bases: np.ndarray) -> None:
        self.panels, self._bases = panels, bases
        self.edges = np.minimum(panels.start, panels.start + panels.width)[1:]
        """The edges between the panels."""
        degree = int(np.flatnonzero(panels.terms.any(axis=0)).max(initial=0))
        self._terms = np.ascontiguousarray(panels.terms.T[degree::-1])

    def _locate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = self.edges.searchsorted(u, "right")
        return index, np.clip((u - self.panels.start.take(index)) / self.panels.width.take(index), 0, 1)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        index, x = self._locate(u)
        values = self._terms[0].take(index) * x
        for term in self._terms[1:]:
            values += term.take(index)
            values *= x
        return values + self._bases.take(index)

    def slope(self, u: np.ndarray) -> np.ndarray:
        """D, as the panels have it."""
        index, x = self._locate(u)
        values = np.zeros(len(u))
        for power, term in zip(range(len(self._terms), 0, -1), self._terms):
            values = values * x + power * term.take(index)
        return values / self.panels.width.take(index)

    def part(self, low: float, high: float) -> "Primitive":
        """The same function on the panels that meet a range."""
        first = int(self.edges.searchsorted(low, "right"))
        index = slice(first, max(int(self.edges.searchsorted(high)), first) + 1)
        return Primitive(self.panels.pick(index), self._bases[index])


def _sums(integrals: np.ndarray, anchor: int) -> np.ndarray:
    """The integral at all edges of some panels, from the edge with the index `anchor`."""
    return np.concatenate([-integrals[:anchor][::-1].cumsum()[::-1], [0.0], integrals[anchor:].cumsum()])


class HalfLine:
    """The panels for one sign of u, from 0 outwards.

    If D cannot be integrated from 0, the integral starts at the power of 2 where |u| D is least, which keeps
    the most digits.
    """

    def __init__(self, function: Elementwise, sign: float) -> None:
        self._sign = sign
        exponents = np.arange(LOWEST, 65)
        values = function(sign * 2.0**exponents)
        first = min(int((values >= HUGE).argmin()), len(values) - 9)
        shares = (values * 2.0**exponents)[first:]
        # For D = |u|^(p - 1), the shares |u| D grow like |u|^p, and the integral from 0 is |u| D / p.
        is_power = 0 < shares[0] < math.inf and 0 < shares[8] < math.inf
        power = (math.log2(shares[8]) - math.log2(shares[0])) / 8 if is_power else math.inf
        diverges, self._anchor = power < 0.005, 0.0
        if diverges:
            usable = np.logical_and.accumulate((shares > 0) & (shares < math.inf))
            costs = np.where(usable, shares * (1 + 1e-6 * np.abs(exponents[first:])), math.inf)  # For 1/u, 1.
            self._anchor = 2.0 ** exponents[first + costs.argmin()]
        mean = values[:1] / power if is_power and not (diverges or first) else np.zeros(1)
        self._parts = [Panels.linear(np.array([0, sign * 2.0**LOWEST]), mean, mean)]
        self._parts[0].is_pole[0] = diverges
        self.reach = 2.0**LOWEST

    def extend(self, size: float, fit: Callable[[float], Panels]) -> None:
        """Add panels until they pass |u| = size. `fit` gives those from an edge ±2^k to twice that."""
        while self.reach <= min(max(size, self._anchor), 2.0**1022):
            self._parts.append(fit(self._sign * self.reach))
            self.reach *= 2

    def table(self) -> tuple[Panels, np.ndarray]:
        """The panels, and the integral at their starts. Beyond a pole it starts anew."""
        panels = Panels.join(self._parts)
        sizes, integrals = np.abs(panels.start), panels.integrals
        bases = np.empty(len(sizes))
        cuts = [0, *(np.flatnonzero(panels.is_pole[1:]) + 1).tolist(), len(sizes)]
        is_tiny = panels.is_tiny
        for first, end in pairwise(cuts):
            if first:  # Where D is least in the rest of the pole's binade.
                rest = slice(first, min(end, int(sizes.searchsorted(2.0 ** math.frexp(sizes[first])[1]))))
                means = np.where(is_tiny[rest], np.inf, integrals[rest] / panels.width[rest])
                anchor = int(means.argmin())
            else:
                anchor = int(sizes[:end].searchsorted(self._anchor))
            bases[first:end] = _sums(integrals[first:end], anchor)[:-1]
        return panels, bases


class Integral:
    """The integral of D from 0. Values of D that are negative or not finite count as 0.

    If D is a table, `exact` gives its panels from an edge to twice that.
    """

    def __init__(self, exact: Callable[[float], Panels] | None = None) -> None:
        self._exact = exact
        self._halves: dict[int, HalfLine] = {}
        self._primitive: Primitive | None = None

    def covering(self, function: Elementwise, low: float, high: float) -> Primitive:
        """The integral of D, the `function`, on that range at least. Its values do not change when it is extended."""
        fit = self._exact or (lambda edge: fit_binade(function, edge))
        sizes = ({-1: -low} if low < 0 else {}) | ({1: high} if high >= 0 else {})
        with np.errstate(all="ignore"):
            for sign, size in sizes.items():
                if sign not in self._halves or self._halves[sign].reach <= size:
                    self._primitive = None
                    if sign not in self._halves:
                        self._halves[sign] = HalfLine(function, sign)
                    self._halves[sign].extend(size, fit)
            if self._primitive is None:
                tables = [(half.table(), slice(None, None, sign)) for sign, half in sorted(self._halves.items())]
                self._primitive = Primitive(
                    Panels.join([panels.pick(order) for (panels, _), order in tables]),
                    np.concatenate([bases[order] for (_, bases), order in tables]),
                )
        return self._primitive
