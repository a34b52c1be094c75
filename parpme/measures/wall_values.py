"""u on a wall, from the cell next to it."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from parpme.errors import InputError
from parpme.model.phi import Phi
from parpme.model.phi.base import EPS
from parpme.model.region import Condition
from parpme.model.signal import Signal, SignalOfU
from parpme.terms.local.law import wall_balance
from parpme.terms.operators.term import PlannedTerm

WIDENINGS, WIDER = 30, 8.0
"""A value is sought so many times, each so much further from the cell's."""


class WallValue:
    """The value at a `point` of a wall with some condition; without one, it is the cell's.

    Where it is not given, the `conduction` Σ G (φ(wall) - φ(cell)) over the pairs (G, term) carries what the wall
    lets in, which may follow a `law`. `material` holds the number of the cell's. On a face of the box, which
    has an `inward` axis and sign, a drift carries a part of a flux or a transfer.
    """

    def __init__(
        self,
        condition: Condition | None,
        point: Sequence[float],
        conduction: Sequence[tuple[float, PlannedTerm]],
        law: SignalOfU | None,
        material: np.ndarray,
        inward: tuple[int, int] | None,
    ) -> None:
        self._conduction = [(conductance, term) for conductance, term in conduction if conductance]
        self._terms, self._inward = [term for _, term in conduction], inward
        self._law, self._material, self._points = law, material, [np.array([x]) for x in point]
        self._value, self._flux, self._transfer = (_at_point(signal, point) for signal in condition or Condition())

    def at(self, cell: float, t: float) -> float:
        """The value at a time, beside a cell with some value."""
        if self._value and not self._transfer:
            return self._value(t)
        conduction = [(g * term.factor_at(t), term.phi.among(self._material)) for g, term in self._conduction]
        if self._law:
            links = [(np.array([conductance]), phi) for conductance, phi in conduction]
            values, _ = wall_balance(self._law, np.array([cell]), np.ones(1), links, self._points, t, self._material)
            return float(values[0])
        flux, transfer = (data(t) if data else 0.0 for data in (self._flux, self._transfer))
        carried = self._carried(t)
        flux -= sum(speed * phi.at(cell) for speed, phi in carried)
        transfers = [(transfer, phi) for _, phi in conduction[:1] if transfer]
        conduction += [(speed, phi) for speed, phi in carried if speed > 0]  # Upwind of these lies the wall.
        if not (conduction and (flux or transfers)):
            return cell
        far = self._value(t) if self._value else cell
        terms = [(g, phi, phi.at(cell)) for g, phi in conduction]
        terms += [(factor, phi, phi.at(far)) for factor, phi in transfers]

        def surplus(u: float) -> float:
            return sum(factor * (phi.at(u) - level) for factor, phi, level in terms) - flux

        with suppress(InputError):  # φ need not be defined beyond the values that u has.
            reach = abs(far - cell) + abs(flux) / sum(g for g, _ in conduction)
            return _root(surplus, cell, math.copysign(reach, -surplus(cell)))
        return cell

    def _carried(self, t: float) -> list[tuple[float, Phi]]:
        """Of the terms that carry their potentials across the wall, the inward speed and φ."""
        if not self._inward:
            return []
        axis, sign = self._inward
        speeds = (sign * term.spec.speed(axis, self._points, t) for term in self._terms)
        return [(speed, term.phi) for speed, term in zip(speeds, self._terms) if speed]


def _at_point(signal: Signal | None, point: Sequence[float]) -> Callable[[float], float] | None:
    """A signal there, as a function of t."""
    if signal is None:
        return None
    points, known = [np.array([x]) for x in point], list[float]()

    def value(t: float) -> float:
        if not (known and signal.is_fixed):
            known[:] = signal(points, t).tolist()
        return known[0]

    return value


def _root(surplus: Callable[[float], float], start: float, reach: float) -> float:
    """The root of a nondecreasing function, on the side of `start` that `reach` points to; without one, `start`."""
    from scipy.optimize import brentq  # Late: it would add a third of a second to every start.

    first, reach = surplus(start), math.copysign(max(abs(reach), 16 * math.ulp(start)), reach)
    for _ in range(WIDENINGS if first else 0):
        if first * surplus(start + reach) <= 0:
            return float(brentq(surplus, start, start + reach, xtol=EPS * abs(reach), rtol=4 * EPS, disp=False))
        reach *= WIDER
    return start
