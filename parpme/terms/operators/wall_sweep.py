"""The fused explicit step on a domain.

A cell that lies very close to a wall with a value would set a tiny step limit. Its whole change is therefore slowed
to what the step can take, as if it held more. It follows the wall with a lag of at most about a step, its steady state
is the same, and what it holds back is entered in that wall's account. Short steps slow no cell.
"""

import numpy as np

from parpme.distributed.jit import NOTHING, In, Indices, Kernel, Out, load
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.boundary_terms import BoundaryTerms, WallLinks
from parpme.terms.operators.lattice import Lattice
from parpme.terms.operators.sweep import Sweep, Update
from parpme.terms.operators.sweep_kernels import EULER, Statistics, mix


class WallSweep(Sweep):
    """The box's pass, after which the cells at walls are corrected. An error in a user's φ is postponed."""

    def __init__(self, lattice: Lattice, mesh: Mesh, at_walls: np.ndarray) -> None:
        super().__init__(lattice, mesh, at_walls)
        load(mesh.comm, _correct_at_walls)

    def run(
        self, u: np.ndarray, out: np.ndarray, update: Update, boundary: BoundaryTerms, flows: np.ndarray
    ) -> Statistics:
        links, diagonal, recurrence = boundary.links, boundary.diagonal, update.recurrence
        old = seen = u.take(links.cells)
        if recurrence is not EULER:
            seen, old = old.clip(recurrence.floor, recurrence.ceiling), out.take(links.cells)
            parts = recurrence._replace(
                start=recurrence.start.take(links.cells), rate=recurrence.rate.take(links.cells)
            )
            mix(u=u.take(links.cells), out=old, recurrence=parts, factor=0.0, change=NOTHING)
        v, beyond = np.zeros(len(seen)), np.zeros(len(links.values))
        with self._mesh.comm.postponing_errors():
            v, beyond = update.phi(seen) - update.level, update.phi(links.values) - update.level

        def mend() -> None:
            slowing = np.maximum(diagonal.excess / update.headroom, 1)
            _correct_at_walls(
                u=out, old=old, v=v, beyond=beyond, dt=update.dt, links=links, stiff=diagonal.stiff, excess=slowing,
                walls=diagonal.walls, gains=np.zeros(len(old)), inflows=flows,
            )  # fmt: skip

        return self._pass(u, out, update, mend)[0]


@Kernel
def _correct_at_walls(
    u: Out, old: In, v: In, beyond: In, dt: float, links: WallLinks, stiff: Indices, excess: In, walls: Indices,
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
