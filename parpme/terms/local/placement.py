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
    views = [np.broadcast_to(c, mesh.size if cells is None else len(cells)) for c in coefficients]
    return PlacedTerm(term, views) if cells is None else _InSomeCells(term, views, cells, mesh.size)


class PlacedTerm:
    """A term that acts in all cells. Its `rows` of a site are its coefficients."""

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
    """One that acts in some cells. A first row says whether a site is among them."""

    def __init__(self, term: LocalTerm, coefficients: Sequence[np.ndarray], cells: np.ndarray, size: int) -> None:
        super().__init__(term, coefficients)
        if len(np.unique(cells)) < len(cells):
            raise InputError("the term's support lists a cell twice. Add up what it does in each.", term.key)
        self.rows, self._slots = self.rows + 1, np.full(size, -1, dtype=np.int32)
        self._slots[cells] = np.arange(len(cells))

    def in_cells(self, u: np.ndarray, cells: Cells, t: float) -> np.ndarray:
        rates, slots = np.zeros(len(u)), self._slots[cells]
        if len(places := np.flatnonzero(slots >= 0)):
            rates[places] = super().in_cells(u[places], slots[places], t)
        return rates

    def sites(self, cells: np.ndarray) -> list[np.ndarray]:
        rows, acts = np.zeros((self.rows, len(cells))), self._slots[cells] >= 0
        rows[:, acts] = [np.ones(acts.sum()), *super().sites(self._slots[cells][acts])]
        return list(rows)

    def at_sites(self, levels: np.ndarray, sites: np.ndarray, t: float) -> np.ndarray:
        rates, acts = np.zeros((len(levels), sites.shape[1])), sites[0] > 0
        if acts.any():
            rates[:, acts] = super().at_sites(levels, sites[1:, acts], t)
        return rates

    def with_sites(self, rows: Sequence[np.ndarray]) -> PlacedTerm:
        cells = np.flatnonzero(rows[0])
        return _InSomeCells(self.term, [row[cells] for row in rows[1:]], cells, len(rows[0]))


def _shaped(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return values if np.shape(values) == shape else np.broadcast_to(values, shape)
