"""A law on a wall: the flux is a function of u at the wall itself, and does not rise with it."""

from dataclasses import dataclass

import numpy as np

from parpme.model.extension import function_of
from parpme.model.walls import Wall
from parpme.terms.local.term import LocalTerm


@dataclass(frozen=True)
class Law(Wall):
    flux: object = function_of("u")

    def discretise(self, place):
        return [Inflow(self.flux, place, direction) for direction in place.directions]


class Inflow(LocalTerm):
    def __init__(self, flux, place, direction):
        self._flux, self._place, self._direction, self.account, self.key = (
            flux,
            place,
            direction,
            place.account,
            place.key,
        )

    def support(self, mesh):
        return self._place.support(mesh, *self._direction)

    def rate(self, u, coefficients, t):
        """The wall's value, for u from 0 to 2, is the one at which the flux is what is conducted on."""
        (area, conductance, *_), phi = coefficients, self._place.terms[0].phi
        value, inner = np.ones(np.broadcast(u, area).shape), phi(u)
        for step in 0.5 ** np.arange(1, 54):
            value += step * np.sign(area * self._flux(value) - conductance * (phi(value) - inner))
        return area * self._flux(value)
