"""A cycle for systems with drift: Gauss-Seidel sweeps in all directions, on levels whose cells are joined in pairs.

A level solves (D + ν) x - W x = f, where ν is all that a cell sends to its neighbours, so only D takes mass away.
A sweep along the flow solves for drift at once. Coarse faces carry the sum of the fine flows, which is upwinding again.
Their diffusion is scaled to the coarse spacing. Corrections are truncated where D is large, as in `cycle`.

Where flows meet, a sweep multiplies a correction's mass by the Péclet number, and does so again on each level. Those
of all of space are so many that no digit would be left, so there each level restores the mass.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from parpme.discretisation.axes import GridAxis
from parpme.discretisation.frame import GradedFrame
from parpme.distributed.jit import In, Kernel, Out, Triple, inline, load, unsigned
from parpme.distributed.layout import Layout
from parpme.distributed.neighbours import Neighbours
from parpme.solvers.graph import LARGEST_SIGMA
from parpme.solvers.multigrid.coarsening import is_coarsest
from parpme.solvers.multigrid.cycle import Cycle, Multigrid
from parpme.solvers.multigrid.graded import coarser_frame, transfer_between
from parpme.solvers.multigrid.tuning import MULTIGRID
from parpme.terms.operators.boundary_terms import BoundaryTerms
from parpme.terms.operators.operator import Operator
from parpme.terms.operators.transport import Transport

SIDES = (-1, 1)
"""The neighbours below and above, in the order that weights [axis, side, cell] have them."""


class DirectedMultigrid(Multigrid):
    """Symmetric operators are replaced by their faces. Those that have no likeness on them count as D."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self._operators, self._mesh = operators, (mesh := operators[0].mesh)
        load(mesh.comm, _sweep, _residual)
        models = {k: operator.face_model() for k, operator in enumerate(operators) if operator.is_multiscale}
        frame = mesh.geometry.frame
        if not isinstance(frame, GradedFrame):
            frame = GradedFrame.of(
                [GridAxis(h * np.arange(n + 1)) for h, n in zip(frame.spacing, frame.cells)], frame.wraps
            )
        factors = sum((model.diffusivities for model in models.values()), np.zeros(mesh.dimension))
        order = max((model.order for model in models.values()), default=2.0)
        self._finest = _Level(mesh, frame, factors, order, keeps_mass=mesh.grid.is_unbounded)
        shifted = self._finest.neighbours.shifted
        self._faces = {
            k: np.array([[shifted(upper, axis, -1), upper] for axis, upper in enumerate(model.weights)])
            for k, model in models.items()
        }
        self._shares = {k: operators[k].face_share() for k in models}
        self._boundaries: Sequence[BoundaryTerms | None] = [None] * len(operators)

    @staticmethod
    def fields(dimension: int, terms: int) -> float:
        """How many fields it takes, its coarse levels and what it needs to set them up included."""
        return terms * (2 * dimension + 1) + (6 * dimension + 8) / (1 - 0.5**dimension)

    def follow(self, boundaries: Sequence[BoundaryTerms]) -> None:
        mesh = self._mesh
        for k, (operator, now, before) in enumerate(zip(self._operators, boundaries, self._boundaries)):
            if isinstance(operator, Transport) and not (before and before.diagonal is now.diagonal):
                self._faces[k] = operator.departures(now)
                staying = now.diagonal.relative - now.exit_rates(mesh.size) / operator.diagonal
                self._shares[k] = mesh.weighted(staying) * bool(mesh.comm.max(bool(self._faces[k].any()))[0])
        self._boundaries = boundaries

    def cycle_for(self, sigma: np.ndarray, shares: Sequence[np.ndarray]) -> Cycle:
        inverse = 1 / sigma
        spread, carried = np.zeros((2, self._mesh.dimension, 2, self._mesh.size))
        rest = inverse.copy()
        for k, faces in self._faces.items():
            total = carried if isinstance(self._operators[k], Transport) else spread
            for row, weights in zip(total.reshape(2 * len(faces), -1), faces.reshape(2 * len(faces), -1)):
                row += weights * shares[k]
            rest -= self._shares[k] * shares[k]
        self._finest.set_up(rest, spread, carried)
        return lambda g: self._finest.cycle(g * inverse)


