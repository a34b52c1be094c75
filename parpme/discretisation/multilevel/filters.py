"""The grids of the multilevel operator, and the filters between them.

    W ≈ N₀ + P₁ (N₁ + P₂ C R₂) R₁

R is a binomial filter along each axis that keeps every second cell, and P = 2^N Rᵀ. Coarse cell J lies between the
fine cells 2J and 2J + 1, so that the filters commute with a mirror at a face of the box.
"""

import math
from typing import NamedTuple

import numpy as np


class LevelShape(NamedTuple):
    """How many cells a grid's stencil reaches, and how many taps the filter to the next grid has."""

    reach: int
    taps: int

    @property
    def filter(self) -> np.ndarray:
        """The binomial weights, which add up to 1."""
        return np.array([math.comb(self.taps - 1, j) for j in range(self.taps)]) / 2 ** (self.taps - 1)

    @property
    def lead(self) -> int:
        """The first tap of coarse cell J is on fine cell 2J - lead."""
        return (self.taps - 1) // 2

    def response(self, angles: np.ndarray) -> np.ndarray:
        """The factor of the filter on waves of so many radians per cell."""
        return np.cos(angles / 2) ** (self.taps - 1)


LEVELS = (LevelShape(reach=2, taps=6), LevelShape(reach=4, taps=8))
"""With fewer taps, aliasing is as large as the grid's own error. A shorter second stencil leaves a quarter of it."""
STRIDE = 2 ** len(LEVELS)
"""The fine cells to one of the coarsest grid, along an axis."""
SHARPENING_ORDER = 3
"""The reach of the `sharpener`. A longer one would see the kernel's singularity from too far away."""


def damping(angles: np.ndarray, depth: int) -> np.ndarray:
    """The factor of all filters down to a depth, on waves of so many radians per fine cell."""
    return math.prod((level.response(2**k * angles) for k, level in enumerate(LEVELS[:depth])), start=angles**0)


def spread(depth: int) -> np.ndarray:
    """The taps on the fine grid of all filters down to a depth, along one axis."""
    taps = np.ones(1)
    for k, level in enumerate(LEVELS[:depth]):
        taps = np.convolve(taps, np.kron(level.filter, np.eye(2**k)[0])[: 2**k * (level.taps - 1) + 1])
    return taps


def blur(depth: int) -> np.ndarray:
    """The weights on the fine grid that a unit weight at a depth stands for, on average, along one axis."""
    return np.convolve(spread(depth), spread(depth))


def sharpener() -> np.ndarray:
    """The taps on the coarsest grid that undo, for long waves, the blur of the filters and of lumping by hats.

    They are the Taylor series of the inverse in s = sin²(κ/2), whose coefficients Cauchy's integral gives.
    """
    radius, points = 0.25, 64
    angles = 2 * np.arcsin(np.sqrt(radius * np.exp(2j * np.pi * np.arange(points) / points))) / STRIDE
    hat = np.sin(STRIDE * angles / 2) / (STRIDE * np.sin(angles / 2))
    series = np.fft.fft((damping(angles, len(LEVELS)) * hat) ** -2).real / points / radius ** np.arange(points)
    taps = np.zeros(1)
    for coefficient in series[SHARPENING_ORDER::-1]:  # By Horner's rule.
        taps = np.convolve(taps, [-0.25, 0.5, -0.25])
        taps[len(taps) // 2] += coefficient
    return taps[1:-1] / taps.sum()
