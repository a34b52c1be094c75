"""The columns of history.csv."""

from collections.abc import Callable, Sequence
from operator import attrgetter

from parpme.discretisation.geometry import WALLS
from parpme.errors import InputError
from parpme.stepping.observer import Observer
from parpme.system.equation import Equation
from parpme.system.state import State
from parpme.terms.accounts import SOURCE

Column = Callable[[State], float]


def _account(name: str) -> Column:
    return lambda state: state.accounts.get(name, 0.0)


COLUMNS: dict[str, Column] = {
    "step": attrgetter("step"), "time": attrgetter("time"), "dt": attrgetter("last_step"), "mass": attrgetter("mass"),
    "source": _account(SOURCE), **{name: attrgetter(name) for name in ("outflow", "mass_defect", "outflow_share")},
    "min": attrgetter("minimum"), "max": attrgetter("maximum"),
    **{name: attrgetter(name) for name in ("lower_bound", "upper_bound", "solver_error_bound")},
    **{name: attrgetter(name) for name in ("newton_iterations", "krylov_iterations", "rejected_steps")},
}  # fmt: skip
"""Those that every run has."""


def observed(observers: Sequence[Observer]) -> list[tuple[str, Column]]:
    """What some observers report."""

    def column(kind: type, name: str) -> Column:
        return lambda state: float(getattr(state.recall(kind), name))

    return [(name, column(o.reports, name)) for o in observers if o.reports for name in o.reports._fields]


def columns_of(equation: Equation, observers: Sequence[Observer]) -> dict[str, Column]:
    """All of a run's: those, the accounts of its local terms in the volume, and what its observers report."""
    accounts = (term.account for term in equation.local if term.account not in WALLS)
    columns = COLUMNS | {name: _account(name) for name in accounts if name not in COLUMNS}
    for name, column in observed(observers):
        if columns.setdefault(name, column) is not column:
            raise InputError(f"the history has a column {name!r} already. Report it under another name.", "observers")
    return columns
