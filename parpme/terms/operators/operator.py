"""What solvers and time steps know of an operator: `OperatorSpec` before it is built, and `Operator` after."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parpme.discretisation.boundaries import Boundary
from parpme.discretisation.geometry import OUTSIDE
from parpme.discretisation.weights.stencil import COMPACT, Stencil, axis_stencil
from parpme.distributed.layout import Layout
from parpme.distributed.partition import Partition
from parpme.mesh.components import Connections
from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.phi.base import EPS
from parpme.model.region import BoundaryRange, Region
from parpme.model.signal import Signal
from parpme.terms.accounts import no_flows
from parpme.terms.operators.boundary_terms import BoundaryTerms, ExteriorJumps
from parpme.terms.operators.faces import FaceLattice
from parpme.terms.operators.matrices import Product, assemble
from parpme.terms.operators.medium import Medium
from parpme.terms.operators.sweep import Sweep

ROUNDINGS = 16
"""An exit rate below this many roundings of ν is what an FFT leaves in cells that no jump leaves from."""
NEIGHBOURS = 26
"""The most weights of a compact stencil: those of the cells round one, in 3D."""
RISING = 1.2
"""Multigrid suits an operator whose symbol rises by this factor whenever the frequency is tripled."""
FAINT_AXIS, FAINT_DIAGONAL = 1e-12, 1e-13
"""Shares of ν that a surrogate keeps along every axis and in all, so that nothing is divided by 0."""


class Memory(NamedTuple):
    """Bytes on the largest rank: what is `kept`, and what is needed on top of that while it is built."""

    kept: float
    building: float = 0.0


class FaceModel(NamedTuple):
    """The `weights` m W / ν of the upper faces [axis, cell], the factors on each ∂², and the operator's order."""

    weights: np.ndarray
    diffusivities: np.ndarray
    order: float


