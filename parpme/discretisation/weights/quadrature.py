"""The paper's quadrature rules for the part of a measure outside |z| ≤ r."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from parpme.discretisation.integration import affordable_depth, broadcasting, cell_means, corners, tiles
from parpme.discretisation.spheres import distances, is_cut
from parpme.discretisation.weights.base import Offsets, Weights, clear_origin, shape_of
from parpme.discretisation.weights.measure import Measure
from parpme.discretisation.weights.periodic import periodise
from parpme.errors import InputError

TIE = 1e-6
"""Lengths that differ by this share are equal, so that the rounding of h decides nothing."""
HAT_VARIANCE = 1 / 6
LUMPED_FROM = 2
"""Lumped weights leave out the cells that are nearer to 0 than so many."""
NEAR_TABLE = {1: 8192, 2: 192, 3: 32}
"""By dimension, the lumped weights that are kept along each axis: more than the images that are summed one by one."""
FINER_FEATURES = 0.01
"""The share of a rule's jumps that is taken to lie in features much finer than their length."""
SHELLS = 12
"""Jumps are sorted by length into so many shells, each an octave wide, to estimate a rule's error."""
OCTAVE_CELLS, ROUGHNESS_ORDER = 14, 8
"""With so many cells to an octave, differences of this order keep 10⁻⁴ of a power law, and all of a thin ring."""


