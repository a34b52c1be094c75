"""Operators without symmetry, such as upwind drift, whose rates may change in time.

Mass is conserved, so A's columns add up to what each cell loses to the boundary. Its rows need not add up to what
comes in: the rest is the compression c, for a drift -div b. A constant is then not steady, and the bounds move.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.phi.base import EPS
from parpme.model.region import BoundaryRange
from parpme.terms.operators.boundary_terms import BoundaryTerms, Diagonal, WallLinks
from parpme.terms.operators.operator import Operator

NOISE = 256 * EPS
"""A compression below this share of ν is the rounding of the flows, which it takes some sums to find."""


class Rates(NamedTuple):
    """At one time: each cell's whole rate of `leaving`, ν; and the links by which u comes in, and goes out."""

    leaving: np.ndarray
    inlets: WallLinks
    outlets: WallLinks


class Transport(Operator):
    """A subclass gives its `rates` and its `arrivals`. Its spec says that it is neither symmetric nor uniform.

    It has no `mat`, as that may differ from one time to the next.

    Attributes
    ----------
    is_fixed, has_fixed_inflow
        Whether its rates, and the values that come in, are the same at all times.
    """

    is_multiscale = is_masked_box = False
    is_fixed = has_fixed_inflow = False

    def __init__(self, mesh: Mesh, diagonal: float) -> None:
        super().__init__(mesh)
        self.diagonal = diagonal
        # Each try at a step asks for its two ends.
        cached = functools.lru_cache(maxsize=2)
        self._fastest_at: Callable[[float], float] = cached(self._fastest)
        self._links_at: Callable[[float], BoundaryTerms] = cached(self._links)
        self._with_values_at: Callable[[float], tuple[BoundaryTerms, BoundaryRange]] = cached(self._with_values)

    def rates(self, t: float) -> Rates:
        """The rates of this rank's cells."""
        raise NotImplementedError

    def arrivals(self, t: float, x: np.ndarray, y: np.ndarray) -> None:
        """y = W x: what comes to each cell from the others."""
        raise NotImplementedError

    def inflow_values(self, t: float, inlets: WallLinks) -> np.ndarray:
        """The values that its inlets have at a time. It sends no messages."""
        return inlets.values

    def departures(self, boundary: BoundaryTerms) -> np.ndarray:
        """[axis, down or up, cell]: m W / ν from each cell to its neighbours. Without them, multigrid cannot help."""
        return np.zeros((self.mesh.dimension, 2, self.mesh.size))

    def compression(self, t: float) -> np.ndarray | None:
        """A field of c; None if that is 0 on all ranks."""
        mesh, (nu, inlets, _) = self.mesh, self.rates(t)
        self.arrivals(t, mesh.outside_as(0.0, np.ones(mesh.size)), field := mesh.field())
        field[inlets.cells] += inlets.by_cell(inlets.rates)
        field -= nu
        field[np.abs(field) < NOISE * (self.diagonal if mesh.masses is None else nu)] = 0.0
        return field if mesh.comm.max(bool(field.any()))[0] else None

    def _when(self, t: float) -> float:
        return self.mesh.region.start if self.is_fixed else t

    def _fastest(self, t: float) -> float:
        return self.mesh.comm.max(self.rates(t).leaving.max(initial=0))[0]

    def stiffness_at(self, t: float) -> float:
        return self._fastest_at(self._when(t))

    def _links(self, t: float) -> BoundaryTerms:
        mesh, (nu, inlets, outlets) = self.mesh, self.rates(t)
        diagonal = Diagonal(nu / self.diagonal, np.divide(self.diagonal, nu, out=np.ones(mesh.size), where=nu > 0))
        return BoundaryTerms(diagonal, inlets, (), outlets, self.compression(t), t, mesh.masses, mesh.region.wall_count)

    def _with_values(self, t: float) -> tuple[BoundaryTerms, BoundaryRange]:
        mesh, terms = self.mesh, self._links_at(self._when(t))
        with mesh.comm.sharing_errors():
            values = self.inflow_values(t, terms.links)
        links, is_open = terms.links, terms.links.rates > 0
        slots, walls, rates, met = (column[is_open] for column in (links.slots, links.walls, links.rates, values))
        depth, high = mesh.comm.max(-met.min(initial=math.inf), met.max(initial=-math.inf))
        inlets = links._replace(slots=slots, walls=walls, rates=rates, values=met)
        return replace(terms, links=inlets), mesh.region.range_of(-depth, high)

    def boundary_terms(self, t: float, phi: Phi) -> BoundaryTerms:
        return self._with_values_at(self._when(t) if self.has_fixed_inflow else t)[0]

    def boundary_range(self, t: float, phi: Phi) -> BoundaryRange:
        return self._with_values_at(self._when(t) if self.has_fixed_inflow else t)[1]

    def may_compress(self, phi: Phi) -> bool:
        return not self.is_fixed or self.boundary_terms(self.mesh.region.start, phi).compression is not None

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
        for name in ("_fastest_at", "_links_at", "_with_values_at"):  # They refer back to it.
            vars(self)[name].cache_clear()
