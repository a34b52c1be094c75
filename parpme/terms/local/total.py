"""The sum f = Σ r of the local terms on a rank's block.

A *site* is a column of all the terms' coefficients for one cell. It can be sent to any rank, so all can follow f in the
few cells where it is strongest without further messages.
"""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parpme.errors import InputError
from parpme.mesh.mesh import Mesh
from parpme.mesh.storage import Storage
from parpme.model.region import Range
from parpme.terms.accounts import Accounts, added
from parpme.terms.local.placement import Cells, PlacedTerm, placed
from parpme.terms.local.search import SAMPLING, Slopes, first_root, narrow_features, resolution, slopes_on
from parpme.terms.local.term import LocalTerm

AGREEMENT = 1e-9
"""The share by which a value may depend on the batch that it is part of. Vectorised functions round differently."""
FEW_SITES = 6
"""So many sites cost hardly more than one."""
FEWEST_TRIED = 8
"""The fewest values with which that is tried."""


AtLevel = Callable[[float], np.ndarray]
"""f in some cells, if all of them have one level of u."""


class _Survey(NamedTuple):
    """The `sites` at which f is steepest somewhere on a range, and `levels` round narrow features."""

    sites: np.ndarray
    levels: np.ndarray


class LocalTerms:
    """The values of f, and its extremes over all cells. It is false if there are no terms.

    Methods that take no cells or sites are collective. f is a function of the level, and so are all methods but those
    that take a whole field.

    Attributes
    ----------
    storage
        What the levels follow from; by default they are u.
    varies, is_uniform
        Whether it may depend on t, and whether it is the same in all cells.
    accounts
        That of each term.
    key
        The terms' case keys, for messages.
    few
        If the terms act in some cells only, as on walls: those, and one more for all the rest. Else None.
    """

    def __init__(
        self, terms: Sequence[LocalTerm], mesh: Mesh, moved: Sequence[PlacedTerm] = (), storage: Storage | None = None
    ) -> None:
        self.terms, self.mesh, self._is_moved, self.storage = terms, mesh, bool(moved), storage or Storage(mesh)
        with mesh.comm.sharing_errors(bool(terms)):
            self._placed = moved or [placed(term, mesh) for term in terms]
            parts = [part for term in terms for part in term.by_account()]
            # A cropped box touches no wall, and so has nothing to tell apart.
            self._accounted = self._placed if moved or len(parts) == len(terms) else [placed(p, mesh) for p in parts]
        self._ends = np.cumsum([0, *(term.rows for term in self._placed)]).tolist()
        self.varies, self.is_uniform = any(term.varies for term in terms), not self._ends[-1]
        self.accounts, self.key = (
            [part.term.account for part in self._accounted],
            " or ".join(term.key for term in terms),
        )
        self.few = _few_cells(self._placed, mesh)
        self.may_be_stiff = self.storage.is_identity and any(term.may_be_stiff for term in terms)
        self._all_sites = self._distinct_sites()
        # Planning a step, solving it and bounding it ask the same questions.
        me = weakref.proxy(self)  # A cycle would keep the coefficients until a collection.
        self.strongest_at = functools.lru_cache(maxsize=16)(functools.partial(LocalTerms._strongest_at, me))
        self.extreme = functools.lru_cache(maxsize=16)(functools.partial(LocalTerms._extreme, me))
        self.bound = functools.lru_cache(maxsize=16)(functools.partial(LocalTerms._bound, me))
        self._surveyed = functools.lru_cache(maxsize=4)(functools.partial(LocalTerms._survey, me))

    def _distinct_sites(self) -> np.ndarray | None:
        """All there are, if they are so few that none needs to be searched for."""
        if self.is_uniform:
            return np.zeros((0, 1))
        if self.few is None:
            return None
        own = np.unique(self.sites(self.few), axis=1)[:, : FEW_SITES + 1]
        sites = self.mesh.comm.mpi.allreduce(own, lambda a, b: np.unique(np.hstack([a, b]), axis=1)[:, : FEW_SITES + 1])
        return sites if sites.shape[1] <= FEW_SITES else None

    def __bool__(self) -> bool:
        return bool(self.terms)

    def cropped(self, mesh: Mesh, move: Callable[[np.ndarray, np.ndarray], None]) -> "LocalTerms":
        """The same on a mesh of some of its cells, to which `move(field, part)` takes a field."""

        def moved(row: np.ndarray) -> np.ndarray:
            move(np.ascontiguousarray(row, dtype=float), part := mesh.field())
            return part

        cells = np.arange(0 if self.is_uniform else self.mesh.size)
        return LocalTerms(
            self.terms, mesh, [term.with_sites([*map(moved, term.sites(cells))]) for term in self._placed]
        )

    def coarsened(self, storage: Storage) -> "LocalTerms":
        """A likeness on a coarser mesh. A cropped one does not know where it lies, so terms that ask are left out."""
        terms = [term.term for term in self._placed if not (self._is_moved and term.rows)]
        return LocalTerms(terms, storage.mesh, storage=storage)

    # Values

    def places(self, cells: Cells) -> np.ndarray:
        """The places of some cells in a field."""
        return np.arange(*cells.indices(self.mesh.size)) if isinstance(cells, slice) else cells

    def batches(self) -> Sequence[Cells]:
        """The cells that need a look, in pieces that fit in the cache. Each look at a wall costs a search for roots."""
        return self.mesh.chunks() if self.few is None else [self.few] * bool(len(self.few))

    def each(self, u: np.ndarray, t: float, cells: Cells) -> list[np.ndarray]:
        """The rate for each of the `accounts`, for values of u in some cells; 0 outside the domain."""
        return self._rates_of(self._accounted, u, t, cells)

    def _rates_of(self, terms: Sequence[PlacedTerm], u: np.ndarray, t: float, cells: Cells) -> list[np.ndarray]:
        found = [self.mesh.outside_as(0.0, term.in_cells(u, cells, t), cells) for term in terms]
        for term, values in zip(terms, found):
            if not math.isfinite(values.sum()) and not (finite := np.isfinite(values)).all():
                raise not_finite([term.term], float(u[~finite][0]))
        return found

    def rates(self, u: np.ndarray, t: float, cells: Cells) -> np.ndarray:
        """Their sum."""
        return _sum(self._rates_of(self._placed, u, t, cells), u.shape)

    def rates_if_defined(self, u: np.ndarray, t: float, cells: Cells) -> np.ndarray:
        """f for values that u may never take; not finite where it is undefined, and in all cells if it raises."""
        try:
            return _sum([term.in_cells(u, cells, t) for term in self._placed], u.shape)
        except Exception:
            return np.full(len(u), math.nan)

    def sites(self, cells: np.ndarray) -> np.ndarray:
        """The sites [row, cell] of some of this rank's cells."""
        rows = [row for term in self._placed for row in term.sites(cells)]
        return np.array(rows).reshape(self._ends[-1], len(cells))

    def at_sites(self, levels: np.ndarray, sites: np.ndarray, t: float) -> np.ndarray:
        """f[level, site], finite or not."""
        rows = zip(self._placed, self._ends, self._ends[1:])
        return _sum([term.at_sites(levels, sites[a:b], t) for term, a, b in rows], (len(levels), sites.shape[1]))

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

    # Accounts

    def fill(
        self, u: np.ndarray, t: float, factor: float, out: np.ndarray, where: np.ndarray | None = None
    ) -> Accounts:
        """Set a field to factor f(u), perhaps only `where` flags say and else to 0, and return its totals."""
        mesh, totals = self.mesh, np.zeros(len(self.accounts))
        if self.few is not None:
            out[:] = 0.0
        with mesh.comm.sharing_errors():
            for cells in self.batches():
                levels = self.storage.levels(u[cells], cells)
                inside = levels if mesh.inside is None else np.nan_to_num(levels, nan=np.fmax.reduce(levels))
                weight = factor if where is None else factor * where[cells]
                parts = [weight * part for part in self.each(inside, t, cells)]
                out[cells] = _sum(parts, inside.shape)
                totals += [mesh.own_total(part, cells) for part in parts]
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

    # Extremes over all cells

    def _strongest(self, rows_of: Callable[[AtLevel], np.ndarray], t: float, *, is_strict: bool = True) -> np.ndarray:
        """The sites [:, row] at which each of some rows is largest. If it `is_strict`, f must be defined."""
        if self._all_sites is not None:
            return self._all_sites
        mesh, found, rates = self.mesh, None, self.rates if is_strict else self.rates_if_defined
        with mesh.comm.sharing_errors():
            for cells in self.batches():
                count = len(places := self.places(cells))
                rows = rows_of(lambda level, cells=cells, count=count: rates(np.full(count, level), t, cells))  # type: ignore[misc]
                rows = mesh.outside_as(-math.inf, rows, cells)
                found = _stronger(found, np.array([rows.max(axis=1), *self.sites(places[rows.argmax(axis=1)])]))
        return mesh.comm.mpi.allreduce(found, _stronger)[1:]

    def _strongest_at(self, level: float, t: float, sign: int) -> np.ndarray:
        """Sites among which f is largest at a level of u; or, with sign -1, least."""
        return self._strongest(lambda f: sign * f(level)[None], t)

    def _extreme(self, level: float, t: float, sign: int) -> float:
        """The largest f at a level of u; or, with sign -1, the least."""
        return float(sign * (sign * self.at_sites(np.array([level]), self.strongest_at(level, t, sign), t)).max())

    def steepest_near(self, levels: np.ndarray, share: float, t: float) -> np.ndarray:
        """The site at which f changes most, if u moves by a share of itself at one of some levels."""

        def changes(f: AtLevel) -> np.ndarray:
            sizes = [np.abs(f(u * (1 + share)) - f(u * (1 - share))) for u in set(levels.tolist()) if u]
            return np.nan_to_num(np.fmax.reduce(sizes or [0 * f(0.0)]))[None]

        with np.errstate(invalid="ignore"):
            return self._strongest(changes, t, is_strict=False)

    def _survey(self, low: float, high: float, t: float) -> _Survey:
        """Search a range for features of f that are too narrow, in u, for the few levels that each step tries."""
        levels, stride = np.linspace(low, high, SAMPLING.parts * SAMPLING.levels_in_part + 1), SAMPLING.levels_in_part

        def rises(f: AtLevel) -> np.ndarray:
            rows = []
            for first in range(0, len(levels) - 1, stride):
                steps = np.diff([f(level) for level in levels[first : first + stride + 1].tolist()], axis=0)
                steps[~np.isfinite(steps)] = 0.0
                rows += [steps.max(axis=0), -steps.min(axis=0)]
            return np.array(rows)

        with np.errstate(invalid="ignore", over="ignore"):
            sites = self._strongest(rises, t, is_strict=False)
            sites = sites if self.is_uniform else np.unique(sites, axis=1)
            try:
                return _Survey(sites, narrow_features(lambda u: self.table(u, sites, t, SAMPLING.halvings), low, high))
            except InputError:
                return _Survey(sites, np.zeros(0))

    def _survey_of(self, low: float, high: float, t: float) -> _Survey:
        """The survey of a slightly wider range, which serves for many steps and is the same whatever came before."""
        unit, octaves = 2.0 ** (math.frexp(high - low)[1] - 2), SAMPLING.octaves
        epoch = math.ldexp(math.copysign(0.5, t), math.frexp(t)[1] // octaves * octaves) if self.varies and t else 0.0
        return self._surveyed(math.floor(low / unit) * unit, math.ceil(high / unit) * unit, epoch)

    def slopes(self, low: float, high: float, t: float) -> Slopes:
        """The slopes in u on a range, at the sites where they are greatest, were the capacity least there."""
        if high - low >= (least := SAMPLING.parts * resolution(low, high)):
            return self._slopes_on(low, high, t)
        try:  # u has all but settled. An explicit step on a stiff sink would still amplify what is left.
            return self._slopes_on(low - least, high + least, t)._replace(growth=0.0, steepest_growth=0.0)
        except Exception:  # f may end where u rests.
            return Slopes()

    def _slopes_on(self, low: float, high: float, t: float) -> Slopes:
        def rises(f: AtLevel) -> np.ndarray:
            differences = np.diff([f(level) for level in np.linspace(low, high, SAMPLING.step_levels).tolist()], axis=0)
            return np.vstack([differences, -differences])

        def finite(levels: np.ndarray) -> np.ndarray:
            values = self.at_sites(levels, sites, t)
            if not np.isfinite(values).all():
                raise not_finite(self.terms, float(levels[~np.isfinite(values).all(axis=1)][0]))
            return values

        survey = self._survey_of(low, high, t)
        sites = survey.sites if self._all_sites is not None else np.hstack([self._strongest(rises, t), survey.sites])
        capacity = self.storage.least_capacity(low, high)
        return Slopes(*(slope / capacity for slope in slopes_on(finite, low, high, survey.levels)))

    def _bound(self, known: Range, target: float, gamma: float, t: float, sign: int) -> float:
        """The largest y, or with sign -1 the least, that solves u(y) - γ f(y, x, t) = u(target) at some x.

        The search begins within a `known` range, and ends early where f is undefined. It gives an infinity
        if f grows so fast that there is no solution.
        """
        start = min(max(target, known[0]), known[1])
        sites, capacity = self.strongest_at(start, t, sign), self.storage.least_capacity(*known)

        def shortfall(y: np.ndarray, gain: np.ndarray | float) -> np.ndarray:
            """In units of the level. What is below the rounding of the target counts as 0."""
            return (target + self.storage.rise(target, y, sign) / capacity) - gain / capacity - target

        def excess(y: np.ndarray) -> np.ndarray:
            return shortfall(y, gamma * sign * (sign * self.table(y, sites, t)).max(axis=1))

        if not math.isfinite(first := self.extreme(start, t, sign)):
            raise not_finite(self.terms, start, first)

        def is_short_of_rest(y: float, value: float) -> bool:
            """A few cells never get near their bound, so a rough one will do, unless it passes a zero of f."""
            return self.few is not None and sign * (shortfall(np.array([y]), 0.0)[0] - value) > 0

        at_start = float(shortfall(np.array([start]), gamma * first)[0])
        for _ in range(SAMPLING.most_sites):  # At the root another site may be the strongest.
            root = first_root(excess, start, sign, at_start, is_short_of_rest)
            if self._all_sites is not None or root == start or not math.isfinite(root):
                break
            sites = np.hstack([sites, self.strongest_at(root, t, sign)])
            values = sign * self.table(np.array([root]), sites, t)[0]
            if values[-1] <= values[:-1].max():
                break
        return root

    # Checks

    def check_reach(self, reach: Range, rho: Range, gamma: float, t: float) -> None:
        """Refuse a reach that has ended early because f is undefined beyond it."""
        for end, target, sign in zip(reach, rho, (-1, 1)):
            capacity = self.storage.least_capacity(*reach)
            push, size = sign * gamma * self.extreme(end, t, sign) / capacity, abs(end) + abs(target)
            short = push - sign * float(self.storage.rise(target, np.array([end]), sign)[0]) / capacity
            is_cornered = push >= short > push / 2 > SAMPLING.finest_of_size * size  # Shorter steps would not help.
            if is_cornered or short > SAMPLING.shortfall * size:
                raise not_finite(self.terms, end + sign * short)

    def check_elementwise(self, values: Range, t: float) -> None:
        """Refuse a term whose value in a cell depends on other cells, as far as it shows on a range of u."""
        if all(term.is_elementwise for term in self.terms):
            return
        low, high = values
        high = high if low < high else low + (abs(low) or 1.0) / 16
        with self.mesh.comm.sharing_errors():
            for cells in self.batches()[: 1 if self.is_uniform else None]:  # Then all would get the same values.
                places = np.resize(self.places(cells), max(len(self.places(cells)), FEWEST_TRIED))
                shares, batches = _trial(len(places))
                u = low + (high - low) * shares
                whole, apart = self.rates_if_defined(u, t, places), np.empty(len(u))
                for some in batches:
                    apart[some] = self.rates_if_defined(u[some], t, places[some])
                known = np.isfinite(whole) & np.isfinite(apart)
                if np.abs(whole[known] - apart[known]).max(initial=0) > AGREEMENT * np.abs(whole[known]).max(initial=0):
                    raise InputError(
                        "the value in a cell depends on which other cells the function is given, as it does with "
                        "u.sum(), u.mean(), np.gradient(u) or random numbers. It is called on changing batches of "
                        "cells, so make it work element by element.",
                        self.key,
                    )


@functools.lru_cache(maxsize=2)
def _trial(count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """So many shares of a range, in no order; and three batches of their places, from low to high."""
    shares = np.arange(count) * math.sqrt(2) % 1
    return shares, np.split(shares.argsort(), [1, count // 3])


def _stronger(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Of two tables whose columns are a value and its site, the larger of each. A tie goes to the first."""
    if first is None or second is None:
        return second if first is None else first
    return np.where((second[0] > first[0]) | np.isnan(second[0]), second, first)


def _few_cells(terms: Sequence[PlacedTerm], mesh: Mesh) -> np.ndarray | None:
    supports = [term.cells for term in terms if term.cells is not None]
    if not terms or len(supports) < len(terms):
        return None
    is_other = mesh.outside_as(False, np.ones(mesh.size, dtype=bool))
    is_other[cells := np.concatenate(supports)] = False
    return np.union1d(cells, [is_other.argmax()] if is_other.any() else cells).astype(int)


def _sum(parts: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    return functools.reduce(np.add, parts) if parts else np.zeros(shape)


def not_finite(terms: Sequence[LocalTerm], u: float, value: float = math.nan) -> InputError:
    """The error for a term that is undefined where it is needed."""
    causes = dict.fromkeys(term.undefined(u, value) for term in terms)
    return InputError(" Or ".join(causes), " or ".join(dict.fromkeys(term.key for term in terms)))
