"""A local term: a drain that takes u in proportion to its square, beyond some x."""

from dataclasses import dataclass

import numpy as np

from parpme.terms.local.term import LocalTerm, Support


@dataclass(frozen=True)
class Drain(LocalTerm):
    strength: float
    beyond: float

    account = "drained"

    def support(self, mesh):
        x = mesh.centres(np.arange(mesh.size))[0]
        cells = np.flatnonzero(x > self.beyond)
        return Support(cells, [self.strength * (x[cells] - self.beyond)])

    def rate(self, u, coefficients, t):
        return -coefficients[0] * u * np.abs(u)
