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
        """The wall's value is the one at which the flux is what is conducted on. It is bracketed, then bisected."""
        (area, conductance, *_), (term,) = coefficients, self._place.terms
        inner = term.phi(u)

        def side(value):
            return np.sign(area * self._flux(value) - conductance * (term.phi(value) - inner))

        towards = side(u)
        reach = towards * np.where(u, abs(u), 1.0)
        while (is_short := side(u + reach) * towards > 0).any():
            reach = np.where(is_short, 2 * reach, reach)
        value = u + reach / 2
        for share in 0.5 ** np.arange(2, 55):
            value += share * abs(reach) * side(value)
        return area * self._flux(value)
