"""Where compiled kernels are kept.

Numba's own cache passes over a folder that it cannot write to, as in a container, and lets all processes write to one
index. This one reads from any folder, and has files of their own for each kind of processor.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, registry


@functools.cache
def processor() -> str:
    """A digest of all that machine code depends on, but for its source."""
    target = registry.cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(repr((target, numba.__version__, sys.implementation.cache_tag)).encode()).hexdigest()[:8]


def features() -> list[str]:
    """The features of the processor that code is compiled for, as "+avx2"."""
    return registry.cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def _folders(function: Callable[..., Any]) -> list[Path]:
    """In the order in which they are tried. The one that NUMBA_CACHE_DIR names is the first to be written to."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (It does not raise.)
    named = [Path(folder, "parpme")] if (folder := os.environ.get("NUMBA_CACHE_DIR")) else []
    return [*named, Path(function.__code__.co_filename).parent / "__pycache__", Path(home, "numba", "parpme")]


class Store(caching.NullCache):
    """The cache of one compiled function, whose name tells its source.

    Attributes
    ----------
    code
        Its machine code, as it is stored. If that is given, no file is touched.
    """

    def __init__(self, function: Callable[..., Any], code: Any = None) -> None:
        name, self.code = f"{function.__qualname__}_{processor()}", code
        self._files = {folder: caching.IndexDataCacheFile(str(folder), name, None) for folder in _folders(function)}

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's request for the compiled function. None if it is not there, or damaged."""
        context.refresh()
        for file in self._files.values():
            with suppress(Exception):
                if code := self.code or file.load(None):
                    result, self.code = compiler.CompileResult._rebuild(context, *code), code
                    return result
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Numba's request to keep it. With no place to write to, it is compiled again next time."""
        self.code = result._reduce()
        for folder, file in self._files.items():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                file.flush()
                file.save(None, self.code)
                return
