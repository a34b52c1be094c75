"""A type for kernels that holds as many numbers as two of the processor's registers do, in either precision.

Compilers vectorise one simple loop. With this type, a kernel can also keep several sums in registers while an inner
loop runs, and reorder lanes. Vectors add, and multiply with one another.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from parpme.distributed.cache import features
from parpme.distributed.jit import RealIn, RealOut, inline

BYTES = 128 if "+avx512f" in features() else 64
"""Two registers, so that a sum does not wait for its own last addition. LLVM splits a vector that is too wide."""
_WORD = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, real: Any) -> None:
        super().__init__(f"Vector({real})")
        self.real, self.lanes = real, 8 * BYTES // real.bitwidth


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.real).get_value_type(), kind.lanes))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(_Vector(kind.dtype)).as_pointer())


def _picked(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_WORD, len(order))(order))


def _repeated(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, _WORD(0))
    return _picked(builder, first, first, [0] * count)


@intrinsic
def lanes(context: Any, array: Any) -> Any:
    """How many numbers a vector of an array has."""
    return types.int64(array), lambda *_: ir.IntType(64)(_Vector(array.dtype).lanes)


@intrinsic
def zero(context: Any, array: Any) -> Any:
    """A vector of zeros, in an array's precision."""
    return _Vector(array.dtype)(array), lambda context, _, signature, __: context.get_constant_null(
        signature.return_type
    )


@intrinsic
def at(context: Any, array: Any, index: Any) -> Any:
    """The vector that starts at an index. All of it must lie in the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments), align=4)

    return _Vector(array.dtype)(array, types.int64), generate


@intrinsic
def spread(context: Any, array: Any, index: Any) -> Any:
    """One entry of an array, in all lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return _repeated(builder, builder.load(builder.gep(data, arguments[1:])), signature.return_type.lanes)

    return _Vector(array.dtype)(array, types.int64), generate


@intrinsic
def put(context: Any, array: Any, index: Any, vector: Any) -> Any:
    """Store a vector from an index on. All of it must lie in the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return types.void(array, types.int64, vector), generate


@intrinsic
def _joined(context: Any, a: Any, b: Any, count: Any) -> Any:
    """The first `count` lanes of a, and the others of b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        limit = _repeated(builder, builder.trunc(arguments[2], _WORD), a.lanes)
        return builder.select(builder.icmp_signed("<", limit.type(list(range(a.lanes))), limit), *arguments[:2])

    return a(a, b, types.int64), generate


@intrinsic
def _lane(context: Any, vector: Any, index: Any) -> Any:
    return vector.real(vector, types.int64), lambda _, builder, __, arguments: builder.extract_element(*arguments)


def _reordering(order: Callable[[int, int], int]) -> Any:
    """Lane i of the result is lane order(i, lanes) of two vectors in a row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count = signature.return_type.lanes
        return _picked(builder, arguments[0], arguments[1], [order(i, count) for i in range(count)])

    return intrinsic(lambda context, a, b: (a(a, b), generate))


evens = _reordering(lambda i, count: 2 * i)
zip_first = _reordering(lambda i, count: i // 2 + i % 2 * count)
zip_second = _reordering(lambda i, count: (i + count) // 2 + i % 2 * count)


def _arithmetic(symbol: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))

    operation = intrinsic(lambda context, a, b: (a(a, b), generate))
    overload(symbol)(lambda a, b: (lambda a, b: operation(a, b)) if isinstance(a, _Vector) and a == b else None)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.iadd, "fadd")
_arithmetic(operator.mul, "fmul")


@inline
def put_some(array: RealOut, index: int, vector: Any, count: int, adds: bool) -> None:
    """Store up to `count` lanes, or add them to what is there. Only those need lie in the array."""
    if count >= lanes(array):
        put(array, index, at(array, index) + vector if adds else vector)
    elif index + lanes(array) <= len(array):
        old = at(array, index)
        put(array, index, _joined(old + vector if adds else vector, old, count))
    else:
        for i in range(count):
            array[index + i] = _lane(vector, i) + (array[index + i] if adds else 0)


@inline
def copy_over(target: RealOut, to: int, source: RealIn, start: int, count: int) -> None:
    """Copy `count` numbers. Up to a vector after them may be overwritten too."""
    step = lanes(source)
    whole = count if start + count + step <= len(source) else count - count % step
    for i in range(0, whole, step):
        put(target, to + i, at(source, start + i))
    for i in range(whole, count):
        target[to + i] = source[start + i]
