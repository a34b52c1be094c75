"""Integrals of a symmetric density over shells about the origin.

Each is the matrix ∫ e eᵀ dμ with e = z / |z|, whose trace is the mass. A direction is a point (1, a, b)
of a cube's face, and a radial density needs only one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme.discretisation.integration import Function, broadcasting, sample
from parpme.discretisation.spheres import shells


class Effort(NamedTuple):
    """How an integral starts, and how far it may be refined. The first boxes decide what can be missed."""

    accuracy: float
    depth: int
    pool: int  # The boxes that refinement may add.
    rings: int  # Shells in an octave, in the first `octaves`.
    octaves: int
    sectors: int  # From the middle of a face to its edge.
    steps: int  # From the middle of a box to its side, where the integral is Cartesian.


EFFORT = {
    1: Effort(1e-12, 30, 200_000, 16, 64, 1, 1),
    2: Effort(1e-9, 10, 60_000, 16, 14, 32, 96),
    3: Effort(1e-7, 5, 15_000, 6, 9, 4, 12),
}


@dataclass(frozen=True)
class Polar:
    """A density and its symmetries. Integrals are split at `radii`, and end at the first and last of them."""

    density: Function
    dimension: int
    even: bool
    radial: bool

    def along(self, ladder: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The moments between the ends of a ladder of octaves, whose first rungs are sampled most densely."""
        n = 1 if self.radial else self.dimension
        effort = EFFORT[n]
        rungs = ladder[: effort.octaves + 1]
        dense = np.geomspace(rungs[0], rungs[-1], (len(rungs) - 1) * effort.rings + 1)
        groups = [(_split(dense, radii), effort.sectors), (_split(ladder[len(rungs) - 1 :], radii), 1)]
        return self._moments(groups, n, effort.accuracy)

    def roughly(self, ladder: np.ndarray) -> np.ndarray:
        """The moments between rising radii by a fixed rule, whose relative error is the same on every scale."""
        n = 1 if self.radial else self.dimension
        edges = np.geomspace(ladder[0], ladder[-1], (len(ladder) - 1) * {1: 64, 2: 8, 3: 2}[n] + 1)
        return self._moments([(shells(edges), {1: 1, 2: 8, 3: 2}[n])], n, math.inf)

    def round_cube(self, side: float, radii: np.ndarray, *, inside: bool) -> np.ndarray:
        """The moments between a cube of that half-width and the sphere inside it, or the one round it."""
        n = self.dimension
        groups = [(_split(np.array([side, side * n**0.5]), radii), EFFORT[n].sectors)]
        return self._moments(groups, n, EFFORT[n].accuracy, (0, side) if inside else (side, math.inf))

    def _moments(
        self,
        groups: list[tuple[np.ndarray, int]],
        n: int,
        accuracy: float,
        cubes: tuple[float, float] | None = None,
    ) -> np.ndarray:
        """Integrate in n variables over groups of shells and sectors, between two cubes if they are given.

        The first variable runs from 2j to 2j + 1 through the j-th pair of a shell and a face.
        """
        dimension, faces = self.dimension, 1 if self.radial else n
        inner, outer = np.concatenate([bounds for bounds, _ in groups], axis=1).repeat(faces, axis=1)
        # Rays that a cube shortens are cut into rings here; an edge at a fixed radius would make a kink.
        rings = EFFORT[n].rings // 2 if cubes and not self.radial else 1
        boxes, first = [], 0
        for bounds, sectors in groups:
            starts = 2 * np.arange(first, first := first + faces * bounds.shape[1])[:, None] + np.arange(rings) / rings
            angles = np.arange(0 if self.even else -sectors, sectors) / sectors
            low = np.array(np.meshgrid(starts.ravel(), *[angles] * (n - 1), indexing="ij")).reshape(n, -1)
            boxes.append([low, np.ones_like(low) / np.array([rings, *[sectors] * (n - 1)])[:, None]])
        lower, size = np.concatenate(boxes, axis=2)

        def rays(u: np.ndarray, *a: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
            """The pair's number, the cosine of the angle to the face's normal, and the unit vector."""
            pair = ((u + 0.5) / 2).astype(int)
            cosine = sum((c * c for c in a), np.ones_like(u)) ** -0.5
            e = [cosine, *(cosine * c for c in a), *[0 * cosine] * (dimension - n)]
            if faces > 1:
                face = pair % faces
                e = [np.choose(face, e[k::-1] + e[:k:-1]) for k in range(n)]
            return pair, cosine, e

        @broadcasting
        def integrand(u: np.ndarray, *a: np.ndarray) -> np.ndarray:
            pair, cosine, e = rays(u, *a)
            low, high = inner[pair], outer[pair]
            if cubes:
                low, high = np.clip([low, high], cubes[0] / cosine, cubes[1] / cosine)
            s = low + (high - low) * (u - 2 * pair)
            return self.density(*(s * c for c in e)) * s ** (dimension - 1) * (high - low) * cosine**n

        moments, effort, count = np.zeros((dimension, dimension)), EFFORT[n], lower.shape[1]
        tolerance, relative = (accuracy, 0.0) if accuracy == math.inf else (0.0, accuracy)
        limits = np.full(count, tolerance), np.full(count, effort.depth)
        for _, points, masses in sample(integrand, lower, size, *limits, relative=relative, pool=effort.pool):
            e = np.array(rays(*points)[2]).reshape(dimension, -1)
            moments += np.einsum("iq,jq->ij", e * masses.ravel(), e)
        if self.radial:
            sphere = 2 * math.pi ** (dimension / 2) / math.gamma(dimension / 2)
            return np.eye(dimension) * np.trace(moments) / dimension * (sphere if n == 1 else n * 2**n)
        return np.diag(np.diag(moments)) * 2**n if self.even else 2 * moments


def _split(edges: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The shells between the edges, cut at the radii and confined to their range."""
    within = radii[(radii > edges.min()) & (radii < edges.max())]
    return shells(np.unique(np.clip([*edges, *within], radii[0], radii[-1])))
