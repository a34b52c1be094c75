"""Parts that keep rounding and a solver's errors out of the cells where nothing happens."""

import numpy as np

from parpme.stepping.method import Trial
from parpme.stepping.step import Step
from parpme.system.state import State


class Safeguard:
    """It may change a step from the field u and its state before that is tried, and the trial after. Collective."""

    def before(self, u: np.ndarray, state: State, step: Step) -> Step:
        """The step to be tried."""
        return step

    def after(self, u: np.ndarray, state: State, step: Step, trial: Trial) -> Trial:
        """The trial to be judged, for one that has not failed. Its field may be changed."""
        return trial
