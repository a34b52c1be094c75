"""Put a problem's initial data on the grid."""

import math
from typing import Any

from parpme.errors import under
from parpme.files import parallel_io, snapshot
from parpme.files.fields import SLAB, FieldFile, read_block
from parpme.maths.exact import ExactSolution
from parpme.scheme.data import at_time
from parpme.scheme.stepper import Stepper


def initial_function(initial: Any, start: float) -> Any:
    """An exact solution at the start, as a function of space; other data unchanged."""
    return at_time(initial, start) if isinstance(initial, ExactSolution) else initial


def set_initial(stepper: Stepper) -> None:
    """Fill the stepper's field."""
    layout = stepper.layout
    initial = initial_function(stepper.plan.problem.initial, stepper.plan.time.interval[0])
    if callable(initial):
        stepper.averager.fill("initial", initial, stepper.u)
        return
    block = layout.view(stepper.u)
    with layout.team.together(), under("initial"):
        for place, values in read_block(initial, stepper.grid, layout.slices):
            block[place] = values
    if isinstance(initial, FieldFile) and initial.dataset in (None, "u", "/u") and snapshot.is_snapshot(initial.file):
        with under("initial.file"):
            _verify_snapshot(initial, stepper)


def _verify_snapshot(source: FieldFile, stepper: Stepper) -> None:
    """Refuse a snapshot whose values have changed since it was written."""
    header, team = snapshot.read_header(source.file), stepper.layout.team
    if source.resample:  # The stored values are not at hand, so the ranks share out reading them again.
        shape, share = header.grid.cells[::-1], 0
        rows = max(1, SLAB // math.prod(shape[1:]))
        with team.together():
            for start in range(team.rank * rows, shape[0], team.size * rows):
                slab = snapshot.read_part(source.file, [slice(start, start + rows)])
                share += snapshot.checksum(slab, [start] + [0] * (len(shape) - 1), shape)
        found = team.comm.allreduce(share) % 2**64
    else:
        found = parallel_io.field_checksum(stepper.layout, stepper.u)
    if found != header.checksums["u"]:
        raise snapshot.damaged(source.file, "wrong checksum")