class Rule(Weights):
    """A quadrature of `measure` outside a hole of the given radius, on a lattice whose widest `spacing` is h."""

    _exact = 1.0  # The share of its half-width in which `_near_block` is `block`.

    def __init__(self, measure: Measure, spacing: Sequence[float] | np.ndarray, radius: float) -> None:
        self.spacing, h = np.array(spacing), max(spacing)
        self.measure, self.h, self.radius = replace(measure, hole=radius), h, radius
        self.dimension, self.even = measure.dimension, measure.even
        self.density = self.measure.density
        self._whole, self._radii = measure, self.measure.radii(2 * h)
        self._tails: dict[tuple[int, ...], float] = {}
        if measure.horizon < 2.0**52 * min(spacing):
            self.reach = math.ceil(measure.horizon / min(spacing) * (1 - 1e-14))

    def hole_moments(self) -> np.ndarray:
        """∫ z zᵀ dμ over the hole."""
        return self._whole.second_moments(self.radius)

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
        if self.reach is not None and self.reach <= min(extent):
            return 0.0
        key = tuple(sorted(extent) if self.measure.radial and not np.ptp(self.spacing) else extent)
        if key not in self._tails:
            self._tails[key] = self._tail(extent)
        return self._tails[key]

    def _tail(self, extent: Sequence[int]) -> float:
        raise NotImplementedError

    def periodised(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        images = math.prod(2 * (self.reach or 0) / p for p in period if p)
        if self.reach is not None and (images < 130 or self.reach**self.dimension < 1e7 or not all(period)):
            return super().periodised(offsets, period)
        return periodise(self._near_block, self.measure, tuple(self.spacing), offsets, period, self._exact)

    def _near_block(self, offsets: Offsets, half_width: float) -> np.ndarray:
        """Weights that are to be continued by point values beyond `half_width`."""
        return self.block(offsets)

    @cached_property
    def _negligible(self) -> float:
        return 1e-13 * self.measure.mass_outside([self.h / 2] * self.dimension)

    def _cell_masses(self, cells: Offsets, shift: float, **options: Any) -> np.ndarray:
        """Integrals over the cells whose lower corners are h (β + shift)."""
        edges = [np.arange(axis.start, axis.stop + 1) + shift for axis in cells]
        distance = reduce(np.maximum, np.ix_(*(np.abs(edge[:-1] + 0.5) for edge in edges)))
        volume = self.spacing.prod()
        return volume * cell_means(
            self.density,
            [h * edge for h, edge in zip(self.spacing, edges)],
            list(self.spacing),
            absolute=self._negligible / volume,
            relative=1e-7,
            depth=affordable_depth(2 * distance + 2, self.dimension),
            radii=self._radii,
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
        return self.measure.mass_outside([(e + 0.5) * h for e, h in zip(extent, self.spacing)])


class Multilinear(Rule):
    """Each node takes the integral of its hat function, also nodes inside the hole."""

    def _tile(self, offsets: Offsets) -> np.ndarray:
        return self._hat_masses(offsets)

    def lumped(self, stride: int) -> Weights:
        """A coarse hat is a sum of fine ones."""
        return _FarMultilinear(self._whole, stride * self.spacing, self.radius, LUMPED_FROM)

    def grid_error(self, waves: np.ndarray) -> np.ndarray:
        """The error of the hole, whose jumps become a diffusion, and that of the hats, which blur the others.

        Each is its leading term for long waves, and levels off where the waves are shorter than the jumps.
        """
        (variance, spread), (lengths, masses) = self._hole_shape, self._shells
        squares = ((waves * (self.h / self.spacing)) ** 2).sum(axis=1)
        hole = variance / 2 * squares * (1 - 1 / (1 + spread * squares))
        kept = 1 / (1 + np.outer(squares, lengths**2) / 4)
        return hole + HAT_VARIANCE / 2 * (waves**2).sum(axis=1) * ((kept**3 + FINER_FEATURES * kept) @ masses)

    @cached_property
    def _hole_shape(self) -> tuple[float, float]:
        """In cells: the variance of the hole's jumps along an axis, and a twelfth of their fourth moment over that."""
        n = self.dimension
        whole, half = (float(np.trace(self._whole.second_moments(r))) for r in (self.radius, self.radius / 2))
        power = math.log2(whole / half) if half else math.inf  # The variance within r grows like r to this power.
        return whole / self.h**2 / n, (self.radius / self.h) ** 2 * (1 - 2 / (power + 2)) / (4 * (n + 2))

    @cached_property
    def _shells(self) -> tuple[np.ndarray, np.ndarray]:
        """The usual length in cells, and the mass, of the jumps in each of some shells."""
        radii = self.radius * 2.0 ** np.arange(SHELLS)
        return 2**0.5 * radii / self.h, np.maximum(-np.diff([*map(self.measure.mass_beyond, radii), 0]), 0)

    def rough_mass(self, near: int, far: int) -> float:
        """High differences in each octave, on a lattice that suits it. Integrals over cells miss no narrow ring."""
        mass, stride, edge, n = 0.0, near / OCTAVE_CELLS, ROUGHNESS_ORDER // 2, self.dimension
        nodes = np.ix_(*[np.arange(2 * OCTAVE_CELLS)] * n)
        copies = math.prod(1 + (axis > 0) for axis in nodes) * (reduce(np.maximum, nodes) >= OCTAVE_CELLS)
        while OCTAVE_CELLS * stride < min(far, (self.reach or far) + edge * stride):
            rule = _FarMultilinear(self._whole, stride * self.spacing, self.radius, OCTAVE_CELLS - edge - 1)
            table = np.pad(rule.block([range(2 * OCTAVE_CELLS + edge)] * n), (edge, 0), "reflect")
            for axis in range(n):
                inner = tuple(slice(None) if a == axis else slice(edge, -edge) for a in range(n))
                mass += float((copies * np.abs(np.diff(table[inner], ROUGHNESS_ORDER, axis))).sum())
            stride *= 2
        return mass / 2**ROUGHNESS_ORDER

    def _tail(self, extent: Sequence[int]) -> float:
        inner, outer = list(self.spacing * extent), list(self.spacing * np.add(extent, 1))

        @broadcasting
        def outer_share(*z: np.ndarray) -> np.ndarray:
            inside = math.prod(np.clip((b - np.abs(c)) / h, 0, 1) for b, c, h in zip(outer, z, self.spacing))
            return self.density(*z) * (1 - inside)

        return self.measure.mass_outside(outer) + self.measure.mass_between(inner, outer, outer_share)


class _FarMultilinear(Multilinear):
    """The same without the cells that lie within so many of 0 along all axes, which take most of the work."""

    def __init__(self, measure: Measure, spacing: np.ndarray, radius: float, skipped: int) -> None:
        super().__init__(measure, spacing, radius)
        self._skipped = skipped

    def _tile(self, offsets: Offsets) -> np.ndarray:
        centres = np.ix_(*(np.abs(np.arange(axis.start - 1, axis.stop) + 0.5) for axis in offsets))
        return self._hat_masses(offsets, reduce(np.maximum, centres) > self._skipped)

    @cached_property
    def _orthant(self) -> np.ndarray:
        return self.block([range(NEAR_TABLE[self.dimension])] * self.dimension)

    def _near_block(self, offsets: Offsets, half_width: float) -> np.ndarray:
        """A coarse box may be so small that its images are thousands of blocks. They are read from one table."""
        places = [np.abs(axis) for axis in offsets]
        is_near = self.even and max(axis.max() for axis in places) < NEAR_TABLE[self.dimension]
        return self._orthant[np.ix_(*places)] if is_near else self.block(offsets)


class Lagrange(Rule):
    """Newton-Cotes weights times the density, on panels of `order` cells a side.

    They are positive only on whole panels. So the hole is a cube that the panels tile around, and panels
    that the horizon, a jump or a narrow ring cuts use the multilinear rule.
    """

    _exact = 0.5

    def __init__(self, measure: Measure, spacing: Sequence[float], radius: float, order: int) -> None:
        from scipy.integrate import newton_cotes

        unit = order if order % 2 else order // 2
        self._order, widest = order, max(spacing)
        half_width = widest * unit * max(1, round(radius / widest / unit * (1 + TIE)))
        self._holes = [unit * round(half_width / h / unit) for h in spacing]
        super().__init__(measure, spacing, float(np.multiply(spacing, self._holes).min()) * (1 - 1e-12))
        self._coefficients = newton_cotes(order, 1)[0]
        radii = self.measure.radii(2 * order * widest)[1:]
        self._cuts = radii[np.isfinite(radii)]
        self._unmapped = len(radii) > 1 and not measure.mapped  # Any panel may hold a sharp feature.

    def hole_moments(self) -> np.ndarray:
        return self._whole.moments_in_box(list(self.spacing * self._holes))

    def _panels(self, starts: Sequence[np.ndarray], seams: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """For panels with these lower corners: which lie between the hole and the seams, and which are uncut."""
        farthest = np.ix_(*(np.maximum(-start, start + self._order) for start in starts))
        used = reduce(np.logical_or, (axis > hole for axis, hole in zip(farthest, self._holes)))
        if seams:
            used = reduce(np.logical_and, (axis <= seam for axis, seam in zip(farthest, seams)), used)
        if self._unmapped or not len(self._cuts):
            return used, np.array(not self._unmapped)
        near, far = distances(np.ix_(*map(np.multiply, starts, self.spacing)), list(self._order * self.spacing))
        return used, ~is_cut(np.array([near * (1 - TIE), far * (1 + TIE)]), self._cuts)

    def _start(self, cell: np.ndarray, hole: int | np.ndarray) -> np.ndarray:
        """Where the panel of each cell starts, along an axis on which the hole has that half-width."""
        return cell - (cell - hole) % self._order

    def _tile(self, offsets: Offsets, seams: Sequence[float] = ()) -> np.ndarray:
        nodes = [np.array(axis) for axis in offsets]
        # A node gets a coefficient from the panel on its right and, on a seam, from the one on its left.
        sides = [
            [(self._start(k, hole), self._coefficients[k - self._start(k, hole)]),
             (self._start(k - 1, hole), self._coefficients[-1] * (k == self._start(k, hole)))]
            for k, hole in zip(nodes, self._holes)
        ]  # fmt: skip
        factor = np.zeros(shape_of(offsets))
        for choice in itertools.product(*sides):
            starts, coefficients = zip(*choice)
            used, whole = self._panels(starts, seams)
            factor += (used & whole) * math.prod(np.ix_(*coefficients))
        result = factor * self._point_masses(offsets)
        cells = (np.arange(axis.start - 1, axis.stop) for axis in offsets)
        used, whole = self._panels(list(map(self._start, cells, self._holes)), seams)
        return result if whole.all() else result + self._hat_masses(offsets, used & ~whole)

    def _point_masses(self, offsets: Offsets) -> np.ndarray:
        return self.spacing.prod() * self.density(*np.ix_(*map(np.multiply, self.spacing, offsets)))

    def _tail(self, extent: Sequence[int]) -> float:
        # The mass beyond the next seams, and what the panels within them give to the nodes beyond the extent.
        holes = np.array(self._holes)
        seams = np.maximum(self._start(np.array(extent), holes) + self._order, holes).tolist()
        mass = self.measure.mass_outside(list(self.spacing * seams))
        for axis in range(self.dimension if seams != self._holes else 0):
            slab = [range(0 if self.even else -e, e + 1) for e in (*extent[:axis], *seams[axis:])]
            slab[axis] = range(extent[axis] + 1, seams[axis] + 1)
            for tile in tiles(shape_of(slab)):
                part = [nodes[piece] for nodes, piece in zip(slab, tile)]
                copies = [1 + (np.array(nodes) > 0) * (self.even or a == axis) for a, nodes in enumerate(part)]
                mass += float((self._tile(part, seams) * math.prod(np.ix_(*copies))).sum())
        return mass

    def _near_block(self, offsets: Offsets, half_width: float) -> np.ndarray:
        # Ending the panels abruptly would misplace mass of order h, so they fade into point values.
        start = max(self._exact * half_width, *self.spacing * self._holes)
        lengths = (h * np.abs(axis) for h, axis in zip(self.spacing, offsets))
        ramps = [np.clip((length - start) / (half_width - start), 0, 1) for length in lengths]
        share = math.prod(np.ix_(*(1 - s**4 * (35 - s * (84 - s * (70 - 20 * s))) for s in ramps)))
        return share * self.block(offsets) + (1 - share) * self._point_masses(offsets)
