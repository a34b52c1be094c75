"""Make sure that the data of a steady problem do not change in time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parpme.data.averages import scattered
from parpme.data.probes import look, probes
from parpme.data.setting import Setting
from parpme.discretisation.integration import Function, broadcasting, evaluate
from parpme.distributed.communicator import Communicator
from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.model.formula import Formula
from parpme.model.grid import Grid
from parpme.model.signal import Signal

_DELAYS = np.append(0, np.pi ** np.arange(-30.0, 31))
"""After the start: times of all sizes, at which data are compared in many places."""
FEW_DELAYS = np.pi ** np.array([-8.0, 1, 9, 30])
"""Those at which a source is compared in all the places where its averages look."""


def varying(key: str) -> InputError:
    return InputError(
        "this changes in time, and a steady state needs data that do not. "
        "Give the value that it tends to, or give time.end a number.",
        key,
    )


def _refuse_if_varying(data: Signal, points: Sequence[np.ndarray], start: float) -> None:
    """A formula shows whether it uses t. A Python function is tried at times of all sizes."""
    if isinstance(data.given, Formula):
        varies = data.varies
    else:
        values = look(data, points, start + _DELAYS)
        varies = not np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=True)
    if varies:
        raise varying(data.key)


def refuse_varying(setting: Setting, mesh: Mesh) -> None:
    """Refuse walls, or a reaction, whose data change. Collective."""
    start = setting.time.interval[0]
    found = probes(setting, mesh, start + _DELAYS)
    with mesh.comm.sharing_errors():
        for data, points in found:
            _refuse_if_varying(data, points, start)


def frozen_source(source: Function | float, grid: Grid, comm: Communicator, start: float) -> Function:
    """A source that does not change, marked as such. Collective."""
    assert callable(source)
    with comm.sharing_errors():
        _refuse_if_varying(Signal("source", source, grid.dimension), scattered(grid, 4096), start)

    @broadcasting
    def frozen(*arguments: Any) -> np.ndarray:
        values = evaluate(source, arguments[:-1], start)
        for t in () if isinstance(source, Formula) else (start + FEW_DELAYS).tolist():
            if not np.array_equal(evaluate(source, arguments[:-1], t), values, equal_nan=True):
                raise varying("source")
        return values

    frozen.varies = False  # type: ignore[attr-defined]
    return frozen
