"""The flux that is given on walls. It acts as a source in the cells next to them."""

import bisect
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from parpme import notices
from parpme.discretisation.integration import gauss
from parpme.distributed.layout import Layout
from parpme.linalg.exchange import no_flows
from parpme.model.region import Region
from parpme.semidiscrete.source import MOST_PANELS, Forcing

# Gauss's three nodes give the integral, and Simpson's rule, from just inside the ends, tells its error.
_NODES = np.array([1e-12, *gauss(3)[0], 1 - 1e-12])
_GAUSS, _SIMPSON = np.array([0, *gauss(3)[1], 0]), np.array([1, 0, 4, 0, 1]) / 6


def has_flux(region: Region) -> bool:
    """Whether some wall has a flux that is not plainly 0."""
    return any(condition.flux and not condition.flux.is_zero for condition in region.conditions.values())


class Flux:
    """The walls' flux into a rank's block. In t it is integrated between each two of the `edges` by itself."""

    def __init__(self, region: Region, layout: Layout, edges: Sequence[float]) -> None:
        self._layout, self._edges, self._values, geometry = layout, edges, layout.field(), layout.geometry
        with layout.comm.sharing_errors():
            cuts = [geometry.cuts(geometry.step(*direction)) for direction in geometry.directions]
            areas = np.concatenate([geometry.areas(*direction) for direction in geometry.directions])
        cells, walls, _, crossing = (np.concatenate(column, axis=-1) for column in zip(*cuts))
        fluxes = {wall: c.flux for wall, c in region.conditions.items() if c.flux and not c.flux.is_zero}
        self._data = [(flux, geometry.frame.points(crossing[:, walls == wall])) for wall, flux in fluxes.items()]
        links = np.concatenate([np.flatnonzero(walls == wall) for wall in fluxes])
        self._cells, self._slots = np.unique(cells[links], return_inverse=True)
        self._walls, self._areas = walls[links], areas[links]
        self.varies = any(flux.varies for flux in fluxes.values())

    def _rates(self, t: float) -> np.ndarray:
        """What each link adds to its cell for each unit of time."""
        return self._areas * np.concatenate([flux(points, t) for flux, points in self._data])

    def _by_wall(self, amounts: np.ndarray) -> list[float]:
        return np.bincount(self._walls, amounts, len(no_flows())).tolist()

    def rates(self, t: float) -> list[float]:
        """For each wall, the sum of those. Collective."""
        with self._layout.comm.sharing_errors():
            rates = self._rates(t)
        return self._layout.comm.sum(*self._by_wall(rates))

    def _integral(self, start: float, end: float) -> np.ndarray:
        if not (self.varies and len(self._areas)):
            return (end - start) * self._rates(start)
        inner = self._edges[bisect.bisect_right(self._edges, start) : bisect.bisect_left(self._edges, end)]
        pending = list(pairwise([start, *inner, end]))
        total, size, budget = np.zeros(len(self._areas)), 0.0, MOST_PANELS + 50 * len(pending)
        while pending:
            a, b = pending.pop(0)
            times = np.clip(a + (b - a) * _NODES, np.nextafter(a, b), np.nextafter(b, a))
            rates = (b - a) * np.array([self._rates(t) for t in times.tolist()])
            size = max(size, float((_GAUSS @ np.abs(rates)).max()))
            is_rough = np.abs((_GAUSS - _SIMPSON) @ rates).max() > 1e-7 * size and b - a > 8 * np.spacing(abs(b))
            if is_rough and budget > 0:
                pending += [(a, (a + b) / 2), ((a + b) / 2, b)]
                budget -= 2
                continue
            total += _GAUSS @ rates
            if is_rough and np.abs((_GAUSS - _SIMPSON) @ rates).max() > 1e-4 * size:
                notices.warn("a wall's flux changes too fast in t for its integral over a step. Take shorter steps.")
        return total

    def added_to(self, source: Forcing, start: float, end: float) -> Forcing:
        """What the source and the flux add together between two times. Collective."""
        layout, values = self._layout, self._values
        amounts = np.zeros(len(self._areas))
        with layout.comm.postponing_errors():
            amounts = self._integral(start, end)
        if len(source.values):
            np.multiply(source.values, source.factor, out=values)
        else:
            values[self._cells] = 0.0
        values[self._cells] += np.bincount(self._slots, amounts, len(self._cells))
        near = values[self._cells]
        (depth, high), inflows = layout.comm.reduce(
            maxima=(-near.min(initial=min(source.low, 0)), near.max(initial=max(source.high, 0))),
            sums=self._by_wall(amounts),
        )
        return replace(
            source, values=values, factor=1.0, low=-depth, high=high, inflows=tuple(inflows), source_size=source.size
        )
