"""Enter a step in a run's state: its range, its bounds, and the mass that each term has moved."""

from dataclasses import replace
from typing import Any, NamedTuple

from parpme.mesh.mesh import Mesh
from parpme.model.region import Range
from parpme.stepping.method import Trial
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.terms.accounts import Accounts, added, through_walls


class StageSums(NamedTuple):
    """The figures of `Outcome` for all the stages of a trial."""

    gains: Accounts
    residual: float
    rounding: float
    overshoot: float
    resolution: float

    @staticmethod
    def of(trial: Trial) -> "StageSums":
        """Amounts add up, and of the distances the largest counts."""
        stages = trial.stages
        return StageSums(
            added(*(stage.gains for stage in stages)),
            sum(stage.residual for stage in stages),
            sum(stage.rounding for stage in stages),
            max(stage.overshoot for stage in stages),
            max(stage.resolution for stage in stages),
        )


def unexplained(mesh: Mesh, state: State, step: Step, trial: Trial) -> float:
    """The total that the mass balance of one step from a state leaves over."""
    gained = sum(step.forcing.gains.values()) + sum(sum(stage.gains.values()) for stage in trial.stages)
    return abs(trial.stages[-1].total - mesh.total(state.mass) - gained)


def entered(
    mesh: Mesh, state: State, step: Step, trial: Trial, sums: StageSums, /, *, bounds: Range, rounding: float,
    **changes: Any,
) -> State:  # fmt: skip
    """The state after a trial with these `sums`, and more `changes`. `rounding` may have moved the balance so far."""
    forcing, last, (lowest, highest) = step.forcing, trial.stages[-1], state.seen
    masses = {name: mesh.integral(total) for name, total in added(sums.gains, forcing.gains).items()}
    return replace(
        state,
        **changes,
        minimum=last.low,
        maximum=last.high,
        lowest=lowest,
        highest=highest,
        lower_bound=bounds[0],
        upper_bound=bounds[1],
        mass=mesh.integral(last.total),
        accounts=added(state.accounts, masses),
        outflow=state.outflow - through_walls(masses),
        last_gains=sums.gains,
        last_residual=sums.residual,
        source_size=max(state.source_size, forcing.source_size),
        solver_error_bound=state.solver_error_bound + mesh.integral(sums.residual),
        rounding=state.rounding + mesh.integral(rounding),
    )
