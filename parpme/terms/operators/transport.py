"""Operators without symmetry, such as upwind drift, whose rates may change in time.

Mass is conserved, so A's columns add up to what each cell loses to the boundary. Its rows need not add up to what
comes in: the rest is the compression c, for a drift -div b. A constant is then not steady, and the bounds move.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.phi.base import EPS
from parpme.model.region import BoundaryRange
from parpme.terms.operators.boundary_terms import BoundaryTerms, Diagonal, WallLinks
from parpme.terms.operators.operator import ROUNDINGS, Operator

TOO_FAST = "a cell is left at the rate {:.6g}, and its operator has said {:.6g} at most. Raise that rate."


class Rates(NamedTuple):
    """At one time: each cell's whole rate of `leaving`, ν; and the links by which u comes in, and goes out."""

    leaving: np.ndarray
    inlets: WallLinks
    outlets: WallLinks


class Transport(Operator):
    """A subclass gives its `rates` and its `arrivals`. Its spec says that it is neither symmetric nor uniform.

    Its `diagonal` is the largest ν of any cell at any time. It has no `mat`, as it differs from one time to the next.
    """

    is_multiscale = False

    def __init__(self, mesh: Mesh, diagonal: float) -> None:
        super().__init__(mesh)
        self.diagonal = diagonal
        self._at = functools.lru_cache(maxsize=2)(self._worked_out)  # Each try at a step asks for its two ends.

    def rates(self, t: float) -> Rates:
        """Those of this rank's cells. It sends no messages."""
        raise NotImplementedError

    def arrivals(self, t: float, x: np.ndarray, y: np.ndarray) -> None:
        """y = W x: what comes to each cell from the others. Collective."""
        raise NotImplementedError

    def _worked_out(self, t: float) -> tuple[BoundaryTerms, BoundaryRange]:
        mesh, compression = self.mesh, self.mesh.field()
        with mesh.comm.sharing_errors():
            nu, inlets, outlets = self.rates(t)
            if (fastest := nu.max(initial=0)) > (1 + ROUNDINGS * EPS) * self.diagonal:
                raise InputError(TOO_FAST.format(fastest, self.diagonal), "terms")
        self.arrivals(t, mesh.outside_as(0.0, np.ones(mesh.size)), compression)
        compression[inlets.cells] += inlets.by_cell(inlets.rates)
        compression -= nu
        compression[np.abs(compression) < ROUNDINGS * EPS * self.diagonal] = 0.0
        values = inlets.values[inlets.rates > 0]
        depth, high = mesh.comm.max(-values.min(initial=math.inf), values.max(initial=-math.inf))
        diagonal = Diagonal(nu / self.diagonal, np.divide(self.diagonal, nu, out=np.ones(mesh.size), where=nu > 0))
        terms = BoundaryTerms(diagonal, inlets, (), outlets, compression, t, mesh.masses, mesh.region.wall_count)
        return terms, mesh.region.range_of(-depth, high)

    def boundary_terms(self, t: float, phi: Phi) -> BoundaryTerms:
        return self._at(t)[0]

    def boundary_range(self, t: float, phi: Phi) -> BoundaryRange:
        return self._at(t)[1]

    def multiply(self, boundary: BoundaryTerms, v: np.ndarray, out: np.ndarray) -> np.ndarray:
        self.arrivals(boundary.time, v, out)
        out -= self.diagonal * boundary.diagonal.relative * v
        return boundary.outflow(v)

    def average_with(self, boundary: BoundaryTerms, x: np.ndarray, y: np.ndarray) -> None:
        self.arrivals(boundary.time, x, y)
        y /= self.diagonal

    def outflow(self, v: np.ndarray) -> float:
        """What leaves by drift has not been cut off by the box."""
        return 0.0

    def destroy(self) -> None:
        self._at.cache_clear()
