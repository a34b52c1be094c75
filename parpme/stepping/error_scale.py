"""What a step's error is measured against.

That is the solution's size, its L1 distance from its equilibrium. The rest keeps that from being too strict where u
has faded or is yet to rise, and too loose where most of it never moves. All is collective.
"""

import math
from dataclasses import dataclass

from parpme.data.sampling import WINDOWS
from parpme.model.phi.base import EPS
from parpme.solvers.stage import NEGLIGIBLE
from parpme.stepping.history import History
from parpme.stepping.method import ErrorRecord, Trial
from parpme.stepping.plan import Plan
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.system.system import System


@dataclass(frozen=True)
class ScaleTuning:
    """What steers that measure. Where no reason is given for a number, it is what worked on the benchmarks."""

    faded: float = 1e-3
    """A solution that is smaller than this share of what it was counts as that share, or the steps would never grow."""
    vanished: float = 1e-6
    """The same in a run that is to have a given accuracy, which is promised for what is left at the end."""
    moving: float = 4.0
    """A solution's size counts up to this many times its whole change, so that mass which never moves does not."""
    rising: float = 0.03
    """It is at least this share of what a source is about to make it, so that the tail of a pulse is not chased."""
    most_over_added: float = 4.0
    """`rising` allows an error of no more than this many times what the source adds in the step."""
    first_step: float = 10.0
    """Beyond first order, the first step is allowed so many times the error, as its estimate is all that it did."""
    hidden_share: float = 0.1
    """A step may hide this share of √tolerance of what the sources do. That root is about the whole run's error."""
    hidden_roundings: float = 16.0
    """It may in any case hide so many roundings of u."""
    noise_over_solver: float = 10.0
    """No error is held below this many times what the solver may leave, which shorter steps would not lessen."""
    loudest_noise: float = 1e-7
    """A loose solver excuses no more than this share of the size."""
    roundings: float = 32.0
    """Nor is one held below so many roundings in each cell. An estimate takes differences of up to four fields."""
    largest_error: float = 1e9
    """No step is recorded with more than this many times what it was allowed, so that the squares stay finite."""


SCALE = ScaleTuning()


def most_hidden(plan: Plan, system: System, state: State) -> float:
    """How far the sources may move a cell within a step from a state, beyond what their integral shows."""
    (low, high), (lowest, highest) = system.reachable(state), state.seen
    size = max(high - low, SCALE.faded * (highest - lowest)) * system.storage.least_capacity(low, high)
    size = max(size, SCALE.faded * system.sources.coming(state.time))
    rounding = SCALE.hidden_roundings * EPS * system.storage.magnitude(low, high)
    return SCALE.hidden_share * math.sqrt(plan.tolerance) * size + rounding + NEGLIGIBLE


class ErrorScale:
    """The scale for the steps of a plan, on the way from `start` to `end`."""

    def __init__(self, plan: Plan, system: System, start: float, end: float) -> None:
        self._plan, self._system, self._mesh = plan, system, system.mesh
        self._start, self._duration = start, end - start

    def measure(self, history: History, state: State, step: Step, trial: Trial) -> tuple[float, ErrorRecord]:
        """A trial's estimated error over what the tolerance allows, and the run's record with that trial in it."""
        mesh, record = self._mesh, state.recall(ErrorRecord)
        centre = self._system.equilibrium(step.end, trial.stages[-1].total)
        estimate, norm, change = trial.method.estimate(history, step, trial, centre)
        norm = mesh.localised(norm, trial.stages[-1].high - trial.stages[-1].low)
        estimate, norm, change = map(mesh.integral, (estimate, norm, change))
        norm = max(norm, self._local_size(step, trial))

        allowed = self._plan.tolerance * self._size(record, step, norm, change)
        if not history.gaps and self._plan.step_order > 1:
            allowed *= SCALE.first_step
        floors = (
            self._from_boundary(history, state, step, centre),
            self._from_sources(step, norm),
            self._noise(state, trial, norm, centre),
        )
        error = estimate / max(allowed, *floors)

        counted, (total, squares) = min(error, SCALE.largest_error), record.local_errors
        sums = total + counted, squares + counted**2
        return error, ErrorRecord(max(record.largest_norm, norm), record.travelled + change, sums)

    def _local_size(self, step: Step, trial: Trial) -> float:
        """How far the local terms will move u. They move even a constant, which has no other size."""
        if not (local := self._system.local):
            return 0.0
        rate = max(step.imex.slopes.growth, step.imex.slopes.decay, 1 / self._duration)
        gain = sum(stage.gains.get(name, 0.0) for stage in trial.stages for name in dict.fromkeys(local.accounts))
        return self._mesh.integral(abs(gain)) / (step.dt * rate)

    def _size(self, record: ErrorRecord, step: Step, norm: float, change: float) -> float:
        """The size of a solution of some norm, after a step that has made some change."""
        size = max(norm, (SCALE.vanished if self._plan.time.accuracy else SCALE.faded) * record.largest_norm)
        if not record.travelled:
            return size
        ahead = math.sqrt(self._duration / (step.end - self._start))  # As if it spread like √t.
        return min(size, SCALE.moving * (record.travelled + change) * ahead)

    def _from_boundary(self, history: History, state: State, step: Step, centre: float) -> float:
        """The error allowed by what the boundary will bring to the cells next to it, so that a run can leave rest.

        Walls at the value of their cells bring nothing, however large they are.
        """
        system = self._system
        low, high = system.timeline.values.enclose(*system.boundary_range(step.end).enclose(centre, centre))
        if not low < high:
            return 0.0
        sensible = (high - low) * system.storage.least_capacity(low, high)
        exposure = 0.0
        for t in [step.end] if system.is_autonomous else [step.start, step.end]:
            least, most = system.boundary_range(t).enclose(state.minimum, state.maximum)
            exposure = max(exposure, system.exposure(t, history.now, most - least))
        return self._mesh.integral(self._plan.tolerance * sensible * exposure)

    def _from_sources(self, step: Step, norm: float) -> float:
        """The error allowed by the height of a pulse that is rising from almost nothing."""
        sources, forcing = self._system.sources, step.forcing
        if not (sources.varies and forcing.size):
            return 0.0
        coming_rate = sources.coming(step.start) / (self._duration / WINDOWS)
        growth = coming_rate / ((forcing.size + forcing.hidden) / step.dt)
        added = abs(forcing.factor) * self._mesh.norm(forcing.values)
        return min(self._plan.tolerance * SCALE.rising * growth * norm, SCALE.most_over_added * added)

    def _noise(self, state: State, trial: Trial, norm: float, centre: float) -> float:
        """The error that the solver and rounding may feign."""
        share = min(SCALE.noise_over_solver * self._plan.solver_tolerance, SCALE.loudest_noise)
        of_u, of_phi = (
            EPS * self._system.storage.magnitude(centre, centre) * self._mesh.population,
            trial.stages[-1].resolution * self._system.occupied(state, state.maximum - state.minimum),
        )
        rounding = SCALE.roundings * (of_u + of_phi)
        return share * norm + self._mesh.integral(max(rounding, SCALE.noise_over_solver * NEGLIGIBLE))
