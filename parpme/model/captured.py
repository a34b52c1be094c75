"""What a Python function's values can depend on: the arguments that its code reads, and the objects that it captures.

Only plain functions are seen through, and only while all that they reach is data, other such functions, or the
numerical libraries. Of methods, partials, callable objects and the like nothing is claimed.
"""

import builtins
import dis
import functools
import hashlib
import math
import pickle
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = {"builtins", "types", "copyreg", "pickle", "math", "numpy", "scipy"}
"""Their functions depend on their arguments alone, but for the `_IMPURE` ones."""
_IMPURE = {
    *("eval", "exec", "locals", "vars", "globals", "breakpoint", "__import__", "open", "input"),
    *("random", "rvs", "load", "loadtxt", "genfromtxt", "fromfile", "memmap", "io"),
}
_OBJECT_BYTES = 1000
"""About how many bytes are hashed in the time that it takes to visit one object."""


def ignores(function: Any, position: int) -> bool:
    """Whether a function's values are sure not to depend on the argument in this position."""
    if not isinstance(function, FunctionType) or position >= function.__code__.co_argcount:
        return False
    code = function.__code__
    name = code.co_varnames[position]
    for step in dis.get_instructions(code):
        if "LOAD_FAST" in step.opname and name in (step.argval if isinstance(step.argval, tuple) else [step.argval]):
            return False
    return name not in code.co_cellvars and digest(function) is not None


def digest(function: Any, most_bytes: float = math.inf) -> bytes | None:
    """A hash of all that a function captures. None if that cannot be told, or is too much."""
    hasher = _Hasher(most_bytes)
    try:
        _Walker(hasher).dump(function)
    except Exception:  # Objects refuse to be pickled in many ways.
        return None
    return hasher.hash.digest()


@functools.lru_cache(256)
def _global_names(code: CodeType) -> list[str]:
    """The names that some code looks up, with the functions and comprehensions within it."""
    steps = list(dis.get_instructions(code))
    if _IMPURE & {*code.co_names} or any(step.opname == "IMPORT_NAME" for step in steps):
        raise pickle.PicklingError
    inner = (name for part in code.co_consts if isinstance(part, CodeType) for name in _global_names(part))
    return [*(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")), *inner]


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES and not _IMPURE & {*(module or "").split(".")}


class _Hasher:
    """A file that keeps only the hash of what is written, up to some size."""

    def __init__(self, room: float) -> None:
        self.hash, self._room = hashlib.sha1(usedforsecurity=False), room

    def spend(self, size: int) -> None:
        self._room -= size
        if self._room < 0:
            raise pickle.PicklingError

    def write(self, data: Any) -> None:
        self.spend(memoryview(data).nbytes)
        self.hash.update(data.raw() if isinstance(data, pickle.PickleBuffer) else data)


class _Walker(pickle.Pickler):
    """Pickles a user's function as what it captures, and refuses whatever may hide some state."""

    def __init__(self, hasher: _Hasher) -> None:
        super().__init__(hasher, protocol=5)
        self._hasher, self._seen = hasher, set[int]()

    def persistent_id(self, item: Any) -> Any:
        self._hasher.spend(_OBJECT_BYTES)
        if isinstance(item, FunctionType) and not _is_library(item.__globals__.get("__name__")):
            return self._captured_by(item)
        if isinstance(item, np.ufunc) and item.__name__.isidentifier():  # Pickle would search all modules for it.
            return item.__name__
        if isinstance(item, ModuleType):
            module = item.__name__
        elif isinstance(item, type) or (isinstance(item, BuiltinFunctionType) and item.__module__):
            module = item.__module__
        else:
            module = type(item).__module__
        if not _is_library(module) or (callable(item) and getattr(item, "__name__", "") in _IMPURE):
            raise pickle.PicklingError
        return module if isinstance(item, ModuleType) else None

    def _captured_by(self, function: FunctionType) -> tuple[Any, ...]:
        if id(function) in self._seen:
            return (id(function),)
        self._seen.add(id(function))
        scope, code = function.__globals__, function.__code__
        named = [scope[name] if name in scope else getattr(builtins, name) for name in _global_names(code)]
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        return hash(code), named, cells, function.__defaults__, function.__kwdefaults__, vars(function)
