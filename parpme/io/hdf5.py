"""Open an HDF5 file for reading, whoever else has it open."""

import io
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

MOST_BYTES = 2**30
"""Asked of the system at a time."""


class _WholeReads(io.RawIOBase):
    """A stream whose reads are complete. One call to the system reads under 2 GiB, and h5py does not ask again."""

    def __init__(self, stream: io.FileIO) -> None:
        self._stream = stream

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        target, done = memoryview(buffer).cast("B"), 0
        while done < len(target) and (count := self._stream.readinto(target[done : done + MOST_BYTES])):
            done += count
        return done


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """The file.

    Given a name, HDF5 refuses a file that this process has open with other flags. Given a stream it knows of no
    other use, takes no lock, and leaves the system's errors to Python, which reports them with their number.
    The stream has no buffer, which would read far more than the short rows of a block.
    """
    with path.open("rb", buffering=0) as stream:
        try:
            file = h5py.File(_WholeReads(stream), "r")
        except BaseException as error:
            # The traceback holds HDF5's handle on the stream. If that outlives Python, HDF5 crashes as it exits.
            traceback.clear_frames(error.__traceback__)
            raise
        with file:
            yield file
