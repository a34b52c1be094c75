"""Keep rounding from seeding a local term that grows.

An FFT leaves an error of about ε times the largest value in every cell, however empty, and so does an implicit solve in
cells that are far from its reference value. Such a term would amplify that like eᵗ until it fills the box. So
diffusion that is below this floor counts as 0. A cut-off at ε slows a pulled front by a share that goes like 1/ln² ε
(Brunet and Derrida, Phys. Rev. E 56, 2597, 1997), which here is about half a percent.
"""

from dataclasses import dataclass

import numpy as np

from parpme.distributed.jit import In, Kernel, load, unsigned
from parpme.model.phi.base import EPS
from parpme.stepping.method import Trial
from parpme.stepping.safeguard import Safeguard
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.accounts import is_of_wall


@dataclass(frozen=True)
class NoiseTuning:
    """How high the floor is."""

    roundings: float = 8.0
    """In units of ε times the values times the step's stiffness. The largest measured noise is about 1."""
    highest: float = 1e-10
    """As a share of the values. It keeps the floor below the solver's tolerance in very stiff steps."""


NOISE = NoiseTuning()


class NoiseFloor(Safeguard):
    """Undoes diffusion in the cells where it was only rounding."""

    def __init__(self, system: System) -> None:
        self._system, self._is_spread = system, any(term.operator.spreads_rounding for term in system.terms)
        load(system.comm, *[_has_faint_change] * bool(system.local))

    def after(self, u: np.ndarray, state: State, step: Step, trial: Trial) -> Trial:
        if not (step.may_grow and (self._is_spread or trial.work.newton)):
            return trial
        system, mesh = self._system, self._system.mesh
        last, (low, high) = trial.stages[-1], system.reachable(state)
        share = min(NOISE.roundings * EPS * (1 + step.dt / system.fastest_time(state)), NOISE.highest)
        reference, removed = system.boundary_range(step.end).equilibrium(last.total / mesh.population), 0.0
        own, least = (0.0, share * (high - low)) if self._is_spread else (share, 0.0)
        with mesh.comm.sharing_errors():
            for cells in mesh.chunks():
                old = u[cells]
                if _has_faint_change(old=old, new=trial.u[cells], reference=reference, share=own, least=least):
                    removed += self._undo(old, least + own * np.abs(old - reference), cells, step, trial)
        removed, gains = mesh.comm.sum(removed)[0], dict(last.gains)
        for wall in [*filter(is_of_wall, gains)] if self._is_spread else ():  # Rounding has left the domain, too.
            if abs(gains.get(wall, 0.0)) < share * (high - low) * system.occupied(state, high - low):
                removed += abs(gains.pop(wall, 0.0))
        return trial.amended(removed, gains=gains) if removed else trial

    def _undo(self, old: np.ndarray, floor: np.ndarray, cells: slice, step: Step, trial: Trial) -> float:
        """Leave only what the other terms do where diffusion is below a floor. Returns the total undone."""
        new, forcing, last = trial.u[cells], step.forcing, trial.stages[-1]
        if not len(faint := np.flatnonzero(np.abs(new - old) < 2 * floor)):
            return 0.0
        undiffused = old[faint] + step.dt * self._system.local.rates(old[faint], step.start, cells.start + faint)
        if forcing.factor:
            undiffused += forcing.factor * forcing.values[cells][faint]
        is_noise = np.abs(new[faint] - undiffused) < floor[faint]
        faint, undiffused = faint[is_noise], undiffused[is_noise].clip(last.low, last.high)
        removed = self._system.mesh.own_distance(new[faint] - undiffused, cells.start + faint)
        new[faint] = undiffused
        return removed


@Kernel
def _has_faint_change(old: In, new: In, reference: float, share: float, least: float) -> bool:
    """Whether a cell has changed by less than twice its floor, which is least + share |old - reference|."""
    count = 0
    for i in range(unsigned(len(old))):
        count += abs(new[i] - old[i]) < 2 * (least + share * abs(old[i] - reference))
    return count > 0
