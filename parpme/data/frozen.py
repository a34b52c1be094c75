"""Make sure that the data of a steady problem do not change in time."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from parpme.data.averages import scattered
from parpme.data.probes import Use, probes
from parpme.data.sampling import SAMPLING, look
from parpme.discretisation.integration import broadcasting
from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.model.signal import Signal

_DELAYS = np.append(0, np.pi ** np.arange(-30.0, 31))
"""After the start: times of all sizes, at which data are compared in many places."""
FEW_DELAYS = np.pi ** np.array([-8.0, 1, 9, 30])
"""The delays at which a source is compared in all the places where its averages look."""


def varying(key: str) -> InputError:
    """The refusal of data that change."""
    return InputError(
        "this changes in time, and a steady state needs data that do not. "
        "Give the value that it tends to, or give time.end a number.",
        key,
    )


def _refuse_if_varying(signal: Signal, points: Sequence[np.ndarray], mesh: Mesh, start: float) -> None:
    """A formula may not use t. A Python function that reads it is tried at times of all sizes. Collective."""
    with mesh.comm.sharing_errors():
        values = look(signal, points, start + _DELAYS)
        if signal.is_searchable or not np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=True):
            raise varying(signal.key)


def refuse_varying(uses: Iterable[Use], mesh: Mesh, start: float) -> None:
    """Refuse signals that change where they act. Collective."""
    for use in uses:
        if use.signal.varies and not use.has_survey and len((points := probes(use, mesh, start + _DELAYS))[0]):
            _refuse_if_varying(use.signal, points, mesh, start)


def frozen(signal: Signal, mesh: Mesh, start: float) -> Signal:
    """A signal in the volume as one that does not vary. Wherever it is evaluated, that is checked. Collective."""
    if not signal.varies:
        return signal
    _refuse_if_varying(signal, scattered(mesh.grid, SAMPLING.looks), mesh, start)

    @broadcasting
    def checked(*points: np.ndarray) -> np.ndarray:
        values = signal.unchecked(points, start)
        for t in (start + FEW_DELAYS).tolist():
            if not np.array_equal(signal.unchecked(points, t), values, equal_nan=True):
                raise varying(signal.key)
        return values

    return replace(signal, given=checked, takes_time=False)
