"""The backend itself: when it can be had, and how its levels make one product."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from parpme import notices
from parpme.discretisation.multilevel.coarse import CoarseWeights
from parpme.discretisation.multilevel.filters import STRIDE, damping
from parpme.discretisation.multilevel.fit import OVERREACH
from parpme.discretisation.multilevel.orthants import along_axes, cosines, marginal
from parpme.distributed.jit import DOUBLE, SINGLE
from parpme.distributed.layout import recast
from parpme.distributed.partition import Partition
from parpme.distributed.timing import OPERATOR, count_cells
from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.backend import Backend, LevySum
from parpme.terms.operators.fft.convolution import Convolution
from parpme.terms.operators.matrices import Shell
from parpme.terms.operators.multilevel.coarsest import Coarsest, coarse_sum
from parpme.terms.operators.multilevel.fitting import drawback, fit_of, obstacle
from parpme.terms.operators.multilevel.fused import FusedLevel
from parpme.terms.operators.multilevel.grids import GridPair, transform_layout
from parpme.terms.operators.operator import Memory

COST = 3.0
"""The cost of a product, over that of a fused step with the Laplacian, as measured in 2D and 3D."""
LEAST_CELLS, LEAST_SIDE = {1: 2**18, 2: 2**18, 3: 2**19}, 32
"""From so many cells by dimension, and so many along each axis, a usual run gains more than the fit costs."""
SAMPLES = np.linspace(0, np.pi, 33)
"""The angles at which a stencil's symbol is searched for its least value."""


class LevelProduct(Protocol):
    """A stencil, and the filters between its grid and the next. All methods are collective."""

    def load(self, real: np.dtype) -> None:
        """Make it ready for a precision."""

    def descend(self, x: np.ndarray, y: np.ndarray, coarse: np.ndarray, factor: float, shift: float) -> None:
        """y = factor N x + shift x, and coarse = R x."""

    def ascend(self, coarse: np.ndarray, y: np.ndarray) -> None:
        """y += P coarse."""

    def destroy(self) -> None:
        """Release the PETSc objects."""


class Levels(Shell):
    """The Mat's context, through which a program gets at the `levels`."""

    def __init__(self, multiply: Callable[[np.ndarray, np.ndarray], Any], levels: Sequence[LevelProduct]) -> None:
        super().__init__(multiply)
        self.levels = levels


