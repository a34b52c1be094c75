"""An operator that is not symmetric: upwind transport along x, at a speed b(x, t) of either sign."""

from dataclasses import dataclass

import numpy as np

from parpme.model.extension import ExtraTerm, function_of
from parpme.model.phi import Linear
from parpme.model.signal import Signal
from parpme.terms.operators.boundary_terms import WallLinks
from parpme.terms.operators.operator import Memory, OperatorSpec
from parpme.terms.operators.term import PlannedTerm
from parpme.terms.operators.transport import Rates, Transport
from tests.extensions.backend import shifted


@dataclass(frozen=True)
class Wind(ExtraTerm):
    """It is never faster than `most`. With an `inflow` value it passes the faces of the box, and otherwise not."""

    speed: object = function_of("x", "t")
    most: float = 1.0
    inflow: float | None = None

    def discretise(self, region):
        return [PlannedTerm(UpwindSpec(self, region), Linear())]


class UpwindSpec(OperatorSpec):
    name, is_symmetric, is_uniform = "upwind", False, False

    def __init__(self, wind, region):
        self.region, self.rate, self._inflow = region, 2 * wind.most / region.grid.h, wind.inflow
        self.signals = [Signal("wind.speed", wind.speed, region.grid.dimension)]

    def build(self, mesh):
        return Upwind(mesh, self.rate, self.signals[0], self._inflow)

    def memory(self, partition):
        return Memory(100 * self.region.grid.size)


class Upwind(Transport):
    def __init__(self, mesh, rate, speed, inflow):
        super().__init__(mesh, rate)
        self._speed, self._inflow = speed, inflow
        column = mesh.geometry.indices_of(np.arange(mesh.size))[0]
        self._ends = np.array([column == 0, column == mesh.cells[0] - 1]) & (not mesh.geometry.frame.wraps[0])

    def _outward(self, t):
        """The speeds out of each cell's lower and upper face, over h."""
        (x, *others), h = self.mesh.centres(np.arange(self.mesh.size)), self.mesh.grid.h
        speeds = np.array([side * self._speed([x + side * h / 2, *others], t) / h for side in (-1, 1)])
        return np.where(self._ends & (self._inflow is None), 0.0, speeds)

    def rates(self, t):
        outward, (walls, cells) = self._outward(t), np.nonzero(self._ends)
        ways = (np.maximum(sign * outward[walls, cells], 0) for sign in (-1, 1))
        return Rates(
            np.maximum(outward, 0).sum(axis=0), *(WallLinks.of(cells, walls, way, self._inflow or 0) for way in ways)
        )

    def arrivals(self, t, x, y):
        along = np.eye(1, self.mesh.dimension, dtype=int)[0]
        neighbours = (block.T.ravel() for block in shifted(self.mesh, self.boundary, x, [-along, along]))
        y[:] = sum(np.maximum(-outward, 0) * values for outward, values in zip(self._outward(t), neighbours))
