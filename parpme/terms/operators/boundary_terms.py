"""The terms by which an operator meets what lies beyond its cells, at one time.

In A v = W v - ν v + b, each way out adds its rate κ to the diagonal ν, and κ φ(g) to the inflow b.
Walls are known here only by their numbers, so that each can have its own account.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parpme.discretisation.geometry import OUTSIDE, WALLS
from parpme.distributed.jit import Floats, Ints
from parpme.model.phi.base import Elementwise, Factor
from parpme.terms.accounts import no_flows

_NO_PLACES, _NO_VALUES = np.zeros(0, dtype=int), np.zeros(0)


class WallLinks(NamedTuple):
    """The links that walls cut: from `cells[slots]`, through `walls`, at `rates`, to the `values` g.

    `uncut` is, for each of the cells, the weight that those links would have without the walls.
    """

    cells: Ints
    uncut: Floats
    slots: Ints
    walls: Ints
    rates: Floats
    values: Floats

    @staticmethod
    def of(cells: np.ndarray, walls: np.ndarray, rates: np.ndarray, values: Factor) -> "WallLinks":
        """Links from some cells, which may repeat."""
        distinct, slots = np.unique(cells, return_inverse=True)
        return WallLinks(distinct, np.zeros(len(distinct)), slots, walls, rates, np.full(len(cells), values, float))

    def by_cell(self, amounts: np.ndarray) -> np.ndarray:
        """Something for each link, summed for each of the cells."""
        return np.bincount(self.slots, amounts, len(self.cells)).astype(float, copy=False)


class ExteriorJumps(NamedTuple):
    """Jumps from all cells to values from `low` to `high`. Their rates are found only if they are needed.

    If the values differ, `mean` is each cell's mean of φ(g) over the places where its jumps land.
    """

    rates: Callable[[], np.ndarray]
    low: float
    high: float
    mean: np.ndarray | None = None


class Diagonal(NamedTuple):
    """ν over the operator's scalar `diagonal`, and the `inverse` of that, which is 1 where ν = 0.

    Both are the number 1 if all cells have the same ν. In the `stiff` cells, which lie very close to the `walls`,
    ν is `excess` times what explicit steps allow for.
    """

    relative: Factor = 1.0
    inverse: Factor = 1.0
    stiff: np.ndarray = _NO_PLACES
    excess: np.ndarray = _NO_VALUES
    walls: np.ndarray = _NO_PLACES

    @property
    def is_uniform(self) -> bool:
        """Whether all cells have the same ν."""
        return not isinstance(self.relative, np.ndarray)

    def on(self, cells: slice) -> Factor:
        """The relative ν of some cells."""
        return self.relative[cells] if isinstance(self.relative, np.ndarray) else 1.0

    def divide(self, field: np.ndarray, cells: slice = slice(None)) -> None:
        """Divide some cells of a field by their relative ν, in place."""
        if isinstance(self.inverse, np.ndarray):
            field[cells] *= self.inverse[cells]


@dataclass(frozen=True)
class BoundaryTerms:
    """The diagonal and the ways out of one rank's cells. By default there are none, as in a closed box.

    Without symmetry, u comes in by the `links` and goes out by other `outlets`; a constant potential is not steady,
    but changes at the rate `compression` times itself, if there is one; and the weights are those of some `time`.
    """

    diagonal: Diagonal = Diagonal()
    links: WallLinks = WallLinks(_NO_PLACES, _NO_VALUES, _NO_PLACES, _NO_PLACES, _NO_VALUES, _NO_VALUES)
    exterior: Sequence[ExteriorJumps] = ()
    outlets: WallLinks | None = None
    compression: np.ndarray | None = None
    time: float = 0.0
    masses: np.ndarray | None = None
    wall_count: int = len(WALLS)
    """The cell masses of the mesh, and the count of its region's walls."""

    def _by_wall(self, links: WallLinks, rates: np.ndarray) -> np.ndarray:
        """The total for each wall of what some links do to their cells."""
        amounts = rates if self.masses is None else rates * self.masses[links.cells][links.slots]
        return np.bincount(links.walls, amounts, self.wall_count).astype(float, copy=False)

    def _weighted(self, field: np.ndarray) -> np.ndarray:
        return field if self.masses is None else field * self.masses

    def vanish_for(self, base: float) -> bool:
        """Whether this rank's inflow b is plainly 0, if φ is measured from its value at `base`."""
        is_level = all(jumps.low == jumps.high == base for jumps in self.exterior)
        return is_level and not len(self.links.cells) and self.outlets is None

    def add_inflow(self, potential: Elementwise, level: float, factor: float, out: np.ndarray) -> np.ndarray:
        """Add factor b to a field, for the `potential` φ - level. Returns what that adds up to for each wall."""
        links, flows = self.links, no_flows(self.wall_count)
        if len(links.cells):
            amounts = factor * links.rates * potential(links.values)
            out[links.cells] += links.by_cell(amounts)
            flows = self._by_wall(links, amounts)
        for jumps in self.exterior:
            least, most = potential(np.array([jumps.low, jumps.high]))
            if least or most:
                mean = least if jumps.mean is None else (jumps.mean - level).clip(least, most)
                out += (amounts := factor * jumps.rates() * mean)
                flows[OUTSIDE] += self._weighted(amounts).sum()
        if self.outlets and level:  # The level itself is carried about, in and out.
            if self.compression is not None:
                out += factor * level * self.compression
            flows += (
                factor * level * (self._by_wall(links, links.rates) - self._by_wall(self.outlets, self.outlets.rates))
            )
        return flows

    def outflow(self, v: np.ndarray) -> np.ndarray:
        """What a potential v loses through each wall."""
        links = self.outlets or self.links
        flows = self._by_wall(links, links.rates * v[links.cells][links.slots])
        for jumps in self.exterior:
            flows[OUTSIDE] += jumps.rates() @ self._weighted(v)
        return flows

    def exit_rates(self, size: int) -> np.ndarray:
        """A field of the rates at which cells lose mass to the boundary. It is not to be changed."""
        links = self.outlets or self.links
        if len(self.exterior) == 1 and not len(links.cells):
            return self.exterior[0].rates()
        rates = np.zeros(size)
        rates[links.cells] = links.by_cell(links.rates)
        return sum((jumps.rates() for jumps in self.exterior), rates)

    def exposure(self, diagonal: float) -> float:
        """How many cells are as closely tied to the boundary as to one another, given the operator's `diagonal`."""
        if self.masses is not None:  # Cells differ, so each is measured by its own ν.
            shares = self.exit_rates(len(self.masses)) * self.diagonal.inverse / diagonal
            return float(np.minimum(shares, 1) @ self.masses)
        rates = [self.links.by_cell(self.links.rates), *(jumps.rates() for jumps in self.exterior)]
        return sum(float(np.minimum(part / diagonal, 1).sum()) for part in rates)

    def unsettled(self, levels: Callable[[np.ndarray], np.ndarray], spread: float) -> "BoundaryTerms":
        """The same with each link weakened by the share of a `spread` that lies between its value and its cell's.

        A function gives the `levels` of some cells. Outlets bring nothing, and are dropped.
        """
        gaps = np.abs(self.links.values - levels(self.links.cells)[self.links.slots])
        links = self.links._replace(rates=self.links.rates * np.minimum(gaps / spread, 1))
        return replace(self, links=links, outlets=None)

    def weakest_tie(self, diagonal: float) -> float:
        """The least positive ν of a cell, or rate of a link, over the operator's `diagonal`; at most 1."""
        ties = (np.asarray(self.diagonal.relative), self.links.rates / diagonal)
        return min(float(tie.min(where=tie > 0, initial=1.0)) for tie in ties)

    def meets_other_values(self, u: np.ndarray) -> np.ndarray:
        """Flags on the cells that have a way to another value than their own."""
        links, flags = self.links, np.zeros(len(u), dtype=bool)
        flags[links.cells] = links.by_cell(links.rates * (links.values != u[links.cells][links.slots])) > 0
        for jumps in self.exterior:
            flags |= (jumps.rates() > 0) & ((u != jumps.low) | (u != jumps.high))
        return flags

    def restricted_to(self, cells: np.ndarray) -> "BoundaryTerms":
        """The terms of the cells that are flagged."""
        links = self.links._replace(rates=self.links.rates * cells[self.links.cells][self.links.slots])
        exterior = [jumps._replace(rates=lambda rates=jumps.rates: rates() * cells) for jumps in self.exterior]  # type: ignore[misc]
        return replace(self, links=links, exterior=exterior)
