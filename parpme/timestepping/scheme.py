"""Put a system, an integrator and a step controller together, and say beforehand what they will take."""

import copy
import math
from collections.abc import Sequence
from contextlib import ExitStack

from parpme.distributed import resources
from parpme.distributed.communicator import Communicator
from parpme.distributed.runtime import check_index_width
from parpme.errors import InputError, format_bytes
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.system import SemiDiscrete
from parpme.timestepping.bdf2 import Bdf2
from parpme.timestepping.clock import Clock
from parpme.timestepping.controller import AdaptiveController, StepController
from parpme.timestepping.fastest import Fastest, MostlyRkl2
from parpme.timestepping.integrator import Integrator
from parpme.timestepping.steady import SteadyController
from parpme.timestepping.theta import ThetaMethod

INTEGRATORS: dict[str, type[Integrator]] = {"theta": ThetaMethod, "bdf2": Bdf2, "rkl2": MostlyRkl2, "fastest": Fastest}
INTERPRETER = 230e6
"""Bytes of Python with PETSc, MPI, Numba and HDF5 loaded."""
UNTOUCHED, SCRATCH = 16, 100e6
"""The fields of an implicit solver, and the bytes, that are reserved but take no memory. `ulimit -v` counts them."""
JUMP_WIDTH = 2.0
"""The step across a jump, over the width to which `WallWatch` has located it."""


def around_jumps(system: SemiDiscrete) -> list[float]:
    """The times just before and just after each jump of the data, so that no method takes a step on the wrong side."""
    start, end = system.plan.time.interval
    before = (t - JUMP_WIDTH * max(1e-10 * (end - start), 1024 * math.ulp(t)) for t in system.watch.jumps)
    return sorted(t for t in {*before, *system.watch.jumps} if start < t < end)


class Scheme:
    """The parts that take a run's steps, which land on the `stops`. They hold nothing that a restart needs."""

    def __init__(self, plan: Plan, comm: Communicator, stops: Sequence[float] = ()) -> None:
        start, end = plan.time.interval
        landings = [
            t for t in plan.problem.source_times if start < t < end and plan.time.step == "auto" and end < math.inf
        ]
        clock = Clock(plan.time, plan.domain.grid.h, [*stops, *landings])
        check_fit(plan, comm)
        controller = (
            SteadyController if plan.time.is_steady else AdaptiveController if plan.adaptive else StepController
        )
        with ExitStack() as until_built:
            self.system = SemiDiscrete(plan, comm)
            until_built.callback(self.system.destroy)
            for jump in () if clock.is_given else around_jumps(self.system):
                clock.add_stop(jump)
            self.integrator = INTEGRATORS[plan.method](self.system)
            until_built.callback(self.integrator.destroy)
            self.controller = controller(self.system, self.integrator, clock)
            until_built.pop_all()

    def with_parts(self, system: SemiDiscrete, integrator: Integrator, controller: StepController) -> "Scheme":
        """One of other parts, which share this one's operators. It owns nothing, and is not to be destroyed."""
        other = copy.copy(self)
        other.system, other.integrator, other.controller = system, integrator, controller
        return other

    @property
    def kept(self) -> int:
        """How many fields before the present one a restart needs."""
        return self.integrator.depth - (not self.controller.is_adaptive)

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.integrator.destroy()
        self.system.destroy()


def memory(plan: Plan) -> float:
    """The peak memory of the largest rank, in bytes, from what each part reports."""
    operators = [term.operator.kind.memory(term.operator, plan.partition) for term in plan.terms]
    fields = SemiDiscrete.fields(plan) + INTEGRATORS[plan.method].fields(plan)
    # Operators are built before the fields are filled.
    passing = max(8 * fields * math.prod(plan.partition.largest), *(size.building for size in operators), 0)
    return INTERPRETER + sum(size.kept for size in operators) + passing


def refuse_if_too_large(plan: Plan, ranks_on_node: int, available: float) -> None:
    """Refuse a run that PETSc cannot number, or that one node cannot hold its share of."""
    check_index_width(plan.domain.grid.size)
    for term in plan.terms:
        term.operator.kind.check_fit(term.operator, plan.partition, ranks_on_node, available)
    if (needed := memory(plan) * ranks_on_node) > available:
        raise InputError(
            f"the run needs about {format_bytes(needed)} on a node that has {format_bytes(available)}. "
            "Use fewer cells or more nodes. PARPME_MEMORY, in bytes, overrides the node's size.",
            "grid.cells",
        )
    room, limit = resources.room_in_limits()
    untouched = 8 * UNTOUCHED * math.prod(plan.partition.largest) * bool(plan.implicit)
    if (needed := memory(plan) - INTERPRETER + untouched + SCRATCH) > room:
        raise InputError(
            f"each rank needs to reserve about {format_bytes(needed)} more, and {limit} leaves it "
            f"{format_bytes(room)}. Raise that limit, or use more ranks or fewer cells.",
            "grid.cells",
        )


def has_room(plan: Plan, comm: Communicator, fields: int) -> bool:
    """Whether all nodes can hold so many fields on top of a run that has been set up. Collective."""
    more, neighbours = 8 * fields * math.prod(plan.partition.largest), len(comm.on_node(None))
    is_full = (memory(plan) + more) * neighbours > resources.available() or more > resources.room_in_limits()[0]
    return not comm.max(is_full)[0]


def check_fit(plan: Plan, comm: Communicator) -> None:
    """Refuse, on all ranks, a run that some node cannot hold."""
    neighbours = len(comm.on_node(None))
    with comm.sharing_errors():
        refuse_if_too_large(plan, neighbours, resources.available())
