"""The curves of all materials in one record, and the kernels that look things up in it.

Between two rows the capacity c, the conductivity k and the liquid share λ are linear. So the sensible heat S = ∫ c dT
and Kirchhoff's potential K = ∫ k dT are quadratic there, and any a S + l λ + g K is inverted in closed form.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parpme.distributed.jit import NOTHING, Floats, In, Ints, Kernel, inline, routine
from parpme.model.materials.body import Body

Numbers = NDArray[np.int32]
ON_A_ROW = 1e-12
"""A cell that is within this share of a melting point's latent heat from either end has the slopes beyond that end."""


class HeatTables(NamedTuple):
    """Material m has the rows from `starts[m]` up to the next. k is relative to the body's reference.

    T, S and K are measured from some base. So is λ, whose value there is among the `base_shares`.
    """

    starts: Ints
    temperatures: Floats
    capacities: Floats
    conductivities: Floats
    shares: Floats
    heats: Floats
    potentials: Floats
    base_shares: Floats

    @staticmethod
    def of(body: Body) -> "HeatTables":
        """The tables of a body, measured from the solid at T = 0."""
        curves = body.curves
        rows = [
            [curve.temperatures, curve.filled("capacity"), curve.filled("conductivity") / reference, curve.liquid]
            for curve, reference in zip(curves, body.references)
        ]
        starts, columns = np.cumsum([0, *(len(curve.temperatures) for curve in curves)]), np.hstack(rows)
        tables = HeatTables._make([starts, *columns, *np.zeros((2, starts[-1])), np.zeros(len(curves))])
        return tables.about(0.0)._replace(base_shares=np.zeros(len(curves)))

    @property
    def size(self) -> int:
        """The count of the materials."""
        return len(self.base_shares)

    def about(self, base: float) -> "HeatTables":
        """The same, measured from a further temperature, which gets a row. At a melting point, from the solid."""
        columns = np.empty((6, len(self.temperatures) + self.size))
        new = HeatTables._make([self.starts + np.arange(self.size + 1), *columns, np.empty(self.size)])
        _rebase(old=self, new=new, base=base)
        return new

    def at(self, numbers: Numbers, temperatures: np.ndarray, side: int = -1) -> "Lookup":
        """The values of some materials at a temperature each. A melting point counts as on the `side` -1 or 1."""
        found = Lookup(*np.empty((5, len(numbers))))
        _look_up(tables=self, numbers=numbers, temperatures=temperatures, side=side, found=found)
        return found


class Lookup(NamedTuple):
    """S, λ, K, c and k."""

    heat: Floats
    share: Floats
    potential: Floats
    capacity: Floats
    conductivity: Floats


class CellMaterials(NamedTuple):
    """For some cells, the `numbers` of their materials, and the factors a on S and l on λ.

    Factors that do not depend on the place are empty. Then a is 1, and l is the material's among the `latents`.
    """

    numbers: Numbers
    capacity: Floats
    latent: Floats
    latents: Floats

    def pick(self, cells: slice | np.ndarray) -> "CellMaterials":
        """Some of them."""
        capacity, latent = (field[cells] if len(field) else field for field in (self.capacity, self.latent))
        return CellMaterials(self.numbers[cells], capacity, latent, self.latents)


class Inverse(NamedTuple):
    """Where `invert` puts T, λ, the enthalpy a S + l λ, g K, K, and the slopes of T and g K. It skips empty ones."""

    temperature: Floats = NOTHING
    share: Floats = NOTHING
    enthalpy: Floats = NOTHING
    potential: Floats = NOTHING
    kirchhoff: Floats = NOTHING
    temperature_slope: Floats = NOTHING
    potential_slope: Floats = NOTHING


@inline
def factors_of(cells: CellMaterials, i: int) -> tuple[int, float, float]:
    """A cell's material, a and l."""
    m = cells.numbers[i]
    return (
        m,
        cells.capacity[i] if len(cells.capacity) else 1.0,
        cells.latent[i] if len(cells.latent) else cells.latents[m],
    )


@inline
def row_before(t: HeatTables, m: int, temperature: float, side: int) -> int:
    """A material's last row below a temperature, or on the side 1 not above it. It may be one before the first."""
    low, high = t.starts[m] - 1, t.starts[m + 1]
    while high - low > 1:
        middle = (low + high) // 2
        if t.temperatures[middle] < temperature or (side > 0 and t.temperatures[middle] == temperature):
            low = middle
        else:
            high = middle
    return low


@inline
def rates_after(t: HeatTables, m: int, row: int) -> tuple[float, float, float]:
    """The slopes of c, k and λ between a row and the next, which must differ in T; 0 beyond the table."""
    if row < t.starts[m] or row + 1 == t.starts[m + 1]:
        return 0.0, 0.0, 0.0
    factor = 1 / (t.temperatures[row + 1] - t.temperatures[row])
    return (
        factor * (t.capacities[row + 1] - t.capacities[row]),
        factor * (t.conductivities[row + 1] - t.conductivities[row]),
        factor * (t.shares[row + 1] - t.shares[row]),
    )


