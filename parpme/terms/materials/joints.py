"""The faces between two materials whose conductivities depend on T.

The operator links them as if their potentials φ could be compared, which holds only for constant k. The true flow goes
through two half cells in series, and so through the temperature of the joint at which both carry the same:

    (φ_a(T_a) - φ_a(T)) / p_a = (φ_b(T) - φ_b(T_b)) / p_b,

where the p are their shares of the link's resistance. That is monotone and conservative, and exact in a steady slab.
"""

import math
from typing import NamedTuple

import numpy as np

from parpme.discretisation.geometry import flat
from parpme.distributed.jit import Floats, In, Kernel, Out, load, routine
from parpme.mesh.enthalpy import Enthalpy
from parpme.mesh.heat_tables import HeatTables, Numbers, rates_after, root_of, row_before, values_of
from parpme.terms.materials.kirchhoff import Kirchhoff
from parpme.terms.operators.boundary_terms import BoundaryTerms
from parpme.terms.operators.faces import FaceLattice
from parpme.terms.operators.term import Correction, NonlinearLinks


class _Sides(NamedTuple):
    """For each link, the materials at its two ends, and their shares p."""

    own: Numbers
    other: Numbers
    own_share: Floats
    other_share: Floats


class Joints(NonlinearLinks):
    """The joints among the faces of a lattice, each as a link from either side. Building it is collective."""

    def __init__(self, lattice: FaceLattice, storage: Enthalpy, phi: Kirchhoff, conductivity: np.ndarray) -> None:
        mesh, numbers = storage.mesh, storage.cells.numbers
        load(mesh.comm, _cross)
        self._phi, self._links = phi, (links := lattice.links_between(numbers))
        self._rates = links.weights / mesh.weighted(np.ones(len(links.cells)), links.cells)
        resistances = np.empty((2, len(links.cells)))
        for axis, index in enumerate(np.broadcast_arrays(*np.ix_(*mesh.geometry.indices()))):
            field = mesh.geometry.frame.widths(axis, flat(index)) / np.where(conductivity > 0, conductivity, 1.0)
            resistances[:, links.axes == axis] = links.ends(field)[:, links.axes == axis]
        self._sides = _Sides(*links.ends(numbers).astype(np.int32), *resistances / resistances.sum(axis=0))

    def added_rates(self, size: int) -> np.ndarray:
        """A field of the most that they add to ν: a half cell's conductance in place of the link's."""
        return np.bincount(self._links.cells, self._rates * (1 / self._sides.own_share - 1), size)

    def _crossing(self, v: np.ndarray, base: float, scale: float) -> np.ndarray:
        """For each link, what the true flow exceeds the linear one by, and the slopes of that at its two ends."""
        own, other = self._links.ends(v) / scale
        found = np.empty((3, len(own)))
        _cross(
            tables=self._phi.rebase(base), sides=self._sides, own=own, other=other, flow=found[0], by_own=found[1],
            by_other=found[2],
        )  # fmt: skip
        return (found - [other - own, -np.ones(len(own)), np.ones(len(own))]) * self._rates

    def add(
        self, boundary: BoundaryTerms, v: np.ndarray, out: np.ndarray, base: float, scale: float = 1.0
    ) -> Correction:
        found, links = self._crossing(v, base, scale), self._links
        np.add.at(out, links.cells, scale * found[0])
        return lambda x, factor, y: np.add.at(y, links.cells, factor * (found[1:] * links.ends(x)).sum(axis=0))


@routine
def _joint_temperature(t: HeatTables, a: int, b: int, on_a: float, on_b: float, wanted: float) -> float:
    """The T with on_a K_a(T) + on_b K_b(T) = wanted. Between the rows of both materials that is quadratic."""
    low, high, above, below = -math.inf, math.inf, math.inf, -math.inf
    for m, other, on_own, on_other in ((a, b, on_a, on_b), (b, a, on_b, on_a)):
        row, after = row_before(t, m, low, 1), row_before(t, m, high, -1) + 1
        while after - row > 1:
            middle = (row + after) // 2
            level = t.temperatures[middle]
            left = wanted - on_own * t.potentials[middle] - on_other * values_of(t, other, level, 1)[2]
            if left >= 0:
                row, low, above = middle, level, left
            else:
                after, high, below = middle, level, left
    near, rest, side = (low, above, 1) if above <= -below else (high, below, -1)
    slope = curvature = 0.0
    for m, factor in ((a, on_a), (b, on_b)):
        slope += factor * values_of(t, m, near, side)[4]
        curvature += factor * rates_after(t, m, row_before(t, m, near, side))[1]
    return near + root_of(rest, slope, curvature)


@Kernel
def _cross(tables: HeatTables, sides: _Sides, own: In, other: In, flow: Out, by_own: Out, by_other: Out) -> None:
    """The flow into each link's own cell, over its weight, and the slopes of that.

    Both ends of a face do the same sums, so that one gains exactly what the other loses.
    """
    for i in range(len(own)):
        a, p, v, b, q, w = sides.own[i], sides.own_share[i], own[i], sides.other[i], sides.other_share[i], other[i]
        is_swapped = p < q or (p == q and a > b)  # Then a is the poorer conductor, whose difference has more digits.
        if is_swapped:
            a, p, v, b, q, w = b, q, w, a, p, v
        level = _joint_temperature(tables, a, b, q, p, q * v + p * w)
        _, _, potential, _, k_a = values_of(tables, a, level, 1)
        k_b = values_of(tables, b, level, 1)[4]
        into_a, whole = (potential - v) / p, q * k_a + p * k_b
        if is_swapped:
            flow[i], by_own[i], by_other[i] = -into_a, -k_a / whole, k_b / whole
        else:
            flow[i], by_own[i], by_other[i] = into_a, -k_b / whole, k_a / whole
