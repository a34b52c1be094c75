"""Functions of the Laplacian on one axis, as sums of resolvents. Each is a tridiagonal solve, so the work is linear.

With y = τ (τ - Δ_h)⁻¹ x, a term λ/(λ + τ) is y - x, and also Δ_h y / τ. In a cell whose own rate is above τ the first
form keeps the most digits, and in the others the second.
"""

import math

import numpy as np

from parpme.discretisation.bernstein import Resolvents
from parpme.discretisation.chain import PASSIVE_REACH
from parpme.distributed.jit import In, Indices, Kernel, Out, load, unsigned
from parpme.distributed.partition import Partition
from parpme.distributed.timing import COMMUNICATION
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.graded.sums import GradedSum
from parpme.terms.operators.operator import Memory


def _expansion(levy: GradedSum) -> Resolvents:
    """The expansion of the nonlocal summands together, with rising shifts."""
    (chain,) = levy.chains.values()
    largest = 2 * float(chain.rates.max())
    least = min(float(PASSIVE_REACH * np.ptp(levy.frame.axes[0].edges)) ** -2, largest or math.inf)
    parts = [(s.factor, s.function.resolvents(least, max(largest, least))) for s in levy.nonlocal_]
    shifts, places = np.unique(np.concatenate([part.shifts for _, part in parts]), return_inverse=True)
    weights = np.bincount(places, np.concatenate([factor * part.weights for factor, part in parts]))
    return Resolvents(sum(factor * part.slope for factor, part in parts), shifts, weights)


class ResolventSum:
    """The nonlocal part of a sum on a line that is no ring. Each rank works out all of it. All is collective."""

    name, uses_pencils, spreads_rounding = "resolvents", False, False

    def __init__(self, levy: GradedSum, mesh: Mesh) -> None:
        load(mesh.comm, _solve_all, _add_up)
        (chain,), (slope, shifts, weights) = levy.chains.values(), _expansion(levy)
        self._mesh, self._chain, self._slope = mesh, chain, slope
        self._sizes = np.diff(mesh.partition.cuts[-1]).tolist()
        below, above = chain.admittances(shifts)
        storage = chain.masses[:, None] * shifts
        self._pivots = 1 / (below + storage + chain.links[1:, None])
        self._nu = (below + above) / (below + above + storage) @ weights
        self._nu += slope * chain.rates
        self._shifts, self._weights, self._slower = shifts, weights, shifts.searchsorted(chain.rates)
        self._solutions = np.zeros((len(chain.masses) + 2) * len(shifts))

    @staticmethod
    def cost(levy: GradedSum) -> float:
        """The cost of a product, over that of a fused step with the Laplacian."""
        return _entries(levy) / levy.frame.cells[0]

    @staticmethod
    def memory(levy: GradedSum, partition: Partition) -> Memory:
        """The pivots and the solutions of all resolvents."""
        return Memory(16 * _entries(levy), 32 * _entries(levy))

    def _own(self, line: np.ndarray) -> np.ndarray:
        return line[self._chain.own][self._mesh.slices[0]]

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = A x."""
        chain = self._chain
        line, result = np.zeros((2, len(chain.masses)))
        with COMMUNICATION:
            self._mesh.comm.mpi.Allgatherv(np.ascontiguousarray(x), [line[chain.own], self._sizes])
        shared = {"x": line, "masses": chain.masses, "links": chain.links, "y": self._solutions}
        _solve_all(**shared, shifts=self._shifts, pivots=self._pivots.ravel())
        _add_up(
            **shared, weights=self._weights, over_shifts=self._weights / self._shifts, slower=self._slower, out=result
        )
        y[:] = self._own(
            result + self._slope * np.diff(chain.links * np.diff(line, prepend=0, append=0)) / chain.masses
        )

    def diagonal(self) -> np.ndarray:
        """A field of ν."""
        return self._own(self._nu).copy()


def _entries(levy: GradedSum) -> int:
    return len(levy.chains[0].masses) * len(_expansion(levy).shifts)


@Kernel
def _solve_all(x: In, masses: In, links: In, shifts: In, pivots: In, y: Out) -> None:
    """All y [cell, shift], between two rows of zeros, by Thomas's algorithm with the inverse `pivots`."""
    count = unsigned(len(shifts))
    for i in range(len(x)):
        row, given = unsigned(i) * count, masses[i] * x[i]
        for k in range(count):
            y[row + count + k] = (shifts[k] * given + links[i] * y[row + k]) * pivots[row + k]
    for i in range(len(x) - 1, -1, -1):
        row = unsigned(i) * count
        for k in range(count):
            y[row + count + k] += links[i + 1] * pivots[row + k] * y[row + count + count + k]


@Kernel
def _add_up(x: In, masses: In, links: In, y: In, weights: In, over_shifts: In, slower: Indices, out: Out) -> None:
    """out = Σ weights (y - x) over each cell's `slower` shifts, and Σ weights Δ_h y / shifts over the others."""
    count = unsigned(len(weights))
    for i in range(len(x)):
        below, here, above = unsigned(i) * count, unsigned(i + 1) * count, unsigned(i + 2) * count
        slow = down = up = 0.0
        for k in range(unsigned(slower[i])):
            slow += weights[k] * (y[here + k] - x[i])
        for k in range(unsigned(slower[i]), count):
            down += over_shifts[k] * (y[below + k] - y[here + k])
            up += over_shifts[k] * (y[above + k] - y[here + k])
        out[i] = slow + (links[i] * down + links[i + 1] * up) / masses[i]
