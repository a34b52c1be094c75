"""All that depends on T in one material, as one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parpme.model.materials.properties import Polyline
from parpme.model.phi.base import turning_points

MUSHY_PIECES = 256
"""A blend of two properties that vary is curved. So many pieces follow it to a millionth of their difference."""


@dataclass(frozen=True)
class HeatCurve:
    """The capacity, the conductivity and the liquid share at some `temperatures`, between which they are linear.

    A melting point is listed twice. The properties are NaN where the user's are not positive, or not defined.
    """

    temperatures: np.ndarray
    capacity: np.ndarray
    conductivity: np.ndarray
    liquid: np.ndarray

    @staticmethod
    def of(capacity: Sequence[Polyline], conductivity: Sequence[Polyline], melting: Sequence[float]) -> "HeatCurve":
        """The curve of properties which are one line, or one for each phase; with solidus and liquidus, if it melts."""
        lines = [*capacity, *conductivity]
        knots = np.unique(np.concatenate([[0.0], melting, *(line.temperatures for line in lines)]))
        if not melting:
            liquid = np.zeros(len(knots))
        elif melting[0] < melting[1]:
            if any(len(line.values) > 1 for line in lines):
                knots = np.union1d(knots, np.linspace(melting[0], melting[1], MUSHY_PIECES + 1))
            liquid = np.interp(knots, melting, [0.0, 1.0])
        else:
            knots = np.insert(knots, last_solid := knots.searchsorted(melting[0]), melting[0])
            liquid = 1.0 * (np.arange(len(knots)) > last_solid)

        def blend(phases: Sequence[Polyline]) -> np.ndarray:
            solid, melt = phases[0](knots), phases[-1](knots)
            return np.where(liquid == 0, solid, np.where(liquid == 1, melt, solid + liquid * (melt - solid)))

        return HeatCurve(knots, blend(capacity), blend(conductivity), liquid)

    def filled(self, name: str) -> np.ndarray:
        """A property, continued over the temperatures at which it has no value. Bounds may reach those."""
        values = getattr(self, name)
        is_known = np.isfinite(values)
        return np.where(is_known, values, np.interp(self.temperatures, self.temperatures[is_known], values[is_known]))

    def lacks(self, name: str, temperatures: np.ndarray) -> np.ndarray:
        """At which temperatures a property has no value."""
        return np.isnan(np.interp(temperatures, self.temperatures, getattr(self, name))) & ~np.isnan(temperatures)

    def is_defined_on(self, low: float, high: float) -> bool:
        """Whether both properties have values all over a range."""
        return bool(np.isfinite([self.on(values, low, high) for values in (self.capacity, self.conductivity)]).all())

    def on(self, values: np.ndarray, low: float, high: float) -> np.ndarray:
        """A column's values at the ends of a range and in the rows within it. Its extremes there are among them."""
        rows = slice(self.temperatures.searchsorted(low), self.temperatures.searchsorted(high, "right"))
        return np.append(values[rows], np.interp([low, high], self.temperatures, values))

    @cached_property
    def has_constant_conductivity(self) -> bool:
        """Whether that is the same at all temperatures."""
        return not np.ptp(self.filled("conductivity"))

    def corners(self, has_latent_heat: bool) -> np.ndarray:
        """Two rows: T and the liquid share in the middles of the valleys and peaks of the diffusivity."""
        diffusivity = self.filled("conductivity") / self.filled("capacity")
        slopes = np.where(np.diff(self.liquid) * has_latent_heat, 0.0, (diffusivity[1:] + diffusivity[:-1]) / 2)
        rows = np.arange(-1.0, len(diffusivity) + 1)
        turns = turning_points(rows, np.concatenate([diffusivity[:1], slopes, diffusivity[-1:]]))
        return np.array([np.interp(turns, rows[1:-1], column) for column in (self.temperatures, self.liquid)])
