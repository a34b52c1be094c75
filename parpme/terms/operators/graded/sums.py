"""A sum of functions of the Laplacian on a graded region: its chains, and the faces that stand for it on any grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parpme.discretisation.bernstein import Bernstein
from parpme.discretisation.chain import Chain, End
from parpme.discretisation.frame import GradedFrame
from parpme.discretisation.geometry import flat
from parpme.errors import InputError
from parpme.model.all_space import growth_rate
from parpme.model.grid import AXES, SIDES
from parpme.model.operators import Term
from parpme.model.operators.base import not_of_laplacian
from parpme.model.region import Region


class GradedSummand(NamedTuple):
    """-factor f(-Σ c ∂²), with a c for each axis of the grid; and the user's term, with its case key."""

    factor: float
    function: Bernstein
    along: np.ndarray
    origin: Term
    key: str

    @staticmethod
    def of(term: Term, factor: float, region: Region, key: str) -> "GradedSummand":
        """The summand of a term, which is refused unless the region can carry it."""
        function, factors = term.as_function(region.grid)
        if term.split is not None:
            raise not_of_laplacian("this sorts the jumps of a lattice by their length", "split")
        if not term.is_local and term.medium is not None:
            raise not_of_laplacian("this weights the jumps of a lattice", "conductivity")
        if not term.is_local and (value := region.outside_value) and not value.is_uniform:
            raise InputError(
                "on a graded, radial or unbounded grid, nonlocal jumps can meet only one value outside, and "
                f"{value.key} depends on the place. Give a number or a function of t, or use a box of equal cells."
            )
        along = np.zeros(region.grid.dimension)
        along[term.axes_on(region.grid)] = factors
        return GradedSummand(factor, function, along, term, key)

    def rate(self, rates: Sequence[np.ndarray | float]) -> np.ndarray:
        """Its eigenvalue, where the second differences along the axes have these, which broadcast."""
        return self.factor * self.function(sum(c * rate for c, rate in zip(self.along, rates) if c))

    def diffusivity(self, widths: Sequence[np.ndarray | float]) -> np.ndarray:
        """The factor on Σ c ∂² that has about its ν in cells of these widths. It is exact for a local one."""
        if self.origin.is_local:
            return np.asarray(self.factor)
        rates = [2 / np.square(width) for width in widths]
        return self.rate(rates) / sum(c * rate for c, rate in zip(self.along, rates) if c)


def conductances(
    summands: Sequence[GradedSummand], frame: GradedFrame, block: Sequence[slice], unit: float
) -> np.ndarray:
    """[axis, cell]: those of a block's upper faces, for totals whose `unit` is some volume. Walls are not heeded."""
    widths, volumes = (
        [getattr(line, name)[part] for line, part in zip(frame.axes, block)] for name in ("widths", "volumes")
    )
    found = []
    for axis, (line, part) in enumerate(zip(frame.axes, block)):
        gaps, areas = line.gaps(wraps=frame.wraps[axis])[1:][part], line.area(line.edges[1:][part])
        sizes = np.ix_(*widths[:axis], gaps, *widths[axis + 1 :])
        geometry = math.prod(np.ix_(*volumes[:axis], areas / gaps / unit, *volumes[axis + 1 :]))
        found.append(flat(np.asarray(geometry * sum(s.along[axis] * s.diffusivity(sizes) for s in summands))))
    return np.array(found)


@dataclass(frozen=True)
class GradedSum:
    """Some summands on a region."""

    region: Region
    summands: tuple[GradedSummand, ...]

    @property
    def frame(self) -> GradedFrame:
        """The frame of the region."""
        assert isinstance(self.region.frame, GradedFrame)
        return self.region.frame

    @property
    def by_medium(self) -> list[list[GradedSummand]]:
        """The local summands, in groups that have the same conductivity."""
        groups: dict[int, list[GradedSummand]] = {}
        for summand in (s for s in self.summands if s.origin.is_local):
            groups.setdefault(id(summand.origin.medium), []).append(summand)
        return list(groups.values())

    @property
    def nonlocal_(self) -> list[GradedSummand]:
        """The others."""
        return [summand for summand in self.summands if not summand.origin.is_local]

    def _end(self, axis: int, side: str) -> End:
        """What nonlocal jumps meet at a face."""
        region, line = self.region, self.frame.axes[axis]
        if self.frame.wraps[axis]:
            return End.JOINED
        if region.boundary.mirrors or (line.dimension > 1 and side == SIDES[0] and not line.edges[0]):
            return End.CLOSED
        if f"{AXES[axis]}_{side}" in region.own_grid.faces_without_walls:
            return End.HELD if region.is_held_far_away else End.CLOSED
        return End.HELD if region.definition == "spectral" else End.OPEN

    def ends(self, axis: int) -> tuple[End, End]:
        """The ends of an axis."""
        return self._end(axis, SIDES[0]), self._end(axis, SIDES[1])

    @cached_property
    def chains(self) -> dict[int, Chain]:
        """The chains of the axes along which nonlocal summands act."""
        box, axes = self.region.own_grid.box, self.frame.axes
        length, extent = box.longest_side, max(float(np.ptp(line.edges)) for line in axes)
        rate = growth_rate(box) * max(self.region.own_grid.cells) / max(self.frame.cells)
        used = np.flatnonzero(sum(summand.along for summand in self.nonlocal_)).tolist()
        return {axis: Chain.of(axes[axis], self.ends(axis), rate, length, extent) for axis in used}
