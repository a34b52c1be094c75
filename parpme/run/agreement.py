"""Make the ranks agree on which functions vary in time, as the messages of a run depend on that."""

import functools
from dataclasses import replace
from types import FunctionType
from typing import Any

from parpme.case.case import Case
from parpme.distributed.communicator import Communicator
from parpme.model.extension import functions_in
from parpme.model.problem import Problem
from parpme.stepping.plan import Plan
from parpme.stepping.planning import plan_for


def agreed_plan(case: Case, comm: Communicator) -> Plan:
    """That of a case. If a program gives the ranks functions of which only some read t, all count as varying."""
    with comm.sharing_errors():
        plan = plan_for(case.problem, case.time, case.solver, comm.size)
    if len(set(comm.mpi.allgather(tuple(signal.varies for signal in plan.equation.signals)))) == 1:
        return plan
    return plan_for(_opaque(case.problem), case.time, case.solver, comm.size)


def _opaque(problem: Problem) -> Problem:
    """The same, with its functions of t wrapped so that nothing can be read off their code."""
    wrapped = functools.cache(functools.partial)  # Walls that share a function stay equal.

    def hidden(item: Any, *keys: str) -> Any:
        functions = {key: given for key in keys if isinstance(given := getattr(item, key, None), FunctionType)}
        return replace(item, **{key: wrapped(given) for key, given in functions.items()})

    if domain := problem.domain:
        walls = {place: getattr(domain, place) for place in ("walls", *domain.given())}
        domain = replace(
            domain, **{p: hidden(wall, *(key for key, _, _ in functions_in(wall))) for p, wall in walls.items()}
        )
    return hidden(replace(problem, grid=hidden(problem.grid, "exterior"), domain=domain), "source", "reaction")
