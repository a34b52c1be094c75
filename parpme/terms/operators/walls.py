"""How differential operators meet walls.

A link of weight ω that a wall with a value cuts after the fraction s leads to that value at the rate ω/s.
This is the symmetric, second order rule of Gibou, Fedkiw, Cheng and Kang (2002). At a Robin wall the
transfer and the conduction from the cell's centre act in series. A wall with a flux just has no links.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parpme.data.step_means import QUARTERS, StepEnd, rise_to_end, value_with
from parpme.discretisation.geometry import OUTSIDE, Cuts
from parpme.discretisation.weights.stencil import Stencil
from parpme.mesh.mesh import Mesh
from parpme.model.cell_field import INSET
from parpme.model.phi import Phi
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

    def in_series(self, transfer: np.ndarray) -> np.ndarray:
        """Their rates if the wall has this transfer."""
        through = self.area * transfer
        return through / (1 + through / self.rates)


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
        self._conditions, self._geometry, self._shares = mesh.region.conditions, mesh.geometry, mesh.shares
        # The whole operator is scaled by this, but a transfer must not be.
        self._modulation = mesh.region.modulation or (lambda t: 1.0)
        self._pieces: dict[int, list[_Wall]] = defaultdict(list)
        uncut, conduction = mesh.field(), []
        for stencil, medium in parts if self._conditions else ():
            k = medium.values(self._geometry.inside())
            conduction.append((k, stencil.star))
            for offset, weight in zip(stencil.offsets, stencil.values):
                cuts = self._geometry.cuts(offset)
                weights = weight * self._factors(medium, k, cuts, offset)
                uncut[cuts.cells] += weights * self._geometry.nearness(offset, without_wall=True)
                self._add(offset, weights * self._geometry.nearness(offset), np.zeros(len(weights)), is_robin=False)
        for axis, sign in self._geometry.directions if any(c.transfer for c in self._conditions.values()) else ():
            cuts = self._geometry.cuts(step := self._geometry.step(axis, sign))
            rates = sum(k[cuts.cells] * weights[axis] for k, weights in conduction) * self._geometry.nearness(step)
            self._add(step, rates, self._geometry.areas(axis, sign), is_robin=True)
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

    def _add(self, offset: np.ndarray, rates: np.ndarray, area: np.ndarray, *, is_robin: bool) -> None:
        cuts = self._geometry.cuts(offset)
        for wall, (value, _, transfer) in self._conditions.items():
            shares = self._shares.of(offset, wall)
            if value and bool(transfer) == is_robin and (chosen := shares * rates > 0).any():
                # A field jumps at the wall, and its value within the domain is meant.
                inset = INSET * (value.has_fields or bool(transfer and transfer.has_fields))
                crossing = cuts.crossing[:, chosen] - inset * offset[:, None]
                self._pieces[wall].append(
                    _Wall(cuts.cells[chosen], crossing, (shares * rates)[chosen], (shares * area)[chosen])
                )

    def _links(self, rates: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> WallLinks:
        columns = (np.concatenate([np.zeros(0), *column]) for column in (rates, values))
        return WallLinks(self.cells, self.uncut, self._slots, self._numbers, *columns)

    def _rates(self, wall: int, t: float) -> np.ndarray:
        links, transfer = self._walls[wall], self._conditions[wall].transfer
        return links.in_series(transfer(self._points[wall], t) / self._modulation(t)) if transfer else links.rates

    def _values(self, wall: int, t: float) -> np.ndarray:
        value = self._conditions[wall].value
        assert value
        return value(self._points[wall], t)

    def rates_at(self, t: float) -> WallLinks:
        """The links with their rates at a time, and no values."""
        return self._links([self._rates(wall, t) for wall in self._walls], [])

    def at(self, t: float) -> WallLinks:
        """The links with their rates and values at a time."""
        return self._links(*([find(wall, t) for wall in self._walls] for find in (self._rates, self._values)))

    def over(self, end: StepEnd, phi: Phi) -> WallLinks:
        """The links with the rates and the values that stand for a whole step."""
        found = [self._means(wall, end, phi) for wall in self._walls]
        return self._links([rates for rates, _ in found], [values for _, values in found])

    def _means(self, wall: int, end: StepEnd, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        """What comes in is the rate times φ(g), so that is averaged, and not g itself."""
        (value, _, transfer), links, points = self._conditions[wall], self._walls[wall], self._points[wall]
        assert value
        if not (value.varies or (transfer and transfer.varies)):
            return self._rates(wall, end), self._values(wall, end)
        last, factor = self._values(wall, math.nextafter(end, end.start)), self._modulation(end)
        low, high, level, sums = last, last, phi(last), np.zeros((3, QUARTERS, len(last)))
        for times, weights in end.rules(len(last)):
            g = value.checked_at_times(points, times)
            rates = (
                links.in_series(transfer.checked_at_times(points, times) / factor) if transfer else links.rates + 0 * g
            )
            sums += weights @ np.array([rates, rates * (phi(g.ravel()).reshape(g.shape) - level), g - last])
            low, high = np.minimum(low, g.min(axis=0)), np.maximum(high, g.max(axis=0))
        rates, inflows, changes = sums
        rate, potentials = rates.mean(axis=0), np.divide(inflows, rates, out=np.zeros_like(rates), where=rates > 0)
        potential = np.divide(inflows.mean(axis=0), rate, out=np.zeros_like(rate), where=rate > 0)
        guess = (last + changes.mean(axis=0) + rise_to_end(changes)).clip(low, high)
        values = value_with(phi, level + potential + rise_to_end(potentials), guess, (low, high))
        return np.clip(rate + rise_to_end(rates), 0, links.rates), values
