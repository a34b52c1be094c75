"""What a run would do, found without allocating the grid."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from parpme.case.case import Case
from parpme.case.reader import CaseFromFile
from parpme.data.averages import Averager, at_time, check_function, some_centres
from parpme.data.survey import Survey
from parpme.data.thin_data import warn_of_idle_walls
from parpme.discretisation.geometry import flat
from parpme.discretisation.integration import evaluate
from parpme.distributed import resources
from parpme.distributed.communicator import Communicator
from parpme.distributed.partition import Partition
from parpme.distributed.runtime import MPI
from parpme.errors import InputError, format_bytes, under
from parpme.io.fields import describe_field, files_of, read_block
from parpme.mesh.enthalpy import storage_of
from parpme.mesh.mesh import Mesh
from parpme.model.all_space import extended
from parpme.model.grid import AXES, Grid
from parpme.model.materials.material import Material, field_names
from parpme.model.region import Range, Region
from parpme.run.agreement import check_points
from parpme.run.columns import columns_of
from parpme.run.initial import initial_field, initial_function
from parpme.run.time_error import twin_fields
from parpme.stepping.clock import Clock
from parpme.stepping.methods.registry import method_of
from parpme.stepping.plan import Plan
from parpme.stepping.planning import memory, plan_for, refuse_if_too_large
from parpme.system.chords import Chords
from parpme.system.system import step_limit
from parpme.terms.operators.term import PlannedTerm, built
from parpme.terms.sources.volume import VolumeSource

SAMPLE = 2**22
DOMAIN_SAMPLE = 2**20
Rates = list[tuple[PlannedTerm, float]]


def _initial_range(case: Case, region: Region) -> Range:
    """Exact for a file or a small grid, and from a sample of the cells otherwise."""
    grid, initial = case.problem.grid, initial_function(case.problem.initial, case.time.interval[0])
    if not callable(initial):
        pieces = (values for _, values in read_block(initial, grid, [slice(0, n) for n in grid.cells]))
    elif grid.size <= SAMPLE:
        averager = Averager(grid, _whole(region))
        tolerance = averager.tolerance(initial)
        pieces = (averager.tile_means(initial, tile, tolerance, key="initial") for tile in averager.tiles)
    else:
        check_function("", initial, region)
        pieces = (values[np.isfinite(values)] for values in [evaluate(initial, some_centres(grid, SAMPLE))])
    ranges = np.array([(values.min(), values.max()) for values in pieces])
    return region.exterior_range.enclose(float(ranges.min()), float(ranges.max()))


def _whole(region: Region) -> Mesh:
    partition = Partition.choose(region.grid.cells, 1, pencils=False)
    return Mesh(Communicator.of(MPI.COMM_SELF), partition, region)


def _in_box(case: Case, plan: Plan) -> tuple[Range, Rates, str]:
    """As `_on_domain`, for a plain box."""
    with under("initial"):
        return _initial_range(case, plan.equation.region), [(term, term.spec.rate) for term in plan.equation.terms], ""


def _on_domain(plan: Plan) -> tuple[Range, Rates, str]:
    """The range of the data with the walls' values, each term with its ν for explicit steps, and a line on the domain.

    A large grid is replaced by a coarser one.
    """
    region, problem, start = plan.equation.region, plan.problem, plan.time.interval[0]
    specs, shrink = (
        [term.spec for term in plan.equation.terms],
        (region.grid.size / DOMAIN_SAMPLE) ** (1 / region.grid.dimension),
    )
    if shrink > 1:
        cells = [math.ceil(n / shrink) for n in region.grid.cells]
        coarse = [found for spec in specs if (found := spec.coarsened(cells))]
        region, specs, shrink = (
            (region.coarsened(cells), coarse, shrink) if len(coarse) == len(specs) else (region, specs, 1)
        )
    mesh, initial = _whole(region), initial_function(problem.initial, start)
    storage = storage_of(mesh)
    if shrink > 1:
        low, high, total = mesh.extremes(flat(region.sample("initial", initial, mesh.geometry.indices())))
    else:
        warn_of_idle_walls(region, mesh)
        low, high, total = storage.extremes(u := initial_field(plan, storage))
        storage.check(u, (low, high))
    if not math.isfinite(total):
        raise InputError("the value is not finite in some cells of the domain. Define it there.", "initial")
    rates: Rates = []
    for term, spec in zip(plan.equation.terms, specs):
        with ExitStack() as stack:
            (own,) = built([replace(term, spec=spec)], storage, stack)
            low, high = own.operator.boundary_range(start, term.phi).enclose(low, high)
            rates.append((own, own.operator.stiffness_at(start) * term.spec.rate / (spec.rate or 1.0)))
    walls = problem.domain.on(problem.grid).items() if problem.domain else ()
    share = f"{'about ' * (shrink > 1)}{np.count_nonzero(mesh.geometry.inside()) / mesh.count:.1%} of the cells"
    return (low, high), rates, ", ".join([share, *(f"{name} {type(wall).__name__}" for name, (_, wall) in walls)])


def _files(case: Case) -> list[tuple[str, str]]:
    """How each data file was read."""
    lines = []
    for key, source in files_of(case.problem, case.monitors).items():
        name = (
            "k file" if key.startswith("operator") else "mask file" if key == "domain" else f"{key.split('.')[0]} file"
        )
        with under(key):
            lines += [("" if i else name, line) for i, line in enumerate(describe_field(source, case.problem.grid))]
    return lines + list(case.readings if isinstance(case, CaseFromFile) else ())


def _describe(term: PlannedTerm, nu: float, plan: Plan) -> str:
    """A line on a term, which has some `nu` on the real cells."""
    spec, phi = term.spec, type(term.phi).__name__.lower()
    how = f"θ = {term.weight:g}" if method_of(plan).takes_theta else plan.time.method
    if not spec.is_symmetric:
        return f"{how}, drift, ν about {nu:.3g}, upwind" + " with a limiter" * (not term.is_monotone)
    return f"{how}, φ {phi}, ν = {spec.rate:.6g}, backend {spec.name}"


def _material(index: int, material: Material) -> str:
    melting = " to ".join(dict.fromkeys(f"{end:g}" for end in material.melting_range))
    return f"{index}: {material.name or 'no name'}" + f", melts at {melting}" * bool(melting)


def _unequal_cells(grid: Grid) -> list[tuple[str, str]]:
    """Lines on how the cells differ from equal cubes."""
    if grid.is_cubic:
        return []
    ranges = (
        sorted({f"{width:.4g}" for width in (axis.widths.min(), axis.widths.max())}, key=float)
        for axis in grid.box.axes
    )
    widths = ", ".join(f"{name} {' to '.join(ends)}" for name, ends in zip(AXES, ranges))
    lines = [("widths", widths + f"; x is the radius in {grid.radial} dimensions" * bool(grid.radial))]
    if grid.is_unbounded:
        box = " × ".join(map(str, grid.box.cells))
        far = f"up to {grid.reach:.3g} away, where u is {grid.exterior:g}"
        lines.append(("all of space", f"beyond the box's {box} cells, widths grow by {grid.growth:.4g} {far}"))
    return lines


def snapshot_sizes(case: Case, plan: Plan) -> tuple[int, int]:
    """How many snapshots a run writes, and the bytes of each."""
    fields = plan.adaptive + method_of(plan).depth + len(field_names(plan.problem.materials))
    return len(case.output_times) + plan.time.is_steady, 8 * plan.problem.grid.size * fields


def aligned(lines: Iterable[tuple[str, str]]) -> str:
    """Some lines of the report, each after its heading."""
    return "\n".join(f"{name:<14} {text}" for name, text in lines)


def preview(case: Case, ranks: int) -> str:
    """The report of `parpme check`. Raises what a run would raise before its first step."""
    case = replace(case, problem=extended(case.problem, case.time))
    plan = replace(plan_for(case.problem, case.time, case.solver, ranks), monitors=case.monitors)
    columns_of(plan)
    check_points(case, plan)
    problem, time, grid, (start, end) = plan.problem, plan.time, plan.problem.grid, plan.time.interval
    refuse_if_too_large(plan, 1, resources.available())
    middle = min((start + end) / 2, 1e30)
    if problem.source_signal:
        check_function("source", problem.source_signal.at(middle), plan.equation.region)
    if problem.exact:
        check_function("exact", at_time(problem.exact, middle), plan.equation.region)
    is_plain = plan.equation.region.is_plain and not (problem.materials or problem.drift)
    (low, high), rates, walls = _in_box(case, plan) if is_plain else _on_domain(plan)
    is_function = callable(initial_function(problem.initial, start))
    is_sampled = is_function and grid.size > SAMPLE if is_plain else grid.size > DOMAIN_SAMPLE
    for term in plan.equation.terms:
        term.phi.on(low, high)
    volume = next((source for source in plan.equation.sources if isinstance(source, VolumeSource)), None)
    survey = (
        Survey(volume.signal, grid, time.interval, problem.source_times) if volume and plan.equation.explicit else None
    )
    epsilon = Chords(plan.equation, time).for_range((low, high), survey) or math.inf
    terms = [
        (replace(t, phi=t.phi.regularised(epsilon, low, high)), (1 - t.weight) * t.factor_at(start) * nu)
        for t, nu in rates
        if t.weight < 1
    ]
    limit = step_limit(terms, low, high)
    if not time.is_steady:
        Clock(time, grid.h, case.output_times).check_first_step(start, limit)

    if time.grid is not None:
        steps = f"{len(time.grid) - 1} given steps"
    elif step := time.fixed_step(grid.h):
        steps = f"steps of {step:.6g}"
    else:
        goal = f"for an accuracy of {time.accuracy:g}" if time.accuracy else f"with tolerance {plan.tolerance:g}"
        steps = f"adaptive steps {goal}" if plan.adaptive else "steps under the CFL limit"
    span = "to the steady state, in ever longer steps" if time.is_steady else f"{start:g} to {end:g} in {steps}"
    edge = "walls" if problem.domain else f"{grid.boundary} boundary"
    snapshots, snapshot_bytes = snapshot_sizes(case, plan)
    size, parts, block = memory(plan), plan.equation.partition.parts, plan.equation.partition.largest
    twins = 8 * twin_fields(plan) * math.prod(block)
    has_twins = bool(time.accuracy or time.error_estimate is not False) and not time.is_steady

    def product(stored: tuple[int, ...]) -> str:
        return " × ".join(map(str, stored[::-1][: grid.dimension]))

    lines = [
        ("grid", f"{product(plan.equation.partition.shape)} cells, h = {grid.h:.6g}, {edge}"),
        *_unequal_cells(grid),
        *[("domain", walls)] * bool(problem.domain),
        *(("material", _material(index, material)) for index, material in enumerate(problem.materials)),
        *_files(case),
        ("data", f"from {low:.6g} to {high:.6g}" + ", in a sample that can miss narrow features" * is_sampled),
        *dict.fromkeys(("scheme", _describe(term, nu, plan)) for term, (_, nu) in zip(plan.equation.terms, rates)),
        ("time", span),
        ("step limit", f"{limit:.6g} for the initial data" if math.isfinite(limit) else "none"),
        ("decomposition", f"{product(parts)} ranks, with blocks of up to {product(block)} cells"),
        ("memory", f"about {format_bytes(size)} per rank, {format_bytes(size * ranks)} in all"),
        *[("twins", f"up to {format_bytes(twins)} more per rank, if it is there, for the error in time")] * has_twins,
        ("output", f"{snapshots} snapshots of {format_bytes(snapshot_bytes)}"),
    ]
    if size * ranks > resources.available():
        lines.append(("note", f"this needs several nodes: this one has {format_bytes(resources.available())}"))
    return aligned(lines)
