"""The ranks that solve one problem: their reductions, and how they fail together."""

import functools
import pickle
import sys
import time
import traceback
import zlib
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from parpme.distributed.runtime import (
    MPI,
    PETSc,
    cause_of,
    check_installation,
    default_world,
    is_shared,
    mark_shared,
)
from parpme.distributed.timing import COMMUNICATION
from parpme.errors import InputError, RunError, describe

T = TypeVar("T")
PATIENCE = 5.0
"""Seconds that a failed rank waits for the others to notice, before it aborts them."""

_KEY = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, ours: ours.free())


def _combine(theirs: Any, mine: Any, record: Any) -> None:
    """The operation of `reduce`, on a record that begins with its count of maxima. It is too short for NumPy."""
    a, b = memoryview(theirs).cast("d"), memoryview(mine).cast("d")
    count = int(a[0])
    for i, value in enumerate(a):
        if i > count:
            b[i] += value
        elif value > b[i] or value != value:
            b[i] = value


_COMBINE = MPI.Op.Create(_combine, commute=True)


@functools.cache
def _record(length: int) -> Any:
    """So many numbers as one item, which MPI then cannot cut in parts."""
    return MPI.DOUBLE.Create_contiguous(length).Commit()


@dataclass
class Rider:
    """A question that reductions take along. The `answer` is whether any rank said yes, the last time."""

    ask: Callable[[], bool]
    answer: bool = False


