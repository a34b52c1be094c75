"""φ in closed form, compiled.

The C library's powers take one number at a time. These use series in plain arithmetic, which vectorise.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from parpme.distributed.jit import In, Kernel, Out, bits_of, from_bits, inline, larger, routine, smaller, unsigned
from parpme.model.phi.base import ClosedForm
from parpme.terms.operators.simd import STRIDE, along_lines

PIECE = 256
"""Cells that stay in the first cache between two loops."""
TINY, HUGE = 1e-300, 1e308


def _economised(series: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """The coefficients, highest first, of a power series cut short in Chebyshev's manner on an interval."""
    dropped = Polynomial([0] * terms + series[terms:]).convert([low, high], Chebyshev).truncate(terms)
    return tuple((Polynomial(series[:terms]) + dropped.convert(kind=Polynomial)).coef[::-1].tolist())


_ATANH = _economised([2 / (math.log(2) * k) for k in range(1, 25, 2)], 0.0, 0.0295, 7)
_EXP = _economised([math.log(2) ** k / math.factorial(k) for k in range(16)], -0.5, 0.5, 12)
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))


@inline
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value


@inline
def log2(x: float) -> float:
    """For a positive normal x = 2^e f, with f near 1: e + 2 atanh((f - 1)/(f + 1))/ln 2."""
    exponent = (bits_of(x) - _ROOT_HALF) >> 52
    f = from_bits(bits_of(x) - (exponent << 52))
    s = (f - 1) / (f + 1)
    return np.int32(exponent) + s * _horner(_ATANH, s * s)


@inline
def exp2(y: float) -> float:
    """2^n times the series for 2^(y - n), for the nearest whole n. It underflows to 0 and overflows to infinity."""
    y = smaller(larger(y, -1023.0), 1024.0)
    n = np.rint(y)
    return _horner(_EXP, y - n) * from_bits((np.int64(np.int32(n)) + 1023) << 52)


@inline
def _place(form: ClosedForm, u: float) -> float:
    """The bucket of u, before it is rounded down. NaN gets the first."""
    place, last = (u - form.origin) * form.scale, len(form.buckets) - 2.0
    place = place if place > 0 else 0.0
    return place if place < last else last


@inline
def _anchor(form: ClosedForm, u: float) -> np.uint64:
    """Where the row begins of the knot at u, or else of that end of its piece which is nearer to 0."""
    bucket, one, two = unsigned(np.int64(_place(form, u))), unsigned(1), unsigned(2)
    first, stop = unsigned(form.buckets[bucket]), unsigned(form.buckets[bucket + one])
    while first < stop:
        middle = (first + stop) >> one
        if form.knots[middle << two] < u:
            first = middle + one
        else:
            stop = middle
    is_upper = first << two < len(form.knots) and (form.knots[first << two] <= max(u, 0.0) or first == 0)
    return (first if is_upper else first - one) << two


@inline
def evaluate_cheap(
    out: Out, to: np.uint64, u: In, start: np.uint64, count: np.uint64, form: ClosedForm, level: float,
    floor: float, ceiling: float,
) -> None:  # fmt: skip
    """`evaluate` for a form with neither knots nor an exponent, and with u clipped to [floor, ceiling]."""
    if form.square + form.cube + form.quartic:
        for i in range(count):
            value = smaller(larger(u[start + i], floor), ceiling)
            size = abs(value)
            out[to + i] = value * size * (form.square + size * (form.cube + size * form.quartic)) - level
    else:
        for i in range(count):
            value = smaller(larger(u[start + i], floor), ceiling)
            out[to + i] = form.solid * smaller(value, 0.0) + form.liquid * larger(value - form.latent, 0.0) - level


