"""Make the ranks agree on which functions vary in time and which weights are fitted: their messages depend on that."""

import functools
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import FunctionType
from typing import Any

from parpme import notices
from parpme.case.case import Case
from parpme.distributed.communicator import Communicator
from parpme.io import snapshot
from parpme.io.directory import Directory
from parpme.mesh.points import Spot
from parpme.model.all_space import Margins, extended, margins_for, needs_margins
from parpme.model.extension import functions_in
from parpme.model.glance import Glance
from parpme.model.grid import Grid
from parpme.model.left_out import warn_of_data_left_out
from parpme.model.problem import Problem
from parpme.stepping.plan import Plan
from parpme.stepping.planning import plan_for
from parpme.terms.operators.spec import AUTO

SPARE_REACH = 4.0
"""The reach that a run chooses is about so many times what it cannot do without."""


def agreed_plan(case: Case, comm: Communicator, fitted: frozenset[str] | None = None) -> Plan:
    """The plan of a case. If a program gives the ranks functions of which only some read t, all count as varying.

    If rounding makes a fit pass on some machines only, none take it. Materials go by the first rank's look at
    the initial data, which may be random.
    """
    with comm.sharing_errors():
        plan = plan_for(case.problem, case.time, case.solver, comm.size, fitted)
    if plan.equation.region.has_shape and case.points:
        comm.on_root(lambda: check_points(case, plan))
    body = plan.equation.region.body
    own = tuple(signal.varies for signal in plan.equation.signals), plan.equation.fitted, body and body.usual
    varying, fits, usual = map(dict.fromkeys, zip(*comm.mpi.allgather(own)))
    if not len(varying) == len(fits) == len(usual) == 1:
        problem = case.problem if len(varying) == 1 else _opaque(case.problem)
        plan = plan_for(problem, case.time, case.solver, comm.size, frozenset.intersection(*fits), next(iter(usual)))
    return replace(plan, monitors=case.monitors)


def check_points(case: Case, plan: Plan) -> None:
    """Refuse those of a case that lie outside its shape."""
    for key, point in case.points.items():
        Spot.of(plan.equation.region, point).check(key)


def with_margins(case: Case, comm: Communicator, resumed: Path | None = None) -> Case:
    """The case with the cells for all of space, if it needs any. A run that is `resumed` keeps those that it has."""
    if not needs_margins(case.problem):
        return case

    def choose() -> Margins:
        data, grid = Glance.at(case.problem, case.time), case.problem.grid
        margins = suitable = margins_for(case.problem, case.time, data)
        if resumed and (stored := _stored_grid(resumed)):
            margins = Margins(
                *(getattr(grid, key) or getattr(stored, key) or v for key, v in suitable._asdict().items())
            )
        if SPARE_REACH * margins.reach < suitable.reach:
            notices.warn(
                f"a resumed run keeps its cells, which reach {margins.reach:.3g} from the box, but a run to this end "
                f"would choose {suitable.reach:.3g}. If they prove too few, start a new run."
            )
        warn_of_data_left_out(data, margins.reach, margins.exterior)
        return margins

    return replace(case, problem=extended(case.problem, case.time, comm.on_root(choose)))


def _stored_grid(folder: Path) -> Grid | None:
    """The grid of a run's first sound snapshot or checkpoint."""
    for kind in ("snapshots", "checkpoints"):
        for path in Directory(folder).listing(kind):
            with suppress(snapshot.Damaged):
                return snapshot.read_header(path).grid
    return None


def resumed_plan(plan: Plan, case: Case, comm: Communicator, fitted: frozenset[str] | None) -> Plan:
    """A case's plan, changed to have the `fitted` operators that its run began with, if it has begun."""
    if fitted is None or fitted == plan.equation.fitted:
        return plan
    kept = agreed_plan(case, comm, fitted)
    began = "multilevel" if fitted else "exact"
    if kept.equation.fitted != fitted:
        notices.warn(f"the run began with {began} weights, which its settings now rule out. It goes on with others.")
    elif case.solver.backend != AUTO:
        notices.warn(
            f'the run began with {began} weights, and keeps them despite solver.backend = "{case.solver.backend}". '
            "To change them, start anew with another --output."
        )
    return kept


def _opaque(problem: Problem) -> Problem:
    """The same, with its functions of t wrapped so that nothing can be read off their code."""
    wrapped = functools.cache(functools.partial)  # Walls that share a function stay equal.

    def hidden(item: Any, *keys: str) -> Any:
        functions = {key: given for key in keys if isinstance(given := getattr(item, key, None), FunctionType)}
        return replace(item, **{key: wrapped(given) for key, given in functions.items()}) if functions else item

    def hidden_in(wall: Any) -> Any:
        return hidden(wall, *(key for key, _, _ in functions_in(wall)))

    if domain := problem.domain:
        walls = {place: getattr(domain, place) for place in ("walls", *domain.given())}
        parts = {name: (where, hidden_in(wall)) for name, (where, wall) in domain.parts.items()}
        domain = replace(domain, parts=parts, **{place: hidden_in(wall) for place, wall in walls.items()})
    return hidden(replace(problem, grid=hidden(problem.grid, "exterior"), domain=domain), "source", "reaction")
