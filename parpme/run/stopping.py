"""Requests to stop: signals and the wall clock."""

import signal
import threading
import time
from types import FrameType
from typing import Any

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class StopRequest:
    """While entered, turns signals into a note that the time loop reads between steps."""

    def __init__(self, wall_time: float | None = None) -> None:
        self._deadline = None if wall_time is None else time.monotonic() + wall_time
        self._signalled: float | None = None
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                # Installed each time, as MPI and PETSc set handlers of their own when they start.
                self._earlier.setdefault(number, signal.signal(number, self._note))
        return self

    def __exit__(self, *error: object) -> None:
        while self._earlier:
            number, handler = self._earlier.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        # A launcher may pass one Ctrl-C on twice; a later one is the user insisting.
        if number == signal.SIGINT and self._signalled and time.monotonic() > self._signalled + 1:
            raise KeyboardInterrupt
        self._signalled = self._signalled or time.monotonic()

    def is_due(self, reserve: float) -> bool:
        """Whether a signal came, or less than `reserve` seconds of the wall time are left."""
        return bool(self._signalled) or (self._deadline is not None and time.monotonic() + reserve > self._deadline)
