"""Put a problem's initial data on the grid."""

from typing import Any

from parpme.errors import under
from parpme.files import parallel_io, snapshot
from parpme.files.fields import FieldFile, read_block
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
    if isinstance(initial, FieldFile) and initial.dataset in (None, "u") and snapshot.is_snapshot(initial.file):
        with under("initial.file"):
            if parallel_io.field_checksum(layout, stepper.u) != snapshot.read_header(initial.file).checksums["u"]:
                raise snapshot.damaged(initial.file, "wrong checksum")