class Operator:
    """The matrix A = W - ν, whose weights W are not negative, and the inflow b from the boundary.

    The rows of A add up to -κ, where κ ≥ 0 is each cell's rate of jumps to the boundary. A subclass sets `mat` and
    `diagonal`. All else has a default, which is right for a symmetric matrix with the same ν in all cells of a box.
    Methods are collective.

    Attributes
    ----------
    mesh, boundary
        Its cells, and the rule for jumps that leave their box.
    mat
        A as a PETSc Mat, which the operator destroys.
    diagonal
        ν: the sum of the weights, those that lead outside included. If that differs between cells, its usual size.
    stencil
        The weights as a list, if there is one.
    """

    mat: Any
    diagonal: float
    stencil: Stencil | None = None

    has_single = False
    """Whether `average` also takes fields in single precision."""
    spreads_rounding = False
    """Whether a product leaves the rounding of the largest value in every cell, as an FFT does."""
    may_lag = False
    """Whether explicit steps may slow cells that lie close to a wall, which then get only part of a source."""
    is_masked_box = True
    """Whether it is the same in all cells, but that some are taken out and all links to them lead to a value."""
    has_medium = False
    """Whether it has a conductivity."""
    face_lattice: FaceLattice | None = None
    """Its weights times the cells' masses, if it has one for each face and no others."""

    def __init__(self, mesh: Mesh, boundary: Boundary | None = None) -> None:
        self.mesh, self.boundary = mesh, boundary or mesh.region.boundary

    # Products

    @cached_property
    def _product(self) -> Product:
        return Product(self.mesh, self.mat)

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = A x, by MatMult."""
        self._product.apply(x, y)

    def average(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = W x / ν, the mean over a cell's jumps. In this form it has no units that could overflow."""
        self.apply(x, y)
        y /= self.diagonal
        y += x

    def average_with(self, boundary: BoundaryTerms, x: np.ndarray, y: np.ndarray) -> None:
        """The same at the time of some boundary terms."""
        self.average(x, y)

    def load_single(self) -> None:
        """Make the kernels for single precision ready."""

    def multiply(self, boundary: BoundaryTerms, v: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = A v, with these boundary terms. Returns this rank's share of what leaves through each wall."""
        flows = no_flows(self.mesh.region.wall_count)
        flows[OUTSIDE] = self.outflow(v)
        self.apply(v, out)
        return flows

    def act(self, boundary: BoundaryTerms, phi: Phi, base: float, v: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = A φ(u) + b, given v = φ(u) - φ(base). Returns this rank's share of what comes in through each wall."""
        outflows = self.multiply(boundary, v, out)
        return self.add_inflow(boundary, phi, base, out) - outflows

    def add_inflow(self, boundary: BoundaryTerms, phi: Phi, base: float, out: np.ndarray) -> np.ndarray:
        """The part of that which does not depend on v."""
        if boundary.vanish_for(base):
            return no_flows(self.mesh.region.wall_count)
        with self.mesh.comm.sharing_errors(likely=False):  # φ has been checked on the boundary's values.
            return boundary.add_inflow(phi.rise_from(base), phi.at(base), 1.0, out)

    def sweep(self) -> Sweep | None:
        """An explicit step in one pass, if it has one."""
        return None

    # The boundary

    def boundary_range(self, t: float, phi: Phi) -> BoundaryRange:
        """The values that u meets at the boundary at a time."""
        return self.mesh.region.exterior_range

    def boundary_terms(self, t: float, phi: Phi) -> BoundaryTerms:
        """The terms at a time. A fault in the data aborts all ranks, unless `boundary_range` has been asked for it."""
        return self._box_terms

    @cached_property
    def _box_terms(self) -> BoundaryTerms:
        values = self.mesh.region.exterior_range
        return BoundaryTerms(exterior=[] if values.is_empty else [ExteriorJumps(lambda: self._exit_rates, *values)])

    def may_compress(self, phi: Phi) -> bool:
        """Whether it may change a constant, even if the boundary has that value."""
        return False

    def outflow(self, v: np.ndarray) -> float:
        """This rank's share of the mass -Σ A v that leaves a box."""
        return 0.0 if self.boundary.is_closed else float(self._exit_rates @ v)

    @cached_property
    def _exit_rates(self) -> np.ndarray:
        rates = self.mesh.field()
        self.apply(np.full(self.mesh.size, -1.0), rates)
        rates[rates < ROUNDINGS * EPS * self.diagonal] = 0.0
        return rates

    def connections(self) -> list[Connections]:
        """Between which cells it moves mass."""
        return [Connections(self.mesh, self.stencil, self.boundary, np.ones(self.mesh.size, dtype=bool))]

    # Limits of explicit steps

    @property
    def stiffness(self) -> float:
        """The ν that limits them."""
        return self.diagonal

    def stiffness_at(self, t: float) -> float:
        """The same at a time, if its weights vary."""
        return self.stiffness

    def largest_rates(self) -> np.ndarray:
        """A field of the largest ν that each cell has at any time, as explicit steps take it."""
        return np.full(self.mesh.size, self.stiffness)

    def excess(self, t: float, phi: Phi) -> float:
        """The largest ν at a time over the `stiffness`, and at least 1."""
        return 1.0

    def spectral_radius(self, headroom: float) -> float:
        """A bound on the size of A's eigenvalues, if no cell's ν is over `headroom` times the `stiffness`."""
        return 2 * self.stiffness

    # What preconditioners need

    def symbol(self, angles: Iterable[float]) -> list[float]:
        """For each axis, Σ ω_β (1 - cos(angle β_i)) over the weights that act in the box."""
        return [float(sums @ (1 - np.cos(angle * steps))) for angle, (steps, sums) in zip(angles, self.marginals())]

    def marginals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis, offsets along it and the weights that they have in all. If unknown, those of a Laplacian."""
        if self.stencil is None:
            return [(np.ones(1), np.array([self.diagonal / self.mesh.dimension]))] * self.mesh.dimension
        return [(steps, self.stencil.values) for steps in self.stencil.offsets.T]

    @property
    def _compact(self) -> Stencil | None:
        """The stencil, if it is that of a differential operator, which coarser grids can reuse."""
        stencil = self.stencil
        return stencil if stencil and 0 < stencil.reach <= COMPACT and len(stencil.values) <= NEIGHBOURS else None

    @property
    def is_multiscale(self) -> bool:
        """Whether it grows stiffer all the way to the grid's scale, as multigrid assumes."""
        if self.mesh.count <= 4:  # Such a grid has no scales to tell apart.
            return False
        if self._compact:
            return True
        rough, middle, smooth = (sum(self.symbol([angle] * 3)) for angle in (math.pi, math.pi / 3, math.pi / 9))
        return rough > RISING * middle > RISING**2 * smooth > 0

    def surrogate(self, layout: Layout) -> Stencil:
        """A compact stencil that takes its place on a grid over the same box, and is as stiff at that grid's scale."""
        ratios, diagonal = np.divide(layout.cells, self.mesh.cells), self.diagonal
        if self._compact:
            stencil = self._compact.coarsened(ratios)
        elif inside := sum(self.symbol([math.pi / 2] * 3)):
            scale = diagonal / (2 * inside)
            stencil = axis_stencil([scale * max(s, FAINT_AXIS * diagonal) for s in self.symbol(math.pi / 2 * ratios)])
        else:  # All its jumps leave the box.
            stencil = Stencil(np.zeros((0, layout.dimension)), np.zeros(0), diagonal)
        # What folds onto the cell itself must go, or it would slow the smoothing along the other axes.
        is_kept = (
            np.greater(layout.cells, 1) | np.equal(self.boundary.period(layout.cells), 0) | self.boundary.alternates
        )
        fitted = Stencil(stencil.offsets * is_kept, stencil.values / 2, stencil.killing).fitted(
            layout.cells, self.boundary
        )
        return fitted if fitted.total else Stencil(fitted.offsets, fitted.values, stencil.total * FAINT_DIAGONAL)

    def negated_weights(self) -> Any:
        """-W/ν as an AIJ matrix; without a stencil, a surrogate's. The caller destroys it."""
        stencil = self.stencil or self.surrogate(self.mesh)
        mat = assemble(self.mesh, self.boundary, stencil, 0.0)
        mat.scale(-1 / stencil.total)
        return mat

    def symmetric_weights(self) -> Any:
        """The same with its rows times the cells' masses."""
        mat = self.negated_weights()
        if self.mesh.masses is not None:
            mat.diagonalScale(L=(masses := self.mesh.vector(self.mesh.masses)))
            masses.destroy()
        return mat

    def faces(self) -> "list[tuple[Operator, np.ndarray]]":
        """Operators on the box that it is made of, each with the factors on the cells' upper faces [axis, cell]."""
        return [(self, Medium(self.mesh).faces())]

    def face_share(self) -> np.ndarray:
        """A field of the share of the `diagonal` that those faces stand for."""
        return np.ones(self.mesh.size) - (0.0 if self.boundary.is_closed else self._exit_rates / self.diagonal)

    def face_model(self) -> FaceModel:
        """Its likeness with weights on the faces alone."""
        parts = [(box.surrogate(self.mesh).star / self.diagonal, factors) for box, factors in self.faces()]
        middle, smooth = (sum(self.symbol([angle] * 3)) for angle in (math.pi / 3, math.pi / 9))
        return FaceModel(
            np.asarray(sum(star[:, None] * factors for star, factors in parts)),
            sum(star for star, _ in parts) * np.square(self.mesh.geometry.frame.spacing) * self.diagonal,
            2.0 if self._compact else math.log(middle / smooth, 3),
        )

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self._product.destroy()
        vars(self).pop("_box_terms", None)  # They refer back to it, which would keep its fields until a collection.


class OperatorSpec:
    """An operator before it is built. It tells what that will take, without allocating the grid.

    Attributes
    ----------
    name
        That of its backend, for reports.
    region
        What it acts on.
    rate
        About its ν.
    """

    name: str
    region: Region
    rate: float

    cost = 2.0
    """The cost of a product, over that of a fused step with the Laplacian."""
    reach: int | None = 1
    """How many cells its jumps reach; None if there is no end to them."""
    signals: Sequence[Signal] = ()
    """The given functions through which it depends on t. Automatic steps follow them."""
    fitted: frozenset[str] = frozenset()
    """The case keys of the operators whose weights it replaces by fitted ones."""
    is_symmetric = True
    """True of diffusion, and false of a `Transport`, which carries u one way.

    A transport has complex eigenvalues, may compress a constant, and has rates that may change in time. So it rules
    out CG, RKL2's long steps and bands that are kept from one solve to the next, and it widens the bounds.
    """
    is_uniform = True
    """Whether ν is the same in all cells. Solvers then need fewer fields."""
    has_sweep = False
    uses_pencils = False
    """Whether it wants blocks that hold whole rows."""
    can_crop = False
    """Whether it is a short stencil that is the same everywhere, and so can be `cropped`."""
    coarsens_by_axis = False
    """Whether it can be `coarsened` along some axes only."""

    def build(self, mesh: Mesh) -> Operator:
        """The operator, on a mesh of its region. The caller destroys it."""
        raise NotImplementedError

    def memory(self, partition: Partition) -> Memory:
        """What it will take."""
        raise NotImplementedError

    def check_fit(self, partition: Partition, ranks_on_node: int, available: float) -> None:
        """Refuse, with a remedy of its own, what it cannot hold in a node's `available` bytes."""

    @property
    def slowest_rate(self) -> float:
        """About the rate at which its slowest mode decays."""
        return self.rate * ((math.pi / self.region.grid.span) ** 2 / 2)

    def link_weights(self, mesh: Mesh, axis: int) -> np.ndarray | float:
        """For each cell of a mesh, which may be a coarser one, the weight of its link along an axis up to a wall."""
        return 0.0

    def speed(self, axis: int, points: Sequence[np.ndarray], t: float) -> float:
        """The speed at which it carries its potential along an axis, at one point."""
        return 0.0

    def coarsened(self, cells: Sequence[int]) -> "OperatorSpec | None":
        """The same on about half the cells, if it has a likeness there."""
        return None

    def cropped(self, cells: Sequence[int], value: float) -> "OperatorSpec":
        """The same on a box of that many cells, with a value all round it."""
        raise NotImplementedError
