"""Operators that are stencils from the start."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parpme.errors import InputError
from parpme.maths.checks import array
from parpme.maths.grid import Grid, InH, length_at
from parpme.maths.operators.base import Term
from parpme.maths.weights.selling import compact_stencil, wide_stencil
from parpme.maths.weights.stencil import Stencil, axis_stencil, interpolated


@dataclass(frozen=True)
class Laplacian(Term):
    """Δ, by the 3-, 5- or 7-point stencil."""

    @property
    def is_local(self) -> bool:
        return True

    def discretise(self, grid: Grid) -> Stencil:
        return axis_stencil([grid.h**-2] * grid.dimension)


@dataclass(frozen=True)
class Diffusion(Term):
    """tr(σσᵀD²) for σ with one row for each axis; a plain list is one column.

    A compact second-order stencil is used where there is one, unless `eta` is given. Otherwise it is the
    interpolated wide stencil of length η, by default √h.
    """

    sigma: Sequence[Sequence[float]] | Sequence[float] | np.ndarray
    eta: InH | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        array("sigma", self.sigma, 2)

    @property
    def is_local(self) -> bool:
        return True

    def discretise(self, grid: Grid) -> Stencil:
        sigma = np.atleast_1d(np.array(self.sigma, dtype=float))
        if len(sigma) != grid.dimension:
            raise InputError(f"σ has {len(sigma)} rows. Give one for each of the {grid.dimension} axes.", "sigma")
        sigma = sigma.reshape(grid.dimension, -1)
        if self.eta is not None:
            return wide_stencil(sigma, grid.h, length_at("eta", self.eta, grid.h))
        if stencil := compact_stencil(sigma @ sigma.T, grid.h):
            return stencil
        # √h, unless the units are such that this would reach across much of the box.
        eta = min(math.sqrt(grid.h), grid.h * math.sqrt(max(grid.cells)) / np.linalg.norm(sigma, axis=0).max())
        return wide_stencil(sigma, grid.h, eta)


@dataclass(frozen=True)
class Jumps(Term):
    """Σ w (ψ(x + z) + ψ(x - z) - 2ψ(x)). The offsets z are lengths; those off the grid are interpolated."""

    offsets: Sequence[Sequence[float]] | Sequence[float] | np.ndarray
    weights: Sequence[float] | np.ndarray

    def __post_init__(self) -> None:
        super().__post_init__()
        array("offsets", self.offsets, 2)
        if (array("weights", self.weights, 1) < 0).any():
            raise InputError("a negative weight is no Lévy measure. Make all at least 0.", "weights")

    def discretise(self, grid: Grid) -> Stencil:
        offsets, weights = np.array(self.offsets, dtype=float), np.array(self.weights, dtype=float).ravel()
        shape = (len(weights), grid.dimension)
        if offsets.shape != shape and not (offsets.ndim < 2 and 1 in shape and offsets.size == math.prod(shape)):
            raise InputError(
                f"the shape is {offsets.shape}. Give {shape[0]} offset(s), one for each weight, "
                f"of {shape[1]} number(s) each.",
                "offsets",
            )
        return interpolated(offsets.reshape(shape) / grid.h, weights)
