"""What a local term on a wall can know of it. Importing this does not start MPI."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parpme.discretisation.geometry import EDGE
from parpme.model.cell_field import INSET
from parpme.model.region import Region
from parpme.terms.accounts import account_of
from parpme.terms.local.term import Support

if TYPE_CHECKING:
    from parpme.mesh.mesh import Mesh
    from parpme.terms.operators.term import PlannedTerm


class WallPlace(NamedTuple):
    """A region's wall: its `number`, the case `key` of its condition, and the Lévy `terms` at it."""

    region: Region
    number: int
    key: str
    terms: "Sequence[PlannedTerm]"

    @property
    def account(self) -> str:
        """The name of the wall's account."""
        return account_of(self.number)

    @property
    def directions(self) -> list[tuple[int, int]]:
        """The axes and signs along which links meet it. A cell has at most one such link in each."""
        every = [(axis, sign) for axis in range(self.region.grid.dimension) for sign in (-1, 1)]
        return every if self.number >= EDGE else [every[self.number]]

    def support(self, mesh: "Mesh", axis: int, sign: int) -> Support:
        """The cells whose link in a direction meets the wall.

        Their coefficients are that link's area of wall over the cell's mass; for each of the terms its conductance G,
        so that it brings the cell G (φ at the wall - φ(u)) in a unit of time; and the coordinates of the point where
        it meets the wall.
        """
        geometry, step = mesh.geometry, mesh.geometry.step(axis, sign)
        cuts, shares = geometry.cuts(step), mesh.shares.of(step, self.number)
        weights = (np.broadcast_to(term.spec.link_weights(mesh, axis), mesh.size)[cuts.cells] for term in self.terms)
        columns = [
            shares * geometry.areas(axis, sign),
            *(shares * geometry.nearness(step) * weight for weight in weights),
            *geometry.frame.points(cuts.crossing - INSET * bool(self.region.fields) * step[:, None]),
        ]
        return Support(cuts.cells[shares > 0], [column[shares > 0] for column in columns])
