"""The files of a run directory: which are ours, and who may write them. Used by one rank."""

import errno
import fcntl
import logging
import os
import re
import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import IO
from weakref import WeakValueDictionary

from parpme.errors import InputError
from parpme.io.snapshot import is_snapshot
from parpme.io.text import MARK, writing

_OWN = re.compile(
    r"\.?(case\.toml|history\.csv|summary\.json|run\.xdmf|table_[0-9a-f]{16}\.csv|mark_[0-9a-f]{16}(?=\.partial)"
    r"|(solution(_exact|_error|_u|_liquid|_material)?|phi)\.(png|pdf|svg|gif)"
    r"|(history|monitors)\.(png|pdf|svg))(\.partial)?"
)
_NUMBERED = re.compile(r"\.?\d{6,}\.h5(\.partial|\.damaged)?")
log = logging.getLogger("parpme")


# The claims of this process, by its id (a forked child inherits the table) and the directory's real path.
_claims: "WeakValueDictionary[tuple[int, Path], Directory]" = WeakValueDictionary()


class Directory:
    """A run directory.

    A claim that this process has left open, as a notebook does when a cell runs again, yields to a new one.

    Attributes
    ----------
    rows
        history.csv, while it is open for appending.
    is_busy
        Set while a time loop is at work here. Then the claim does not yield.
    has_yielded
        Whether a later claim has taken over.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.case, self.history = path / "case.toml", path / "history.csv"
        self.summary, self.xdmf = path / "summary.json", path / "run.xdmf"
        self._lock: IO[str] | None = None
        self.rows: IO[str] | None = None
        self._is_new = self.is_busy = self.has_yielded = False
        self._thread = threading.current_thread()

    def snapshot(self, index: int) -> Path:
        """The file for an output time."""
        return self.path / "snapshots" / f"{index:06d}.h5"

    def checkpoint(self, step: int) -> Path:
        """The file for a state between output times."""
        return self.path / "checkpoints" / f"{step:010d}.h5"

    def listing(self, folder: str) -> list[Path]:
        """The "snapshots" or "checkpoints", oldest first."""
        found = (path for path in (self.path / folder).glob("*.h5") if re.fullmatch(r"\d{6,}", path.stem))
        return sorted(found, key=lambda path: int(path.stem))

    def own_files(self) -> list[Path]:
        """Every file with a name that parpme writes; case.toml comes last."""
        numbered = [p for folder in ("snapshots", "checkpoints") for p in (self.path / folder).glob("*")]
        found = [p for p in numbered if _NUMBERED.fullmatch(p.name)]
        return found + sorted((p for p in self.path.iterdir() if _OWN.fullmatch(p.name)), key=self.case.__eq__)

    def claim(self, reuse: bool) -> None:
        """Take the lock, and refuse a directory with results unless they are ours to `reuse`."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Name a directory for the output.")
        with writing(self.path):
            self._is_new = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            self._take_lock()
            present = [path for path in self.own_files() if path.suffix != ".partial"]
            ours = self.case.is_file() and self.case.read_bytes().startswith(MARK.encode())
        if present and not ours and (self.case.exists() or not any(map(is_snapshot, self.listing("snapshots")))):
            raise InputError(
                f"{present[-1]} is not from a run, and would be replaced. Choose another output directory."
            )
        if present and not reuse:
            raise InputError(
                f"{self.path} holds an earlier run. Add --resume or --overwrite, or choose another --output."
            )

    def _take_lock(self) -> None:
        """The system drops this lock when its holder dies, however that happens."""
        earlier = _claims.get((os.getpid(), self.path.resolve()))
        if earlier and earlier._lock and earlier._is_idle() and earlier._has_lock_file():
            # A copy of the descriptor shares the lock, so no other job can slip in between.
            self._lock = os.fdopen(os.dup(earlier._lock.fileno()), "a")
            return None
        self._lock = (self.path / ".lock").open("a")
        deadline = time.monotonic() + 3  # The ranks of a job that was just killed may linger a moment.
        while True:
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    return log.warning(f"{self.path} cannot be locked. See that no other job writes to it.")
                if time.monotonic() > deadline:
                    self._is_new = False
                    raise InputError(
                        f"another job is writing to {self.path}. Wait for it, or choose another --output."
                    ) from None
                time.sleep(0.1)

    def _is_idle(self) -> bool:
        return not self.is_busy and (self._thread is threading.current_thread() or not self._thread.is_alive())

    def _has_lock_file(self) -> bool:
        """Whether the lock that we hold is on the file that a new job would lock."""
        try:
            return bool(self._lock and os.path.samestat(os.fstat(self._lock.fileno()), (self.path / ".lock").stat()))
        except OSError:
            return False

    def take_over(self) -> None:
        """End an earlier claim of this process. Until now, a refusal of the new run has left it as it was."""
        key = os.getpid(), self.path.resolve()
        if earlier := _claims.get(key):
            earlier.has_yielded = True
            earlier.release()
        _claims[key] = self

    def is_lost(self) -> bool:
        """Whether another run writes here now: it took over, or it began after the directory had been deleted."""
        return self.has_yielded or ((self.path / ".lock").exists() and not self._has_lock_file())

    def clear(self) -> None:
        """Delete our files. Should this be cut short, what is left is the start of the old run."""
        for path in [self.summary, *self.listing("checkpoints")[::-1], *self.listing("snapshots")[::-1]]:
            path.unlink(missing_ok=True)
        for path in self.own_files():
            path.unlink()

    def cut_history(self, step: int) -> bool:
        """Drop the rows after a step, and any half-written one. Returns whether that step's row is there."""
        size, last = 0, -1
        with self.history.open("ab+") as file:
            file.seek(0)
            for line in file:
                first = line.partition(b",")[0]
                if not line.endswith(b"\n") or (first.isdigit() and int(first) > step):
                    break
                if not (first.isdigit() if size else first == b"step"):  # Someone has edited it.
                    shutil.copy(self.history, self.history.with_suffix(".edited.csv"))
                    break
                size, last = size + len(line), int(first) if first.isdigit() else last
            file.truncate(size)
        return last == step

    def release(self) -> None:
        """Give up the lock. A directory that was made for nothing is removed."""
        if self.rows:
            with suppress(OSError):
                self.rows.close()
            self.rows = None
        if self._lock:
            with suppress(OSError):
                if self._is_new and not self.has_yielded and os.listdir(self.path) == [".lock"]:  # noqa: PTH208
                    (self.path / ".lock").unlink()
                    self.path.rmdir()
            self._lock.close()
            self._lock = None
