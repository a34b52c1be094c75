"""The sum s of the sources."""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from parpme.data.timeline import Timeline
from parpme.mesh.mesh import Mesh
from parpme.terms.accounts import Accounts, added
from parpme.terms.sources.forcing import NO_FORCING, Forcing
from parpme.terms.sources.source import Deposit, Source


class Sources:
    """The sources of an equation on a rank's block. It is false if there are none. All is collective.

    Attributes
    ----------
    varies
        Whether steps have to follow them in time by their survey. The others are left to the timeline.
    is_concentrated
        Whether some are.
    survey
        That of the first source in the volume, if there is one.
    profile
        The `values` that their forcings will have, if those can be told now.
    """

    def __init__(self, sources: Sequence[Source], mesh: Mesh, timeline: Timeline) -> None:
        self._mesh, self._timeline, self._sources = mesh, timeline, sources
        self._supplies = supplies = [source.supply(mesh, timeline) for source in sources]
        self._concentrated = [pair for pair in zip(sources, supplies) if pair[0].is_concentrated]
        self._vary = [source.varies and not timeline.is_steady for source in sources]
        self._last_sum: tuple[list[Deposit], Forcing] = [], NO_FORCING
        self.varies = any(varies and supply.survey for varies, supply in zip(self._vary, supplies))
        self.is_concentrated = bool(self._concentrated)
        self.survey = next((supply.survey for supply in supplies if supply.survey), None)
        self.profile = supplies[0].profile if len(supplies) == 1 else None
        if supplies and not any(self._vary):
            self.profile = self._constant_rate(timeline.interval[0]).values

    @staticmethod
    def fields(sources: Sequence[Source]) -> int:
        """How many fields they take. A sum that changes is made while the last one is still in use."""
        is_summed = len(sources) > 1 or any(source.is_concentrated for source in sources)
        return sum(source.fields for source in sources) + is_summed * (1 + any(source.varies for source in sources))

    def __bool__(self) -> bool:
        return bool(self._supplies)

    def over(self, start: float, end: float, most_hidden: float = math.inf, accuracy: float = 0.0) -> Forcing:
        """What they add between two times. If more than `most_hidden` is hidden, only that figure is valid.

        It need not be better than a relative `accuracy`. No later call changes the result.
        """
        if not any(self._vary):
            return self._constant_rate(start).times(end - start) if self else NO_FORCING
        deposits = []
        for varies, supply in zip(self._vary, self._supplies):
            deposit = supply.over(start, end, most_hidden, accuracy) if varies else supply.at(start).times(end - start)
            if deposit.hidden > most_hidden:
                return replace(NO_FORCING, hidden=deposit.hidden)
            deposits.append(deposit)
        return self._sum(deposits)

    def _constant_rate(self, t: float) -> Forcing:
        """What constant sources add in a unit of time."""
        deposits, (before, _) = [supply.at(t) for supply in self._supplies], self._last_sum
        if not (before and all(map(operator.is_, deposits, before))):
            self._last_sum = deposits, self._sum(deposits)
        return self._last_sum[1]

    def _sum(self, deposits: Sequence[Deposit]) -> Forcing:
        """The forcing of a deposit from each source. A lone field is passed on as it is."""
        mesh, low, high, gains = self._mesh, 0.0, 0.0, dict[str, float]()
        pairs = [(source.account, deposit) for source, deposit in zip(self._sources, deposits)]
        fields, sparse = [p for p in pairs if p[1].cells is None], [p for p in pairs if p[1].cells is not None]
        for account, part in fields:
            first, last, total = (part.factor * x for x in part.extremes or mesh.extremes(part.values))
            low, high, gains = low + min(first, last), high + max(first, last), added(gains, {account: total})
        hidden, size = max(deposit.hidden for deposit in deposits), max(-low, high)
        if len(fields) == 1 and not sparse:
            return Forcing(deposits[0].values, deposits[0].factor, low, high, gains, hidden, size)
        values = fields[0][1].factor * fields[0][1].values if fields else mesh.field()
        near = values[_added_to(values, [part for _, part in fields[1:] + sparse])]
        (depth, high), totals = mesh.comm.reduce(
            maxima=(-near.min(initial=min(low, 0)), near.max(initial=max(high, 0))),
            sums=[part.own_total(mesh) for _, part in sparse],
        )
        gains = added(gains, *({account: total} for (account, _), total in zip(sparse, totals)))
        return Forcing(values, 1.0, -depth, high, gains, hidden, size)

    def coming(self, t: float) -> float:
        """The most that sources which vary add to a point in one of the run's `WINDOWS`, at a time or soon after."""
        return sum((supply.survey.coming(t) for supply in self._supplies if supply.survey), 0.0)

    def concentrated_rates(self, t: float) -> Accounts:
        """The totals that the concentrated ones add in a unit of time."""
        deposits = [supply.at(t) for _, supply in self._concentrated]
        _, totals = self._mesh.comm.reduce(sums=[part.own_total(self._mesh) for part in deposits])
        return added(*({source.account: total} for (source, _), total in zip(self._concentrated, totals)))

    def most_concentrated(self) -> float:
        """About the most that those add to a cell over the whole run, or take from one, by the midpoint rule."""
        totals = self._mesh.field()
        for a, b in pairwise(self._timeline.cuts.tolist()):
            _added_to(totals, [supply.at((a + b) / 2).times(b - a) for _, supply in self._concentrated])
        (depth, high), _ = self._mesh.comm.reduce(maxima=(-totals.min(initial=0), totals.max(initial=0)))
        return max(-depth, high, key=abs)

    def without_spill(self) -> Forcing:
        """What constant sources add in a unit of time, less the traces that averaging leaves beyond a jump."""
        supply, spill = self.over(0.0, 1.0), sum(part.spill(self._timeline.interval[0]) for part in self._supplies)
        return supply.with_values(self._mesh, supply.factor * supply.values - spill) if np.ndim(spill) else supply


def _added_to(field: np.ndarray, deposits: Sequence[Deposit]) -> np.ndarray:
    """Add deposits to a field, and return the cells that they list."""
    for deposit in deposits:
        if deposit.cells is None:
            field += deposit.factor * deposit.values
        else:
            np.add.at(field, deposit.cells, deposit.factor * deposit.values)
    return np.concatenate([np.zeros(0, dtype=int), *(part.cells for part in deposits if part.cells is not None)])
