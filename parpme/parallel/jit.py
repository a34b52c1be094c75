"""Compile kernels with Numba, once, and keep them on disk."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from parpme.parallel.team import Team

# A kernel's annotations are its one compiled signature.
In = Annotated[np.ndarray, types.Array(types.float64, 1, "C", readonly=True)]
Out = Annotated[np.ndarray, types.float64[::1]]
Indices = Annotated[np.ndarray, types.Array(types.int64, 1, "C", readonly=True)]
Triple = Annotated[tuple[int, ...], types.UniTuple(types.int64, 3)]
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

# Sums may be reordered, which lets them vectorise; NaN and infinity keep their meaning.
# Kernels allocate nothing, so they can do without reference counts, which cost a third of the time.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "_nrt": False}

NOTHING = np.zeros(0)
"""Stands for an array that a kernel is not to use."""

unsigned = np.uint64
"""Kernels index with these: a signed index is tested for being negative, which stops vectorisation."""

inline = numba.njit(inline="always", **_OPTIONS)


class Kernel:
    """A function that `load` turns into machine code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    def compile(self) -> None:
        """Take the code from Numba's cache, or make it."""
        if self._compiled is not None:
            return
        hints = [parameter.annotation for parameter in inspect.signature(self._function).parameters.values()]
        signature = tuple(_SCALARS[hint] if hint in (int, float, bool) else hint.__metadata__[0] for hint in hints)
        try:
            self._compiled = numba.njit([signature], cache=True, **_OPTIONS)(self._function)
        except Exception:  # No writable cache, or a damaged one. A fault in the kernel is raised again below.
            self._compiled = numba.njit([signature], **_OPTIONS)(self._function)


def load(team: Team, *kernels: Kernel) -> None:
    """Make kernels ready. Rank 0 goes first, so that it alone writes to a shared cache."""
    for turn in (True, False):
        with team.together():
            for kernel in kernels if (team.rank == 0) == turn else ():
                kernel.compile()


def _vectorisable(name: str) -> Any:
    """LLVM's own min or max: it vectorises reductions over these, but not over Numba's."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = builder.module.declare_intrinsic(name, [double], ir.FunctionType(double, [double, double]))
        return builder.call(function, arguments, fastmath=("fast",))

    return intrinsic(lambda context, a, b: (types.float64(types.float64, types.float64), generate))


smaller, larger = _vectorisable("llvm.minnum"), _vectorisable("llvm.maxnum")


@intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array[index]`, which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        address = builder.bitcast(builder.gep(data, [arguments[1]]), byte)
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind), [address, word(0), word(2), word(1)]
        )
        return context.get_dummy_value()

    return types.void(array, types.int64), generate
