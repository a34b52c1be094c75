"""An optional speed-up: convolve along z without leaving the first cache.

Over half of a 3D convolution is its z-transforms, and an FFT library spends most of that time gathering
and scattering the columns, twice. Here four columns are loaded once, transformed, multiplied, taken back
and stored. The forward passes leave the modes in digit-reversed order and the backward passes expect it,
so nothing is ever sorted.

Nothing depends on this module but speed: `Pencils.column_filter` does the same with the FFT library.
"""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from parpme.distributed.communicator import Communicator
from parpme.distributed.jit import In, Ints, Kernel, RealIn, RealOut, Triple, inline, load, prefetch, unsigned
from parpme.distributed.layout import aligned_zeros, recast

LANES = 4  # Complex numbers in a vector.


def radices(length: int) -> list[int] | None:
    """The length as a product of the radices that there are passes for, if it is one."""
    found = []
    for radix in (4, 2, 3, 5):
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found if length == 1 else None


def is_supported(length: int) -> bool:
    """Whether columns of this padded length can be convolved here. PARPME_FUSED_Z=0 turns that off."""
    return length > 1 and radices(length) is not None and os.environ.get("PARPME_FUSED_Z") != "0"


class _Plan(NamedTuple):
    """The passes of one transform, its roots of unity, the symbol's row for each of its outputs, and room to work."""

    radices: Ints
    twiddles: RealOut
    rows: Ints
    work: RealOut
    gains: RealOut


class FusedColumns:
    """A column filter that multiplies the z-modes of `count` values, zero-padded, by a real symbol [kx, kz, ky]."""

    def __init__(self, comm: Communicator, count: int, length: int, symbol: np.ndarray, real: np.dtype) -> None:
        load(comm, _convolve, dtype=real)
        self._count, self._symbol, self._real = count, symbol, real
        factors = np.array(radices(length), dtype=np.int64)
        modes = np.arange(length).reshape(factors[::-1]).T.ravel()
        twiddles = np.exp(-2j * np.pi * np.arange(length) / length).view(float).astype(real)
        rows = np.where(modes < symbol.shape[1], modes, length - modes)  # The symbol may hold half the kz.
        self._plan = _Plan(
            factors, twiddles, rows, recast(aligned_zeros(2 * LANES * length), real), np.zeros(LANES * length, real)
        )

    def __call__(self, buffer: np.ndarray, kx: slice, factor: float, shift: float) -> None:
        """In place, on a complex buffer [kx, z, ky] whose rows are whole vectors long."""
        _convolve(
            values=buffer.view(self._real).ravel(), shape=buffer.shape, count=self._count, symbol=self._symbol.ravel(),
            kept=self._symbol.shape, kx0=kx.start, kx1=kx.stop, plan=self._plan, factor=factor, shift=shift,
        )  # fmt: skip


