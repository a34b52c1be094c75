"""The paper's quadrature rules for the part of a measure outside |z| ≤ r."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from parpme.errors import InputError
from parpme.maths.integration import affordable_depth, broadcasting, cell_means, corners, tiles
from parpme.maths.weights.base import Offsets, Weights, clear_origin, shape_of
from parpme.maths.weights.measure import Measure
from parpme.maths.weights.periodic import periodise


class Rule(Weights):
    """A quadrature of `measure` outside a hole of the given radius."""

    def __init__(self, measure: Measure, h: float, radius: float) -> None:
        self.measure, self.h, self.radius = measure, h, radius
        self.dimension, self.even = measure.dimension, measure.even
        self.density = measure.outside(radius)
        if math.isfinite(measure.horizon):
            self.reach = math.ceil(measure.horizon / h)

    def hole_moments(self) -> np.ndarray:
        """∫ z zᵀ dμ over the hole."""
        return self.measure.second_moments(self.radius)

    def block(self, offsets: Offsets) -> np.ndarray:
        result = np.zeros(shape_of(offsets))
        for tile in tiles(result.shape):
            part = [axis[piece] for axis, piece in zip(offsets, tile)]
            if self.reach is None or all(axis[0] <= self.reach and axis[-1] >= -self.reach for axis in part):
                result[tile] = self._tile(part)
        if not np.isfinite(clear_origin(result, offsets)).all():
            raise InputError("the density is not finite away from 0. It may be singular only there.", "operator")
        return result

    def _tile(self, offsets: Offsets) -> np.ndarray:
        raise NotImplementedError

    def beyond(self, extent: Sequence[int]) -> float:
        return 0.0 if self.reach is not None and self.reach <= min(extent) else self._tail(extent)

    def _tail(self, extent: Sequence[int]) -> float:
        raise NotImplementedError

    def periodised(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        images = math.prod(2 * (self.reach or 0) / p for p in period)
        if self.reach is not None and (images < 130 or self.reach**self.dimension < 1e7):
            return super().periodised(offsets, period)
        return periodise(self._near_block, self.measure, self.h, self.radius, offsets, period)

    def _near_block(self, offsets: Offsets, half_width: float) -> np.ndarray:
        """Weights that are to be continued by point values beyond `half_width`."""
        return self.block(offsets)

    @cached_property
    def _negligible(self) -> float:
        return 1e-13 * self.measure.mass_outside([self.h / 2] * self.dimension, self.density)

    def _cell_masses(self, cells: Offsets, shift: float, **options: Any) -> np.ndarray:
        """Integrals over the cells whose lower corners are h (β + shift)."""
        edges = [np.arange(axis.start, axis.stop + 1) + shift for axis in cells]
        distance = reduce(np.maximum, np.ix_(*(np.abs(edge[:-1] + 0.5) for edge in edges)))
        volume = self.h**self.dimension
        return volume * cell_means(
            self.density,
            [self.h * edge for edge in edges],
            self.h,
            absolute=self._negligible / volume,
            relative=1e-7,
            depth=affordable_depth(2 * distance + 2, self.dimension),
            **options,
        )

    def _hat_masses(self, offsets: Offsets, wanted: Any = True) -> np.ndarray:
        """∫ p_β dμ for the multilinear basis, over the wanted cells."""
        cells = [range(axis.start - 1, axis.stop) for axis in offsets]
        masses = self._cell_masses(cells, 0.0, weighted=True, wanted=wanted)
        views = [tuple(slice(None, -1) if c else slice(1, None) for c in k) for k in corners(self.dimension)]
        return np.asarray(sum(mass[view] for mass, view in zip(masses, views)))


class Midpoint(Rule):
    """Each node takes the mass of its cell."""

    def _tile(self, offsets: Offsets) -> np.ndarray:
        return self._cell_masses(offsets, -0.5)[0]

    def _tail(self, extent: Sequence[int]) -> float:
        return self.measure.mass_outside([(e + 0.5) * self.h for e in extent], self.density)


class Multilinear(Rule):
    """Each node takes the integral of its hat function, also nodes inside the hole."""

    def _tile(self, offsets: Offsets) -> np.ndarray:
        return self._hat_masses(offsets)

    def _tail(self, extent: Sequence[int]) -> float:
        inner, outer = [e * self.h for e in extent], [(e + 1) * self.h for e in extent]

        @broadcasting
        def outer_share(*z: np.ndarray) -> np.ndarray:
            inside = math.prod(np.clip((b - np.abs(c)) / self.h, 0, 1) for b, c in zip(outer, z))
            return self.density(*z) * (1 - inside)

        return self.measure.mass_outside(outer, self.density) + self.measure.mass_between(inner, outer, outer_share)


class Lagrange(Rule):
    """Newton-Cotes weights times the density, on panels of `order` cells a side.

    They are positive only on whole panels. So the hole is a cube that the panels tile around, and panels
    that the horizon cuts use the multilinear rule.
    """

    def __init__(self, measure: Measure, h: float, radius: float, order: int) -> None:
        from scipy.integrate import newton_cotes

        unit = order if order % 2 else order // 2
        self._order, self._hole = order, unit * max(1, round(radius / h / unit))
        super().__init__(measure, h, self._hole * h * (1 - 1e-12))
        self._coefficients = newton_cotes(order, 1)[0]

    def hole_moments(self) -> np.ndarray:
        return self.measure.second_moments(self._hole * self.h, cube=True)

    def _panels(self, starts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """For panels with these lower corners: which lie outside the hole, and which inside the horizon."""
        farthest = np.ix_(*(np.maximum(-start, start + self._order) for start in starts))
        outside = reduce(np.logical_or, (axis > self._hole for axis in farthest))
        if self.reach is None:
            return outside, np.array(True)
        return outside, np.asarray(
            sum(axis**2.0 for axis in farthest) * self.h**2 < self.measure.horizon**2 * (1 - 1e-12)
        )

    def _start(self, cell: np.ndarray) -> np.ndarray:
        """Where the panel of each cell starts."""
        return cell - (cell - self._hole) % self._order

    def _tile(self, offsets: Offsets) -> np.ndarray:
        nodes = [np.array(axis) for axis in offsets]
        # A node gets a coefficient from the panel on its right and, on a seam, from the one on its left.
        sides = [
            [(self._start(k), self._coefficients[k - self._start(k)]),
             (self._start(k - 1), self._coefficients[-1] * (k == self._start(k)))]
            for k in nodes
        ]  # fmt: skip
        factor = np.zeros(shape_of(offsets))
        for choice in itertools.product(*sides):
            starts, coefficients = zip(*choice)
            outside, whole = self._panels(starts)
            factor += (outside & whole) * math.prod(np.ix_(*coefficients))
        result = factor * self._point_masses(offsets)
        outside, whole = self._panels([self._start(np.arange(axis.start - 1, axis.stop)) for axis in offsets])
        return result if whole.all() else result + self._hat_masses(offsets, outside & ~whole)

    def _point_masses(self, offsets: Offsets) -> np.ndarray:
        return self.h**self.dimension * self.density(*np.ix_(*(self.h * np.array(axis) for axis in offsets)))

    def _tail(self, extent: Sequence[int]) -> float:
        # The nodes up to e stand for the interval that is as long as their coefficients add up to.
        starts = self._start(np.array(extent))
        edges = [self.h * (s + self._coefficients[: e - s + 1].sum()) for e, s in zip(extent, starts)]
        edges = [max(edge, self.h / 2) for edge in edges]
        hole = self._hole * self.h
        if min(edges) >= hole or max(edges) <= hole:
            return self.measure.mass_outside([max(edge, hole) for edge in edges], self.density)
        outside_hole = broadcasting(lambda *z: self.density(*z) * (reduce(np.maximum, map(np.abs, z)) > hole))
        return self.measure.mass_outside(edges, outside_hole)

    def _near_block(self, offsets: Offsets, half_width: float) -> np.ndarray:
        # Ending the panels abruptly would misplace mass of order h, so they fade into point values.
        start = max(half_width / 2, self._hole * self.h)
        ramps = [np.clip((self.h * np.abs(axis) - start) / (half_width - start), 0, 1) for axis in offsets]
        share = math.prod(np.ix_(*(1 - s**4 * (35 - s * (84 - s * (70 - 20 * s))) for s in ramps)))
        return share * self.block(offsets) + (1 - share) * self._point_masses(offsets)
