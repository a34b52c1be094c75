"""How much memory this process has used, and how much its node has."""

import functools
import math
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parpme.errors import InputError, RunError


def _kilobytes(path: str, name: str) -> float | None:
    try:
        lines = Path(path).read_text().splitlines()
    except OSError:
        return None
    return next((1024.0 * int(line.split()[1]) for line in lines if line.startswith(name)), None)


def peak() -> float:
    """The most memory that this process has held."""
    # ru_maxrss starts at the parent's size, so it is only the fallback; it is in bytes where /proc is missing.
    return _kilobytes("/proc/self/status", "VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@functools.cache
def capacity() -> float:
    """The memory of this node, or the lower limit that a batch system or container has set."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else []:
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for folder in (group, *group.parents):
            for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                path = "/sys/fs/cgroup" / file
                if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                    limits.append(float(text))
    return min(limits)


def room_in_limits() -> tuple[float, str]:
    """How many more bytes this process may reserve, and the command that has set that limit."""
    rooms = [(math.inf, "")]
    for kind, used, name in (
        (resource.RLIMIT_AS, "VmSize", "ulimit -v"),
        (resource.RLIMIT_DATA, "VmData", "ulimit -d"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append((limit - (_kilobytes("/proc/self/status", used) or 0.0), name))
    return min(rooms)


@contextmanager
def explaining_shortage() -> Iterator[None]:
    """Turn a lack of memory into a message."""
    try:
        yield
    except MemoryError:
        limit = room_in_limits()[1] or "its limit"
        raise RunError(f"a rank has run out of memory. Use more ranks or fewer cells, or raise {limit}.") from None


def available() -> float:
    """The memory that a run may use on this node."""
    try:
        return float(os.environ.get("PARPME_MEMORY") or capacity())
    except ValueError:
        raise InputError("it is not a number. Give bytes, as 64e9.", "PARPME_MEMORY") from None
