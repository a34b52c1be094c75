"""A forward Euler stage.

On a domain, a cell that lies very close to a wall with a value would set a tiny step limit. Its whole change is
therefore slowed to what the limit allows, as if it held more. It follows the wall with a lag of order h², its
steady state is the same, and what it holds back is entered in that wall's account.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import NOTHING, In, Indices, Kernel, Out, load
from parpme.linalg.confined import Confined
from parpme.linalg.exchange import Exchange, Links, no_flows
from parpme.linalg.sweep import Sweep, Tally
from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.source import Forcing
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.stage import Outcome, Terms, exchanges


class _Task(NamedTuple):
    """A stage: its terms with their φ^h, measured from `base`, and their exchanges. `inflows` collects by wall."""

    terms: Terms
    exchanges: Sequence[Exchange]
    base: float
    dt: float
    forcing: Forcing
    bounds: Range
    inflows: np.ndarray


class ExplicitStage:
    """u += Δt Σ weight · L[φ^h(u)] + ∫ f dt, in place. A single stencil does it in one pass."""

    def __init__(self, system: SemiDiscrete) -> None:
        self._system, self._layout, terms = system, system.layout, system.explicit
        self._sweep = terms[0].operator.sweep() if len(terms) == 1 and terms[0].operator.spec.fuses else None
        load(system.comm, *[_mend] * (not system.domain.is_plain))
        self._values = self._layout.field()
        self._changes = [self._layout.field() for _ in terms if self._sweep is None]

    @staticmethod
    def fields(plan: Plan) -> int:
        """How many fields it takes."""
        terms = plan.explicit
        if len(terms) == 1 and terms[0].operator.fuses:
            return int(terms[0].phi.closed_form is None)
        return len(terms) + bool(terms)

    def advance(
        self, u: np.ndarray, terms: Terms, t: float, dt: float, forcing: Forcing, before: Range, bounds: Range
    ) -> Outcome:
        """Take the step from time t and values in the range `before`, and clip the result to the `bounds`."""
        # φ is measured from its value at an equilibrium. One within the range of u keeps the digits that matter.
        base = self._system.surroundings(t).equilibrium(min(max(0.0, before[0]), before[1]))
        contacts = exchanges(self._system.explicit, t)
        excess = sum(float(exchange.diagonal.excess.sum()) for exchange in contacts)
        if contacts and math.isfinite(bounds[0]):  # A slowed cell gets only part of what the source adds.
            bounds = min(bounds[0], before[0]), max(bounds[1], before[1])
        task = _Task(terms, contacts, base, dt, forcing, bounds, no_flows() if contacts else NOTHING)
        own = self._fused(self._sweep, u, task) if self._sweep else self._by_products(u, task)
        depth, high = self._layout.comm.max(-own.low, own.high)
        total, outflow, excess, *inflows = self._layout.comm.sum(own.total, own.outflow, excess, *task.inflows)
        resolution = dt * sum(term.weight * term.operator.diagonal * term.phi.noise for term in terms)
        of_phi = EPS * dt * sum(term.weight * term.operator.diagonal * abs(term.phi.at(base)) for term in terms)
        return Outcome(
            low=max(-depth, bounds[0]), high=min(high, bounds[1]), total=total, outflow=outflow - sum(inflows),
            inflows=tuple(inflows), overshoot=max(0.0, bounds[0] + depth, high - bounds[1]),
            rounding=64 * (of_phi + resolution + EPS * excess * (before[1] - before[0])), resolution=resolution,
        )  # fmt: skip

    def _fused(self, sweep: Sweep, u: np.ndarray, task: _Task) -> Tally:
        (term,), forcing = task.terms, task.forcing
        phi, dt, level = term.phi, task.dt * term.weight, term.phi.at(task.base)
        values = NOTHING if phi.closed_form else self._system.potential(phi, u, task.base, self._values)
        step = {
            "phi": phi,
            "level": level,
            "values": values,
            "dt": dt,
            "source": forcing.values,
            "factor": forcing.factor,
        }
        if not task.exchanges:
            own = sweep.run(u, **step, bounds=task.bounds)  # type: ignore[arg-type]
            return own._replace(outflow=dt * own.outflow)
        links, diagonal = task.exchanges[0].links, task.exchanges[0].diagonal
        old = u.take(links.cells)
        with self._layout.comm.sharing_errors(not phi.closed_form):
            v, beyond = phi(old) - level, phi(links.values) - level

        def mend() -> None:
            _mend(
                u=u, old=old, v=v, beyond=beyond, dt=dt, links=links, stiff=diagonal.stiff, excess=diagonal.excess,
                walls=diagonal.walls, gains=np.zeros(len(old)), inflows=task.inflows,
            )  # fmt: skip

        return sweep.run(u, **step, bounds=task.bounds, mend=mend)._replace(outflow=0.0)  # type: ignore[arg-type]

    def _by_products(self, u: np.ndarray, task: _Task) -> Tally:
        layout, terms, dt, forcing = self._layout, task.terms, task.dt, task.forcing
        low, high, total, outflow = math.inf, -math.inf, 0.0, 0.0
        for k, (term, change) in enumerate(zip(terms, self._changes)):
            values = self._system.potential(term.phi, u, task.base, self._values)
            if isinstance(term.operator, Confined):
                inflows = term.operator.act(task.exchanges[k], term.phi, task.base, values, change)
                task.inflows[:] += dt * term.weight * inflows
            else:
                term.operator.apply(values, change)
                outflow += dt * term.weight * term.operator.outflow(values)
        if task.exchanges:
            self._slow_stiff_cells(u, task)
        for cells in layout.chunks():
            piece = u[cells]
            for term, change in zip(terms, self._changes):
                piece += dt * term.weight * change[cells]
            if forcing.factor:
                piece += forcing.factor * forcing.values[cells]
            counted = piece if layout.inside is None else piece[layout.inside[cells]]
            low, high = min(low, counted.min(initial=math.inf)), max(high, counted.max(initial=-math.inf))
            piece.clip(*task.bounds, out=piece)
            total += (piece if layout.inside is None else counted.clip(*task.bounds)).sum()
        return Tally(low, high, total, outflow)

    def _slow_stiff_cells(self, u: np.ndarray, task: _Task) -> None:
        """Scale the changes down; of the source's, take the part that is held back from u beforehand."""
        cells, excess, walls = (np.concatenate(part) for part in zip(*(e.diagonal[2:] for e in task.exchanges)))
        order = (-excess).argsort()
        chosen = order[np.unique(cells[order], return_index=True)[1]]
        cells, excess, walls = cells[chosen], excess[chosen], walls[chosen]
        held = np.zeros(len(cells))
        if task.forcing.factor:
            held += task.forcing.factor * task.forcing.values[cells] * (1 - 1 / excess)
            u[cells] -= held
        for term, change in zip(task.terms, self._changes):
            held += task.dt * term.weight * change[cells] * (1 - 1 / excess)
            change[cells] /= excess
        np.subtract.at(task.inflows, walls, held)


@Kernel
def _mend(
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
