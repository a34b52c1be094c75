"""A whole explicit step in one pass over u, in place.

The pass keeps φ of the old values in a ring of rows that runs ahead of the update, so memory sees one
read and one write for each cell. Cells next to a neighbour's block are finished when its values arrive.
Cells that cannot change are left out; see `activity`.
"""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from parpme.distributed.jit import NOTHING, load
from parpme.distributed.layout import aligned_zeros
from parpme.distributed.timing import OPERATOR, count_cells
from parpme.linalg.activity import KERNELS, Activity, no_spans, support
from parpme.linalg.lattice import Lattice, add_ghosts
from parpme.linalg.sweep_kernels import (
    EULER,
    Blend,
    Block,
    Exits,
    Runs,
    Tally,
    closed_potential,
    fill_potential,
    finish_rim,
    sweep,
)  # fmt: skip
from parpme.model.phi.base import ClosedForm
from parpme.model.region import Range


class Sweep:
    """u += Δt L[φ(u) - level] + factor · source, with its bookkeeping.

    On a domain, φ(u) - level counts as 0 outside, and the caller mends the cells `at_walls`.
    """

    def __init__(self, lattice: Lattice, at_walls: np.ndarray | None = None) -> None:
        self._lattice = lattice
        layout, halo = lattice.layout, lattice.halo
        load(layout.comm, sweep, finish_rim, fill_potential, *KERNELS)
        shape = np.array(layout.shape)
        reach = np.abs(lattice.jumps.offsets.reshape(-1, 3)).max(axis=0, initial=0)
        inner_faces = np.array([layout.box[:, 0] > 0, layout.box[:, 1] < layout.partition.shape]).T
        coupled = inner_faces | (lattice.boundary.is_closed or at_walls is not None)
        first = np.minimum(reach * coupled[:, 0], shape)
        last = np.maximum(shape - reach * coupled[:, 1], first)
        # In a box that is thinner than the stencil, jumps that are too long for it meet a wall from anywhere.
        if (
            at_walls is not None
            and layout.inside is None
            and not np.isin(at_walls, _outside(layout.shape, first, last)).all()
        ):
            first = last = shape
        self._block = Block(*(tuple(v.tolist()) for v in (shape, reach, first, last)))
        self._rim, self._clear = _outside(layout.shape, first, last), Runs.within(layout.shape, first, last)
        if layout.inside is not None and at_walls is not None:
            self._rim, clear = np.union1d(self._rim[layout.inside[self._rim]], at_walls), layout.inside.copy()
            clear[self._rim] = False
            self._clear = Runs.of(clear, shape[2])
        self._inside = Runs.of(layout.inside, shape[2])
        starts = halo.exits.searchsorted(np.arange(shape[0] * shape[1] + 1) * shape[2])
        self._exits = Exits(float(lattice.stencil.killing), starts, halo.exits, halo.exit_rates)
        rows = min(2 * (reach[0] * shape[1] + reach[1]) + 1, shape[0] * shape[1])
        self._ring = aligned_zeros((rows + 1) * (_lines(shape[2]) + 2 * _lines(reach[2])))
        self._filled = no_spans(self._block)[: 2 * rows]

    def activity(self, quiet: Range) -> Activity:
        """A new record of where a field is active, for a φ that is at its level while u is in that range."""
        return Activity(self._block, self._rim, self._clear, quiet)

    def support(self, source: np.ndarray) -> np.ndarray:
        """Where a source acts, as `run` wants to know it."""
        return support(self._block, source) if len(source) else self._filled[:0]

    def run(
        self, u: np.ndarray, out: np.ndarray, *, blend: Blend, form: ClosedForm | None, level: float,
        values: np.ndarray, dt: float, source: np.ndarray, factor: float, support: np.ndarray, bounds: Range,
        activity: Activity, mend: Callable[[], None] = lambda: None,
    ) -> Tally:  # fmt: skip
        """Set `out` to the blend with the increment, and `mend` it. For Euler's blend it is then clipped and counted.

        `values` holds φ(u) - level, if φ has no closed `form`.
        """
        lattice, halo, (floor, ceiling) = self._lattice, self._lattice.halo, bounds
        potential = closed_potential(form or ClosedForm(), level, (blend.floor, blend.ceiling))._replace(values=values)
        has_links = len(halo.needed) or lattice.layout.comm.size > 1
        with OPERATOR:
            outgoing = np.empty(len(halo.needed)) if form else values[halo.needed]
            if form and len(outgoing):
                fill_potential(u=u[halo.needed], out=outgoing, potential=potential)
            with halo.exchange(lattice.layout.outside_as(0.0, outgoing, halo.needed)) if has_links else nullcontext():
                window, cells = activity.window(u, blend.start, support)
                low, high, total, outflow = sweep(
                    u=u, out=out, blend=blend, potential=potential,
                    dt=dt, diagonal=lattice.diagonal, jumps=lattice.jumps, exits=self._exits,
                    source=source, factor=factor, floor=floor, ceiling=ceiling, block=self._block, ring=self._ring,
                    filled=self._filled, window=window, inside=self._inside, clear=self._clear,
                )  # fmt: skip
            if has_links:
                add_ghosts(y=out, c=dt, t=NOTHING, links=halo.links)
            mend()
            count_cells(cells)
            if blend is not EULER:
                return Tally(low, high, total, outflow)
            rim, rest = finish_rim(u=out, rim=self._rim, floor=floor, ceiling=ceiling), activity.rest(out)
        return Tally(min(low, rim[0], rest[0]), max(high, rim[1], rest[1]), total + rim[2] + rest[2], outflow)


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
