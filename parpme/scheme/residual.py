"""The equations of an implicit step, in the unknown w.

With c_k = Δt θ_k ν_k and a reference value ū, let z_k = c_k (φ_k(u) - φ_k(ū)) and w = u - ū + Σ z_k. Both
u and z_k are Lipschitz in w for any continuous nondecreasing φ, and the step is

    F(w) = u - ρ - Σ L_k z_k / ν_k = 0,    F'(w) = I - Σ W_k diag(t_k) / ν_k,    t_k = dz_k/dw in [0, 1].

ū is the exterior value, or in a closed box the mean, which u tends to as Δt grows. z is taken as what is
left of w, not from φ, so the rounding of F stays on the scale of w however steep φ is.
"""

from collections.abc import Sequence

import numpy as np

from parpme.maths.phi import General
from parpme.maths.phi.general import Sampled
from parpme.parallel.jit import In, Kernel, Out, larger, load, smaller, unsigned
from parpme.parallel.multigrid import NEARLY_ONE
from parpme.scheme.explicit import Part

FLATTEST = 1e-30
"""The least t, so that the symmetric form may divide by its root."""
STEEPEST = 1e200


class Residual:
    """Evaluates F and the t_k, and keeps the u and z_k of the last w."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        self.layout = layout = parts[0].backend.layout
        load(layout.team, _finish, _restrain, _take_root)
        self.z = [layout.field() for _ in parts]
        self._spare = layout.field()
        self._fallible = any(isinstance(part.phi, General) for part in parts)

    def pose(self, rho: np.ndarray, u: np.ndarray, dt: float, centre: float, low: float, high: float) -> None:
        """Set up the step for the right-hand side ρ, whose solution goes to `u` and lies in [low, high]."""
        self.rho, self.u, self.centre, self.low, self.high = rho, u, centre, low, high
        self._phis = phis = [part.phi.on(low, high) for part in self.parts]
        self._c = factors = [dt * part.share * part.backend.total for part in self.parts]
        self._levels = [phi.at(centre) for phi in phis]
        self._stops: np.ndarray | None = None
        self._whole = phis[0]
        if len(phis) == 1:
            self._resolve = phis[0].resolvent(factors[0], self._levels[0])
        else:
            self._whole = Sampled(lambda u: np.asarray(sum(self._potentials(u))), low, high)
            self._resolve = self._whole.resolvent(1.0, 0.0)

    def _potentials(self, u: np.ndarray) -> list[np.ndarray]:
        return [c * (phi(u) - level) for c, phi, level in zip(self._c, self._phis, self._levels)]

    def unknown(self, u: np.ndarray) -> np.ndarray:
        """The w of some values of u."""
        return sum(self._potentials(u), u - self.centre)

    def restrain(self, w: np.ndarray, step: np.ndarray) -> None:
        """Shorten the step, cell by cell, so that w - step stops at the first bound or inflection of φ on its way.

        Between inflections Newton's method converges monotonically. Cells that leap over one, such as a
        Stefan problem's plateau, tend to leap back.
        """
        if self._stops is None:
            points = self._whole.inflections()
            self._stops = self.unknown(
                np.array([self.low, *points[(points > self.low) & (points < self.high)], self.high])
            )
        _restrain(w, step, self._stops)

    def _slopes(self, u: np.ndarray) -> list[np.ndarray]:
        with np.errstate(over="ignore"):
            steep = [np.minimum(c * phi.slope(u), STEEPEST) for c, phi in zip(self._c, self._phis)]
        whole = sum(steep, 1.0)
        return [part / whole for part in steep]

    def evaluate(self, w: np.ndarray, f: np.ndarray, step: np.ndarray | None = None) -> float:
        """Set f = F(w - step), and return its L1 norm."""
        with self.layout.team.together(self._fallible), np.errstate(over="ignore", invalid="ignore"):
            for cells in self.layout.chunks():
                here = w[cells] if step is None else w[cells] - step[cells]
                shifted = here + self.centre if self.centre else here
                self.u[cells] = u = self._resolve(shifted)
                if len(self.z) == 1:
                    np.subtract(shifted, u, out=self.z[0][cells])
                else:
                    self._divide(shifted - u, u, cells)
        first = self.parts[0].backend
        first.apply(self.z[0], f)
        for part, z in zip(self.parts[1:], self.z[1:]):
            part.backend.apply(z, self._spare)
            f += first.total / part.backend.total * self._spare
        return self.layout.team.sum(_finish(f, self.u, self.rho, 1 / first.total))[0]

    def _divide(self, whole: np.ndarray, u: np.ndarray, cells: slice) -> None:
        """Share Σ z_k among the terms; what rounding leaves over goes to the steepest."""
        potentials, slopes = self._potentials(u), self._slopes(u)
        rest = (whole - sum(potentials)) / sum(slopes, FLATTEST)
        for z, potential, slope in zip(self.z, potentials, slopes):
            z[cells] = potential + rest * slope

    def linearise(self, targets: Sequence[np.ndarray]) -> float:
        """Set each target to √t_k at the last w. Returns the largest t."""
        largest = 0.0
        with self.layout.team.together(self._fallible):
            for cells in self.layout.chunks():
                u = self.u[cells]
                if len(targets) == 1:
                    largest = max(largest, _take_root(self._phis[0].slope(u), self._c[0], targets[0][cells]))
                    continue
                for target, t in zip(targets, self._slopes(u)):
                    largest = max(largest, np.sqrt(NEARLY_ONE * t + FLATTEST, out=target[cells]).max())
        return self.layout.team.max(largest)[0] ** 2

    def outflow(self) -> float:
        """The mass that leaves in the step, at the last w."""
        own = sum(part.backend.outflow(z) / part.backend.total for part, z in zip(self.parts, self.z))
        return self.layout.team.sum(own)[0]


@Kernel
def _finish(f: Out, u: In, rho: In, factor: float) -> float:
    norm = 0.0
    for i in range(unsigned(len(f))):
        f[i] = (u[i] - rho[i]) - factor * f[i]
        norm += abs(f[i])
    return norm


@Kernel
def _take_root(slope: In, c: float, root: Out) -> float:
    largest = 0.0
    for i in range(unsigned(len(root))):
        steep = c * slope[i] if c * slope[i] < STEEPEST else STEEPEST
        root[i] = value = np.sqrt(NEARLY_ONE * (steep / (1 + steep)) + FLATTEST)
        largest = larger(largest, value)
    return largest


@Kernel
def _restrain(w: In, step: Out, stops: In) -> None:
    lowest, highest = stops[0], stops[-1]
    if len(stops) == 2:
        for i in range(unsigned(len(w))):
            step[i] = smaller(larger(step[i], w[i] - highest), w[i] - lowest)
        return
    for i in range(unsigned(len(w))):
        below, above = lowest, highest
        near = 1e-12 * (abs(w[i]) + abs(step[i]))  # A cell that has landed on a stop may pass it.
        for k in range(1, len(stops) - 1):
            if stops[k] > w[i] + near:
                above = stops[k]
                break
            if stops[k] < w[i] - near:
                below = stops[k]
        step[i] = min(max(step[i], w[i] - above), w[i] - below)
