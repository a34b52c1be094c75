"""Everything about a run, besides its fields, that a restart needs. Snapshots store it."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields


@dataclass(frozen=True)
class State:
    """Masses and norms are integrals over the box. A new field needs a default, so that old snapshots load."""

    time: float
    minimum: float
    maximum: float
    lower_bound: float
    upper_bound: float
    mass: float
    initial_mass: float
    data_norm: float
    """‖u₀ - g‖₁, which the outflow is compared with."""
    epsilon: float
    """The width of φ^h's chords at the start; 0 if u was constant, so that none was needed."""
    step: int = 0
    last_step: float = 0.0
    step_before: float = 0.0
    last_time: float = 0.0
    """Where the last step began."""
    next_step: float = 0.0
    """What the step control proposes; 0 for no proposal."""
    largest_norm: float = 0.0
    source_mass: float = 0.0
    reaction_mass: float = 0.0
    outflow: float = 0.0
    grown_outflow: float = 0.0
    """What the reaction would have made of the outflow by now, had it gone on outside the box."""
    solver_error_bound: float = 0.0
    rounding: float = 0.0
    """How far rounding may have moved the mass balance."""
    steps_beyond_cfl: int = 0
    steps_cut_by_reaction: int = 0
    newton_iterations: int = 0
    krylov_iterations: int = 0
    operator_applications: int = 0
    rkl2_steps: int = 0
    has_changed_method: int = 0
    """Whether the run was resumed with another method or θ."""
    has_changed_steps: int = 0
    """Whether it went on with other steps or another tolerance, so that their errors are not alike."""
    usual_iterations: Sequence[float] = ()
    """Running means of the Newton and Krylov iterations in an implicit step."""
    last_flows: Sequence[float] = ()
    """Of the last step, as sums over the cells: its outflow, reaction and residual, and each wall's inflow."""
    travelled: float = 0.0
    """The sum of the L1 norms of the adaptive steps' changes."""
    kept_until: float = -sys.float_info.max
    """Where it was last resumed with other settings for its steps. No further attempt replaces what came before."""
    accuracy: float = 0.0
    tolerance: float = 0.0
    """That of the steps, if it was chosen for an `accuracy`."""
    attempts: int = 0
    """How many attempts at that came before this one. A rehearsal counts as one."""
    local_errors: Sequence[float] = (0.0, 0.0)
    """The sums of the adaptive steps' estimated errors, each over what was allowed, and of their squares."""
    rejected_steps: int = 0
    failed_solves: int = 0
    lowest: float = math.inf
    highest: float = -math.inf
    """The range of u in all the steps before this one."""
    source_size: float = 0.0
    """The most that the source has added to a cell in one step, or taken from it."""
    inflows: Sequence[float] = ()
    """The mass that has come in through each of the `WALLS`, if there are any."""
    settling_steps: int = 0
    """The steps in a row that have been taken towards a steady state."""
    last_change: float = 0.0
    """The L1 norm of what the last of them changed."""
    path: int = 0
    """Whether they follow the path, in the terms of `timestepping.steady`."""
    horizon: float = 0.0
    """The length from which one of them can show that a part is steady."""
    futile_steps: int = 0
    """How many of them were lost to rounding, or only let u drift."""
    checked_change: float = 0.0
    """The largest change of a cell in the last of them whose count was a power of 2."""
    unstable_until: int = 0
    """If u is at an unstable equilibrium, the count up to which it is given the time to leave."""
    has_resting_parts: int = 0
    is_steady: int = 0

    def __post_init__(self) -> None:
        values = vars(self)
        for field in _FIELDS:  # NumPy's scalars would not be written as plain numbers.
            value = values[field.name]
            values[field.name] = field.type(value) if field.type in (int, float) else tuple(map(float, value))

    @property
    def seen(self) -> tuple[float, float]:
        """The range of u over the run so far."""
        return min(self.lowest, self.minimum), max(self.highest, self.maximum)

    @property
    def mass_defect(self) -> float:
        """What the mass balance leaves unexplained."""
        return self.mass - (self.initial_mass + self.source_mass + self.reaction_mass - self.outflow)

    @property
    def outflow_share(self) -> float:
        """The outflow as a share of the mass that the data brought."""
        brought = self.data_norm + abs(self.source_mass) + max(self.reaction_mass, 0)
        return abs(self.outflow) / brought if brought else 0.0


_FIELDS = fields(State)
