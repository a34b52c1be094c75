"""Add Δt times the right-hand side to a field: the work of every explicit stage, on one rank.

On a domain, a cell that lies very close to a wall with a value would set a tiny step limit. Its whole change is
therefore slowed to what the step can take, as if it held more. It follows the wall with a lag of at most about a step,
its steady state is the same, and what it holds back is entered in that wall's account. Short steps slow no cell.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import NOTHING, In, Indices, Kernel, Out, load
from parpme.linalg.activity import Activity
from parpme.linalg.confined import Confined
from parpme.linalg.exchange import Exchange, Links, no_flows
from parpme.linalg.spec import OperatorSpec
from parpme.linalg.sweep_kernels import EULER, Blend, Tally, closed_potential, fill_potential, mix
from parpme.model.phi import Phi
from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.semidiscrete.source import Forcing
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.stage import NonlinearTerm, Terms, exchanges, plateau


class Task(NamedTuple):
    """out = blend + dt Σ weight · L[φ(u)] + forcing, at a time; clipped to the `bounds` if the blend is Euler's.

    The `terms` have the φ that is to be used, which is measured from its value at `base`.
    The `activity` is the one that has followed u so far, if any. A cell's rate ν may be `headroom` times the operator's
    `stiffness`, and a cell with a larger one is slowed to that.
    """

    terms: Terms
    time: float
    base: float
    dt: float
    forcing: Forcing
    bounds: Range
    blend: Blend = EULER
    activity: Activity | None = None
    headroom: float = 1.0


class Sums(NamedTuple):
    """Of one rank: the tally, what came in through each wall, and how much the slowed cells magnify rounding."""

    tally: Tally
    inflows: np.ndarray
    excess: float


class Increment:
    """Carries out tasks for some terms. A single stencil does it in one pass.

    It makes no reductions, so an error in a user's φ is postponed to the caller's.
    """

    def __init__(self, system: SemiDiscrete, terms: Terms) -> None:
        self._system, self._layout, self._terms = system, system.layout, terms
        self._sweep = terms[0].operator.sweep() if len(terms) == 1 and terms[0].operator.spec.fuses else None
        load(system.comm, fill_potential, *[_correct_at_walls] * (not system.domain.is_plain))
        self._profile = system.profile
        self._support = self._sweep.support(self._profile) if self._sweep and self._profile is not None else NOTHING
        self._values = self._layout.field()
        self._changes = [self._layout.field() for _ in terms if self._sweep is None]

    @staticmethod
    def fields(terms: Sequence[NonlinearTerm[OperatorSpec]]) -> int:
        """How many fields it takes."""
        if len(terms) == 1 and terms[0].operator.fuses:
            return int(terms[0].phi.closed_form is None)
        return len(terms) + bool(terms)

    def add(self, u: np.ndarray, out: np.ndarray, task: Task) -> Sums:
        """Carry out a task. For Euler's blend, `out` is `u`. Collective."""
        contacts = exchanges(self._terms, task.time)
        inflows = no_flows() if contacts else NOTHING
        tally = (self._fused if self._sweep else self._by_products)(u, out, task, contacts, inflows)
        return Sums(tally, inflows, sum(float(exchange.diagonal.excess.sum()) for exchange in contacts))

    def activity(self, base: float, values: Range, earlier: Activity | None = None) -> Activity | None:
        """What tasks need to skip cells of a field with values in a range: a new record, or else an `earlier`."""
        if self._sweep is None:
            return None
        # Tails of ε² times the range would spread at a cell a step. Only a reaction could make them matter.
        scale = (math.frexp(values[1] - values[0])[1] - 1) // 16 * 16
        tail = math.ldexp(EPS**2, scale) if values[0] < values[1] and not self._system.reaction else 0.0
        low, high = plateau(self._terms, base)
        quiet = float(min(low, base - tail)), float(max(high, base + tail))
        return earlier if earlier and earlier.quiet == quiet else self._sweep.activity(quiet)

    def _potential(self, phi: Phi, u: np.ndarray, task: Task) -> np.ndarray:
        within = task.blend.floor, task.blend.ceiling
        if not phi.closed_form:
            return self._system.potential(phi, u, task.base, self._values, None if task.blend is EULER else within)
        fill_potential(u=u, out=self._values, potential=closed_potential(phi.closed_form, phi.at(task.base), within))
        self._layout.blank(self._values, 0.0)
        return self._values

    def _fused(
        self, u: np.ndarray, out: np.ndarray, task: Task, contacts: Sequence[Exchange], inflows: np.ndarray
    ) -> Tally:
        assert self._sweep and task.activity
        (term,), forcing, blend = task.terms, task.forcing, task.blend
        phi, dt, level = term.phi, task.dt * term.weight, term.phi.at(task.base)
        run = partial(
            self._sweep.run, u, out, blend=blend, form=phi.closed_form, level=level, dt=dt, bounds=task.bounds,
            activity=task.activity,
            support=self._support if forcing.values is self._profile else self._sweep.support(forcing.values),
            values=NOTHING if phi.closed_form else self._potential(phi, u, task),
            source=forcing.values, factor=forcing.factor,
        )  # fmt: skip
        if not contacts:
            tally = run()
            return tally._replace(outflow=dt * tally.outflow)
        links, diagonal = contacts[0].links, contacts[0].diagonal
        old = seen = u.take(links.cells)
        if blend is not EULER:
            seen, old = old.clip(blend.floor, blend.ceiling), out.take(links.cells)
            parts = blend._replace(start=blend.start.take(links.cells), rate=blend.rate.take(links.cells))
            mix(u=u.take(links.cells), out=old, blend=parts, factor=0.0, change=NOTHING)
        v, beyond = np.zeros(len(seen)), np.zeros(len(links.values))
        with self._layout.comm.postponing_errors():
            v, beyond = phi(seen) - level, phi(links.values) - level

        def mend() -> None:
            slowing = np.maximum(diagonal.excess / task.headroom, 1)
            _correct_at_walls(
                u=out, old=old, v=v, beyond=beyond, dt=dt, links=links, stiff=diagonal.stiff, excess=slowing,
                walls=diagonal.walls, gains=np.zeros(len(old)), inflows=inflows,
            )  # fmt: skip

        return run(mend=mend)._replace(outflow=0.0)

    def _by_products(
        self, u: np.ndarray, out: np.ndarray, task: Task, contacts: Sequence[Exchange], inflows: np.ndarray
    ) -> Tally:
        layout, terms, dt, forcing = self._layout, task.terms, task.dt, task.forcing
        low, high, total, outflow = math.inf, -math.inf, 0.0, 0.0
        for k, (term, change) in enumerate(zip(terms, self._changes)):
            values = self._potential(term.phi, u, task)
            if isinstance(term.operator, Confined):
                inflows += dt * term.weight * term.operator.act(contacts[k], term.phi, task.base, values, change)
            else:
                term.operator.apply(values, change)
                outflow += dt * term.weight * term.operator.outflow(values)
        pending = [(dt * term.weight, change) for term, change in zip(terms, self._changes)]
        if task.blend is not EULER:
            factor, change = pending.pop() if pending and not contacts else (0.0, NOTHING)
            mix(u=u, out=out, blend=task.blend, factor=factor, change=change)
        if contacts:
            self._slow_stiff_cells(out, task, contacts, inflows)
        for cells in layout.chunks():
            piece = out[cells]
            for factor, change in pending:
                piece += factor * change[cells]
            if forcing.factor:
                piece += forcing.factor * forcing.values[cells]
            if task.blend is EULER:
                counted = piece if layout.inside is None else piece[layout.inside[cells]]
                low, high = min(low, counted.min(initial=math.inf)), max(high, counted.max(initial=-math.inf))
                piece.clip(*task.bounds, out=piece)
                total += (piece if layout.inside is None else counted.clip(*task.bounds)).sum()
        return Tally(low, high, total, outflow)

    def _slow_stiff_cells(self, u: np.ndarray, task: Task, contacts: Sequence[Exchange], inflows: np.ndarray) -> None:
        """Scale the changes down; of the source's, take the part that is held back from u beforehand."""
        cells, excess, walls = (np.concatenate(part) for part in zip(*(e.diagonal[2:] for e in contacts)))
        order = (-excess).argsort()
        chosen = order[np.unique(cells[order], return_index=True)[1]]
        cells, excess, walls = cells[chosen], np.maximum(excess[chosen] / task.headroom, 1), walls[chosen]
        held = np.zeros(len(cells))
        if task.forcing.factor:
            held += task.forcing.factor * task.forcing.values[cells] * (1 - 1 / excess)
            u[cells] -= held
        for term, change in zip(task.terms, self._changes):
            held += task.dt * term.weight * change[cells] * (1 - 1 / excess)
            change[cells] /= excess
        np.subtract.at(inflows, walls, held)


@Kernel
def _correct_at_walls(
    u: Out, old: In, v: In, beyond: In, dt: float, links: Links, stiff: Indices, excess: In, walls: Indices,
    gains: Out, inflows: Out,
) -> None:  # fmt: skip
    """After a pass that took all cut links to lead to a potential of 0, put the walls' own in their place.

    The cells of the links had the values `old` and the potentials `v`, and the links meet the potentials `beyond`.
    """
    for n in range(len(links.slots)):
        amount = dt * links.rates[n] * (beyond[n] - v[links.slots[n]])
        gains[links.slots[n]] += amount
        inflows[links.walls[n]] += amount
    k = 0
    for n, cell in enumerate(links.cells):
        u[cell] += gains[n] + dt * links.uncut[n] * v[n]
        if k < len(stiff) and stiff[k] == cell:
            change = u[cell] - old[n]
            u[cell] = old[n] + change / excess[k]
            inflows[walls[k]] -= change - change / excess[k]
            k += 1
