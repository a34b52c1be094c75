"""Work out once what follows from a signal that does not vary."""

from collections.abc import Callable
from typing import Generic, TypeVar

from parpme.distributed.communicator import Communicator
from parpme.model.captured import digest
from parpme.model.signal import Signal

T = TypeVar("T")
MOST_CAPTURED = 2**22
"""The most bytes that are compared in each step, which takes some milliseconds. More are taken to have changed."""


class Kept(Generic[T]):
    """The result of some collective work with a signal, which is done again only if that may give another.

    Between steps a program may change what a Python function captures, as a thermostat changes a heater's power.
    """

    def __init__(self, signal: Signal, comm: Communicator) -> None:
        self._signal, self._comm = signal, comm
        self._last: tuple[T, bytes | None] | None = None

    def get(self, work: Callable[[], T]) -> T:
        """What the work gives now. Collective."""
        if self._signal.varies:
            return work()
        if self._last is None or self._has_changed(self._last[1]):
            self._last = work(), self._digest()
        return self._last[0]

    def _digest(self) -> bytes | None:
        return None if self._signal.is_fixed else digest(self._signal.given, MOST_CAPTURED)

    def _has_changed(self, before: bytes | None) -> bool:
        return not self._signal.is_fixed and bool(self._comm.max(before is None or self._digest() != before)[0])
