"""A distributed transform in which an axis is padded only while it is local.

A rank's rows are transformed along x, and transposed among the ranks that share z. Then each few kx in turn
are transformed along y, transposed among the ranks that share kx, and transformed along z in strips,
multiplied and taken back, all in cache. The zero halves are never stored, sent, or transformed along
another axis.
"""

from collections.abc import Sequence

import numpy as np

from parpme.distributed.jit import In, Kernel, RealOut, Triple, load, unsigned
from parpme.distributed.partition import even_cuts
from parpme.terms.operators.fft.axes import CACHE, AlongX, AlongY, AlongZ, Transform
from parpme.terms.operators.fft.transpose import RankGrid

MESSAGE = 2**18  # Complex values in a batch of planes, where each batch costs a round of messages.


def _depth(shape: Sequence[int], lengths: Sequence[int], z_parts: int) -> int:
    """How many kx are taken at a time."""
    plane = -(-shape[0] // z_parts) * lengths[1]
    return max(8 if lengths[0] == 1 else 1, (MESSAGE if z_parts > 1 else CACHE) // plane)


def buffer_modes(shape: Sequence[int], lengths: Sequence[int], parts: Sequence[int]) -> float:
    """How many modes the buffers of planes hold. They do not shrink as y is cut among more ranks."""
    depth = min(_depth(shape, lengths, parts[0]), -(-lengths[2] // parts[1]))
    planes = shape[0] + lengths[0] if parts[0] == 1 else (4 * shape[0] + lengths[0]) / parts[0]
    return depth * lengths[1] * planes


class Pencils:
    """A transform of an array that is cut evenly along z and y. It may borrow the memory of a `twin`."""

    def __init__(self, ranks: RankGrid, transform: Transform, twin: "Pencils | None" = None) -> None:
        along_z, height = ranks.along_z, transform.lengths[0]
        self._transform, nz = transform, int(np.diff(even_cuts(transform.shape[0], along_z.size))[along_z.rank])
        self._x: AlongX = AlongX(transform, ranks.along_y, nz, twin._x.room if twin else None)
        self._depth = min(max(1, self._x.count), _depth(transform.shape, transform.lengths, along_z.size))
        self._y = AlongY(transform, self._depth, nz, height if along_z.size == 1 else nz)
        self._z = AlongZ(transform, along_z, self._depth, nz)
        load(ranks.comm, multiply_modes, dtype=transform.real)

    def real_spectrum(self, source: np.ndarray, kept: int) -> np.ndarray:
        """The real parts of this rank's modes [kx, kz, ky], for the first `kept` kz."""
        spectrum = np.empty((self._x.count, kept, self._z.count))
        self._x.forward(source)
        for kx in self._x.transposed(self._depth, back=False):
            used = kx.stop - kx.start
            with self._z.columns(self._y.forward(self._x.pieces(kx)), used, back=False) as columns:
                for strip, ky in self._z.strips(columns, used, back=False):
                    spectrum[kx, :, ky] = strip[:used, :kept, : ky.stop - ky.start].real
        return spectrum

    def convolve(self, source: np.ndarray, target: np.ndarray, symbol: np.ndarray, factor: float, shift: float) -> None:
        """Multiply the modes of `source` by factor · symbol + shift. The symbol [kx, kz, ky] may hold half the kz."""
        self._x.forward(source)
        for kx in self._x.transposed(self._depth, back=True):
            pieces, used = self._x.pieces(kx), kx.stop - kx.start
            spectra = self._y.forward(pieces)
            with self._z.columns(spectra, used, back=True) as columns:
                for strip, ky in self._z.strips(columns, used, back=True):
                    multiply_modes(
                        values=strip.view(self._transform.real).ravel(), shape=strip.shape,
                        is_complex=not self._transform.cosine,
                        symbol=symbol.ravel(), symbol_shape=symbol.shape, factor=factor, shift=shift,
                        kx_start=kx.start, kx_stop=kx.stop, ky_start=ky.start, ky_stop=ky.stop,
                    )  # fmt: skip
            self._y.backward(spectra, pieces)
        self._x.backward(target)


@Kernel
def multiply_modes(
    values: RealOut, shape: Triple, is_complex: bool, symbol: In, symbol_shape: Triple, factor: float, shift: float,
    kx_start: int, kx_stop: int, ky_start: int, ky_stop: int,
) -> None:  # fmt: skip
    """values[kx - kx_start, kz, ky - ky_start] *= factor symbol[kx, ±kz, ky] + shift, over these ranges."""
    count, one = unsigned(ky_stop - ky_start), unsigned(1)
    _, kept, width = symbol_shape
    for kx in range(kx_start, kx_stop):
        for kz in range(shape[1]):
            row = unsigned(((kx - kx_start) * shape[1] + kz) * shape[2] * (1 + is_complex))
            start = unsigned((kx * kept + (kz if kz < kept else shape[1] - kz)) * width + ky_start)
            if is_complex:
                for i in range(count):
                    gain = values.dtype.type(factor * symbol[start + i] + shift)
                    values[row + i + i] *= gain
                    values[row + i + i + one] *= gain
            else:
                for i in range(count):
                    values[row + i] *= factor * symbol[start + i] + shift