class _Level:
    """The level on a frame's layout, and those below it, for diffusion of some `order` with `factors` on each ∂²."""

    def __init__(
        self, layout: Layout, frame: GradedFrame, factors: np.ndarray, order: float, *, keeps_mass: bool
    ) -> None:
        self._layout, self.neighbours, self._keeps_mass = layout, Neighbours(layout, frame.wraps), keeps_mass
        margin = self.neighbours.strides[-1]  # So that the kernels need not ask where a field ends.
        self._room = np.zeros(layout.size + 2 * margin)
        self._x, self._right = self._room[margin : margin + layout.size], layout.field()
        self._weights = np.zeros((layout.dimension, 2, layout.size))
        self._ways = [(axis, side, step) for axis in range(layout.dimension) for side, step in enumerate(SIDES)]
        self._directions = [
            (1,) * (3 - layout.dimension) + way for way in itertools.product(SIDES, repeat=layout.dimension)
        ]
        self._below: _Level | None = None
        if not is_coarsest(layout):
            below = coarser_frame(frame, factors)
            self._transfer = transfer_between(layout, frame, below, by_pairs=True)
            self._below = _Level(self._transfer.coarse, below, factors, order, keeps_mass=keeps_mass)
            self._scales = [
                _face_scales(a, b, wraps, order) for a, b, wraps in zip(frame.axes, below.axes, frame.wraps)
            ]

    def set_up(self, rest: np.ndarray, spread: np.ndarray, carried: np.ndarray) -> None:
        """For a D, and what each cell sends [axis, side, cell] by diffusion and by drift. All are overwritten."""
        layout, neighbours = self._layout, self.neighbours
        nu = spread.sum(axis=(0, 1)) + carried.sum(axis=(0, 1))
        diagonal = np.maximum(rest, (1 / LARGEST_SIGMA - 1) * nu, out=rest) + nu
        self._tau = 1 / np.where(diagonal > 0, diagonal, np.inf)
        arriving, self._ghost_weights = layout.field(), []
        for axis, side, step in self._ways:
            weights = self._weights[axis, side]
            weights[:] = neighbours.shifted(spread[axis, 1 - side] + carried[axis, 1 - side], axis, step)
            arriving += weights
            self._ghost_weights.append(weights[neighbours.leaving(axis, step)[0]])
            neighbours.end(weights, axis, step)[...] = 0.0
        if self._below is None:
            self._inverse = np.linalg.inv(np.eye(layout.size) - self._tau[:, None] * self._dense()) * self._tau
            return
        self._losses = np.where(self._tau > 0, rest, 0.0) if self._keeps_mass else None  # D, in the cells that count.
        self._truncation = p = np.minimum(MULTIGRID.untruncated * np.maximum(nu, arriving) * self._tau, 1.0)
        p[p < MULTIGRID.least_truncation] = 0.0
        coarse = np.zeros((2, layout.dimension, 2, self._transfer.coarse.size))
        rest *= p
        for axis, side, step in self._ways:
            beyond = neighbours.shifted(p, axis, step)
            rest += (spread[axis, side] + carried[axis, side]) * (p - beyond)
            for sent, scales, total in zip((spread, carried), self._scales[axis], coarse):
                weights = sent[axis, side] * p * beyond
                np.moveaxis(layout.view(weights), axis, -1)[...] *= scales[side:][layout.slices[axis]]
                self._transfer.restrict(weights, total[axis, side])
        self._transfer.restrict(rest * p, coarse_rest := self._transfer.coarse.field())
        self._below.set_up(coarse_rest, *coarse)
        if self._losses is not None:
            response = self._swept(np.minimum(self._losses, nu))
            (mass,) = layout.comm.sum(self._losses @ response)
            self._unit_mass = response / mass if mass else layout.field()

    def _dense(self) -> np.ndarray:
        """W on the coarsest level, all of whose cells one rank has."""
        size = self._layout.size
        matrix, owners = np.zeros((size, size)), self.neighbours.ghosts(np.arange(float(size))).astype(int)
        for (axis, side, step), ghost_weights in zip(self._ways, self._ghost_weights):
            (cells,) = np.nonzero(self._weights[axis, side])
            matrix[cells, cells + step * self.neighbours.strides[axis]] += self._weights[axis, side, cells]
            cells, slots = self.neighbours.leaving(axis, step)
            matrix[cells, owners[slots]] += ghost_weights
        return matrix

    def _with_ghosts(self, f: np.ndarray) -> np.ndarray:
        """f, and what the cells of other blocks send."""
        if not len(ghosts := self.neighbours.ghosts(self._x)):
            return f
        self._right[:] = f
        for (axis, _, step), weights in zip(self._ways, self._ghost_weights):
            cells, slots = self.neighbours.leaving(axis, step)
            self._right[cells] += weights * ghosts[slots]
        return self._right

    def _smooth(self, f: np.ndarray, directions: Sequence[tuple[int, ...]]) -> None:
        for direction in directions:
            _sweep(
                x=self._room, f=self._with_ghosts(f), tau=self._tau, weights=self._weights.ravel(),
                shape=self._layout.shape, direction=direction,
            )  # fmt: skip

    def cycle(self, f: np.ndarray) -> np.ndarray:
        """An approximate x. The next call overwrites it. If it keeps the mass, Σ D x = Σ f."""
        if self._below is None:
            return self._inverse @ f
        x = self._swept(f)
        if self._losses is not None:
            x += self._unit_mass * self._layout.comm.sum(f @ (self._tau > 0) - self._losses @ x)[0]
        return x

    def _swept(self, f: np.ndarray) -> np.ndarray:
        """The same before its mass is restored."""
        assert self._below
        half, self._x[:] = len(self._directions) // 2, 0.0
        self._smooth(f, self._directions[:half])
        _residual(
            x=self._room, f=self._with_ghosts(f), tau=self._tau, weights=self._weights.ravel(),
            shape=self._layout.shape, scale=self._truncation, out=self._right,
        )  # fmt: skip
        self._transfer.restrict(self._right, coarse := self._transfer.coarse.field())
        self._transfer.prolong(self._below.cycle(coarse), self._x, self._truncation)
        self._smooth(f, self._directions[half:])
        return self._x


