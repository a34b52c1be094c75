"""The explicit part of a step, and its CFL limit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parpme.maths.phi import Phi
from parpme.maths.phi.base import EPS
from parpme.parallel.backends import Backend
from parpme.parallel.backends.stencil import MatrixFree
from parpme.parallel.jit import NOTHING
from parpme.parallel.layout import Layout
from parpme.parallel.sweep import Sweep
from parpme.scheme.source import Forcing


@dataclass(frozen=True)
class Part:
    """The term `share` · L[φ(u)]."""

    backend: Backend
    phi: Phi
    share: float


@dataclass
class Outcome:
    """What a stage of a step did. Sums are over all cells, and not yet multiplied by the cell volume.

    `overshoot` is the furthest that a value lay outside its bounds before it was put back, and
    `resolution` the change in a cell that the rounding of φ can hide.
    """

    low: float
    high: float
    total: float
    outflow: float = 0.0
    overshoot: float = 0.0
    residual: float = 0.0
    rounding: float = 0.0
    resolution: float = 0.0


Range = tuple[float, float]


def step_limit(terms: Sequence[tuple[Phi, float]], low: float, high: float) -> float:
    """The longest monotone step for terms (φ^h, (1 - θ) ν), while u stays between `low` and `high`."""
    rate = sum(total * phi.lipschitz(low, high) for phi, total in terms if total and low < high)
    return float(1 / rate) if rate else math.inf


class Explicit:
    """u += Δt Σ L[φ^h(u)] + Δt F, in place."""

    def __init__(self, layout: Layout, parts: Sequence[Part], exterior: float) -> None:
        self._layout, self._parts, self._exterior = layout, parts, exterior
        self._sweep = None
        if len(parts) == 1 and isinstance(parts[0].backend, MatrixFree):
            self._sweep = Sweep(parts[0].backend.lattice)
        self._values = layout.field()
        self._changes = [layout.field() for _ in parts if self._sweep is None]
        self.phis: list[Phi] = []

    def prepare(self, epsilon: float, bounds: Range, reachable: Range) -> float:
        """Choose each φ^h for a step within the a priori bounds. Returns the CFL limit."""
        self.phis = [part.phi.regularised(epsilon, *bounds) for part in self._parts]
        return step_limit([(phi, p.share * p.backend.total) for phi, p in zip(self.phis, self._parts)], *reachable)

    def advance(self, u: np.ndarray, dt: float, forcing: Forcing, before: Range, after: Range) -> Outcome:
        """Take the step from values in the range `before`, and clip the result to the range `after`."""
        layout, outflow = self._layout, 0.0
        # Any constant may be taken from φ in a closed box. One from its range keeps the digits that matter.
        base = self._exterior if layout.boundary == "exterior" else min(max(0.0, before[0]), before[1])
        phis = self.phis
        if self._sweep:
            phi, level, step = phis[0], phis[0].at(base), dt * self._parts[0].share
            given = NOTHING if phi.coefficients else self._evaluate(phi, u, level)
            low, high, total, outflow = self._sweep.run(
                u, phi, level, given, step, forcing.values, forcing.factor, *after
            )
            outflow *= step
        else:
            for part, phi, change in zip(self._parts, phis, self._changes):
                part.backend.apply(self._evaluate(phi, u, phi.at(base)), change)
                outflow += dt * part.share * part.backend.outflow(self._values)
            low, high, total = math.inf, -math.inf, 0.0
            for cells in layout.chunks():
                piece = u[cells]
                for part, change in zip(self._parts, self._changes):
                    piece += dt * part.share * change[cells]
                if forcing.factor:
                    piece += forcing.factor * forcing.values[cells]
                low, high = min(low, piece.min()), max(high, piece.max())
                total += piece.clip(*after, out=piece).sum()
        low, high = layout.team.max(-low, high)
        total, outflow = layout.team.sum(total, outflow)
        overshoot = max(0.0, after[0] + low, high - after[1])
        sizes = (p.share * p.backend.total * abs(phi.at(base)) for p, phi in zip(self._parts, phis))
        resolution = sum(phi.resolution for phi in phis)
        rounding = 64 * (EPS * dt * sum(sizes) + resolution)  # Of φ itself, where it is far from 0.
        low, high = max(-low, after[0]), min(high, after[1])
        return Outcome(low, high, total, outflow, overshoot, rounding=rounding, resolution=resolution)

    def _evaluate(self, phi: Phi, u: np.ndarray, level: float) -> np.ndarray:
        with self._layout.team.together():
            for cells in self._layout.chunks():
                np.subtract(phi(u[cells]), level, out=self._values[cells])
        return self._values
