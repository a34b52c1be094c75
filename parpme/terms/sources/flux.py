"""The flux that is given on a wall. It acts as a source in the cells next to it."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from parpme.data.probes import Use
from parpme.data.quadrature import GAUSS, GAUSS_LESS_SIMPSON, PanelErrors, Refinement, nodes, refined
from parpme.data.sampling import between
from parpme.data.timeline import Timeline
from parpme.data.wall_means import WallMeans
from parpme.discretisation.geometry import EDGE
from parpme.discretisation.patches import Patches
from parpme.mesh.mesh import Mesh
from parpme.model.cell_field import INSET
from parpme.model.signal import Signal
from parpme.terms.accounts import account_of
from parpme.terms.sources.separable import Constant, Separable
from parpme.terms.sources.source import Deposit, Source, Supply

MEANS = Refinement(accuracy=4e-7, least_share=1 / 4, batch=1)
"""Simpson's rule tells the error, and is far worse than Gauss's. A panel holds a value for each of the wall's links."""
PANELS_PER_CUT = 50
"""The budget grows by enough to locate a jump between any two cuts."""
NOISE = 1e-4
"""The share by which the means over rough patches are uncertain."""
MOVED = 0.02
"""The share that the rules may give to different rough patches. A narrow beam then need not be timed at each face."""
UNRESOLVED = "a wall's flux changes too fast in t for its integral over a step. Take shorter steps."


class WallFlux(Source):
    """A signal that is averaged over the patches of a wall, given by its number."""

    is_concentrated = True

    def __init__(self, signal: Signal, wall: int) -> None:
        self._signal, self._wall = signal, wall
        self.signals, self.key, self.account = [signal], signal.key, account_of(wall)

    def uses(self) -> list[Use]:
        return [Use(self._signal, self._wall, is_integrated=True)]

    def supply(self, mesh: Mesh, timeline: Timeline) -> Supply:
        signal, start = self._signal, timeline.interval[0]
        with mesh.comm.sharing_errors():
            patches = mesh.shares.patches(self._wall).moved(-INSET * signal.has_fields)
        means = WallMeans(signal.factors[1] if signal.factors else signal, patches, mesh.comm)

        def profile(t: float, is_checked: bool) -> Deposit:
            return Deposit(patches.areas * (means.checked(t) if is_checked else means.at([t])[0][0]), patches.cells)

        if signal.factors:
            return Separable(
                signal.key, signal.factors[0], profile(start, True), timeline, timeline.breakpoints, UNRESOLVED
            )
        if not signal.varies:
            return Constant(signal, profile, mesh.comm, start)
        for t in () if signal.is_searchable else timeline.times:
            with suppress(Exception):  # The run may never get there; if it does, that step says so.
                means.checked(t)
        # The search shows all that a formula does on a face of the box.
        cuts = timeline.breakpoints if signal.is_searchable and self._wall < EDGE else timeline.cuts
        return _General(means, patches, mesh, cuts)


class _General(Supply):
    """Any flux, whose integrals are cut at some times."""

    def __init__(self, means: WallMeans, patches: Patches, mesh: Mesh, cuts: np.ndarray) -> None:
        self._means, self._patches, self._comm, self._cuts = means, patches, mesh.comm, cuts

    def at(self, t: float) -> Deposit:
        return Deposit(self._patches.areas * self._means.at([t])[0][0], self._patches.cells)

    def over(self, start: float, end: float, most_hidden: float = math.inf, accuracy: float = 0.0) -> Deposit:
        cuts, total = np.array([start, *between(self._cuts, start, end), end]), np.zeros(len(self._patches.cells))
        rule = replace(MEANS, most_panels=MEANS.most_panels + PANELS_PER_CUT * len(cuts))
        for amounts, (is_final,) in refined(self._examine, cuts, rule, UNRESOLVED):
            if is_final:
                total += amounts
        return Deposit(total, self._patches.cells)

    def _examine(self, starts: np.ndarray, ends: np.ndarray) -> PanelErrors:
        """Judge one panel. Of rough patches, the sum has to be right, and the parts only roughly."""
        means, is_rough = self._means.at(nodes(starts, ends)[0].tolist())
        amounts = (ends - starts) * self._patches.areas * means
        sizes, errors = GAUSS @ np.abs(amounts), GAUSS_LESS_SIMPSON @ amounts
        sums = sizes.sum(), sizes[is_rough].sum(), errors[is_rough].sum(), np.abs(errors[is_rough]).sum()
        _, (size, rough, in_all, moved, plain) = self._comm.reduce(sums=(*sums, np.abs(errors[~is_rough]).sum()))
        error = max(plain + abs(in_all) - NOISE * rough, moved * MEANS.accuracy / MOVED)
        return PanelErrors(np.array([size]), np.array([error]), GAUSS @ amounts, doubt=np.array([plain + moved]))
