"""A source at a point."""

from collections.abc import Sequence

import numpy as np

from parpme.data.timeline import Timeline
from parpme.mesh.mesh import Mesh
from parpme.mesh.points import spread
from parpme.model.formula import Formula
from parpme.model.grid import AXES
from parpme.model.points import PointSource
from parpme.model.series import Interpolant
from parpme.model.signal import Signal
from parpme.terms.sources.separable import Constant, Separable
from parpme.terms.sources.source import Deposit, Source, Supply

UNRESOLVED = "a point source's rate changes too fast in t for its integral over a step. Take shorter steps."


class _Rate(Signal):
    """A Python function of t alone, as a signal that is the same everywhere."""

    @property
    def _before_time(self) -> int:
        return 0

    @property
    def is_uniform(self) -> bool:
        return True

    def unchecked(self, points: Sequence[np.ndarray], t: float) -> np.ndarray:
        return np.full(np.shape(points[0]), self.given(t), dtype=float)  # type: ignore[operator]


class AtPoint(Source):
    """A `PointSource` under its case key."""

    is_concentrated = True

    def __init__(self, source: PointSource, key: str, dimension: int) -> None:
        self._point, self.key, rate = source.at, f"{key}.rate", source.rate
        kind = _Rate if callable(rate) and not isinstance(rate, Formula | Interpolant) else Signal
        rate = rate.of([*AXES[:dimension], "t"]) if isinstance(rate, Formula) else rate
        self.signals = [kind(self.key, rate, dimension, takes_time=callable(rate))]

    def supply(self, mesh: Mesh, timeline: Timeline) -> Supply:
        (cells, values), (signal,) = spread(mesh, self._point), self.signals
        unit, there = Deposit(values, cells), [np.array([x]) for x in self._point]

        def deposit(t: float, is_first: bool) -> Deposit:
            with mesh.comm.sharing_errors():
                return unit.times(float(signal(there, t)[0]))

        def rate(times: np.ndarray) -> np.ndarray:
            return signal.at_times(there, np.ravel(times)).reshape(np.shape(times))

        if not signal.varies:
            return Constant(signal, deposit, mesh.comm, timeline.interval[0])
        return Separable(self.key, rate, unit, timeline, timeline.breakpoints, UNRESOLVED)
