"""The `fft` backend: the operator is a multilevel Toeplitz matrix, applied as a convolution."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parpme.discretisation.weights.base import Weights, checkerboard, sum_images
from parpme.discretisation.weights.stencil import extent_in, leaving, wrapped
from parpme.distributed.jit import DOUBLE, SINGLE
from parpme.distributed.layout import Layout, recast
from parpme.distributed.partition import Partition, stored
from parpme.distributed.redistribution import Redistribution
from parpme.distributed.timing import OPERATOR, count_cells
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.backend import Backend, LevySum
from parpme.terms.operators.fft.axes import Transform
from parpme.terms.operators.fft.engine import fast_length
from parpme.terms.operators.fft.line import Line
from parpme.terms.operators.fft.pencils import Pencils, buffer_modes
from parpme.terms.operators.fft.transpose import RankGrid
from parpme.terms.operators.matrices import Shell
from parpme.terms.operators.operator import Memory

COST = 12.0
"""The cost of a product, over that of a fused step with the Laplacian, as measured in 2D and 3D."""


def transform_lengths(levy: LevySum) -> tuple[int, ...]:
    """The period of the convolution. Along an open axis it is so long that no jump wraps round."""
    cells, boundary = levy.region.grid.cells, levy.region.boundary
    sides = zip(cells, boundary.period(cells), extent_in(levy.weights, cells))
    return tuple((p or fast_length(n + e)) if n > 1 or boundary.alternates else 1 for n, p, e in sides)


def wrapping_periods(levy: LevySum) -> list[int]:
    """The same along the axes that wrap or mirror, and 0 along the others."""
    wraps = levy.region.boundary.period(levy.region.grid.cells)
    return [length if period else 0 for length, period in zip(transform_lengths(levy), wraps)]


class Convolution(Backend):
    """A shell Mat over a pencil-decomposed FFT, or a DCT for a reflecting box."""

    uses_pencils = has_single = spreads_rounding = True

    def __init__(self, levy: LevySum, layout: Mesh) -> None:
        super().__init__(levy, layout)
        shape, (pz, py, px) = layout.partition.shape, layout.partition.parts
        self._pencil_layout = layout.like(Partition.even(shape, (pz, py * px, 1)))
        self._ranks = RankGrid(layout.comm, self._pencil_layout.partition.parts)
        self._move = None
        if not np.array_equal(layout.partition.boxes(), self._pencil_layout.partition.boxes()):
            self._move = Redistribution(layout.comm, layout.partition.boxes(), self._pencil_layout.partition.boxes())
            self._buffer = self._pencil_layout.field()

        cosine, periods = levy.region.boundary.mirrors, transform_lengths(levy)
        lengths = stored(periods)
        modes = shape if cosine else (*lengths[:2], lengths[2] // 2 + 1)
        symbol, self._sums, self.diagonal = self._transform_weights(levy.weights, periods, modes)
        symbol -= self.diagonal
        self._radius = layout.comm.max(-symbol.min(initial=0))[0]
        self._normaliser = 1 / math.prod(length for length, n in zip(lengths, shape) if n > 1)
        self._symbol, self._transform = symbol, Transform(shape, shape if cosine else lengths, modes, cosine=cosine)
        self._convolvers: dict[np.dtype, Line | Pencils] = {}
        self._load(DOUBLE)
        self.mat = layout.shell(Shell(lambda x, y: self.convolve(x, y, 1.0, 0.0)))

    def load_single(self) -> None:
        if SINGLE not in self._convolvers:
            self._load(SINGLE)

    def _load(self, real: np.dtype) -> None:
        transform, twin = replace(self._transform, real=real), self._convolvers.get(DOUBLE)
        if Line.suits(self._ranks, transform):
            self._convolvers[real] = Line(self._ranks, transform)
        else:
            self._convolvers[real] = Pencils(self._ranks, transform, twin if isinstance(twin, Pencils) else None)

    def average(self, x: np.ndarray, y: np.ndarray) -> None:
        with OPERATOR:
            self.convolve(x, y, 1 / self.diagonal, 1.0)
        count_cells(len(x))

    @staticmethod
    def can_apply(levy: LevySum) -> bool:
        return True

    @staticmethod
    def suits(levy: LevySum) -> bool:
        return True

    @staticmethod
    def cost(levy: LevySum) -> float:
        return COST

    @staticmethod
    def memory(levy: LevySum, partition: Partition) -> Memory:
        """The x-transform of the field, the symbol, buffers and the exit rates; while it is built, the weights."""
        grid, boundary, even = levy.region.grid, levy.region.boundary, levy.weights.even
        cells, ranks, lengths = math.prod(partition.largest), math.prod(partition.parts), transform_lengths(levy)
        share = cells * (ranks if grid.dimension == 1 else 1)
        padded = share * math.prod(lengths) / grid.size
        spectrum = 8 * share * (1 if boundary.mirrors else lengths[0] / grid.cells[0]) * (2 - 1 / ranks)
        symbol = 8 * share if boundary.mirrors else padded * (2 if even and grid.dimension == 3 else 4)
        table = 24 * (padded / 2**grid.dimension if even else padded / 2)
        rows = 64 * share if grid.dimension == 1 else 0
        # They are kept in double precision, and for implicit steps in single too.
        sizes, (pz, py, px) = partition.shape if boundary.mirrors else stored(lengths), partition.parts
        planes = (12 if boundary.mirrors else 24) * buffer_modes(partition.shape, sizes, (pz, py * px))
        moved = 24 * cells * (px > 1)
        return Memory(spectrum + symbol + rows + planes + moved + 8 * cells * (not boundary.is_closed), table)

    def _transform_weights(
        self, weights: Weights, periods: tuple[int, ...], modes: Sequence[int]
    ) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]], float]:
        """The local modes [kx, kz, ky] of W, its marginals, and ν.

        Half the table is enough; of even weights, an orthant and half the kz.
        """
        layout, boundary = self.mesh, self.boundary
        wraps = wrapping_periods(self.levy)
        extent = [p // 2 if p else e for p, e in zip(wraps, extent_in(weights, layout.cells))]
        halved = [weights.even or axis == 0 for axis in range(layout.dimension)]
        counts = [e + 1 if half else p for e, p, half in zip(extent, periods, halved)]
        share = layout.like(Partition.even(stored(counts), self._pencil_layout.partition.parts))
        offsets = [range(piece.start, piece.stop) for piece in share.slices]
        table = share.field()
        with layout.comm.sharing_errors():
            if share.size:
                support = [
                    range(p) if p else range(0 if half else -e, e + 1) for p, e, half in zip(wraps, extent, halved)
                ]
                share.view(table)[...] = sum_images(lambda o: wrapped(weights, o, wraps), offsets, periods, support)
            tail = leaving(weights, extent, wraps)
        if not weights.even:  # The real part of the transform supplies the half with x < 0.
            x = np.array(offsets[0], dtype=int)
            table.reshape(share.shape)[...] *= np.where((x > 0) & (2 * x < periods[0]), 2.0, 1.0)
        sums = self._sum_along_axes(share, table, periods, weights.even)
        if boundary.alternates:
            share.view(table)[...] *= checkerboard(offsets)
        pencils = Pencils(self._ranks, Transform(share.partition.shape, stored(periods), modes, mirror=weights.even))
        kept = min(modes[0], stored(periods)[0] // 2 + 1) if weights.even else modes[0]
        # ν is the table's own sum, so that the errors of its entries neither create nor destroy mass.
        return pencils.real_spectrum(table, kept), sums, float(sums[0][1].sum()) + tail

    @staticmethod
    def _sum_along_axes(
        share: Layout, table: np.ndarray, periods: tuple[int, ...], even: bool
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        steps = [np.arange(n) for n in share.cells]
        copies = [np.where(even & (k > 0) & (2 * k < p), 2.0, 1.0) for k, p in zip(steps, periods)]
        result = []
        for axis, piece in enumerate(share.slices):
            block, sums = share.view(table), np.zeros(share.cells[axis])
            for other in reversed(range(share.dimension)):
                if other != axis:
                    block = np.einsum("...i,i->...", np.moveaxis(block, other, -1), copies[other][share.slices[other]])
            sums[piece] = block
            result.append(
                (np.minimum(steps[axis], periods[axis] - steps[axis]), share.comm.sum_array(sums * copies[axis]))
            )
        return result

    def spectral_radius(self, headroom: float) -> float:
        return self._radius

    def marginals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return self._sums

    def convolve(self, x: np.ndarray, y: np.ndarray, factor: float, shift: float) -> None:
        """y = factor L x + shift x."""
        convolver, gains = self._convolvers[x.dtype], (factor * self._normaliser, shift * self._normaliser)
        if self._move is None:
            convolver.convolve(x, y, self._symbol, *gains)
        else:
            self._move.forward(x, buffer := recast(self._buffer, x.dtype))
            convolver.convolve(buffer, buffer, self._symbol, *gains)
            self._move.backward(buffer, y)

    def destroy(self) -> None:
        super().destroy()
        self._ranks.free()
