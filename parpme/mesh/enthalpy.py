"""The storage of materials: u = a S(T) + l λ(T), with the tables of each cell's material."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parpme.discretisation.weights.measure import point_text
from parpme.distributed.jit import NOTHING, Floats, In, Kernel, Out, inline, load
from parpme.errors import InputError
from parpme.mesh.heat_tables import (
    KERNELS,
    CellMaterials,
    HeatTables,
    Inverse,
    Lookup,
    factors_of,
    invert,
    row_before,
    values_of,
)
from parpme.mesh.layers import placed_materials
from parpme.mesh.mesh import Mesh
from parpme.mesh.storage import ALL, Cells, Storage
from parpme.model.formula import limits_of_series
from parpme.model.materials.body import Body
from parpme.model.materials.material import CURVED
from parpme.model.phi import Phi
from parpme.model.region import Range

LEEWAY = 1e-7
"""The share of its range by which a solver's error may take T beyond where a property is defined."""
CLOSE = 1e-9
"""Between temperatures that differ by less than this share, the difference of their heats has too few digits."""


class Census(NamedTuple):
    """For each material, over the cells of all ranks: the least, the largest and the total of a, and the same of l.

    All are 0 for one that has no cells.
    """

    least_capacity: Floats
    most_capacity: Floats
    total_capacity: Floats
    least_latent: Floats
    most_latent: Floats
    total_latent: Floats

    @staticmethod
    def of(mesh: Mesh, cells: CellMaterials) -> "Census":
        """The census of a mesh. Collective."""
        count = len(cells.latents)
        ends, totals = np.full((4, count), -math.inf), np.zeros((2, count))
        for chunk in mesh.chunks():
            own = cells.pick(chunk)
            masses = mesh.outside_as(0.0, mesh.weighted(np.ones(len(own.numbers)), chunk), chunk)
            factors = (
                own.capacity if len(own.capacity) else 1.0,
                own.latent if len(own.latent) else own.latents[own.numbers],
            )
            for k, factor in enumerate(factors):
                totals[k] += np.bincount(own.numbers, masses * factor, count)
                for row, sign in ((2 * k, -1), (2 * k + 1, 1)):
                    np.maximum.at(ends[row], own.numbers, np.where(masses > 0, sign * factor, -math.inf))
        maxima, sums = mesh.comm.reduce(maxima=ends.ravel().tolist(), sums=totals.ravel().tolist())
        ends, totals = np.abs(np.nan_to_num(maxima, neginf=0.0)).reshape(4, count), np.reshape(sums, (2, count))
        return Census(ends[0], ends[1], totals[0], ends[2], ends[3], totals[1])