@routine
def values_of(t: HeatTables, m: int, temperature: float, side: int) -> tuple[float, float, float, float, float]:
    """The `Lookup` for one temperature, which may be infinite. It goes from the nearer row, to keep its digits."""
    row = row_before(t, m, temperature, side)
    dc, dk, dl = rates_after(t, m, row)
    if row < t.starts[m] or (
        row + 1 < t.starts[m + 1] and t.temperatures[row + 1] - temperature < temperature - t.temperatures[row]
    ):
        row += 1
    d = temperature - t.temperatures[row]
    c, k, share = t.capacities[row], t.conductivities[row], t.shares[row] - t.base_shares[m]
    if not (dc or dk or dl):
        return t.heats[row] + d * c, share, t.potentials[row] + d * k, c, k
    return (
        t.heats[row] + d * (c + d * dc / 2),
        share + d * dl,
        t.potentials[row] + d * (k + d * dk / 2),
        c + d * dc,
        k + d * dk,
    )


@inline
def root_of(rest: float, slope: float, curvature: float) -> float:
    """The d nearest to 0 with slope d + curvature d² / 2 = rest."""
    if not curvature:
        return rest / slope
    return 2 * rest / (slope + math.sqrt(max(slope * slope + 2 * curvature * rest, 0.0)))


@Kernel
def _look_up(tables: HeatTables, numbers: Numbers, temperatures: In, side: int, found: Lookup) -> None:
    for i in range(len(numbers)):
        values = values_of(tables, numbers[i], temperatures[i], side)
        found.heat[i], found.share[i], found.potential[i], found.capacity[i], found.conductivity[i] = values


@Kernel
def _rebase(old: HeatTables, new: HeatTables, base: float) -> None:
    """The sums begin anew at the base, so that they have all their digits near it."""
    for m in range(len(old.base_shares)):
        _, share, _, c, k = values_of(old, m, base, -1)
        own, first, stop = row_before(old, m, base, -1) + 1 + m, new.starts[m], new.starts[m + 1]
        for row in range(first, stop):
            source = min(row - m - (row > own), old.starts[m + 1] - 1)
            new.temperatures[row], new.shares[row] = old.temperatures[source] - base, old.shares[source]
            new.capacities[row], new.conductivities[row] = old.capacities[source], old.conductivities[source]
        new.base_shares[m] = new.shares[own] = share + old.base_shares[m]
        new.capacities[own], new.conductivities[own] = c, k
        new.temperatures[own] = new.heats[own] = new.potentials[own] = 0.0
        for way, end in ((1, stop), (-1, first - 1)):
            for row in range(own + way, end, way):
                half = (new.temperatures[row] - new.temperatures[row - way]) / 2
                new.heats[row] = new.heats[row - way] + half * (new.capacities[row] + new.capacities[row - way])
                mean = new.conductivities[row] + new.conductivities[row - way]
                new.potentials[row] = new.potentials[row - way] + half * mean


@inline
def sum_in(t: HeatTables, m: int, row: int, a: float, latent: float, g: float) -> float:
    """a S + l λ + g K in a row."""
    return a * t.heats[row] + latent * (t.shares[row] - t.base_shares[m]) + g * t.potentials[row]


@Kernel
def invert(tables: HeatTables, cells: CellMaterials, g: float, weights: In, w: In, found: Inverse) -> None:
    """Solve a S + l λ + g K = w in each cell. g is times the `weights`, if there are any."""
    t = tables
    for i in range(len(w)):
        m, a, latent = factors_of(cells, i)
        own, value, first, stop = g * weights[i] if len(weights) else g, w[i], t.starts[m], t.starts[m + 1]
        row, after, above, below = first - 1, stop, math.inf, math.inf
        while after - row > 1:
            middle = (row + after) // 2
            rest = value - sum_in(t, m, middle, a, latent, own)
            if rest >= 0:
                row, above = middle, rest
            else:
                after, below = middle, -rest
        near, rest = (row, above) if row >= first and (after == stop or above <= below) else (after, -below)
        c, k, share = t.capacities[near], t.conductivities[near], t.shares[near] - t.base_shares[m]
        if row >= first and after < stop and t.temperatures[row] == t.temperatures[after]:  # It is melting.
            d, heat, potential = 0.0, t.heats[near], t.potentials[near]
            share += rest / latent if latent else 0.0
            slope = 1 / (a * c + own * k) if abs(rest) <= ON_A_ROW * latent else 0.0
        else:
            dc, dk, dl = rates_after(t, m, row)
            d = root_of(rest, a * c + latent * dl + own * k, a * dc + own * dk)
            heat, potential = t.heats[near] + d * (c + d * dc / 2), t.potentials[near] + d * (k + d * dk / 2)
            share, c, k = share + d * dl, c + d * dc, k + d * dk
            slope = 1 / (a * c + latent * dl + own * k)
        if len(found.temperature):
            found.temperature[i] = t.temperatures[near] + d
        if len(found.share):
            found.share[i] = share
        if len(found.enthalpy):
            found.enthalpy[i] = a * heat + latent * share
        if len(found.potential):
            found.potential[i] = own * potential
        if len(found.kirchhoff):
            found.kirchhoff[i] = potential
        if len(found.temperature_slope):
            found.temperature_slope[i] = slope
        if len(found.potential_slope):
            found.potential_slope[i] = own * k * slope


KERNELS = _look_up, _rebase, invert
