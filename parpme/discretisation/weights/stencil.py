"""Finitely many weights, held as a list."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parpme.discretisation.boundaries import Boundary
from parpme.discretisation.integration import corners, hats
from parpme.discretisation.weights.base import ENDLESS, Combination, Offsets, Weights, clear_origin, shape_of

COMPACT = 6
"""Stencils up to this reach are treated as differential operators."""


class Stencil(Weights):
    """Weight `values[k]` at both `offsets[k]` and its negative. Repeated offsets add up.

    `killing` is the sum of further weights, which lead out of the box from every cell.
    """

    reach: int

    def __init__(self, offsets: np.ndarray, values: np.ndarray, killing: float = 0.0) -> None:
        keep = offsets.any(axis=1) & (values > 0)
        both = np.concatenate([offsets[keep], -offsets[keep]]).astype(np.int64)
        order = np.lexsort(both.T[::-1])  # `np.unique` would take five times as long over a few rows.
        both, is_new = both[order], np.ones(len(both), dtype=bool)
        is_new[1:] = (both[1:] != both[:-1]).any(axis=1)
        self.offsets = both[is_new]
        self.values = np.bincount(is_new.cumsum() - 1, np.concatenate([values[keep]] * 2)[order]).astype(float)
        self.killing = killing
        self.dimension = offsets.shape[1]
        self.reach = int(np.abs(self.offsets).max(initial=0))

    @cached_property
    def even(self) -> bool:  # type: ignore[override]
        """Whether it is its own mirror image along each axis."""
        return all(self._mirrors(axis) for axis in range(1, self.dimension))

    def _mirrors(self, axis: int) -> bool:
        mirrored = self.offsets * np.where(np.arange(self.dimension) == axis, -1, 1)
        order = np.lexsort(mirrored.T[::-1])
        return np.array_equal(mirrored[order], self.offsets) and np.allclose(
            self.values[order], self.values, rtol=1e-12, atol=0
        )

    def block(self, offsets: Offsets) -> np.ndarray:
        return _scatter(self.offsets, self.values, offsets)

    def periodised(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        return _scatter(np.where(period, self.offsets % np.maximum(period, 1), self.offsets), self.values, offsets)

    def beyond(self, extent: Sequence[int]) -> float:
        return self.killing + float(self.values[(np.abs(self.offsets) > extent).any(axis=1)].sum())

    def lumped(self, stride: int) -> Weights:
        return axis_stencil([0.0] * self.dimension)  # Its weights are either near 0, or `rough_mass`.

    def grid_error(self, waves: np.ndarray) -> np.ndarray:
        """Short jumps stand for derivatives, and long ones for themselves."""
        short = np.abs(self.offsets).max(axis=1) <= COMPACT
        phases = waves @ self.offsets[short].T
        return (2 * np.sin(phases / 2) ** 2 - phases**2 / 2) @ self.values[short]

    def rough_mass(self, near: int, far: int) -> float:
        return self.beyond([near] * self.dimension)

    @property
    def star(self) -> np.ndarray:
        """For each axis, the weight of the nearest-neighbour stencil with the same second moment."""
        return self.values @ self.offsets**2 / 2

    def fitted(self, cells: Sequence[int], boundary: Boundary) -> "Stencil":
        """The same operator on a box, with no offset longer than the box."""
        period = np.array(boundary.period(cells))
        offsets = self.offsets - period * np.rint(self.offsets / np.maximum(period, 1))
        inside = ((np.abs(offsets) < cells) | (period > 0)).all(axis=1)
        killing = 0.0 if boundary.is_closed else self.killing + float(self.values[~inside].sum())
        return Stencil(offsets[inside], self.values[inside] / 2, killing)

    def coarsened(self, ratios: np.ndarray) -> "Stencil":
        """The same operator on a grid with `ratios` times the cells.

        Short jumps stand for derivatives, so they keep their offsets. Long ones keep their lengths.
        """
        short = np.abs(self.offsets).max(axis=1) <= COMPACT
        squares = self.offsets[short] ** 2.0
        values = self.values[short] * (squares @ ratios**2) / squares.sum(axis=1)
        if short.all():
            return Stencil(self.offsets, values / 2, self.killing)
        far = interpolated(self.offsets[~short] * ratios, self.values[~short] / 2)
        return Stencil(np.vstack([self.offsets[short], far.offsets]), np.append(values, far.values) / 2, self.killing)


def _scatter(points: np.ndarray, values: np.ndarray, offsets: Offsets) -> np.ndarray:
    result = np.zeros(shape_of(offsets))
    local = points - [axis.start for axis in offsets]
    inside = ((local >= 0) & (local < result.shape)).all(axis=1)
    np.add.at(result, tuple(local[inside].T), values[inside])
    return result


def axis_stencil(values: Sequence[float]) -> Stencil:
    """Nearest neighbours, with one weight for each axis."""
    return Stencil(np.eye(len(values)), np.array(values, dtype=float))


def interpolated(jumps: np.ndarray, values: np.ndarray) -> Stencil:
    """Symmetric jumps, given in cells, each shared multilinearly among the lattice points around it."""
    jumps = np.clip(jumps, -(2.0**52), 2.0**52)
    jumps = np.where(np.abs(jumps - np.rint(jumps)) < 1e-9, np.rint(jumps), jumps)
    floor = np.floor(jumps)
    points = floor + corners(jumps.shape[1])[:, None, :]
    return Stencil(points.reshape(-1, jumps.shape[1]), (hats((jumps - floor).T) * values).ravel())


def combine(parts: Sequence[tuple[float, Weights]]) -> Weights:
    """The sum of weights with factors; a Stencil if all of them are."""
    stencils = [(factor, part) for factor, part in parts if isinstance(part, Stencil)]
    others = [(factor, part) for factor, part in parts if not isinstance(part, Stencil)]
    if not stencils:
        return others[0][1] if len(others) == 1 and others[0][0] == 1 else Combination(others)
    merged = Stencil(
        np.concatenate([part.offsets for _, part in stencils]),
        np.concatenate([factor * part.values / 2 for factor, part in stencils]),
    )
    return Combination([*others, (1.0, merged)]) if others else merged


def listed(weights: Weights, extent: Sequence[int], period: Sequence[int] | None = None) -> Stencil:
    """The weights with |β_i| ≤ extent[i]; along the axes that have a `period`, all the periodised ones."""
    period = period or [0] * len(extent)
    axes = [
        np.arange(-e, e + 1) if not p else np.arange(-((p - 1) // 2), p // 2 + 1) if weights.even else np.arange(p)
        for e, p in zip(extent, period)
    ]
    table = wrapped(weights, [range(0 if weights.even else axis[0], axis[-1] + 1) for axis in axes], period)
    if weights.even:
        table = table[np.ix_(*(np.abs(axis) for axis in axes))]
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return Stencil(offsets, table.ravel() / 2)


def wrapped(weights: Weights, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
    """A block of the weights, periodised along the axes that have a period."""
    return clear_origin(weights.periodised(offsets, period), offsets) if any(period) else weights.block(offsets)


def leaving(weights: Weights, extent: Sequence[int], period: Sequence[int]) -> float:
    """The sum of the weights that go beyond the extent along some axis that has no period."""
    return (
        0.0 if all(period) else weights.beyond([weights.reach or ENDLESS if p else e for e, p in zip(extent, period)])
    )


def stencil_on_box(weights: Weights, cells: Sequence[int], boundary: Boundary) -> Stencil:
    """Every weight that acts inside a box, as a list."""
    if isinstance(weights, Stencil):
        return weights.fitted(cells, boundary)
    period, extent = boundary.period(cells), extent_in(weights, cells)
    if weights.reach is not None and 2 * weights.reach < min(period):
        return listed(weights, [weights.reach] * len(cells))
    inside = listed(weights, extent, period)
    return Stencil(inside.offsets, inside.values / 2, leaving(weights, extent, period)).fitted(cells, boundary)


def extent_in(weights: Weights, cells: Sequence[int]) -> list[int]:
    """The longest offsets that join two cells of a box."""
    return [n - 1 if weights.reach is None else min(n - 1, weights.reach) for n in cells]
