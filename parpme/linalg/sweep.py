"""A whole explicit step in one pass over u, in place.

The pass keeps φ of the old values in a ring of rows that runs ahead of the update, so memory sees one
read and one write for each cell. Cells next to a neighbour's block are finished when its values arrive.
"""

from collections.abc import Callable

import numpy as np

from parpme.distributed.jit import (
    NOTHING,
    load,
)  # fmt: skip
from parpme.distributed.layout import aligned_zeros
from parpme.distributed.timing import OPERATOR
from parpme.linalg.lattice import Lattice, add_ghosts
from parpme.linalg.sweep_kernels import EULER, Blend, Block, Exits, Potential, Runs, Tally, finish_rim, sweep
from parpme.model.phi.base import ClosedForm, Phi
from parpme.model.region import Range


class Sweep:
    """u += Δt L[φ(u) - level] + factor · source, with its bookkeeping.

    On a domain, φ(u) - level counts as 0 outside, and the caller mends the cells `at_walls`.
    """

    def __init__(self, lattice: Lattice, at_walls: np.ndarray | None = None) -> None:
        self._lattice = lattice
        layout, halo = lattice.layout, lattice.halo
        load(layout.comm, sweep, finish_rim)
        shape = np.array(layout.shape)
        reach = np.abs(lattice.jumps.offsets.reshape(-1, 3)).max(axis=0, initial=0)
        inner_faces = np.array([layout.box[:, 0] > 0, layout.box[:, 1] < layout.partition.shape]).T
        coupled = inner_faces | (lattice.boundary.is_closed or at_walls is not None)
        first = np.minimum(reach * coupled[:, 0], shape)
        last = np.maximum(shape - reach * coupled[:, 1], first)
        self._block = Block(*(tuple(v.tolist()) for v in (shape, reach, first, last)))
        self._rim, clear = _outside(layout.shape, first, last), None
        if layout.inside is not None and at_walls is not None:
            self._rim, clear = np.union1d(self._rim[layout.inside[self._rim]], at_walls), layout.inside.copy()
            clear[self._rim] = False
        self._inside, self._clear = Runs.of(layout.inside, shape[2]), Runs.of(clear, shape[2])
        starts = halo.exits.searchsorted(np.arange(shape[0] * shape[1] + 1) * shape[2])
        self._exits = Exits(float(lattice.stencil.killing), starts, halo.exits, halo.exit_rates)
        rows = min(2 * (reach[0] * shape[1] + reach[1]) + 1, shape[0] * shape[1])
        self._ring = aligned_zeros((rows + 1) * (_lines(shape[2]) + 2 * _lines(reach[2])))

    def window(self, active: np.ndarray, passes: int) -> Runs | None:
        """The box of cells that so many passes can change, if φ(u) - level is 0 where not `active`. Collective."""
        layout, flags = self._lattice.layout, active.reshape(self._block.shape)
        rows, sides = flags.any(axis=2), []
        lines = rows.any(axis=1), rows.any(axis=0), flags.any(axis=(0, 1))
        found = [np.flatnonzero(line) + start for line, start in zip(lines, layout.start)]
        ends = layout.comm.max(*(end for i in found for end in (-i.min(initial=2**31), i.max(initial=-1))))
        for axis, (start, count, n) in enumerate(zip(layout.start, layout.shape, layout.partition.shape)):
            margin, index = passes * self._block.reach[axis], np.arange(start, start + count)
            first, last = -ends[2 * axis] - margin, ends[2 * axis + 1] + margin
            # What comes to a face may come back in anywhere along that axis.
            sides.append((index >= first) & (index <= last) | (first < 0 or last >= n))
        if all(side.all() for side in sides):
            return None
        along, counts = np.flatnonzero(sides[2]), np.outer(*sides[:2]).ravel() & sides[2].any()
        begin, end = (np.full(counts.sum(), x) for x in (along.min(initial=layout.shape[2]), along.max(initial=0) + 1))
        return Runs(np.append(0, counts.cumsum()), begin, end)

    def run(
        self, u: np.ndarray, out: np.ndarray, *, blend: Blend, phi: Phi, level: float, values: np.ndarray, dt: float,
        source: np.ndarray, factor: float, bounds: Range, mend: Callable[[], None] = lambda: None,
        window: Runs | None = None,
    ) -> Tally:  # fmt: skip
        """Set `out` to the blend with the increment, and `mend` it. For Euler's blend it is then clipped and counted.

        `values` holds φ(u) - level, if φ has no closed form. With a `window`, only the cells in it are touched.
        """
        lattice, halo, form, (floor, ceiling) = self._lattice, self._lattice.halo, phi.closed_form, bounds
        potential = Potential(
            form or ClosedForm(), float(level), NOTHING if form else values, blend.floor, blend.ceiling
        )
        with OPERATOR:
            outgoing = (
                phi(np.minimum(np.maximum(u[halo.needed], blend.floor), blend.ceiling)) - level
                if form
                else values[halo.needed]
            )
            with halo.exchange(lattice.layout.outside_as(0.0, outgoing, halo.needed)):
                low, high, total, outflow = sweep(
                    u=u, out=out, blend=blend, potential=potential,
                    dt=dt, diagonal=lattice.diagonal, jumps=lattice.jumps, exits=self._exits,
                    source=source, factor=factor, floor=floor, ceiling=ceiling, block=self._block, ring=self._ring,
                    inside=window or self._inside, clear=self._clear,
                )  # fmt: skip
            add_ghosts(y=out, c=dt, t=NOTHING, links=halo.links)
            mend()
            rim = finish_rim(u=out, rim=self._rim[: len(self._rim) * (blend is EULER)], floor=floor, ceiling=ceiling)
        return Tally(min(low, rim[0]), max(high, rim[1]), total + rim[2], outflow)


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
