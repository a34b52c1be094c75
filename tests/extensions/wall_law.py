"""A law on a wall: the flux is a function of the u next to it."""

from dataclasses import dataclass

from parpme.discretisation.geometry import WALLS
from parpme.model.extension import function_of
from parpme.model.walls import Wall
from parpme.terms.local.term import LocalTerm, Support


@dataclass(frozen=True)
class Law(Wall):
    flux: object = function_of("u")

    def discretise(self, region, wall):
        return [Inflow(self.flux, wall)]


class Inflow(LocalTerm):
    def __init__(self, flux, wall):
        self._flux, self._wall, self.account, self.key = flux, wall, WALLS[wall], f"domain.{WALLS[wall]}.flux"

    def support(self, mesh):
        cells, areas = mesh.wall_areas(self._wall)
        return Support(cells, [areas])

    def rate(self, u, coefficients, t):
        return coefficients[0] * self._flux(u)
