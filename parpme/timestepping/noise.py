"""Keep rounding from seeding a reaction.

An FFT leaves an error of about ε times the largest value in every cell, however empty, and so does an implicit solve in
cells that are far from its reference value. A reaction that grows would amplify that like eᵗ until it fills the box.
So diffusion that is below this floor counts as 0. Such a cut-off slows a pulled front by the share π²/(2 ln² ε), or
half a percent (Brunet and Derrida, 1997).
"""

from dataclasses import replace

import numpy as np

from parpme.model.phi.base import EPS
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.timestepping.integrator import Step, Trial

ROUNDINGS = 8.0
"""The floor, in units of ε times the values times the step's stiffness. The largest measured noise is about 1."""
HIGHEST_FLOOR = 1e-10
"""As a share of the values. It keeps the floor below the solver's tolerance in very stiff steps."""


def without_noise(system: SemiDiscrete, before: np.ndarray, state: State, step: Step, trial: Trial) -> Trial:
    """The trial, with diffusion undone in the cells where it was only rounding. Its field is changed. Collective."""
    reaction, layout, forcing = system.reaction, system.layout, step.forcing
    uses_fft = any(operator.spec.backend == "fft" for operator in system.operators)
    is_noisy = trial.stages and (uses_fft or trial.work.newton)
    if not (reaction and step.shares and step.shares.slopes.steepest_growth and is_noisy):
        return trial
    last, (low, high) = trial.stages[-1], system.reachable(state)
    share = min(ROUNDINGS * EPS * (1 + step.dt / system.fastest_time(state)), HIGHEST_FLOOR)
    reference, removed = system.surroundings(step.end).equilibrium(last.total / layout.population), 0.0
    with layout.comm.sharing_errors():
        for cells in layout.chunks():
            old, new = before[cells], trial.u[cells]
            floor = np.broadcast_to(share * (high - low if uses_fft else np.abs(old - reference)), old.shape)
            if not len(faint := np.flatnonzero(np.abs(new - old) < 2 * floor)):
                continue
            local = old[faint] + step.dt * reaction.rates(old[faint], state.time, cells.start + faint)
            if forcing.factor:
                local += forcing.factor * forcing.values[cells][faint]
            is_noise = np.abs(new[faint] - local) < floor[faint]
            faint, local = faint[is_noise], local[is_noise].clip(last.low, last.high)
            removed += float(np.abs(new[faint] - local).sum())
            new[faint] = local
    if uses_fft and abs(last.outflow) < share * (high - low) * layout.population:  # Rounding has left the box, too.
        last = replace(last, outflow=0.0, residual=last.residual + abs(last.outflow))
    if removed := layout.comm.sum(removed)[0]:
        low, high, total = layout.extremes(trial.u)
        last = replace(last, low=low, high=high, total=total, residual=last.residual + removed)
    return replace(trial, stages=[*trial.stages[:-1], last])
