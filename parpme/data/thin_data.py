"""Warnings of features thinner than a cell in the data that are taken at points.

Those are the shape, the conductivities, the walls' values and transfers, exterior data, local terms, and whatever is
given in cells that the shape cuts. A formula is searched for them. Any function is also tried at scattered points.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from parpme import notices
from parpme.data.misplaced import warn_of_misplaced_jumps
from parpme.discretisation import far_field, search
from parpme.discretisation.chart import Chart
from parpme.discretisation.geometry import EDGE, OUTSIDE, Geometry, flat
from parpme.discretisation.integration import Function, tiles
from parpme.discretisation.thin import Thin, evenly
from parpme.discretisation.weights.measure import point_text
from parpme.distributed.communicator import Communicator
from parpme.mesh.mesh import Mesh
from parpme.model.grid import Grid
from parpme.model.problem import Problem
from parpme.model.region import Condition, Region
from parpme.model.searched import searched
from parpme.model.signal import Signal

Reaches = Sequence[int | None]
"""For each operator, how many cells its jumps reach; None if there is no end to them."""
POINTS = 2**16
"""The most scattered points that all ranks together try, in the box or on one wall."""
PER_CELL = 256
"""The most of them for each cell."""
SHELLS = 5
"""Exterior data that are no formula are tried in this many shells, which reach some 50 times as far as the box."""
SLIGHT = 0.01
"""A distant feature counts if one point of it could move a cell's mean of the data by this share of their range."""


def _first(thin: Thin, batches: Iterable[np.ndarray]) -> np.ndarray | None:
    """The first point that is found in a thin feature. A function that fails at one of ours says nothing."""
    try:
        with notices.collecting([]):
            return next((found for points in batches if (found := thin.among(points)) is not None), None)
    except Exception:
        if search.is_searchable(thin.function):
            raise
        return None


def _in_lattice(thin: Thin, edges: Sequence[np.ndarray], share: slice = slice(None)) -> Iterator[np.ndarray]:
    """The points that a search suspects in the cells between these edges; in a `share` of their tiles."""
    if not search.is_searchable(thin.function):
        return
    for tile in itertools.islice(tiles([len(edge) - 1 for edge in edges]), share.start, None, share.step):
        part = [edge[s.start : s.stop + 1] for edge, s in zip(edges, tile)]
        rough = np.nonzero(search.rough_cells(thin.function, part, thin.least))
        yield from thin.suspects(np.array([edge[i] for edge, i in zip(part, rough)]))


