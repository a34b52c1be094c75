"""Requests to stop: signals and the wall clock."""

import datetime
import math
import numbers
import re
import signal
import threading
import time
from types import FrameType
from typing import Any

from parpme.errors import InputError

_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


def duration(key: str, value: float | str) -> float:
    """Seconds from a number, from "1h30m", or from one of Slurm's forms that has a colon or a dash."""
    if not isinstance(value, str | datetime.time):  # TOML reads 01:30:00 as a time of day.
        if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 < float(value) < 1e12):
            raise InputError(f"{value!r} is not a duration. Give a positive one, as 30m.", key)
        return float(value)
    text, figure = str(value).lower().replace(" ", ""), r"(\d+\.?\d*|\.\d+)"
    part = figure + r"(d|h|m|s)(?:ays?|ours?|in(?:utes?)?|ec(?:onds?)?)?"
    for form in (r"(\d+)-(\d+)(?::(\d\d?))?(?::(\d\d?))?", r"()(?:(\d+):)?(\d+):(\d\d?)"):
        if clock := re.fullmatch(form, text):
            return duration(key, sum(int(n or 0) * unit for n, unit in zip(clock.groups(), _UNITS.values())))
    if re.fullmatch(figure, text):
        return duration(key, float(text))
    if re.fullmatch(f"(?:{part})+", text):
        return duration(key, sum(float(n) * _UNITS[unit] for n, unit in re.findall(part, text)))
    raise InputError(f"{value!r} is not a duration. Write it as 90s, 30m, 1h30m, 30:00 or 01:30:00.", key)


def _insists(first: float | None) -> bool:
    """A launcher may pass one Ctrl-C on twice; one that comes well after the `first` is the user insisting."""
    return first is not None and time.monotonic() > first + 1


class StopRequest:
    """Turns signals into a note that the time loop reads between steps."""

    def __init__(self, wall_time: float | None = None) -> None:
        self.wall_time, self._began = wall_time, time.monotonic()
        self._signalled: float | None = None
        self._earlier: dict[int, Any] = {}

    def listen(self) -> None:
        """Take over the signals. MPI and PETSc set handlers when they start, so call this again after that."""
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                self._earlier.setdefault(number, signal.signal(number, self._note))

    def release(self) -> None:
        """Give the signals back."""
        while self._earlier:
            number, handler = self._earlier.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and _insists(self._signalled):
            raise KeyboardInterrupt
        self._signalled = self._signalled or time.monotonic()

    @property
    def is_signalled(self) -> bool:
        """Whether a signal came."""
        return self._signalled is not None

    @property
    def seconds_left(self) -> float:
        """Of the wall time, if there is one."""
        return math.inf if self.wall_time is None else self._began + self.wall_time - time.monotonic()

    def is_late(self, reserve: float) -> bool:
        """Whether less than `reserve` seconds of the wall time are left."""
        return reserve > self.seconds_left


class HeldInterrupt:
    """A context in which Ctrl-C waits for `deliver`, unless the user insists.

    One that comes after `deliver` waits for the next. A handler other than Python's own is left in place.
    Changing the handler takes a tenth of a short step, so a loop over steps may hold it all the while.
    """

    def __init__(self) -> None:
        self._since: float | None = None
        self._is_holding, self._depth = False, 0

    def __enter__(self) -> None:
        if not self._depth:
            is_main = threading.current_thread() is threading.main_thread()
            self._is_holding = is_main and signal.getsignal(signal.SIGINT) in (signal.default_int_handler, self._note)
            if self._is_holding:
                signal.signal(signal.SIGINT, self._note)
        self._depth += 1

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._depth -= 1
        if self._is_holding and not self._depth:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if error is not None:  # The user has control again.
            self._since = None

    def _note(self, number: int, frame: FrameType | None) -> None:
        if _insists(self._since):
            raise KeyboardInterrupt
        self._since = self._since or time.monotonic()

    @property
    def is_pending(self) -> bool:
        """Whether one is being held back."""
        return self._since is not None

    def deliver(self) -> None:
        """Raise the KeyboardInterrupt that was held back, if any."""
        if self._since is not None:
            raise KeyboardInterrupt
