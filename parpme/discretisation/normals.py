"""The direction of a wall where it cuts a link along an axis, from nothing but what lies inside."""

import itertools
import math
from collections.abc import Callable

import numpy as np

RADIUS = 1 / 64
"""In cells, of the circles on which a shape is probed."""
SHORT_CELLS = 1.25
"""From this aspect ratio on, a mask's flat runs are not trusted."""
REACH = 5
"""How far from a cell a mask is looked at."""


def shape_slopes(contains: Callable[[np.ndarray], np.ndarray], points: np.ndarray, axis: int, sign: int) -> np.ndarray:
    """How the wall rises along `axis` for a step along each other one, at points (axis, link) on it.

    Links leave through it in the direction `sign`.

    In each plane through the link, a small circle round the point meets the wall twice. The chord is a tangent.
    """
    slopes = np.zeros(points.shape)
    for other in set(range(len(points))) - {axis}:
        angles = []
        for side in (-1, 1):
            before, beyond = np.zeros(points.shape[1]), np.full(points.shape[1], math.pi)
            for _ in range(30):
                middle, probes = (before + beyond) / 2, points.copy()
                probes[axis] -= sign * RADIUS * np.cos(middle)
                probes[other] += side * RADIUS * np.sin(middle)
                is_in = contains(probes)
                before, beyond = np.where(is_in, middle, before), np.where(is_in, beyond, middle)
            angles.append((before + beyond) / 2)
        slopes[other] = sign * np.tan((angles[1] - angles[0]) / 2)
    return slopes


def mask_normals(mask: np.ndarray, cells: np.ndarray, axis: int, sign: int, aspects: np.ndarray) -> np.ndarray:
    """|n_axis| on the faces of some cells (axis, link) that lie `REACH` or more from the array's ends.

    It is that of the blurred mask. But a face that goes on flat for `REACH` cells is taken as it is, so that
    the corners of boxes and L-shapes stay sharp. The `aspects` are the cells' widths along the axis over those along
    each.
    """
    dimension, units = len(cells), np.eye(len(cells), dtype=int)

    def at(offset: np.ndarray) -> np.ndarray:
        return mask[tuple(cells + offset[:, None])]

    gradient = np.zeros(cells.shape)
    for offset in map(np.array, itertools.product(range(1 - REACH, REACH), repeat=dimension)):
        z = offset - sign * units[axis] / 2
        if (weight := 1 - z @ z / (REACH - 1) ** 2) > 0:
            gradient += np.outer(weight**2 * z, at(offset))
    lengths = np.linalg.norm(gradient * aspects, axis=0)
    blurred = np.divide(np.abs(gradient[axis]), lengths, out=np.ones(len(lengths)), where=lengths > 1e-9)
    is_flat = np.ones(len(lengths), dtype=bool)
    for along in np.delete(units, axis, axis=0):
        runs = [[at(k * way) & ~at(k * way + sign * units[axis]) for k in range(REACH)] for way in (along, -along)]
        is_flat &= np.all(runs, axis=1).any(axis=0)
    # Along short cells, such a run is no longer than a step of the staircase is high.
    return np.where(is_flat & (aspects.max(axis=0) < SHORT_CELLS), 1.0, blurred)
