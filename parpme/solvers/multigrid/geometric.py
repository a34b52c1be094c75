"""Coarse levels for operators that are the same in all cells: each applies a compact surrogate of A.

The cycle then inverts every frequency up to a bounded factor, without an FFT. A level holds σ = ν/(ν + D) in [0, 1],
and solves x - σ W x / ν = g. Interpolation is linear, and truncated by σ.

Several operators A_k may act on shares s_k of the unknown, as in Σ A_k s_k x. Each level then takes their
mean for A, and folds into its unknown how much stiffer than that the mixture in each cell is.
"""

from collections.abc import Sequence

import numpy as np

from parpme.distributed.jit import DOUBLE, load
from parpme.distributed.layout import Layout, recast
from parpme.distributed.transfer import Transfer, resample
from parpme.solvers.graph import LARGEST_SIGMA
from parpme.solvers.multigrid.coarsening import coarser_layout, is_coarsest, mean_surrogate
from parpme.solvers.multigrid.cycle import Coarsening, Cycle, Level, LevelSystem, Multigrid
from parpme.solvers.multigrid.tuning import MULTIGRID
from parpme.terms.operators.lattice import Lattice
from parpme.terms.operators.operator import Operator


class GeometricMultigrid(Multigrid):
    """The levels from a layout down, by default from the operators' mesh. Their fields take the precision of σ."""

    def __init__(self, operators: Sequence[Operator], layout: Layout | None = None) -> None:
        layout = layout or operators[0].mesh
        self._lattice = lattice = Lattice(layout, operators[0].boundary, mean_surrogate(operators, layout))
        self._rooms, self._loaded = [layout.field() for _ in range(4)], {DOUBLE}  # The cycle's three, and one for σ.
        mixed = operators if len(operators) > 1 else []
        self._shares = [layout.field() for _ in mixed]
        self._rates = [operator.surrogate(layout).total / operator.diagonal for operator in mixed]
        coarse = None if is_coarsest(layout) else coarser_layout(layout, lattice.stencil)
        self._level = Level(layout, lattice, lattice.diagonal, coarse)
        self._below = (Transfer(layout, coarse), GeometricMultigrid(operators, coarse)) if coarse else None

    @staticmethod
    def fields(terms: int) -> float:
        """How many fields it takes, its coarse levels included."""
        return 3 if terms == 1 else 5 + terms

    def cycle_for(self, sigma: np.ndarray, shares: Sequence[np.ndarray]) -> Cycle:
        return self._system(sigma, shares).cycle

    def _system(self, sigma: np.ndarray, shares: Sequence[np.ndarray]) -> LevelSystem:
        lattice, dtype = self._lattice, sigma.dtype
        if dtype not in self._loaded:
            lattice.load(dtype)
            load(lattice.layout.comm, resample, dtype=dtype)
            self._loaded.add(dtype)
        fields = [recast(room, dtype) for room in self._rooms[:3]]
        if self._below is None:
            return LevelSystem(self._level, sigma, fields, None)
        (transfer, coarser), row_sums, truncation = self._below, fields[1], sigma
        lattice.apply(sigma, row_sums, own=lattice.diagonal, neighbours=-1.0, g=sigma, scale=sigma)
        if shares:
            stiffer = self._pass_shares_down(sigma, shares, transfer, coarser)
            row_sums /= stiffer
            truncation = sigma / stiffer
        diagonal, below = recast(coarser._rooms[3], dtype), coarser._lattice
        transfer.restrict(row_sums, diagonal)
        # The row sums count the jumps to the exterior, and so does the coarse stencil.
        diagonal[below.halo.exits] -= below.halo.exit_rates
        diagonal += below.diagonal - below.stencil.killing
        largest = LARGEST_SIGMA if dtype == DOUBLE else MULTIGRID.largest_single_sigma
        np.maximum(diagonal, below.diagonal / largest, out=diagonal)
        coarse = coarser._system(np.divide(below.diagonal, diagonal, out=diagonal), coarser._shares)
        coarsening = Coarsening(coarse, transfer, truncation, residual_factor=lattice.diagonal / below.diagonal)
        return LevelSystem(self._level, sigma, fields, coarsening)

    def _pass_shares_down(
        self, sigma: np.ndarray, shares: Sequence[np.ndarray], transfer: Transfer, coarser: "GeometricMultigrid"
    ) -> np.ndarray:
        """Fill the coarser level's shares. Returns how much stiffer than the mean each cell's mixture is there."""
        growths = np.divide(coarser._rates, self._rates) * (sum(self._rates) / sum(coarser._rates))
        stiffer = np.asarray(sum(growth * share for growth, share in zip(growths, shares)))
        for growth, share, coarse in zip(growths, shares, coarser._shares):
            transfer.restrict(growth * share * (sigma / stiffer), coarse)
        whole = sum(coarser._shares)
        for coarse in coarser._shares:
            coarse /= whole
        return stiffer
