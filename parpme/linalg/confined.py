"""An operator on a domain: with walls, a shape, exterior data or a conductivity.

    L v (x) = Σ ω(x, y) v(y) - ν(x) v(x) + b(x, t),    ν = Σ ω(x, y) + κ(x, t).

The weights ω are symmetric and the exit rates κ nonnegative, so the paper's estimates hold as they do on the box.
"""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from parpme.discretisation.geometry import OUTSIDE
from parpme.discretisation.weights.stencil import Stencil, combine
from parpme.distributed.layout import Layout
from parpme.distributed.partition import Partition, stored
from parpme.distributed.runtime import PETSc
from parpme.linalg.beyond import widened
from parpme.linalg.contacts import Contacts
from parpme.linalg.exchange import Diagonal, Exchange, Links
from parpme.linalg.operator import DiscreteOperator, Memory, Product, Shell
from parpme.linalg.outside import Outside
from parpme.linalg.parts import Faces, Part, Scaled
from parpme.linalg.surrogate import surrogate
from parpme.linalg.sweep import Sweep
from parpme.model.phi import Phi
from parpme.model.region import Surroundings

if TYPE_CHECKING:
    from parpme.linalg.spec import OperatorSpec

T = TypeVar("T")
WALL_ALLOWANCE = 1.5 + 1e-9
"""By how much walls may shorten the explicit step. This much is what the corner of a box takes."""


