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
from parpme.parallel.partition import even_cuts
from parpme.parallel.team import Team
from parpme.parallel.timing import COMMUNICATION, count_message

CACHE = 2**15  # Complex values in a piece that is worked on at once.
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
        self._sides = [mine, (np.diff(cuts) * (np.arange(comm.size) != comm.rank), cuts[:-1])], [theirs, (counts, starts)]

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
        self._shape, self._lengths, self._modes, self._cosine, self._mirror = shape, lengths, modes, cosine, mirror
        self._engine = best_engine()()
        self._along_z = along_z = groups.along_z
        along_y = groups.along_y
        self._dtype = dtype = float if cosine else complex
        self._z_cuts, self._y_cuts = even_cuts(shape[0], along_z.size), even_cuts(shape[1], along_y.size)
        kx_cuts, self._ky_cuts = even_cuts(modes[2], along_y.size), even_cuts(modes[1], along_z.size)
        self._nz, ny = int(np.diff(self._z_cuts)[along_z.rank]), int(np.diff(self._y_cuts)[along_y.rank])
        self.local_modes = int(np.diff(kx_cuts)[along_y.rank]), int(np.diff(self._ky_cuts)[along_z.rank])

        # The spare entries keep strides off powers of two, which would share cache lines.
        strides = [self._nz * int(n) + (4 if self._nz * n % 64 == 0 else 0) for n in np.diff(self._y_cuts)]
        self._by_kx = np.zeros((modes[2], strides[along_y.rank]), dtype)
        self._first = _Transpose(
            along_y, self._by_kx.ravel(), kx_cuts * strides[along_y.rank], [(self.local_modes[0], s) for s in strides]
        )
        batch = max(8, CACHE // lengths[2] // 8 * 8)
        self._rows = np.zeros((max(1, min(batch, self._nz * ny)), lengths[2]))
        self._row_modes = np.zeros((len(self._rows), lengths[2] // 2 + 1), complex)
        plane = -(-shape[0] // along_z.size) * lengths[1]
        self._depth = max(1, min(self.local_modes[0], max(4 * (shape[0] == 1), (MESSAGE if along_z.size > 1 else CACHE) // plane)))
        self._planes = np.zeros((self._depth, self._nz, lengths[1] + 4), dtype)
        self._width = max(8, CACHE // (lengths[0] * self._depth) // 8 * 8)
        self._strip = np.zeros((self._depth, lengths[0], min(self._width, lengths[1]) + 4), dtype)
        if along_z.size > 1:
            self._packed = np.zeros(modes[1] * self._depth * self._nz, dtype)
            self._second = _Transpose(
                along_z, self._packed, self._ky_cuts * self._depth * self._nz,
                [(self._depth, int(n), self.local_modes[1]) for n in np.diff(self._z_cuts)],
            )  # fmt: skip

    def run(self, source: np.ndarray, visit: Visitor, target: np.ndarray | None = None) -> None:
        """Transform `source` and show every mode to `visit`; then transform back into `target`, if given."""
        back = target is not None
        self._along_x(source.reshape(-1, self._shape[2]))
        self._first.run(True)
        for start in range(0, self.local_modes[0], self._depth):
            kx = slice(start, min(start + self._depth, self.local_modes[0]))
            planes = self._planes[: kx.stop - start, :, : self._lengths[1]]
            pairs = [
                (piece[kx, : self._nz * (b - a)].reshape(len(planes), self._nz, b - a), planes[:, :, a:b])
                for piece, a, b in zip(self._first.pieces, self._y_cuts, self._y_cuts[1:])
            ]
            for stored, working in pairs:
                working[...] = stored
            self._pad(planes, 2, self._shape[1])
            self._transform(planes, 2, True)
            self._along_z_axis(planes, kx, visit, back)
            if back:
                self._transform(planes, 2, False)
                for stored, working in pairs:
                    stored[...] = working
        if target is not None:
            self._first.run(False)
            self._back_along_x(target.reshape(-1, self._shape[2]))

    def _along_x(self, source: np.ndarray) -> None:
        for start in range(0, len(source), len(self._rows)):
            part = slice(start, min(start + len(self._rows), len(source)))
            rows, modes = self._rows[: part.stop - start], self._by_kx[:, part].T
            rows[:, : self._shape[2]] = source[part]
            self._pad(rows, 1, self._shape[2])
            if self._cosine:
                self._transform(rows, 1, True)
                modes[...] = rows
            else:
                self._engine.to_modes(rows, self._row_modes[: len(rows)])
                modes[...] = self._row_modes[: len(rows), : self._modes[2]]

    def _back_along_x(self, target: np.ndarray) -> None:
        for start in range(0, len(target), len(self._rows)):
            part = slice(start, min(start + len(self._rows), len(target)))
            rows, modes = self._rows[: part.stop - start], self._by_kx[:, part].T
            if self._cosine:
                rows[...] = modes
                self._transform(rows, 1, False)
            else:
                self._engine.from_modes(modes, rows)
            target[part] = rows[:, : self._shape[2]]

    def _along_z_axis(self, planes: np.ndarray, kx: slice, visit: Visitor, back: bool) -> None:
        count = len(planes)
        if self._along_z.size == 1:
            if self._lengths[0] == 1:
                visit(self._planes, kx, slice(0, self._modes[1]))
            else:
                self._in_strips([planes], kx, visit, back)
            return
        size = self._depth * self._nz
        pairs = [
            (self._packed[a * size : b * size].reshape(self._depth, self._nz, b - a)[:count], planes[:, :, a:b])
            for a, b in zip(self._ky_cuts, self._ky_cuts[1:])
        ]
        for packed, working in pairs:
            packed[...] = working
        self._second.run(True)
        self._in_strips([piece[:count] for piece in self._second.pieces], kx, visit, back)
        if back:
            self._second.run(False)
            for packed, working in pairs:
                working[...] = packed

    def _in_strips(self, pieces: list[np.ndarray], kx: slice, visit: Visitor, back: bool) -> None:
        for start in range(0, self.local_modes[1], self._width):
            ky = slice(start, min(start + self._width, self.local_modes[1]))
            strip = self._strip[: kx.stop - kx.start, :, : ky.stop - start]
            pairs = [(piece[:, :, ky], strip[:, a:b]) for piece, a, b in zip(pieces, self._z_cuts, self._z_cuts[1:])]
            for stored, working in pairs:
                working[...] = stored
            self._pad(strip, 1, self._shape[0])
            self._transform(strip, 1, True)
            visit(self._strip, kx, ky)
            if back:
                self._transform(strip, 1, False)
                for stored, working in pairs:
                    stored[...] = working

    def _transform(self, values: np.ndarray, axis: int, forward: bool) -> None:
        if values.size and values.shape[axis] > 1:
            self._engine.transform(values, axis, forward)

    def _pad(self, values: np.ndarray, axis: int, count: int) -> None:
        line = values.swapaxes(0, axis)
        line[count:] = 0
        if self._mirror and (mirrored := min(count - 1, (len(line) - 1) // 2)):
            line[-mirrored:] = line[mirrored:0:-1]
