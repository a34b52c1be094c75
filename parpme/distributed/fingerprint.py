"""A digest of everything that a compiled kernel can depend on.

Numba's cache watches only the kernel's own file. But constants, records and inlined functions from other
files are baked into the code as well.
"""

import functools
import hashlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np


@functools.cache
def fingerprint(module: str) -> str:
    """A digest of the source and the constants of a module, and of all that it draws on in its package."""
    package, digest = module.partition(".")[0], hashlib.sha256()
    found, pending = {module}, [module]
    while pending:
        for value in vars(sys.modules[pending.pop()]).values():
            if (home := _home(value)).partition(".")[0] == package and home not in found and home in sys.modules:
                found.add(home)
                pending.append(home)
    for name in sorted(found):
        digest.update(_content(sys.modules[name]))
    return digest.hexdigest()[:12]


def _home(value: Any) -> str:
    """The module that defines a module, class or function, compiled or not."""
    return value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))


def _content(module: ModuleType) -> bytes:
    """The source of a module, and the values of its constants, which it may have imported and names in capitals."""
    source = Path(module.__file__).read_bytes() if module.__file__ else b""
    constants = [
        (name, value.tobytes() if isinstance(value, np.ndarray) else value)
        for name, value in sorted(vars(module).items())
        if _is_constant(value) and name.isupper()
    ]
    return source + repr(constants).encode()


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | complex | str | np.generic | np.ndarray)
