"""The `fft` backend: the operator is a multilevel Toeplitz matrix, applied as a convolution."""

import math
from collections.abc import Sequence

import numpy as np

from parpme.maths.grid import period
from parpme.maths.weights.base import Weights, clear_origin, sum_images
from parpme.maths.weights.stencil import extent_in
from parpme.parallel.backends.base import Backend, Shell
from parpme.parallel.columns import Columns, radices
from parpme.parallel.engine import fast_length
from parpme.parallel.jit import In, Kernel, Out, Triple, load, unsigned
from parpme.parallel.layout import Layout
from parpme.parallel.partition import Partition, stored
from parpme.parallel.pencils import Groups, Pencils
from parpme.parallel.redistribution import Redistribution


def transform_lengths(weights: Weights, cells: Sequence[int], boundary: str) -> tuple[int, ...]:
    """The period of the convolution. With an exterior it is so long that no jump wraps round."""
    if boundary == "exterior":
        return tuple(fast_length(n + e) for n, e in zip(cells, extent_in(weights, cells)))
    return tuple(p if n > 1 else 1 for n, p in zip(cells, period(cells, boundary)))


class Convolution(Backend):
    """A shell Mat over a pencil-decomposed FFT, or a DCT for a reflecting box."""

    def __init__(self, layout: Layout, weights: Weights) -> None:
        super().__init__(layout, weights)
        load(layout.team, _multiply)
        shape, (pz, py, px) = layout.partition.shape, layout.partition.parts
        self._pencil_layout = layout.like(Partition.even(shape, (pz, py * px, 1)))
        self._groups = Groups(layout.team, self._pencil_layout.partition.parts)
        self._move = None
        if not np.array_equal(layout.partition.boxes(), self._pencil_layout.partition.boxes()):
            self._move = Redistribution(layout.team, layout.partition.boxes(), self._pencil_layout.partition.boxes())
            self._buffer = self._pencil_layout.field()

        cosine = layout.boundary == "reflect"
        periods = transform_lengths(weights, layout.cells, layout.boundary)
        lengths = stored(periods)
        modes = shape if cosine else (*lengths[:2], lengths[2] // 2 + 1)
        self._symbol = self._transform_weights(weights, periods, modes)
        self._symbol -= self.total
        self._symbol /= math.prod(lengths)
        self._pencils = Pencils(self._groups, shape, shape if cosine else lengths, modes, cosine=cosine)
        if lengths[0] > 1 and not cosine and radices(lengths[0]):
            self._pencils.shortcut = Columns(layout.team, shape[0], lengths[0], self._symbol).convolve
        self.mat = layout.shell(Shell(self._convolve))

    def _transform_weights(self, weights: Weights, periods: tuple[int, ...], modes: Sequence[int]) -> np.ndarray:
        """The local modes [kx, kz, ky] of W. Half the table is enough; of even weights, an orthant and half the kz."""
        layout, exterior = self.layout, self.layout.boundary == "exterior"
        extent = extent_in(weights, layout.cells) if exterior else [p // 2 for p in periods]
        halved = [weights.even or axis == 0 for axis in range(layout.dimension)]
        counts = [e + 1 if half else p for e, p, half in zip(extent, periods, halved)]
        share = layout.like(Partition.even(stored(counts), self._pencil_layout.partition.parts))
        offsets = [range(piece.start, piece.stop) for piece in share.slices]
        table = share.field()
        with layout.team.together():
            if share.size and exterior:
                support = [range(0 if half else -e, e + 1) for e, half in zip(extent, halved)]
                share.view(table)[...] = sum_images(weights.block, offsets, periods, support)
            elif share.size:
                share.view(table)[...] = clear_origin(weights.periodised(offsets, periods), offsets)
            tail = weights.beyond(extent) if exterior else 0.0
        if not weights.even:  # The real part of the transform supplies the half with x < 0.
            x = np.array(offsets[0], dtype=int)
            table.reshape(share.shape)[...] *= np.where((x > 0) & (2 * x < periods[0]), 2.0, 1.0)
        self._sums = self._sum_along_axes(share, table, periods, weights.even)
        # The table's own sum, so that the errors of its entries neither create nor destroy mass.
        self.total = float(self._sums[0][1].sum()) + tail

        pencils = Pencils(self._groups, share.partition.shape, stored(periods), modes, mirror=weights.even)
        kept = min(modes[0], stored(periods)[0] // 2 + 1) if weights.even else modes[0]
        symbol = np.empty((pencils.local_modes[0], kept, pencils.local_modes[1]))

        def keep(buffer: np.ndarray, kx: slice, ky: slice) -> None:
            symbol[kx, :, ky] = buffer[: kx.stop - kx.start, :kept, : ky.stop - ky.start].real

        pencils.run(table, keep)
        return symbol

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
                (np.minimum(steps[axis], periods[axis] - steps[axis]), share.team.sum_array(sums * copies[axis]))
            )
        return result

    def _marginals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return self._sums

    def _convolve(self, x: np.ndarray, y: np.ndarray) -> None:
        if self._move is None:
            self._pencils.run(x, self._multiply, y)
        else:
            self._move.forward(x, self._buffer)
            self._pencils.run(self._buffer, self._multiply, self._buffer)
            self._move.backward(self._buffer, y)

    def _multiply(self, buffer: np.ndarray, kx: slice, ky: slice) -> None:
        _multiply(
            buffer.view(float).ravel(), buffer.shape, buffer.dtype == complex, self._symbol.ravel(),
            self._symbol.shape, kx.start, kx.stop, ky.start, ky.stop,
        )  # fmt: skip

    def destroy(self) -> None:
        super().destroy()
        self._groups.free()


@Kernel
def _multiply(
    values: Out, shape: Triple, pairs: bool, symbol: In, kept: Triple, kx0: int, kx1: int, ky0: int, ky1: int
) -> None:
    count, one = unsigned(ky1 - ky0), unsigned(1)
    for kx in range(kx0, kx1):
        for kz in range(shape[1]):
            row = unsigned(((kx - kx0) * shape[1] + kz) * shape[2] * (1 + pairs))
            start = unsigned((kx * kept[1] + (kz if kz < kept[1] else shape[1] - kz)) * kept[2] + ky0)
            if pairs:
                for i in range(count):
                    factor = symbol[start + i]
                    values[row + i + i] *= factor
                    values[row + i + i + one] *= factor
            else:
                for i in range(count):
                    values[row + i] *= symbol[start + i]
