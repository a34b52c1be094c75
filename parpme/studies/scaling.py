"""Strong and weak scaling studies. This process starts no MPI itself; the processes that it launches do."""

import importlib
import json
import math
import multiprocessing
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from parpme import notices
from parpme.case.document import Document
from parpme.case.reader import Reader
from parpme.case.writer import case_text, describe
from parpme.errors import InputError, RunError
from parpme.io.text import write_text, writing
from parpme.launcher import shortcuts, start
from parpme.studies.slurm import Needs, SbatchOptions
from parpme.studies.tiling import copies_for, tiled

SECTIONS = ("operator", "communication", "solver", "output", "other")


def _answer(question: str, *arguments: Any) -> Any:
    start([], shortcuts())
    return getattr(importlib.import_module("parpme.studies.series"), question)(*arguments)


def _ask(question: str, *arguments: Any) -> Any:
    """Call a function of `series` in a process of its own. One that has started MPI can no longer launch runs."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_answer, question, *arguments).result()


class Study:
    """A case file and a run directory for each rank count, in one folder."""

    def __init__(self, document: Document, folder: Path, output: Path, ranks: Sequence[int], weak: bool) -> None:
        self._folder, self._output, self.ranks = folder, output.absolute(), sorted(set(ranks))
        case, fewest = Reader(document, folder).case(), self.ranks[0]
        self._documents = {n: tiled(case, copies_for(case, fewest, n)) if weak else describe(case) for n in self.ranks}
        if weak and (uneven := [n for n in self.ranks if n % fewest]):
            notices.warn(
                f"{uneven[0]} ranks get part of a copy of the case, which may hold more or less than its share of the "
                f"work. Use multiples of {fewest}."
            )
        # Which backend "auto" takes for a nonlocal operator depends on the size of the grid.
        may_differ = weak and not case.problem.operator.is_local
        if backend := may_differ and _ask("common_backend", self._documents, folder):
            notices.log.info(f'all runs take solver.backend = "{backend}", so that their times can be compared')
        for tables in self._documents.values():
            tables["output"]["picture"] = False
            tables["solver"]["backend"] = backend or case.solver.backend
        self._texts = {count: case_text(tables) for count, tables in self._documents.items()}
        self._cells = {count: tables["grid"]["cells"] for count, tables in self._documents.items()}

    def _path(self, count: int, ending: str) -> Path:
        return self._output / f"ranks_{count}{ending}"

    def missing(self, overwrite: bool) -> list[int]:
        """The rank counts that are to be run. Results for the same case are kept unless `overwrite`."""
        for count, text in self._texts.items():
            path = self._path(count, ".toml")
            if not overwrite and path.exists() and path.read_bytes() != text.encode(errors="backslashreplace"):
                raise InputError(
                    f"{self._output} holds a study of another case. Add --overwrite, or choose another --output."
                )
        return [count for count in self.ranks if overwrite or not self.summary(count)]

    def needs(
        self, counts: list[int], options: SbatchOptions, latency: float | None, bandwidth: float | None
    ) -> list[Needs]:
        """The needs of some runs as jobs, with these figures of the network if given. Refuses any that cannot start."""
        return _ask("needs_of", self._documents, self._folder, counts, options, latency, bandwidth) if counts else []

    def prepare(self, overwrite: bool) -> None:
        """Write the case files, and with `overwrite` forget earlier results."""
        with writing(self._output):
            self._output.mkdir(parents=True, exist_ok=True)
            for count, text in self._texts.items():
                if overwrite:
                    (self._path(count, "") / "summary.json").unlink(missing_ok=True)
                write_text(self._path(count, ".toml"), text)

    def summary(self, count: int) -> dict[str, Any] | None:
        """The summary of a run, if it has finished."""
        path = self._path(count, "") / "summary.json"
        found = json.loads(path.read_text()) if path.exists() else {}
        return found if found.get("status") == "finished" else None

    def _command(self, launcher: Sequence[str], count: int, options: Sequence[str]) -> list[str]:
        run = ["run", str(self._path(count, ".toml")), "--output", str(self._path(count, "")), "--overwrite"]
        return [*launcher, "-n", str(count), sys.executable, "-m", "parpme", *run, *options]

    def run(self, launcher: Sequence[str], count: int, options: Sequence[str]) -> None:
        """Carry out one run here. Its messages go to a log file."""
        log = self._path(count, ".log")
        with writing(log), log.open("w") as file:
            command = self._command(launcher, count, options)
            if shutil.which(command[0]) is None:
                raise InputError(f"there is no program {command[0]!r}. Check the name.", "--launcher")
            status = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file).returncode
        if status:
            last = log.read_text(errors="replace").strip().splitlines()[-5:]
            reason = next((line for line in last if line.startswith("parpme:")), " ".join(last))
            raise (InputError if status == 2 else RunError)(f"the run on {count} rank(s) failed (see {log}). {reason}")

    def write_job(self, launcher: Sequence[str], count: int, options: Sequence[str], directives: Sequence[str]) -> Path:
        """Write one run as a Slurm job, with these options of sbatch."""
        log = shlex.quote(str(self._path(count, ".log")))
        lines = [
            "#!/bin/bash",
            *(f"#SBATCH {d}" for d in directives),
            f"{shlex.join(self._command(launcher, count, options))} >{log} 2>&1",
        ]
        write_text(self._path(count, ".sbatch"), "\n".join(lines) + "\n")
        return self._path(count, ".sbatch")

    def rows(self) -> list[dict[str, Any]]:
        """A row for each finished run. Efficiency is cell steps a second and rank, relative to the first."""
        rows: list[dict[str, Any]] = []
        for count in self.ranks:
            if summary := self.summary(count):
                seconds = summary["seconds"]["stepping"]
                rate = math.prod(self._cells[count]) * summary["steps"] / seconds
                first = rows[0] if rows else {"cell_steps_per_second": rate, "ranks": count}
                speedup = rate / first["cell_steps_per_second"]
                rows.append(
                    {
                        "ranks": count,
                        "cells": "x".join(map(str, self._cells[count])),
                        "steps": summary["steps"],
                        "krylov": summary["krylov_iterations"],
                        "setup": summary["seconds"]["setup"],
                        "stepping": seconds,
                        **summary["profile"],
                        "cell_steps_per_second": rate,
                        "speedup": speedup,
                        "efficiency": speedup * first["ranks"] / count,
                        "peak_memory_bytes": summary["peak_memory_bytes"],
                        "oversubscribed": summary["oversubscribed"],
                        "imbalance": summary.get("imbalance", math.nan),
                    }
                )
        return rows
