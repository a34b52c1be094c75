"""What the schemes need from an operator on a box."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from parpme.maths.weights.base import Weights
from parpme.maths.weights.stencil import Stencil
from parpme.parallel.layout import Layout
from parpme.parallel.timing import OPERATOR


class Backend:
    """L = W - ν on the box, for fields that vanish outside it.

    Attributes
    ----------
    mat
        L as a PETSc Mat.
    total
        ν: the sum of the weights, those that lead outside included.
    stencil
        The weights as a list, if the backend has one.
    """

    mat: Any
    total: float
    stencil: Stencil | None = None

    def __init__(self, layout: Layout, weights: Weights) -> None:
        self.layout, self._is_lent = layout, False
        self._x, self._y = self._borrowers()

    def _borrowers(self) -> list[Any]:
        """Two vectors to lend arrays to. Their own memory is never touched, and so never taken."""
        return [self.layout.vector(np.empty(self.layout.size)) for _ in range(2)]

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = L x, by MatMult."""
        if self._is_lent:  # A product was cut short, which leaves the vectors locked and with its arrays.
            self._x.destroy()
            self._y.destroy()
            self._x, self._y = self._borrowers()
        self._is_lent = True
        self._x.placeArray(x)
        self._y.placeArray(y)
        with OPERATOR:
            self.mat.mult(self._x, self._y)
        self._x.resetArray()
        self._y.resetArray()
        self._is_lent = False

    def outflow(self, x: np.ndarray) -> float:
        """This rank's part of Σ κ x, where κ = -L 1 is each cell's rate of jumps to the exterior."""
        return float(self._kappa @ x) if self.layout.boundary == "exterior" else 0.0

    @cached_property
    def _kappa(self) -> np.ndarray:
        kappa = self.layout.field()
        self.apply(np.full(self.layout.size, -1.0), kappa)
        return kappa

    def symbol(self, angles: Iterable[float]) -> list[float]:
        """For each axis, Σ ω_β (1 - cos(angle β_i)) over the weights that act in the box."""
        return [float(sums @ (1 - np.cos(angle * steps))) for angle, (steps, sums) in zip(angles, self._marginals())]

    def _marginals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis, offsets along it and the weights that they have in all."""
        assert self.stencil is not None
        return [(steps, self.stencil.values) for steps in self.stencil.offsets.T]

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for item in (self._x, self._y, self.mat):
            item.destroy()


class Shell:
    """The context of a shell Mat that works on arrays."""

    def __init__(self, multiply: Any) -> None:
        self._multiply = multiply

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        """PETSc's MatMult."""
        self._multiply(x.getArray(readonly=True), y.getArray())