class _Vectors:
    """Writes LLVM instructions for vectors of complex numbers, which Numba has no type for."""

    def __init__(self, builder: Any, data: Any) -> None:
        self._builder, self._real = builder, builder.load(data).type
        self.kind = ir.VectorType(self._real, 2 * LANES)

    def at(self, data: Any, index: Any, kind: Any = None) -> Any:
        return self._builder.bitcast(self._builder.gep(data, [index]), (kind or self.kind).as_pointer())

    def spread(self, data: Any, index: Any, count: int) -> Any:
        """`count` consecutive numbers, each repeated, to fill a vector."""
        values = self._builder.load(self.at(data, index, ir.VectorType(self._real, count)), align=4)
        return self._pick(values, [i * count // (2 * LANES) for i in range(2 * LANES)])

    def _pick(self, values: Any, order: list[int]) -> Any:
        return self._builder.shuffle_vector(
            values, values, ir.Constant(ir.VectorType(ir.IntType(32), 2 * LANES), order)
        )

    def times(self, a: Any, b: Any) -> Any:
        return self._builder.fmul(a, b, flags=("contract",))

    def turned(self, a: Any, sign: int) -> Any:
        """sign · i · a."""
        return self.times(
            self._pick(a, [i ^ 1 for i in range(2 * LANES)]), self.kind([-1.0 * sign, 1.0 * sign] * LANES)
        )

    def mix(self, *terms: tuple[float, Any]) -> Any:
        """A linear combination; LLVM drops the products with ±1."""
        scaled = [self.times(a, self.kind([float(c)] * 2 * LANES)) for c, a in terms if abs(c) > 1e-9]
        for term in scaled[1:]:
            scaled[0] = self._builder.fadd(scaled[0], term, flags=("contract",))
        return scaled[0]

    def dft(self, x: list[Any], sign: int) -> list[Any]:
        """A short DFT, in which the entries j and -j are paired."""
        n, pairs = len(x), range(1, (len(x) + 1) // 2)
        sums = {j: self.mix((1, x[j]), (1, x[-j])) for j in pairs} | ({n // 2: x[n // 2]} if n % 2 == 0 else {})
        gaps = {j: self.turned(self.mix((1, x[j]), (-1, x[-j])), sign) for j in pairs}
        result = list(x)
        for k in range(n // 2 + 1):
            result[k] = even = self.mix((1, x[0]), *((math.cos(2 * math.pi * j * k / n), sums[j]) for j in sums))
            if k in pairs:
                odd = self.mix(*((math.sin(2 * math.pi * j * k / n), gaps[j]) for j in pairs))
                result[k], result[-k] = self.mix((1, even), (1, odd)), self.mix((1, even), (-1, odd))
        return result


def _instruction(write: Callable[..., None]) -> Any:
    """Make `write(builder, first, i, j, second, k)` callable from a kernel, with two arrays and three indices."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = (context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 3))
        write(builder, first, arguments[1], arguments[2], second, arguments[4])
        return context.get_dummy_value()

    return intrinsic(lambda _, a, i, j, b, k: (types.void(a, types.int64, types.int64, b, types.int64), generate))


def _butterfly(radix: int, sign: int) -> Any:
    def write(builder: Any, work: Any, start: Any, stride: Any, twiddles: Any, step: Any) -> None:
        v = _Vectors(builder, work)
        places = [v.at(work, builder.add(start, builder.mul(stride, stride.type(j)))) for j in range(radix)]

        def twiddled(x: list[Any]) -> list[Any]:
            for j in range(1, radix):
                index = builder.mul(step, step.type(2 * j))
                real, imaginary = (v.spread(twiddles, builder.add(index, step.type(part)), 1) for part in (0, 1))
                x[j] = v.mix((1, v.times(x[j], real)), (1, v.times(v.turned(x[j], -sign), imaginary)))
            return x

        x = [builder.load(place, align=4) for place in places]
        for place, value in zip(places, twiddled(v.dft(x, sign)) if sign < 0 else v.dft(twiddled(x), sign)):
            builder.store(value, place, align=4)

    return _instruction(write)


def _passes(sign: int) -> Any:
    two, three, four, five = (_butterfly(radix, sign) for radix in (2, 3, 4, 5))

    @inline
    def one_pass(work: RealOut, length: int, span: int, radix: int, twiddles: RealIn) -> None:
        stride, step = span // radix * 2 * LANES, length // span
        for block in range(0, length, span):
            for j in range(span // radix):
                start = (block + j) * 2 * LANES
                if radix == 4:
                    four(work, start, stride, twiddles, j * step)
                elif radix == 2:
                    two(work, start, stride, twiddles, j * step)
                elif radix == 3:
                    three(work, start, stride, twiddles, j * step)
                else:
                    five(work, start, stride, twiddles, j * step)

    return one_pass


_forward, _backward = _passes(-1), _passes(1)


@_instruction
def _copy(builder: Any, target: Any, i: Any, _: Any, source: Any, k: Any) -> None:
    v = _Vectors(builder, target)
    builder.store(builder.load(v.at(source, k), align=4), v.at(target, i), align=4)


@_instruction
def _scale(builder: Any, target: Any, i: Any, _: Any, factors: Any, k: Any) -> None:
    v = _Vectors(builder, target)
    builder.store(
        v.times(builder.load(v.at(target, i), align=4), v.spread(factors, k, LANES)), v.at(target, i), align=4
    )


@Kernel
def _convolve(
    values: RealOut, shape: Triple, count: int, symbol: In, kept: Triple, kx0: int, kx1: int, plan: _Plan,
    factor: float, shift: float,
) -> None:  # fmt: skip
    """values[kx - kx0, :count, ky] = F⁻¹ ((factor symbol[kx, :, ky] + shift) F values), for kx0 ≤ kx < kx1.

    F is the unnormalised DFT of a column that is padded with zeros. `shape` and `kept` are those of values and symbol.
    """
    factors, twiddles, rows, work, gains = plan
    length, width, plane = len(rows), 2 * LANES, kept[1] * kept[2]
    for kx in range(kx0, kx1):
        for ky in range(0, kept[2], LANES):
            first = 2 * ((kx - kx0) * shape[1] * shape[2] + ky)
            for z in range(count):
                _copy(work, z * width, 0, values, first + 2 * z * shape[2])
            work[count * width :] = 0.0
            span = length
            for radix in factors:
                _forward(work, length, span, radix, twiddles)
                span //= radix
            for z in range(kept[1]):
                prefetch(symbol, (kx + 1) * plane + ky * kept[1] + z * LANES)
                here, there = unsigned(z * LANES), unsigned(kx * plane + z * kept[2] + ky)
                if ky + LANES <= kept[2]:
                    a, b = symbol[there], symbol[there + unsigned(1)]
                    c, d = symbol[there + unsigned(2)], symbol[there + unsigned(3)]
                    gains[here], gains[here + unsigned(1)] = factor * a + shift, factor * b + shift
                    gains[here + unsigned(2)], gains[here + unsigned(3)] = factor * c + shift, factor * d + shift
                else:
                    for i in range(unsigned(kept[2] - ky)):
                        gains[here + i] = factor * symbol[there + i] + shift
            for z in range(length):
                _scale(work, z * width, 0, gains, rows[z] * LANES)
            for n in range(len(factors) - 1, -1, -1):
                span *= factors[n]
                _backward(work, length, span, factors[n], twiddles)
            for z in range(count):
                _copy(values, first + 2 * z * shape[2], 0, work, z * width)
