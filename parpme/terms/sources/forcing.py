"""What the sources add to u in one step."""

from dataclasses import dataclass, replace

import numpy as np

from parpme.distributed.jit import NOTHING
from parpme.mesh.mesh import Mesh
from parpme.terms.accounts import SOURCE, Accounts, by_wall


@dataclass(frozen=True)
class Forcing:
    """What the source adds in one step: `factor * values`, with that product's minimum, maximum and sum.

    `hidden` is about the most that it adds to a cell and takes back, or adds in a burst, within the step:
    the part of it that is far from a polynomial in t, and that the integral does not show. If walls have a flux,
    `inflows` is its sum for each, `total` leaves it out, and `source_size` is the `size` without it.
    """

    values: np.ndarray
    factor: float
    low: float
    high: float
    total: float
    hidden: float = 0.0
    inflows: tuple[float, ...] = ()
    source_size: float | None = None

    @property
    def gains(self) -> Accounts:
        """Its totals."""
        return ({SOURCE: self.total} if self.total else {}) | by_wall(self.inflows)

    def add_to(self, field: np.ndarray, share: float = 1.0) -> None:
        """Add it to a field, or a share of it."""
        if self.factor:
            field += share * self.factor * self.values

    def with_values(self, mesh: Mesh, values: np.ndarray) -> "Forcing":
        """Another in its place. The walls' accounts stay, and the source's takes the difference. Collective."""
        values = mesh.outside_as(0.0, values)
        low, high, net = mesh.extremes(values)
        return replace(self, values=values, factor=1.0, low=low, high=high, total=net - sum(self.inflows))

    @property
    def size(self) -> float:
        """The most that is added to a cell, or taken from it."""
        return max(-self.low, self.high)

    def times(self, dt: float) -> "Forcing":
        """That for a step, if this is the one for a unit of time."""
        return Forcing(
            self.values, dt * self.factor, dt * self.low, dt * self.high, dt * self.total, 0.0,
            tuple(dt * inflow for inflow in self.inflows), self.source_size and dt * self.source_size,
        )  # fmt: skip


NO_FORCING = Forcing(NOTHING, 0.0, 0.0, 0.0, 0.0)