def _face_scales(fine: GridAxis, coarse: GridAxis, wraps: bool, order: float) -> tuple[np.ndarray, np.ndarray]:
    """For each fine edge, the factors on diffusion and on drift that take it to the coarse grid. Inner ones have 0."""
    stays, ratios = np.isin(fine.edges, coarse.edges), np.zeros(len(fine.edges))
    ratios[stays] = (fine.gaps(wraps=wraps)[stays] / coarse.gaps(wraps=wraps)) ** (order - 1)
    return ratios * (len(coarse) > 1), stays * float(len(coarse) > 1)


@inline
def _arriving(x: In, weights: In, shape: Triple, size: int, cell: int) -> float:
    """W x in a cell, without what comes along the row. x has a margin at both ends."""
    place, total = cell + (len(x) - size) // 2, 0.0
    if len(weights) > 2 * size:
        total += weights[unsigned(2 * size + cell)] * x[unsigned(place - shape[2])]
        total += weights[unsigned(3 * size + cell)] * x[unsigned(place + shape[2])]
    if len(weights) > 4 * size:
        total += weights[unsigned(4 * size + cell)] * x[unsigned(place - shape[1] * shape[2])]
        total += weights[unsigned(5 * size + cell)] * x[unsigned(place + shape[1] * shape[2])]
    return total


@Kernel
def _sweep(x: Out, f: In, tau: In, weights: In, shape: Triple, direction: Triple) -> None:
    """x = τ (f + W x), cell after cell, going up or down along (z, y, x)."""
    size, step = len(f), direction[2]
    margin, behind, ahead = (len(x) - size) // 2, size * (step < 0), size * (step > 0)
    for k in range(shape[0]):
        for j in range(shape[1]):
            row = (k if direction[0] > 0 else shape[0] - 1 - k) * shape[1] + (
                j if direction[1] > 0 else shape[1] - 1 - j
            )
            cell, last = row * shape[2] + (shape[2] - 1) * (step < 0), 0.0
            for _ in range(shape[2]):
                i = unsigned(cell)
                known = f[i] + _arriving(x, weights, shape, size, cell)
                known += weights[unsigned(ahead + cell)] * x[unsigned(margin + cell + step)]
                x[unsigned(margin + cell)] = last = tau[i] * known + (tau[i] * weights[unsigned(behind + cell)]) * last
                cell += step


@Kernel
def _residual(x: In, f: In, tau: In, weights: In, shape: Triple, scale: In, out: Out) -> None:
    """out = scale (f + W x - x / τ)."""
    size = len(f)
    margin = (len(x) - size) // 2
    for cell in range(size):
        i, place = unsigned(cell), unsigned(margin + cell)
        total = f[i] + _arriving(x, weights, shape, size, cell)
        total += (
            weights[i] * x[unsigned(margin + cell - 1)]
            + weights[unsigned(size + cell)] * x[unsigned(margin + cell + 1)]
        )
        out[i] = scale[i] * (total - x[place] / tau[i]) if tau[i] > 0 else 0.0
