"""Lévy measures with a density, and their integrals near 0 and near infinity."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parpme.discretisation.integration import Function, broadcasting, evaluate, integrate
from parpme.discretisation.weights.polar import EFFORT, Polar
from parpme.errors import InputError

OCTAVES = 44  # Beyond every known length by so many, a density is taken to be a power of |z|.
LAST = 4  # The octaves whose mass, against that of as many before them, gives the power.
CARTESIAN_OCTAVES = 20  # Fewer, as each adds boxes along every axis.
SLANTED = "far from 0 the density keeps to a strip that is slanted to the axes"
SLANTED_REMEDY = "Turn the problem so that the strip lies along an axis, or set a horizon within a few boxes."


@dataclass(frozen=True, eq=False)
class Measure:
    """A symmetric density, where `hole` < |z| < `horizon`.

    Attributes
    ----------
    even, radial
        Whether it is also symmetric in each axis, and whether it depends on |z| alone.
    breaks
        Rising radii at its jumps and through its narrow features.
    mapped
        Whether those are all: they are not if the features are too many, or do not lie on spheres.
    length
        A scale on which it changes its form, however far from the grid's.
    spacing
        That of the grid.
    hugs_axes, slanted
        Whether its tail keeps to strips along the axes; and to any others.
    """

    function: Function
    dimension: int
    even: bool = False
    radial: bool = False
    hole: float = 0.0
    horizon: float = math.inf
    breaks: np.ndarray = field(default_factory=lambda: np.zeros(0))
    mapped: bool = True
    length: float = math.inf
    spacing: float = math.inf
    hugs_axes: bool = False
    slanted: bool = False

    @broadcasting
    def density(self, *z: np.ndarray) -> np.ndarray:
        """The density, with 0 in the hole and beyond the horizon."""
        square = sum(c * c for c in z)
        kept = (square > self.hole**2) & (square < self.horizon * self.horizon)
        values = np.where(kept, evaluate(self.function, z), 0.0)
        if (values < 0).any():
            at = [float(np.broadcast_to(c, values.shape)[values < 0][0]) for c in z]
            raise InputError(f"the density is negative at z = {point_text(at)}. Make it at least 0.")
        return values

    def radii(self, resolution: float = math.inf) -> np.ndarray:
        """The hole, the horizon, and between them the breaks that are closer than `resolution` to another."""
        gaps = np.diff(self.breaks, prepend=-np.inf, append=np.inf)
        close = self.breaks[np.minimum(gaps[:-1], gaps[1:]) <= resolution]
        return np.unique(np.clip([0, *close, np.inf], min(self.hole, self.horizon), self.horizon))

    def mass_outside(self, box: Sequence[float], share: Function | None = None) -> float:
        """The mass outside a box with these half-widths. `share`, a function of |z|, weights it."""
        side = max(box)
        density = self._weighted(share)
        if self.hugs_axes:
            return self._cartesian_tail(box, density)
        moments, ratio = self._octaves(density, side * self.dimension**0.5, 2.0)
        self._check_tail(ratio)
        corners = self._polar(density).round_cube(side, self.radii(), inside=False)
        return _checked(np.trace(moments + corners)) + self.mass_between(box, [side] * self.dimension, density)

    def mass_beyond(self, radius: float) -> float:
        """About the mass outside a ball: strips far out along the axes may be missed."""
        return float(np.trace(self._octaves(self.density, radius, 2.0)[0]))

    def _cartesian_tail(self, box: Sequence[float], density: Function) -> float:
        """The mass outside a box, in cubic shells. Those beyond the last are taken for a geometric series."""
        cubes = [[max(box) * 2.0 ** (CARTESIAN_OCTAVES - k)] * self.dimension for k in (2, 1, 0)]
        first, before, last = (self.mass_between(*pair, density) for pair in itertools.pairwise([box, *cubes]))
        self._check_tail(ratio := last / before if before else 0.0)
        return first + before + last / (1 - ratio)

    def _check_tail(self, ratio: float) -> None:
        """Refuse a tail in which each stretch has `ratio` times the mass of the one before, unless that sums up."""
        if ratio >= 1 - 1e-6 and self.slanted:
            raise InputError(f"{SLANTED}, where its mass cannot be told. {SLANTED_REMEDY}")
        if ratio >= 1 - 1e-6:
            raise InputError(
                "the density is not a Lévy measure: its tail has infinite mass. "
                f"Make it decay faster than 1/|z|^{self.dimension}, or set a horizon."
            )

    def mass_between(self, inner: Sequence[float], outer: Sequence[float], density: Function) -> float:
        """The integral of `density`, a part of this measure's, between two boxes."""
        n, effort = self.dimension, EFFORT[self.dimension]
        least = min(width for width in (*inner, *outer) if width > 0)
        grading = least * 2.0 ** np.arange(64)
        steps = np.linspace(0, max(outer), 1 + (2 if self.radial else effort.steps))
        if self.hugs_axes and max(outer) > 2**10 * self.spacing:  # Far out, only the strips need fine boxes.
            grading, steps = self.spacing * 2.0 ** np.arange(-2, 64), steps[:1]
        marks = np.concatenate([grading, steps])
        cuts = [np.unique([a, b, *marks[marks < b]]) for a, b in zip(inner, outer)]
        cuts = [c if self.even or axis == 0 else np.union1d(c, -c) for axis, c in enumerate(cuts)]
        lower, size = (
            np.array(np.meshgrid(*axes, indexing="ij")).reshape(n, -1)
            for axes in ([c[:-1] for c in cuts], [np.diff(c) for c in cuts])
        )
        kept = (np.abs(lower + size / 2) > np.array(inner)[:, None]).any(axis=0) & (size > 1e-13 * abs(lower)).all(0)
        options = {"relative": effort.accuracy, "radii": self.radii(), "pool": effort.pool}
        masses = integrate(density, lower[:, kept], size[:, kept], 0.0, effort.depth, **options)
        return _checked(masses.sum()) * (2**n if self.even else 2)

    def second_moments(self, radius: float, *, cube: bool = False) -> np.ndarray:
        """∫ z zᵀ dμ over the ball, or the cube, of that radius."""
        spread = self._weighted(np.square)
        moments, ratio = self._octaves(spread, radius, 0.5)
        self._check_origin(ratio)
        if cube:
            moments = moments + self._polar(spread).round_cube(radius, self.radii(), inside=True)
        _checked(moments.sum())
        return moments

    def moments_in_box(self, box: Sequence[float]) -> np.ndarray:
        """The same over a box with these half-widths."""
        n, cube = self.dimension, [min(box)] * self.dimension
        moments = self.second_moments(cube[0], cube=True)
        for i, j in itertools.product(range(n), repeat=2) if max(box) > cube[0] else ():
            if i == j or not self.even:
                part = broadcasting(lambda *z, i=i, j=j: z[i] * z[j] * self.density(*z))
                moments[i, j] += self.mass_between(cube, box, part)
        return moments

    def order(self, radius: float) -> float:
        """The α for which the density grows like 1/|z|^(N + α) at 0; negative if it has finite mass there."""
        ratio = self._ending(self._weighted(np.square), self._ladder(radius, 0.5))[1]
        self._check_origin(ratio)
        return 2 + math.log2(max(ratio, 1e-9)) / LAST

    def _check_origin(self, ratio: float) -> None:
        if ratio >= 1 - 1e-6:
            raise InputError(
                "the density is not a Lévy measure: |z|² times it has infinite mass near 0. "
                f"Make it grow slower than 1/|z|^{self.dimension + 2}."
            )

    def _weighted(self, share: Function | None) -> Function:
        if share is None:
            return self.density
        return broadcasting(lambda *z: share(np.sqrt(sum(c * c for c in z))) * self.density(*z))

    def _polar(self, density: Function) -> Polar:
        return Polar(density, self.dimension, self.even, self.radial)

    def _ladder(self, start: float, growth: float) -> np.ndarray:
        """Radii that double or halve from `start`, until they are well past every length of the measure."""
        lengths = [length for length in (self.length, *self.radii()) if 0 < length < math.inf]
        known = max([0, *(math.log(length / start, growth) for length in lengths)])
        return start * growth ** np.arange(math.ceil(min(known, 100)) + OCTAVES + 1)

    def _ending(self, density: Function, ladder: np.ndarray) -> tuple[np.ndarray, float]:
        """The moments of the ladder's last octaves, and the ratio of their mass to that of those before."""
        polar = self._polar(density)
        before, last = (polar.roughly(np.sort(ladder[-1 - k * LAST :][: LAST + 1])) for k in (2, 1))
        return last, float(np.trace(last) / np.trace(before)) if np.trace(before) > 0 else 0.0

    def _octaves(self, density: Function, start: float, growth: float) -> tuple[np.ndarray, float]:
        """The moments of `Polar` outside or inside a ball, and the ratio of the geometric series that ends them."""
        ladder = self._ladder(start, growth)
        last, ratio = self._ending(density, ladder)
        if ratio >= 1 - 1e-6:
            return last, ratio
        return self._polar(density).along(ladder, self.radii()) + last * ratio / (1 - ratio), ratio


def _checked(mass: float) -> float:
    if not math.isfinite(mass):
        raise InputError("the density is not finite away from 0. It may be singular only there.")
    return float(mass)


def point_text(point: Sequence[float] | np.ndarray) -> str:
    """A point for a message."""
    return f"({', '.join(f'{c:.4g}' for c in point)})"
