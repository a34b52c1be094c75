"""Hold every step to the paper's estimates: the maximum principle and the mass balance.

A step may miss them by what its solver reports of its residual and its rounding, but never by more than a
ceiling that the data give before the step. So a solver that has gone astray cannot excuse itself.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parpme import notices
from parpme.errors import RunError
from parpme.model.phi.base import EPS
from parpme.model.region import Range
from parpme.solvers.stage import NEGLIGIBLE
from parpme.stepping.ledger import StageSums, entered, unexplained
from parpme.stepping.method import Trial
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.system.system import System
from parpme.terms.bounds import hull
from parpme.terms.operators.phi_kernels import PIECE
from parpme.terms.operators.term import boundary_terms, exchange_rate


@dataclass(frozen=True)
class GuaranteeTuning:
    """What a step is allowed. All lie well above what sound steps leave in the tests, and below what broken ones do."""

    roundings: float = 64.0
    """The roundings of u that a stage may add up to in a cell, for each CFL limit of its length: its noise."""
    over_noise: float = 1e3
    """One cell may be so many times that noise out of bounds, as an FFT or a long stencil adds up many roundings."""
    sum_roundings: float = 4.0
    """The roundings that each term of a sum may bring."""
    least_sum_error: float = 1e-12
    """The relative error that the total of a field is granted, however small the grid is."""
    root_error: float = 1e-8
    """Bounds with local terms are roots, which are found to within this share of their distance from the last ones."""
    most_lost: float = 1e-5
    lost_over_solver: float = 4.0
    """The ceiling: a step may lose the first share of the data's mass, or so many times the solver's tolerance."""
    unsolved: float = 0.01
    unsolved_over_solver: float = 16.0
    """A mean residual of the first share of u's range, and so many times that tolerance, proves nothing of a step."""
    weak_tie: float = 1e-8
    """Such a residual matters where a link has less than this share of the usual weight, as it hides its flow."""


GUARANTEES = GuaranteeTuning()


class _Candidate(NamedTuple):
    """A trial of a step from a state, the sums of its stages, and the `size` of u that its rounding goes by.

    That counts in the population that is `occupied`.
    """

    state: State
    step: Step
    trial: Trial
    sums: StageSums
    size: float
    occupied: float

    @property
    def noise(self) -> float:
        """What rounding may do to a cell."""
        return GUARANTEES.roundings * EPS * self.size * max(self.step.courant, 1)


