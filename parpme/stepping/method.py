"""What a time integrator must tell, and what it gives back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from parpme.errors import RunError
from parpme.model.region import Range
from parpme.solvers.stage import Outcome, Stage, StageSolver, Work
from parpme.stepping.history import History
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.equation import Equation
from parpme.system.state import State
from parpme.system.system import Cfl, System
from parpme.terms.sources.forcing import Forcing

IMPLICIT_SAVING = 0.75
"""Joining k implicit steps saves a factor of k to this power, as the longer step takes more iterations."""


@dataclass(frozen=True)
class Trial:
    """The field at the end of a step, with the outcomes of its stages. It has none if it failed.

    `method` is the one that took it, and so answers for its error and its bounds. The `memos` join the state's
    memory if it is accepted.
    """

    u: np.ndarray
    stages: list[Outcome]
    work: Work
    method: "Method"
    memos: tuple[Any, ...] = ()

    def amended(self, moved: float, **changes: Any) -> "Trial":
        """The same after its field has been changed by a total that counts as residual. Collective."""
        (low, high, total), last = self.method.system.storage.extremes(self.u), self.stages[-1]
        last = replace(last, low=low, high=high, total=total, residual=last.residual + moved, **changes)
        return replace(self, stages=[*self.stages[:-1], last])


class Estimate(NamedTuple):
    """A step's error, the new field's distance from its equilibrium, and its change, all summed over the cells."""

    error: float
    norm: float
    change: float


class ErrorRecord(NamedTuple):
    """What a run remembers of those estimates."""

    largest_norm: float = 0.0
    travelled: float = 0.0
    """The sum of the L1 norms of the steps' changes."""
    local_errors: Sequence[float] = (0.0, 0.0)
    """The sums of their errors, each over what was allowed, and of their squares."""


class Method:
    """A way to advance a system by a step. A subclass gives `advance`, and changes what else is not true of it.

    It keeps nothing in itself that a restart needs: that goes into the `memos` of its trials. All is collective.

    Attributes
    ----------
    order
        That of its `estimate`: a step's error goes like Δt^(order + 1).
    depth
        How many fields before the present one it uses; at most 2.
    is_monotone
        Whether it keeps the order of two solutions, and contracts in L1, under its CFL limit.
    takes_theta
        Whether it honours each term's θ. If not, all terms are `system.implicit`.
    in_place
        Whether a step overwrites the present field, and so cannot be rejected.
    explicit_share
        The share of the local terms that it would take at the start of a step.
    most_halvings
        How often a step that fails is halved before the run ends.
    """

    order = 1
    depth = 1
    is_monotone = False
    takes_theta = False
    in_place = False
    explicit_share = 0.0
    most_halvings = 12

    def __init__(self, plan: Plan, system: System, solver: StageSolver) -> None:
        self.plan, self.system, self.solver = plan, system, solver

    # Before it is built

    @classmethod
    def global_order(cls, equation: Equation) -> int:
        """The order of the error at the end of a run."""
        return cls.order

    @classmethod
    def is_implicit(cls, equation: Equation) -> bool:
        """Whether it has stages for the `solver`."""
        return True

    @classmethod
    def takes_means(cls, equation: Equation) -> bool:
        """Whether it takes the walls' data at the end of a step only, and so can be given their means over it."""
        return False

    @classmethod
    def fields(cls, plan: Plan) -> float:
        """How many fields it takes besides the solver's. By default its history, and a right side."""
        return cls.depth + 3

    # A step

    def cfl(self, state: State, forcing: Forcing) -> Cfl:
        """The limit on a step from this state."""
        return self.system.cfl(state, forcing, self.plan.chord_narrowing)

    def advance(self, history: History, state: State, step: Step) -> Trial:
        """Try a step. Unless it works in place, only the history's spare field is changed."""
        raise NotImplementedError

    def stage(self, rho: np.ndarray, gamma: float, history: History, state: State, step: Step) -> Stage:
        """The problem u - γ (Σ A φ(u) + Σ r) = ρ for the `solver`, with the data at the end of a step."""
        near = state.minimum, state.maximum
        if step.moving is not None:
            values = self.system.storage.levels(history.now)[step.moving]
            depth, high = self.system.comm.max(-values.min(initial=math.inf), values.max(initial=-math.inf))
            near = (-depth, high) if -depth <= high else near
        local_time = (1 - step.imex.explicit * self.takes_theta) * gamma if self.system.local else 0.0
        is_stiff = step.imex.is_stiff(local_time) and self.system.local.may_be_stiff
        return Stage(
            rho, gamma, state.seen, self.plan.solver_tolerance, step.end, local_time, is_stiff, near,
            step.moving, step.may_grow,
        )  # fmt: skip

    def estimate(self, history: History, step: Step, trial: Trial, centre: float) -> Estimate:
        """The error of a trial that is not yet in the history, whose equilibrium is `centre`.

        By default Milne's device for the first order: the distance from the linear extrapolation, but no more than
        all that diffusion did. The latter serves for the first step, and when a source is switched on.
        """
        mesh = self.system.mesh
        forcing, sums = step.forcing, np.zeros(3)
        ratio = step.dt / history.gaps[0] if history.gaps else 0.0
        for cells in mesh.chunks():
            new, old = trial.u[cells], history.now[cells]
            change = new - old
            diffused = change - forcing.factor * forcing.values[cells] if forcing.factor else change
            surprise = change - ratio * (old - history.past[0][cells]) if ratio else diffused
            sums += [mesh.own_distance(part, cells) for part in (diffused, surprise, change)]
        whole, unforeseen, moved, norm = mesh.comm.sum(*sums, self.system.storage.own_distance(trial.u, centre))
        return Estimate(min(whole, unforeseen * ratio / (1 + ratio)) if ratio else whole, norm, moved)

    def failure(self, step: Step) -> RunError:
        """The error for when even a step that has been halved so often fails."""
        return RunError(
            f"Newton's method did not converge at t = {step.start:g}, even with a step of {step.dt:.3g}. "
            "Raise solver.tolerance, take shorter steps, or remove PETSc options that limit the solver; "
            "-snes_monitor shows more."
        )

    # What it guarantees

    def bounds(self, values: Range, state: State, step: Step) -> Range:
        """The range in which a step must end, if it begins within these values."""
        return self.system.bounds.any_step(values, self.system.reachable(state), step.span)

    def held_to(self, state: State) -> Range:
        """The values from which those bounds are taken for each step, and checked."""
        return self.system.working_bounds(state)

    def describe(self, state: State) -> str:
        """What a summary adds to its name."""
        return ""

    # What the estimate of the final error needs

    def twin(
        self, plan: Plan, solver: StageSolver, were_implicit: Callable[[float, float], bool], joined: float
    ) -> "Method":
        """The method of a second run, each of whose steps is so many of this one's `joined`.

        A function of two times tells whether this run's steps between them solved equations.
        """
        return type(self)(plan, self.system, solver)

    def twin_cost(self, state: State, joined: float) -> float:
        """About how long that run takes, over one that has ended in a state."""
        return joined**-IMPLICIT_SAVING

    @property
    def fewest_joined(self) -> int:
        """The fewest steps that are worth joining."""
        return 2

    def error_ratio(self, run: State, twin: State) -> float:
        """For the method of a twin, its error over the run's if their steps were the same."""
        return 1.0

    def estimates_follow_error(self, state: State) -> bool:
        """Whether its own estimates and those of its twins go like the error at the end of a run."""
        return self.plan.order == self.order
