"""Put together the parts that take a run's steps."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parpme.data.timeline import JUMPS
from parpme.distributed.communicator import Communicator
from parpme.solvers.cropping import CroppingSolver, Workspace
from parpme.solvers.pointwise import PointwiseSolver
from parpme.solvers.stage import StageSolver
from parpme.stepping.clock import Clock
from parpme.stepping.controller import AdaptiveController, Controller, StepController
from parpme.stepping.dormant import DormantParts
from parpme.stepping.invariants import Guarantees
from parpme.stepping.method import Method
from parpme.stepping.methods.registry import method_of
from parpme.stepping.noise import NoiseFloor
from parpme.stepping.plan import Plan
from parpme.stepping.safeguard import Safeguard
from parpme.stepping.steady.controller import SteadyController
from parpme.system.system import System

JUMP_WIDTH = 2.0
"""The step across a jump, over the width to which `Timeline` has located it."""


def landings(plan: Plan, system: System, stops: Sequence[float] = ()) -> list[float]:
    """Where the data have automatic steps land, besides some `stops`.

    They land just before and just after each jump, so that no method takes a step on its wrong side.
    """
    (start, end), timeline = plan.time.interval, system.timeline
    before = (t - JUMP_WIDTH * JUMPS.width(t, end - start) for t in timeline.jumps)
    times = {*before, *timeline.jumps, *plan.problem.source_times}
    taken = np.array([*times, *stops, start, end])
    # A kink may be one of those but for rounding.
    times |= {t for t in timeline.landings if np.abs(taken - t).min() > JUMPS.finest_ulps * math.ulp(t)}
    return sorted(t for t in times if start < t < end)


def controller_of(plan: Plan) -> type[Controller]:
    """The kind of control that a plan's steps have."""
    return SteadyController if plan.time.is_steady else AdaptiveController if plan.adaptive else StepController


def needs_newton(plan: Plan) -> bool:
    """Whether some of its stages have implicit operators."""
    return bool(plan.equation.implicit) and method_of(plan).is_implicit(plan.equation)


@dataclass(frozen=True)
class Scheme:
    """The parts that take a run's steps. They hold nothing that a restart needs."""

    plan: Plan
    system: System
    solver: StageSolver
    method: Method
    controller: Controller
    safeguards: Sequence[Safeguard]

    @staticmethod
    def of(plan: Plan, comm: Communicator, stops: Sequence[float] = ()) -> "Scheme":
        """The scheme of a plan, whose steps land on the `stops`. The caller destroys it."""
        time = plan.time
        with ExitStack() as until_built:
            followed = [signal for monitor in plan.monitors for signal in monitor.signals(plan.problem.grid.dimension)]
            takes_means = method_of(plan).takes_means(plan.equation)
            system = System(plan.equation, comm, time, plan.tolerance, takes_means=takes_means, followed=followed)
            until_built.callback(system.destroy)
            has_newton = needs_newton(plan) and system.implicit
            solver = (
                CroppingSolver(Workspace(system.implicit, system.local))
                if has_newton
                else PointwiseSolver(system.local)
            )
            until_built.callback(solver.destroy)
            marks = landings(plan, system, stops) if time.step == "auto" and time.interval[1] < math.inf else []
            method = method_of(plan)(plan, system, solver)
            controller = controller_of(plan)(plan, system, method, Clock(time, system.mesh.grid.h, stops, marks))
            # Temperatures are found to rounding only, so none of them is an exact zero of f to be kept.
            safeguards = [*[NoiseFloor(system)] * system.storage.is_identity, DormantParts(plan, system)]
            scheme = Scheme(plan, system, solver, method, controller, safeguards)
            until_built.pop_all()
        return scheme

    @cached_property
    def guarantees(self) -> Guarantees:
        """What checks its steps."""
        return Guarantees(self.plan, self.system)

    @property
    def kept(self) -> int:
        """How many fields before the present one a restart needs."""
        return self.method.depth - (not self.controller.is_adaptive)

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.solver.destroy()
        self.system.destroy()
