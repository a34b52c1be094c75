"""The graph of a body of materials: w = v + z, where v is the enthalpy above that at a reference temperature.

Each material has its own maps, which the kernels look up in its tables.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parpme.distributed.jit import NOTHING, In, Kernel, Out
from parpme.mesh.enthalpy import Enthalpy
from parpme.mesh.heat_tables import CellMaterials, Inverse, factors_of, invert
from parpme.model.phi import Phi
from parpme.model.phi.base import Factor
from parpme.solvers.graph import MOST_CORNERS, ON_A_CORNER, Graph, Maps, fill_sigmas


class HeatGraph(Graph):
    """The graph of one term, for temperatures from `low` to `high`, which are measured from the `centre`."""

    def __init__(
        self, storage: Enthalpy, phi: Phi, factor: float, centre: float, low: float, high: float,
        weights: Sequence[np.ndarray],
    ) -> None:  # fmt: skip
        self.storage, self.phis, self.resolution = storage.about(centre), [phi.about(centre, low, high)], 0.0
        self._factors, self._weights, self._centre = [factor], weights, centre
        self._levels = low - centre, high - centre
        self.high = self.storage.magnitude(*self._levels)
        self.low = -self.high

    @property
    def is_uniform(self) -> bool:
        return False

    @property
    def is_rough(self) -> bool:
        return False

    def at(self, cells: slice) -> Maps:
        return _HeatMaps(self, self._factors[0], self._weights[0][cells] if self._weights else NOTHING, cells)

    @cached_property
    def corners(self) -> np.ndarray:
        """S, λ and K [material, corner]: at the bounds, and at the turns of the diffusivity between them."""
        tables, (low, high), found = self.storage.tables, self._levels, []
        first, last = self.storage.at(low, -1), self.storage.at(high, 1)
        for number, (levels, shares) in enumerate(self.storage.body.turning_points):
            is_kept = (low <= (levels := levels - self._centre)) & (levels <= high)
            is_kept &= np.count_nonzero(is_kept) <= MOST_CORNERS
            inner = tables.at(np.full(np.count_nonzero(is_kept), number, dtype=np.int32), levels[is_kept])
            inner = inner._replace(share=shares[is_kept] - tables.base_shares[number])
            found.append([np.concatenate([first[k][[number]], inner[k], last[k][[number]]]) for k in range(3)])
        places = np.arange(max(len(rows[0]) for rows in found))
        return np.stack([np.take(rows, places, axis=1, mode="clip") for rows in found], axis=1).copy()

    @property
    def width(self) -> float:
        return self.spread + self._factors[0] * float(np.ptp(self.corners[2]))


class _HeatMaps(Maps):
    def __init__(self, graph: HeatGraph, factor: float, weights: np.ndarray, cells: slice) -> None:
        super().__init__(graph, [factor * weights if len(weights) else factor])
        self._storage, self._factor, self._weights, self._cells = graph.storage, factor, weights, cells
        self._materials = graph.storage.cells.pick(cells)

    def _invert(self, w: np.ndarray, factor: float, found: Inverse) -> Inverse:
        tables, w = self._storage.tables, np.ascontiguousarray(w)
        invert(tables=tables, cells=self._materials, g=factor, weights=self._weights, w=w, found=found)
        return found

    def potentials(self, v: np.ndarray) -> list[np.ndarray]:
        return [self._factors[0] * self._invert(v, 0.0, Inverse(kirchhoff=np.empty(len(v)))).kirchhoff]

    def split(self, w: np.ndarray, z: Sequence[np.ndarray]) -> np.ndarray:
        return self._invert(w, self._factor, Inverse(enthalpy=np.empty(len(w)), potential=z[0])).enthalpy

    def linearise(self, w: np.ndarray, v: np.ndarray, sigmas: Sequence[np.ndarray]) -> float:
        return fill_sigmas([self._invert(w, self._factor, Inverse(potential_slope=sigmas[0])).potential_slope], sigmas)

    def _parts(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """v and z at one of the graph's corners."""
        heat, share, potential = np.ascontiguousarray(self._graph.corners[:, :, index])
        return self._storage.combined(heat, share, self._cells), self._factors[0] * potential[self._materials.numbers]

    def _corner(self, index: int) -> Factor:
        return np.add(*self._parts(index))

    @cached_property
    def mean_slopes(self) -> list[Factor]:
        rises = np.subtract(self._parts(-1), self._parts(0))
        return list(rises / rises.sum(axis=0))

    def limit_step(self, w: np.ndarray, step: np.ndarray) -> None:
        heat, share, potential = self._graph.corners.reshape(3, -1)
        _limit_step(
            w=w, step=step, cells=self._materials, g=self._factor, weights=self._weights, heat=heat, share=share,
            potential=potential,
        )  # fmt: skip


@Kernel
def _limit_step(
    w: In, step: Out, cells: CellMaterials, g: float, weights: In, heat: In, share: In, potential: In
) -> None:
    """`Maps.limit_step`, for the corners of each material in turn."""
    count = len(heat) // len(cells.latents)
    for i in range(len(w)):
        m, a, latent = factors_of(cells, i)
        own, near = g * weights[i] if len(weights) else g, ON_A_CORNER * (abs(w[i]) + abs(step[i]))
        below = above = 0.0
        for k in range(m * count, (m + 1) * count):
            above = a * heat[k] + latent * share[k] + own * potential[k]
            if k > m * count and above > w[i] + near:
                break
            if k == m * count or (above < w[i] - near and k + 1 < (m + 1) * count):
                below = above
        step[i] = min(max(step[i], w[i] - above), w[i] - below)


KERNELS = (_limit_step,)
