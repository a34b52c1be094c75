"""Weights on the infinite lattice, known block by block so that each rank can build its own share."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

Offsets = Sequence[range]
"""A block of lattice offsets β: one range for each axis."""
ENDLESS = 2**53
UNCANCELLED = 0.2
"""Errors of opposite signs are taken to leave this share. They cancel fully only for a few waves."""


class Weights:
    """The ω_β of L ψ(x) = Σ ω_β (ψ(x + hβ) - ψ(x)), with ω_β = ω_-β ≥ 0 and ω_0 = 0.

    Attributes
    ----------
    reach
        The largest |β_i| with a weight, or None if there is no end to them.
    even
        Whether mirroring any one axis leaves the weights unchanged.
    """

    dimension: int
    reach: int | None = None
    even: bool = True

    def block(self, offsets: Offsets) -> np.ndarray:
        """The weights of a block, indexed [x, y, z]."""
        raise NotImplementedError

    def beyond(self, extent: Sequence[int]) -> float:
        """The sum of the weights with |β_i| > extent[i] on some axis. `ENDLESS` leaves an axis out."""
        raise NotImplementedError

    def periodised(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        """For each β of a block within [0, period), the sum of the weights congruent to it.

        An axis with period 0 is not wrapped, and its β may be any. The value at β = 0 has no effect on the
        operator and is arbitrary.
        """
        assert self.reach is not None
        # A period that is longer than the offsets and the reach together wraps nothing.
        period = [p or max(-axis.start, axis.stop) + self.reach + 1 for p, axis in zip(period, offsets)]
        return sum_images(self.block, offsets, period, [range(-self.reach, self.reach + 1)] * self.dimension)

    @property
    def wraps_some_axes(self) -> bool:
        """Whether it can be periodised along some axes, and not the others."""
        return self.reach is not None

    @cached_property
    def total(self) -> float:
        """ν(R^N), the sum of all weights."""
        return self.beyond([0] * self.dimension)

    # What a multilevel fit needs

    def lumped(self, stride: int) -> "Weights | None":
        """The weights on a lattice `stride` times coarser, each shared among the nodes round it by their hats.

        They need be right only far from 0, but at 0 they are `periodised` like anywhere else. None if they cannot be
        had without the fine ones.
        """
        return None

    def grid_error(self, waves: np.ndarray) -> np.ndarray:
        """About how much faster they damp waves than the operator does. Those are [wave, axis], in radians per cell."""
        raise NotImplementedError

    def rough_mass(self, near: int, far: int) -> float:
        """About the sum of the weights that lie in jumps and narrow features, between so many cells from 0."""
        raise NotImplementedError


def shape_of(offsets: Offsets) -> tuple[int, ...]:
    """The shape of a block."""
    return tuple(len(axis) for axis in offsets)


def clear_origin(block: np.ndarray, offsets: Offsets) -> np.ndarray:
    """Set the entry for β = 0 to zero, if the block has it."""
    if all(0 in axis for axis in offsets):
        block[tuple(-axis.start for axis in offsets)] = 0.0
    return block


def checkerboard(offsets: Offsets) -> np.ndarray:
    """(-1)^(β₁ + β₂ + β₃) on a block."""
    return 1.0 - 2 * (np.asarray(sum(np.ix_(*(np.array(axis, dtype=int) for axis in offsets)))) % 2)


def sum_images(
    block: Callable[[Offsets], np.ndarray], offsets: Offsets, period: Sequence[int], support: Offsets
) -> np.ndarray:
    """Add up the parts of `support` that are congruent to `offsets`."""
    pieces = []
    for axis, p, limits in zip(offsets, period, support):
        shifts = range((limits.start - axis.stop) // p * p, limits.stop - axis.start, p)
        images = [(range(max(axis.start + s, limits.start), min(axis.stop + s, limits.stop)), s) for s in shifts]
        pieces.append([(r, slice(r.start - s - axis.start, r.stop - s - axis.start)) for r, s in images if r])
    result = np.zeros(shape_of(offsets))
    for image in itertools.product(*pieces):
        ranges, slices = zip(*image)
        result[slices] += block(ranges)
    return result


class Combination(Weights):
    """A sum of weights with nonnegative factors."""

    def __init__(self, parts: Sequence[tuple[float, Weights]]) -> None:
        self._parts = parts
        self.dimension = parts[0][1].dimension
        reaches = [part.reach for _, part in parts]
        self.reach = None if None in reaches else max(reach or 0 for reach in reaches)
        self.even = all(part.even for _, part in parts)

    @property
    def wraps_some_axes(self) -> bool:
        return all(part.wraps_some_axes for _, part in self._parts)

    def block(self, offsets: Offsets) -> np.ndarray:
        return np.asarray(sum(factor * part.block(offsets) for factor, part in self._parts))

    def beyond(self, extent: Sequence[int]) -> float:
        return sum(factor * part.beyond(extent) for factor, part in self._parts)

    def periodised(self, offsets: Offsets, period: Sequence[int]) -> np.ndarray:
        return np.asarray(sum(factor * part.periodised(offsets, period) for factor, part in self._parts))

    def lumped(self, stride: int) -> Weights | None:
        parts = [(factor, coarse) for factor, part in self._parts if (coarse := part.lumped(stride))]
        return Combination(parts) if len(parts) == len(self._parts) else None

    def grid_error(self, waves: np.ndarray) -> np.ndarray:
        errors = np.array([factor * part.grid_error(waves) for factor, part in self._parts])
        total = errors.sum(axis=0)
        return np.copysign(np.maximum(np.abs(total), UNCANCELLED * np.abs(errors).sum(axis=0)), total)

    def rough_mass(self, near: int, far: int) -> float:
        return sum(factor * part.rough_mass(near, far) for factor, part in self._parts)
