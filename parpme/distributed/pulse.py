"""Signs of life, by which `watchdog` tells a slow rank from one that hangs."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

excused_until = np.zeros(1)
"""The time, in seconds since 1970, up to which this rank is known to be at work."""


def beat(expected: float = 0.0) -> None:
    """Say that this rank is at work, and is `expected` to be silent for so many seconds."""
    if (until := time.time() + expected) > excused_until[0]:
        excused_until[0] = until


@contextmanager
def excused() -> Iterator[None]:
    """For work of unknown length that says nothing meanwhile."""
    earlier, excused_until[0] = excused_until[0], math.inf
    try:
        yield
    finally:
        excused_until[0] = max(earlier, time.time())
