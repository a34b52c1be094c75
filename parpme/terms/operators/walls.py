"""How differential operators meet walls.

A link of weight ω that a wall with a value cuts after the fraction s leads to that value at the rate ω/s.
This is the symmetric, second order rule of Gibou, Fedkiw, Cheng and Kang (2002). At a Robin wall the
transfer and the conduction from the cell's centre act in series. A wall with a flux just has no links.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parpme.discretisation.geometry import OUTSIDE, Cuts
from parpme.discretisation.weights.stencil import Stencil
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.boundary_terms import WallLinks
from parpme.terms.operators.medium import Medium


class _Wall(NamedTuple):
    """A wall's links: their cells, where they meet it, and their rates if it is held at its value.

    At a Robin wall, each stands for an `area` of it, per volume of the cell.
    """

    cells: np.ndarray
    crossing: np.ndarray
    rates: np.ndarray
    area: np.ndarray


class WallCoupling:
    """The links of some differential operators, each a stencil in a medium, to the walls that have a value.

    Attributes
    ----------
    cells
        The cells that have any link cut by a wall, in order.
    uncut
        For each of them, the weights that those links would have if there were no wall.
    """

    def __init__(self, mesh: Mesh, parts: Sequence[tuple[Stencil, Medium]]) -> None:
        self._conditions, self._geometry = mesh.region.conditions, mesh.geometry
        self._pieces: dict[int, list[_Wall]] = defaultdict(list)
        uncut, conduction = mesh.field(), []
        for stencil, medium in parts if self._conditions else ():
            k = medium.values(self._geometry.inside())
            conduction.append((k, stencil.star))
            for offset, weight in zip(stencil.offsets, stencil.values):
                cuts = self._geometry.cuts(offset)
                weights = weight * self._factors(medium, k, cuts, offset)
                uncut[cuts.cells] += weights * self._geometry.nearness(offset, without_wall=True)
                self._add(cuts, weights * self._geometry.nearness(offset), np.zeros(len(weights)), is_robin=False)
        for axis, sign in self._geometry.directions if any(c.transfer for c in self._conditions.values()) else ():
            cuts = self._geometry.cuts(step := self._geometry.step(axis, sign))
            rates = sum(k[cuts.cells] * weights[axis] for k, weights in conduction) * self._geometry.nearness(step)
            self._add(cuts, rates, self._geometry.areas(axis, sign), is_robin=True)
        self._walls = {
            wall: _Wall(*(np.concatenate(column, axis=-1) for column in zip(*pieces)))
            for wall, pieces in sorted(self._pieces.items())
        }
        self._points = {wall: self._geometry.frame.points(links.crossing) for wall, links in self._walls.items()}
        cells = np.concatenate([np.zeros(0, dtype=int), *(links.cells for links in self._walls.values())])
        self.cells = np.union1d(np.flatnonzero(uncut), cells)
        self.uncut, self._slots = uncut[self.cells], self.cells.searchsorted(cells)
        self._numbers = np.repeat(list(self._walls), [len(links.cells) for links in self._walls.values()]).astype(int)

    def _factors(self, medium: Medium, k: np.ndarray, cuts: Cuts, offset: np.ndarray) -> np.ndarray:
        """Up to a wall a link has its cell's k. Without walls it is like any other."""
        if OUTSIDE not in self._conditions or medium.given is None:
            return k[cuts.cells]
        return medium.links(~self._geometry.inside(offset), offset)[cuts.cells]

    def _add(self, cuts: Cuts, rates: np.ndarray, area: np.ndarray, *, is_robin: bool) -> None:
        for wall, condition in self._conditions.items():
            chosen = (cuts.walls == wall) & (rates > 0)
            if condition.value and bool(condition.transfer) == is_robin and chosen.any():
                self._pieces[wall].append(
                    _Wall(cuts.cells[chosen], cuts.crossing[:, chosen], rates[chosen], area[chosen])
                )

    def rates_at(self, t: float) -> WallLinks:
        """The links with their rates at a time, and no values."""
        rates = [np.zeros(0)]
        for wall, links in self._walls.items():
            rates.append(links.rates)
            if transfer := self._conditions[wall].transfer:
                through = links.area * transfer(self._points[wall], t)
                rates[-1] = through / (1 + through / links.rates)
        return WallLinks(self.cells, self.uncut, self._slots, self._numbers, np.concatenate(rates), rates[0])

    def at(self, t: float) -> WallLinks:
        """The links with their rates and values at a time."""
        data = ((self._conditions[wall].value, points) for wall, points in self._points.items())
        values = [value(points, t) for value, points in data if value]
        return self.rates_at(t)._replace(values=np.concatenate([np.zeros(0), *values]))
