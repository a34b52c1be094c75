"""The second difference along one axis of a graded grid, as a chain of masses and conductances, and its modes.

The cells' sizes may span thirty decades. So nothing here subtracts where it can add, and every eigenvalue and every
entry of a mode is found to nearly all its digits. An error of one rounding in a far cell would outweigh the whole mass.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from parpme.discretisation.axes import GridAxis

CLUSTER = 1e-7
"""Modes whose rates differ by less than this share cannot be told apart one by one, and come from LAPACK."""
NEGLIGIBLE = 1e-18
"""A mode has died out where it has less than this share both of its largest value and of its largest mass."""
MIRRORED = 1e-11
"""A chain whose halves agree to this share is symmetric."""
PASSIVE_REACH = 1e3
"""How many times the grid's length the cells go that stand for its exterior. Few jumps come back from there."""


class End(Enum):
    """What lies at an end of an axis."""

    CLOSED = auto()
    """Nothing passes."""
    HELD = auto()
    """A wall with the value 0."""
    OPEN = auto()
    """The rest of space, with the value 0."""
    JOINED = auto()
    """The other end."""


class Modes(NamedTuple):
    """The eigenvalues of -Δ_h, falling, and its eigenvectors [mode, cell] times √mass, which are orthonormal."""

    rates: np.ndarray
    vectors: np.ndarray


@dataclass(frozen=True)
class Chain:
    """The cells' `masses`, and the conductances of the `links` at their edges.

    The first and the last link lead to the value 0; or, if it `is_ring`, both are that between the ends. The cells of
    the grid are its `own`, and any others stand for the exterior.
    """

    masses: np.ndarray
    links: np.ndarray
    own: slice
    is_ring: bool = False

    @staticmethod
    def of(axis: GridAxis, ends: tuple[End, End], rate: float, length: float, extent: float) -> "Chain":
        """The chain of an axis. For the last three, see `_exterior`."""
        below, above = (
            _exterior(width, rate, length, extent) if end is End.OPEN else np.zeros(0)
            for end, width in zip(ends, axis.widths[[0, -1]])
        )
        first, is_closed = axis.edges[0], [end is End.CLOSED for end in ends]
        if axis.dimension > 1 and len(below):  # The exterior ends at the radius 0.
            below = below[: below.searchsorted(first) + 1]
            below, is_closed[0] = below * (first / below[-1]), True
        whole = GridAxis(np.concatenate([first - below[::-1], axis.edges, axis.edges[-1] + above]), axis.dimension)
        links = whole.area(whole.edges) / whole.gaps(wraps=ends[0] is End.JOINED)
        links[[0, -1]] *= np.logical_not(is_closed)
        return Chain(whole.volumes, links, slice(len(below), len(below) + len(axis)), ends[0] is End.JOINED)

    @property
    def rates(self) -> np.ndarray:
        """Each cell's ν."""
        return (self.links[1:] + self.links[:-1]) / self.masses

    def halves(self) -> "tuple[Chain, Chain] | None":
        """If it is symmetric about its middle edge: the upper half, for the even fields and for the odd ones."""
        half, is_odd = divmod(len(self.masses), 2)
        if is_odd or self.is_ring or self.own.start + self.own.stop != 2 * half:
            return None
        if not all(np.allclose(part, part[::-1], rtol=MIRRORED, atol=0) for part in (self.masses, self.links)):
            return None
        even, odd = (
            Chain(self.masses[half:], np.append(middle, self.links[half + 1 :]), slice(0, self.own.stop - half))
            for middle in (0.0, 2 * self.links[half])
        )
        return even, odd

    def admittances(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[cell, shift]: the conductances to 0 of all below a cell, and all above it, if each leaks shift · mass."""
        sides = []
        for masses, links in ((self.masses, self.links), (self.masses[::-1], self.links[::-1])):
            side = np.full((len(masses), len(shifts)), links[0])
            for i, (mass, link) in enumerate(zip(masses[:-1], links[1:])):
                behind = side[i] + shifts * mass
                whole = link + behind
                side[i + 1] = link * behind / np.where(whole, whole, link * np.finfo(float).eps)
            sides.append(side)
        return sides[0], sides[1][::-1]

    def modes(self) -> Modes:
        """All of them."""
        from scipy import linalg  # Late, so that local problems start without it.

        if self.is_ring:
            steps = np.eye(len(self.masses)) - np.roll(np.eye(len(self.masses)), 1, axis=0)
            _, roots, vectors = linalg.svd(np.sqrt(self.links[1:, None] / self.masses) * steps.T)
            return Modes(np.append(roots[:-1] ** 2, 0.0), vectors)
        rates = linalg.svdvals(factor := self._cholesky()) ** 2
        vectors = self._twisted(rates)
        is_close = -np.diff(rates) < CLUSTER * rates[1:]
        if (clustered := np.append(is_close, False) | np.append(False, is_close)).any():
            found = linalg.svd(factor)[2][clustered]
            vectors[clustered] = np.where(np.abs(found) > len(rates) * np.finfo(float).eps, found, 0.0)
        sizes = np.abs(vectors) * np.sqrt(self.masses), np.abs(vectors) / np.sqrt(self.masses)
        is_alive = np.any([size > NEGLIGIBLE * size.max(axis=1, keepdims=True) for size in sizes], axis=0)
        vectors += (np.eye(len(rates)) - vectors @ vectors.T) @ vectors / 2  # A step of Löwdin's orthogonalisation.
        return Modes(rates, vectors * is_alive)

    def _cholesky(self) -> np.ndarray:
        """The upper bidiagonal factor of the symmetric form. Its entries fix its singular values to all digits."""
        pivots = self.admittances(np.zeros(1))[0][:, 0] + self.links[1:]
        beside = -self.links[1:-1] / np.sqrt(pivots[:-1] * self.masses[1:])
        return np.diag(np.sqrt(pivots / self.masses)) + np.diag(beside, 1)

    def _twisted(self, rates: np.ndarray) -> np.ndarray:
        """Each mode as products of ratios, outwards from the cell where it is largest (Dhillon and Parlett, 2004)."""
        below, above = self.admittances(-rates)
        twists = np.abs((below + above) / self.masses[:, None] - rates).argmin(axis=0)
        cells, links = np.arange(len(rates))[:, None], self.links[:, None]
        inner, storage = links[1:-1], rates * self.masses[:, None]
        down, up = (
            inner / np.where(whole, whole, inner * np.finfo(float).eps)
            for whole in (inner + (below - storage)[:-1], inner + (above - storage)[1:])
        )
        values = np.ones(below.shape)
        values[:-1] *= np.where(cells[:-1] < twists, down, 1.0)[::-1].cumprod(axis=0)[::-1]
        values[1:] *= np.where(cells[1:] > twists, up, 1.0).cumprod(axis=0)
        vectors = (values * np.sqrt(self.masses[:, None] / self.masses[twists])).T
        vectors[np.abs(vectors) < np.finfo(float).tiny ** 0.25] = 0.0  # Their products would underflow, which is slow.
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _exterior(width: float, rate: float, length: float, extent: float) -> np.ndarray:
    """How far from a face the edges beyond it lie, for a grid of some `extent` round a box of some `length`.

    They begin with a width, and grow at a `rate`. Beyond the length that rises, as ever fewer jumps come back.
    """
    edges = [width]
    while (last := edges[-1]) < PASSIVE_REACH * extent:
        edges.append(last + math.hypot(width, min(rate * (1 + last / length) ** (1 / 3), 1.0) * last))
    return np.array(edges)
