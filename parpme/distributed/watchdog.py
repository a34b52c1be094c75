"""End a job that hangs, soon after its wall time.

A rank that waits for a dead link may hold Python's lock for ever. So the watch is kept by compiled code, in a thread.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numba import types

from parpme.distributed import pulse
from parpme.distributed.communicator import Communicator
from parpme.distributed.jit import In, Kernel, load
from parpme.distributed.runtime import MPI
from parpme.stopping import StopRequest

GRACE = 15.0
"""Seconds after the wall time, and after the last sign of life; or 1% of the wall time, if that is more."""
MESSAGE = (
    "parpme: error: the wall time is over, and the job has stood still for {grace:.0f} s: a rank, a link or the file "
    "system may have failed. Aborting. Continue from the last saved state with --resume.\n"
)
_now = types.ExternalFunction("time", types.int64(types.intp))
_sleep = types.ExternalFunction("usleep", types.int32(types.uint32))
_write = types.ExternalFunction("write", types.intp(types.int32, types.uintp, types.uintp))
_exit = types.ExternalFunction("_exit", types.void(types.int32))


@contextmanager
def watching(stop: StopRequest, comm: Communicator) -> Iterator[None]:
    """Keep the watch on this rank, if there is a wall time. Collective."""
    if stop.wall_time is None:
        yield
        return
    load(comm, _watch)
    # Rank 0 goes first, so that its message is the only one if it can reach the others.
    grace = max(GRACE, stop.wall_time / 100)
    text, deadline = np.frombuffer(MESSAGE.format(grace=grace).encode(), np.uint8), np.zeros(1)
    deadline[0] = time.time() + stop.seconds_left
    arguments = deadline, pulse.excused_until, grace + 3 * (MPI.COMM_WORLD.rank > 0), text.ctypes.data, len(text)
    thread = threading.Thread(target=_watch.compile(), args=arguments, daemon=True)
    pulse.beat()
    thread.start()
    try:
        yield
    finally:
        deadline[0] = math.inf
        thread.join()


@Kernel
def _watch(deadline: In, excused_until: In, grace: float, text: int, length: int) -> None:
    """Return when the deadline is made infinite; or, a `grace` after both times, print a text and end the process."""
    while deadline[0] < math.inf:
        if _now(0) > max(deadline[0], excused_until[0]) + grace:
            _write(2, text, length)
            _exit(1)
        _sleep(20_000)
