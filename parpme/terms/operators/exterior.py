"""How nonlocal operators meet what lies outside a domain.

A power of the discrete Laplacian feels the edge of its cells as a wall T = 1/2 + α/4 cells beyond the last
centre. Where the true wall is s cells beyond it along axis a, with unit normal n, the cell gets the further rate

    |n_a|^(2 - α) (T - s) / (1 - T + s) / h^α,

This is to act on what u differs from the data by, so it leads to the data, continued linearly from the wall to the
cell's centre. For α = 2 it is the rule of `walls`.
"""

from collections.abc import Sequence

import numpy as np

from parpme.discretisation.geometry import NEAREST, Cuts, Geometry
from parpme.discretisation.roots import last_where
from parpme.discretisation.weights.split import FarPart
from parpme.mesh.mesh import Mesh
from parpme.model.phi import Phi
from parpme.model.signal import Signal
from parpme.terms.operators.boundary_terms import ExteriorJumps
from parpme.terms.operators.far_sums import FarSums, Sampler, far_sums
from parpme.terms.operators.parts import Scaled

NEGLIGIBLE = 1e-11
"""Rates below this share of the largest may be the FFT's rounding."""


def wall_layer(geometry: Geometry, axis: int, sign: int, alpha: float | np.ndarray) -> np.ndarray:
    """The layer's further rate times h^α, for the cuts in a direction."""
    fraction, felt = geometry.cuts(geometry.step(axis, sign)).fraction, 0.5 + alpha / 4
    return geometry.normals(axis, sign) ** (2 - alpha) * (felt - fraction) / (1 - felt + fraction)


class ExteriorCoupling:
    """The jumps of a nonlocal part that leave the domain and meet a `value`. All methods are collective.

    Attributes
    ----------
    plain, rates
        Each cell's rate of such jumps, before and after the correction at walls.
    """

    def __init__(self, mesh: Mesh, part: Scaled, value: Signal) -> None:
        self._region, self._mesh, self.part, self._value = mesh.region, mesh, part, value
        self._inside = mesh.geometry.inside()
        self._beyond: FarSums | None = None
        with mesh.comm.sharing_errors():
            self._outer_scale = np.sqrt(part.medium.values(~self._inside)[~self._inside])
            self._layer = self._wall_layer()
        if part.medium.given is None:
            part.multiply(self._inside.astype(float), within := mesh.field())
            self.plain = np.maximum(part.total * self._inside - within, 0)
        else:
            self.plain = np.maximum(self._sum(None), 0)
            self.destroy()
        self.rates = self.plain.copy()
        for cuts, rates, _ in self._layer:
            self.rates[cuts.cells] += rates
        self.rates.clip(min=0, out=self.rates)
        self._largest = mesh.comm.max(self.plain.max(initial=0))[0]

    def _wall_layer(self) -> list[tuple[Cuts, np.ndarray, np.ndarray]]:
        """For each direction and term: the cut links, their further rates, and their offset."""
        region, geometry, found = self._region, self._mesh.geometry, []
        for summand in self.part.box.levy.summands if region.domain and region.definition == "restricted" else ():
            for axis, sign in () if isinstance(summand.weights, FarPart) else geometry.directions:
                power = summand.origin.as_power(region.grid.spacing[axis])
                if not (power and axis in summand.origin.axes_on(region.grid)):
                    continue
                (alpha, size), step = power, geometry.step(axis, sign)
                cuts, rates = geometry.cuts(step), wall_layer(geometry, axis, sign, alpha)
                rates *= self.part.medium.links(self._inside & ~geometry.inside(step), step)[cuts.cells]
                found.append((cuts, summand.factor * size * rates, step[:, None]))
        return found

    def _sum(self, function: Sampler | None) -> np.ndarray:
        """Σ ω(x, y) function(y) over all y outside the domain. None stands for 1."""
        mesh, part, geometry = self._mesh, self.part, self._mesh.geometry
        values, outer = mesh.field(), np.flatnonzero(~self._inside)
        with mesh.comm.sharing_errors():
            values[outer] = self._outer_scale
            for cells in np.array_split(outer, len(outer) // 10**5 + 1) if function else ():
                assert function is not None
                values[cells] *= function(geometry.frame.points(geometry.indices_of(cells)))
        result = part.gather(values)
        if self._region.boundary.is_closed:
            return result
        part.box.apply(np.full(mesh.size, -1.0), escape := values)
        k = part.medium.at if callable(part.medium.given) else None
        if not (k or function):
            return result + part.scale**2 * escape
        self._beyond = self._beyond or far_sums(mesh, part.box, escape)
        if k is None:  # Cell values say nothing of k beyond the box, so it is taken as that where the jump starts.
            assert function is not None
            return result + part.scale**2 * self._beyond.sum(function, self._value.key)
        root: Sampler = lambda points: np.sqrt(k(points)) * (function(points) if function else 1.0)  # noqa: E731
        return result + part.scale * self._beyond.sum(root, self._value.key if function else part.medium.key)

    def at(self, t: float, phi: Phi) -> ExteriorJumps | None:
        """The jumps to the exterior at a time, if any leaves."""
        comm, frame, value = self._mesh.comm, self._region.frame, self._value
        if value.is_uniform:
            g = float(value([np.zeros(1)] * value.dimension, t)[0])
            return ExteriorJumps(lambda: self.rates, g, g) if self._largest else None
        seen = [-np.inf, -np.inf]

        def potential(points: Sequence[np.ndarray]) -> np.ndarray:
            g = value(points, t)
            seen[:] = max(seen[0], -g.min(initial=np.inf)), max(seen[1], g.max(initial=-np.inf))
            return phi(g)

        mean = self._sum(potential)
        if value.is_fixed:
            self.destroy()
        with comm.sharing_errors():
            for cuts, rates, step in self._layer:
                at_wall, beyond = (potential(frame.points(cuts.crossing + far * step)) for far in (NEAREST, 1))
                mean[cuts.cells] += rates * (at_wall + cuts.fraction * (at_wall - beyond))
        is_felt = self.rates > NEGLIGIBLE * self._largest
        np.divide(mean, self.rates, out=mean, where=is_felt)
        felt = mean[is_felt]
        depth, high, least, most = comm.max(*seen, -felt.min(initial=np.inf), felt.max(initial=-np.inf))
        if most < -least:
            return None
        # Far away g may be huge. What counts for the bounds is the mean that each cell meets.
        ends = last_where(lambda g: phi(g) <= -least, -depth, high), last_where(lambda g: phi(g) >= most, high, -depth)
        return ExteriorJumps(lambda: self.rates, min(ends), max(ends), mean)

    def destroy(self) -> None:
        """Release the PETSc objects. They are built again if they are needed."""
        if self._beyond:
            self._beyond.destroy()
        self._beyond = None