class Communicator:
    """Private copies of a communicator, so that our messages never meet the user's. It is both `mpi` and `petsc`."""

    def __init__(self, comm: Any) -> None:
        self.mpi, self._alarm = comm.Dup(), comm.Dup()
        self.petsc = PETSc.Comm(self.mpi)
        self.rank: int = comm.rank
        self.size: int = comm.size
        self._postponed: Exception | None = None
        self._rider: Rider | None = None
        self._alike: Any = None

    @staticmethod
    def of(comm: Any = None) -> "Communicator":
        """Ours for an mpi4py or PETSc communicator, by default PETSc's world. It lives as long as that."""
        check_installation()
        comm = default_world() if comm is None else comm.tompi4py() if hasattr(comm, "tompi4py") else comm
        if comm in (MPI.COMM_WORLD, MPI.COMM_SELF):  # Their attributes would be deleted after Python has gone.
            if comm.name not in _lasting:
                _lasting[comm.name] = Communicator(comm)
            return _lasting[comm.name]
        if comm.Get_attr(_KEY) is None:
            comm.Set_attr(_KEY, Communicator(comm))
        return comm.Get_attr(_KEY)

    def free(self) -> None:
        """Release the communicators."""
        self.mpi.Free()
        self._alarm.Free()
        if self._alike is not None:
            self._alike.Free()

    def alike(self, kind: str) -> Any:
        """The mpi4py communicator of the ranks with the same kind of processor."""
        if self._alike is None:
            self._alike = self.mpi.Split(zlib.crc32(kind.encode()) // 2, self.rank)
        return self._alike

    def _reduce(self, values: T, operation: Any) -> T:
        if self.size > 1:
            with COMMUNICATION:
                self.mpi.Allreduce(MPI.IN_PLACE, [values, MPI.DOUBLE], operation)
        return values

    def sum(self, *values: float) -> list[float]:
        """Each value summed over the ranks."""
        return self._reduce(array("d", values), MPI.SUM).tolist()

    def max(self, *values: float) -> list[float]:
        """The largest of each value over the ranks."""
        return self._reduce(array("d", values), MPI.MAX).tolist()

    def reduce(self, *, maxima: Sequence[float] = (), sums: Sequence[float] = ()) -> tuple[list[float], list[float]]:
        """Some maxima and some sums, in one message. It takes any rider along, and raises a postponed error."""
        if self.size == 1:
            return [*map(float, maxima)], [*map(float, sums)]
        rider, count = self._rider, len(maxima)
        record = array("d", [2 + count, self._postponed is not None, bool(rider and rider.ask()), *maxima, *sums])
        with COMMUNICATION:
            self.mpi.Allreduce(MPI.IN_PLACE, [record, 1, _record(len(record))], _COMBINE)
        if rider:
            rider.answer = bool(record[2])
        if record[1]:
            error, self._postponed = self._postponed, None
            with self.sharing_errors():
                if error:
                    raise error
        return record[3 : 3 + count].tolist(), record[3 + count :].tolist()

    @contextmanager
    def carrying(self, rider: Rider) -> Iterator[None]:
        """Let `reduce` take a rider along."""
        self._rider = rider
        try:
            yield
        finally:
            self._rider = None

    @contextmanager
    def postponing_errors(self) -> Iterator[None]:
        """For work that sends nothing: if a rank raises inside, it goes on, and all raise in the next `reduce`."""
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            self._postponed = self._postponed or error

    def sum_array(self, values: np.ndarray) -> np.ndarray:
        """An array summed over the ranks."""
        return self._reduce(np.array(values, dtype=float), MPI.SUM)

    def on_node(self, value: T) -> list[T]:
        """The values of all the ranks on this rank's node."""
        node = self.mpi.Split_type(MPI.COMM_TYPE_SHARED)
        values = node.allgather(value)
        node.Free()
        return values

    def on_root(self, action: Callable[[], T]) -> T:
        """Run an action on rank 0; all ranks get its result, or its error."""
        with self.sharing_errors():
            result = action() if self.rank == 0 else None
        return self.mpi.bcast(result)

    def sharing_errors(self, likely: bool = True) -> AbstractContextManager[None]:
        """If any rank raises inside, all ranks raise. An error that is not `likely` aborts them instead."""
        return _SharingErrors(self, likely)

    def hear_of_errors(self) -> None:
        """Raise the error that another rank shares, if there is one."""
        if (first := self._first_failed(None)) < self.size:
            copy, self._postponed = pickle.loads(self._alarm.bcast(None, first)), None
            mark_shared(copy)
            raise copy

    def share(self, error: BaseException) -> None:
        """Tell the others of an error. If they are stuck waiting for this rank, end the program."""
        self._postponed = None  # It belongs to the work that has now failed.
        if self.size > 1 and not is_shared(error):
            first = self._first_failed(error)
            self._alarm.bcast(self._portable(error) if first == self.rank else None, first)
            mark_shared(error)

    def _first_failed(self, error: BaseException | None) -> int:
        if self.size == 1:
            return 1
        first = array("i", [self.size if error is None else self.rank])
        request = self._alarm.Iallreduce(MPI.IN_PLACE, [first, MPI.INT], MPI.MIN)
        if error is not None:
            # Staggered, so that of several failed ranks only the first gets to speak.
            deadline = time.monotonic() + PATIENCE + np.log1p(self.rank)
            while not request.Test():
                if time.monotonic() > deadline:
                    print(f"error on rank {self.rank}: {describe(error)}", file=sys.stderr, flush=True)
                    MPI.COMM_WORLD.Abort(2 if isinstance(error, InputError) else 1)
                time.sleep(1e-3)
        request.Wait()
        return first[0]

    def _portable(self, error: BaseException) -> bytes:
        error = cause_of(error)
        try:
            copy = pickle.loads(pickle.dumps(error))
        except Exception:
            copy = RunError(f"{type(error).__name__}: {error}")
        if not isinstance(error, InputError | RunError):
            copy.add_note(f"Raised on rank {self.rank} at:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return pickle.dumps(copy)


class _SharingErrors:
    """`Communicator.sharing_errors`. Steps enter it many times, and a generator would take five times as long."""

    def __init__(self, comm: Communicator, is_likely: bool) -> None:
        self._comm, self._is_likely = comm, is_likely

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is None:
            if self._is_likely:
                self._comm.hear_of_errors()
            return
        # An exception that has passed through PETSc, such as KeyboardInterrupt, is to come out as itself.
        cause = cause_of(error)
        if is_shared(error):
            mark_shared(cause)
        self._comm.share(cause)
        if cause is not error:
            error.__cause__ = None  # Or the two would form a cycle, which keeps PETSc's objects alive.
            try:
                raise cause from None
            finally:
                del cause


_lasting: dict[str, Communicator] = {}
