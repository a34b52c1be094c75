"""What a run would do, found without allocating the grid."""

import math

import numpy as np

from parpme.case.case import Case
from parpme.case.reader import CaseFromFile
from parpme.discretisation.integration import evaluate
from parpme.distributed import resources
from parpme.distributed.communicator import Communicator
from parpme.distributed.layout import Layout
from parpme.distributed.partition import Partition
from parpme.distributed.runtime import MPI
from parpme.errors import format_bytes, under
from parpme.io.fields import FieldFile, describe_field, read_block
from parpme.linalg.spec import OperatorSpec
from parpme.model.domain import Domain
from parpme.run.initial import initial_function
from parpme.semidiscrete.averages import Averager, at_time, check_function, some_centres
from parpme.semidiscrete.chords import default_epsilon
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.survey import Survey
from parpme.semidiscrete.system import step_limit
from parpme.solvers.stage import NonlinearTerm
from parpme.timestepping.clock import Clock
from parpme.timestepping.scheme import memory, refuse_if_too_large

SAMPLE = 2**22


def _initial_range(case: Case) -> tuple[float, float]:
    """Exact for a file or a small grid, and from a sample of the cells otherwise."""
    grid, initial = case.problem.grid, initial_function(case.problem.initial, case.time.interval[0])
    if not callable(initial):
        pieces = (values for _, values in read_block(initial, grid, [slice(0, n) for n in grid.cells]))
    elif grid.size <= SAMPLE:
        whole = Partition.choose(grid.cells, 1, pencils=False)
        averager = Averager(grid, Layout(Communicator.of(MPI.COMM_SELF), whole, grid.dimension))
        tolerance = averager.tolerance(initial)
        pieces = (averager.tile_means(initial, tile, tolerance) for tile in averager.tiles)
    else:
        check_function("", initial, grid)
        pieces = (values[np.isfinite(values)] for values in [evaluate(initial, some_centres(grid, SAMPLE))])
    ranges = np.array([(values.min(), values.max()) for values in pieces])
    return Domain(grid).enclose(float(ranges.min()), float(ranges.max()))


def _files(case: Case) -> list[tuple[str, str]]:
    """How each data file was read."""
    initial = case.problem.initial
    field = describe_field(initial, case.problem.grid) if isinstance(initial, FieldFile) else []
    tables = case.readings if isinstance(case, CaseFromFile) else ()
    return [("" if i else "initial file", line) for i, line in enumerate(field)] + [("φ table", t) for t in tables]


def _describe(term: NonlinearTerm[OperatorSpec]) -> str:
    spec, phi = term.operator, type(term.phi).__name__.lower()
    return f"θ = {term.weight:g}, φ {phi}, ν = {spec.weights.total:.6g}, backend {spec.backend}"


def preview(case: Case, ranks: int) -> str:
    """The report of `parpme check`. Raises what a run would raise before its first step."""
    problem, time, grid = case.problem, case.time, case.problem.grid
    (start, end), plan = time.interval, Plan(problem, time, case.solver, ranks)
    refuse_if_too_large(plan, 1, resources.available())
    for key, function in (("source", problem.source), ("exact", problem.exact)):
        if callable(function):
            check_function(key, at_time(function, (start + end) / 2), grid)
    with under("initial"):
        low, high = _initial_range(case)
    for term in plan.terms:
        term.phi.on(low, high)
    source = problem.source
    survey = Survey(source, grid, time.interval, problem.source_times) if callable(source) else None
    epsilon = default_epsilon(plan, low, high, survey) or math.inf
    terms = [(t.phi.regularised(epsilon, low, high), t.weight * t.operator.weights.total) for t in plan.explicit]
    limit = step_limit(terms, low, high)
    Clock(time, grid.h, case.output_times).check_first_step(start, limit)

    if time.grid is not None:
        steps = f"{len(time.grid) - 1} given steps"
    elif step := time.fixed_step(grid.h):
        steps = f"steps of {step:.6g}"
    else:
        steps = f"adaptive steps with tolerance {time.tolerance:g}" if plan.adaptive else "steps under the CFL limit"
    size, parts, block = memory(plan), plan.partition.parts, plan.partition.largest

    def product(stored: tuple[int, ...]) -> str:
        return " × ".join(map(str, stored[::-1][: grid.dimension]))

    lines = [
        ("grid", f"{product(plan.partition.shape)} cells, h = {grid.h:.6g}, {grid.boundary} boundary"),
        *_files(case),
        ("data", f"from {low:.6g} to {high:.6g}"),
        *(("scheme", _describe(term)) for term in plan.terms),
        ("time", f"{start:g} to {end:g} in {steps}"),
        ("step limit", f"{limit:.6g} for the initial data" if math.isfinite(limit) else "none"),
        ("decomposition", f"{product(parts)} ranks, with blocks of up to {product(block)} cells"),
        ("memory", f"about {format_bytes(size)} per rank, {format_bytes(size * ranks)} in all"),
        ("output", f"{len(case.output_times)} snapshots of {format_bytes(8 * grid.size * (1 + plan.adaptive))}"),
    ]
    if size * ranks > resources.available():
        lines.append(("note", f"this needs several nodes: this one has {format_bytes(resources.available())}"))
    return "\n".join(f"{name:<14} {text}" for name, text in lines)
