"""What solvers and integrators know of an operator: a matrix, its diagonal, and the mass that it lets out."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.layout import Layout
from parpme.distributed.partition import Partition
from parpme.distributed.timing import OPERATOR, count_cells
from parpme.model.phi import Phi
from parpme.model.phi.base import EPS
from parpme.model.region import Surroundings

if TYPE_CHECKING:
    from parpme.linalg.spec import OperatorSpec
    from parpme.linalg.sweep import Sweep

ROUNDINGS = 16
"""An exit rate below this many roundings of ν is what an FFT leaves in cells that no jump leaves from."""


class Memory(NamedTuple):
    """Bytes on the largest rank: what is `kept`, and what is needed on top of that while it is built."""

    kept: float
    building: float


class Product:
    """A PETSc Mat that is applied to fields."""

    def __init__(self, layout: Layout, mat: Any) -> None:
        self._layout, self.mat, self._is_lent = layout, mat, False
        self._x, self._y = self._borrowers()

    def _borrowers(self) -> list[Any]:
        """Two vectors to lend arrays to. Their own memory is never touched, and so never taken."""
        return [self._layout.vector(np.empty(self._layout.size)) for _ in range(2)]

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = mat x, by MatMult."""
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
        count_cells(len(x))

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for item in (self._x, self._y, self.mat):
            item.destroy()


class DiscreteOperator:
    """L = W - ν on the box, for fields that vanish outside it. The boundary is compiled into W.

    Attributes
    ----------
    spec, layout
        What it was built from, and how its fields are shared out.
    mat
        L as a PETSc Mat.
    diagonal
        ν: the sum of the weights, those that lead outside included.
    stencil
        The weights as a list, if the backend has one.
    """

    mat: Any
    diagonal: float
    stencil: Stencil | None = None
    fuses = False
    """Whether `sweep` can take an explicit step in one pass."""
    has_single = False
    """Whether `average` also takes fields in single precision."""
    uses_pencils = False
    """Whether it wants blocks that hold whole rows."""

    def __init__(self, spec: "OperatorSpec", layout: Layout) -> None:
        self.spec, self.layout = spec, layout

    @staticmethod
    def memory(spec: "OperatorSpec", partition: Partition) -> Memory:
        """What this backend would take."""
        raise NotImplementedError

    @staticmethod
    def check_fit(spec: "OperatorSpec", partition: Partition, ranks_on_node: int, available: float) -> None:
        """Refuse, with a remedy of its own, what this backend cannot hold in a node's `available` bytes."""

    @cached_property
    def _product(self) -> Product:
        return Product(self.layout, self.mat)

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = L x, by MatMult."""
        self._product.apply(x, y)

    def average(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = W x / ν, the mean over a cell's jumps. In this form it has no units that could overflow."""
        self.apply(x, y)
        y /= self.diagonal
        y += x

    def load_single(self) -> None:
        """Make the kernels for single precision ready. Collective."""

    @property
    def stiffness(self) -> float:
        """The ν that limits explicit steps."""
        return self.diagonal

    def excess(self, t: float, phi: Phi) -> float:
        """The largest ν at a time over the `stiffness`, and at least 1. Collective."""
        return 1.0

    def spectral_radius(self, headroom: float) -> float:
        """A bound on the size of L's eigenvalues, if no cell's ν is over `headroom` times the `stiffness`."""
        return 2 * self.stiffness

    def surroundings(self, t: float, phi: Phi) -> Surroundings:
        """The values that φ(u) is in contact with at a time. Collective."""
        return self.spec.domain.constant_surroundings

    def sweep(self) -> "Sweep":
        """The fused explicit step of an operator that `fuses`."""
        raise NotImplementedError

    def outflow(self, x: np.ndarray) -> float:
        """This rank's part of Σ κ x, where κ = -L 1 is each cell's rate of jumps to the exterior. Collective."""
        return 0.0 if self.spec.domain.boundary.is_closed else float(self._exit_rates @ x)

    @cached_property
    def _exit_rates(self) -> np.ndarray:
        rates = self.layout.field()
        self.apply(np.full(self.layout.size, -1.0), rates)
        rates[rates < ROUNDINGS * EPS * self.diagonal] = 0.0
        return rates

    def coarser(self, layout: Layout) -> "DiscreteOperator":
        """The same operator on a layout with about half the cells along some axes. The caller destroys it."""
        spec = self.spec.coarsened(layout.cells)
        return spec.build(layout.cut_to(spec.domain))

    def symbol(self, angles: Iterable[float]) -> list[float]:
        """For each axis, Σ ω_β (1 - cos(angle β_i)) over the weights that act in the box."""
        return [float(sums @ (1 - np.cos(angle * steps))) for angle, (steps, sums) in zip(angles, self._marginals())]

    def _marginals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis, offsets along it and the weights that they have in all."""
        assert self.stencil is not None
        return [(steps, self.stencil.values) for steps in self.stencil.offsets.T]

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self._product.destroy()


class Shell:
    """The context of a shell Mat that works on arrays."""

    def __init__(self, multiply: Callable[[np.ndarray, np.ndarray], None]) -> None:
        self._multiply = multiply

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        """PETSc's MatMult."""
        self._multiply(x.getArray(readonly=True), y.getArray())
