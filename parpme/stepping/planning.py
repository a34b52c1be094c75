"""Make the plan for a problem, and say beforehand what memory it will take."""

from dataclasses import replace

from parpme.distributed import resources
from parpme.distributed.communicator import Communicator
from parpme.distributed.runtime import check_index_width
from parpme.errors import InputError, choice, format_bytes
from parpme.model.all_space import extended
from parpme.model.operators.base import Sum
from parpme.model.problem import Problem
from parpme.model.settings import STEP_TOLERANCE, Solver, Time
from parpme.solvers.implicit import NewtonSolver
from parpme.stepping.methods.registry import METHODS, STEADY_METHOD, method_of
from parpme.stepping.plan import Plan
from parpme.stepping.scheme import controller_of, needs_newton
from parpme.system.equation import Equation

INTERPRETER = 230e6
"""Bytes of Python with PETSc, MPI, Numba and HDF5 loaded."""
UNTOUCHED, SCRATCH = 16, 100e6
"""The fields of an implicit solver, and the bytes, that are reserved but take no memory. `ulimit -v` counts them."""


def plan_for(
    problem: Problem, time: Time, solver: Solver, ranks: int, fitted: frozenset[str] | None = None,
    usual: tuple[float, float] | None = None,
) -> Plan:  # fmt: skip
    """The plan for some ranks, with a `Wish`'s `fitted` operators and a `Body`'s `usual` T. It allocates no grid."""
    choice("time.method", time.method, METHODS)
    if time.is_steady:  # It does not depend on the steps, and only implicit ones can be long enough.
        time = replace(time, step="auto", method=STEADY_METHOD, accuracy=None)
    method, problem = METHODS[time.method], extended(problem, time)
    if time.is_steady or not method.takes_theta:
        time, terms = replace(time, theta=1.0, monotone=True), problem.operator.terms
        problem = replace(problem, operator=Sum(tuple(replace(term, theta=None, split=None) for term in terms)))
    is_limited = time.is_steady or not method.is_monotone
    equation = Equation.of(problem, time, solver.backend, ranks, fitted, usual, is_limited=is_limited)
    time.fixed_step(problem.grid.h)  # Refuses steps that would never end.
    return Plan(equation, time, solver, time.tolerance or STEP_TOLERANCE, method.global_order(equation), method.order)


def memory(plan: Plan) -> float:
    """The peak memory of the largest rank, in bytes, from what each part reports."""
    equation, parts = plan.equation, plan.equation.memory()
    fields = method_of(plan).fields(plan) + controller_of(plan).fields
    if needs_newton(plan):
        fields += NewtonSolver.fields(equation.implicit, equation.local)
    # Operators are built before the fields are filled.
    passing = max(fields * equation.field_bytes, *(part.building for part in parts))
    return INTERPRETER + sum(part.kept for part in parts) + passing


def refuse_if_too_large(plan: Plan, ranks_on_node: int, available: float) -> None:
    """Refuse a run that PETSc cannot number, or that one node cannot hold its share of."""
    check_index_width(plan.problem.grid.size)
    for term in plan.equation.terms:
        term.spec.check_fit(plan.equation.partition, ranks_on_node, available)
    if (needed := memory(plan) * ranks_on_node) > available:
        raise InputError(
            f"the run needs about {format_bytes(needed)} on a node that has {format_bytes(available)}. "
            "Use fewer cells or more nodes. PARPME_MEMORY, in bytes, overrides the node's size.",
            "grid.cells",
        )
    room, limit = resources.room_in_limits()
    untouched = UNTOUCHED * plan.equation.field_bytes * bool(plan.equation.implicit)
    if (needed := memory(plan) - INTERPRETER + untouched + SCRATCH) > room:
        raise InputError(
            f"each rank needs to reserve about {format_bytes(needed)} more, and {limit} leaves it "
            f"{format_bytes(room)}. Raise that limit, or use more ranks or fewer cells.",
            "grid.cells",
        )


def has_room(plan: Plan, comm: Communicator, fields: float) -> bool:
    """Whether all nodes can hold so many fields on top of a run that has been set up. Collective."""
    more, neighbours = fields * plan.equation.field_bytes, len(comm.on_node(None))
    is_full = (memory(plan) + more) * neighbours > resources.available() or more > resources.room_in_limits()[0]
    return not comm.max(is_full)[0]


def check_fit(plan: Plan, comm: Communicator) -> None:
    """Refuse, on all ranks, a run that some node cannot hold."""
    neighbours = len(comm.on_node(None))
    with comm.sharing_errors():
        refuse_if_too_large(plan, neighbours, resources.available())
