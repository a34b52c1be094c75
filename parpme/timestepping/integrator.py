"""What every integrator offers, and what it exchanges with the step controller."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.source import Forcing
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import Cfl, SemiDiscrete
from parpme.solvers.implicit import StageSolver
from parpme.solvers.stage import Outcome, Work
from parpme.timestepping.history import History
from parpme.timestepping.reactions import Shares


@dataclass(frozen=True)
class Step:
    """A step that may be tried: `courant` is its length over the CFL limit, and `cause` what cut it short.

    With a reaction, it has `shares` for that.
    """

    end: float
    dt: float
    forcing: Forcing
    cfl: Cfl
    courant: float
    cause: str | None
    shares: Shares | None = None


@dataclass(frozen=True)
class Trial:
    """The field at the end of a step, with the outcomes of its stages. It has none if a solve failed."""

    u: np.ndarray
    stages: list[Outcome]
    work: Work


class Estimate(NamedTuple):
    """A step's error, and the new field's distance from its equilibrium, both summed over the cells."""

    error: float
    norm: float


class Integrator:
    """A method that advances a semi-discrete system.

    Attributes
    ----------
    order
        That of its error estimate: a step's error goes like Δt^(order + 1).
    in_place
        Whether a step overwrites the present field, and so cannot be rejected.
    explicit_share
        The share of a reaction that it would take at the start of a step.
    solver
        The solver of its implicit stages, if it has any.
    """

    order: int
    in_place = False
    explicit_share = 0.0
    solver: StageSolver | None = None

    def __init__(self, system: SemiDiscrete) -> None:
        self._system = system

    @staticmethod
    def fields(plan: Plan) -> int:
        """How many fields it takes, its history and its solver included."""
        raise NotImplementedError

    def cfl(self, state: State, forcing: Forcing) -> Cfl:
        """The limit on a step from this state."""
        return self._system.cfl(state, forcing)

    def advance(self, history: History, state: State, step: Step) -> Trial:
        """Try a step. Unless it works in place, only the history's spare field is changed."""
        raise NotImplementedError

    def estimate(self, history: History, step: Step, trial: Trial, centre: float) -> Estimate:
        """The error of a trial that is not yet in the history, whose equilibrium is `centre`."""
        raise NotImplementedError

    def destroy(self) -> None:
        """Release the PETSc objects."""
        if self.solver:
            self.solver.destroy()
