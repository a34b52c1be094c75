"""Make sure that all ranks see the same files. Hosts may have disks of their own under the same names."""

import os
import secrets
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from parpme.distributed.communicator import Communicator
from parpme.errors import InputError, add_sentence
from parpme.io.text import writing

T = TypeVar("T")
PATIENCE = 5.0
"""Seconds that a network file system may take to show a new file."""
REMEDY = "Use a file system that all hosts share."


def _who(comm: Communicator) -> str:
    return f"rank {comm.rank} on {socket.gethostname()}"


def require_shared(comm: Communicator, folder: Path) -> None:
    """Refuse a directory of rank 0 that some rank cannot see or write. MPI-IO would hang on it."""
    if comm.size == 1:
        return

    def leave_mark() -> Path:
        with writing(folder):
            (mark := folder / f".mark_{secrets.token_hex(8)}.partial").touch()
        return mark

    name = comm.on_root(leave_mark).name
    try:
        with comm.sharing_errors():
            deadline = time.monotonic() + PATIENCE
            while not os.access(folder / name, os.W_OK):
                if time.monotonic() > deadline:
                    raise InputError(
                        f"{_who(comm)} cannot write to the {folder} that rank 0 sees. {REMEDY}", "--output"
                    )
                time.sleep(0.2)
                with suppress(OSError):  # Listing them makes NFS look again.
                    next(folder.parent.iterdir(), None)
                    next(folder.iterdir(), None)
    finally:
        if comm.rank == 0:
            (folder / name).unlink(missing_ok=True)


def read_alike(comm: Communicator, read: Callable[[], T], digests: Callable[[T], dict[str, object]]) -> T:
    """Read something on every rank, and refuse it unless all get the same `digests`, which go by their case keys."""
    if comm.size == 1:
        return read()
    failure, found = None, {}
    try:
        result = read()
        found = digests(result)
    except Exception as error:
        failure = error
    failed = comm.sum(failure is not None)[0]
    with comm.sharing_errors():
        if isinstance(failure, InputError) and failed < comm.size:
            add_sentence(failure, f"That is so for {_who(comm)}, but not for all ranks. {REMEDY}")
        if failure:
            raise failure
    first = comm.mpi.bcast(found)
    with comm.sharing_errors():
        for key in (key for key in first | found if first.get(key) != found.get(key)):
            raise InputError(f"{_who(comm)} does not find the same file as rank 0. {REMEDY}", key)
    return result
