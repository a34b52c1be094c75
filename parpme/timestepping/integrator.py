"""What every integrator offers, and what it exchanges with the step controller."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme.distributed.layout import Layout
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.source import Forcing
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import Cfl, SemiDiscrete
from parpme.solvers.cropping import CroppingSolver
from parpme.solvers.stage import Outcome, Work
from parpme.timestepping.history import History
from parpme.timestepping.reactions import Shares


@dataclass(frozen=True)
class Step:
    """A step that may be tried: `courant` is its length over the CFL limit, and `cause` what cut it short.

    With a reaction, it has `shares` for that. If only some connected parts take the step, `moving` flags their cells;
    the others rest.
    """

    end: float
    dt: float
    forcing: Forcing
    cfl: Cfl
    courant: float
    cause: str | None
    shares: Shares | None = None
    moving: np.ndarray | None = None


@dataclass(frozen=True)
class Trial:
    """The field at the end of a step, with the outcomes of its stages. It has none if it failed."""

    u: np.ndarray
    stages: list[Outcome]
    work: Work
    method: str = "theta"


class Estimate(NamedTuple):
    """A step's error, the new field's distance from its equilibrium, and its change, all summed over the cells."""

    error: float
    norm: float
    change: float


def first_order_estimate(layout: Layout, history: History, step: Step, trial: Trial, centre: float) -> Estimate:
    """Milne's device: the distance from the linear extrapolation, but no more than all that diffusion did.

    The latter serves for the first step, and when a source is switched on.
    """
    forcing, sums = step.forcing, np.zeros(4)
    ratio = step.dt / history.gaps[0] if history.gaps else 0.0
    for cells in layout.chunks():
        new, old = trial.u[cells], history.now[cells]
        change = new - old
        diffused = change - forcing.factor * forcing.values[cells] if forcing.factor else change
        surprise = change - ratio * (old - history.past[0][cells]) if ratio else diffused
        sums += [layout.norm(part) for part in (diffused, surprise, new - centre, change)]
    whole, unforeseen, norm, moved = layout.comm.sum(*sums)
    return Estimate(min(whole, unforeseen * ratio / (1 + ratio)) if ratio else whole, norm, moved)


class Integrator:
    """A method that advances a semi-discrete system.

    Attributes
    ----------
    order
        That of its error estimate: a step's error goes like Δt^(order + 1).
    depth
        How many fields before the present one it uses.
    in_place
        Whether a step overwrites the present field, and so cannot be rejected.
    explicit_share
        The share of a reaction that it would take at the start of a step.
    solver
        The solver of its implicit stages, if it has any.
    """

    order: int
    depth = 1
    in_place = False
    explicit_share = 0.0
    solver: CroppingSolver | None = None

    def __init__(self, system: SemiDiscrete) -> None:
        self._system = system

    @staticmethod
    def fields(plan: Plan) -> float:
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
