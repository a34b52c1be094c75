"""The columns of history.csv."""

from collections.abc import Callable, Sequence
from operator import attrgetter

from parpme.errors import InputError
from parpme.stepping.observer import Observer
from parpme.stepping.plan import Plan
from parpme.system.state import State
from parpme.terms.accounts import REACTION, SOURCE, is_of_wall

Column = Callable[[State], float]


def _account(name: str) -> Column:
    return lambda state: state.accounts.get(name, 0.0)


def _monitor(index: int) -> Column:
    return lambda state: state.memory["monitor_values"][index]


COLUMNS: dict[str, Column] = {
    "step": attrgetter("step"), "time": attrgetter("time"), "dt": attrgetter("last_step"), "mass": attrgetter("mass"),
    "source": _account(SOURCE), **{name: attrgetter(name) for name in ("outflow", "mass_defect", "outflow_share")},
    "min": attrgetter("minimum"), "max": attrgetter("maximum"),
    **{name: attrgetter(name) for name in ("lower_bound", "upper_bound", "solver_error_bound")},
    **{name: attrgetter(name) for name in ("newton_iterations", "krylov_iterations", "rejected_steps")},
}  # fmt: skip
"""The columns that every run has."""


def observed(observers: Sequence[Observer]) -> list[tuple[str, Column]]:
    """What some observers report."""

    def column(kind: type, name: str) -> Column:
        return lambda state: float(getattr(state.recall(kind), name))

    return [(name, column(o.reports, name)) for o in observers if o.reports for name in o.reports._fields]


def columns_of(plan: Plan, observers: Sequence[Observer] = ()) -> dict[str, Column]:
    """All of a run's: those, the accounts of its local terms in the volume, its monitors, and what observers report."""
    accounts = (term.account for term in plan.equation.local if not is_of_wall(term.account))
    columns = COLUMNS | {name: _account(name) for name in accounts if name not in COLUMNS}
    for index, monitor in enumerate(plan.monitors):
        if monitor.name in (*columns, REACTION):
            raise InputError(f"the history has a column {monitor.name!r} already. Rename it.", f"monitor.{index}.name")
        columns[monitor.name] = _monitor(index)
    for name, column in observed(observers):
        if columns.setdefault(name, column) is not column:
            raise InputError(f"the history has a column {name!r} already. Report it under another name.", "observers")
    return columns
