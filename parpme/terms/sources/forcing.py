"""What the sources add to u in one step."""

from dataclasses import dataclass, field, replace

import numpy as np

from parpme.distributed.jit import NOTHING
from parpme.mesh.mesh import Mesh
from parpme.terms.accounts import SOURCE, Accounts, scaled


@dataclass(frozen=True)
class Forcing:
    """`factor * values`, which lies between `low` and `high`. The values are never overwritten.

    Attributes
    ----------
    gains
        Its total, by account.
    hidden
        About the most that it adds to a cell and takes back, or adds in a burst, within the step: the part of it that
        is far from a polynomial in t, and that the integral does not show.
    source_size
        The `size` of the part that is not concentrated. It shows whether the problem's source has acted at all.
    """

    values: np.ndarray
    factor: float
    low: float
    high: float
    gains: Accounts = field(default_factory=dict)
    hidden: float = 0.0
    source_size: float = 0.0

    @property
    def size(self) -> float:
        """The most that is added to a cell, or taken from it."""
        return max(-self.low, self.high)

    def add_to(self, field: np.ndarray, share: float = 1.0) -> None:
        """Add it to a field, or a share of it."""
        if self.factor:
            field += share * self.factor * self.values

    def with_values(self, mesh: Mesh, values: np.ndarray) -> "Forcing":
        """Another in its place. The source's account takes the difference. Collective."""
        values = mesh.outside_as(0.0, values)
        low, high, net = mesh.extremes(values)
        others = {name: gain for name, gain in self.gains.items() if name != SOURCE}
        gains = {SOURCE: net - sum(others.values())} | others
        return replace(self, values=values, factor=1.0, low=low, high=high, gains=gains)

    def times(self, dt: float) -> "Forcing":
        """The forcing for a step, if this is the one for a unit of time."""
        gains = scaled(self.gains, dt)
        return Forcing(self.values, dt * self.factor, dt * self.low, dt * self.high, gains, 0.0, dt * self.source_size)


NO_FORCING = Forcing(NOTHING, 0.0, 0.0, 0.0)
