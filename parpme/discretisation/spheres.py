"""Boxes that are cut by spheres about the origin, so that an integral can be split there.

Boxes are given by their lower corners and sides, each of shape (N, k).
"""

from collections.abc import Sequence

import numpy as np

INSET = 2.0**-46
"""The relative distance that nodes keep from a sphere, so that rounding cannot put them on its other side."""


def distances(lower: Sequence[np.ndarray] | np.ndarray, size: Sequence[float] | np.ndarray) -> np.ndarray:
    """How far the nearest and the farthest point of each box are from the origin. The axes may broadcast."""
    nearest = sum(np.maximum(np.maximum(low, -low - side), 0) ** 2 for low, side in zip(lower, size))
    farthest = sum(np.maximum(-low, low + side) ** 2 for low, side in zip(lower, size))
    return np.sqrt([nearest, farthest])


def is_cut(extremes: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Whether any of the sorted radii lies within these `distances`."""
    return np.searchsorted(radii, extremes[0], "left") < np.searchsorted(radii, extremes[1], "right")


def shells(radii: np.ndarray) -> np.ndarray:
    """The inner and outer radius (2, m) of each shell between successive radii, but for those thin as rounding."""
    bounds = np.array([radii[:-1] * (1 + INSET), radii[1:] * (1 - INSET)])
    return bounds[:, bounds[0] < bounds[1]]


def pieces(lower: np.ndarray, size: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a box and a shell that meet: the box's number and the shell's two radii."""
    bounds = shells(radii)
    nearest, farthest = distances(lower, size)
    first = np.searchsorted(bounds[1], nearest, "right")
    counts = np.maximum(np.searchsorted(bounds[0], farthest, "left") - first, 0)
    box = np.arange(len(counts)).repeat(counts)
    return box, bounds[:, np.arange(len(box)) + (first + counts - counts.cumsum())[box]]


def crossing_axis(lower: np.ndarray, size: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """For each box the axis that crosses its shell most steeply; -1 if all of the box is in the shell."""
    nearest, farthest = distances(lower, size)
    # Ties go to the first axis whatever the rounding.
    steepest = np.argmax(np.abs(lower + size / 2) * (1 - 1e-9 * np.arange(len(lower)))[:, None], axis=0)
    return np.where((nearest < bounds[0]) | (farthest > bounds[1]), steepest, -1)


def squeeze(
    points: np.ndarray, lower: np.ndarray, size: np.ndarray, bounds: np.ndarray, axis: np.ndarray
) -> np.ndarray:
    """Move points (N, k, q) along each box's `crossing_axis` into its shell, in place.

    Returns for each point the share of its line through the box that lies in the shell.
    """
    share = np.ones(points.shape[1:])
    (box,) = np.nonzero(axis >= 0)
    axis = axis[box]
    start, length = lower[axis, box, None], size[axis, box, None]
    across = (points[:, box] ** 2 * (np.arange(len(lower))[:, None] != axis)[..., None]).sum(axis=0)
    heights = np.sqrt(np.maximum(bounds[:, box, None] ** 2 - across, 0))
    low, high = np.clip(np.where(start + length / 2 < 0, -heights[::-1], heights), start, start + length)
    share[box] = (high - low) / length
    points[axis, box] = low + (points[axis, box] - start) * share[box]
    return share
