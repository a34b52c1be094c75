"""A problem as it will be solved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from parpme.model.monitor import Monitor
from parpme.model.problem import Problem
from parpme.model.settings import SOLVER_TOLERANCE, STEP_TOLERANCE, Solver, Time
from parpme.system.equation import Equation


@dataclass(frozen=True)
class PlanTuning:
    """How the solver's tolerance follows that of the steps, in a run that is to have a given accuracy."""

    solver_share: float = 1 / 30
    """It is this share of theirs, so that what the solver leaves does not disturb their estimates."""
    tightest: float = 1e-14
    """Rounding allows no less."""
    loosest: float = 1e-5
    """However loose the steps are, it is no looser, so that the mass balance stays close."""


PLAN = PlanTuning()


@dataclass(frozen=True)
class Plan:
    """An equation, the settings, and what the method that they name says of itself.

    Attributes
    ----------
    tolerance
        The error that each adaptive step may have. Each attempt at an accuracy has a plan with its own.
    order
        That of the error at the end: it goes like Δt^order.
    step_order
        That of the method's estimate: it takes a step's error to go like Δt^(step_order + 1).
    monitors
        What is measured after each step.
    is_steered
        Whether an observer of the user's may have a step taken again.
    """

    equation: Equation
    time: Time
    solver: Solver
    tolerance: float
    order: int
    step_order: int
    monitors: Sequence[Monitor] = ()
    is_steered: bool = False

    @property
    def problem(self) -> Problem:
        """The one that the equation was made from."""
        return self.equation.problem

    @cached_property
    def adaptive(self) -> bool:
        """Whether steps follow an estimate of their error."""
        if self.time.step != "auto" or self.time.is_steady:
            return False
        # A differential operator's CFL limit is short enough for accuracy as well; a milder one's is not.
        equation = self.equation
        is_limited = self.problem.operator.is_local and not (
            equation.implicit or equation.local or equation.modulations or any(b.varies for b in self.problem.velocity)
        )
        return bool(self.time.accuracy) or not is_limited

    @property
    def may_repeat_steps(self) -> bool:
        """Whether a step may have to be taken again, shorter, and so must not overwrite the field."""
        return self.adaptive or self.is_steered or any(monitor.stop for monitor in self.monitors)

    @cached_property
    def solver_tolerance(self) -> float:
        """The tolerance which was given; or else one that follows from the accuracy, or the default."""
        following = min(max(self.tolerance * PLAN.solver_share, PLAN.tightest), PLAN.loosest)
        return self.solver.tolerance or (following if self.time.accuracy else SOLVER_TOLERANCE)

    @cached_property
    def chord_narrowing(self) -> float:
        """How much the chords of φ^h are narrower than usual. Like adaptive steps they shrink with the tolerance."""
        is_free = self.time.epsilon is None and self.adaptive
        return math.sqrt(max(STEP_TOLERANCE / self.tolerance, 1.0)) if is_free else 1.0
