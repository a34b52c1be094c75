"""The faces on the boundary that the drift passes. All other walls give the whole flux, and are closed to it."""

from collections.abc import Sequence

import numpy as np

from parpme.discretisation.weights.measure import point_text
from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.model.cell_field import INSET
from parpme.model.region import FarEnd
from parpme.model.signal import Signal
from parpme.terms.operators.boundary_terms import WallLinks

GRAZING = 1e-9
"""A flow of less than this share of the usual one runs along a wall, and points in only by rounding."""


class Openings:
    """The open faces of this rank's cells. It sends no messages.

    What flows in has the value that is given on the wall, or else that of its own cell. On all of space that holds
    at the far ends too, where the value is the one that u `fades` to, if it does.
    """

    def __init__(self, mesh: Mesh, *, fades: bool) -> None:
        region, geometry = mesh.region, mesh.geometry
        far = Signal("grid.exterior", region.own_grid.exterior, mesh.dimension) if fades else None
        self._values: dict[int, Signal | None] = dict.fromkeys(region.far_ends, far) | dict.fromkeys(region.outflows)
        self._values |= {wall: condition.value for wall, condition in region.conditions.items() if condition.is_held}
        self._mesh, found = mesh, []
        for axis, sign in geometry.directions:
            cuts = geometry.cuts(step := geometry.step(axis, sign))
            shares = np.reshape(
                [mesh.shares.of(step, wall) for wall in self._values], (len(self._values), len(cuts.cells))
            )
            kinds, rows = np.nonzero(shares)
            cells, faces = cuts.cells[rows], cuts.cells[rows] if sign > 0 else mesh.size + rows
            factors = sign * shares[kinds, rows] / mesh.weighted(np.ones(len(rows)), cells)
            crossing = cuts.crossing[:, rows] - INSET * bool(region.fields) * step[:, None]
            found.append((cells, np.array([*self._values], int)[kinds], 0 * rows + axis, faces, factors, crossing))
        cells, walls, self._axes, self._faces, self._factors, crossing = (np.hstack(rows) for rows in zip(*found))
        self._links, self._points = WallLinks.of(cells, walls, 0 * self._factors, 0.0), geometry.frame.points(crossing)
        self._has_value = np.isin(walls, [wall for wall, value in self._values.items() if value])
        self._lets_out = ~np.isin(walls, region.far_ends if region.far_end == FarEnd.CONFINED else [])
        self.are_fixed = all(value.is_fixed for value in self._values.values() if value)

    def outward(self, flows: Sequence[np.ndarray]) -> np.ndarray:
        """The rate at which each opening's cell is left through it, given the flows along each axis."""
        rates = np.zeros(len(self._faces))
        for axis, along in enumerate(flows):
            rates[self._axes == axis] = along[self._faces[self._axes == axis]]
        return rates * self._factors

    def refuse_inflow(self, outward: np.ndarray, usual: float, t: float | None) -> None:
        """Refuse such rates if they point in at a wall that is only to let out."""
        for wall, key in self._mesh.region.outflows.items():
            for link in np.flatnonzero((self._links.walls == wall) & (outward < -GRAZING * usual))[:1]:
                at = point_text([x[link] for x in self._points]) + ("" if t is None else f", t = {t:g}")
                raise InputError(
                    f"at {at} the velocity points into the domain, so nothing flows out there. Give this wall the "
                    "value that comes in, or a flux.",
                    key,
                )

    def links(self, outward: np.ndarray) -> tuple[WallLinks, WallLinks]:
        """The inlets and the outlets for such rates. Where a cell's own value comes in, an outlet's is negative."""
        inward = np.maximum(-outward, 0) * self._has_value
        return self._links._replace(rates=inward), self._links._replace(rates=(outward + inward) * self._lets_out)

    def values(self, t: float) -> np.ndarray:
        """The values of the inlets at a time."""
        found = np.zeros(len(self._faces))
        for wall, value in self._values.items():
            if value and (is_own := self._links.walls == wall).any():
                found[is_own] = value([x[is_own] for x in self._points], t)
        return found
