"""What passes between a domain and its surroundings at one time.

On a domain, L v = W v - ν v + b. Each contact adds its rates κ to the diagonal ν, and κ φ(g) to the inflow b.
Walls are known here only by their numbers, so that each can have its own account.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme.discretisation.geometry import OUTSIDE, WALLS
from parpme.distributed.jit import Floats, Ints
from parpme.model.phi.base import Elementwise


def no_flows() -> np.ndarray:
    """A zero for each wall."""
    return np.zeros(len(WALLS))


class Links(NamedTuple):
    """Contacts of the cells next to walls: from `cells[slots]`, through `walls`, at `rates`, with the `values` g.

    `uncut` is, for each of the cells, the weight of its links that walls have cut.
    """

    cells: Ints
    uncut: Floats
    slots: Ints
    walls: Ints
    rates: Floats
    values: Floats

    def by_cell(self, amounts: np.ndarray) -> np.ndarray:
        """Something for each link, summed for each of the cells."""
        return np.bincount(self.slots, amounts, len(self.cells)).astype(float, copy=False)

    def by_wall(self, amounts: np.ndarray) -> np.ndarray:
        """The same for each wall."""
        return np.bincount(self.walls, amounts, len(WALLS)).astype(float, copy=False)


class Leaps(NamedTuple):
    """Contacts of all cells, at `rates`, with values from `low` to `high`.

    If those differ, `mean` is each cell's mean of φ(g) over the places where its jumps land.
    """

    rates: np.ndarray
    low: float
    high: float
    mean: np.ndarray | None = None


class Diagonal(NamedTuple):
    """ν over the operator's scalar `diagonal`, and the `inverse` of that, which is 1 where ν = 0.

    In the `stiff` cells, which lie very close to the `walls`, ν is `excess` times what explicit steps allow for.
    """

    relative: np.ndarray
    inverse: np.ndarray
    stiff: np.ndarray
    excess: np.ndarray
    walls: np.ndarray


@dataclass(frozen=True)
class Exchange:
    """The diagonal and the contacts of one rank's cells."""

    diagonal: Diagonal
    links: Links
    leaps: list[Leaps]

    def add_inflow(self, potential: Elementwise, level: float, factor: float, out: np.ndarray) -> np.ndarray:
        """Add factor b to a field, for the `potential` φ - level. Returns what that adds up to for each wall."""
        links = self.links
        amounts = factor * links.rates * potential(links.values)
        out[links.cells] += links.by_cell(amounts)
        flows = links.by_wall(amounts)
        for leaps in self.leaps:
            least, most = potential(np.array([leaps.low, leaps.high]))
            if least or most:
                amounts = (
                    factor * leaps.rates * (least if leaps.mean is None else (leaps.mean - level).clip(least, most))
                )
                out += amounts
                flows[OUTSIDE] += amounts.sum()
        return flows

    def exposure(self, diagonal: float) -> float:
        """How many cells are as closely tied to the surroundings as to one another, given the operator's `diagonal`."""
        rates = [self.links.by_cell(self.links.rates), *(leaps.rates for leaps in self.leaps)]
        return sum(float(np.minimum(part / diagonal, 1).sum()) for part in rates)

    def outflow(self, v: np.ndarray) -> np.ndarray:
        """Σ κ v for each wall."""
        links = self.links
        flows = links.by_wall(links.rates * v[links.cells][links.slots])
        flows[OUTSIDE] += sum(leaps.rates @ v for leaps in self.leaps)
        return flows
