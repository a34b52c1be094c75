"""The operator of a graded sum: finite volumes for its local part, and a function of those for the rest.

A face has the conductance area/distance, and a cell the rate conductance/mass. All that follows from the grid's edges.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parpme.discretisation.chain import End
from parpme.discretisation.frame import GradedFrame
from parpme.discretisation.weights.stencil import Stencil, axis_stencil
from parpme.distributed.runtime import PETSc
from parpme.distributed.timing import OPERATOR, count_cells
from parpme.mesh.components import Connections
from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.signal import Signal
from parpme.terms.operators.boundary_terms import BoundaryTerms, ExteriorJumps
from parpme.terms.operators.bounded import WALL_ALLOWANCE, BoundedOperator
from parpme.terms.operators.exterior import wall_layer
from parpme.terms.operators.faces import FaceLattice
from parpme.terms.operators.graded.diagonalised import Diagonalised
from parpme.terms.operators.graded.resolvents import ResolventSum
from parpme.terms.operators.graded.sums import GradedSum, GradedSummand, conductances
from parpme.terms.operators.matrices import Shell
from parpme.terms.operators.medium import Medium
from parpme.terms.operators.operator import FaceModel
from parpme.terms.operators.walls import WallCoupling


def jumps_for(levy: GradedSum) -> type[Diagonalised | ResolventSum]:
    """What applies its nonlocal part."""
    return ResolventSum if len(levy.frame.axes) == 1 and not levy.frame.wraps[0] else Diagonalised


class Conductor(NamedTuple):
    """Some summands that act in one medium."""

    summands: Sequence[GradedSummand]
    medium: Medium

    @staticmethod
    def local(levy: GradedSum, mesh: Mesh) -> "list[Conductor]":
        """The local parts of a sum. Collective."""
        return [
            Conductor(own, Medium(mesh, own[0].origin.medium, f"{own[0].key}.conductivity")) for own in levy.by_medium
        ]

    def star(self, frame: GradedFrame) -> Stencil:
        """Nearest neighbours that are as stiff as they are, in the frame's least cells and where k = 1."""
        factors = sum(s.along * s.diffusivity(frame.spacing) for s in self.summands)
        return axis_stencil((factors / np.square(frame.spacing)).tolist())


class _Exits:
    """Jumps to a `value` that is the same everywhere outside."""

    def __init__(self, plain: np.ndarray, rates: np.ndarray, value: Signal) -> None:
        self.plain, self.rates, self._value = plain, rates, value

    def at(self, t: float, phi: Phi) -> ExteriorJumps:
        g = float(self._value([np.zeros(1)] * self._value.dimension, t)[0])
        return ExteriorJumps(lambda: self.rates, g, g)


