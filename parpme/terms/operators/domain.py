"""An operator on a domain: with walls, a shape, exterior data or a conductivity.

    L v (x) = Σ ω(x, y) v(y) - ν(x) v(x) + b(x, t),    ν = Σ ω(x, y) + κ(x, t).

The weights ω are symmetric and the exit rates κ nonnegative, so the paper's estimates hold as they do on the box.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from parpme.data.kept import Kept
from parpme.discretisation.geometry import OUTSIDE
from parpme.discretisation.weights.stencil import Stencil, combine
from parpme.distributed.partition import Partition
from parpme.distributed.runtime import PETSc
from parpme.mesh.components import Connections
from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.region import BoundaryRange, Region
from parpme.terms.operators.backend import Backend, LevySum
from parpme.terms.operators.boundary_terms import BoundaryTerms, Diagonal, ExteriorJumps, WallLinks
from parpme.terms.operators.exterior import ExteriorCoupling
from parpme.terms.operators.far_sums import WiderBox
from parpme.terms.operators.matrices import Product, Shell
from parpme.terms.operators.matrix_free import MatrixFree
from parpme.terms.operators.operator import Memory, Operator
from parpme.terms.operators.parts import Faces, Part, Scaled
from parpme.terms.operators.sweep import Sweep
from parpme.terms.operators.wall_sweep import WallSweep
from parpme.terms.operators.walls import WallCoupling

T = TypeVar("T")
Boxes = Sequence[tuple[type[Backend], LevySum]]
WALL_ALLOWANCE = 1.5 + 1e-9
"""By how much walls may shorten the explicit step. This much is what the corner of a box takes."""


class DomainOperator(Operator):
    """Operators on the box, each with its backend, cut to a domain and coupled to its boundary.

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

    may_lag = True

    def __init__(self, boxes: Boxes, mesh: Mesh) -> None:
        super().__init__(mesh)
        self._is_assembled = all(backend.is_assembled for backend, _ in boxes)
        region, comm, inside = mesh.region, mesh.comm, mesh.geometry.inside()
        self._is_fixed = all(signal.is_fixed for signal in region.data)
        self._transfers_change = any(c.transfer and not c.transfer.is_fixed for c in region.conditions.values())
        self._terms: dict[tuple[float, int], BoundaryTerms] = {}
        self._ranges: dict[tuple[float, int], BoundaryRange] = {}
        self._jumps_outside: dict[int, tuple[Phi, Kept[list[ExteriorJumps]]]] = {}
        self._fixed_diagonal: Diagonal | None = None
        with ExitStack() as stack:
            self.parts: list[Part] = []
            for backend, levy in boxes:
                self.parts.append(Part.of(backend, levy, mesh))
                stack.callback(self.parts[-1].destroy)
            self._sizes = comm.max(*(part.medium.values(inside).max(initial=0) for part in self.parts))
            self.diagonal = sum(size * part.box.diagonal for size, part in zip(self._sizes, self.parts))
            if all(part.box.stencil for part in self.parts):
                self.stencil = _sum_of([(k, part.box.stencil) for k, part in zip(self._sizes, self.parts)])

            with comm.sharing_errors():
                self._walls = WallCoupling(mesh, [part for part in self.parts if part.is_local])
            self._exteriors: list[ExteriorCoupling] = []
            for part in self.parts:
                if isinstance(part, Scaled) and not part.is_local and (value := region.outside_value):
                    self._exteriors.append(ExteriorCoupling(mesh, part, value))
                    stack.callback(self._exteriors[-1].destroy)

            self._scratch = mesh.field()
            jumps = self._weights() if self._is_assembled else mesh.shell(Shell(self._multiply))
            self.jumps = Product(mesh, jumps)
            stack.callback(self.jumps.destroy)
            self.jumps.apply(inside.astype(float), inner := mesh.field())
            self.inner = np.where(
                inner > 1e-14 * self.diagonal * any(p.box.stencil is None for p in self.parts), inner, 0
            )
            unwalled = sum((exterior.plain for exterior in self._exteriors), self.inner.copy())
            unwalled[self._walls.cells] += self._walls.uncut
            self._allowed = WALL_ALLOWANCE * comm.max(unwalled.max(initial=0))[0]
            self._release = stack.pop_all().close
        self.has_medium = any(part.medium.given is not None for part in self.parts)
        self.spreads_rounding = any(part.box.spreads_rounding for part in self.parts)
        is_held = all(condition.value and not condition.transfer for condition in region.conditions.values())
        self.is_masked_box = is_held and region.definition != "spectral" and not self.has_medium
        self.has_single = self.is_masked_box and len(self.parts) == 1 and self.parts[0].box.has_single
        if not self._allowed:  # No jump joins anything.
            self.diagonal = 0.0

    @staticmethod
    def memory(boxes: Boxes, region: Region, partition: Partition) -> Memory:
        """Its own fields, those of each part, and the wider box on which exterior data are summed."""
        field = 8 * math.prod(partition.largest)
        kept, building = 4.5 * field, 4.0 * field
        for backend, levy in boxes:
            own, origin = backend.memory(levy, partition), levy.summands[0].origin
            faces = origin.is_local and origin.medium is not None
            kept += own.kept * (1 + backend.is_assembled) + field * (1 + region.grid.dimension * faces)
            building = max(building, own.building)
            if not origin.is_local and (value := region.outside_value):
                kept += field * (3 + (not value.is_uniform))
                if wide := DomainOperator.wider_box(backend, levy, region, partition):
                    size = sum(wide.backend.memory(wide.levy, wide.partition)) + 16 * math.prod(wide.partition.largest)
                    kept, building = (kept, max(building, size)) if value.is_fixed else (kept + size, building)
        return Memory(kept, building)

    @staticmethod
    def wider_box(backend: type[Backend], levy: LevySum, region: Region, partition: Partition) -> WiderBox | None:
        """That on which a part sums the exterior data or the conductivity beyond the box, if it needs one."""
        origin, value = levy.summands[0].origin, region.outside_value
        if origin.is_local or not value or isinstance(levy.weights, Stencil):
            return None
        return WiderBox.of(backend, levy, partition) if callable(origin.medium) or not value.is_uniform else None

    def _multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        self.parts[0].multiply(x, y)
        for part in self.parts[1:]:
            part.multiply(x, self._scratch)
            y += self._scratch

    def average(self, x: np.ndarray, y: np.ndarray) -> None:
        if self.has_single:
            self.parts[0].box.average(x, y)
            self.mesh.blank(y, 0.0)
        else:
            self.jumps.apply(x, y)
            y /= self.diagonal

    def load_single(self) -> None:
        self.parts[0].box.load_single()

    def _weights(self) -> Any:
        """W as an AIJ matrix, with surrogates for the parts that have no stencil. The caller destroys it."""
        mats = [part.assembled(part.box.stencil or part.box.surrogate(self.mesh)) for part in self.parts]
        for mat in mats[1:]:
            mats[0].axpy(1.0, mat)
            mat.destroy()
        return mats[0]

    def negated_weights(self) -> Any:
        mat = self._weights()
        mat.scale(-1 / self.diagonal)
        return mat

    def faces(self) -> list[tuple[Operator, np.ndarray]]:
        return [(part.box, part.medium.faces()) for part in self.parts]

    def face_share(self) -> np.ndarray:
        """The faces stand for long jumps too, so of a nonlocal part's exits only those of its surrogate are left."""
        geometry, replaced = self.mesh.geometry, self.inner.copy()
        for exterior in self._exteriors:
            k, star = exterior.part.medium.values(geometry.inside()), exterior.part.box.surrogate(self.mesh).star
            exits = sum(star[axis] * ~geometry.inside(geometry.step(axis, sign)) for axis, sign in geometry.directions)
            replaced += np.maximum(exterior.plain - k * exits, 0)
        return replaced / self.diagonal

    def connections(self) -> list[Connections]:
        inside = self.mesh.geometry.inside()
        return [Connections(self.mesh, p.box.stencil, p.box.boundary, p.medium.values(inside) > 0) for p in self.parts]

    @cached_property
    def mat(self) -> Any:
        """Runs need only `jumps`, so this is built on request. Collective."""
        with self.mesh.comm.sharing_errors():
            links = self._walls.rates_at(0.0)
        diagonal, inside = self._diagonal(links).relative * self.diagonal, self.mesh.geometry.inside()

        def multiply(x: np.ndarray, y: np.ndarray) -> None:
            x = np.where(inside, x, 0.0)
            self.jumps.apply(x, y)
            y -= diagonal * x

        if not self._is_assembled:
            return self.mesh.shell(Shell(multiply))
        mat, vector = self.jumps.mat.copy(), self.mesh.vector(-np.asarray(diagonal))
        mat.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        vector.destroy()
        return mat

    @cached_property
    def stiffness(self) -> float:
        """The largest ν, but no more than walls may make it. Collective."""
        return self._allowed if self._transfers_change else min(self._largest_rate, self._allowed)

    @cached_property
    def _largest_rate(self) -> float:
        with self.mesh.comm.sharing_errors():
            largest = np.max(self._diagonal(self._walls.rates_at(0.0)).relative, initial=0) * self.diagonal
        return self.mesh.comm.max(largest)[0]

    def excess(self, t: float, phi: Phi) -> float:
        if self._transfers_change:
            return self.mesh.comm.max(self.boundary_terms(t, phi).diagonal.excess.max(initial=1))[0]
        return max(self._largest_rate / (self._allowed or math.inf), 1.0)

    def spectral_radius(self, headroom: float) -> float:
        """By Gershgorin's theorem: the largest ν, and the largest sum of a cell's weights."""
        return headroom * self.stiffness + min(self.stiffness, self._allowed / WALL_ALLOWANCE)

    def _diagonal(self, links: WallLinks) -> Diagonal:
        if self._fixed_diagonal:
            return self._fixed_diagonal
        nu = sum((exterior.rates for exterior in self._exteriors), self.inner.copy())
        nu[links.cells] += links.by_cell(links.rates)
        stiff, walls = np.flatnonzero(nu > self._allowed), np.full(self.mesh.size, OUTSIDE, dtype=np.int8)
        order = links.rates.argsort(kind="stable")  # A cell's strongest link comes last, and so counts.
        walls[links.cells[links.slots[order]]] = links.walls[order]
        excess = nu[stiff] / (self._allowed or 1.0)
        nu /= self.diagonal or 1.0
        diagonal = Diagonal(
            nu, np.divide(1, nu, out=np.ones(len(nu)), where=nu > 0), stiff, excess, walls[stiff].astype(int)
        )
        self._fixed_diagonal = None if self._transfers_change else diagonal
        return diagonal

    def boundary_terms(self, t: float, phi: Phi) -> BoundaryTerms:
        return self._terms_at(t, phi, is_checked=False)

    def _terms_at(self, t: float, phi: Phi, *, is_checked: bool) -> BoundaryTerms:
        """Local terms send no message for them, unless an error in the data `is_checked` for."""
        key = 0.0 if self._is_fixed else t, id(phi)
        if key not in self._terms:
            with self.mesh.comm.sharing_errors(is_checked):
                links = self._walls.at(t)
            self._terms[key] = BoundaryTerms(self._diagonal(links), links, self._exterior_at(t, phi))
        return _recalled(self._terms, key)

    def _exterior_at(self, t: float, phi: Phi) -> list[ExteriorJumps]:
        if not (self._exteriors and (value := self.mesh.region.outside_value)):
            return []
        self._jumps_outside.setdefault(id(phi), (phi, Kept(value, self.mesh.comm)))  # With φ, to keep its id taken.
        _, kept = _recalled(self._jumps_outside, id(phi))
        return kept.get(lambda: [found for coupling in self._exteriors if (found := coupling.at(t, phi))])

    def boundary_range(self, t: float, phi: Phi) -> BoundaryRange:
        key = 0.0 if self._is_fixed else t, id(phi)
        if key not in self._ranges:
            met = self._terms_at(t, phi, is_checked=True)
            values = np.concatenate([met.links.values[met.links.rates > 0], *([j.low, j.high] for j in met.exterior)])
            depth, high = self.mesh.comm.max(-values.min(initial=math.inf), values.max(initial=-math.inf))
            self._ranges[key] = BoundaryRange(-depth, high)
        return _recalled(self._ranges, key)

    def multiply(self, boundary: BoundaryTerms, v: np.ndarray, out: np.ndarray) -> np.ndarray:
        links = boundary.links
        if all(isinstance(part, Faces) for part in self.parts):
            out[:] = 0.0
            for part in self.parts:
                assert isinstance(part, Faces)
                part.lattice.add_differences(v, out)
            out[links.cells] -= links.by_cell(links.rates) * v[links.cells]
        else:
            self.jumps.apply(v, out)
            for cells in self.mesh.chunks():
                out[cells] -= self.diagonal * boundary.diagonal.on(cells) * v[cells]
        return boundary.outflow(v)

    def sweep(self) -> Sweep | None:
        box = self.parts[0].box
        if isinstance(box, MatrixFree) and len(self.parts) == 1 and box.levy.is_one_stencil:
            return WallSweep(box.lattice, self.mesh, self._walls.cells)
        return None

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
    while len(cache) > 2:
        del cache[next(iter(cache))]
    return cache[key]


def _sum_of(stencils: list[tuple[float, Any]]) -> Stencil:
    whole = combine(stencils)
    assert isinstance(whole, Stencil)
    return Stencil(whole.offsets, whole.values / 2, sum(size * stencil.killing for size, stencil in stencils))
