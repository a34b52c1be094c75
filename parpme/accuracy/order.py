"""Thresholds that depend on the order of a method."""

from typing import NamedTuple


class ByOrder(NamedTuple):
    """One for the `first` order, and one for all `higher` ones, which was chosen for the second."""

    first: float
    higher: float

    def at(self, order: int) -> float:
        """The threshold for an order."""
        return self.higher if order > 1 else self.first
