"""What a step has done to each connected part."""

from dataclasses import dataclass

import numpy as np

from parpme.mesh.components import Components
from parpme.model.region import Range
from parpme.solvers.stage import Outcome
from parpme.stepping.error_scale import SCALE
from parpme.stepping.history import History
from parpme.stepping.method import Trial
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.bounds import hull


@dataclass(frozen=True)
class Move:
    """A `step` from a `state` to the field `u`, with the `outcome` of its last stage.

    Attributes
    ----------
    change
        That of each cell.
    capacity
        The u that each cell takes for a unit of level.
    size, before
        The largest change in each part, over that capacity; and that of the step before, or 0.
    growth
        The step's length over that of the one before. It is infinite for the first.
    spread, seen
        The width of u's range, which tolerances refer to; and all the values that u has had or met.
    """

    state: State
    step: Step
    u: np.ndarray
    outcome: Outcome
    change: np.ndarray
    capacity: float | np.ndarray
    size: np.ndarray
    before: np.ndarray
    growth: float
    spread: float
    seen: Range

    @staticmethod
    def of(system: System, parts: Components, history: History, state: State, step: Step, trial: Trial) -> "Move":
        """The move of a trial which is not yet in the history. Collective."""
        last, change = trial.stages[-1], trial.u - history.now
        low, high = system.bounds.with_boundary((last.low, last.high), step.end)
        capacity = system.storage.capacities(*(seen := hull(state.seen, (low, high))))
        size = parts.largest(change / capacity)
        before = parts.largest((history.now - history.past[0]) / capacity) if history.gaps else 0 * size
        growth = step.dt / history.gaps[0] if history.gaps else np.inf
        spread = max(high - low, SCALE.faded * (seen[1] - seen[0]))
        return Move(state, step, trial.u, last, change, capacity, size, before, growth, spread, seen)

    @property
    def width(self) -> float:
        """The width of all the values seen."""
        return self.seen[1] - self.seen[0]
