"""What a job asks Slurm for. Nothing here starts MPI."""

import itertools
import math
import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from parpme.errors import InputError, format_bytes
from parpme.stopping import duration

MEBIBYTE = 2**20
"""Slurm's unit M."""
_SHORT_OPTIONS = {"-t": "--time", "-N": "--nodes", "-n": "--ntasks", "-c": "--cpus-per-task"}
_MEMORY_OPTIONS = ("--mem", "--mem-per-cpu", "--mem-per-gpu")
"""Slurm takes only one of these."""


@dataclass(frozen=True)
class JobMargins:
    """How much more a job asks for than it is expected to take. One that runs out of either is lost."""

    time_factor: float = 4.0
    """Runs have taken over twice the prediction, and a full node is slower than one core. The estimate of the error
    and further attempts at an accuracy come on top."""
    start: float = 600.0
    """Seconds for starting the ranks, compiling kernels and drawing up the operator."""
    per_cell: float = 2e-5
    """Seconds of set-up for each of a rank's cells. Averages of rough data have taken a third of that."""
    writing: float = 200e6
    """The bytes a second at which a busy file system still takes snapshots."""
    memory_factor: float = 1.25
    """Estimates have been short by up to a tenth, and MPI's buffers grow with the ranks."""


MARGINS = JobMargins()


class Needs(NamedTuple):
    """A run's largest rank's bytes and cells, the bytes that it writes, and its seconds of stepping.

    The seconds are None if they could not be predicted. They rest on a pilot that has `covered` a share of the run.
    """

    ranks: int
    memory: float
    cells: int
    output: float
    seconds: float | None
    covered: float = 1.0

    @property
    def minutes(self) -> int:
        """The time to ask for."""
        besides = MARGINS.start + MARGINS.per_cell * self.cells + self.output / MARGINS.writing
        return math.ceil((MARGINS.time_factor * (self.seconds or 0.0) + besides) / 60)


class SbatchOptions:
    """The user's own options for sbatch, which take the place of ours."""

    def __init__(self, options: Sequence[str]) -> None:
        if any(not option.startswith("-") or not option.isprintable() for option in options):
            raise InputError("give one sbatch option on one line, as --sbatch=--time=10.", "--sbatch")
        self._options, self._values = list(options), {}
        try:
            words = shlex.split(" ".join(options))
        except ValueError as error:
            raise InputError(f"{error}. Check the quotes.", "--sbatch") from None
        for word, following in itertools.pairwise([*words, ""]):
            if found := re.fullmatch(r"(--[\w-]+|-\w)=?(.*)", word):
                self._values[_SHORT_OPTIONS.get(found[1], found[1])] = found[2] or following

    def _number(self, name: str, pattern: str, example: str) -> re.Match[str] | None:
        if name in self._values and not (found := re.fullmatch(pattern, self._values[name], re.IGNORECASE)):
            raise InputError(f"cannot read {name}={self._values[name]}. Write it as {name}={example}.", "--sbatch")
        return found if name in self._values else None

    def _bytes(self, name: str) -> float:
        """The bytes that an option allows; Slurm takes 0 for all that there are."""
        size = self._number(name, r"(\d+)([KMGT]?)B?", "4G")
        if not (size and int(size[1])):
            return math.inf
        return int(size[1]) * 1024.0 ** (1 + "KMGT".index(size[2].upper() or "M"))

    @property
    def time_limit(self) -> float | None:
        """The seconds that they allow, if they say. A bare number is minutes, and 0 sets no limit."""
        if (text := self._values.get("--time")) is None:
            return None
        if text.lower() in ("infinite", "unlimited") or not text.strip("0:-"):
            return math.inf
        self._number("--time", r"(\d+-)?\d+(:\d\d?){0,2}", "01:30:00")
        return 60.0 * int(text) if text.isdecimal() else duration("--sbatch", text)

    def ranks_on_node(self, ranks: int) -> int | None:
        """The most of a job's ranks that they put on one node, if they say."""
        nodes = self._number("--nodes", r"([1-9]\d*)(?:-(\d+))?", "4")
        if (total := self._number("--ntasks", r"\d+", "64")) and int(total[0]) < ranks:
            raise InputError(f"{total[0]} tasks cannot run {ranks} ranks. Leave --ntasks out.", "--sbatch")
        if not (tasks := self._number("--ntasks-per-node", r"[1-9]\d*", "64")):
            return math.ceil(ranks / int(nodes[1])) if nodes else None
        if nodes and (room := int(nodes[2] or nodes[1]) * int(tasks[0])) < ranks:
            raise InputError(f"those nodes take {room} ranks. Ask for more, or leave --nodes out.", "--sbatch")
        return min(int(tasks[0]), ranks)

    def _memory(self, needs: Needs, node_memory: float) -> list[str]:
        """With --exclusive, Slurm multiplies --mem-per-cpu by all CPUs of a node, and rejects a job that exceeds it."""
        each, cpus = MARGINS.memory_factor * needs.memory, os.cpu_count() or 1
        given = self.ranks_on_node(needs.ranks)
        if any(name in self._values for name in _MEMORY_OPTIONS):
            cores = int((self._number("--cpus-per-task", r"\d+", "2") or "1")[0])
            allowed = min(self._bytes("--mem") / (given or 1), self._bytes("--mem-per-cpu") * cores)
            if allowed < needs.memory:
                raise InputError(
                    f"a rank needs about {format_bytes(needs.memory)}, and this allows it {format_bytes(allowed)}. "
                    "Ask for more, or leave the memory out.",
                    "--sbatch",
                )
            return []
        if given is None and each * cpus <= node_memory:
            return [f"--mem-per-cpu={math.ceil(each / MEBIBYTE)}M"]
        count = given or min(max(int(node_memory // each), 1), needs.ranks)
        size = math.ceil(each * count / MEBIBYTE) if each * count <= node_memory else 0  # That asks for all of it.
        return [f"--ntasks-per-node={count}"] * (given is None) + [f"--mem={size}M" if size else "--mem=0"]

    def for_job(self, needs: Needs, node_memory: float) -> list[str]:
        """All options of a job, on nodes that have so many bytes."""
        days, minutes = divmod(needs.minutes, 24 * 60)
        limit = [f"--time={days}-{minutes // 60:02}:{minutes % 60:02}:00"] * (self.time_limit is None)
        ours = [f"--job-name=parpme-{needs.ranks}", f"--ntasks={needs.ranks}", "--exclusive"]
        return [*ours, *limit, *self._memory(needs, node_memory), *self._options]
