"""The flux that is given on walls. It acts as a source in the cells next to them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from parpme import notices
from parpme.data.timeline import Timeline
from parpme.data.wall_means import WallMeans
from parpme.discretisation.geometry import EDGE
from parpme.discretisation.integration import evaluate, gauss
from parpme.discretisation.patches import Patches
from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.model.formula import Formula
from parpme.model.region import Region
from parpme.model.signal import Signal
from parpme.terms.accounts import no_flows
from parpme.terms.sources.forcing import Forcing
from parpme.terms.sources.volume import MOST_PANELS

# Gauss's three nodes give the integral, and Simpson's rule, from just inside the ends, tells its error.
_NODES = np.array([1e-12, *gauss(3)[0], 1 - 1e-12])
_GAUSS, _SIMPSON = np.array([0, *gauss(3)[1], 0]), np.array([1, 0, 4, 0, 1]) / 6
ACCURACY = 1e-7
"""By what share of a step's inflow the two rules may differ."""
NOISE = 1e-4
"""The share by which the means over rough patches are uncertain."""
MOVED = 0.02
"""The share that the rules may give to different rough patches. A narrow beam then need not be timed at each face."""


def has_flux(region: Region) -> bool:
    """Whether some wall has a flux that is not plainly 0."""
    return any(condition.flux and not condition.flux.is_zero for condition in region.conditions.values())