def _in_cells(thin: Thin, lower: np.ndarray, total: float) -> Iterator[np.ndarray]:
    """Suspects, centres and scattered points in the cells with these corners. The budget is shared by a `total`."""
    if search.is_searchable(thin.function):
        yield from thin.suspects(lower)
    spots = np.insert(evenly(len(lower), int(np.clip(POINTS / max(total, 1), 1, PER_CELL))), 0, 0.5, axis=1)
    for start in range(0, lower.shape[1], step := max(POINTS // spots.shape[1], 1)):
        yield (lower[:, start : start + step, None] + thin.h * spots[:, None]).reshape(len(lower), -1)


def _on_cells(function: Function, chart: Chart, **options: bool) -> Thin:
    """The test of a function on a grid's cells, which works in the coordinates of its chart."""
    return Thin(chart.pulled_back(function), chart.h, chart.lower, chart.upper, **options)


def _placed(chart: Chart, found: np.ndarray | None) -> np.ndarray | None:
    """The user's coordinates of a point that may have been found in a chart."""
    return None if found is None else np.array(chart.points(found))


def _in_block(thin: Thin, grid: Grid, mesh: Mesh, count: int = POINTS) -> np.ndarray | None:
    """A point of this rank's block in a thin feature, by a search or among up to that many scattered points."""
    chart = grid.chart()
    cells = evenly(grid.dimension, min(count, PER_CELL * grid.size)) * np.array(grid.cells)[:, None]
    cells = np.hstack([cells, np.floor(cells[:, : 4 * grid.size : 4]) + 0.5])
    is_own = np.all([(s.start <= i) & (i < s.stop) for s, i in zip(mesh.slices, cells)], axis=0)
    edges = [low + chart.h * np.arange(s.start, s.stop + 1) for low, s in zip(chart.lower, mesh.slices)]
    scattered = np.array(chart.lower)[:, None] + chart.h * cells[:, is_own]
    return _placed(chart, _first(thin, itertools.chain([scattered], _in_lattice(thin, edges))))


def _ends_of_cuts(geometry: Geometry, chart: Chart) -> Iterator[np.ndarray]:
    """The centres on both sides of the shape's edge. Among them are those of the thin parts that the grid has met."""
    for step in itertools.starmap(geometry.step, geometry.directions):
        cells = geometry.indices_of(geometry.cuts(step).cells[geometry.cuts(step).walls == EDGE])
        yield np.array(chart.at(geometry.frame.folded([*np.hstack([cells, cells + step[:, None]])])))


def _report(comm: Communicator, point: Sequence[float] | np.ndarray | None, key: str, rest: str) -> bool:
    """Warn, on all ranks, if some rank has found a point. Collective."""
    points = [tuple(found) for found in comm.mpi.allgather(point) if found is not None]
    if points:
        at = point_text(min(points))
        notices.warn(f"{key} has a feature thinner than a cell near {at}, {rest}")
    return bool(points)


def warn_of_cut_cells(key: str, function: Function, grid: Grid, mesh: Mesh) -> bool:
    """Warn of a thin feature in the cells that the shape cuts, and tell whether there is one. Collective."""
    geometry, comm = mesh.geometry, mesh.comm
    with comm.sharing_errors():
        cells = geometry.indices_of(np.flatnonzero(flat(geometry.touched & ~geometry.whole)))
    (total,) = comm.sum(cells.shape[1])
    chart = grid.chart()
    thin, lower = _on_cells(function, chart), np.array(chart.at(cells - 0.5))
    with comm.sharing_errors():
        inside = (x[:, geometry.contains(np.array(chart.points(x)))] for x in _in_cells(thin, lower, 16 * total))
        found = _placed(chart, _first(thin, inside))
    return _report(
        comm, found, key,
        "in a cell that the shape's edge cuts. Such a cell takes only the value at its centre, so the feature is "
        "missed or overrated. Move it further inside, widen it, or refine the grid.",
    )  # fmt: skip


def _on_wall(data: Signal, wall: int, mesh: Mesh, grid: Grid, times: Sequence[float], *, if_curved: bool) -> Any:
    """A point of a wall in a thin feature of its data; perhaps only where it is curved. Collective.

    On a face of the box, the data count only there. At a shape's edge, they count within half a cell of it.
    """
    with mesh.comm.sharing_errors():
        patches = mesh.shares.patches(wall)
        patches = patches[patches.are_curved(mesh.geometry)] if if_curved else patches
    total = mesh.comm.sum(len(patches.cells))[0] * (4 if data.varies else 1)
    with mesh.comm.sharing_errors():
        for profile in data.profiles(times):
            if wall >= EDGE:
                thin = _on_cells(profile, chart := grid.chart())
                lower = np.array(chart.at(patches.frame.folded([*patches.middles]))) - chart.h / 2
                if (found := _first(thin, _in_cells(thin, lower, total))) is not None:
                    return _placed(chart, found)
            else:
                thin = Thin(patches.restrict(profile), 1.0, [0.0] * len(patches.sides))
                if (found := _first(thin, _in_cells(thin, patches.lower, total))) is not None:
                    return [x[0] for x in patches.points(*patches.locate(*found[:, None]))]
    return None


def _warn_of_wall(condition: Condition, wall: int, mesh: Mesh, grid: Grid, times: Sequence[float]) -> None:
    at_points = condition.value, condition.transfer, mesh.region.laws.get(wall)
    for data in (data for data in at_points if data and not data.is_uniform):
        is_thin = _report(
            mesh.comm, _on_wall(data, wall, mesh, grid, times, if_curved=False), data.key,
            "and is taken at only one point of each cell's wall, so the feature is missed or overrated. "
            "Widen it, or refine the grid.",
        )  # fmt: skip
        if not is_thin and wall < EDGE and data is not at_points[-1] and not data.has_fields:
            warn_of_misplaced_jumps(data, wall, mesh, times, is_rate=data is condition.transfer)
    if wall >= EDGE and (flux := condition.flux) and not flux.is_uniform:
        _report(
            mesh.comm, _on_wall(flux, wall, mesh, grid, times, if_curved=True), flux.key,
            "where the wall is curved. It is integrated over tangent planes, which may miss part of the feature. "
            "Check the wall's inflow in the summary, widen the feature, or refine the grid.",
        )  # fmt: skip


def _range_near(data: Signal, t: float, chart: Chart, reach: np.ndarray) -> float:
    """The range of the finite values at a few points within reach of a chart's middle; 0 if there are none."""
    middle = np.add(chart.lower, chart.upper) / 2
    try:
        values = data.unchecked(chart.points(middle[:, None] + reach[:, None] * (2 * evenly(len(middle), 64) - 1)), t)
        return float(np.ptp(values[np.isfinite(values)]))
    except Exception:  # The run may never get there; if it does, that step says so.
        return 0.0


def _warn_of_exterior(data: Signal, grid: Grid, reaches: Reaches, comm: Communicator, times: Sequence[float]) -> None:
    """At the spacing at which they are summed: that of the cells within the margin, and then of each shell."""
    chart, margin = grid.chart(), max(far_field.margin_for(grid.cells, reach) for reach in reaches)
    middle, h = np.add(chart.lower, chart.upper) / 2, chart.h
    levels = range(far_field.SHELLS if data.is_searchable else SHELLS)
    half, shells = np.array(grid.cells) / 2, [far_field.shell_at(level, grid.cells, margin) for level in levels]
    farthest = max(reach or math.inf for reach in reaches) + half.max()
    # In cells: half the sides of each part's hole and of itself, and its spacing.
    parts = [(half, half + margin, 1.0), *((a, 2 * a, 4 * a.max() / n) for a, n in shells if a.max() < farthest)]
    count, share = min(POINTS, PER_CELL * grid.size) // (4 + 12 * data.varies) + 1, slice(comm.rank, None, comm.size)
    found = None
    with comm.sharing_errors():
        for t, (inner, outer, spacing) in itertools.product(times if data.varies else times[:1], parts):
            # About the share of a cell's jumps that land at one of these points, if the tail is heavy.
            weight = (spacing / inner.max()) ** grid.dimension * (half.max() / inner.max()) ** 0.5
            least = SLIGHT * _range_near(data, t, chart, h * (half + margin)) / weight if spacing != 1 else 0
            thin = Thin(chart.pulled_back(data.at(t)), h * spacing, chart.lower, is_lone=True, least=least)
            edges = [x + h * np.arange(-a, a + spacing, spacing) for x, a in zip(middle, outer)]
            scattered = middle[:, None] + h * outer[:, None] * (2 * evenly(grid.dimension, count)[:, share] - 1)
            batches = itertools.chain([scattered], _in_lattice(thin, edges, share))
            found = _first(thin, (x[:, (np.abs(x.T - middle) > h * inner).any(axis=1)] for x in batches))
            if found is not None:
                break
    _report(
        comm, _placed(chart, found), data.key,
        "or than the gaps between the points at which it is summed that far out. So the feature is missed or "
        "overrated. Widen it and lower it in proportion, or refine the grid.",
    )  # fmt: skip


def _warn_of_local(signal: Signal, grid: Grid, mesh: Mesh, times: Sequence[float]) -> None:
    found = None
    with mesh.comm.sharing_errors():
        for profile in signal.profiles(times):
            thin = _on_cells(profile, grid.chart())
            if (found := _in_block(thin, grid, mesh, POINTS // 4)) is not None:
                break
    _report(
        mesh.comm, found, signal.key,
        "and is taken only at the cells' centres, so the feature is missed or overrated. "
        "Widen it to a cell and lower it in proportion, or refine the grid.",
    )  # fmt: skip


def warn_of_idle_walls(region: Region, mesh: Mesh) -> None:
    """Warn of a wall or a part that has been given a condition of its own, and touches no cell. Collective."""
    if (domain := region.domain) is None or not (region.has_shape or domain.parts):
        return
    tables = {domain.number(name): table for name, (table, _) in domain.on(region.grid).items()}
    with mesh.comm.sharing_errors():
        steps = list(itertools.starmap(mesh.geometry.step, mesh.geometry.directions))
        own = [sum(mesh.shares.of(step, wall).sum() for step in steps) for wall in tables]
    is_used = {table for table, count in zip(tables.values(), mesh.comm.sum(*own)) if count}
    for table in (table for table in domain.given() if table not in is_used):
        advice = "Check the shape against the box" + ", and the parts" * bool(domain.parts)
        notices.warn(f"domain.{table} has no effect, as no cell lies at that wall. {advice}.")
    for name in (name for name in domain.parts if f"parts.{name}" not in is_used):
        notices.warn(
            f"domain.parts.{name} has no effect: its `where` holds on no wall, or only where an earlier part does. "
            "Let it reach over the wall."
        )


def warn_of_thin_data(
    problem: Problem, mesh: Mesh, reaches: Reaches, local: Iterable[Signal], times: Sequence[float]
) -> None:
    """Try the shape and the conductivities; and at these times the walls' data, and `local` signals. Collective."""
    region = mesh.region
    grid, comm = region.grid, mesh.comm
    if region.domain and callable(inside := region.domain.inside):
        with comm.sharing_errors():
            thin = _on_cells(searched(inside), chart := grid.chart())
            found = _placed(chart, _first(thin, _ends_of_cuts(mesh.geometry, chart)))
            found = _in_block(thin, grid, mesh) if found is None else found
        _report(
            comm, found, "domain.inside",
            "which the grid cannot hold: it is missed unless it covers a cell's centre, and u is not resolved round "
            "it. Refine the grid, or model a well as a source.",
        )  # fmt: skip
    media = {f"operator.{k}": term.medium for k, term in enumerate(problem.operator.terms) if term.coefficient}
    for key, medium in media.items():
        if callable(medium):
            thin = _on_cells(searched(medium), grid.chart(), by_ratio=True, has_coats=True)
            with comm.sharing_errors():
                found = _in_block(thin, grid, mesh)
            _report(
                comm, found, f"{key}.conductivity",
                "and is taken only at the cells' centres, so the feature is missed or overrated. Refine the grid, or "
                "make a film one cell thick, with the same resistance across it or conductance along it.",
            )  # fmt: skip
    for index, place in enumerate(region.body.places if region.body else ()):
        if place:
            with comm.sharing_errors():
                found = _in_block(_on_cells(searched(place), grid.chart()), grid, mesh)
            _report(
                comm, found, f"material.{index}.where",
                "and each cell is all of the material at its centre, so the feature is missed or overrated. Give it "
                "cells of its own with grid.edges, or refine the grid.",
            )  # fmt: skip
    for wall, condition in region.conditions.items():
        if wall != OUTSIDE and grid.dimension > 1:
            _warn_of_wall(condition, wall, mesh, grid, times)
    if not problem.operator.is_local and (value := region.outside_value) and not value.is_uniform:
        _warn_of_exterior(value, grid, reaches, comm, times)
    for signal in local:
        if not signal.is_uniform:
            _warn_of_local(signal, grid, mesh, times)
