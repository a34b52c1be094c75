"""What becomes of a jump that leaves the box. Discrete operators compile this into their weights."""

from collections.abc import Collection, Sequence

import numpy as np


class Boundary:
    """A rule that continues a field from the box to the whole lattice.

    Attributes
    ----------
    is_closed
        Whether every jump comes back into the box, so that no mass leaves.
    mirrors
        Whether the continuation is even about the faces. It then needs weights that are even in each axis.
    alternates
        Whether the weight of each jump β is to be multiplied by (-1)^(β₁ + β₂ + β₃).
    """

    is_closed = True
    mirrors = False
    alternates = False

    def fold(self, index: np.ndarray, count: int, axis: int) -> np.ndarray:
        """The cell that each lattice index stands for, along an axis of `count` cells; -1 for the exterior."""
        raise NotImplementedError

    def period(self, cells: Sequence[int]) -> tuple[int, ...]:
        """After how many cells the field repeats along each axis; 0 where it does not."""
        return tuple(2 * n if self.mirrors else n for n in cells)


class Slab(Boundary):
    """Jumps wrap round some axes, and leave along the others. With none, the box is a window on the lattice."""

    is_closed = False

    def __init__(self, wrapped: Collection[int] = ()) -> None:
        self._wrapped = wrapped

    def fold(self, index: np.ndarray, count: int, axis: int) -> np.ndarray:
        return index % count if axis in self._wrapped else np.where((index >= 0) & (index < count), index, -1)

    def period(self, cells: Sequence[int]) -> tuple[int, ...]:
        return tuple(n * (axis in self._wrapped) for axis, n in enumerate(cells))


class Periodic(Boundary):
    """Jumps wrap round."""

    def fold(self, index: np.ndarray, count: int, axis: int) -> np.ndarray:
        return index % count


class Reflecting(Boundary):
    """Jumps are mirrored at the faces."""

    mirrors = True

    def fold(self, index: np.ndarray, count: int, axis: int) -> np.ndarray:
        return np.minimum(index % (2 * count), (-1 - index) % (2 * count))


class Alternating(Reflecting):
    """The mirror that changes signs, for a field that has been multiplied by the checkerboard (-1)^(i + j + k).

    That product is even about the faces, so the cosine transform serves for the sine transform.
    """

    alternates = True


BOUNDARIES = {"exterior": Slab(), "periodic": Periodic(), "reflect": Reflecting(), "unbounded": Reflecting()}
"""On all of space the rule holds at the far ends of the added cells."""
