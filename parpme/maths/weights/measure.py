"""Lévy measures with a density, and their integrals near 0 and near infinity."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from parpme.errors import InputError
from parpme.maths.integration import Function, broadcasting, evaluate, integrate

SHELLS = 44


class Measure:
    """A symmetric density, cut off at |z| = `horizon`.

    `even` says that it is also symmetric in each axis, and `radial` that it depends on |z| alone.
    """

    def __init__(
        self, density: Function, dimension: int, *, even: bool, radial: bool, horizon: float = math.inf
    ) -> None:
        self._density = density
        self.dimension, self.even, self.radial, self.horizon = dimension, even, radial, horizon

    def outside(self, inner: float) -> Function:
        """The density where inner < |z| < horizon, and 0 elsewhere."""

        @broadcasting
        def density(*z: np.ndarray) -> np.ndarray:
            square = sum(c * c for c in z)
            values = np.where((square > inner**2) & (square < self.horizon**2), evaluate(self._density, z), 0.0)
            if (values < 0).any():
                at = [float(np.broadcast_to(c, values.shape)[values < 0][0]) for c in z]
                raise InputError(f"the density is negative at z = {point_text(at)}. Make it at least 0.")
            return values

        return density

    def mass_outside(self, box: Sequence[float], density: Function) -> float:
        """The integral of `density`, a part of this measure's, outside a box with these half-widths."""
        side = max(box)
        mass, ratio = self._shells(density, side, 2.0, cube=True)
        if ratio >= 1 - 1e-6:
            raise InputError(
                "the density is not a Lévy measure: its tail has infinite mass. "
                f"Make it decay faster than 1/|z|^{self.dimension}, or set a horizon."
            )
        return mass + self.mass_between(box, [side] * self.dimension, density)

    def mass_between(self, inner: Sequence[float], outer: Sequence[float], density: Function) -> float:
        """The integral of `density` between two boxes."""
        shortest = min(width for width in (*inner, *outer) if width > 0)
        grading = shortest * 2.0 ** np.arange(64)
        cuts = [np.unique([0, a, b, *grading[grading < b]]) for a, b in zip(inner, outer)]
        lower, size = self._boxes(cuts, inner)
        return float(self._refined(density, lower, size, integrate(density, lower, size, np.inf, 0)).sum())

    def second_moments(self, radius: float, *, cube: bool = False) -> np.ndarray:
        """∫ z zᵀ dμ over the ball, or the cube, of that radius."""
        n, unit = self.dimension, np.eye(self.dimension)
        matrix = np.diag([self._spread(direction, radius, cube)[0] for direction in unit[: 1 if self.radial else n]])
        if self.radial:
            return unit * matrix[0, 0]
        for i, j in itertools.combinations(range(0 if self.even else n), 2):
            plus, minus = (self._spread(unit[i] + sign * unit[j], radius, cube)[0] for sign in (1, -1))
            matrix[i, j] = matrix[j, i] = (plus - minus) / 4
        return matrix

    def order(self, radius: float) -> float:
        """The α for which the density grows like 1/|z|^(N + α) at 0; negative if it has finite mass there."""
        ratios = [self._spread(direction, radius, True)[1] for direction in np.eye(self.dimension)]
        return 2 + math.log2(max(*ratios, 1e-9))

    def _spread(self, direction: np.ndarray, radius: float, cube: bool) -> tuple[float, float]:
        density = self.outside(0)
        weighted = broadcasting(lambda *z: sum(e * c for e, c in zip(direction, z)) ** 2 * density(*z))
        moment, ratio = self._shells(weighted, radius / 2, 0.5, cube=cube)
        if ratio >= 1 - 1e-6:
            raise InputError(
                "the density is not a Lévy measure: |z|² times it has infinite mass near 0. "
                f"Make it grow slower than 1/|z|^{self.dimension + 2}."
            )
        return moment, ratio

    def _shells(self, density: Function, side: float, growth: float, *, cube: bool) -> tuple[float, float]:
        """Integrate over cubic or round shells that grow or shrink without end. Also returns their final ratio.

        A point is s times a point (1, a, b) of a cube's face, or of its projection on the unit sphere.
        """
        n = self.dimension

        @broadcasting
        def on_faces(s: np.ndarray, *a: np.ndarray) -> np.ndarray:
            shrink = 1.0 if cube else sum((c * c for c in a), 1.0) ** -0.5
            z = [s * shrink * c for c in (1.0, *a)]
            return sum(density(*z[k:], *z[:k]) for k in range(n)) * s ** (n - 1) * shrink**n

        lower, size = self._boxes([np.array([side, 2 * side]), *[np.array([0.0, 1.0])] * (n - 1)], [0] * n)
        scales = np.ones((n, SHELLS * lower.shape[1]))
        scales[0] = (growth ** np.arange(SHELLS)).repeat(lower.shape[1])
        lower, size = np.tile(lower, SHELLS) * scales, np.tile(size, SHELLS) * scales
        rough = integrate(on_faces, lower, size, np.inf, 0)
        before, last = rough.reshape(SHELLS, -1).sum(axis=1)[-2:]
        ratio = last / before if before > 0 else 0.0
        if ratio >= 1 - 1e-6:
            return math.inf, ratio
        masses = self._refined(on_faces, lower, size, rough).reshape(SHELLS, -1).sum(axis=1)
        return float(masses.sum() + masses[-1] * ratio / (1 - ratio)), ratio

    def _refined(self, density: Function, lower: np.ndarray, size: np.ndarray, rough: np.ndarray) -> np.ndarray:
        """The integrals over the boxes and their mirror images, given rough ones to set the scale."""
        accuracy, depth = {1: (1e-12, 30), 2: (1e-9, 8), 3: (1e-7, 3)}[self.dimension]
        masses = integrate(density, lower, size, accuracy * rough.sum() + 1e-300, depth)
        if not np.isfinite(masses).all():
            raise InputError("the density is not finite away from 0. It may be singular only there.")
        return masses * (2**self.dimension if self.even else 2)

    def _boxes(self, cuts: Sequence[np.ndarray], hole: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The boxes between the cuts and outside the hole, in the part of space that symmetry leaves."""
        cuts = [c if self.even or axis == 0 else np.union1d(c, -c) for axis, c in enumerate(cuts)]
        lower, size = (
            np.array(np.meshgrid(*axes, indexing="ij")).reshape(self.dimension, -1)
            for axes in ([c[:-1] for c in cuts], [np.diff(c) for c in cuts])
        )
        outside = (np.abs(lower + size / 2) > np.array(hole)[:, None]).any(axis=0)
        return lower[:, outside], size[:, outside]


def point_text(point: Sequence[float] | np.ndarray) -> str:
    """A point for a message."""
    return f"({', '.join(f'{c:.4g}' for c in point)})"


def survey(density: Function, cells: Sequence[int], h: float, horizon: float) -> tuple[bool, float]:
    """Probe a user's density, and refuse it unless it is symmetric.

    Returns whether it is even in each axis, and a radius beyond which it was seen to vanish.
    """
    n = len(cells)
    random = np.random.default_rng(0)
    directions = random.normal(size=(n, 30_000))
    directions /= np.linalg.norm(directions, axis=0)
    scattered = directions * h * np.exp(random.uniform(-7, np.log(1e3 * max(cells)), directions.shape[1]))
    count = round(3e5 ** (1 / n))
    # Off the lattice and its diagonals, where rounding decides on which side of a jump a point falls.
    shifts = random.uniform(0.1, 0.4, n)
    lattice = np.ix_(*(h * (np.linspace(-c, c, min(2 * c + 1, count)) + s) for c, s in zip(cells, shifts)))
    checked = Measure(density, n, even=False, radial=False, horizon=horizon).outside(0)
    even, support = True, 0.0
    for points in (list(scattered), list(lattice)):
        values = checked(*points)
        coordinates = np.array(np.broadcast_arrays(*points))
        if not (finite := np.isfinite(values)).all():
            at = point_text(coordinates[:, ~finite][:, 0])
            raise InputError(f"the density is not finite at z = {at}. It may be singular only at 0.")
        if not (same := np.isclose(values, checked(*(-c for c in points)), rtol=1e-8, atol=1e-290)).all():
            at = point_text(coordinates[:, ~same][:, 0])
            raise InputError(f"the density is not symmetric: it differs at z = {at} and -z. Average the two.")
        for axis in range(1, n):
            mirrored = checked(*(-c if a == axis else c for a, c in enumerate(points)))
            even = even and np.allclose(values, mirrored, rtol=1e-8, atol=1e-290)
        support = max(support, float(np.linalg.norm(coordinates[:, values > 0], axis=0).max(initial=0)))
    return even, support
