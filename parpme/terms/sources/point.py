"""A source at a point."""

from collections.abc import Sequence

import numpy as np

from parpme.data.timeline import Timeline
from parpme.mesh.mesh import Mesh
from parpme.mesh.points import spread
from parpme.model.points import PointSource
from parpme.model.signal import SignalOfT
from parpme.terms.operators.term import PlannedTerm, conductivities
from parpme.terms.sources.separable import Constant, Separable
from parpme.terms.sources.source import Deposit, Source, Supply

UNRESOLVED = "a point source's rate changes too fast in t for its integral over a step. Take shorter steps."


class AtPoint(Source):
    """A `PointSource` under its case key, whose mass the `terms` carry on."""

    is_concentrated = True

    def __init__(self, source: PointSource, key: str, dimension: int, terms: Sequence[PlannedTerm]) -> None:
        self._point, self.key, self._terms = source.at, f"{key}.rate", terms
        self.signals = [SignalOfT.of(self.key, source.rate, dimension)]

    def supply(self, mesh: Mesh, timeline: Timeline) -> Supply:
        (cells, values), (signal,) = spread(mesh, self._point, conductivities(self._terms, mesh)), self.signals
        unit, there = Deposit(values, cells), [np.array([x]) for x in self._point]

        def deposit(t: float, is_first: bool) -> Deposit:
            with mesh.comm.sharing_errors():
                return unit.times(float(signal(there, t)[0]))

        def rate(times: np.ndarray) -> np.ndarray:
            return signal.at_times(there, np.ravel(times)).reshape(np.shape(times))

        if not signal.varies:
            return Constant(signal, deposit, mesh.comm, timeline.interval[0])
        return Separable(self.key, rate, unit, timeline, timeline.breakpoints, UNRESOLVED)
