"""The true area of small holes in a shape. The links that lead into one are too few to tell it.

A hole is measured by rays from its middle: in 3D as a whole or, if it is long, as a cross-section in each layer of
cells. Its links share that area equally.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from parpme.discretisation.normals import REACH
from parpme.discretisation.search import directions

WIDEST = REACH - 1
"""The most cells across a small hole. Any block that has a link into it sees all of it."""
RAYS = {2: 128, 3: 512}
"""By dimension. They find the area of a square or a cube to within a few percent, and that of a ball far better."""
_BATCH = 256

Contains = Callable[[np.ndarray], np.ndarray]


class Holes(NamedTuple):
    """The holes that are small along some `axes`, and one cell thick along the other, if there is one.

    Attributes
    ----------
    labels
        For each cell, the number of its hole. All else is indexed by these numbers.
    shares
        The area for each link along those axes, in faces of a cell; NaN if the hole is not small.
    sections
        The area of the hole's cross-section, if it has a third axis.
    """

    axes: tuple[int, ...]
    labels: np.ndarray
    shares: np.ndarray
    sections: np.ndarray


def small_holes(inside: np.ndarray, outside: np.ndarray, start: np.ndarray, contains: Contains) -> Iterator[Holes]:
    """The holes of an array of cells whose first has the indices `start`. Later ones override earlier ones.

    Cells beyond the box are neither `inside` nor `outside`.
    """
    from scipy import ndimage  # Late: it would slow down every start.

    dimension = inside.ndim
    for axes in (axes for count in range(2, dimension + 1) for axes in itertools.combinations(range(dimension), count)):
        structure = np.zeros([3] * dimension, dtype=bool)
        structure[tuple(slice(None) if axis in axes else 1 for axis in range(dimension))] = True
        labels, count = ndimage.label(outside, structure)
        shares, sections = np.full((2, count + 1), math.nan)
        small = [
            (number, box)
            for number, box in enumerate(ndimage.find_objects(labels), 1)
            if all(s.start and s.stop < n and s.stop - s.start <= WIDEST for s, n in zip(box, inside.shape))
        ]
        for first in range(0, len(small), _BATCH):
            numbers, boxes = zip(*small[first : first + _BATCH])
            cells = [np.argwhere(labels[box] == number) + [s.start for s in box] for number, box in zip(numbers, boxes)]
            links = np.array([_links(inside, own) for own in cells])
            areas, volumes = _measure(contains, np.array([own.mean(axis=0) + start for own in cells]).T, axes)
            if len(axes) < dimension:  # A cross-section tells the area only where the hole goes on, or is slender.
                areas[(np.delete(links, axes, axis=1)[:, 0] > 0) & (areas > math.pi)] = math.nan
                sections[list(numbers)] = np.where(areas > 0, volumes, math.nan)
            shares[list(numbers)] = areas / links[:, axes].sum(axis=1).clip(1)
        yield Holes(axes, labels, shares, sections)


def _links(inside: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each axis, how many links lead into some cells (cell, axis)."""
    steps = np.eye(inside.ndim, dtype=int)[:, None]
    return np.sum([inside[tuple((cells + sign * steps).T)] for sign in (-1, 1)], axis=(0, 1))


@functools.cache
def _sphere(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The rays, and the simplices between their ends."""
    from scipy.spatial import ConvexHull

    rays = directions(dimension, RAYS[dimension])
    return rays, ConvexHull(rays.T).simplices


def _measure(contains: Contains, middles: np.ndarray, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The area and the volume of the holes round some points (axis, hole); NaN for those that cannot be seen whole."""
    rays, simplices = _sphere(len(axes))
    ways = np.zeros((len(middles), 1, rays.shape[1]))
    ways[list(axes), 0] = rays
    for _ in range(2):  # The second time from the middle of the first rays' ends.
        before, beyond = np.zeros((2, middles.shape[1], rays.shape[1]))
        for distance in np.arange(0.25, WIDEST + 1, 0.25):
            beyond = np.where((beyond == 0) & contains(middles[..., None] + distance * ways), distance, beyond)
            if beyond.all():
                break
        is_seen, before = beyond.all(axis=1) & ~contains(middles), (beyond - 0.25).clip(0)
        for _ in range(30):
            half = (before + beyond) / 2
            is_in = contains(middles[..., None] + half * ways)
            before, beyond = np.where(is_in, before, half), np.where(is_in, half, beyond)
        middles = middles + (beyond * ways).mean(axis=2)

    def area(lengths: np.ndarray) -> np.ndarray:
        corners = np.moveaxis((lengths[:, None] * rays)[:, :, simplices], 1, -1)
        edges = corners[:, :, 1:] - corners[:, :, :1]
        return np.sqrt(np.linalg.det(edges @ edges.swapaxes(2, 3)).clip(0)).sum(axis=1)

    sphere = 2 * math.pi * (len(axes) - 1)
    areas = sphere * area(beyond) / area(np.ones((1, rays.shape[1])))
    return np.where(is_seen, areas, math.nan), sphere / len(axes) * (beyond ** len(axes)).mean(axis=1)
