"""Whether the data of a run that is resumed are still those that it has used.

The stored case has only a glance at each Python function, array and file. Here files and arrays count whole, and
functions are compared on the times and the values of u that the run has been through.
"""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from parpme.case.case import Case
from parpme.discretisation.integration import evaluate
from parpme.distributed.communicator import Communicator
from parpme.errors import InputError
from parpme.io.fields import FieldFile
from parpme.model.arguments import takes
from parpme.model.exact import ExactSolution
from parpme.model.extension import functions_in
from parpme.model.formula import Formula
from parpme.model.grid import Grid
from parpme.model.named_data import fields_in, series_in
from parpme.model.problem import Problem
from parpme.model.series import Interpolant
from parpme.model.walls import wall_key
from parpme.system.state import State

PREFIX, ROWS = "whole:", "rows:"
"""They keep these apart from the other entries of a snapshot's `inputs`."""
PIECE = 2**20
"""Bytes of a file, or values of an array, that a rank takes at a time."""
POINTS, TIMES = 2**12, 16
TOLERANCE = 1e-9
"""Another processor or library may round a function otherwise."""

Fingerprints = dict[str, list[float]]
"""For each case key, a weighted sum and the difference from it that is allowed."""


def _data(problem: Problem) -> Iterator[tuple[str, Any, Sequence[str]]]:
    """All that may be a function, an array or a file, with its case key and its variables."""
    yield "initial", problem.initial, "x"
    yield "source", problem.source, "xt"
    yield from ((field.key, field.source, "x") for field in fields_in(problem).values())
    yield "reaction", problem.reaction, "uxt"
    yield "grid.exterior", problem.grid.exterior, "xt"
    yield "phi", getattr(problem.phi, "expression", None), "u"
    yield from problem.material_data()
    for index, term in enumerate(problem.operator.terms):
        yield f"operator.{index}.coefficient", term.coefficient, "t"
        yield f"operator.{index}.conductivity", term.medium, "x"
        yield f"operator.{index}.phi", getattr(term.phi, "expression", None), "u"
    items: dict[str, Any] = {f"terms.{index}": term for index, term in enumerate(problem.terms)}
    items |= {f"point_source.{index}": source for index, source in enumerate(problem.point_sources)}
    items |= {"drift": problem.drift} if problem.drift else {}
    if problem.domain:
        yield "domain.inside", problem.domain.inside, "x"
        yield from ((f"domain.parts.{name}.where", where, "x") for name, (where, _) in problem.domain.parts.items())
        items |= {wall_key(table): wall for table, wall in problem.domain.conditions(problem.grid.dimension).values()}
    for table, item in items.items():
        yield from ((f"{table}.{key}", data, variables) for key, data, variables in functions_in(item))


def _sums(values: np.ndarray, first: int = 0) -> np.ndarray:
    """A sum in which each place has a weight of its own, and the sum of the sizes."""
    finite = np.nan_to_num(np.asarray(values, float).ravel(), nan=0, posinf=0, neginf=0)
    return np.array([finite @ (1 + (first + np.arange(finite.size)) * math.sqrt(2) % 1), np.abs(finite).sum()])


def _share_of_file(path: Path, comm: Communicator) -> float:
    """The sum of the checksums of this rank's pieces. NaN if it cannot be read."""
    try:
        with path.open("rb") as file:
            total = 0
            for k in range(comm.rank, -(-file.seek(0, 2) // PIECE), comm.size):
                file.seek(k * PIECE)
                total += zlib.crc32(file.read(PIECE), k) // 2**8  # So that the sum is exact in floating point.
            return total
    except OSError:
        return math.nan


def of_files_and_arrays(problem: Problem, comm: Communicator) -> Fingerprints:
    """The ranks share the reading. Collective."""
    found = {}
    for key, data, _ in _data(problem):
        if isinstance(data, FieldFile):
            found[f"{PREFIX}{key}.file"] = comm.sum(_share_of_file(data.file, comm), 0)
        elif isinstance(data, np.ndarray) and data.dtype.kind in "biuf":
            starts = range(comm.rank * PIECE, data.size, comm.size * PIECE)
            total, size = comm.sum(*sum((_sums(np.asarray(data).flat[k : k + PIECE], k) for k in starts), np.zeros(2)))
            found[PREFIX + key] = [total, size * 1e-13]
    return {key: sums for key, sums in found.items() if np.isfinite(sums).all()}


def _values(function: Any, variables: Sequence[str], grid: Grid, start: float, state: State) -> np.ndarray:
    """A function at points that are spread over the box, the times so far and the range of u so far."""
    shares = np.arange(1, POINTS + 1) * np.sqrt([[2], [3], [5], [7]]) % 1
    points = [centres[(len(centres) * share).astype(int)] for centres, share in zip(grid.centres, shares)]
    u = state.seen[0] + (state.seen[1] - state.seen[0]) * shares[-1]
    times = start + (state.time - start) * (np.arange(TIMES) + 0.5**0.5) / TIMES
    if list(variables) == ["t"]:
        return np.array([function(t) for t in times.tolist()])
    if "x" not in variables or ("u" in variables and takes(function, 1)):
        return evaluate(function, [u])
    points = [u] * ("u" in variables) + points
    if "t" not in variables or takes(function, len(points)):
        return evaluate(function, points)
    return np.array([evaluate(function, points, float(t)) for t in times])


def of_functions(problem: Problem, start: float, state: State) -> Fingerprints:
    """Of the Python functions, on what a run has used of them up to a state. Later values may change."""
    found: Fingerprints = {}
    for key, data, variables in _data(problem):
        if callable(data) and not isinstance(data, Formula | ExactSolution | Interpolant):
            with suppress(Exception):  # The run may never ask for these points.
                total, size = _sums(_values(data, variables, problem.grid, start, state)).tolist()
                found |= {PREFIX + key: [total, size * TOLERANCE]} if math.isfinite(total + size) else {}
    return found


def _series(case: Case) -> dict[str, Interpolant]:
    named = {f"series.{name}": series for name, series in series_in(case).items()}
    return named | {key: data for key, data, _ in _data(case.problem) if isinstance(data, Interpolant)}


def of_rows(case: Case) -> Fingerprints:
    """For each series, the count of its rows and their checksum."""
    return {ROWS + key: [len(table.points), table.checksum(len(table.points))] for key, table in _series(case).items()}


def refuse_changed_rows(old: Mapping[str, Any], case: Case) -> None:
    """A series may have gained rows at its end, as a logger's file does."""
    for key, series in _series(case).items():
        if (stored := old.get(ROWS + key)) and series.checksum(stored[0]) != stored[1]:
            raise InputError(
                f"it does not begin with the {stored[0]} rows that the run to be resumed had. Rows may only be added "
                "at the end. Change it back, resume the run's own case.toml, or start anew with another --output.",
                key,
            )


def refuse_changes(old: Mapping[str, Any], new: Fingerprints) -> None:
    """Compare those that are in both. The snapshots of early releases have none."""
    for key, (now, allowed) in new.items():
        if key.startswith(PREFIX) and key in old and abs(now - old[key][0]) > allowed:
            raise InputError(
                "its values are not those that the run to be resumed has used. "
                "Change them back, or start anew with another --output.",
                key.removeprefix(PREFIX),
            )
