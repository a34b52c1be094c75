"""Sums Σ ω_(y-x) F(y) over all lattice points y beyond the box, for each cell x in it.

Within a margin they are exact, by an FFT on the wider box. The rest has an exact total weight, and gets the
mean of F that `far_field` finds from the density.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from parpme.discretisation.far_field import FarField
from parpme.discretisation.geometry import flat
from parpme.discretisation.integration import broadcasting, tiles
from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.layout import Layout
from parpme.distributed.partition import Partition, stored
from parpme.distributed.redistribution import Redistribution
from parpme.errors import under
from parpme.model.region import Region

if TYPE_CHECKING:
    from parpme.linalg.spec import OperatorSpec

Sampler = Callable[[Sequence[np.ndarray]], np.ndarray]
"""Gives F at a list of points."""


class Beyond:
    """The sums for one operator. All methods are collective."""

    def sum(self, function: Sampler, key: str) -> np.ndarray:
        """A field of the sums for the F under a case key."""
        raise NotImplementedError

    def destroy(self) -> None:
        """Release the PETSc objects."""


def beyond_box(region: Region, layout: Layout, spec: "OperatorSpec", escape: np.ndarray) -> Beyond:
    """The sums for an operator on the box, whose cells' weights beyond it add up to `escape`."""
    if isinstance(spec.weights, Stencil):
        return _Listed(layout, spec.weights)
    return _Convolved(region, layout, spec, escape)


def margins(spec: "OperatorSpec") -> list[int]:
    """By how many cells the wider box goes beyond each face."""
    cells, reach = spec.domain.grid.cells, spec.weights.reach
    width = reach if reach is not None and 2 * reach <= max(cells) else max(math.ceil(max(cells) / 4), 8)
    return [0 if period else width for period in spec.domain.boundary.period(cells)]


def widened(spec: "OperatorSpec") -> "OperatorSpec":
    """The operator on the wider box."""
    cells = [n + 2 * m for n, m in zip(spec.domain.grid.cells, margins(spec))]
    return spec.of(spec.domain.box(cells=cells), spec.summands, "fft")


class _Listed(Beyond):
    """For finitely many jumps."""

    def __init__(self, layout: Layout, stencil: Stencil) -> None:
        self._layout, self._stencil = layout, stencil

    def sum(self, function: Sampler, key: str) -> np.ndarray:
        geometry, result = self._layout.geometry, self._layout.field()
        with self._layout.comm.sharing_errors():
            for offset, weight in zip(self._stencil.offsets, self._stencil.values):
                cells = np.flatnonzero(~flat(geometry.frame.within(np.ix_(*geometry.indices(offset)))))
                result[cells] += weight * function(geometry.frame.points(geometry.indices_of(cells) + offset[:, None]))
        return result


class _Convolved(Beyond):
    """For jumps that have a density."""

    def __init__(self, region: Region, layout: Layout, spec: "OperatorSpec", escape: np.ndarray) -> None:
        self._layout, self._frame, self._margins = layout, region.frame, margins(spec)
        wide, comm = widened(spec), layout.comm
        self._wide = layout.like(Partition.even(stored(wide.domain.grid.cells), layout.partition.parts))
        self._operator = wide.build(self._wide)
        own = layout.partition.boxes() + np.array(stored(self._margins, 0))[:, None]
        self._move = Redistribution(comm, self._wide.partition.boxes(), own)
        self._far: FarField | None = None
        if spec.weights.reach is None or spec.weights.reach > max(self._margins):
            densities = [(s.factor, density) for s in spec.summands if (density := s.origin.density(region.grid))]
            h, volume = region.grid.h, region.grid.cell_volume
            with comm.sharing_errors():
                self._far = FarField(
                    broadcasting(lambda *z: volume * sum(f * density(*(h * c for c in z)) for f, density in densities)),
                    self._frame, self._margins, layout.geometry.indices(), slice(comm.rank, None, comm.size),
                )  # fmt: skip
            self._far_weights = comm.sum_array(self._far.weights())
            self._rest = np.maximum(escape - self._near(lambda points: np.ones(len(points[0]))), 0)

    def _near(self, function: Sampler) -> np.ndarray:
        wide, frame = self._wide, self._frame
        values, result, own = wide.field(), wide.field(), self._layout.field()
        axes = [np.arange(part.start, part.stop) - margin for part, margin in zip(wide.slices, self._margins)]
        with wide.comm.sharing_errors():
            for tile in tiles([len(axis) for axis in axes]):
                indices = [axis[part] for axis, part in zip(axes, tile)]
                places = np.nonzero(~frame.within(np.ix_(*indices)))
                wide.view(values)[tile][places] = function(frame.points([i[p] for i, p in zip(indices, places)]))
        self._operator.apply(values, result)
        self._move.forward(result, own)
        return own

    def sum(self, function: Sampler, key: str) -> np.ndarray:
        result, comm = self._near(function), self._layout.comm
        if self._far:
            with comm.sharing_errors():
                shares = self._far.sums(function, self._far_weights)
            sums = comm.sum_array(shares)
            with under(key):
                result += self._far.spread(sums, self._far_weights, self._rest)
        return result

    def destroy(self) -> None:
        self._operator.destroy()
