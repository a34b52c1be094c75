"""Operators that are stencils from the start."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parpme import notices
from parpme.discretisation.bernstein import Bernstein
from parpme.discretisation.weights.selling import diffusion_stencil, wide_stencil
from parpme.discretisation.weights.stencil import Stencil, axis_stencil, combine, interpolated
from parpme.errors import InputError
from parpme.helptext import brief, with_parameters_of
from parpme.model.checks import array
from parpme.model.grid import Grid, InH, length_at
from parpme.model.operators.base import OfLaplacian, Term, not_of_laplacian

ALIGNED = 1e-12
"""Entries off the diagonal that are this share of those on it are rounding."""


@brief
@with_parameters_of(Term)
@dataclass(frozen=True)
class Laplacian(Term):
    """Δ, by the 3-, 5- or 7-point stencil.

    Parameters
    ----------
    conductivity
        k(x) ≥ 0, which makes the operator div(k ∇): a function of (x, ...), an array indexed [x, y, z], the path of
        a file, or a `FieldFile`.

    Examples
    --------
    cos 2x decays at the rate 0.5 · 2²:

    >>> grid = pm.Grid(0, 2 * np.pi, 256, "periodic")
    >>> problem = pm.Problem(grid=grid, operator=0.5 * pm.Laplacian(), initial=lambda x: np.cos(2 * x))
    >>> u = pm.solve(problem, end=0.1, step=0.01, method="rkl2").gather()
    >>> print(round(-np.log(u.max()) / 0.1, 1))
    2.0
    """

    conductivity: Any = field(default=None, kw_only=True)

    @property
    def is_local(self) -> bool:
        return True

    def discretise(self, grid: Grid) -> Stencil:
        return axis_stencil([h**-2 for h in grid.spacing])

    def as_function(self, grid: Grid) -> OfLaplacian:
        return OfLaplacian(Bernstein(2.0), [1.0] * len(self.axes_on(grid)))


@brief
@with_parameters_of(Term)
@dataclass(frozen=True)
class Diffusion(Term):
    """tr(σσᵀD²): anisotropic diffusion with the matrix σσᵀ, which may be degenerate.

    Parameters
    ----------
    sigma
        σ, with one row for each axis; a plain list is one column.
    eta
        A number, or a function of h. It asks for the first-order wide stencil, which jumps by η times each column
        of σ. By default a compact second-order stencil is used where there is one, and otherwise the jumps span
        √(n/8) of the longest side's n cells.

    Examples
    --------
    cos 2x decays at the rate (2σ)²:

    >>> grid = pm.Grid(0, 2 * np.pi, 256, "periodic")
    >>> problem = pm.Problem(grid=grid, operator=pm.Diffusion([0.5]), initial=lambda x: np.cos(2 * x))
    >>> u = pm.solve(problem, end=0.1, step=0.01, method="rkl2").gather()
    >>> print(round(-np.log(u.max()) / 0.1, 1))
    1.0
    """

    sigma: Sequence[Sequence[float]] | Sequence[float] | np.ndarray
    eta: InH | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        array("sigma", self.sigma, 2)

    @property
    def is_local(self) -> bool:
        return True

    def _matrix(self, dimension: int) -> np.ndarray:
        sigma = np.atleast_1d(np.array(self.sigma, dtype=float))
        if len(sigma) != dimension:
            raise InputError(f"σ has {len(sigma)} rows. Give one for each of the {dimension} axes.", "sigma")
        return sigma.reshape(dimension, -1)

    def as_function(self, grid: Grid) -> OfLaplacian:
        sigma = self._matrix(len(self.axes_on(grid)))
        sizes = np.diag(matrix := sigma @ sigma.T)
        if (np.abs(matrix - np.diag(sizes)) > ALIGNED * np.sqrt(np.outer(sizes, sizes))).any():
            raise not_of_laplacian("this diffusion is oblique to the axes", "sigma")
        if self.eta is not None:
            raise not_of_laplacian("this asks for jumps of a fixed length", "eta")
        return OfLaplacian(Bernstein(2.0), sizes.tolist())

    def discretise(self, grid: Grid) -> Stencil:
        sigma = self._matrix(grid.dimension)
        if self.eta is None:
            return diffusion_stencil(sigma, grid.spacing, grid.cells_per_feature)
        eta = length_at("eta", self.eta, grid.h)
        if (_is_short(eta * sigma.T / grid.spacing) & sigma.any(axis=0)).any():
            notices.warn(
                "eta times a column of sigma is shorter than a cell, so interpolation makes that diffusion too fast. "
                "Raise eta, or leave it out."
            )
        return wide_stencil(sigma, grid.spacing, np.full(sigma.shape[1], eta))


@brief
@with_parameters_of(Term)
@dataclass(frozen=True)
class Jumps(Term):
    """Finitely many jumps: L ψ(x) = Σ w (ψ(x + z) + ψ(x - z) - 2ψ(x)).

    Jumps off the grid are interpolated. That would make one within a cell too strong, so such a one acts as the
    diffusion w (z·∇)².

    Parameters
    ----------
    offsets
        The jumps z, as lengths: a row for each, with an entry for each axis.
    weights
        Their rates w, at least 0.

    Examples
    --------
    cos 2x decays at the rate 2w (1 - cos 2z):

    >>> grid = pm.Grid(0, 2 * np.pi, 256, "periodic")
    >>> problem = pm.Problem(grid=grid, operator=pm.Jumps([np.pi / 2], [0.75]), initial=lambda x: np.cos(2 * x))
    >>> u = pm.solve(problem, end=0.1, step=0.01, method="rkl2").gather()
    >>> print(round(-np.log(u.max()) / 0.1, 1))
    3.0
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
        short = _is_short(offsets / grid.spacing)
        near = diffusion_stencil(offsets[short].T * np.sqrt(weights[short]), grid.spacing, grid.cells_per_feature)
        stencil = combine([(1.0, near), (1.0, interpolated(offsets / grid.spacing, weights * ~short))])
        assert isinstance(stencil, Stencil)
        return stencil


def _is_short(jumps: np.ndarray) -> np.ndarray:
    """Which jumps, given in cells, fall short of a cell on every axis, by more than the rounding of h."""
    return np.abs(jumps).max(axis=1) < 1 - 1e-6
