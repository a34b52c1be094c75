"""The sum s of the sources: the one in the volume, and the fluxes through walls."""

import math

import numpy as np

from parpme.data.averages import Averager
from parpme.data.frozen import frozen_source
from parpme.data.timeline import Timeline
from parpme.discretisation.integration import evaluate
from parpme.errors import under
from parpme.mesh.mesh import Mesh
from parpme.model.formula import Formula
from parpme.model.problem import Problem
from parpme.model.region import Region
from parpme.model.settings import Time
from parpme.terms.accounts import Accounts, by_wall
from parpme.terms.sources.flux import Flux, has_flux
from parpme.terms.sources.forcing import NO_FORCING, Forcing
from parpme.terms.sources.volume import source_on

SPILL = 1e-8
"""A cell's mean source below this share of the largest is an error of averaging, if the source is 0 at its centre."""


class Sources:
    """Those of a problem on a rank's block. It is false if there are none. All is collective.

    Attributes
    ----------
    varies
        Whether the steps have to follow them in time. Data on walls are left to the timeline.
    is_concentrated
        Whether some act on a wall, where what they add to a cell grows without bound as the grid is refined.
    survey
        That of the source in the volume, if there is one.
    """

    def __init__(self, problem: Problem, time: Time, mesh: Mesh, timeline: Timeline) -> None:
        self._mesh, self._given, self._interval = mesh, problem.source, time.interval
        source, interval = problem.source, time.interval
        if time.is_steady:
            frozen, interval = source and frozen_source(source, mesh.grid, mesh.comm, interval[0]), (0.0, 1.0)
            source = source if isinstance(source, Formula) else frozen  # A formula has no t, and can be searched.
        averager = Averager(mesh.grid, mesh)
        self._volume = source_on(source, averager, interval, problem.source_times) if callable(source) else None
        self._flux = Flux(mesh.region, mesh, timeline) if has_flux(mesh.region) else None
        self.varies, self.is_concentrated = bool(self._volume and self._volume.varies), self._flux is not None
        self.survey = self._volume.survey if self._volume else None
        self._supply = None  # What they add in a unit of time, if that is always the same.
        if self._flux and not self._flux.varies and not self.varies:
            self._supply = self._flux.added_to(self._volume.over(0.0, 1.0) if self._volume else NO_FORCING, 0.0, 1.0)

    @staticmethod
    def fields(problem: Problem, region: Region) -> int:
        """How many fields they take."""
        return int(problem.source is not None) + has_flux(region)

    def __bool__(self) -> bool:
        return bool(self._volume or self._flux)

    @property
    def profile(self) -> np.ndarray | None:
        """The `values` of all their forcings, if those are always the same."""
        return self._supply.values if self._supply else self._volume.profile if self._volume else None

    def over(self, start: float, end: float, most_hidden: float = math.inf, accuracy: float = 0.0) -> Forcing:
        """What they add between two times. If more than `most_hidden` is hidden, only that figure is valid.

        It need not be better than a relative `accuracy`. No later call changes the result.
        """
        if self._supply:
            return self._supply.times(end - start)
        forcing = self._volume.over(start, end, most_hidden, accuracy) if self._volume else NO_FORCING
        return self._flux.added_to(forcing, start, end) if self._flux and forcing.hidden <= most_hidden else forcing

    def coming(self, t: float) -> float:
        """The most that sources which vary add to a point in one of the run's `WINDOWS`, at a time or soon after."""
        return self.survey.coming(t) if self.survey else 0.0

    def wall_rates(self, t: float) -> Accounts:
        """The total that each wall's flux adds in a unit of time."""
        return by_wall(self._flux.rates(t)) if self._flux else {}

    def most_at_walls(self) -> float:
        """About the most that they add to a cell over the whole run, or take from one, if they are concentrated."""
        if self._supply:
            return (self._interval[1] - self._interval[0]) * max(self._supply.low, self._supply.high, key=abs)
        return self._flux.rough_total() if self._flux else 0.0

    def without_spill(self) -> Forcing:
        """What constant sources add in a unit of time, less the traces that averaging leaves beyond a jump."""
        mesh, supply = self._mesh, self.over(0.0, 1.0)
        if not (self._volume and callable(self._given)):
            return supply
        values, own = supply.factor * supply.values, self._volume.over(0.0, 1.0)
        means = own.factor * own.values
        faint = np.flatnonzero((means != 0) & (np.abs(means) < SPILL * mesh.comm.max(np.abs(means).max(initial=0))[0]))
        with mesh.comm.sharing_errors(), under("source"):
            if len(faint):
                values[faint] -= means[faint] * (evaluate(self._given, mesh.centres(faint), self._interval[0]) == 0)
        return supply.with_values(mesh, values)
