"""Where the time goes, and how much is sent. The sections are also PETSc log events."""

import functools
from time import perf_counter
from typing import Any

from parpme.distributed import pulse
from parpme.distributed.runtime import PETSc

seconds = dict.fromkeys(("operator", "communication", "solver", "output"), 0.0)
"""Time in each section, not counting the sections inside it."""

traffic = {"bytes": 0, "messages": 0}
"""What this rank has sent to others in halo exchanges and transposes."""

work = {"cells": 0}
"""How many cells this rank's operators have been applied to, not counting those that were skipped."""

_open: list["Section"] = []


class Section:
    """A context manager that times a kind of work."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._since = 0.0

    @functools.cached_property
    def _event(self) -> Any:
        return PETSc.Log.Event(f"PME{self._name.title()}")

    def __enter__(self) -> None:
        now = perf_counter()
        if _open:
            _open[-1]._settle(now)
        pulse.beat()
        _open.append(self)
        self._since = now
        self._event.begin()

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        self._event.end()
        _open.pop()._settle(now := perf_counter())
        if _open:
            _open[-1]._since = now

    def _settle(self, now: float) -> None:
        seconds[self._name] += now - self._since


def count_message(size: int) -> None:
    """Record a message of that many bytes."""
    traffic["bytes"] += int(size)
    traffic["messages"] += int(size > 0)


def count_cells(count: int) -> None:
    """Record an application of an operator to that many cells."""
    work["cells"] += count


OPERATOR, COMMUNICATION, SOLVER, OUTPUT = (Section(name) for name in seconds)
