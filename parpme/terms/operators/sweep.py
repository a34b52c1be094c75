"""A whole explicit step in one pass over u, in place.

The pass keeps φ of the old values in a ring of rows that runs ahead of the update, so memory sees one
read and one write for each cell. Cells next to a neighbour's block are finished when its values arrive.
Cells that cannot change are left out; see `active_set`.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from parpme.discretisation.geometry import OUTSIDE
from parpme.distributed.jit import NOTHING, load
from parpme.distributed.layout import aligned_zeros
from parpme.distributed.timing import OPERATOR, count_cells
from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.phi.base import ClosedForm
from parpme.model.region import Range
from parpme.terms.operators.active_set import KERNELS, ActiveSet, no_spans, support
from parpme.terms.operators.boundary_terms import BoundaryTerms
from parpme.terms.operators.lattice import Lattice, add_ghosts
from parpme.terms.operators.sweep_kernels import (
    EULER,
    Block,
    Exits,
    Potential,
    Recurrence,
    Runs,
    Statistics,
    closed_potential,
    fill_potential,
    finish_rim,
    sweep,
)  # fmt: skip

_NOWHERE = np.zeros(0, dtype=np.int64)


class Update(NamedTuple):
    """out = recurrence + dt A (φ(u) - level) + dt b + factor source; for Euler's, clipped to the `bounds`.

    `values` holds φ(u) - level, if φ has no closed form. `support` says where the source acts, and the `active_set` has
    followed u so far. A cell's rate ν may be `headroom` times the operator's `stiffness`, and is slowed to that.
    """

    recurrence: Recurrence
    phi: Phi
    level: float
    values: np.ndarray
    dt: float
    source: np.ndarray
    factor: float
    support: np.ndarray
    bounds: Range
    active_set: ActiveSet
    headroom: float


class Sweep:
    """Carries out updates for a stencil on a box. Cells `at_walls` are left for a subclass to finish."""

    def __init__(self, lattice: Lattice, mesh: Mesh, at_walls: np.ndarray | None = None) -> None:
        self._lattice, self._mesh, halo = lattice, mesh, lattice.halo
        load(mesh.comm, sweep, finish_rim, fill_potential, *KERNELS)
        shape = np.array(mesh.shape)
        reach = np.abs(lattice.jumps.offsets.reshape(-1, 3)).max(axis=0, initial=0)
        inner_faces = np.array([mesh.box[:, 0] > 0, mesh.box[:, 1] < mesh.partition.shape]).T
        coupled = inner_faces | (lattice.boundary.is_closed or at_walls is not None)
        first = np.minimum(reach * coupled[:, 0], shape)
        last = np.maximum(shape - reach * coupled[:, 1], first)
        # In a box that is thinner than the stencil, jumps that are too long for it meet a wall from anywhere.
        if (
            at_walls is not None
            and mesh.inside is None
            and not np.isin(at_walls, _outside(mesh.shape, first, last)).all()
        ):
            first = last = shape
        self._block = Block(*(tuple(v.tolist()) for v in (shape, reach, first, last)))
        self._rim, self._clear = _outside(mesh.shape, first, last), Runs.within(mesh.shape, first, last)
        if mesh.inside is not None and at_walls is not None:
            self._rim, clear = np.union1d(self._rim[mesh.inside[self._rim]], at_walls), mesh.inside.copy()
            clear[self._rim] = False
            self._clear = Runs.of(clear, shape[2])
        self._inside = Runs.of(mesh.inside, shape[2])
        starts = halo.exits.searchsorted(np.arange(shape[0] * shape[1] + 1) * shape[2])
        self._exits = Exits(float(lattice.stencil.killing), starts, halo.exits, halo.exit_rates)
        rows = min(2 * (reach[0] * shape[1] + reach[1]) + 1, shape[0] * shape[1])
        self._ring = aligned_zeros((rows + 1) * (_lines(shape[2]) + 2 * _lines(reach[2])))
        self._filled = no_spans(self._block)[: 2 * rows]

    def active_set(self, quiet: Range) -> ActiveSet:
        """A new record of where a field is active, for a φ that is at its level while u is in that range."""
        return ActiveSet(self._block, self._rim, self._clear, quiet)

    def support(self, source: np.ndarray) -> np.ndarray:
        """Where a source acts, as `run` wants to know it."""
        return support(self._block, source) if len(source) else _NOWHERE

    def run(
        self, u: np.ndarray, out: np.ndarray, update: Update, boundary: BoundaryTerms, flows: np.ndarray
    ) -> Statistics:
        """Carry out an update, and add what came in through each wall to the `flows`. Collective.

        The level is that of the exterior, which therefore brings nothing in.
        """
        statistics, outflow = self._pass(u, out, update)
        flows[OUTSIDE] -= update.dt * outflow
        return statistics

    def _pass(
        self, u: np.ndarray, out: np.ndarray, update: Update, mend: Callable[[], None] = lambda: None
    ) -> tuple[Statistics, float]:
        """Take the potential for 0 outside, and let `mend` correct that before the clipping. Also returns Σ κ v."""
        recurrence, phi, level, values, dt, source, factor, support, (floor, ceiling), active_set, _ = update
        lattice, halo, form = self._lattice, self._lattice.halo, phi.closed_form
        potential = closed_potential(form or ClosedForm(), level, (recurrence.floor, recurrence.ceiling), values)
        has_links = len(halo.needed)
        with OPERATOR:
            with halo.exchange(self._outgoing(u, potential)) if has_links else nullcontext():
                window, cells = active_set.window(u, recurrence.start, support)
                low, high, total, outflow = sweep(
                    u=u, out=out, recurrence=recurrence, potential=potential,
                    dt=dt, diagonal=lattice.diagonal, jumps=lattice.jumps, exits=self._exits,
                    source=source, factor=factor, floor=floor, ceiling=ceiling, block=self._block, ring=self._ring,
                    filled=self._filled, window=window, inside=self._inside, clear=self._clear,
                )  # fmt: skip
            if has_links:
                add_ghosts(y=out, c=dt, scale=NOTHING, links=halo.links)
            mend()
            count_cells(cells)
            if recurrence is not EULER:
                return Statistics(low, high, total), outflow
            rim, rest = finish_rim(u=out, rim=self._rim, floor=floor, ceiling=ceiling), active_set.rest(out)
        return Statistics(min(low, rim[0], rest[0]), max(high, rim[1], rest[1]), total + rim[2] + rest[2]), outflow

    def _outgoing(self, u: np.ndarray, potential: Potential) -> np.ndarray:
        """The potential in the cells that the halo sends."""
        needed = self._lattice.halo.needed
        if len(potential.values):
            outgoing = potential.values.take(needed)
        else:
            fill_potential(u=u.take(needed), out=(outgoing := np.empty(len(needed))), potential=potential)
        return self._mesh.outside_as(0.0, outgoing, needed)


def _lines(count: int) -> int:
    """The count, rounded up to whole cache lines."""
    return -(-count // 8) * 8


def _outside(shape: tuple[int, ...], first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The flat indices of the cells outside a box."""
    spans: list[np.ndarray] = [np.arange(n) for n in shape]
    found = []
    for axis, (start, stop) in enumerate(zip(first, last)):
        span = spans[axis]
        spans[axis] = np.concatenate([span[:start], span[stop:]])
        z, y, x = np.ix_(*spans)
        found.append(((z * shape[1] + y) * shape[2] + x).ravel())
        spans[axis] = span[start:stop]
    return np.sort(np.concatenate(found))
