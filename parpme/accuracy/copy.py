"""A problem on a coarse grid, which each rank solves by itself.

The error of time stepping hardly depends on the grid, as long as that resolves what moves.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parpme.accuracy.digest import Digest, block_means
from parpme.discretisation.geometry import flat
from parpme.distributed.communicator import Communicator
from parpme.distributed.runtime import MPI
from parpme.linalg.medium import Medium
from parpme.model.grid import Grid
from parpme.model.operators import Term
from parpme.model.operators.base import Sum
from parpme.model.problem import Problem
from parpme.model.settings import Solver
from parpme.semidiscrete.plan import Plan
from parpme.timestepping.clock import Clock
from parpme.timestepping.controller import VANISHED, AdaptiveController, StepController
from parpme.timestepping.reactions import MOST_GROWTH
from parpme.timestepping.scheme import Scheme
from parpme.timestepping.stepper import Stepper

CALL = 6000
"""What a step costs however small the grid is, in cells."""


def coarse_problem(plan: Plan, digest: Digest, cells: tuple[int, ...]) -> Problem:
    """The problem on that many cells. Functions stay, and cell values are averaged. Collective."""
    problem, grid, layout = plan.problem, plan.problem.grid, digest.layout
    h = grid.h * max(grid.cells) / max(cells)
    lower = [low + (n * grid.h - m * h) / 2 for low, n, m in zip(grid.lower, grid.cells, cells)]
    coarse = Grid(lower, [low + h * m for low, m in zip(lower, cells)], cells, grid.boundary, grid.exterior)

    def carried(term: Term) -> Term:
        if term.medium is None or callable(term.medium):
            return term
        k = Medium(plan.domain, layout, term.medium, "conductivity", is_local=True).values(layout.geometry.inside())
        logs = _filled(block_means(layout, np.log(np.maximum(k, 1e-300)), cells))
        return replace(term, conductivity=np.where(logs > -300, np.exp(logs), 0.0))  # type: ignore[call-arg]

    domain = problem.domain
    if domain and layout.inside is not None and not callable(domain.inside):
        domain = replace(domain, inside=block_means(layout.like(layout.partition), layout.inside, cells) >= 0.5)
    operator = Sum(tuple(map(carried, problem.operator.terms)))
    initial = _filled(digest.means[cells])
    return replace(problem, grid=coarse, domain=domain, operator=operator, initial=initial, exact=None, within=None)


def _filled(values: np.ndarray) -> np.ndarray:
    """With the nearest number in place of each NaN."""
    if not np.isnan(values).any():
        return values
    from scipy.ndimage import distance_transform_edt

    return values[tuple(distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True))]


def _mirrored(theta: float | None) -> float | None:
    return None if theta is None else max(theta, 1 - theta)


class Copy:
    """A coarse problem with the method of a fine plan. The caller destroys it.

    If it is to be `free` of the CFL limit, θ below ½ gives way to 1 - θ, whose error is as large.
    """

    def __init__(self, fine: Plan, problem: Problem, stops: Sequence[float], *, free: bool) -> None:
        time, self._stops = replace(fine.time, step="auto", grid=None, accuracy=None, tolerance=None), stops
        if free:
            terms = (replace(term, theta=_mirrored(term.theta), split=None) for term in problem.operator.terms)
            problem = replace(problem, operator=Sum(tuple(terms)))
            time = replace(time, theta=max(time.theta, 1 - time.theta), monotone=False)
        self.plan = plan = Plan(problem, time, Solver(tolerance=min(fine.solver_tolerance, 1e-9)), 1)
        totals = [sum(term.operator.weights.total for term in side.terms) or 1.0 for side in (fine, plan)]
        plan.follow_fine_plan(fine, totals[0] / totals[1])
        plan.adaptive = True  # So that no step works in place.
        self._scheme = Scheme(plan, Communicator.of(MPI.COMM_SELF))
        self.layout, self.destroy = self._scheme.system.layout, self._scheme.destroy
        self.start = flat(np.array(problem.initial, dtype=float))
        self.layout.blank(self.start)

    def _stepper(self, kind: type[StepController], times: Sequence[float] | None) -> Stepper:
        scheme, time = self._scheme, self.plan.time
        landings = [
            *self._stops,
            *(t for t in self.plan.problem.source_times if time.interval[0] < t < time.interval[1]),
        ]
        h = self.plan.problem.grid.h
        clock = Clock(replace(time, step=None, grid=times), h, []) if times else Clock(time, h, landings)
        scheme.controller = kind(scheme.system, scheme.integrator, clock)
        return Stepper(scheme, self.start.copy())

    def follow(self, times: Sequence[float]) -> Stepper:
        """The run with steps between these times. It ends at the last."""
        stepper = self._stepper(
            StepController, [*times, *[self.plan.time.interval[1]] * (times[-1] < self.plan.time.interval[1])]
        )
        stepper.scheme.controller.most_growth = MOST_GROWTH  # Joined steps are longer than a run would take.
        while stepper.state.time < times[-1]:
            stepper.step()
            if stepper.state.step > 4 * len(times) + 50:
                raise RuntimeError("the steps were cut short")
        return stepper

    def adapt(self, tolerance: float, most: int) -> tuple[Stepper, list[float]] | None:
        """The run with adaptive steps, and their ends; None if they would be more than that many."""
        stepper, times = self._stepper(AdaptiveController, None), [self.plan.time.interval[0]]
        stepper.scheme.controller.set_accuracy(tolerance)
        while not stepper.finished and len(times) <= most:
            stepper.step()
            times.append(stepper.state.time)
        return (stepper, times) if stepper.finished else None

    def distance(self, a: np.ndarray, b: np.ndarray) -> float:
        """The mean of |a - b| over the cells of the box."""
        return self.layout.norm(a - b) / self.layout.count


def halved(times: Sequence[float]) -> list[float]:
    """The same with a time in the middle of each step."""
    return np.unique(np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)).tolist()


def order_of(plan: Plan) -> int:
    """That of a plan's error in time."""
    return 2 if plan.method != "theta" or all(term.weight == 0.5 for term in plan.terms) else 1


def size_of(stepper: Stepper) -> float:
    """What an error is measured against: the mean distance of u from its equilibrium, over the cells of the box.

    A constant that a reaction moves has none, so how far it will move counts too. What has faded to a millionth
    of its size counts as that millionth. Collective.
    """
    system, state = stepper.system, stepper.state
    layout, volume = system.layout, system.grid.cell_volume
    centre = system.surroundings(state.time).equilibrium(state.mass / volume / layout.population)
    largest = state.largest_norm / volume or min(
        state.data_norm / volume, (state.seen[1] - state.seen[0]) * layout.population
    )
    size = max(layout.distance(stepper.u, centre), VANISHED * largest)
    if system.reaction:
        slopes, span = system.reaction.slopes(*state.seen, state.time), state.time - system.plan.time.interval[0]
        drive = abs(system.reaction.fill(stepper.u, state.time, 1.0, layout.field()))
        size = max(size, drive / max(slopes.growth, slopes.decay, 1 / span))
    return max(size, 64 * math.ulp(centre) * layout.population) / layout.count