class Confined(DiscreteOperator):
    """The parts of a spec, with their contacts to the surroundings.

    Attributes
    ----------
    mat
        W - ν at t = 0. Its rows and columns for cells outside are 0.
    jumps
        W alone, for fields that vanish outside.
    diagonal
        ν away from walls, where k is largest.
    stencil
        The weights there, if all parts have them as a list.
    inner
        W 1.
    """

    def __init__(self, spec: "OperatorSpec", layout: Layout) -> None:
        super().__init__(spec, layout)
        region, comm, inside = spec.domain, layout.comm, layout.geometry.inside()
        self._varies = any(data.varies for data in region.data)
        self._transfers_vary = any(c.transfer and c.transfer.varies for c in region.conditions.values())
        self._exchanges: dict[tuple[float, int], Exchange] = {}
        self._surroundings: dict[tuple[float, int], Surroundings] = {}
        self._fixed_diagonal: Diagonal | None = None
        with ExitStack() as stack:
            self.parts: list[Part] = []
            for part_spec in spec.parts:
                self.parts.append(Part.of(part_spec, region, layout))
                stack.callback(self.parts[-1].destroy)
            self._sizes = comm.max(*(part.medium.values(inside).max(initial=0) for part in self.parts))
            self.diagonal = sum(size * part.box.diagonal for size, part in zip(self._sizes, self.parts))
            if all(part.box.stencil for part in self.parts):
                self.stencil = _sum_of([(k, part.box.stencil) for k, part in zip(self._sizes, self.parts)])

            with comm.sharing_errors():
                self._contacts = Contacts(region, layout, [part for part in self.parts if part.is_local])
            self.outsides: list[Outside] = []
            for part in self.parts:
                if isinstance(part, Scaled) and not part.is_local and (value := region.outside_value):
                    self.outsides.append(Outside(region, layout, part, value))
                    stack.callback(self.outsides[-1].destroy)

            self._scratch = layout.field()
            jumps = self.weights() if spec.backend == "aij" else layout.shell(Shell(self._multiply))
            self.jumps = Product(layout, jumps)
            stack.callback(self.jumps.destroy)
            self.jumps.apply(inside.astype(float), inner := layout.field())
            self.inner = np.where(
                inner > 1e-14 * self.diagonal * any(p.box.stencil is None for p in self.parts), inner, 0
            )
            unwalled = sum((outside.plain for outside in self.outsides), self.inner.copy())
            unwalled[self._contacts.cells] += self._contacts.uncut
            self._allowed = WALL_ALLOWANCE * comm.max(unwalled.max(initial=0))[0]
            self._release = stack.pop_all().close
        self.has_single = self.is_masked_box and len(self.parts) == 1 and self.parts[0].box.has_single
        if not self._allowed:  # No jump joins anything.
            self.diagonal = 0.0

    @staticmethod
    def memory(spec: "OperatorSpec", partition: Partition) -> Memory:
        field, region = 8 * math.prod(partition.largest), spec.domain
        kept, building = 4.5 * field, 4.0 * field
        for part in spec.parts:
            own, origin = part.kind.memory(part, partition), part.summands[0].origin
            faces = origin.is_local and origin.medium is not None
            kept += own.kept * (2 if spec.backend == "aij" else 1) + field * (1 + region.grid.dimension * faces)
            building = max(building, own.building)
            if not origin.is_local and (value := region.outside_value):
                kept += field * (3 + (not value.is_uniform))
                if (callable(origin.medium) or not value.is_uniform) and not isinstance(part.weights, Stencil):
                    wide = widened(part)
                    cut = Partition.even(stored(wide.domain.grid.cells), partition.parts)
                    size = sum(wide.kind.memory(wide, cut)) + 16 * math.prod(cut.largest)
                    kept, building = (kept + size, building) if value.varies else (kept, max(building, size))
        return Memory(kept, building)

    @staticmethod
    def check_fit(spec: "OperatorSpec", partition: Partition, ranks_on_node: int, available: float) -> None:
        for part in spec.parts:
            part.kind.check_fit(part, partition, ranks_on_node, available / 2)

    @property
    def is_masked_box(self) -> bool:
        """Whether it is the operator on the box with some cells taken out, and all links to them leading to a value."""
        region = self.spec.domain
        is_held = all(condition.value and not condition.transfer for condition in region.conditions.values())
        return is_held and region.definition != "spectral" and all(part.medium.given is None for part in self.parts)

    def _multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        self.parts[0].multiply(x, y)
        for part in self.parts[1:]:
            part.multiply(x, self._scratch)
            y += self._scratch

    def average(self, x: np.ndarray, y: np.ndarray) -> None:
        if self.has_single:
            self.parts[0].box.average(x, y)
            self.layout.blank(y, 0.0)
        else:
            self.jumps.apply(x, y)
            y /= self.diagonal

    def load_single(self) -> None:
        self.parts[0].box.load_single()

    def weights(self) -> Any:
        """W as an AIJ matrix, with surrogates for the parts that have no stencil. The caller destroys it."""
        mats = [part.assembled(part.box.stencil or surrogate(part.box, self.layout)) for part in self.parts]
        for mat in mats[1:]:
            mats[0].axpy(1.0, mat)
            mat.destroy()
        return mats[0]

    @cached_property
    def mat(self) -> Any:
        """Runs need only `jumps`, so this is built on request. Collective."""
        with self.layout.comm.sharing_errors():
            links = self._contacts.rates_at(0.0)
        diagonal, inside = self._diagonal(links).relative * self.diagonal, self.layout.geometry.inside()

        def multiply(x: np.ndarray, y: np.ndarray) -> None:
            x = np.where(inside, x, 0.0)
            self.jumps.apply(x, y)
            y -= diagonal * x

        if self.spec.backend != "aij":
            return self.layout.shell(Shell(multiply))
        mat, vector = self.jumps.mat.copy(), self.layout.vector(-diagonal)
        mat.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        vector.destroy()
        return mat

    @cached_property
    def stiffness(self) -> float:
        """The largest ν, but no more than walls may make it. Collective."""
        return self._allowed if self._transfers_vary else min(self._largest_rate, self._allowed)

    @cached_property
    def _largest_rate(self) -> float:
        with self.layout.comm.sharing_errors():
            largest = self._diagonal(self._contacts.rates_at(0.0)).relative.max(initial=0) * self.diagonal
        return self.layout.comm.max(largest)[0]

    def excess(self, t: float, phi: Phi) -> float:
        if self._transfers_vary:
            return self.layout.comm.max(self.exchange(t, phi).diagonal.excess.max(initial=1))[0]
        return max(self._largest_rate / (self._allowed or math.inf), 1.0)

    def spectral_radius(self, headroom: float) -> float:
        """By Gershgorin's theorem: the largest ν, and the largest sum of a cell's weights."""
        return headroom * self.stiffness + min(self.stiffness, self._allowed / WALL_ALLOWANCE)

    def _diagonal(self, links: Links) -> Diagonal:
        if self._fixed_diagonal:
            return self._fixed_diagonal
        nu = sum((outside.rates for outside in self.outsides), self.inner.copy())
        nu[links.cells] += links.by_cell(links.rates)
        stiff, walls = np.flatnonzero(nu > self._allowed), np.full(self.layout.size, OUTSIDE, dtype=np.int8)
        order = links.rates.argsort(kind="stable")  # A cell's strongest link comes last, and so counts.
        walls[links.cells[links.slots[order]]] = links.walls[order]
        excess = nu[stiff] / (self._allowed or 1.0)
        nu /= self.diagonal or 1.0
        diagonal = Diagonal(
            nu, np.divide(1, nu, out=np.ones(len(nu)), where=nu > 0), stiff, excess, walls[stiff].astype(int)
        )
        self._fixed_diagonal = None if self._transfers_vary else diagonal
        return diagonal

    def exchange(self, t: float, phi: Phi, *, is_checked: bool = False) -> Exchange:
        """The diagonal and the contacts at a time. Collective, but for local terms without a message.

        An error on some ranks aborts all, unless it `is_checked`. `surroundings` does that, for a step's ends.
        """
        key = t if self._varies else 0.0, id(phi)
        if key not in self._exchanges:
            with self.layout.comm.sharing_errors(is_checked):
                links = self._contacts.at(t)
            leaps = [found for outside in self.outsides if (found := outside.at(t, phi))]
            self._exchanges[key] = Exchange(self._diagonal(links), links, leaps)
        return _recalled(self._exchanges, key)

    def surroundings(self, t: float, phi: Phi) -> Surroundings:
        key = t if self._varies else 0.0, id(phi)
        if key not in self._surroundings:
            met = self.exchange(t, phi, is_checked=True)
            values = np.concatenate([met.links.values[met.links.rates > 0], *([j.low, j.high] for j in met.leaps)])
            depth, high = self.layout.comm.max(-values.min(initial=math.inf), values.max(initial=-math.inf))
            self._surroundings[key] = Surroundings(-depth, high)
        return _recalled(self._surroundings, key)

    def diffuse(self, exchange: Exchange, v: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = (W - ν) v. Returns this rank's Σ κ v for each wall. Collective."""
        links = exchange.links
        if all(isinstance(part, Faces) for part in self.parts):
            out[:] = 0.0
            for part in self.parts:
                assert isinstance(part, Faces)
                part.lattice.add_differences(v, out)
            out[links.cells] -= links.by_cell(links.rates) * v[links.cells]
        else:
            self.jumps.apply(v, out)
            for cells in self.layout.chunks():
                out[cells] -= self.diagonal * exchange.diagonal.relative[cells] * v[cells]
        return exchange.outflow(v)

    def act(self, exchange: Exchange, phi: Phi, base: float, v: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = L φ(u), given v = φ(u) - φ(base). Returns this rank's rate of inflow for each wall. Collective."""
        outflows = self.diffuse(exchange, v, out)
        with self.layout.comm.sharing_errors(likely=False):  # φ has been checked on the walls' values.
            level = phi.at(base)
            return exchange.add_inflow(lambda g: phi(g) - level, level, 1.0, out) - outflows

    def sweep(self) -> Sweep:
        return Sweep(self.parts[0].box.lattice, self._contacts.cells)  # type: ignore[attr-defined]

    def symbol(self, angles: Iterable[float]) -> list[float]:
        angles = list(angles)
        return np.dot(self._sizes, [part.box.symbol(angles) for part in self.parts]).tolist()

    def destroy(self) -> None:
        if "mat" in vars(self):
            super().destroy()
        self._release()


def _recalled(cache: dict[Any, T], key: Any) -> T:
    """An entry. Only it and the one before are kept: each try at a step asks for its start and its end."""
    cache[key] = cache.pop(key)
    for old in list(cache)[:-2]:
        del cache[old]
    return cache[key]


def _sum_of(stencils: list[tuple[float, Any]]) -> Stencil:
    whole = combine(stencils)
    assert isinstance(whole, Stencil)
    return Stencil(whole.offsets, whole.values / 2, sum(size * stencil.killing for size, stencil in stencils))
