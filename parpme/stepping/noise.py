"""Keep rounding from seeding a reaction.

An FFT leaves an error of about ε times the largest value in every cell, however empty, and so does an implicit solve in
cells that are far from its reference value. A reaction that grows would amplify that like eᵗ until it fills the box.
So diffusion that is below this floor counts as 0. Such a cut-off slows a pulled front by the share π²/(2 ln² ε), or
half a percent (Brunet and Derrida, 1997).
"""

import numpy as np

from parpme.discretisation.geometry import OUTSIDE, WALLS
from parpme.model.phi.base import EPS
from parpme.stepping.method import Trial
from parpme.stepping.safeguard import Safeguard
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.system.system import System

ROUNDINGS = 8.0
"""The floor, in units of ε times the values times the step's stiffness. The largest measured noise is about 1."""
HIGHEST_FLOOR = 1e-10
"""As a share of the values. It keeps the floor below the solver's tolerance in very stiff steps."""


class NoiseFloor(Safeguard):
    """Undoes diffusion in the cells where it was only rounding."""

    def __init__(self, system: System) -> None:
        self._system, self._is_spread = system, any(term.operator.spreads_rounding for term in system.terms)

    def after(self, u: np.ndarray, state: State, step: Step, trial: Trial) -> Trial:
        if not (step.may_grow and (self._is_spread or trial.work.newton)):
            return trial
        system, mesh, forcing = self._system, self._system.mesh, step.forcing
        last, (low, high) = trial.stages[-1], system.reachable(state)
        share = min(ROUNDINGS * EPS * (1 + step.dt / system.fastest_time(state)), HIGHEST_FLOOR)
        reference, removed = system.boundary_range(step.end).equilibrium(last.total / mesh.population), 0.0
        with mesh.comm.sharing_errors():
            for cells in mesh.chunks():
                old, new = u[cells], trial.u[cells]
                floor = np.broadcast_to(share * (high - low if self._is_spread else np.abs(old - reference)), old.shape)
                if not len(faint := np.flatnonzero(np.abs(new - old) < 2 * floor)):
                    continue
                local = old[faint] + step.dt * system.local.rates(old[faint], state.time, cells.start + faint)
                if forcing.factor:
                    local += forcing.factor * forcing.values[cells][faint]
                is_noise = np.abs(new[faint] - local) < floor[faint]
                faint, local = faint[is_noise], local[is_noise].clip(last.low, last.high)
                removed += float(np.abs(new[faint] - local).sum())
                new[faint] = local
        removed, gains, outside = mesh.comm.sum(removed)[0], dict(last.gains), WALLS[OUTSIDE]
        if self._is_spread and abs(gains.get(outside, 0.0)) < share * (high - low) * mesh.population:
            removed += abs(gains.pop(outside, 0.0))  # Rounding has left the box, too.
        return trial.amended(removed, gains=gains) if removed else trial
