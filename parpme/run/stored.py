"""Open a run directory. This needs neither MPI nor PETSc."""

import bisect
import json
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from parpme.case import tables
from parpme.case.reader import Reader
from parpme.errors import InputError, RunError
from parpme.io import snapshot
from parpme.io.directory import Directory, log
from parpme.io.tables import read_table


class Run:
    """The stored results of a run. `run[i]` is the whole field of snapshot i, indexed [x, y, z].

    Attributes
    ----------
    path, grid
        The directory and the grid.
    times
        The time of each snapshot.
    last_time
        How far `at` and `plot` reach: beyond the snapshots, if the run saved a later state as it stopped or failed.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self._directory = Directory(self.path)
        self._files: list[Path] = []
        self._times: list[float] = []
        for file in self._directory.listing("snapshots"):
            try:
                header = snapshot.read_header(file)
            except snapshot.Damaged as error:
                log.warning(error.as_skipped())
            else:
                self._files.append(file)
                self._times.append(header.state["time"])
        if not self._times:
            raise InputError(f"{self.path} has no snapshots. Name the output directory of a run.")
        self._case, self.grid, self.times = header.case, header.grid, np.array(self._times)
        self._add_checkpoint()
        self.last_time = self._times[-1]

    def _add_checkpoint(self) -> None:
        """Put the newest whole checkpoint after the snapshots, if it is later than they are."""
        for file in reversed(self._directory.listing("checkpoints")):
            try:
                time = snapshot.read_header(file).state["time"]
            except (InputError, RunError) as error:  # The snapshots are of use without it.
                if file.exists():  # A job that is running deletes its older checkpoints.
                    log.warning(error.as_skipped() if isinstance(error, snapshot.Damaged) else str(error))
                continue
            if time > self._times[-1]:
                self._files.append(file)
                self._times.append(time)
            return

    def __repr__(self) -> str:
        later = f", and the state at t = {self.last_time:g}" * (len(self._files) > len(self))
        return f"<Run in {self.path}: {len(self)} snapshots up to t = {self.times[-1]:g}{later}>"

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> np.ndarray:
        return snapshot.read_whole(self._files[range(len(self))[index]])

    def at(self, time: float) -> np.ndarray:
        """The field at any time, linearly interpolated between the stored states around it."""
        before, share = self._locate(time)
        first = snapshot.read_whole(self._files[before])
        return first if share == 0 else (1 - share) * first + share * snapshot.read_whole(self._files[before + 1])

    def _locate(self, time: float) -> tuple[int, float]:
        times = self._times
        if time > times[-1] and any(time == float(f"{times[-1]:.{digits}g}") for digits in (6, 15)):
            time = times[-1]  # It was copied from a message, or differs by rounding.
        if not times[0] <= time <= times[-1]:
            raise InputError(f"t = {time:g} is outside the run. Give a time from {times[0]:g} to {times[-1]:g}.")
        before = bisect.bisect_right(times, time) - 1
        return before, 0.0 if time == times[before] else (time - times[before]) / (times[before + 1] - times[before])

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json; empty while the run goes on, or if it was killed."""
        path = self._directory.summary
        return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}

    @cached_property
    def history(self) -> dict[str, np.ndarray]:
        """The columns of history.csv."""
        try:
            with self._directory.history.open() as file:
                names = file.readline().strip().split(",")
                # The last line may be half written.
                with warnings.catch_warnings(action="ignore"):  # Of a file with no rows yet.
                    rows = np.loadtxt((line for line in file if line.endswith("\n")), delimiter=",", ndmin=2)
        except (OSError, ValueError):  # Saved again by a spreadsheet, perhaps.
            names, rows = read_table(self._directory.history)
        return dict(zip(names, rows.T)) if len(rows) else {}

    def plot(self, path: str | PathLike[str] | None = None, *, field: str = "u", time: float | None = None) -> Any:
        """A Matplotlib figure of "u" or "phi" at a time, by default the last; in 1D, of several times."""
        from parpme.plots.views import picture, save

        figure = picture(self._scene(field, time))
        if path is not None:
            save(figure, path)
        return figure

    def _scene(self, field: str, time: float | None = None) -> Any:
        from parpme.plots.scene import Scene

        box = {"grid": self._case["grid"] | {"exterior": 0}}
        try:
            phi = Reader(
                {
                    k: tables.filed(v) if k == "phi" and isinstance(v.get("u"), str) else v
                    for k, v in self._case.items()
                    if k in ("parameters", "phi")
                }
                | box,
                self.path,
            ).phi()
        except InputError:  # It was a Python function.
            phi = None
        local = all(
            term["kind"] in ("laplacian", "diffusion") or term.get("alpha") == 2 for term in self._case["operator"]
        )
        times = self._times if time is None else [time]
        return Scene(self.grid, phi, local, field, [(t, partial(self._sample, t)) for t in times])

    def _sample(self, time: float, index: Sequence[slice]) -> np.ndarray:
        before, share = self._locate(time)
        parts = [(before, 1 - share), (before + 1, share)]
        return np.transpose(sum(w * snapshot.read_part(self._files[i], index[::-1]) for i, w in parts if w))


def load(path: str | PathLike[str]) -> Run:
    """Open the output directory of a run."""
    return Run(path)
