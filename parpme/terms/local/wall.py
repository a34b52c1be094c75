"""What a local term on a wall can know of it. Importing this does not start MPI."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from parpme.discretisation.geometry import EDGE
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

        Their coefficients are that link's area of wall over the cell's mass; its conductance G, so that it brings the
        cell G (φ at the wall - φ(u)) in a unit of time; and the coordinates of the point where it meets the wall.
        """
        geometry = mesh.geometry
        cuts = geometry.cuts(geometry.step(axis, sign))
        shares = mesh.shares.of(geometry.step(axis, sign), self.number)
        own = shares > 0
        weights = mesh.field()
        for term in self.terms:
            weights += term.spec.link_weights(mesh, axis)
        columns = [
            shares * geometry.areas(axis, sign),
            shares * weights[cuts.cells] * geometry.nearness(geometry.step(axis, sign)),
            *geometry.frame.points(cuts.crossing),
        ]
        return Support(cuts.cells[own], [column[own] for column in columns])
