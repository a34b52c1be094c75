"""What becomes of a jump that leaves the box. Discrete operators compile this into their weights."""

from collections.abc import Sequence

import numpy as np


class Boundary:
    """A rule that continues a field from the box to the whole lattice.

    Attributes
    ----------
    is_closed
        Whether every jump comes back into the box, so that no mass leaves.
    mirrors
        Whether the continuation is even about the faces. It then needs weights that are even in each axis.
    """

    is_closed = True
    mirrors = False

    def fold(self, index: np.ndarray, count: int) -> np.ndarray:
        """The cell that each lattice index stands for, along an axis of `count` cells; -1 for the exterior."""
        raise NotImplementedError

    def period(self, cells: Sequence[int]) -> tuple[int, ...]:
        """After how many cells a closed box's field repeats."""
        return tuple(2 * n if self.mirrors else n for n in cells)


class Exterior(Boundary):
    """The box is a window on the lattice, and u is constant outside it."""

    is_closed = False

    def fold(self, index: np.ndarray, count: int) -> np.ndarray:
        return np.where((index >= 0) & (index < count), index, -1)


class Periodic(Boundary):
    """Jumps wrap round."""

    def fold(self, index: np.ndarray, count: int) -> np.ndarray:
        return index % count


class Reflecting(Boundary):
    """Jumps are mirrored at the faces."""

    mirrors = True

    def fold(self, index: np.ndarray, count: int) -> np.ndarray:
        return np.minimum(index % (2 * count), (-1 - index) % (2 * count))


BOUNDARIES = {"exterior": Exterior(), "periodic": Periodic(), "reflect": Reflecting()}
