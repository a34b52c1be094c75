"""The keyword arguments of `solve` and `Simulation`."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict

from parpme.case.case import Case, Output
from parpme.case.reader import read_case
from parpme.errors import InputError, suggest
from parpme.files.fields import as_source
from parpme.maths.grid import InH
from parpme.maths.problem import Problem
from parpme.scheme.settings import Solver, Time


class Options(TypedDict, total=False):
    """See docs/python.md."""

    start: float
    end: float
    step: InH | str
    time_grid: Sequence[float]
    theta: float
    time_tolerance: float
    monotone: bool
    epsilon: InH
    tolerance: float
    backend: str
    every: float
    times: Sequence[float]
    checkpoint: float | str
    keep: int
    output: str | PathLike[str]
    resume: bool
    overwrite: bool
    comm: Any


_KEYS = {
    "time": {key: key for key in ("start", "end", "step", "theta", "monotone", "epsilon")}
    | {"time_grid": "grid", "time_tolerance": "tolerance"},
    "solver": {key: key for key in ("tolerance", "backend")},
    "output": {key: key for key in ("every", "times", "checkpoint", "keep")},
}


def as_case(problem: Problem | Case | str | PathLike[str], options: Options) -> Case:
    """The case of a problem, or of a case file, with these options."""
    values: dict[str, Any] = dict(options)
    for name in values:
        if name not in Options.__annotations__:
            raise InputError(f"there is no such option. {suggest(name, Options.__annotations__)}", name)
    if options.get("resume") and options.get("overwrite"):
        raise InputError("resume keeps the earlier run, and overwrite deletes it. Choose one.")
    if options.get("resume") and options.get("output") is None:
        raise InputError("there is no directory to resume from. Give output.", "resume")
    given = {
        table: {key: values[name] for name, key in keys.items() if name in values} for table, keys in _KEYS.items()
    }
    if isinstance(problem, Problem):
        problem = replace(problem, initial=as_source(problem.initial))
        return Case(problem, Time(**given["time"]), Solver(**given["solver"]), Output(**given["output"]))
    case = problem if isinstance(problem, Case) else read_case(Path(problem))
    for table, first, second in (("time", "step", "grid"), ("output", "every", "times")):
        if first in given[table] or second in given[table]:
            given[table] = {first: None, second: None} | given[table]
    return replace(case, **{table: replace(getattr(case, table), **keys) for table, keys in given.items() if keys})
