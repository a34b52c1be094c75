"""The system of ordinary differential equations u' = Σ L_k[φ_k(u)] + f on a rank's block, and what bounds it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parpme import notices
from parpme.distributed.communicator import Communicator
from parpme.distributed.layout import Layout
from parpme.model.domain import Range
from parpme.model.phi import Phi
from parpme.semidiscrete.averages import Averager
from parpme.semidiscrete.chords import default_epsilon
from parpme.semidiscrete.plan import Plan, explicit_part, implicit_part
from parpme.semidiscrete.source import NO_FORCING, Forcing, source_on
from parpme.semidiscrete.state import State
from parpme.solvers.stage import NonlinearTerm, Terms


def step_limit(terms: Sequence[tuple[Phi, float]], low: float, high: float) -> float:
    """The longest monotone step for terms (φ^h, (1 - θ) ν), while u stays between `low` and `high`."""
    rate = sum(diagonal * phi.lipschitz(low, high) for phi, diagonal in terms if diagonal and low < high)
    return float(1 / rate) if rate else math.inf


@dataclass(frozen=True)
class Cfl:
    """The explicit terms, each with a Lipschitz φ^h in place of its φ, and the longest step that they allow."""

    terms: Terms
    limit: float

    @property
    def has_chords(self) -> bool:
        """Whether some φ^h differs from its φ."""
        return any(term.phi.chord for term in self.terms)


class SemiDiscrete:
    """The operators and the source of a plan, built on the ranks of a communicator.

    Attributes
    ----------
    operators
        One for each of the plan's terms.
    implicit, explicit
        The terms that act, with the weights θ and 1 - θ.
    """

    def __init__(self, plan: Plan, comm: Communicator) -> None:
        self.plan, self.comm, self.domain, self.grid = plan, comm, plan.domain, plan.domain.grid
        self.layout = layout = Layout(comm, plan.partition, self.grid.dimension)
        self.averager = Averager(self.grid, layout)
        source, moments = plan.problem.source, plan.problem.source_times
        self.source = source_on(source, self.averager, plan.time.interval, moments) if callable(source) else None
        terms = [NonlinearTerm(term.operator.build(layout), term.phi, term.weight) for term in plan.terms]
        self.operators = [term.operator for term in terms]
        acting = [term for term in terms if term.operator.diagonal > 0]
        self.implicit, self.explicit = implicit_part(acting), explicit_part(acting)

    @staticmethod
    def fields(plan: Plan) -> int:
        """How many fields it takes, besides its operators' memory."""
        return int(plan.problem.source is not None)

    def initial_state(self, u: np.ndarray) -> State:
        """The state of a run that begins with these values."""
        volume, (low, high, total) = self.grid.cell_volume, self.layout.extremes(u)
        lower, upper = self.domain.enclose(low, high)
        return State(
            time=self.plan.time.interval[0], minimum=low, maximum=high, lower_bound=lower, upper_bound=upper,
            mass=total * volume, initial_mass=total * volume,
            data_norm=self.layout.distance(u, self.domain.equilibrium(0.0)) * volume,
            epsilon=default_epsilon(self.plan, lower, upper, self.source.survey if self.source else None),
        )  # fmt: skip

    def forcing(self, start: float, end: float, most_hidden: float = math.inf) -> Forcing:
        """What the source adds between two times; see `Source.over`."""
        return self.source.over(start, end, most_hidden) if self.source else NO_FORCING

    def reachable(self, state: State, forcing: Forcing = NO_FORCING) -> Range:
        """The values that u can take during a monotone step."""
        low, high = self.domain.enclose(state.minimum, state.maximum)
        return low + min(forcing.low, 0), high + max(forcing.high, 0)

    def cfl(self, state: State, forcing: Forcing = NO_FORCING) -> Cfl:
        """The CFL condition for a step from a state."""
        # φ^h is chosen within the a priori bounds, which are wider if an earlier step was not monotone.
        low = min(state.lower_bound, state.minimum) + min(forcing.low, 0)
        high = max(state.upper_bound, state.maximum) + max(forcing.high, 0)
        grown = default_epsilon(self.plan, *state.seen) if self.source and self.plan.time.epsilon is None else 0.0
        epsilon = max(state.epsilon, grown) or default_epsilon(self.plan, low, high) or math.inf
        terms = [replace(term, phi=term.phi.regularised(epsilon, low, high)) for term in self.explicit]
        rates = [(term.phi, term.weight * term.operator.diagonal) for term in terms]
        return Cfl(terms, step_limit(rates, *self.reachable(state, forcing)))

    def check_phi(self, state: State) -> None:
        """Refuse a φ that is not finite, continuous and nondecreasing on the range of a state."""
        for term in (*self.explicit, *self.implicit):
            term.phi.on(*self.reachable(state))

    def fastest_time(self, state: State) -> float:
        """The time in which the finest mode changes, going by φ's mean slope."""
        low, high = self.reachable(state)
        terms = (*self.explicit, *self.implicit)
        rate = sum(t.weight * t.operator.diagonal * (t.phi.at(high) - t.phi.at(low)) for t in terms)
        return (high - low) / rate if 0 < rate < math.inf else math.inf

    def warn_of_chords(self, state: State) -> None:
        """Warn if the chords of φ^h make it another function on the range of a state."""
        low, high = self.reachable(state)
        for used, term in zip((term.phi for term in self.cfl(state).terms), self.explicit):
            if 1e3 * used.resolution < high - low < 10 * used.chord:
                rise, true = (phi.at(high) - phi.at(low) for phi in (used, term.phi))
                if low <= 0 <= high and not used.resolution or abs(rise - true) > 0.1 * true:
                    notices.warn(
                        "at an output time the range of u is hardly larger than ε, over which explicit steps "
                        "replace φ by a chord. Lower time.epsilon, or use theta = 1."
                    )

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for operator in self.operators:
            operator.destroy()
