"""Make sure that the data of a steady problem do not change in time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parpme.discretisation.integration import Function, broadcasting, evaluate
from parpme.distributed.communicator import Communicator
from parpme.distributed.layout import Layout
from parpme.errors import InputError
from parpme.model.fields import WallData
from parpme.model.formula import Formula
from parpme.model.grid import Grid
from parpme.semidiscrete.averages import scattered
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.probes import look, probes
from parpme.solvers.reaction import Reaction

_DELAYS = np.append(0, np.pi ** np.arange(-30.0, 31))
"""After the start: times of all sizes, at which data are compared in many places."""
_FEW_DELAYS = np.pi ** np.array([-8.0, 1, 9, 30])
"""Those at which a source is compared in all the places where its averages look."""


def _varying(key: str) -> InputError:
    return InputError(
        "this changes in time, and a steady state needs data that do not. "
        "Give the value that it tends to, or give time.end a number.",
        key,
    )


def _refuse_if_varying(data: WallData, points: Sequence[np.ndarray], start: float) -> None:
    """A formula shows whether it uses t. A Python function is tried at times of all sizes."""
    if isinstance(data.given, Formula):
        varies = data.varies
    else:
        values = look(data, points, start + _DELAYS)
        varies = not np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=True)
    if varies:
        raise _varying(data.key)


def refuse_varying_at(reaction: Reaction, layout: Layout, u: np.ndarray, start: float) -> None:
    """Refuse a reaction that changes in time in some cell of a field, which probes may have missed. Collective."""
    with layout.comm.sharing_errors():
        for cells in layout.chunks() if reaction.varies else ():
            first, *later = (reaction.rates_if_defined(u[cells], t, cells) for t in [start, *(start + _FEW_DELAYS)])
            if any((layout.outside_as(0.0, np.abs(rates - first), cells) > 0).any() for rates in later):
                raise _varying("reaction")


def refuse_varying(plan: Plan, layout: Layout, reaction: Reaction | None) -> None:
    """Refuse walls, or a reaction, whose data change. Collective."""
    start = plan.time.interval[0]
    found = probes(plan, layout, reaction, start + _DELAYS)
    with layout.comm.sharing_errors():
        for data, points in found:
            _refuse_if_varying(data, points, start)


def frozen_source(source: Function | float, grid: Grid, comm: Communicator, start: float) -> Function:
    """A source that does not change, marked as such. Collective."""
    assert callable(source)
    with comm.sharing_errors():
        _refuse_if_varying(WallData("source", source, grid.dimension), scattered(grid, 4096), start)

    @broadcasting
    def frozen(*arguments: Any) -> np.ndarray:
        values = evaluate(source, arguments[:-1], start)
        for t in () if isinstance(source, Formula) else (start + _FEW_DELAYS).tolist():
            if not np.array_equal(evaluate(source, arguments[:-1], t), values, equal_nan=True):
                raise _varying("source")
        return values

    frozen.varies = False  # type: ignore[attr-defined]
    return frozen