class Enthalpy(Storage):
    """The storage of a body, whose materials lie in some `cells` of a mesh."""

    is_identity, level_name = False, "T"

    def __init__(self, mesh: Mesh, body: Body, tables: HeatTables, cells: CellMaterials, census: Census) -> None:
        super().__init__(mesh)
        self.body, self.tables, self.cells, self.census = body, tables, cells, census
        self.has_jumps = bool(census.most_latent.any())
        self._all = np.arange(tables.size, dtype=np.int32)
        # A step asks about the same few levels many times.
        self.at: Callable[[float, int], Lookup] = functools.lru_cache(maxsize=16)(functools.partial(_at_level, tables))
        self.slopes_on: Callable[[float, float], np.ndarray] = functools.lru_cache(maxsize=16)(
            functools.partial(_extreme_slopes, tables)
        )
        self._tables_about = functools.lru_cache(maxsize=1)(tables.about)

    @staticmethod
    def of(mesh: Mesh, body: Body) -> "Enthalpy":
        """The storage of the body of a mesh's region. Collective."""
        load(mesh.comm, *KERNELS, _contents, _mean_level, _rises, _slopes_on)
        with mesh.comm.sharing_errors():
            tables, cells = HeatTables.of(body), placed_materials(mesh, body)
        return Enthalpy(mesh, body, tables, cells, Census.of(mesh, cells))

    # Cell by cell

    def _inverse(self, name: str, u: np.ndarray, cells: Cells) -> np.ndarray:
        found = np.empty(len(u))
        invert(
            tables=self.tables, cells=self.cells.pick(cells), g=0.0, weights=NOTHING, w=np.ascontiguousarray(u),
            found=Inverse(**{name: found}),
        )  # fmt: skip
        return found

    def levels(self, u: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        return self._inverse("temperature", u, cells)

    def slopes(self, u: np.ndarray, cells: Cells) -> np.ndarray:
        return self._inverse("temperature_slope", u, cells)

    def content(self, level: float | np.ndarray, cells: Cells = ALL, side: int = -1) -> np.ndarray:
        if isinstance(level, np.ndarray):
            found = self.tables.at(self.cells.numbers[cells], np.ascontiguousarray(level), side)
            return self.combined(found.heat, found.share, cells, by_cell=True)
        return self.combined(*self.at(level, side)[:2], cells)

    def combined(self, heat: np.ndarray, share: np.ndarray, cells: Cells, *, by_cell: bool = False) -> np.ndarray:
        """a S + l λ in some cells, from the S and λ of each material, or else `by_cell`."""
        own = self.cells.pick(cells)
        _contents(cells=own, heat=heat, share=share, by_cell=by_cell, u=(u := np.empty(len(own.numbers))))
        return u

    def about(self, level: float) -> "Enthalpy":
        return Enthalpy(self.mesh, self.body, self._tables_about(level), self.cells, self.census)

    def phi_in(self, phi: Phi, cells: Cells) -> Phi:
        return phi.among(self.cells.numbers[cells])

    def applied(self, phi: Phi, u: np.ndarray, cells: Cells, outside: float, within: Range | None = None) -> np.ndarray:
        if isinstance(phi, HeatContent):
            return self.mesh.outside_as(phi.at(outside), u - phi.origin, cells)
        return super().applied(phi, u, cells, outside, within)

    def derived(self, name: str, u: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        if name == "material":
            return np.where(np.isnan(u), np.nan, self.cells.numbers[cells])
        if name == "liquid":
            return np.where(np.isnan(u), np.nan, self._inverse("share", u, cells).clip(0, 1))
        return self.levels(u, cells) if name == "T" else u

    # Whole fields

    def extremes(self, u: np.ndarray) -> tuple[float, float, float]:
        low, high = math.inf, -math.inf
        for cells in self.mesh.chunks():
            levels = self.levels(u[cells], cells)
            low, high = np.fmin.reduce(levels, initial=low), np.fmax.reduce(levels, initial=high)
        return self.mesh.extremes(u, (float(low), float(high)))

    def own_distance(self, u: np.ndarray, level: float) -> float:
        return self.own_excess(u, (level, level))

    def check(self, u: np.ndarray, values: Range) -> None:
        doubtful = [m for m, curve in enumerate(self.body.curves) if not curve.is_defined_on(*values)]
        leeway = LEEWAY * max(values[1] - values[0], abs(values[0]))
        with self.mesh.comm.sharing_errors(bool(doubtful)):
            for number in doubtful:
                levels = self.levels(u[cells := np.flatnonzero(self.cells.numbers == number)], cells)
                for key in CURVED:
                    lacks = functools.partial(self.body.curves[number].lacks, key)
                    for place in np.flatnonzero(lacks(levels - leeway) & lacks(levels + leeway))[:1]:
                        raise self._undefined(number, key, levels[place], cells[place : place + 1])

    def _undefined(self, number: int, key: str, level: float, cell: np.ndarray) -> InputError:
        material = self.body.materials[number]
        limits = "".join(limits_of_series(part) for name, part, _ in material.data() if name.startswith(key))
        return InputError(
            f"{material.title} reaches T = {level:.6g} at {point_text([x[0] for x in self.mesh.centres(cell)])}, "
            f"where its {key} is not a positive number.{limits} Define it there, for example with min(T, 1000) for T.",
            f"material.{number}.{key}",
        )

    # What holds for all cells

    def mean_level(self, total: float) -> float:
        return _mean_level(tables=self.tables, census=self.census, total=total)

    def amount(self, low: float, high: float) -> float:
        if not math.isfinite(high - low):
            return high - low
        below, above, census = self.at(low, -1), self.at(high, 1), self.census
        total = census.total_capacity @ (above.heat - below.heat) + census.total_latent @ (above.share - below.share)
        return float(total) / self.mesh.population

    def magnitude(self, low: float, high: float) -> float:
        if not math.isfinite(high - low):
            return math.inf
        heat = np.maximum(-self.at(low, -1).heat, self.at(high, 1).heat)
        return float((self.census.most_capacity * heat + self.census.most_latent * self.at(high, 1).share).max())

    def least_capacity(self, low: float, high: float) -> float:
        factors = self.census.least_capacity
        return float((factors * self.slopes_on(low, high)[0])[factors > 0].min())

    def capacities(self, low: float, high: float, cells: Cells = ALL) -> np.ndarray:
        own = self.cells.pick(cells)
        return self.slopes_on(low, high)[0][own.numbers] * (own.capacity if len(own.capacity) else 1.0)

    def moved(self, bound: float, amount: float, side: int) -> float:
        """A change that would tighten the bound may all be latent."""
        if not (side * amount > 0 and math.isfinite(bound + amount)):
            return bound + amount if side * amount > 0 else bound
        numbers = self._all[self.census.least_capacity > 0]
        factors, levels = self.census.least_capacity[numbers], np.empty(len(numbers))
        invert(
            tables=self.tables, cells=CellMaterials(numbers, factors, 0 * factors, NOTHING), g=0.0, weights=NOTHING,
            w=factors * self.at(bound, side).heat[numbers] + amount, found=Inverse(temperature=levels),
        )  # fmt: skip
        return side * float((side * levels).max(initial=side * bound))

    def rise(self, start: float, levels: np.ndarray, side: int) -> np.ndarray:
        found = np.empty(len(levels))
        _rises(tables=self.tables, census=self.census, start=start, levels=np.array(levels), side=side, found=found)
        return found


class HeatContent(Phi):
    """The enthalpy of a body of one material, less an `origin`, as the φ of a term that carries it.

    Of a temperature above some `zero` it gives the least. In a cell, `Enthalpy.applied` takes the cell's own.
    """

    def __init__(self, storage: Enthalpy, zero: float = 0.0, origin: float = 0.0) -> None:
        self._storage, self._zero, self.origin = storage, zero, origin

    def __call__(self, u: np.ndarray) -> np.ndarray:
        found, census = (
            self._storage.tables.at(np.zeros(len(u), dtype=np.int32), u + self._zero, -1),
            self._storage.census,
        )
        return census.most_capacity[0] * found.heat + census.most_latent[0] * found.share - self.origin

    def slope(self, u: np.ndarray) -> np.ndarray:
        """The slope with respect to u."""
        return np.ones(len(u))

    def rise(self, low: float, high: float) -> float:
        return self._storage.amount(low + self._zero, high + self._zero)

    def rise_from(self, base: float) -> Phi:
        return HeatContent(self._storage, self._zero, self.origin + self.at(base))

    def about(self, centre: float, low: float, high: float) -> Phi:
        return HeatContent(self._storage, self._zero + centre, self.origin + self.at(centre))

    def lipschitz(self, low: float, high: float) -> float:
        """The Lipschitz constant with respect to u."""
        return 1.0


def storage_of(mesh: Mesh) -> Storage:
    """The storage of a mesh's region. Collective."""
    return Enthalpy.of(mesh, body) if (body := mesh.region.body) else Storage(mesh)


def _at_level(tables: HeatTables, level: float, side: int) -> Lookup:
    """The values of each material at one temperature."""
    return tables.at(np.arange(tables.size, dtype=np.int32), np.full(tables.size, level, dtype=float), side)


def _extreme_slopes(tables: HeatTables, low: float, high: float) -> np.ndarray:
    """Two rows: for each material, its least c and its largest k/c in a range."""
    found = np.empty((2, tables.size))
    _slopes_on(tables=tables, low=low, high=high, capacity=found[0], diffusivity=found[1])
    return found


@Kernel
def _contents(cells: CellMaterials, heat: In, share: In, by_cell: bool, u: Out) -> None:
    for i in range(len(u)):
        m, a, latent = factors_of(cells, i)
        u[i] = a * heat[i if by_cell else m] + latent * share[i if by_cell else m]


@inline
def _held_at(tables: HeatTables, census: Census, level: float) -> float:
    """The largest total at a level."""
    total = 0.0
    for m in range(len(tables.base_shares)):
        heat, share, _, _, _ = values_of(tables, m, level, 1)
        total += census.total_capacity[m] * heat + census.total_latent[m] * share
    return total


@Kernel
def _mean_level(tables: HeatTables, census: Census, total: float) -> float:
    """By bisection, down to neighbouring numbers."""
    low, high = -1.0, 1.0
    while high < math.inf and not _held_at(tables, census, low) < total <= _held_at(tables, census, high):
        low, high = 2 * low, 2 * high
    middle = 0.0
    while low < middle < high:
        low, high = (middle, high) if _held_at(tables, census, middle) < total else (low, middle)
        middle = (low + high) / 2
    return high


@Kernel
def _rises(tables: HeatTables, census: Census, start: float, levels: In, side: int, found: Out) -> None:
    """`Storage.rise`: outwards that of the cells which store the least, and inwards of those which store the most."""
    for i in range(len(found)):
        found[i] = math.inf
    for m in range(len(tables.base_shares)):
        first_heat, first_share, _, first_c, _ = values_of(tables, m, start, side)
        for i in range(len(found) if census.most_capacity[m] else 0):
            heat, share, _, c, _ = values_of(tables, m, levels[i], side)
            gap = levels[i] - start
            heat = gap * (first_c + c) / 2 if abs(gap) < CLOSE * abs(start) else heat - first_heat
            heat, share = side * heat, side * (share - first_share)
            least = min(census.least_capacity[m] * heat, census.most_capacity[m] * heat)
            found[i] = min(found[i], least + min(census.least_latent[m] * share, census.most_latent[m] * share))
    for i in range(len(found)):
        found[i] *= side


@Kernel
def _slopes_on(tables: HeatTables, low: float, high: float, capacity: Out, diffusivity: Out) -> None:
    for m in range(len(capacity)):
        _, _, _, c, k = values_of(tables, m, low, -1)
        _, _, _, last_c, last_k = values_of(tables, m, high, 1)
        capacity[m], diffusivity[m] = min(c, last_c), max(k / c, last_k / last_c)
        for row in range(row_before(tables, m, low, -1) + 1, row_before(tables, m, high, 1) + 1):
            capacity[m] = min(capacity[m], tables.capacities[row])
            diffusivity[m] = max(diffusivity[m], tables.conductivities[row] / tables.capacities[row])
