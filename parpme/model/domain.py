"""Where the equation holds, and what that implies for its solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parpme.discretisation.boundaries import BOUNDARIES, Boundary
from parpme.discretisation.weights.base import Weights
from parpme.errors import InputError
from parpme.model.grid import Grid

Range = tuple[float, float]
"""A least and a largest value of u."""


@dataclass(frozen=True)
class Domain:
    """The cells of a grid, with the condition at their edge.

    Discrete operators read `boundary` when they are built. Solvers and integrators use only the methods,
    and so need not know its kind.
    """

    grid: Grid

    @property
    def boundary(self) -> Boundary:
        """The rule for jumps that leave the box."""
        return BOUNDARIES[self.grid.boundary]

    def enclose(self, low: float, high: float) -> Range:
        """A range of u, widened to hold the boundary's data. The maximum principle keeps u within it."""
        return (low, high) if self.boundary.is_closed else (min(low, self.grid.exterior), max(high, self.grid.exterior))

    def equilibrium(self, mean: float) -> float:
        """The constant that diffusion alone takes a field with this mean to. L φ vanishes there."""
        return mean if self.boundary.is_closed else self.grid.exterior

    def size_from(self, distance: float) -> float:
        """The size of a field that is this far, in L1, from its equilibrium. Solver tolerances refer to it.

        In a closed box that is half the distance, which is no more than the distance from any other constant.
        """
        return distance / 2 if self.boundary.is_closed else distance

    def check(self, weights: Weights) -> None:
        """Refuse weights that this boundary would make unsymmetric."""
        if self.boundary.mirrors and not weights.even:
            raise InputError(
                "a reflecting boundary needs an operator that is symmetric in each axis by itself, and this "
                'one has oblique jumps. Use boundary = "exterior" or "periodic".'
            )

    def coarsened(self, cells: Sequence[int]) -> "Domain":
        """A domain of that many cells, each twice as wide. Where a count was odd, its box is a fine cell longer."""
        grid = self.grid
        return Domain(Grid([0] * grid.dimension, 2 * grid.h * np.array(cells), cells, grid.boundary, grid.exterior))
