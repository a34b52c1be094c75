"""An operator on a lattice that is cut to a domain: with walls, a shape, exterior data or a conductivity."""

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any, cast

import numpy as np

from parpme.discretisation.weights.along import AlongAxes
from parpme.discretisation.weights.stencil import Stencil, combine
from parpme.distributed.partition import Partition
from parpme.distributed.runtime import PETSc
from parpme.errors import InputError
from parpme.mesh.components import Connections
from parpme.mesh.mesh import Mesh
from parpme.model.region import Region
from parpme.terms.operators.backend import Backend, LevySum
from parpme.terms.operators.boundary_terms import BoundaryTerms
from parpme.terms.operators.bounded import WALL_ALLOWANCE, BoundedOperator
from parpme.terms.operators.exterior import ExteriorCoupling
from parpme.terms.operators.far_sums import WiderBox
from parpme.terms.operators.matrices import Product, Shell
from parpme.terms.operators.matrix_free import MatrixFree
from parpme.terms.operators.medium import Medium
from parpme.terms.operators.operator import Memory, Operator
from parpme.terms.operators.parts import Faces, Part, Scaled
from parpme.terms.operators.sweep import Sweep
from parpme.terms.operators.wall_sweep import WallSweep
from parpme.terms.operators.walls import WallCoupling

Boxes = Sequence[tuple[type[Backend], LevySum]]


class DomainOperator(BoundedOperator):
    """Operators on the box, each with its backend, cut to a domain and coupled to its boundary.

    Attributes
    ----------
    mat
        W - ν at the start. Its rows and columns for cells outside are 0.
    jumps
        W alone, for fields that vanish outside.
    diagonal
        ν away from walls, where k is largest.
    stencil
        The weights there, if all parts have them as a list.
    """

    def __init__(self, boxes: Boxes, mesh: Mesh) -> None:
        super().__init__(mesh)
        self._is_assembled = all(backend.is_assembled for backend, _ in boxes)
        region, comm, inside = mesh.region, mesh.comm, mesh.geometry.inside()
        with ExitStack() as stack:
            self.parts: list[Part] = []
            for backend, levy in boxes:
                self.parts.append(Part.of(backend, levy, mesh))
                stack.callback(self.parts[-1].destroy)
            self._sizes = comm.max(*(part.medium.values(inside).max(initial=0) for part in self.parts))
            self.diagonal = sum(size * part.box.diagonal for size, part in zip(self._sizes, self.parts))
            if all(part.box.stencil for part in self.parts):
                self.stencil = _sum_of([(k, part.box.stencil) for k, part in zip(self._sizes, self.parts)])

            local = [(p.box.levy.weights, p.medium) for p in self.parts if p.is_local]
            with comm.sharing_errors():
                self._walls = WallCoupling(mesh, cast(list[tuple[Stencil, Medium]], local))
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
            self._allowed = WALL_ALLOWANCE * self._largest_without_walls()
            self._release = stack.pop_all().close
        self.has_medium = any(part.medium.given is not None for part in self.parts)
        if len(self.parts) == 1 and isinstance(self.parts[0], Faces):
            self.face_lattice = self.parts[0].lattice
        self.spreads_rounding = any(part.box.spreads_rounding for part in self.parts)
        is_held = all(condition.is_held for condition in region.conditions.values())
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
        """The box on which a part sums the exterior data or the conductivity beyond the box, if it needs one."""
        origin, value = levy.summands[0].origin, region.outside_value
        if origin.is_local or not value or isinstance(levy.weights, Stencil):
            return None
        if not callable(origin.medium) and value.is_uniform:
            return None
        for summand in (summand for summand in levy.summands if isinstance(summand.weights, AlongAxes)):
            raise InputError(
                "long jumps along some axes can meet only one value outside, and no formula for k. Give the exterior "
                "a number or a function of t and k as cell values, or remove this key.",
                f"{summand.key}.axes",
            )
        return WiderBox.of(backend, levy, partition)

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
        diagonal, inside = self._first_diagonal(), self.mesh.geometry.inside()

        def multiply(x: np.ndarray, y: np.ndarray) -> None:
            x = np.where(inside, x, 0.0)
            self.jumps.apply(x, y)
            y -= diagonal * x

        if not self._is_assembled:
            return self.mesh.shell(Shell(multiply))
        mat, vector = self.jumps.mat.copy(), self.mesh.vector(-diagonal)
        mat.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        vector.destroy()
        return mat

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


def _sum_of(stencils: list[tuple[float, Any]]) -> Stencil:
    whole = combine(stencils)
    assert isinstance(whole, Stencil)
    return Stencil(whole.offsets, whole.values / 2, sum(size * stencil.killing for size, stencil in stencils))