class GradedOperator(BoundedOperator):
    """The operator of a sum on a mesh of its region.

    Attributes
    ----------
    mat
        A at t = 0, with entries if it `is_assembled`. It is symmetric once its rows are multiplied by the masses.
    diagonal
        The largest ν, but for walls.
    conductors
        Its local parts, and then the nonlocal one.
    """

    is_masked_box, is_multiscale = False, True

    def __init__(self, levy: GradedSum, mesh: Mesh, *, is_assembled: bool) -> None:
        super().__init__(mesh)
        self.levy, self._is_assembled, inside = levy, is_assembled, mesh.geometry.inside()
        local = Conductor.local(levy, mesh)
        self.conductors = local + [Conductor(levy.nonlocal_, Medium(mesh))] * bool(levy.nonlocal_)
        self.has_medium = any(part.medium.given is not None for part in local)
        with mesh.comm.sharing_errors():
            faces = self._conductances(local)
            self._walls = WallCoupling(mesh, [(part.star(levy.frame), part.medium) for part in local])
        self._faces = FaceLattice(mesh, faces) if local else None
        self.inner, self._scratch, self._exteriors = mesh.field(), mesh.field(), []
        if self._faces:
            self._faces.apply(inside.astype(float), self.inner)
            self.inner /= self._masses
        self._jumps = jumps_for(levy)(levy, mesh) if levy.nonlocal_ else None
        self._leaving: np.ndarray | None = None
        if self._jumps:
            self._add_jumps(self._jumps)
        else:
            self.face_lattice = self._faces
            stars = [part.star(levy.frame) for part in local]
            self.stencil = Stencil(np.vstack([s.offsets for s in stars]), np.concatenate([s.values for s in stars]) / 2)
        self.diagonal = self._largest_without_walls()
        self._allowed = WALL_ALLOWANCE * self.diagonal

    @property
    def _masses(self) -> np.ndarray:
        assert self.mesh.masses is not None
        return self.mesh.masses

    def _conductances(self, parts: Sequence[Conductor]) -> np.ndarray:
        """[axis, cell]: those of some parts on the upper faces within the domain."""
        frame, mesh = self.levy.frame, self.mesh
        each = (conductances(own, frame, mesh.slices, frame.least_volume) * medium.faces() for own, medium in parts)
        return np.asarray(sum(each))

    def _add_jumps(self, jumps: Diagonalised | ResolventSum) -> None:
        """Find the rates at which they stay in the domain, and at which they leave it."""
        mesh, levy = self.mesh, self.levy
        self.spreads_rounding, staying = jumps.spreads_rounding, jumps.diagonal()
        if mesh.inside is not None or any({End.HELD, End.OPEN} & {*levy.ends(axis)} for axis in levy.chains):
            jumps.apply(-mesh.geometry.inside().astype(float), leaving := mesh.field())
            self._leaving = leaving = mesh.outside_as(0.0, leaving.clip(0, staying))
            staying -= leaving
            if value := mesh.region.outside_value:
                self._exteriors = [_Exits(leaving, np.maximum(leaving + self._wall_layer(), 0), value)]
        self.inner += mesh.outside_as(0.0, staying)

    def _wall_layer(self) -> np.ndarray:
        """The further exit rates of `exterior`, each for the width of its own cell."""
        region, geometry, rates = self.mesh.region, self.mesh.geometry, self.mesh.field()
        for axis, sign in geometry.directions if region.domain and region.definition == "restricted" else ():
            cuts = geometry.cuts(geometry.step(axis, sign))
            is_wall = np.isin(cuts.walls, region.walls)
            square = self.levy.frame.widths(axis, geometry.indices_of(cuts.cells)[axis]) ** -2.0
            for summand in (s for s in self.levy.nonlocal_ if s.along[axis] and is_wall.any()):
                size, at_double = summand.function(square), summand.function(2 * square)
                layer = wall_layer(geometry, axis, sign, 2 * np.log2(at_double / size))
                rates[cuts.cells] += summand.factor * size * layer * is_wall
        return rates

    def _exchange(self, v: np.ndarray, out: np.ndarray) -> None:
        """out = Σ ω (v' - v) over the links within the domain, for a v that vanishes outside it."""
        out[:] = 0.0
        if self._faces:
            self._faces.add_differences(v, out)
            out /= self._masses
        if self._jumps:
            with OPERATOR:
                self._jumps.apply(v, self._scratch)
                out += self._scratch
            if self._leaving is not None:
                out += self._leaving * v
            self.mesh.blank(out, 0.0)
        count_cells(len(v))

    def multiply(self, boundary: BoundaryTerms, v: np.ndarray, out: np.ndarray) -> np.ndarray:
        self._exchange(v, out)
        links = boundary.links
        out[links.cells] -= links.by_cell(links.rates) * v[links.cells]
        for exits in self._exteriors:
            out -= exits.rates * v
        return boundary.outflow(v)

    def average(self, x: np.ndarray, y: np.ndarray) -> None:
        if self._faces and not self._jumps:
            with OPERATOR:
                self._faces.apply(x, y, neighbours=1 / self.diagonal)
                y /= self._masses
            return
        self._exchange(x, y)
        y += self.inner * x
        y /= self.diagonal

    def outflow(self, v: np.ndarray) -> float:
        return float(self.mesh.weighted(self._first_diagonal() - self.inner) @ v)

    def connections(self) -> list[Connections]:
        mesh, inside = self.mesh, self.mesh.geometry.inside()
        return [
            Connections(
                mesh, part.star(self.levy.frame) if part.summands[0].origin.is_local else None, self.boundary,
                part.medium.values(inside) > 0,
            )
            for part in self.conductors
        ]  # fmt: skip

    def face_share(self) -> np.ndarray:
        return self._masses * self.inner / self.diagonal

    def face_model(self) -> FaceModel:
        fine, coarse = (
            np.sum([s.along * s.diffusivity(widths) for s in self.levy.summands], axis=0)
            for widths in np.outer([1, 2], self.levy.frame.spacing)
        )
        return FaceModel(
            self._conductances(self.conductors) / self.diagonal, fine, 2 - np.log2(coarse.sum() / fine.sum())
        )

    def _weights(self) -> Any:
        """W as an AIJ matrix, with faces in place of nonlocal jumps. The caller destroys it."""
        mat, factors = (
            FaceLattice(self.mesh, self._conductances(self.conductors)).assembled(),
            self.mesh.vector(1 / self._masses),
        )
        mat.diagonalScale(L=factors)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, False)
        factors.destroy()
        return mat

    def negated_weights(self) -> Any:
        mat = self._weights()
        mat.scale(-1 / self.diagonal)
        return mat

    @cached_property
    def mat(self) -> Any:
        """Runs do without it, so it is built on request. Collective."""
        mesh, diagonal = self.mesh, self._first_diagonal()
        if self._is_assembled:
            mat, vector = self._weights(), mesh.vector(-diagonal)
            mat.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
            vector.destroy()
            return mat
        exits = diagonal - self.inner

        def multiply(x: np.ndarray, y: np.ndarray) -> None:
            self._exchange(x := mesh.outside_as(0.0, x), y)
            if self._exteriors or len(self._walls.cells):
                y -= exits * x

        return mesh.shell(Shell(multiply))

    def destroy(self) -> None:
        if "mat" in vars(self):
            super().destroy()