class Guarantees:
    """Checks the trials of a run. All is collective."""

    def __init__(self, plan: Plan, system: System) -> None:
        self._plan, self._system, self._mesh, grid = plan, system, system.mesh, system.mesh.grid
        # Kernels add up rows or rim cells in turn, and equal ones all round alike.
        summands = grid.size / min(*grid.cells, PIECE)
        self._sum_error = max(GUARANTEES.least_sum_error, GUARANTEES.sum_roundings * EPS * summands)

    def is_lost_to_rounding(self, state: State, step: Step, trial: Trial) -> bool:
        """Whether a trial would break a guarantee only because it is too long for double precision."""
        sums, size = StageSums.of(trial), self._system.storage.magnitude(*self._system.reachable(state))
        error = max(unexplained(self._mesh, state, step, trial), sums.overshoot)
        tried = _Candidate(state, step, trial, sums, size, self._system.occupied(state, size))
        return error <= 2 * sums.rounding and self._is_beyond_ceiling(tried, error)

    def account(self, state: State, step: Step, trial: Trial, /, **changes: Any) -> State:
        """The state with a step's bounds and masses entered, and more `changes`. Raises if a guarantee broke."""
        system, mesh, last, sums = self._system, self._mesh, trial.stages[-1], StageSums.of(trial)
        if not all(map(math.isfinite, (last.total, last.low, last.high, *sums.gains.values()))):
            raise RunError(f"the solution became NaN or infinite {_where(step)}. Scale the data or the source down.")
        before = system.bounds.with_boundary(system.reachable(state), step.end)
        bounds = trial.method.bounds((state.lower_bound, state.upper_bound), state, step)
        magnitude = system.storage.magnitude
        size = max(magnitude(*before), min(magnitude(*bounds), magnitude(last.low, last.high)))
        tried = _Candidate(state, step, trial, sums, size, system.occupied(state, size))

        self._check_overshoot(tried)
        if step.courant <= 1:
            bounds = self._checked_bounds(tried, bounds, before)
        in_a_cell = tried.noise + GUARANTEES.sum_roundings * EPS * step.forcing.size
        new = entered(
            mesh,
            state,
            step,
            trial,
            sums,
            bounds=bounds,
            rounding=in_a_cell * tried.occupied + sums.rounding,
            **changes,
        )
        self._check_mass(tried, new)
        if self._may_hide_a_weak_tie(tried, new):
            notices.warn(
                "some steps are so long that rounding hides whether their equations are solved, so weakly tied "
                'cells may not have moved. Take shorter steps, or use time.end = "steady".'
            )
        return new

    def _check_overshoot(self, tried: _Candidate) -> None:
        """By L1 contraction no cell is further than the residual from the exact step, which keeps the bounds."""
        sums = tried.sums
        explained = sums.residual + sums.rounding + GUARANTEES.over_noise * tried.noise
        if sums.overshoot > explained or self._is_beyond_ceiling(tried, sums.overshoot):
            raise _out_of_bounds(sums.overshoot, tried.step)

    def _checked_bounds(self, tried: _Candidate, bounds: Range, before: Range) -> Range:
        """The run's `bounds` after a step from the range `before`, if that has kept its own.

        Stages put their values back within their own bounds, so only rounding may take them beyond these.
        """
        method, last = tried.trial.method, tried.trial.stages[-1]
        allowed = method.bounds(method.held_to(tried.state), tried.state, tried.step)
        root_error = GUARANTEES.root_error if self._system.local else 0.0
        noise = GUARANTEES.over_noise * tried.noise / self._system.storage.least_capacity(*before)
        for excess, end, start in zip((allowed[0] - last.low, last.high - allowed[1]), allowed, before):
            if excess > noise + NEGLIGIBLE + root_error * abs(end - start):
                raise _out_of_bounds(excess, tried.step)
        if bounds[0] <= last.low and last.high <= bounds[1]:
            return bounds
        # Rounding; or an explicit local term, which keeps order only on the range of u and not out at the bounds.
        return hull(hull(bounds, allowed), (last.low, last.high))

    def _check_mass(self, tried: _Candidate, new: State) -> None:
        """Hold the run's balance to the solver's errors so far, and the step's to the data."""
        mesh, step = self._mesh, tried.step
        summing = mesh.integral(self._sum_error * tried.size * tried.occupied)
        # Clipping to the bounds moves no more mass than the residual does.
        if abs(new.mass_defect) > 2 * new.solver_error_bound + new.rounding + summing:
            raise RunError(
                f"the mass balance is off by {new.mass_defect:.3g} {_where(step)}, more than the solver's error "
                "explains. Do not change u between steps; if nothing did, please report this case."
            )
        if self._is_beyond_ceiling(tried, lost := unexplained(mesh, tried.state, step, tried.trial)):
            raise RunError(
                f"the mass balance is off by {mesh.integral(lost):.3g} {_where(step)}, more than the data allow for. A "
                f"step of {step.dt:.3g} may be so long that it is lost to rounding. Take shorter ones, or use "
                'time.end = "steady".'
            )

    def _may_hide_a_weak_tie(self, tried: _Candidate, new: State) -> bool:
        """Whether there is such a tie, and the residual would hide its flow. A steady state has other proof."""
        system, mean = self._system, tried.sums.residual / tried.occupied
        noise = GUARANTEES.over_noise * (tried.noise + tried.trial.stages[-1].resolution) + NEGLIGIBLE
        if mean <= noise or self._plan.time.is_steady:
            return False
        low, high = system.bounds.with_boundary(new.seen, tried.step.start)
        share = max(GUARANTEES.unsolved, GUARANTEES.unsolved_over_solver * self._plan.solver_tolerance)
        if mean <= share * system.storage.amount(low, high):
            return False
        pairs = zip(system.implicit, boundary_terms(system.implicit, tried.step.start))
        is_weak = any(part.weakest_tie(term.operator.diagonal) < GUARANTEES.weak_tie for term, part in pairs)
        return bool(system.comm.max(is_weak)[0])

    def _is_beyond_ceiling(self, tried: _Candidate, error: float) -> bool:
        """Whether a total error exceeds a small share of what the data hold, and of what they bring in a step.

        The dearer terms are worked out only if they are needed.
        """
        system, population = self._system, tried.occupied
        if error <= GUARANTEES.roundings * EPS * tried.size * population:
            return False
        low, high = system.bounds.with_boundary(hull(tried.state.seen, system.reachable(tried.state)), tried.step.end)
        share = max(GUARANTEES.most_lost, GUARANTEES.lost_over_solver * self._plan.solver_tolerance)
        grain = tried.noise + GUARANTEES.roundings * tried.sums.resolution + NEGLIGIBLE
        spread = system.storage.amount(low, high)
        error -= share * spread * system.occupied(tried.state, spread) + grain * population
        return error > 0 and error > share * self._brought(tried.step, (low, high), population)

    def _brought(self, step: Step, values: Range, occupied: float) -> float:
        """The total that the terms may move in a step, while u is in a range and `occupied` so many cells."""
        system, mesh, forcing = self._system, self._mesh, step.forcing
        brought = abs(forcing.factor) * mesh.distance(forcing.values) if forcing.factor else 0.0
        # Compression only moves what there is, however long the step.
        compressed = step.dt * system.bounds.compression_rate(values, step.end)
        brought += min(compressed, system.storage.magnitude(*values) or compressed) * occupied
        for level in values if system.local else ():
            system.local.fill(
                np.full(mesh.size, system.storage.content(level)), step.end, step.dt, rates := mesh.field()
            )
            brought += mesh.distance(rates)
        around = system.boundary_range(step.end)
        if around.low < around.high:  # What may flow from one part of the boundary to another.
            rate = exchange_rate([*system.explicit, *system.implicit], *around)
            brought += step.dt * rate * system.exposure(step.end)
        return brought


def _where(step: Step) -> str:
    return f"in the step from t = {step.start:g}"


def _out_of_bounds(amount: float, step: Step) -> RunError:
    return RunError(
        f"the maximum principle was broken by {amount:.3g} {_where(step)}. A φ, a reaction or a material's capacity "
        "may have a steep piece or a peak too narrow to be resolved: widen it, give it as a table or a latent heat, or "
        "take shorter steps. If there is none, please report this case."
    )
