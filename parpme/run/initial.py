"""Put a problem's initial data on the grid."""

import math
from typing import Any

import numpy as np

from parpme.distributed.layout import Layout
from parpme.errors import under
from parpme.io import parallel_io, snapshot
from parpme.io.fields import SLAB, FieldFile, read_block
from parpme.model.exact import ExactSolution
from parpme.semidiscrete.averages import at_time
from parpme.semidiscrete.system import SemiDiscrete


def initial_function(initial: Any, start: float) -> Any:
    """An exact solution at the start, as a function of space; other data unchanged."""
    return at_time(initial, start) if isinstance(initial, ExactSolution) else initial


def initial_field(system: SemiDiscrete) -> np.ndarray:
    """This rank's initial values."""
    layout, u = system.layout, system.layout.field()
    initial = initial_function(system.plan.problem.initial, system.plan.time.interval[0])
    if callable(initial):
        system.averager.fill("initial", initial, u)
        return u
    with layout.comm.sharing_errors(), under("initial"):
        for place, values in read_block(initial, system.grid, layout.slices):
            layout.view(u)[place] = values
    if isinstance(initial, FieldFile) and initial.dataset in (None, "u", "/u") and snapshot.is_snapshot(initial.file):
        with under("initial.file"):
            _verify_snapshot(initial, layout, u)
    return u


def _verify_snapshot(source: FieldFile, layout: Layout, u: np.ndarray) -> None:
    """Refuse a snapshot whose values have changed since it was written."""
    header, comm = snapshot.read_header(source.file), layout.comm
    if source.resample:  # The stored values are not at hand, so the ranks share out reading them again.
        shape, share = header.grid.cells[::-1], 0
        rows = max(1, SLAB // math.prod(shape[1:]))
        with comm.sharing_errors():
            for start in range(comm.rank * rows, shape[0], comm.size * rows):
                slab = snapshot.read_part(source.file, [slice(start, start + rows)])
                share += snapshot.checksum(slab, [start] + [0] * (len(shape) - 1), shape)
        found = comm.mpi.allreduce(share) % 2**64
    else:
        found = parallel_io.field_checksum(layout, u)
    if found != header.checksums["u"]:
        raise snapshot.damaged(source.file, "wrong checksum")
