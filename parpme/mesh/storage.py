"""How the conserved u in a cell follows from its *level*: the quantity that diffusion evens out.

The operators, the walls, the local terms and all bounds speak of levels. Steps, errors and accounts speak of u.
"""

import numpy as np

from parpme.distributed.jit import NOTHING
from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.phi.base import Factor
from parpme.model.region import Range

Cells = slice | np.ndarray
ALL = slice(None)


class Storage:
    """The storage of a mesh on which the level is u itself. In `Enthalpy`, the other kind, it is the temperature.

    Attributes
    ----------
    is_identity
        Whether it is this kind, for which there are fused kernels.
    has_jumps
        Whether u can change while the level stays, as in melting.
    level_name
        How users call the level.
    """

    is_identity, has_jumps, level_name = True, False, "u"

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    # Cell by cell

    def levels(self, u: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """The levels of the values of some cells. They may be the same array."""
        return u

    def slopes(self, u: np.ndarray, cells: Cells) -> np.ndarray:
        """How fast those rise with u; empty if that is 1."""
        return NOTHING

    def content(self, level: float | np.ndarray, cells: Cells = ALL, side: int = -1) -> float | np.ndarray:
        """The least u of some cells at a level, or at one each; on the `side` 1, the largest."""
        return level

    def about(self, level: float) -> "Storage":
        """The same for u and levels that are measured from a level and its least content. Its ranges are not."""
        return self

    def clip(
        self, u: np.ndarray, bounds: tuple[Factor, Factor], cells: Cells = ALL, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The values of some cells, brought within the contents of a range of levels, or of one for each."""
        return u.clip(self.content(bounds[0], cells, -1), self.content(bounds[1], cells, 1), out=out)

    def phi_in(self, phi: Phi, cells: Cells) -> Phi:
        """A term's φ as a function of a level for each of some cells."""
        return phi

    def applied(self, phi: Phi, u: np.ndarray, cells: Cells, outside: float, within: Range | None = None) -> np.ndarray:
        """φ of some cells' values, perhaps first brought `within` a range; or of a level `outside` the domain."""
        levels = self.mesh.outside_as(outside, self.levels(u, cells), cells)
        return self.phi_in(phi, cells)(levels.clip(*within) if within else levels)

    def derived(self, name: str, u: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """u itself, or a field that follows from it, by its name, in some cells."""
        return u

    # Whole fields. These are collective.

    def extremes(self, u: np.ndarray) -> tuple[float, float, float]:
        """The least and the largest level of a field, and its total."""
        return self.mesh.extremes(u)

    def confine(self, u: np.ndarray, bounds: Range) -> tuple[float, float, float]:
        """Clip a field in place, and return its extremes."""
        for cells in self.mesh.chunks():
            self.clip(u[cells], bounds, cells, out=u[cells])
        low, high, total = self.extremes(u)
        return min(max(low, bounds[0]), bounds[1]), max(min(high, bounds[1]), bounds[0]), total

    def own_excess(self, u: np.ndarray, bounds: Range) -> float:
        """This rank's share of a field's total distance from a range of levels. It sends no message."""
        mesh = self.mesh
        return sum(mesh.own_distance(u[cells] - self.clip(u[cells], bounds, cells), cells) for cells in mesh.chunks())

    def own_distance(self, u: np.ndarray, level: float) -> float:
        """The same for one level."""
        return self.mesh.own_distance_from(u, level)

    def distance(self, u: np.ndarray, level: float) -> float:
        """The L1 distance over all ranks."""
        return self.mesh.comm.sum(self.own_distance(u, level))[0]

    def check(self, u: np.ndarray, values: Range) -> None:
        """Refuse a field, whose levels are in a range, if it is not known what some cell stores or conducts."""

    # What holds for all cells

    def mean_level(self, total: float) -> float:
        """The level at which the cells hold a total."""
        return total / self.mesh.population

    def amount(self, low: float, high: float) -> float:
        """How much u it takes, in the mean cell, to go through a range of levels."""
        return high - low

    def magnitude(self, low: float, high: float) -> float:
        """The largest |u| in a range, which its rounding goes by."""
        return max(-low, high)

    def least_capacity(self, low: float, high: float) -> float:
        """The least that u rises for each unit of level, in a range."""
        return 1.0

    def capacities(self, low: float, high: float, cells: Cells = ALL) -> float | np.ndarray:
        """The same for each of some cells."""
        return 1.0

    def moved(self, bound: float, amount: float, side: int) -> float:
        """A lower bound of the levels, or on the `side` 1 an upper one, after u has changed by an amount."""
        return bound + amount

    def rise(self, start: float, levels: np.ndarray, side: int) -> np.ndarray:
        """The change of u that takes a lower bound, or on the `side` 1 an upper one, no further than to levels."""
        return levels - start
