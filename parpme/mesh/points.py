"""Where a point lies among the centres of the cells."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parpme.discretisation.integration import corners
from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.model.points import in_full
from parpme.model.region import Region

NEAR_EDGE = 1e-4
"""The share of the box by which a point on a shape's edge may miss that, as one does that was typed with 4 digits."""
FAINT = 1e-30
"""The least weight of a centre, so that a point right between some outside has others; and the least relative k."""


@dataclass(frozen=True)
class Spot:
    """A point between the centres with the indices `low` and the next, at `fractions` of the way in indices."""

    region: Region
    point: Sequence[float]
    low: np.ndarray
    fractions: np.ndarray

    @staticmethod
    def of(region: Region, point: Sequence[float]) -> "Spot":
        """The spot of a point in the box."""
        places = _places(region, np.array(point)[:, None])[:, 0] - 0.5
        return Spot(region, point, np.floor(places).astype(int), places - np.floor(places))

    @property
    def corners(self) -> np.ndarray:
        """The indices [axis, corner] of the 2^N centres round it. Some may lie beyond the box."""
        return np.array(self.region.frame.folded([*(self.low + corners(len(self.low)).astype(int)).T]))

    def places(self, mesh: Mesh) -> np.ndarray:
        """For each corner, its place in this rank's field; -1 if it is another rank's, or outside the domain."""
        own = self.corners - [[part.start] for part in mesh.slices]
        sides = [part.stop - part.start for part in mesh.slices]
        is_own, places = ((own >= 0) & (sides > own.T).T).all(axis=0), np.full(own.shape[1], -1)
        if is_own.any():
            found = np.ravel_multi_index(tuple(own[::-1, is_own]), sides[::-1])
            places[is_own] = mesh.outside_as(-1, found, found)
        return places

    def cells_around(self, mesh: Mesh, conductivities: Sequence[np.ndarray]) -> dict[int, list[float]]:
        """For each corner in the domain, its values in a field of conductivities for each axis. Collective."""
        places = enumerate(self.places(mesh).tolist())
        own = {corner: [float(k[place]) for k in conductivities] for corner, place in places if place >= 0}
        return dict(sorted(item for some in mesh.comm.mpi.allgather(own) for item in some.items()))

    def weights(self, around: Mapping[int, Sequence[float]]) -> np.ndarray:
        """The weights of the corners in an interpolation that is linear in the resistance along each axis.

        That is the resistance of the `cells_around` on the lines through the nearest of them.
        """
        dimension, frame, shares = len(self.low), self.region.frame, []
        bits = corners(dimension)
        nearest = min(around, key=lambda corner: np.abs(bits[corner] - self.fractions).sum(), default=0)
        for axis, (low, fraction) in enumerate(zip(self.low, self.fractions)):
            pair = sorted((nearest, beside(nearest, axis, dimension)))
            lengths = np.ones(2) * frame.widths(axis, np.array([low, low + 1]))
            if set(pair) <= set(around) and (k := np.array([around[corner][axis] for corner in pair])).any():
                lengths = lengths / np.maximum(k / k.max(), FAINT)
            shares.append((min(fraction, 0.5) * lengths[0] + max(fraction - 0.5, 0) * lengths[1]) / lengths.mean())
        return np.where(bits, shares, 1 - np.array(shares)).prod(axis=1)

    def holds(self, shifts: np.ndarray) -> np.ndarray:
        """Whether the domain holds the point after some shifts [axis, shift]. It may read a mask's file."""
        region, points = self.region, np.array(self.point)[:, None] + shifts
        is_in_box = [
            wraps | ((x >= edges[0]) & (x <= edges[-1]))
            for x, edges, wraps in zip(points, region.grid.edges, region.frame.wraps)
        ]
        if not region.has_shape:
            return np.all(is_in_box, axis=0)
        cells = np.minimum(_places(region, points).astype(int), np.array(region.grid.cells)[:, None] - 1)
        geometry = region.geometry([slice(i.min(), i.max() + 1) for i in cells])
        block = geometry.inside().reshape(np.ptp(cells, axis=1)[::-1] + 1).T
        in_shape = block[tuple(cells - cells.min(axis=1)[:, None])] if geometry.is_mask else geometry.contains(points)
        return np.all([*is_in_box, in_shape], axis=0)

    def check(self, key: str) -> None:
        """Refuse it unless it lies in the domain's shape, or on its edge, and next to a cell that does."""
        if not self.region.has_shape:
            return
        box, steps = self.region.grid.box, np.array(list(itertools.product((0, -1, 1), repeat=len(self.low)))).T
        if not self.holds(steps * NEAR_EDGE * np.subtract(box.upper, box.lower)[:, None]).any():
            raise InputError(f"{in_full(self.point)} is outside the domain's shape. Move the point.", key)
        if not self.region.geometry([slice(low, low + 2) for low in self.low]).inside().any():
            raise InputError(
                f"no cell next to {in_full(self.point)} has its centre in the domain. Move it, or refine the grid.",
                key,
            )


def beside(corner: int, axis: int, dimension: int) -> int:
    """The corner that differs from another along one axis."""
    return corner ^ (1 << (dimension - 1 - axis))


def _places(region: Region, points: np.ndarray) -> np.ndarray:
    """How many cells some points [axis, point] lie from the lower faces, but within the box."""
    return np.array([np.interp(x, edges, np.arange(len(edges))) for x, edges in zip(points, region.grid.edges)])


def spread(mesh: Mesh, point: Sequence[float], conductivities: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """This rank's cells that share a unit of mass at a point, and what that adds to u in each. Collective.

    The shares are those of interpolation, so the centre of mass is the point, unless that is next to a wall or a joint.
    """
    spot = Spot.of(mesh.region, point)
    is_own = (places := spot.places(mesh)) >= 0
    cells, shares = places[is_own], np.maximum(spot.weights(spot.cells_around(mesh, conductivities)), FAINT)[is_own]
    (whole,) = mesh.comm.sum(shares.sum())
    return cells, mesh.total(1.0) * shares / whole / mesh.weighted(np.ones(len(cells)), cells)
