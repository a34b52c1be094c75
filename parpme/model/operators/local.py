"""Operators that are stencils from the start."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parpme import notices
from parpme.discretisation.weights.selling import diffusion_stencil, wide_stencil
from parpme.discretisation.weights.stencil import Stencil, axis_stencil, combine, interpolated
from parpme.errors import InputError
from parpme.model.checks import array
from parpme.model.grid import Grid, InH, length_at
from parpme.model.operators.base import Term


@dataclass(frozen=True)
class Laplacian(Term):
    """Δ, by the 3-, 5- or 7-point stencil; with a `conductivity` k, div(k ∇).

    k ≥ 0 is a function of (x, ...), an array indexed [x, y, z], the path of a file, or a `FieldFile`.
    """

    conductivity: Any = field(default=None, kw_only=True)

    @property
    def is_local(self) -> bool:
        return True

    def discretise(self, grid: Grid) -> Stencil:
        return axis_stencil([grid.h**-2] * grid.dimension)


@dataclass(frozen=True)
class Diffusion(Term):
    """tr(σσᵀD²) for σ with one row for each axis; a plain list is one column.

    A compact second-order stencil is used where there is one, unless `eta` is given. Otherwise it is the
    interpolated wide stencil, which jumps by η times each column; by default by √(n/8) of a side's n cells.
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
        if self.eta is None:
            return diffusion_stencil(sigma, grid.h, grid.cells_per_feature)
        eta = length_at("eta", self.eta, grid.h)
        if (_is_short(eta * sigma.T / grid.h) & sigma.any(axis=0)).any():
            notices.warn(
                "eta times a column of sigma is shorter than a cell, so interpolation makes that diffusion too fast. "
                "Raise eta, or leave it out."
            )
        return wide_stencil(sigma, grid.h, np.full(sigma.shape[1], eta))


@dataclass(frozen=True)
class Jumps(Term):
    """Σ w (ψ(x + z) + ψ(x - z) - 2ψ(x)). The offsets z are lengths; those off the grid are interpolated.

    Interpolation would make a jump within a cell h/|z| times too strong, so it acts as the diffusion w (z·∇)².
    """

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
        offsets = offsets.reshape(shape)
        short = _is_short(offsets / grid.h)
        near = diffusion_stencil(offsets[short].T * np.sqrt(weights[short]), grid.h, grid.cells_per_feature)
        stencil = combine([(1.0, near), (1.0, interpolated(offsets / grid.h, weights * ~short))])
        assert isinstance(stencil, Stencil)
        return stencil


def _is_short(jumps: np.ndarray) -> np.ndarray:
    """Which jumps, given in cells, fall short of a cell on every axis, by more than the rounding of h."""
    return np.abs(jumps).max(axis=1) < 1 - 1e-6
