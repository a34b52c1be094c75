"""A problem with everything that says how to run it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from parpme.errors import InputError, under
from parpme.model.checks import array, integer, number
from parpme.model.monitor import Monitor, checked_monitors
from parpme.model.problem import Problem
from parpme.model.settings import Solver, Time
from parpme.stopping import duration

MAX_SNAPSHOTS = 10**6
LONGEST_HINT = 35, 255
"""Characters of a hint's name and of its value. Open MPI takes no more."""
COUNTING_HINTS = {"cb_nodes": 1, "cb_buffer_size": 1, "cb_block_size": 1, "striping_unit": 1, "striping_factor": -1}
"""The MPI standard's hints that are numbers, with their least values. MPI may read "4M" as 4, and crash on a 0."""


@dataclass(frozen=True, kw_only=True)
class Output:
    """What to write, and when. The fields are the keys of a case file's [output]."""

    every: float | None = None
    times: Sequence[float] | None = None
    checkpoint: float | str | None = None
    keep: int = 2
    picture: bool = True
    hints: Mapping[str, str | int | bool] | None = None

    def __post_init__(self) -> None:
        values = vars(self)
        if self.every is not None:
            number("every", self.every, above=0)
            if self.times is not None:
                raise InputError("there is also a list of times. Keep one of the two.", "every")
        if self.times is not None:
            values["times"] = tuple(np.unique(array("times", self.times, 1)).tolist()) if np.size(self.times) else ()
        if self.checkpoint is not None:
            values["checkpoint"] = duration("checkpoint", self.checkpoint)
        values["keep"] = integer("keep", self.keep, least=1)
        if not isinstance(self.picture, bool):
            raise InputError(f"cannot use {self.picture!r}. Write true or false.", "picture")
        if self.hints is not None:
            with under("hints"):
                values["hints"] = _as_hints(self.hints)


def _as_hints(given: Any) -> dict[str, str]:
    """Hints for MPI-IO, as the text that it takes. Any name will do, as each MPI has its own."""
    if not isinstance(given, Mapping):
        raise InputError(f"cannot use {given!r:.60}. Give names with their values, such as striping_factor = 16.")
    hints, (longest_name, longest_text) = {}, LONGEST_HINT
    for name, value in given.items():
        if not (isinstance(name, str) and re.fullmatch(rf"[!-~]{{1,{longest_name}}}", name)):
            raise InputError(f"{name!r:.60} is no name of a hint. Use up to {longest_name} characters, without spaces.")
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        hints[name] = str(value).lower() if isinstance(value, bool) else str(value).strip()
        if not (isinstance(value, str | Integral) and re.fullmatch(rf"[ -~]{{1,{longest_text}}}", hints[name])):
            raise InputError(
                f"cannot use {value!r:.60}. Give a whole number, true, false, or up to {longest_text} characters.", name
            )
        least = COUNTING_HINTS.get(name)
        if least is not None and not (re.fullmatch(r"-?\d+", hints[name]) and int(hints[name]) >= least):
            raise InputError(f"cannot use {value!r:.60}. Give a whole number from {least} on, without a unit.", name)
    return hints


@dataclass(frozen=True)
class Case:
    """What a case file describes."""

    problem: Problem
    time: Time
    solver: Solver = field(default_factory=Solver)
    output: Output = field(default_factory=Output)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    monitors: Sequence[Monitor] = ()

    def __post_init__(self) -> None:
        vars(self)["monitors"] = checked_monitors(self.monitors, self.problem, self.time)
        (start, end), output = self.time.interval, self.output
        if self.time.is_steady:
            return
        if max((end - start) / (output.every or math.inf), len(output.times or ())) > MAX_SNAPSHOTS:
            key = "output.every" if output.every else "output.times"
            raise InputError(f"this asks for over {MAX_SNAPSHOTS:,} snapshots. Write fewer.", key)
        if output.times and not start <= output.times[0] <= output.times[-1] <= end:
            raise InputError(f"some lie outside the run, from {start:g} to {end:g}. Remove them.", "output.times")

    @property
    def points(self) -> dict[str, Sequence[float]]:
        """The points of its sources and monitors, by their case keys."""
        lists: dict[str, Any] = {"point_source": self.problem.point_sources, "monitor": self.monitors}
        return {f"{name}.{k}.at": item.at for name in lists for k, item in enumerate(lists[name]) if item.at}

    @property
    def output_times(self) -> list[float]:
        """When snapshots are written, start and end included. A steady state is written when it is found."""
        (start, end), every = self.time.interval, self.output.every
        if self.time.is_steady:
            return [start]
        times = list(self.output.times or ())
        if every:  # Rounded, so that three times 0.1 is 0.3.
            times = [float(f"{start + k * every:.15g}") for k in range(1, math.ceil((end - start) / every - 1e-9))]
        return sorted({start, *times, end})