class _WallFlux:
    """That of one wall, for each of its links. All methods are collective, and may postpone an error.

    One that does not change, or is a formula g(t) F(x), is averaged over the wall only once.
    """

    def __init__(self, data: Signal, wall: int, patches: Patches, mesh: Mesh, watch: Timeline) -> None:
        times, self._edges = watch.times, np.union1d(watch.edges, watch.events)
        # Integrals are cut at these times. The search shows all that a formula does on a face of the box.
        self._cuts = watch.events if isinstance(data.given, Formula) and wall != EDGE else self._edges
        self._comm, self._profile, self.varies = mesh.comm, patches.areas, data.varies
        factors = data.given.separate("t") if isinstance(data.given, Formula) and data.varies else None
        self._key, self._factor = data.key, factors[0] if factors else None
        self._means: WallMeans | None = WallMeans(
            replace(data, given=factors[1]) if factors else data, patches, self._comm
        )
        if factors or not data.varies:
            self._profile, self._means = patches.areas * self._means.checked(times[0]), None
        for t in times if self._means and not isinstance(data.given, Formula) else ():
            assert self._means
            with suppress(Exception):  # The run may never get there; if it does, that step says so.
                self._means.checked(t)

    def rates(self, times: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """What each link adds to its cell for each unit of time [time, link], and for which links that is rough."""
        if self._means:
            means, is_rough = self._means.at(times)
            return self._profile * means, is_rough
        factors = evaluate(self._factor, [np.array(times)]) if self._factor else np.ones(len(times))
        with self._comm.postponing_errors():
            if not np.isfinite(factors).all():
                t = times[int(np.isfinite(factors).argmin())]
                raise InputError(f"the value at t = {t:g} is not finite. Make it a finite number there.", self._key)
        return np.outer(factors, self._profile), np.zeros(len(self._profile), dtype=bool)

    def rough_integral(self) -> np.ndarray:
        """About what each adds over the whole run, by the midpoint rule."""
        pieces = pairwise(self._edges.tolist())
        return sum(((b - a) * self.rates([(a + b) / 2])[0][0] for a, b in pieces), 0 * self._profile)

    def integral(self, start: float, end: float) -> np.ndarray:
        """What each adds between two times."""
        if not self.varies:
            return (end - start) * self._profile
        inner = self._cuts[self._cuts.searchsorted(start, "right") : self._cuts.searchsorted(end)].tolist()
        pending, total = list(pairwise([start, *inner, end])), np.zeros(len(self._profile))
        size, settled, left_over, budget = 0.0, 0.0, 0.0, MOST_PANELS + 50 * len(pending)
        while pending:
            a, b = pending.pop(0)
            rates, is_rough = self.rates(np.clip(a + (b - a) * _NODES, np.nextafter(a, b), np.nextafter(b, a)).tolist())
            sizes, errors = (b - a) * (_GAUSS @ np.abs(rates)), (b - a) * ((_GAUSS - _SIMPSON) @ rates)
            sums = sizes.sum(), sizes[is_rough].sum(), errors[is_rough].sum(), np.abs(errors[is_rough]).sum()
            _, (own, rough, in_all, moved, plain) = self._comm.reduce(sums=(*sums, np.abs(errors[~is_rough]).sum()))
            size, share = max(size, settled + own), max((b - a) / (end - start), 1 / 4)
            is_doubtful = plain + abs(in_all) > ACCURACY * size + NOISE * rough or moved > MOVED * size * share
            if is_doubtful and budget > 0 and b - a > 8 * np.spacing(abs(b)):
                pending += [(a, (a + b) / 2), ((a + b) / 2, b)]
                budget -= 2
                continue
            total += (b - a) * (_GAUSS @ rates)
            settled, left_over = settled + own, left_over + (plain + moved) * is_doubtful
        if left_over > 1e-4 * settled:
            notices.warn("a wall's flux changes too fast in t for its integral over a step. Take shorter steps.")
        return total


class Flux:
    """The walls' flux into a rank's block, guided in t by what the `watch` has seen. Collective."""

    def __init__(self, region: Region, mesh: Mesh, watch: Timeline) -> None:
        self._mesh = mesh
        fluxes = {wall: c.flux for wall, c in region.conditions.items() if c.flux and not c.flux.is_zero}
        with mesh.comm.sharing_errors():
            patches = {wall: Patches.of(mesh.geometry, wall) for wall in fluxes}
        self._walls = {wall: _WallFlux(flux, wall, patches[wall], mesh, watch) for wall, flux in fluxes.items()}
        cells = np.concatenate([part.cells for part in patches.values()])
        self._cells, self._slots = np.unique(cells, return_inverse=True)
        self.varies = any(flux.varies for flux in fluxes.values())

    def _by_wall(self, amounts: Sequence[np.ndarray]) -> list[float]:
        flows = no_flows()
        flows[list(self._walls)] = [part.sum() for part in amounts]
        return flows.tolist()

    def rates(self, t: float) -> list[float]:
        """For each wall, the sum of what its links add for each unit of time. Collective."""
        return self._mesh.comm.reduce(sums=self._by_wall([wall.rates([t])[0] for wall in self._walls.values()]))[1]

    def rough_total(self) -> float:
        """About the most that it adds to a cell over the whole run, or takes from one. Collective."""
        amounts = [wall.rough_integral() for wall in self._walls.values()]
        totals = np.bincount(self._slots, np.concatenate(amounts), len(self._cells))
        (depth, high), _ = self._mesh.comm.reduce(maxima=(-totals.min(initial=0), totals.max(initial=0)))
        return max(-depth, high, key=abs)

    def added_to(self, source: Forcing, start: float, end: float) -> Forcing:
        """What the source and the flux add together between two times. Collective."""
        mesh, values = self._mesh, self._mesh.field()
        amounts = [wall.integral(start, end) for wall in self._walls.values()]
        if len(source.values):
            np.multiply(source.values, source.factor, out=values)
        values[self._cells] += np.bincount(self._slots, np.concatenate(amounts), len(self._cells))
        near = values[self._cells]
        (depth, high), inflows = mesh.comm.reduce(
            maxima=(-near.min(initial=min(source.low, 0)), near.max(initial=max(source.high, 0))),
            sums=self._by_wall(amounts),
        )
        return replace(
            source, values=values, factor=1.0, low=-depth, high=high, inflows=tuple(inflows), source_size=source.size
        )
