"""The warnings of `notices.warn`, brought together from all ranks."""

from collections.abc import Iterable
from contextlib import AbstractContextManager

from parpme import notices
from parpme.distributed.communicator import Communicator
from parpme.run.wording import Wording


class WarningLog:
    """A run's warnings. They are kept as they were raised, and reworded only when shown.

    Attributes
    ----------
    found
        Those that this rank knows of.
    """

    def __init__(self, comm: Communicator, wording: Wording | None = None) -> None:
        self._comm, self.wording = comm, wording or Wording()
        self.found: list[str] = []
        self._told: set[str] = set()

    def collecting(self) -> AbstractContextManager[None]:
        """Keep the warnings that this rank raises inside."""
        return notices.collecting(self.found)

    def recall(self, texts: Iterable[str]) -> None:
        """Put the warnings of an earlier job first."""
        self.found[:] = dict.fromkeys([*texts, *self.found])

    def gather(self) -> list[str]:
        """The warnings of all ranks, once each and in the same order everywhere. Collective."""
        return list(dict.fromkeys(text for found in self._comm.mpi.allgather(self.found) for text in found))

    def tell(self, texts: Iterable[str]) -> None:
        """On rank 0, log those that have not been logged."""
        for text in texts if self._comm.rank == 0 else ():
            if text not in self._told:
                self._told.add(text)
                notices.log.warning(self.wording(text))
