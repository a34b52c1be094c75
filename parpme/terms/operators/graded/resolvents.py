"""Functions of the Laplacian on one axis, as sums of resolvents. Each is a tridiagonal solve, so the work is linear.

With y = τ (τ - Δ_h)⁻¹ x, a term λ/(λ + τ) is y - x, and also Δ_h y / τ. The first form keeps the digits of a faint tail
where τ is small, and the second those of the difference where it is large.
"""

import math

import numpy as np

from parpme.discretisation.bernstein import Resolvents
from parpme.discretisation.chain import PASSIVE_REACH
from parpme.distributed.jit import In, Kernel, Out, load, unsigned
from parpme.distributed.partition import Partition
from parpme.distributed.timing import COMMUNICATION
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.graded.sums import GradedSum
from parpme.terms.operators.operator import Memory


def _expansion(levy: GradedSum) -> tuple[Resolvents, float]:
    """That of the nonlocal summands together, and a bound on the chain's eigenvalues."""
    (chain,) = levy.chains.values()
    largest = 2 * float(((chain.links[1:] + chain.links[:-1]) / chain.masses).max())
    least = min(float(PASSIVE_REACH * np.ptp(levy.frame.axes[0].edges)) ** -2, largest or math.inf)
    parts = [(s.factor, s.function.resolvents(least, max(largest, least))) for s in levy.nonlocal_]
    shifts, places = np.unique(np.concatenate([part.shifts for _, part in parts]), return_inverse=True)
    weights = np.bincount(places, np.concatenate([factor * part.weights for factor, part in parts]))
    return Resolvents(sum(factor * part.slope for factor, part in parts), shifts, weights), largest


class ResolventSum:
    """The nonlocal part of a sum on a line that is no ring. Each rank works out all of it. All is collective."""

    name, uses_pencils, spreads_rounding = "resolvents", False, False

    def __init__(self, levy: GradedSum, mesh: Mesh) -> None:
        load(mesh.comm, _solve_all)
        (chain,), ((slope, shifts, weights), largest) = levy.chains.values(), _expansion(levy)
        self._mesh, self._chain, self._slope = mesh, chain, slope
        self._sizes = np.diff(mesh.partition.cuts[-1]).tolist()
        below, above = chain.admittances(shifts)
        storage = chain.masses[:, None] * shifts
        self._pivots = 1 / (below + storage + chain.links[1:, None])
        self._nu = (below + above) / (below + above + storage) @ weights
        self._nu += slope * (chain.links[1:] + chain.links[:-1]) / chain.masses
        self._shifts, self._room = shifts, np.empty(self._pivots.size)
        self._slow, self._fast = weights * (shifts < largest), weights / shifts * (shifts >= largest)

    @staticmethod
    def cost(levy: GradedSum) -> float:
        """That of a product, over that of a fused step with the Laplacian."""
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
        line, slow, fast = np.zeros((3, len(chain.masses)))
        with COMMUNICATION:
            self._mesh.comm.mpi.Allgatherv(np.ascontiguousarray(x), [line[chain.own], self._sizes])
        _solve_all(
            x=line, masses=chain.masses, links=chain.links, shifts=self._shifts, pivots=self._pivots.ravel(),
            room=self._room, first=self._slow, second=self._fast, first_sum=slow, second_sum=fast,
        )  # fmt: skip
        fluxes = chain.links * np.diff(fast + self._slope * line, prepend=0, append=0)
        y[:] = self._own(slow + np.diff(fluxes) / chain.masses)

    def diagonal(self) -> np.ndarray:
        """A field of ν."""
        return self._own(self._nu).copy()


def _entries(levy: GradedSum) -> int:
    return len(levy.chains[0].masses) * len(_expansion(levy)[0].shifts)


@Kernel
def _solve_all(
    x: In, masses: In, links: In, shifts: In, pivots: In, room: Out, first: In, second: In, first_sum: Out,
    second_sum: Out,
) -> None:  # fmt: skip
    """Each y_k by Thomas's algorithm, with inverse `pivots` [cell, k]. The sums are Σ first (y - x) and Σ second y."""
    count, last = unsigned(len(shifts)), len(x) - 1
    for i in range(last + 1):
        here, before = unsigned(i) * count, unsigned(max(i - 1, 0)) * count
        given, link = masses[i] * x[i], links[i]
        for k in range(count):
            room[here + k] = (shifts[k] * given + (link * room[before + k] if i else 0.0)) * pivots[here + k]
    for i in range(last, -1, -1):
        here, after = unsigned(i) * count, unsigned(min(i + 1, last)) * count
        link, own, one, other = links[i + 1] * (i < last), x[i], 0.0, 0.0
        for k in range(count):
            room[here + k] = y = room[here + k] + link * pivots[here + k] * room[after + k]
            one += first[k] * (y - own)
            other += second[k] * y
        first_sum[i], second_sum[i] = one, other
