"""The equations of an implicit step, in the unknown w of `graph`:

    F(w) = u - ρ - Σ L_k z_k / ν_k = 0,    F'(w) = I - Σ W_k diag(t_k) / ν_k.

The reference value ū is the exterior value, or in a closed box the mean, which u tends to as Δt grows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parpme.maths.phi import General
from parpme.parallel.jit import In, Kernel, Out, load, unsigned
from parpme.scheme.explicit import Part
from parpme.scheme.graph import Graph, SmoothedGraph, take_root


@dataclass(frozen=True)
class Equations:
    """F for one right-hand side ρ. `centre` is ū, and `scale` the L1 size of ρ - ū."""

    rho: np.ndarray
    centre: float
    scale: float
    graph: Graph | SmoothedGraph


class Residual:
    """Evaluates F and the t_k. `z` holds the z_k of the last evaluation."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        self.layout = layout = parts[0].backend.layout
        load(layout.team, _finish, take_root)
        self.z = [layout.field() for _ in parts]
        self._spare = layout.field()
        self._fallible = any(isinstance(part.phi, General) for part in parts)

    def evaluate(
        self, equations: Equations, w: np.ndarray, v: np.ndarray, f: np.ndarray, step: np.ndarray | None = None
    ) -> float:
        """Set v = u - ū and f = F at w - step. Returns the L1 norm of f."""
        with self.layout.team.together(self._fallible), np.errstate(over="ignore", invalid="ignore"):
            for cells in self.layout.chunks():
                here = w[cells] if step is None else w[cells] - step[cells]
                v[cells] = equations.graph.split(here, [z[cells] for z in self.z])
        first = self.parts[0].backend
        first.apply(self.z[0], f)
        for part, z in zip(self.parts[1:], self.z[1:]):
            part.backend.apply(z, self._spare)
            f += first.total / part.backend.total * self._spare
        return self.layout.team.sum(_finish(f, v, equations.rho, equations.centre, 1 / first.total))[0]

    def linearise(self, equations: Equations, w: np.ndarray, v: np.ndarray, roots: Sequence[np.ndarray]) -> float:
        """Set each root to √t_k at w and its v. Returns the largest t."""
        largest = 0.0
        with self.layout.team.together(self._fallible):
            for cells in self.layout.chunks():
                largest = max(largest, equations.graph.linearise(w[cells], v[cells], [root[cells] for root in roots]))
        return self.layout.team.max(largest)[0] ** 2

    def outflow(self) -> float:
        """The mass that leaves in the step, at the last evaluation."""
        own = sum(part.backend.outflow(z) / part.backend.total for part, z in zip(self.parts, self.z))
        return self.layout.team.sum(own)[0]


@Kernel
def _finish(f: Out, v: In, rho: In, centre: float, factor: float) -> float:
    """Given f = L z and factor = 1/ν, make it F. Returns Σ |F|."""
    norm = 0.0
    for i in range(unsigned(len(f))):
        f[i] = v[i] - (rho[i] - centre) - factor * f[i]
        norm += abs(f[i])
    return norm
