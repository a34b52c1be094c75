"""The jumps within a domain, for terms that are alike in kind and conductivity. Each wraps an operator on the box."""

from typing import Any

import numpy as np

from parpme.discretisation.geometry import flat
from parpme.discretisation.weights.base import checkerboard
from parpme.discretisation.weights.stencil import Stencil
from parpme.distributed.jit import In, Kernel, Out, load, unsigned
from parpme.mesh.mesh import Mesh
from parpme.terms.operators.backend import Backend, LevySum
from parpme.terms.operators.faces import FaceLattice
from parpme.terms.operators.matrices import assemble
from parpme.terms.operators.medium import Medium


class Part:
    """The matrix W of weights ω(x, y) between the cells of a domain.

    Attributes
    ----------
    box
        The same terms on the whole box, without a conductivity.
    total
        What the weights of a cell add up to where k = 1, those that leave included.
    """

    def __init__(self, backend: type[Backend], levy: LevySum, mesh: Mesh, medium: Medium) -> None:
        self._mesh, self.medium = mesh, medium
        self.box = backend(levy, mesh)
        self.total = self.box.diagonal

    @staticmethod
    def of(backend: type[Backend], levy: LevySum, mesh: Mesh) -> "Part":
        """The part for some weights on the box, which a backend applies. Collective."""
        first = levy.summands[0]
        medium = Medium(mesh, first.origin.medium, f"{first.key}.conductivity", is_local=first.origin.is_local)
        with mesh.comm.sharing_errors():
            medium.values(mesh.geometry.inside())
        return (Faces if first.origin.is_local and medium.given is not None else Scaled)(backend, levy, mesh, medium)

    @property
    def is_local(self) -> bool:
        """Whether it is a differential operator."""
        return self.box.levy.is_local

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = W x, for an x that vanishes outside the domain. So does y."""
        raise NotImplementedError

    def assembled(self, stencil: Stencil) -> Any:
        """W as an AIJ matrix, if the box had this stencil. The caller destroys it."""
        raise NotImplementedError

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.box.destroy()


class Scaled(Part):
    """ω(x, y) = s(x) ω_(y-x) s(y), so that the box's stencil or FFT still serves.

    s is √k inside and 0 outside. For a spectral operator it is the checkerboard.
    """

    def __init__(self, backend: type[Backend], levy: LevySum, mesh: Mesh, medium: Medium) -> None:
        super().__init__(backend, levy, mesh, medium)
        load(mesh.comm, _rescale)
        self.scale, self._scaled = np.sqrt(medium.values(mesh.geometry.inside())), mesh.field()
        boundary = levy.region.boundary
        self._is_mask = medium.given is None and not boundary.alternates
        if boundary.alternates:
            self.scale = flat(checkerboard([range(part.start, part.stop) for part in mesh.slices]))
            # A cell's own mirror images have negative weights. Adding this to W and to ν keeps W nonnegative.
            period = boundary.period(mesh.cells)
            for step in np.eye(mesh.dimension, dtype=int):
                self.total += levy.weights.periodised([range(k, k + 1) for k in step], period).item()

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        if self._is_mask and self.box.apply_weights(x, y, None if self._mesh.inside is None else self.scale):
            return
        scaled = x if self._is_mask else np.multiply(self.scale, x, out=self._scaled)
        self.box.apply(scaled, y)
        _rescale(y=y, x=scaled, total=self.total, scale=self.scale)

    def gather(self, x: np.ndarray) -> np.ndarray:
        """s(x) Σ ω_(y-x) x(y), for an x that vanishes inside the domain."""
        y = self._mesh.field()
        self.box.apply(x, y)
        return np.multiply(y, self.scale, out=y)

    def assembled(self, stencil: Stencil) -> Any:
        mat = assemble(self._mesh, self.box.boundary, stencil, self.total - self.box.diagonal)
        scale = self._mesh.vector(self.scale)
        mat.diagonalScale(scale, scale)
        scale.destroy()
        return mat


class Faces(Part):
    """div(k ∇): a weight for each face."""

    def __init__(self, backend: type[Backend], levy: LevySum, mesh: Mesh, medium: Medium) -> None:
        with mesh.comm.sharing_errors():
            faces = medium.faces()
        super().__init__(backend, levy, mesh, medium)
        assert isinstance(levy.weights, Stencil)
        self._star = levy.weights.values @ (levy.weights.offsets == 1)
        self.total, self.lattice = levy.weights.total, FaceLattice(mesh, faces * self._star[:, None])

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        self.lattice.apply(x, y)

    def assembled(self, stencil: Stencil) -> Any:
        geometry, star = self._mesh.geometry, self.box.levy.weights
        assert isinstance(star, Stencil)
        factors = [self.medium.links(geometry.inside() & geometry.inside(step), step) for step in star.offsets]
        return assemble(self._mesh, self.box.boundary, star, 0.0, np.array(factors))


@Kernel
def _rescale(y: Out, x: In, total: float, scale: In) -> None:
    """y = scale (y + total x)."""
    for i in range(unsigned(len(y))):
        y[i] = scale[i] * (y[i] + total * x[i])
