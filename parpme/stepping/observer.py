"""What may watch a run's steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parpme.stepping.method import Trial
from parpme.stepping.step import Cause, Step
from parpme.system.state import State
from parpme.system.system import System


class View(NamedTuple):
    """A step that has been accepted: this rank's values `u` at its end, which are not to be changed, and the `state`.

    `before` is the state at its start. `cause` is what keeps the steps short, and it `is_stop` if it ends at a time
    that the steps must land on.
    """

    system: System
    u: np.ndarray
    state: State
    before: State
    step: Step
    cause: Cause | None
    is_stop: bool


class Observer:
    """Looks at some of a run's steps, and may measure, warn or raise. Its methods are called on all ranks.

    What it returns is a memo for the state's memory, or None. So it is saved with the run, and goes back with it if the
    run is resumed or repeated. The twins that estimate the error in time are not observed.

    Attributes
    ----------
    reports
        The class of its memo, if those numbers are to be columns of the history and a part of the summary.
    """

    reports: Any = None

    def begin(self, system: System, u: np.ndarray, state: State) -> Any:
        """Look at the state from which a run starts, or is resumed."""

    def is_due(self, state: State) -> bool:
        """Whether to look at the step that ends in a state. All ranks must agree."""
        return True

    def observe(self, view: View) -> Any:
        """Look at a step. The mesh has the integrals and norms over all ranks."""


class Steering(Observer):
    """An observer that looks at a step before it is accepted, and may shorten it, or end the run."""

    def longest(self, state: State) -> float:
        """How long an adaptive step from a state may be."""
        raise NotImplementedError

    def watched(self, state: State, step: Step, field: np.ndarray, take: Callable[[], Trial]) -> Trial:
        """The trial that a function takes into a field, with any memos added."""
        raise NotImplementedError

    def settled(
        self, state: State, step: Step, trial: Trial, retake: Callable[[float], tuple[Step, Trial]]
    ) -> tuple[Step, Trial]:
        """A step that the controller has accepted; or else the last one that it has had retaken to an earlier end."""
        raise NotImplementedError

    def has_ended(self, state: State) -> bool:
        """Whether the run is finished in a state."""
        raise NotImplementedError