@routine
def evaluate(
    out: Out, to: np.uint64, u: In, start: np.uint64, count: np.uint64, form: ClosedForm, level: float
) -> None:
    """out = φ(u) - level, for `count` cells from `to` and from `start`. The two must not overlap."""
    if len(form.knots):
        whole = count & ~unsigned(STRIDE - 1) if len(form.anchors) else unsigned(0)
        for i in range(whole):
            out[to + i] = _place(form, u[start + i])
        for i in range(unsigned(0), whole, unsigned(STRIDE)):
            along_lines(out, to + i, u, start + i, form.anchors, form.knots, level)
        for i in range(whole, count):
            row = _anchor(form, u[start + i])
            distance = u[start + i] - form.knots[row]
            slope = form.knots[row + unsigned(2) + unsigned(distance > 0)]
            out[to + i] = (form.knots[row + unsigned(1)] - level) + slope * distance
    elif form.exponent:
        least = max(form.chord, TINY)
        for i in range(count):
            out[to + i] = form.exponent * log2(larger(abs(u[start + i]), least))
        for i in range(count):
            out[to + i] = u[start + i] * exp2(out[to + i]) - level
    else:
        evaluate_cheap(out, to, u, start, count, form, level, -HUGE, HUGE)


@Kernel
def fill_values(u: In, out: Out, form: ClosedForm, level: float) -> None:
    """out = φ(u) - level."""
    for start in range(0, len(u), PIECE):
        evaluate(out, unsigned(start), u, unsigned(start), unsigned(min(PIECE, len(u) - start)), form, level)


@Kernel
def fill_table_slopes(u: In, out: Out, form: ClosedForm) -> None:
    """out = φ'(u) for a φ in pieces; at a knot, the larger slope."""
    for i in range(unsigned(len(u))):
        row = _anchor(form, u[i])
        distance, before, after = u[i] - form.knots[row], form.knots[row + unsigned(2)], form.knots[row + unsigned(3)]
        out[i] = max(before if distance <= 0 else 0.0, after if distance >= 0 else 0.0)


@Kernel
def invert_table(w: In, u: Out, c: In, rows: In, level: float) -> None:
    """Solve u + c (φ(u) - level) = w, for a φ with these `ClosedForm.knots`."""
    count = len(rows) // 4
    for i in range(len(w)):
        piece, stop = 0, count
        while piece < stop:
            middle = (piece + stop) // 2
            if rows[4 * middle] + c[i] * (rows[4 * middle + 1] - level) < w[i]:
                piece = middle + 1
            else:
                stop = middle
        near = min(max(piece - (w[i] > 0), 0), count - 1)  # The end that is nearer to 0 keeps tiny values accurate.
        knot, slope = rows[4 * near], rows[4 * near + 2 + (near < piece)]
        u[i] = knot + (w[i] - (knot + c[i] * (rows[4 * near + 1] - level))) / (1 + c[i] * slope)


@Kernel
def fill_power_slopes(u: In, out: Out, m: float) -> None:
    """out = m |u|^(m - 1)."""
    if m == 2:
        for i in range(unsigned(len(u))):
            out[i] = 2 * abs(u[i])
        return
    at_zero = 0.0 if m > 1 else math.inf
    for i in range(unsigned(len(u))):
        slope = m * exp2((m - 1) * log2(larger(abs(u[i]), TINY)))
        out[i] = slope if u[i] else at_zero


@Kernel
def invert_power(w: In, u: Out, c: In, m: float, k: Out) -> None:
    """Solve u + c u |u|^(m - 1) = w. `k` is room for a piece.

    With u = 2^y w this is log2(2^y + 2^(k + m y)) = 0. That is convex and nearly linear at every scale, so
    Newton's method descends to the root in a few steps.
    """
    if m == 2:
        for i in range(unsigned(len(w))):
            u[i] = w[i] / (0.5 + math.sqrt(0.25 + c[i] * abs(w[i])))
        return
    for first in range(0, len(w), PIECE):
        start, count = unsigned(first), unsigned(min(PIECE, len(w) - first))
        for i in range(count):
            k[i] = log2(c[start + i]) + (m - 1) * log2(larger(abs(w[start + i]), TINY))
            u[start + i] = smaller(0.0, -k[i] / m)
        for _ in range(60):
            largest = 0.0
            for i in range(count):
                own, other = exp2(u[start + i]), exp2(k[i] + m * u[start + i])
                change = (own + other) * log2(own + other) / (own + m * other)
                u[start + i] -= change
                largest = larger(largest, abs(change))
            if not largest * max(m, 1.0) > 1e-8:
                break
        for i in range(count):
            u[start + i] = w[start + i] * exp2(u[start + i])
