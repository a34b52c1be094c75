"""Hold every step to the paper's estimates: the maximum principle and the mass balance.

A step may miss them by what its solver reports of its residual and its rounding, but never by more than a
ceiling that the data give before the step. So a solver that has gone astray cannot excuse itself.
"""

import math
from dataclasses import replace

import numpy as np

from parpme import notices
from parpme.errors import RunError
from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.solvers.stage import NEGLIGIBLE
from parpme.stepping.method import Trial
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.accounts import added, scaled, through_walls
from parpme.terms.bounds import hull
from parpme.terms.operators.phi_kernels import PIECE
from parpme.terms.operators.term import boundary_terms, exchange_rate

MOST_LOST = 1e-5
"""The share of the data's mass that one step may lose, however long it is, unless solver.tolerance is looser."""
UNSOLVED = 0.01
"""A mean residual of this share of the range of u proves nothing of a step's solution."""
WEAK = 1e-8
"""That matters where a link has less than this share of the usual weight."""
ROUNDINGS = 64
"""The roundings of u that a stage may add up to in a cell."""
ROOT_ERROR = 1e-8
"""Bounds with a reaction are roots, which are found to within this share of their distance from the last ones."""


def _magnitude(values: Range) -> float:
    return max(-values[0], values[1])


class Guarantees:
    """Checks the trials of a run, and keeps its bounds and its mass accounts. All is collective."""

    def __init__(self, plan: Plan, system: System) -> None:
        self._plan, self._system, self._mesh, grid = plan, system, system.mesh, system.mesh.grid
        # The relative error of a total. Kernels add up rows or rim cells in turn, and equal ones all round alike.
        self._summing = max(1e-12, 4 * EPS * grid.size / min(*grid.cells, PIECE))

    def is_lost_to_rounding(self, state: State, step: Step, trial: Trial) -> bool:
        """Whether a trial would break a guarantee only because it is too long for double precision."""
        error = max(self._unexplained(state, step, trial), *(stage.overshoot for stage in trial.stages))
        rounding, size = sum(stage.rounding for stage in trial.stages), _magnitude(self._system.reachable(state))
        return error <= 2 * rounding and self._is_beyond_ceiling(state, step, trial, error, size)

    def account(self, state: State, step: Step, trial: Trial) -> State:
        """The state with a step's bounds and masses entered. Raises if a guarantee broke."""
        system, mesh, forcing, stages, last = self._system, self._mesh, step.forcing, trial.stages, trial.stages[-1]
        own = added(*(stage.gains for stage in stages))
        residual, rounding = sum(stage.residual for stage in stages), sum(stage.rounding for stage in stages)
        if not all(map(math.isfinite, (last.total, last.low, last.high, *own.values()))):
            raise RunError(f"the solution became NaN or infinite {_where(step)}. Scale the data or the source down.")
        before = system.boundary_range(step.end).enclose(*system.reachable(state))
        bounds = trial.method.bounds((state.lower_bound, state.upper_bound), state, step)
        size = max(_magnitude(before), min(_magnitude(bounds), _magnitude((last.low, last.high))))
        noise = ROUNDINGS * EPS * size * max(step.courant, 1)
        # By L1 contraction no cell is further than the residual from the exact step, which keeps the bounds.
        overshoot = max(stage.overshoot for stage in stages)
        if overshoot > residual + rounding + 1e3 * noise or self._is_beyond_ceiling(
            state, step, trial, overshoot, size
        ):
            raise _out_of_bounds(overshoot, step)
        lower, upper = self._checked(bounds, before, state, step, trial, noise) if step.courant <= 1 else bounds
        masses = scaled(added(own, forcing.gains), mesh.integral(1.0))
        new = replace(
            state,
            minimum=last.low,
            maximum=last.high,
            lowest=state.seen[0],
            highest=state.seen[1],
            lower_bound=lower,
            upper_bound=upper,
            mass=mesh.integral(last.total),
            accounts=added(state.accounts, masses),
            outflow=state.outflow - through_walls(masses),
            last_gains=own,
            last_residual=residual,
            source_size=max(state.source_size, forcing.size if forcing.source_size is None else forcing.source_size),
            solver_error_bound=state.solver_error_bound + mesh.integral(residual),
            rounding=state.rounding + mesh.integral((noise + 4 * EPS * forcing.size) * mesh.population + rounding),
        )
        self._check_mass(state, new, step, trial, size)
        if residual > (1e3 * (noise + last.resolution) + NEGLIGIBLE) * mesh.population and self._proves_nothing(new):
            notices.warn(
                "some steps are so long that rounding hides whether their equations are solved, so weakly tied "
                'cells may not have moved. Take shorter steps, or use time.end = "steady".'
            )
        return new

    def _checked(self, bounds: Range, before: Range, state: State, step: Step, trial: Trial, noise: float) -> Range:
        """The run's bounds after a step that has kept its own.

        Stages put their values back within their own bounds, so only rounding may take them beyond these.
        """
        last, allowed = trial.stages[-1], trial.method.bounds(trial.method.held_to(state), state, step)
        for excess, end, start in zip((allowed[0] - last.low, last.high - allowed[1]), allowed, before):
            if excess > 1e3 * noise + NEGLIGIBLE + ROOT_ERROR * bool(self._system.local) * abs(end - start):
                raise _out_of_bounds(excess, step)
        if bounds[0] <= last.low and last.high <= bounds[1]:
            return bounds
        # Rounding; or an explicit local term, which keeps order only on the range of u and not out at the bounds.
        return hull(hull(bounds, allowed), (last.low, last.high))

    def _check_mass(self, state: State, new: State, step: Step, trial: Trial, size: float) -> None:
        """Hold the run's balance to the solver's errors so far, and the step's to the data."""
        mesh = self._mesh
        # Clipping to the bounds moves no more mass than the residual does.
        explained = 2 * new.solver_error_bound + new.rounding + mesh.integral(self._summing * size * mesh.population)
        if abs(new.mass_defect) > explained:
            raise RunError(
                f"the mass balance is off by {new.mass_defect:.3g} {_where(step)}, more than the solver's error "
                "explains. Do not change u between steps; if nothing did, please report this case."
            )
        if self._is_beyond_ceiling(state, step, trial, lost := self._unexplained(state, step, trial), size):
            raise RunError(
                f"the mass balance is off by {mesh.integral(lost):.3g} {_where(step)}, more than the data allow for. A "
                f"step of {step.dt:.3g} may be so long that it is lost to rounding. Take shorter ones, or use "
                'time.end = "steady".'
            )

    def _unexplained(self, state: State, step: Step, trial: Trial) -> float:
        """The total that a step's own mass balance leaves over."""
        gained = sum(step.forcing.gains.values()) + sum(sum(stage.gains.values()) for stage in trial.stages)
        return abs(trial.stages[-1].total - self._mesh.total(state.mass) - gained)

    def _proves_nothing(self, state: State) -> bool:
        """Whether the residual of the step to a state is so large that it may hide a weak link.

        A steady state has other proof.
        """
        system, (low, high) = self._system, self._system.boundary_range(state.time).enclose(*state.seen)
        share = max(UNSOLVED, 16 * self._plan.solver_tolerance)
        if self._plan.time.is_steady or state.last_residual <= share * (high - low) * self._mesh.population:
            return False
        pairs = zip(system.implicit, boundary_terms(system.implicit, state.time))
        return bool(system.comm.max(any(part.weakest_tie(term.operator.diagonal) < WEAK for term, part in pairs))[0])

    def _is_beyond_ceiling(self, state: State, step: Step, trial: Trial, error: float, size: float) -> bool:
        """Whether a total error exceeds a small share of what the data hold and bring in a step.

        `size` is that of u, for its rounding. The dearer terms are worked out only if they are needed.
        """
        system, mesh, forcing = self._system, self._mesh, step.forcing
        if error <= ROUNDINGS * EPS * size * mesh.population:
            return False
        around = system.boundary_range(step.end)
        low, high = around.enclose(*hull(state.seen, system.reachable(state)))
        share = max(MOST_LOST, 4 * self._plan.solver_tolerance)
        grain = ROUNDINGS * (EPS * size * max(step.courant, 1) + max(stage.resolution for stage in trial.stages))
        error -= (share * (high - low) + grain + NEGLIGIBLE) * mesh.population
        if error <= 0:
            return False
        brought = abs(forcing.factor) * mesh.distance(forcing.values) if forcing.factor else 0.0
        for level in (low, high) if system.local else ():
            system.local.fill(np.full(mesh.size, level), step.end, step.dt, rates := mesh.field())
            brought += mesh.distance(rates)
        if around.low < around.high:  # What may flow from one wall to another.
            brought += (
                step.dt * exchange_rate([*system.explicit, *system.implicit], *around) * system.exposure(step.end)
            )
        return error > share * brought


def _where(step: Step) -> str:
    return f"in the step from t = {step.start:g}"


def _out_of_bounds(amount: float, step: Step) -> RunError:
    return RunError(
        f"the maximum principle was broken by {amount:.3g} {_where(step)}. A φ or a reaction that is a formula or "
        "function may have a steep piece too narrow to be found: widen it, give φ as a table, or take shorter steps. "
        "If there is none, please report this case."
    )
