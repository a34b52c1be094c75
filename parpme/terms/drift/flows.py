"""The flow of a velocity through the faces of the cells: the integral of b · n, as closely as rounding allows.

By Gauss's theorem the flows of a divergence-free b then add up to 0 in every cell. At a shape, the corners of the
staircase are moved onto the edge. So the faces still close, and none has a flow where b runs along the edge.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme.discretisation.frame import GradedFrame
from parpme.discretisation.integration import corners
from parpme.distributed.layout import CHUNK
from parpme.mesh.mesh import Mesh
from parpme.model.cell_field import INSET
from parpme.model.signal import Signal

ORDERS = (2, 4, 8, 16)
"""The orders of Gauss's rule, which are tried in turn on each face."""
AGREEMENT = 1e-8
"""If two agree to this share, the second has about its square for an error."""

Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""For a point of the unit face, from -½ to ½ along each side, its values on the faces at some places."""


@functools.cache
def _rule(order: int, sides: int) -> list[tuple[np.ndarray, float]]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    picks = (list(pick) for pick in itertools.product(range(order), repeat=sides))
    return [(nodes[pick] / 2, float(np.prod(weights[pick] / 2))) for pick in picks]


def _means(integrand: Integrand, count: int, sides: int) -> np.ndarray:
    """The means over so many faces, each with so many sides."""
    means, todo = np.full(count, math.nan), np.arange(count)
    for order in ORDERS if sides else ORDERS[:1]:
        total, size = np.zeros((2, len(todo)))
        for point, weight in _rule(order, sides):
            total += (values := weight * integrand(point, todo))
            size += np.abs(values)
        is_settled, means[todo] = np.abs(total - means[todo]) <= AGREEMENT * size, total
        if not len(todo := todo[~is_settled]):
            break
    return means


class _Bent(NamedTuple):
    """Faces with a corner that has moved: their `places`, and the coordinates [corner, axis, face] of the `nodes`."""

    places: np.ndarray
    nodes: np.ndarray


class _Part(NamedTuple):
    """What one part of b adds: to the faces across its own axis, and to the bent ones of each axis."""

    plain: np.ndarray
    bent: list[np.ndarray]


class FaceFlows:
    """The flows of a `velocity` on this rank's block, in totals for a unit of u and of time. It sends no messages.

    Along each axis the faces are the upper ones of all cells, and then the lower ones that lie on a wall.
    """

    def __init__(self, mesh: Mesh, velocity: Sequence[Signal]) -> None:
        self._mesh, self._geometry, self._velocity = mesh, mesh.geometry, velocity
        self._frame = frame = mesh.geometry.frame
        self._radius = frame.axes[0] if isinstance(frame, GradedFrame) and frame.axes[0].dimension > 1 else None
        self._at_walls = [self._geometry.cuts(self._geometry.step(axis, -1)).cells for axis in range(mesh.dimension)]
        self._bent = [self._bent_faces(axis) for axis in range(mesh.dimension)]
        self._kept: dict[int, _Part] = {}

    def at(self, t: float) -> list[np.ndarray]:
        """For each axis, the flow along it through each of its faces."""
        parts = [self._part_at(axis, t) for axis in range(len(self._velocity))]
        for axis, (part, bent) in enumerate(zip(parts, self._bent)):
            part.plain[bent.places] = sum(other.bent[axis] for other in parts)
        return [part.plain for part in parts]

    def _part_at(self, axis: int, t: float) -> _Part:
        """One that is a product g(t) F(x) is integrated only once."""
        signal = self._velocity[axis]
        if not signal.factors or not math.isfinite(factor := float(signal.factors[0](np.array([t]))[0])):
            return self._part(axis, signal, t)
        if axis not in self._kept:
            self._kept[axis] = self._part(axis, signal.factors[1], t)
        plain, bent = self._kept[axis]
        return _Part(factor * plain, [factor * flows for flows in bent])

    def _part(self, axis: int, signal: Signal, t: float) -> _Part:
        geometry = self._geometry
        plain = np.zeros(self._mesh.size + len(self._at_walls[axis]))
        is_wanted = np.append(geometry.inside(), np.ones(len(self._at_walls[axis]), dtype=bool))
        is_inner = np.append(geometry.inside(geometry.step(axis)), np.zeros(len(self._at_walls[axis]), dtype=bool))
        is_wanted[self._bent[axis].places] = False
        for start in range(0, len(plain), CHUNK):
            if len(places := start + np.flatnonzero(is_wanted[start : start + CHUNK])):
                plain[places] = self._through_plain(axis, places, is_inner[places], signal, t)
        return _Part(plain, [self._through_bent(across, axis, signal, t) for across in range(len(self._bent))])

    def _faces(self, axis: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of some faces: their cells, and the sides of those on which they lie, as 1 or -1."""
        cells, is_lower = places.copy(), places >= self._mesh.size
        cells[is_lower] = self._at_walls[axis][places[is_lower] - self._mesh.size]
        return cells, np.where(is_lower, -1, 1)

    def _through_plain(
        self, axis: int, places: np.ndarray, is_inner: np.ndarray, signal: Signal, t: float
    ) -> np.ndarray:
        frame, (cells, sides) = self._frame, self._faces(axis, places)
        middles = (indices := self._geometry.indices_of(cells)).astype(float)
        middles[axis] += sides / 2
        others = [k for k in range(len(indices)) if k != axis and not signal.is_uniform]
        # Cell values jump at a face, which has the mean of its two sides. On a wall only the inner one is known.
        shifts = [-INSET * sides, INSET * np.where(is_inner, sides, -sides)] if signal.has_fields else [0 * sides]
        centre, widths = frame.points(middles), [frame.widths(k, indices[k]) + 0.0 * sides for k in others]

        def integrand(point: np.ndarray, some: np.ndarray) -> np.ndarray:
            x, values = [c[some] for c in centre], np.zeros(len(some))
            for k, share, width in zip(others, point, widths):
                x[k] += share * width[some]
            for shift in shifts:
                x[axis] = frame.points(middles[:, some] + shift[some])[axis] if signal.has_fields else x[axis]
                values += signal(x, t) / len(shifts)
            if self._radius and 0 in others:  # Rings further out count for more.
                own = indices[0, some]
                values *= self._radius.area(x[0]) * self._radius.widths[own] / self._radius.volumes[own]
            return values

        areas = self._mesh.weighted(frame.area(axis, indices[axis], middles[axis]) + 0.0 * sides, cells)
        return areas * _means(integrand, len(places), len(others))

    def _bent_faces(self, axis: int) -> _Bent:
        """Cell values say nothing of the velocity between the centres, so their faces stay as they are."""
        geometry, dimension = self._geometry, self._mesh.dimension
        is_near = np.zeros(self._mesh.size, dtype=bool)
        if self._mesh.inside is not None and not (geometry.is_mask or any(b.has_fields for b in self._velocity)):
            for offset in itertools.product((-1, 0, 1), repeat=dimension):
                is_near |= self._mesh.inside & ~geometry.inside(np.array(offset))
        places = np.flatnonzero(np.append(is_near, is_near[self._at_walls[axis]]))
        cells, sides = self._faces(axis, places)
        nodes = np.array([geometry.indices_of(cells) + unit[:, None] - 0.5 for unit in corners(dimension)])
        nodes = nodes[corners(dimension)[:, axis] == 0]
        nodes[:, axis] += sides > 0
        moved = np.array([geometry.snapped(corner) for corner in nodes])
        is_bent, unfolded = (moved != nodes).any(axis=(0, 1)), replace(self._frame, wraps=[False] * dimension)
        return _Bent(places[is_bent], np.array([unfolded.points(corner) for corner in moved[:, :, is_bent]]))

    def _through_bent(self, across: int, axis: int, signal: Signal, t: float) -> np.ndarray:
        """The flow of the part along an `axis`, through the multilinear faces that lie `across` another."""
        nodes = self._bent[across].nodes
        sides, units = (
            nodes.shape[1] - 1,
            2.0 * np.array(list(itertools.product((0, 1), repeat=nodes.shape[1] - 1))) - 1,
        )

        def integrand(point: np.ndarray, some: np.ndarray) -> np.ndarray:
            factors, first = 0.5 + units * point, nodes[0][:, some]
            offsets = nodes[:, :, some] - first
            x = first + np.tensordot(factors.prod(axis=1), offsets, 1)
            rows = [np.tensordot(units[:, k] * np.delete(factors, k, 1).prod(axis=1), offsets, 1) for k in range(sides)]
            rows.insert(across, np.eye(sides + 1)[axis][:, None] + 0 * x)
            normal = np.linalg.det(np.moveaxis(np.array(rows), -1, 0))
            return signal(list(x), t) * normal * (self._radius.area(x[0]) if self._radius else 1.0)

        return _means(integrand, nodes.shape[2], sides) / self._frame.least_volume if nodes.size else np.zeros(0)
