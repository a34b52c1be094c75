"""Compile kernels with Numba, once, and keep them on disk."""

import inspect
import operator
import pickle
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import serialize
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from parpme.distributed import pulse
from parpme.distributed.cache import Store, processor
from parpme.distributed.communicator import Communicator
from parpme.distributed.fingerprint import fingerprint

# A kernel's annotations are its one compiled signature.
In = Annotated[np.ndarray, types.Array(types.float64, 1, "C", readonly=True)]
Out = Annotated[np.ndarray, types.float64[::1]]
Indices = Annotated[np.ndarray, types.Array(types.int64, 1, "C", readonly=True)]
Flags = Annotated[np.ndarray, types.boolean[::1]]
Triple = Annotated[tuple[int, ...], types.UniTuple(types.int64, 3)]
# For the fields of a record, which is a NamedTuple. Its arrays must be writable, and its numbers of the exact type.
Floats = Out
Ints = Annotated[np.ndarray, types.int64[::1]]
# A kernel with these has a second signature, in single precision. The first such array chooses.
RealIn = Annotated[np.ndarray, lambda real: types.Array(real, 1, "C", readonly=True)]
RealOut = Annotated[np.ndarray, lambda real: real[::1]]
Real = Annotated[float, lambda real: real]
_PLAIN = {
    int: types.int64, float: types.float64, bool: types.boolean,
    NDArray[np.float64]: types.float64[::1], NDArray[np.int32]: types.int32[::1],
}  # fmt: skip

# Sums may be reordered, which lets them vectorise; NaN and infinity keep their meaning.
# Kernels allocate nothing, so they can do without reference counts, which cost a third of the time.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "_nrt": False}

NOTHING = np.zeros(0)
"""Stands for an array that a kernel is not to use."""

SINGLE: np.dtype = np.dtype(np.float32)
DOUBLE: np.dtype = np.dtype(np.float64)

unsigned = np.uint64
"""Kernels index with these: a signed index is tested for being negative, which stops vectorisation."""

inline = numba.njit(inline="always", **_OPTIONS)
routine = numba.njit(**_OPTIONS)
"""For a part of kernels that is too long to be compiled anew wherever it is called."""


def _numba_type(hint: Any, real: Any) -> Any:
    if hasattr(hint, "_fields"):
        return types.BaseTuple.from_types([_numba_type(field, real) for field in hint.__annotations__.values()], hint)
    if hint in _PLAIN:
        return _PLAIN[hint]
    kind = hint.__metadata__[0]
    return kind if isinstance(kind, types.Type) else kind(real)


class Kernel:
    """A function that becomes machine code when it is loaded or first called. It is called with keywords."""

    defined: ClassVar[list["Kernel"]] = []

    def __init__(self, function: Callable[..., Any]) -> None:
        Kernel.defined.append(self)
        self._function, self._name = function, function.__qualname__
        self._hints = {name: p.annotation for name, p in inspect.signature(function).parameters.items()}
        self._chooser = next((name for name, hint in self._hints.items() if hint in (RealIn, RealOut)), None)
        self._compiled: dict[np.dtype, Any] = {}
        # Numba takes twice as long over keywords.
        self._in_order: Any = operator.itemgetter(*self._hints) if len(self._hints) > 1 else dict.values

    def __call__(self, **arguments: Any) -> Any:
        dtype = arguments[self._chooser].dtype if self._chooser else DOUBLE
        return (self._compiled.get(dtype) or self.compile(dtype))(*self._in_order(arguments))

    def is_ready(self, dtype: np.dtype) -> bool:
        """Whether this process has it for a precision."""
        return (dtype if self._chooser else DOUBLE) in self._compiled

    def compile(self, dtype: np.dtype = DOUBLE, code: Any = None) -> Any:
        """The function for a precision: from another rank's `code`, from the cache, or newly made."""
        dtype = dtype if self._chooser else DOUBLE
        if dtype not in self._compiled:
            function = self._function
            # The cache's files are named after this, so code that was compiled from other sources is never found.
            function.__qualname__ = f"{self._name}_{dtype}_{fingerprint(function.__module__)}"
            compiled = numba.njit(nogil=True, **_OPTIONS)(function)
            compiled._cache = Store(function, code)
            with pulse.excused():
                compiled.compile(tuple(_numba_type(hint, numba.from_dtype(dtype)) for hint in self._hints.values()))
            compiled.disable_compile()
            self._compiled[dtype] = compiled
        return self._compiled[dtype]


def load(comm: Communicator, *kernels: Kernel, dtype: DTypeLike = DOUBLE) -> None:
    """Make kernels ready ahead of their use. One rank for each kind of processor finds them, and tells the others."""
    real = np.dtype(dtype)
    if not comm.max(not all(kernel.is_ready(real) for kernel in kernels))[0]:
        return
    alike, codes = comm.alike(processor()), None
    with pulse.excused(), comm.sharing_errors():
        if alike.rank == 0:
            codes = serialize.dumps([kernel.compile(real)._cache.code for kernel in kernels])
    if (codes := alike.bcast(codes)) and alike.rank:
        for kernel, code in zip(kernels, pickle.loads(codes)):
            kernel.compile(real, code)


def compile_all() -> None:
    """Fill the cache with all the kernels that have been imported."""
    for kernel in Kernel.defined:
        for dtype in (DOUBLE, SINGLE):
            kernel.compile(dtype)


def _vectorisable(name: str) -> Any:
    """LLVM's own min or max: it vectorises reductions over these, but not over Numba's."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = builder.module.declare_intrinsic(name, [double], ir.FunctionType(double, [double, double]))
        return builder.call(function, arguments, fastmath=("fast",))

    return intrinsic(lambda context, a, b: (types.float64(types.float64, types.float64), generate))


smaller, larger = _vectorisable("llvm.minnum"), _vectorisable("llvm.maxnum")


def _reinterpretation(old: Any, new: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(new))

    return intrinsic(lambda context, a: (new(old), generate))


bits_of, from_bits = _reinterpretation(types.float64, types.int64), _reinterpretation(types.int64, types.float64)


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
