"""Tails that keep to strips, slabs or tubes, and so fill an ever smaller angle. Polar rules lose sight of them."""

import itertools

import numpy as np

from parpme.discretisation.integration import Function

FAR = 16
"""In boxes, the radius at which a tail is compared with itself at the box."""
DIRECTIONS = 2**17
NEGLIGIBLE = 1e-3
"""A tail that has fallen to this share there, in mass per octave, no longer matters."""
REMOTE = 2.0**20
"""In boxes, where a ridge is looked for."""
ASIDE = 0.01
"""An angle far below the sectors of the polar rules."""


def _directions(dimension: int) -> np.ndarray:
    """Unit vectors (axis, k), evenly spread over half a circle or half a sphere."""
    share = (np.arange(DIRECTIONS) + 0.5) / DIRECTIONS
    if dimension == 2:
        return np.array([np.cos(np.pi * share), np.sin(np.pi * share)])
    angle, width = np.pi * (1 + 5**0.5) * np.arange(DIRECTIONS), np.sqrt(1 - share**2)  # Fibonacci's lattice.
    return np.array([width * np.cos(angle), width * np.sin(angle), share])


def _is_ridge(density: Function, direction: np.ndarray, box: float) -> bool:
    """Whether the tail along a direction lasts, and keeps its width while the distance grows."""
    step = ASIDE * (np.sqrt([2, 3, 5]) * [-1, 1, 1])[: len(direction)]
    # Both sides count, as the edge of a cone is no ridge.
    on, *beside = density(*(REMOTE * box * np.transpose([direction, direction + step, direction - step])))
    return bool(max(beside) < on / 100)


def hugs_axes(density: Function, dimension: int, box: float) -> bool:
    """Whether the tail has a ridge along an axis, or in 3D a plane of two, as a product of kernels has."""
    flats = [*np.eye(dimension), *((1 - np.eye(3)) * np.sqrt([2, 3, 5]) / 3 if dimension == 3 else ())]
    return dimension > 1 and any(_is_ridge(density, direction, box) for direction in flats)


def has_slanted_strips(density: Function, dimension: int, box: float) -> bool:
    """Whether a notable part of the tail narrows round some direction that lies in no plane of the axes."""
    if dimension == 1:
        return False
    directions = _directions(dimension)
    directions = directions[:, np.abs(directions).min(axis=0) > 10 * ASIDE * hugs_axes(density, dimension, box)]
    near, far = (density(*(radius * directions)) * radius**dimension for radius in (box, FAR * box))
    if not FAR * near.sum() > far.sum() > NEGLIGIBLE * near.sum():  # A tail that rises so steeply is a far spot.
        diagonals = [np.array([1, *signs]) for signs in itertools.product((1, -1), repeat=dimension - 1)]
        return not far.any() and any(_is_ridge(density, direction, box) for direction in diagonals)
    filled_near, filled_far = (np.sum(f / f.max()) ** 2 / np.sum((f / f.max()) ** 2) for f in (near, far))
    return bool(filled_far < filled_near / 4)
