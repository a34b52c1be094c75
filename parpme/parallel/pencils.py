"""A distributed transform in which an axis is padded only while it is local.

The x-transform of a rank's rows is the only array of the field's size. It is stored with the mode kx
first, and transposed among the ranks that share z. Then each few kx in turn are transformed along y,
transposed among the ranks that share kx, and transformed along z in strips, multiplied and taken back,
all in cache. The zero halves are never stored, sent, or transformed along another axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parpme.parallel.engine import best_engine
from parpme.parallel.layout import aligned_zeros
from parpme.parallel.partition import even_cuts
from parpme.parallel.team import Team
from parpme.parallel.timing import COMMUNICATION, count_message

CACHE = 2**15  # Complex values in a piece that is worked on at once.
STRIP = 2**18  # The same for the z-transform, which gains from long rows.
MESSAGE = 2**18  # The same, where each piece costs a round of messages.

Visitor = Callable[[np.ndarray, slice, slice], None]
"""Called with a buffer [kx, kz, ky] whose leading part holds these local ranges of kx and ky."""


class Groups:
    """The rows and columns of a pz × py grid of ranks."""

    def __init__(self, team: Team, parts: Sequence[int]) -> None:
        z, y = divmod(team.rank, parts[1])
        self.along_y, self.along_z = team.comm.Split(z, y), team.comm.Split(y, z)

    def free(self) -> None:
        """Release the communicators."""
        self.along_y.Free()
        self.along_z.Free()


class _Transpose:
    """An all-to-all between two flat buffers. This rank's own piece is not copied, but shared."""

    def __init__(self, comm: Any, mine: np.ndarray, cuts: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> None:
        counts = np.array([math.prod(shape) * (r != comm.rank) for r, shape in enumerate(shapes)])
        starts = np.cumsum(counts) - counts
        theirs = np.empty(counts.sum(), mine.dtype)
        own = mine[cuts[comm.rank] : cuts[comm.rank + 1]]
        self.pieces = [
            (own if r == comm.rank else theirs[start : start + count]).reshape(shape)
            for r, (start, count, shape) in enumerate(zip(starts, counts, shapes))
        ]
        self._comm = comm
        self._sides: tuple[list[Any], ...] = (
            [mine, (np.diff(cuts) * (np.arange(comm.size) != comm.rank), cuts[:-1])],
            [theirs, (counts, starts)],
        )

    def run(self, forward: bool) -> None:
        if self._comm.size > 1:
            send, receive = self._sides if forward else self._sides[::-1]
            with COMMUNICATION:
                self._comm.Alltoallv(send, receive)
            for count in send[1][0]:
                count_message(count * send[0].itemsize)


class Pencils:
    """The transform of an array of `shape` (z, y, x), cut evenly along z and y, padded to `lengths`.

    Only the first `modes` along each axis are kept. The padding is zero, or with `mirror` the array's
    even extension. With `cosine` the transform is the DCT.
    """

    def __init__(
        self, groups: Groups, shape: Sequence[int], lengths: Sequence[int], modes: Sequence[int],
        *, cosine: bool = False, mirror: bool = False,
    ) -> None:  # fmt: skip
        self._shape, self._lengths, self._modes, self._cosine, self._mirror = (shape, lengths, modes, cosine, mirror)
        self.shortcut: Callable[[np.ndarray, slice], None] | None = None
        """If set, this stands in for the z-transforms and the visit between them."""
        self._engine = best_engine()()
        self._along_z = along_z = groups.along_z
        along_y = groups.along_y
        dtype = float if cosine else complex
        self._z_cuts, self._y_cuts = even_cuts(shape[0], along_z.size), even_cuts(shape[1], along_y.size)
        kx_cuts, self._ky_cuts = even_cuts(modes[2], along_y.size), even_cuts(modes[1], along_z.size)
        self._nz, ny = int(np.diff(self._z_cuts)[along_z.rank]), int(np.diff(self._y_cuts)[along_y.rank])
        self.local_modes = int(np.diff(kx_cuts)[along_y.rank]), int(np.diff(self._ky_cuts)[along_z.rank])

        # The spare entries keep strides off powers of two, which would share cache lines.
        strides = [self._nz * int(n) + (4 if self._nz * n % 64 == 0 else 0) for n in np.diff(self._y_cuts)]
        size = modes[2] * strides[along_y.rank]
        self._by_kx = aligned_zeros(size * (2 - cosine)).view(dtype).reshape(modes[2], strides[along_y.rank])
        self._first = _Transpose(
            along_y, self._by_kx.ravel(), kx_cuts * strides[along_y.rank], [(self.local_modes[0], s) for s in strides]
        )
        # Each forward transform reads from a buffer whose padding stays zero, and writes to its twin.
        batch = max(1, min(max(16, CACHE // lengths[2] // 8 * 8), self._nz * ny))
        self._rows = [_buffer((batch, lengths[2]), float) for _ in range(2)]
        plane = -(-shape[0] // along_z.size) * lengths[1]
        self._depth = depth = min(
            max(1, self.local_modes[0]),
            max(8 if lengths[0] == 1 else 1, (MESSAGE if along_z.size > 1 else CACHE) // plane),
        )
        self._planes = _buffer((depth, self._nz, lengths[1]), dtype)
        self._spectra = _buffer((depth, lengths[0] if along_z.size == 1 else self._nz, lengths[1]), dtype)
        self._width = max(8, STRIP // (lengths[0] * depth) // 8 * 8)
        self._strip = _buffer((depth, lengths[0], min(self._width, lengths[1])), dtype)
        if along_z.size > 1:
            self._columns = _buffer((depth, lengths[0], self.local_modes[1]), dtype)
            self._packed = np.zeros(modes[1] * depth * self._nz, dtype)
            self._second = _Transpose(
                along_z, self._packed, self._ky_cuts * depth * self._nz,
                [(depth, int(n), self.local_modes[1]) for n in np.diff(self._z_cuts)],
            )  # fmt: skip

    def run(self, source: np.ndarray, visit: Visitor, target: np.ndarray | None = None) -> None:
        """Transform `source` and show every mode to `visit`; then transform back into `target`, if given."""
        back = target is not None
        self._along_x(source.reshape(-1, self._shape[2]))
        self._first.run(True)
        for start in range(0, self.local_modes[0], self._depth):
            kx = slice(start, min(start + self._depth, self.local_modes[0]))
            count = kx.stop - start
            planes, spectra = (whole[:count, : self._nz, : self._lengths[1]] for whole in (self._planes, self._spectra))
            pieces = [
                (piece[kx, : self._nz * (b - a)].reshape(count, self._nz, b - a), slice(a, b))
                for piece, a, b in zip(self._first.pieces, self._y_cuts, self._y_cuts[1:])
            ]
            for piece, y in pieces:
                planes[:, :, y] = piece
            self._forward(planes, spectra, 2, self._shape[1])
            self._along_z_axis(kx, visit, back)
            if back:
                self._backward(spectra, 2)
                for piece, y in pieces:
                    piece[...] = spectra[:, :, y]
        if target is not None:
            self._first.run(False)
            self._back_along_x(target.reshape(-1, self._shape[2]))

    def _along_x(self, source: np.ndarray) -> None:
        for start in range(0, len(source), len(self._rows[0])):
            count = min(len(self._rows[0]), len(source) - start)
            rows, modes = self._rows[0][:count, : self._lengths[2]], self._by_kx[:, start : start + count].T
            rows[:, : self._shape[2]] = source[start : start + count]
            if self._cosine:
                self._forward(rows, modes, 1, self._shape[2])
            elif self._mirror:
                self._reflect(rows, 1, self._shape[2])
                all_modes = np.empty((count, self._lengths[2] // 2 + 1), complex)
                self._engine.to_modes(rows, all_modes)
                modes[...] = all_modes[:, : self._modes[2]]
            else:
                self._engine.to_modes(rows, modes)

    def _back_along_x(self, target: np.ndarray) -> None:
        for start in range(0, len(target), len(self._rows[1])):
            count = min(len(self._rows[1]), len(target) - start)
            rows, modes = self._rows[1][:count, : self._lengths[2]], self._by_kx[:, start : start + count].T
            if self._cosine:
                self._engine.transform(modes, rows, 1, False)
            else:
                self._engine.from_modes(modes, rows)
            target[start : start + count] = rows[:, : self._shape[2]]

    def _along_z_axis(self, kx: slice, visit: Visitor, back: bool) -> None:
        count = kx.stop - kx.start
        if self._along_z.size == 1:
            if self._lengths[0] == 1:
                visit(self._spectra, kx, slice(0, self._modes[1]))
            else:
                self._in_strips(self._spectra, kx, visit, back)
            return
        size, columns = self._depth * self._nz, self._columns[:count, :, : self.local_modes[1]]
        sent = [
            (
                self._packed[a * size : b * size].reshape(self._depth, self._nz, b - a)[:count],
                self._spectra[:count, :, a:b],
            )
            for a, b in zip(self._ky_cuts, self._ky_cuts[1:])
        ]
        received = [
            (piece[:count], columns[:, a:b]) for piece, a, b in zip(self._second.pieces, self._z_cuts, self._z_cuts[1:])
        ]
        for packed, working in sent:
            packed[...] = working
        self._second.run(True)
        for packed, working in received:
            working[...] = packed
        self._in_strips(self._columns, kx, visit, back)
        if back:
            for packed, working in received:
                packed[...] = working
            self._second.run(False)
            for packed, working in sent:
                working[...] = packed

    def _in_strips(self, buffer: np.ndarray, kx: slice, visit: Visitor, back: bool) -> None:
        if self.shortcut:
            self.shortcut(buffer, kx)
            return
        columns = buffer[: kx.stop - kx.start]
        for start in range(0, self.local_modes[1], self._width):
            ky = slice(start, min(start + self._width, self.local_modes[1]))
            strip = self._strip[: len(columns), :, : ky.stop - start]
            self._forward(columns[:, :, ky], strip, 1, self._shape[0])
            visit(self._strip, kx, ky)
            if back:
                self._backward(strip, 1)
                columns[:, : self._shape[0], ky] = strip[:, : self._shape[0]]

    def _forward(self, values: np.ndarray, out: np.ndarray, axis: int, count: int) -> None:
        """Transform values of which the first `count` along the axis are data."""
        self._reflect(values, axis, count)
        if values.size and values.shape[axis] > 1:
            self._engine.transform(values, out, axis, True)
        else:
            out[...] = values

    def _backward(self, values: np.ndarray, axis: int) -> None:
        if values.size and values.shape[axis] > 1:
            self._engine.transform(values, values, axis, False)

    def _reflect(self, values: np.ndarray, axis: int, count: int) -> None:
        if self._mirror and (mirrored := min(count - 1, (values.shape[axis] - 1) // 2)):
            line = values.swapaxes(0, axis)
            line[-mirrored:] = line[mirrored:0:-1]


def _buffer(shape: Sequence[int], dtype: type) -> np.ndarray:
    """Aligned zeros, with a spare cache line in each row: rows a power of two apart would evict one another."""
    words = np.dtype(dtype).itemsize // 8
    width = (-(-shape[-1] * words // 8) | 1) * 8
    return aligned_zeros(math.prod(shape[:-1]) * width).view(dtype).reshape(*shape[:-1], width // words)
