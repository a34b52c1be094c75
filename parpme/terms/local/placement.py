"""One local term on a rank's block: its values in cells, and at sites."""

from collections.abc import Sequence

import numpy as np

from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.terms.local.term import LocalTerm

Cells = slice | np.ndarray


def placed(term: LocalTerm, mesh: Mesh) -> "PlacedTerm":
    """A term where it acts on a mesh."""
    cells, coefficients = term.support(mesh)
    if cells is None:
        return PlacedTerm(term, [np.broadcast_to(c, mesh.size) for c in coefficients])
    order = np.argsort(cells)
    return _InSomeCells(term, [np.broadcast_to(c, len(cells))[order] for c in coefficients], cells[order])


class PlacedTerm:
    """A term that acts in all cells. Its `rows` of a site are its coefficients."""

    cells: np.ndarray | None = None

    def __init__(self, term: LocalTerm, coefficients: Sequence[np.ndarray]) -> None:
        self.term, self._coefficients, self.rows = term, coefficients, len(coefficients)

    def in_cells(self, u: np.ndarray, cells: Cells, t: float) -> np.ndarray:
        """Its rates for values of u in some cells."""
        return _shaped(self.term.rate(u, [c[cells] for c in self._coefficients], t), u.shape)

    def sites(self, cells: np.ndarray) -> list[np.ndarray]:
        """Its rows of the sites of some cells."""
        return [c[cells] for c in self._coefficients]

    def at_sites(self, levels: np.ndarray, sites: np.ndarray, t: float) -> np.ndarray:
        """Its rates [level, site], given its rows of the sites."""
        return _shaped(self.term.rate(levels[:, None], list(sites[:, None]), t), (len(levels), sites.shape[1]))

    def with_sites(self, rows: Sequence[np.ndarray]) -> "PlacedTerm":
        """The same term on another block, given its rows of the sites of all the cells there."""
        return PlacedTerm(self.term, rows)


class _InSomeCells(PlacedTerm):
    """One that acts in some rising `cells`. A first row says whether a site is among them."""

    def __init__(self, term: LocalTerm, coefficients: Sequence[np.ndarray], cells: np.ndarray) -> None:
        super().__init__(term, coefficients)
        if len(np.unique(cells)) < len(cells):
            raise InputError("the term's support lists a cell twice. Add up what it does in each.", term.key)
        self.rows, self.cells = self.rows + 1, cells

    def _among(self, cells: Cells, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Of so many cells, the places of those in which it acts, and their places among its own."""
        own = self.cells
        assert own is not None
        if isinstance(cells, slice):
            slots = np.arange(*own.searchsorted([(first := cells.start or 0), first + count]))
            return own[slots] - first, slots
        slots = own.searchsorted(cells)
        (places,) = np.nonzero(np.append(own, -1)[slots] == cells)
        return places, slots[places]

    def in_cells(self, u: np.ndarray, cells: Cells, t: float) -> np.ndarray:
        rates, (places, slots) = np.zeros(len(u)), self._among(cells, len(u))
        if len(places):
            rates[places] = super().in_cells(u[places], slots, t)
        return rates

    def sites(self, cells: np.ndarray) -> list[np.ndarray]:
        rows, (places, slots) = np.zeros((self.rows, len(cells))), self._among(cells, len(cells))
        rows[:, places] = [np.ones(len(places)), *super().sites(slots)]
        return list(rows)

    def at_sites(self, levels: np.ndarray, sites: np.ndarray, t: float) -> np.ndarray:
        rates, acts = np.zeros((len(levels), sites.shape[1])), sites[0] > 0
        if acts.any():
            rates[:, acts] = super().at_sites(levels, sites[1:, acts], t)
        return rates

    def with_sites(self, rows: Sequence[np.ndarray]) -> PlacedTerm:
        cells = np.flatnonzero(rows[0])
        return _InSomeCells(self.term, [row[cells] for row in rows[1:]], cells)


def _shaped(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return values if np.shape(values) == shape else np.broadcast_to(values, shape)
