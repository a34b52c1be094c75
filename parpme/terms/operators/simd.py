"""Operations on a stride of cells at once, which the compiler does not find by itself. They are written for LLVM."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

STRIDE = 16
_VECTOR = ir.VectorType(ir.DoubleType(), STRIDE)


def _load(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.load(builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer()), align=8)


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), STRIDE)(None))


def _packed(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(STRIDE)), ir.IntType(64))


@intrinsic
def outside_bits(context: Any, u: Any, first: Any, low: Any, high: Any) -> Any:
    """Bit k is set if u[first + k] is below `low` or above `high`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = _load(context, builder, u, *arguments[:2])
        below, above = (builder.fcmp_ordered(s, values, _repeated(builder, end)) for s, end in zip("<>", arguments[2:]))
        return _packed(builder, builder.or_(below, above))

    return types.int64(u, types.int64, types.float64, types.float64), generate


@intrinsic
def differing_bits(context: Any, u: Any, first: Any, v: Any) -> Any:
    """Bit k is set if u[first + k] and v[first + k] are different numbers, and neither is NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = (_load(context, builder, kind, array, arguments[1]) for kind, array in zip((u, v), arguments[::2]))
        return _packed(builder, builder.fcmp_ordered("!=", *pair))

    return types.int64(u, types.int64, v), generate


@intrinsic
def along_lines(context: Any, out: Any, to: Any, u: Any, first: Any, anchors: Any, knots: Any, level: Any) -> Any:
    """out[to + k] = φ(u[first + k]) - level, for a table of `knots` in rows (u, φ, slope before, slope after).

    Before, out[to + k] holds the place in `anchors` of a knot next to that u. Whole rows are loaded and transposed,
    which is several times faster than gathering the columns.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, numbers, rows = (
            context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 4, 5)
        )
        target, word, parts = builder.gep(target, [arguments[1]]), ir.IntType(32), []
        rows = builder.bitcast(rows, ir.VectorType(ir.DoubleType(), 4).as_pointer())
        for k in range(STRIDE):
            place = builder.fptosi(builder.load(builder.gep(target, [word(k)])), ir.IntType(64))
            parts.append(builder.load(builder.gep(rows, [builder.load(builder.gep(numbers, [place]))]), align=8))

        def picked(a: Any, b: Any, lanes: range) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(word, len(lanes))(list(lanes)))

        while len(parts) > 1:
            parts = [picked(a, b, range(2 * a.type.count)) for a, b in zip(parts[::2], parts[1::2])]
        knot, value, before, after = (picked(parts[0], parts[0], range(n, 4 * STRIDE, 4)) for n in range(4))
        distance = builder.fsub(_load(context, builder, u, *arguments[2:4]), knot)
        slope = builder.select(builder.fcmp_ordered(">", distance, _VECTOR(None)), after, before)
        result = builder.fadd(builder.fsub(value, _repeated(builder, arguments[6])), builder.fmul(slope, distance))
        builder.store(result, builder.bitcast(target, _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(out, types.uint64, u, types.uint64, anchors, knots, types.float64), generate
