"""The stages of a pencil transform, one for each axis. Each owns its buffers and the transpose before or after it.

Each forward transform reads from a buffer whose padding stays zero, and writes to its twin.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parpme.distributed.jit import DOUBLE
from parpme.distributed.layout import aligned_zeros
from parpme.distributed.partition import even_cuts
from parpme.terms.operators.fft.engine import Scipy, best_engine
from parpme.terms.operators.fft.transpose import Transpose

CACHE = 2**15  # Complex values in a piece that is worked on at once.
STRIP = 2**18  # The same for the z-transform, which gains from long rows.


@dataclass(frozen=True)
class Transform:
    """The transform of an array of `shape` (z, y, x), padded to `lengths`, of which the first `modes` are kept.

    The padding is zero, or with `mirror` the array's even extension. With `cosine` the transform is the DCT.
    """

    shape: Sequence[int]
    lengths: Sequence[int]
    modes: Sequence[int]
    cosine: bool = False
    mirror: bool = False
    real: np.dtype = DOUBLE
    engine: Scipy = field(default_factory=lambda: best_engine()())

    @property
    def dtype(self) -> np.dtype:
        """Of the modes."""
        return self.real if self.cosine else np.result_type(self.real, np.complex64)

    def pad(self, values: np.ndarray, axis: int, count: int) -> None:
        """Mirror the first `count` values along an axis into its end, if that is the padding."""
        if self.mirror and (mirrored := min(count - 1, (values.shape[axis] - 1) // 2)):
            line = values.swapaxes(0, axis)
            line[-mirrored:] = line[mirrored:0:-1]

    def forward(self, values: np.ndarray, out: np.ndarray, axis: int, count: int) -> None:
        """Transform values of which the first `count` along the axis are data."""
        self.pad(values, axis, count)
        if values.size and values.shape[axis] > 1:
            self.engine.transform(values, out, axis, True)
        else:
            out[...] = values

    def backward(self, values: np.ndarray, axis: int) -> None:
        """Transform back, in place."""
        if values.size and values.shape[axis] > 1:
            self.engine.transform(values, values, axis, False)


def _buffer(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """Aligned zeros, with a spare cache line in each row: rows a power of two apart would evict one another."""
    words = (-(-shape[-1] * dtype.itemsize // 64) | 1) * 8
    return aligned_zeros(math.prod(shape[:-1]) * words).view(dtype).reshape(*shape[:-1], 8 * words // dtype.itemsize)


Pieces = list[tuple[np.ndarray, slice]]
"""Arrays [kx, z, y], each with its range of y."""


class AlongX:
    """From a rank's rows, in `nz` planes, to `count` modes kx of all the rows in those planes.

    The modes are stored with kx first, and are the only array of the field's size. A twin in single precision
    is given this one's `room` for them.
    """

    def __init__(self, transform: Transform, comm: Any, nz: int, room: np.ndarray | None = None) -> None:
        self._transform, self._nz = transform, nz
        length, modes = transform.lengths[2], transform.modes[2]
        self._y_cuts, kx_cuts = even_cuts(transform.shape[1], comm.size), even_cuts(modes, comm.size)
        self.count, ny = int(np.diff(kx_cuts)[comm.rank]), int(np.diff(self._y_cuts)[comm.rank])
        # The spare entries keep strides off powers of two, which would share cache lines.
        strides = [nz * int(n) + (4 if nz * n % 64 == 0 else 0) for n in np.diff(self._y_cuts)]
        stride = strides[comm.rank]
        sent, received = modes * stride, self.count * (sum(strides) - stride)
        self.room = aligned_zeros((sent + received) * (2 - transform.cosine)) if room is None else room
        mine, theirs = np.split(self.room.view(transform.dtype)[: sent + received], [sent])
        self._by_kx = mine.reshape(modes, stride)
        self._transpose = Transpose(comm, mine, theirs, kx_cuts * stride, [(self.count, s) for s in strides])
        batch = max(1, min(max(16, CACHE // length // 8 * 8), nz * ny))
        self._rows = [_buffer((batch, length), transform.real) for _ in range(2)]

    def _batches(self, values: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some rows of a block, a padded buffer for them, and their modes."""
        values = values.reshape(-1, self._transform.shape[2])
        for start in range(0, len(values), len(rows)):
            batch = values[start : start + len(rows)]
            yield batch, rows[: len(batch), : self._transform.lengths[2]], self._by_kx[:, start : start + len(batch)].T

    def forward(self, source: np.ndarray) -> None:
        """Transform a block."""
        transform, nx = self._transform, self._transform.shape[2]
        for batch, rows, modes in self._batches(source, self._rows[0]):
            rows[:, :nx] = batch
            if transform.cosine:
                transform.forward(rows, modes, 1, nx)
            elif transform.mirror:
                transform.pad(rows, 1, nx)
                all_modes = np.empty((len(rows), rows.shape[1] // 2 + 1), complex)
                transform.engine.to_modes(rows, all_modes)
                modes[...] = all_modes[:, : transform.modes[2]]
            else:
                transform.engine.to_modes(rows, modes)

    def transposed(self, depth: int, *, back: bool) -> Iterator[slice]:
        """Bring this rank's modes together, up to `depth` at a time. With `back`, changes to them return."""
        self._transpose.forward()
        yield from (slice(first, min(first + depth, self.count)) for first in range(0, self.count, depth))
        if back:
            self._transpose.backward()

    def pieces(self, kx: slice) -> Pieces:
        """Views of where some of this rank's modes are stored."""
        return [
            (piece[kx, : self._nz * (b - a)].reshape(kx.stop - kx.start, self._nz, b - a), slice(a, b))
            for piece, a, b in zip(self._transpose.pieces, self._y_cuts, self._y_cuts[1:])
        ]

    def backward(self, target: np.ndarray) -> None:
        """Transform back into a block."""
        transform = self._transform
        for batch, rows, modes in self._batches(target, self._rows[1]):
            if transform.cosine:
                transform.engine.transform(modes, rows, 1, False)
            else:
                transform.engine.from_modes(modes, rows)
            batch[...] = rows[:, : transform.shape[2]]


class AlongY:
    """From pieces of up to `depth` modes kx to a buffer [kx, z, ky], with `nz` planes of data and room for `height`."""

    def __init__(self, transform: Transform, depth: int, nz: int, height: int) -> None:
        self._transform, self._nz = transform, nz
        self._planes, self._spectra = (_buffer((depth, n, transform.lengths[1]), transform.dtype) for n in (nz, height))

    def _used(self, buffer: np.ndarray, pieces: Pieces) -> np.ndarray:
        return buffer[: len(pieces[0][0]), : self._nz, : self._transform.lengths[1]]

    def forward(self, pieces: Pieces) -> np.ndarray:
        """Transform the pieces, and return the buffer."""
        planes = self._used(self._planes, pieces)
        for piece, y in pieces:
            planes[:, :, y] = piece
        self._transform.forward(planes, self._used(self._spectra, pieces), 2, self._transform.shape[1])
        return self._spectra

    def backward(self, buffer: np.ndarray, pieces: Pieces) -> None:
        """Transform the buffer back into the pieces."""
        spectra = self._used(buffer, pieces)
        self._transform.backward(spectra, 2)
        for piece, y in pieces:
            piece[...] = spectra[:, :, y]


class AlongZ:
    """From a buffer [kx, z, ky] of this rank's `nz` planes to whole columns for `count` modes ky, and on to kz."""

    def __init__(self, transform: Transform, comm: Any, depth: int, nz: int) -> None:
        self._transform, self._is_cut, self._depth, self._nz = transform, comm.size > 1, depth, nz
        length, dtype = transform.lengths[0], transform.dtype
        self._z_cuts, self._ky_cuts = even_cuts(transform.shape[0], comm.size), even_cuts(transform.modes[1], comm.size)
        self.count = int(np.diff(self._ky_cuts)[comm.rank])
        self._width = max(8, STRIP // (length * depth) // 8 * 8)
        self._strip = _buffer((depth, length, min(self._width, transform.lengths[1])), dtype)
        if self._is_cut:
            self._columns = _buffer((depth, length, self.count), dtype)
            self._packed: np.ndarray = np.zeros(transform.modes[1] * depth * nz, dtype)
            shapes = [(depth, int(n), self.count) for n in np.diff(self._z_cuts)]
            theirs = np.empty(depth * (transform.shape[0] - nz) * self.count, dtype)
            self._transpose = Transpose(comm, self._packed, theirs, self._ky_cuts * depth * nz, shapes)

    @contextmanager
    def columns(self, spectra: np.ndarray, used: int, *, back: bool) -> Iterator[np.ndarray]:
        """A buffer of whole columns for the first `used` kx. With `back`, changes to it return to `spectra`."""
        if not self._is_cut:
            yield spectra
            return
        size, columns = self._depth * self._nz, self._columns[:used, :, : self.count]
        sent = [
            (self._packed[a * size : b * size].reshape(self._depth, self._nz, b - a)[:used], spectra[:used, :, a:b])
            for a, b in zip(self._ky_cuts, self._ky_cuts[1:])
        ]
        pieces = zip(self._transpose.pieces, self._z_cuts, self._z_cuts[1:])
        received = [(piece[:used], columns[:, a:b]) for piece, a, b in pieces]
        for packed, working in sent:
            packed[...] = working
        self._transpose.forward()
        for packed, working in received:
            working[...] = packed
        yield self._columns
        if back:
            for packed, working in received:
                packed[...] = working
            self._transpose.backward()
            for packed, working in sent:
                working[...] = packed

    def strips(self, columns: np.ndarray, used: int, *, back: bool) -> Iterator[tuple[np.ndarray, slice]]:
        """Buffers [kx, kz, ky] of the modes, each with its range of ky. With `back`, changes return to `columns`."""
        transform, nz = self._transform, self._transform.shape[0]
        if transform.lengths[0] == 1:
            yield columns, slice(0, self.count)
            return
        for start in range(0, self.count, self._width):
            ky = slice(start, min(start + self._width, self.count))
            strip = self._strip[:used, :, : ky.stop - start]
            transform.forward(columns[:used, :, ky], strip, 1, nz)
            yield self._strip, ky
            if back:
                transform.backward(strip, 1)
                columns[:used, :nz, ky] = strip[:, :nz]
