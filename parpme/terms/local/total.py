"""The sum f = Σ r of the local terms on a rank's block.

A *site* is a column of all the terms' coefficients for one cell. It can be sent to any rank, so all can follow f in the
few cells where it is strongest without further messages.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.model.region import Range
from parpme.terms.accounts import Accounts, added
from parpme.terms.local.term import LocalTerm

Cells = slice | np.ndarray
AGREEMENT = 1e-9
"""The share by which a value may depend on the batch that it is part of. Vectorised functions round differently."""
FEWEST_TRIED = 8
"""The fewest values with which that is tried."""


class _Everywhere:
    """A term that acts in all cells. Its rows of a site are its coefficients."""

    def __init__(self, term: LocalTerm, coefficients: Sequence[np.ndarray]) -> None:
        self.term, self._coefficients, self.rows = term, coefficients, len(coefficients)

    def in_cells(self, u: np.ndarray, cells: Cells, t: float) -> np.ndarray:
        return _shaped(self.term.rate(u, [c[cells] for c in self._coefficients], t), u.shape)

    def sites(self, cells: np.ndarray) -> list[np.ndarray]:
        return [c[cells] for c in self._coefficients]

    def at_sites(self, levels: np.ndarray, sites: np.ndarray, t: float) -> np.ndarray:
        return _shaped(self.term.rate(levels[:, None], list(sites[:, None]), t), (len(levels), sites.shape[1]))


class _InSome(_Everywhere):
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


def _shaped(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return values if np.shape(values) == shape else np.broadcast_to(values, shape)


class LocalSum:
    """The values of f. It is false if there are no terms. Methods that take no cells or sites are collective.

    Attributes
    ----------
    varies, is_uniform
        Whether it may depend on t, and whether it is the same in all cells.
    accounts
        That of each term.
    key
        The terms' case keys, for messages.
    """

    def __init__(self, terms: Sequence[LocalTerm], mesh: Mesh) -> None:
        self.terms, self.mesh, self._placed = terms, mesh, list[_Everywhere]()
        with mesh.comm.sharing_errors(bool(terms)):
            for term in terms:
                cells, coefficients = term.support(mesh)
                views = [np.broadcast_to(c, mesh.size if cells is None else len(cells)) for c in coefficients]
                self._placed.append(
                    _Everywhere(term, views) if cells is None else _InSome(term, views, cells, mesh.size)
                )
        self._ends = np.cumsum([0, *(placed.rows for placed in self._placed)]).tolist()
        self.varies, self.is_uniform = any(term.varies for term in terms), not self._ends[-1]
        self.accounts, self.key = [term.account for term in terms], " or ".join(term.key for term in terms)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def places(self, cells: slice) -> np.ndarray:
        """The places of some cells in a field."""
        return np.arange(*cells.indices(self.mesh.size))

    def each(self, u: np.ndarray, t: float, cells: Cells) -> list[np.ndarray]:
        """Each term for values of u in some cells; 0 outside the domain."""
        found = [self.mesh.outside_as(0.0, placed.in_cells(u, cells, t), cells) for placed in self._placed]
        for term, values in zip(self.terms, found):
            if not math.isfinite(values.sum()) and not (finite := np.isfinite(values)).all():
                raise not_finite(term.key, float(u[~finite][0]))
        return found

    def rates(self, u: np.ndarray, t: float, cells: Cells) -> np.ndarray:
        """Their sum."""
        return _sum(self.each(u, t, cells), u.shape)

    def rates_if_defined(self, u: np.ndarray, t: float, cells: Cells) -> np.ndarray:
        """f for values that u may never take; not finite where it is undefined, and in all cells if it raises."""
        try:
            return _sum([placed.in_cells(u, cells, t) for placed in self._placed], u.shape)
        except Exception:
            return np.full(len(u), math.nan)

    def sites(self, cells: np.ndarray) -> np.ndarray:
        """Those [row, cell] of some of this rank's cells."""
        return np.array([row for placed in self._placed for row in placed.sites(cells)]).reshape(
            self._ends[-1], len(cells)
        )

    def at_sites(self, levels: np.ndarray, sites: np.ndarray, t: float) -> np.ndarray:
        """f[level, site], finite or not."""
        rows = zip(self._placed, self._ends, self._ends[1:])
        return _sum([placed.at_sites(levels, sites[a:b], t) for placed, a, b in rows], (len(levels), sites.shape[1]))

    def table(self, levels: np.ndarray, sites: np.ndarray, t: float, halvings: float = math.inf) -> np.ndarray:
        """The same with NaN where a term raises. Some levels may lie where u never gets.

        The levels are then halved up to so often, to find those at which it does not.
        """
        try:
            return self.at_sites(levels, sites, t)
        except InputError:
            raise
        except Exception:
            if len(levels) == 1 or not halvings:
                return np.full((len(levels), sites.shape[1]), math.nan)
            return np.vstack([self.table(half, sites, t, halvings - 1) for half in np.array_split(levels, 2)])

    def fill(
        self, u: np.ndarray, t: float, factor: float, out: np.ndarray, where: np.ndarray | None = None
    ) -> Accounts:
        """Set a field to factor f(u), perhaps only `where` flags say and else to 0, and return its totals."""
        mesh, totals = self.mesh, np.zeros(len(self.terms))
        with mesh.comm.sharing_errors():
            for cells in mesh.chunks():
                inside = u[cells] if mesh.inside is None else np.nan_to_num(u[cells], nan=np.fmax.reduce(u[cells]))
                weight = factor if where is None else factor * where[cells]
                parts = [weight * part for part in self.each(inside, t, cells)]
                out[cells] = _sum(parts, inside.shape)
                totals += [part.sum() for part in parts]
        return self.by_account(mesh.comm.sum(*totals))

    def by_account(self, totals: Sequence[float]) -> Accounts:
        """The accounts for a total of each term."""
        return added(*({name: float(total)} for name, total in zip(self.accounts, totals)))

    def share_out(self, total: float, u: np.ndarray, t: float, duration: float, where: np.ndarray | None) -> Accounts:
        """The accounts of an implicit stage, in which f has added a total and left the field u.

        A steep term's own value says little there, so the largest takes what the others leave of the total.
        """
        if not duration or len(set(self.accounts)) < 2:
            return {name: total for name in self.accounts[:1] if duration}
        found = dict(self.fill(u, t, duration, self.mesh.field(), where))
        found[max(found, key=lambda name: abs(found[name]))] += total - sum(found.values())
        return found

    def check_elementwise(self, values: Range, t: float) -> None:
        """Refuse a term whose value in a cell depends on other cells, as far as it shows on a range of u."""
        if all(term.is_elementwise for term in self.terms):
            return
        low, high = values
        high = high if low < high else low + (abs(low) or 1.0) / 16
        with self.mesh.comm.sharing_errors():
            for cells in self.mesh.chunks():
                places = np.resize(self.places(cells), max(len(self.places(cells)), FEWEST_TRIED))
                u = low + (high - low) * (np.arange(len(places)) * math.sqrt(2) % 1)
                whole, apart, order = self.rates_if_defined(u, t, places), np.empty(len(u)), u.argsort()
                for some in np.split(order, [1, len(u) // 3]):
                    apart[some] = self.rates_if_defined(u[some], t, places[some])
                known = np.isfinite(whole) & np.isfinite(apart)
                if np.abs(whole[known] - apart[known]).max(initial=0) > AGREEMENT * np.abs(whole[known]).max(initial=0):
                    raise InputError(
                        "the value in a cell depends on which other cells the function is given, as it does with "
                        "u.sum(), u.mean(), np.gradient(u) or random numbers. It is called on changing batches of "
                        "cells, so make it work element by element.",
                        self.key,
                    )


def _sum(parts: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    return functools.reduce(np.add, parts) if parts else np.zeros(shape)


def not_finite(key: str, u: float, value: float = math.nan) -> InputError:
    """The error for a term that is undefined where it is needed."""
    return InputError(
        f"f({u:g}) is {value}, and u can take that value. Define f there; for negative u, write for example "
        "max(u, 0)^p.",
        key,
    )