class Multilevel(Backend):
    """A shell Mat for W = N₀ + P₁ (N₁ + P₂ C R₂) R₁, whose ν is the sum of what it really applies, and the tail."""

    has_single = spreads_rounding = True
    is_exact, repeats_after, overreach = False, STRIDE, OVERREACH

    def __init__(self, levy: LevySum, mesh: Mesh) -> None:
        super().__init__(levy, mesh)
        comm, fit = mesh.comm, fit_of(levy)
        # Rounding may differ between machines, and all ranks need the very same weights.
        self._stencils, core = comm.mpi.bcast((fit.stencils, fit.core))
        chain = GridPair.chain(mesh.partition, self.boundary, mesh.dimension)
        coarsest = chain[-1].coarse
        self._coarsest = Coarsest(comm, coarse_sum(levy, CoarseWeights(fit.lumped, core), coarsest), coarsest)
        returning = [*(grids.coarse.boxes() for grids in chain[:-1]), self._coarsest.boxes]
        self.levels = [self._level(*parts) for parts in zip(itertools.count(), chain, self._stencils, returning)]
        self._restricted = [mesh.like(grids.coarse).field() for grids in chain]
        self._results = [mesh.like(grids.fine).field() for grids in chain[1:]]
        self.diagonal = self._coarsest.total + sum(float(marginal(stencil, 0).sum()) for stencil in self._stencils)
        for level in self.levels:
            level.load(DOUBLE)
        self.mat = mesh.shell(Levels(lambda x, y: self._multiply(x, y, 1.0, -self.diagonal), self.levels))

    def _level(self, depth: int, grids: GridPair, stencil: np.ndarray, returning: np.ndarray) -> LevelProduct:
        return FusedLevel(self.mesh.comm, grids, stencil, returning)

    def _multiply(self, x: np.ndarray, y: np.ndarray, factor: float, shift: float, depth: int = 0) -> np.ndarray:
        """y = factor W x + shift x, for the weights from a depth on."""
        level, coarse = self.levels[depth], recast(self._restricted[depth], x.dtype)
        level.descend(x, y, coarse, factor, shift)
        if depth + 1 < len(self.levels):
            level.ascend(self._multiply(coarse, recast(self._results[depth], x.dtype), factor, 0.0, depth + 1), y)
        else:
            level.ascend(self._coarsest.apply(coarse, factor), y)
        return y

    def load_single(self) -> None:
        self._coarsest.load_single()
        for level in self.levels:
            level.load(SINGLE)

    def average(self, x: np.ndarray, y: np.ndarray) -> None:
        with OPERATOR:
            self._multiply(x, y, 1 / self.diagonal, 0.0)
        count_cells(len(x))

    @staticmethod
    def can_apply(levy: LevySum) -> bool:
        if levy.is_local:
            return False
        if reason := obstacle(levy):
            raise InputError(f'this operator has no multilevel form: {reason}. Use "auto" or "fft".', "solver.backend")
        if reason := drawback(levy):
            notices.warn(f'the multilevel weights {reason}. solver.backend = "fft" has exact ones.')
        return True

    @staticmethod
    def suits(levy: LevySum) -> bool:
        grid = levy.region.grid
        is_large = grid.size >= LEAST_CELLS[grid.dimension] and min(grid.cells) >= LEAST_SIDE
        return is_large and not obstacle(levy) and not drawback(levy)

    @staticmethod
    def cost(levy: LevySum) -> float:
        return COST

    @staticmethod
    def memory(levy: LevySum, partition: Partition) -> Memory:
        """Two fields on each coarser grid, the ghost cells and their lists, the exit rates, and the FFT."""
        region, fit = levy.region, fit_of(levy)
        chain = GridPair.chain(partition, region.boundary, region.grid.dimension)
        coarse = coarse_sum(levy, CoarseWeights(fit.lumped, fit.core), chain[-1].coarse)
        fft = Convolution.memory(coarse, transform_layout(coarse.region.grid.cells, math.prod(partition.parts))[1])
        kept = 8 * math.prod(partition.largest) * (not region.boundary.is_closed)
        for grids in chain:
            block = grids.fine.largest
            ghosts = math.prod(n + 2 * level.reach for n, level in zip(block, grids.axes)) - math.prod(block)
            kept += 16 * math.prod(grids.coarse.largest) + 44 * ghosts
        return Memory(kept + fft.kept, fft.building)

    def spectral_radius(self, headroom: float) -> float:
        """The filters make no field larger, so the levels' least eigenvalues add up at worst."""
        symbols = (along_axes(stencil, [cosines(SAMPLES, len(stencil))] * stencil.ndim) for stencil in self._stencils)
        return self.diagonal + sum(max(-symbol.min(), 0) for symbol in symbols) + self._coarsest.depth

    def symbol(self, angles: Iterable[float]) -> list[float]:
        symbols = []
        for axis, (angle, (steps, sums)) in enumerate(zip(angles, self._coarsest.marginals)):
            rows = [(np.arange(len(stencil)), marginal(stencil, axis)) for stencil in self._stencils]
            rows.append((np.append(steps, 0), np.append(sums, self._coarsest.staying)))
            symbols.append(
                sum(
                    float(weights @ (1 - damping(np.array(angle), depth) ** 2 * np.cos(2**depth * angle * offsets)))
                    for depth, (offsets, weights) in enumerate(rows)
                )
            )
        return symbols

    def destroy(self) -> None:
        super().destroy()
        self._coarsest.destroy()
        for level in self.levels:
            level.destroy()
