"""Which wall, or which named part of the walls, each cut link belongs to.

Walls have their places in `WALLS` as numbers, and parts the numbers after those. Where a part ends within the patch
of a link, the link is shared by area, so that the part keeps its area on any grid.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from parpme.discretisation import search
from parpme.discretisation.chart import composed
from parpme.discretisation.geometry import EDGE, NEAREST, WALLS, Geometry
from parpme.discretisation.integration import Function, evaluate, integrate
from parpme.discretisation.patches import DEPTHS, Patches
from parpme.discretisation.weights.measure import point_text
from parpme.errors import InputError, under

ACCURACY = 1e-6
"""Of a share. One that is closer to 0 or to 1 is taken as that."""


class WallShares:
    """The shares in a block. Each of the `parts`, a condition on the position under its key, takes from the `walls`.

    It is asked just beyond a shape's edge, and right on a face of the box between these `corners`.
    Of two parts, the earlier counts.
    """

    def __init__(
        self, geometry: Geometry, parts: Sequence[tuple[str, Function]], walls: Collection[int],
        corners: tuple[Sequence[float], Sequence[float]],
    ) -> None:  # fmt: skip
        self._geometry, self._walls, self._corners = geometry, list(walls), corners
        self._parts = [(key, composed(where, self._snapped)) for key, where in parts]
        self._found: dict[tuple[int, ...], np.ndarray] = {}

    def of(self, offset: np.ndarray, wall: int) -> np.ndarray:
        """For each of the cuts along an offset, its share in the wall or the part with this number."""
        is_own = self._geometry.cuts(offset).walls == wall
        if not self._parts:
            return 1.0 * is_own
        if (key := tuple(offset.tolist())) not in self._found:
            self._found[key] = self._taken(offset)
        return self._found[key][wall - len(WALLS)] if wall >= len(WALLS) else is_own * self._found[key][-1]

    def patches(self, wall: int) -> Patches:
        """The patches of a wall or a part, with its share of their areas."""
        geometry, found = self._geometry, []
        for way in geometry.directions:
            patches, shares = Patches.along(geometry, *way), self.of(geometry.step(*way), wall)
            found.append(replace(patches, areas=patches.areas * shares)[shares > 0])
        # A frame for means would move the points of an edge off it.
        return Patches.joined(geometry.frame.for_means() if wall < EDGE else geometry.frame, found)

    def _snapped(self, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Coordinates, with those on the faces of the box freed of their rounding."""
        snapped = []
        for x, low, high, h in zip(points, *self._corners, self._geometry.frame.spacing):
            slack = NEAREST * h / 100 + 4 * np.spacing(max(-low, high))
            snapped.append(np.where(x < low + slack, low, np.where(x > high - slack, high, x)))
        return snapped

    def _flat_patches(self, step: np.ndarray, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, Patches]]:
        """Flags on some of the wanted cuts, and their patches just beyond the wall. Curved walls have none."""
        geometry, axis = self._geometry, int(np.abs(step).argmax())
        if not wanted.any():
            return
        patches = Patches.along(geometry, axis, int(step[axis]))
        is_flat = (geometry.cuts(step).walls != EDGE) | ~patches.are_curved(geometry)
        is_flat &= wanted & patches.sides.any(axis=(0, 1))
        # Along a radius, shares are those of the area. That moves points along x, and so off a wall that is not level.
        is_level = (np.abs(patches.sides[:, axis]) < NEAREST).all(axis=0) & (axis > 0)
        for chosen, frame in ((is_flat & is_level, geometry.frame.for_means()), (is_flat & ~is_level, geometry.frame)):
            if chosen.any():
                yield chosen, replace(patches, frame=frame)[chosen].moved(NEAREST)

    def _taken(self, offset: np.ndarray) -> np.ndarray:
        """The shares [part, cut], with a last row for what is left to the walls."""
        geometry, cuts = self._geometry, self._geometry.cuts(offset)
        left, rows = 1.0 * np.isin(cuts.walls, self._walls), []
        points = geometry.frame.points(cuts.crossing + NEAREST * np.outer(offset, cuts.walls == EDGE))
        flat = list(self._flat_patches(offset, left > 0)) if np.abs(offset).sum() == 1 < len(offset) else []
        for key, where in self._parts:
            with under(key):
                shares = _flags(where, points) if len(left) else left
                for chosen, patches in flat:
                    shares[chosen] = _means(where, patches)
            rows.append(np.minimum(_rounded(shares), left))
            left = _rounded(left - rows[-1])
        return np.array([*rows, left + ~np.isin(cuts.walls, self._walls)])


def _flags(where: Function, points: Sequence[np.ndarray]) -> np.ndarray:
    values = np.array(evaluate(where, points))
    if (bad := (values != 0) & (values != 1)).any():
        at = point_text([x[bad][0] for x in points])
        raise InputError(f"at {at} this is {values[bad][0]:g}, and not true or false. Write a condition, as y > 0.")
    return values


def _means(where: Function, patches: Patches) -> np.ndarray:
    """The share of each patch in which a condition holds. A formula is searched for narrow strips."""
    function, lower, side = patches.restrict(where), patches.lower + NEAREST, 1 - 2 * NEAREST
    depth = DEPTHS[len(lower)]
    if search.is_searchable(function):
        return search.means(function, lower, side, absolute=ACCURACY, relative=0.0, depth=depth)[0]
    return integrate(function, lower, np.full_like(lower, side), ACCURACY, depth) / side ** len(lower)


def _rounded(shares: np.ndarray) -> np.ndarray:
    return np.where(shares < ACCURACY, 0.0, np.where(shares > 1 - ACCURACY, 1.0, shares))
