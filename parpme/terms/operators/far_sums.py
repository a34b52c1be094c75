"""Sums Σ ω_(y-x) F(y) over all lattice points y beyond the box, for each cell x in it.

Within a margin they are exact, by a product on the wider box. The rest has an exact total weight, and gets the
mean of F that `far_field` finds from the density.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme.discretisation.far_field import FarField, margin_for
from parpme.discretisation.geometry import flat
from parpme.discretisation.integration import broadcasting, tiles
from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.partition import Partition, stored
from parpme.distributed.redistribution import Redistribution
from parpme.errors import under
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.backend import Backend, LevySum
from parpme.terms.operators.fft.convolution import Convolution

Sampler = Callable[[Sequence[np.ndarray]], np.ndarray]
"""Gives F at a list of points."""


class FarSums:
    """The sums for one operator. All methods are collective."""

    def sum(self, function: Sampler, key: str) -> np.ndarray:
        """A field of the sums for the F under a case key."""
        raise NotImplementedError

    def destroy(self) -> None:
        """Release the PETSc objects."""


def far_sums(mesh: Mesh, box: Backend, escape: np.ndarray) -> FarSums:
    """The sums for an operator on the box, whose cells' weights beyond it add up to `escape`."""
    if isinstance(box.levy.weights, Stencil):
        return _Listed(mesh, box.levy.weights)
    return _Convolved(mesh, box, escape)


class WiderBox(NamedTuple):
    """Weights on the wider box, what applies them, its partition, and by how many cells it goes beyond each face."""

    backend: type[Backend]
    levy: LevySum
    partition: Partition
    margins: list[int]

    @staticmethod
    def of(backend: type[Backend], levy: LevySum, partition: Partition) -> "WiderBox":
        """The box on which the jumps from a box's cells have the very weights that its backend gives them."""
        cells, reach, step = levy.region.grid.cells, levy.weights.reach, backend.repeats_after
        margin = margin_for(cells, reach)
        margin = max(margin, backend.overreach + (reach if reach is not None and reach <= margin else 0))
        margin = -(-margin // step) * step
        margins = [0 if period else margin for period in levy.region.boundary.period(cells)]
        wide = [n + 2 * m for n, m in zip(cells, margins)]
        return WiderBox(
            Convolution if backend.is_exact else backend,
            replace(levy, region=levy.region.box(cells=wide)),
            Partition.even(stored(wide), partition.parts),
            margins,
        )


class _Listed(FarSums):
    """For finitely many jumps."""

    def __init__(self, mesh: Mesh, stencil: Stencil) -> None:
        self._mesh, self._stencil = mesh, stencil

    def sum(self, function: Sampler, key: str) -> np.ndarray:
        geometry, result = self._mesh.geometry, self._mesh.field()
        with self._mesh.comm.sharing_errors():
            for offset, weight in zip(self._stencil.offsets, self._stencil.values):
                cells = np.flatnonzero(~flat(geometry.frame.within(np.ix_(*geometry.indices(offset)))))
                result[cells] += weight * function(geometry.frame.points(geometry.indices_of(cells) + offset[:, None]))
        return result


class _Convolved(FarSums):
    """For jumps that have a density."""

    def __init__(self, mesh: Mesh, box: Backend, escape: np.ndarray) -> None:
        levy, comm, wide = box.levy, mesh.comm, WiderBox.of(type(box), box.levy, mesh.partition)
        self._mesh, self._frame, self._margins = mesh, mesh.region.frame, wide.margins
        self._wide = Mesh(comm, wide.partition, wide.levy.region)
        self._operator = wide.backend(wide.levy, self._wide)
        own = mesh.partition.boxes() + np.array(stored(self._margins, 0))[:, None]
        self._move = Redistribution(comm, self._wide.partition.boxes(), own)
        self._far: FarField | None = None
        if levy.weights.reach is None or levy.weights.reach > max(self._margins):
            densities = [(s.factor, density) for s in levy.summands if (density := s.origin.density(mesh.region.grid))]
            spacing, volume = mesh.region.grid.spacing, mesh.region.grid.cell_volume

            @broadcasting
            def in_cells(*z: np.ndarray) -> np.ndarray | float:
                return volume * sum(f * density(*map(np.multiply, spacing, z)) for f, density in densities)

            with comm.sharing_errors():
                share = slice(comm.rank, None, comm.size)
                self._far = FarField(in_cells, self._frame, self._margins, mesh.geometry.indices(), share)
            self._far_weights = comm.sum_array(self._far.weights())
            self._rest = np.maximum(escape - self._near(lambda points: np.ones(len(points[0]))), 0)

    def _near(self, function: Sampler) -> np.ndarray:
        wide, frame = self._wide, self._frame
        values, result, own = wide.field(), wide.field(), self._mesh.field()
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
        result, comm = self._near(function), self._mesh.comm
        if self._far:
            with comm.sharing_errors():
                shares = self._far.sums(function, self._far_weights)
            sums = comm.sum_array(shares)
            with under(key):
                result += self._far.spread(sums, self._far_weights, self._rest)
        return result

    def destroy(self) -> None:
        self._operator.destroy()
