"""Strong and weak scaling studies. This process starts no MPI itself; the runs that it launches do."""

import copy
import json
import math
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from parpme.case.document import Document
from parpme.case.reader import Reader
from parpme.case.writer import case_text, describe
from parpme.errors import InputError, RunError
from parpme.io.fields import FieldFile
from parpme.io.text import write_text, writing

SECTIONS = ("operator", "communication", "solver", "output", "other")


def enlarged(document: Document, folder: Path, factor: float) -> Document:
    """The case in a box with `factor` times the cells, about the same middle and with the same h."""
    grid, stretch = Reader(document, folder).grid, [1.0]
    if factor == round(factor):  # Prime factors, each on the axis that has grown least, keep the counts exact.
        rest, primes, stretch = round(factor), [], [1.0] * grid.dimension
        for p in range(2, rest + 1):
            while rest % p == 0:
                primes.append(p)
                rest //= p
        for p in reversed(primes):
            stretch[stretch.index(min(stretch))] *= p
    else:
        stretch = [factor ** (1 / grid.dimension)] * grid.dimension
    cells = [round(n * s) for n, s in zip(grid.cells, reversed(stretch))]
    growth = [(new - old) * grid.h / 2 for new, old in zip(cells, grid.cells)]
    result = copy.deepcopy(document)
    result["grid"].update(
        cells=cells,
        lower=[a - g for a, g in zip(grid.lower, growth)],
        upper=[b + g for b, g in zip(grid.upper, growth)],
    )
    return result


class Study:
    """A case file and a run directory for each rank count, in one folder."""

    def __init__(self, document: Document, folder: Path, output: Path, ranks: Sequence[int], weak: bool) -> None:
        self._output, self.ranks = output.absolute(), sorted(set(ranks))
        if weak and isinstance(Reader(document, folder).case().problem.initial, FieldFile):
            raise InputError("a weak study enlarges the box. Give an expression or a solution.", "initial.file")
        self._texts, self._cells = {}, {}
        for count in self.ranks:
            case = Reader(enlarged(document, folder, count / self.ranks[0]) if weak else document, folder).case()
            tables = describe(case)
            tables["output"]["picture"] = False
            self._texts[count], self._cells[count] = case_text(tables), case.problem.grid.cells

    def _path(self, count: int, ending: str) -> Path:
        return self._output / f"ranks_{count}{ending}"

    def prepare(self, overwrite: bool) -> None:
        """Write the case files. Results for the same case are kept unless `overwrite`."""
        for count, text in self._texts.items():
            path = self._path(count, ".toml")
            if not overwrite and path.exists() and path.read_bytes() != text.encode(errors="backslashreplace"):
                raise InputError(
                    f"{self._output} holds a study of another case. Add --overwrite, or choose another --output."
                )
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
        """Write one run as a Slurm job."""
        if any(not directive.startswith("-") or not directive.isprintable() for directive in directives):
            raise InputError("give one sbatch option on one line, as --sbatch=--time=10.", "--sbatch")
        log = shlex.quote(str(self._path(count, ".log")))
        lines = [
            "#!/bin/bash",
            *(f"#SBATCH {d}" for d in (f"--job-name=parpme-{count}", f"--ntasks={count}", "--exclusive", *directives)),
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
