"""An operator that is not symmetric: upwind transport along x, at a positive speed, in a box without walls."""

from dataclasses import dataclass

import numpy as np

from parpme.model.extension import ExtraTerm
from parpme.model.phi import Linear
from parpme.terms.operators.matrices import Shell
from parpme.terms.operators.operator import Memory, Operator, OperatorSpec
from parpme.terms.operators.term import PlannedTerm
from tests.extensions.backend import shifted


@dataclass(frozen=True)
class Wind(ExtraTerm):
    speed: float

    def discretise(self, region):
        return [PlannedTerm(UpwindSpec(region, self.speed / region.grid.h), Linear())]


class UpwindSpec(OperatorSpec):
    name, is_symmetric = "upwind", False

    def __init__(self, region, rate):
        self.region, self.rate = region, rate

    def build(self, mesh):
        return Upwind(mesh, self.rate)

    def memory(self, partition):
        return Memory(16 * self.region.grid.size)


class Upwind(Operator):
    def __init__(self, mesh, rate):
        super().__init__(mesh)
        self.diagonal, self.mat = rate, mesh.shell(Shell(self._multiply))

    def _multiply(self, x, y):
        (upwind,) = shifted(self.mesh, self.boundary, x, -np.eye(1, self.mesh.dimension, dtype=int))
        self.mesh.view(y)[...] = self.diagonal * (upwind - self.mesh.view(x))

    def loss_rates(self, boundary):
        is_at_outlet = self.mesh.centres(np.arange(self.mesh.size))[0] > self.mesh.grid.upper[0] - self.mesh.grid.h
        return self.diagonal * is_at_outlet * (not self.boundary.is_closed)
