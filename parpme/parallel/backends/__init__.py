"""Weights as a PETSc Mat: assembled, by a matrix-free stencil, or by FFT."""

import math
from collections.abc import Sequence

from parpme.errors import InputError
from parpme.maths.weights.base import Weights
from parpme.maths.weights.stencil import Stencil, extent_in
from parpme.parallel.backends.aij import Assembled
from parpme.parallel.backends.base import Backend
from parpme.parallel.backends.fft import Convolution
from parpme.parallel.backends.stencil import MatrixFree

__all__ = ["BACKENDS", "Backend", "choose_backend", "row_length"]

BACKENDS: dict[str, type[Backend]] = {"aij": Assembled, "stencil": MatrixFree, "fft": Convolution}
WORTH_A_STENCIL = 130  # Weights; about here an FFT becomes the cheaper.
MOST_IN_A_STENCIL = 5000


def row_length(weights: Weights, cells: Sequence[int]) -> int:
    """About how many weights act in a box."""
    if isinstance(weights, Stencil):
        return len(weights.values)
    return math.prod(2 * e + 1 for e in extent_in(weights, cells))


def choose_backend(wish: str, weights: Weights, cells: Sequence[int]) -> str:
    """The name of the backend for these weights."""
    length = row_length(weights, cells)
    if wish == "auto":
        return "stencil" if weights.reach is not None and length <= WORTH_A_STENCIL else "fft"
    if wish == "stencil" and length > MOST_IN_A_STENCIL:
        raise InputError(f'{length:,} weights are too many for a stencil. Use "fft" or "auto".', "solver.backend")
    return wish
