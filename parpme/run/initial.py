"""Put a problem's initial data on the grid."""

import math
from typing import Any

import numpy as np

from parpme.data.averages import Averager, at_time
from parpme.errors import InputError, under
from parpme.io import parallel_io, snapshot
from parpme.io.fields import SLAB, FieldFile, read_block
from parpme.mesh.mesh import Mesh
from parpme.model.exact import ExactSolution
from parpme.model.fields import values_at
from parpme.model.grid import Grid
from parpme.model.problem import check_functions
from parpme.stepping.plan import Plan

REACH = 8
"""By how many cells resampled values are continued towards a wall."""


def initial_function(initial: Any, start: float) -> Any:
    """An exact solution at the start, as a function of space; other data unchanged."""
    return at_time(initial, start) if isinstance(initial, ExactSolution) else initial


def initial_field(plan: Plan, mesh: Mesh) -> np.ndarray:
    """This rank's initial values."""
    check_functions(plan.problem)  # Once more, so that the warnings become the run's.
    return averaged(initial_function(plan.problem.initial, plan.time.interval[0]), Averager(mesh.grid, mesh))


def averaged(initial: Any, averager: Averager) -> np.ndarray:
    """A function's cell averages, or the values of a number, array or file; NaN outside the domain."""
    mesh, u = averager.mesh, averager.mesh.field()
    if callable(initial):
        averager.fill("initial", initial, u)
        mesh.blank(u)
        return u
    with mesh.comm.sharing_errors(), under("initial"):
        if mesh.inside is not None and isinstance(initial, FieldFile) and initial.resample:
            mesh.view(u)[...] = _spread_to_walls(initial, averager.grid, mesh)
        else:
            for place, values in read_block(initial, averager.grid, mesh.slices, holes=mesh.inside is not None):
                mesh.view(u)[place] = values
        if len(missing := np.flatnonzero(np.isnan(mesh.outside_as(0.0, u)))):
            index = mesh.geometry.indices_of(missing[:1])[:, 0].tolist()
            raise InputError(f"the value at index {index} is missing, and that cell lies in the domain. Give a number.")
    if isinstance(initial, FieldFile) and initial.dataset in (None, "u", "/u") and snapshot.is_snapshot(initial.file):
        with under("initial.file"):
            _verify_snapshot(initial, mesh, u)
    mesh.blank(u)
    return u


def _spread_to_walls(source: FieldFile, grid: Grid, mesh: Mesh) -> np.ndarray:
    """A resampled block. Finer cells may lie nearer to a wall than any that had a value, and get their neighbours'."""
    wider = [np.arange(max(s.start - REACH, 0), min(s.stop + REACH, n)) for s, n in zip(mesh.slices, grid.cells)]
    values = values_at(source, grid, wider)
    for _ in range(REACH):
        padded, missing = np.pad(values, 1, constant_values=np.nan), np.argwhere(np.isnan(values))
        steps = np.vstack([np.eye(values.ndim, dtype=int) * sign for sign in (-1, 1)])
        around = np.ma.masked_invalid([padded[tuple((missing + 1 + step).T)] for step in steps])
        values[tuple(missing.T)] = around.mean(axis=0).filled(np.nan)
    return values[tuple(slice(s.start - w[0], s.stop - w[0]) for s, w in zip(mesh.slices, wider))]


def _verify_snapshot(source: FieldFile, mesh: Mesh, u: np.ndarray) -> None:
    """Refuse a snapshot whose values have changed since it was written."""
    header, comm = snapshot.read_header(source.file), mesh.comm
    if (
        source.resample or mesh.inside is not None
    ):  # The stored values are not at hand, so the ranks share out reading them again.
        shape, share = header.grid.cells[::-1], 0
        rows = max(1, SLAB // math.prod(shape[1:]))
        with comm.sharing_errors():
            for start in range(comm.rank * rows, shape[0], comm.size * rows):
                slab = snapshot.read_part(source.file, [slice(start, start + rows)])
                share += snapshot.checksum(slab, [start] + [0] * (len(shape) - 1), shape)
        found = comm.mpi.allreduce(share) % 2**64
    else:
        found = parallel_io.field_checksum(mesh, u)
    if found != header.checksums["u"]:
        raise snapshot.damaged(source.file, "wrong checksum")
