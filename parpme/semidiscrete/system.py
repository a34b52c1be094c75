"""The system of ordinary differential equations u' = Σ L_k[φ_k(u)] + f on a rank's block, and what bounds it."""

import copy
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from parpme import notices
from parpme.distributed.communicator import Communicator
from parpme.distributed.layout import Layout
from parpme.linalg.confined import Confined
from parpme.linalg.exchange import no_flows
from parpme.model.formula import Formula
from parpme.model.phi import Phi
from parpme.model.region import Range, Surroundings
from parpme.model.settings import STEP_TOLERANCE
from parpme.semidiscrete.averages import Averager
from parpme.semidiscrete.chords import default_epsilon, driven_epsilon
from parpme.semidiscrete.flux import Flux, has_flux
from parpme.semidiscrete.frozen import frozen_source, refuse_varying
from parpme.semidiscrete.plan import Plan, explicit_part, implicit_part
from parpme.semidiscrete.source import NO_FORCING, Forcing, source_on
from parpme.semidiscrete.state import State
from parpme.semidiscrete.thin_data import warn_of_thin_data
from parpme.semidiscrete.wall_watch import WallWatch, warn_of_idle_walls
from parpme.solvers.reaction import Reaction
from parpme.solvers.stage import NonlinearTerm, Terms, exchanges, surroundings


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
    source, flux, reaction, watch
        The source, the walls' flux and the reaction, if there are any; and how the walls' data change in time.
    """

    def __init__(self, plan: Plan, comm: Communicator) -> None:
        self.plan, self.comm, self.domain, self.grid = plan, comm, plan.domain, plan.domain.grid
        self.layout = layout = Layout(comm, plan.partition, self.grid.dimension).cut_to(self.domain)
        self._accuracy = 0.0
        self.averager = Averager(self.grid, layout)
        source, moments, interval = plan.problem.source, plan.problem.source_times, plan.time.interval
        reaction = plan.problem.reaction
        if plan.time.is_steady:
            refuse_varying(plan, layout, reaction and Reaction(reaction, layout))
            frozen, interval = source and frozen_source(source, self.grid, comm, interval[0]), (0.0, 1.0)
            source = source if isinstance(source, Formula) else frozen  # A formula has no t, and can be searched.
        self.source = source_on(source, self.averager, interval, moments) if callable(source) else None
        self.reaction = None if reaction is None else Reaction(reaction, layout)
        self.watch = WallWatch(plan, layout, self.reaction)
        warn_of_idle_walls(self.domain, layout)
        warn_of_thin_data(plan, layout, self.watch.times)
        self.flux = Flux(self.domain, layout, self.watch) if has_flux(self.domain) else None
        self._supply = None  # What the source and the flux add in a unit of time, if that is always the same.
        if self.flux and not self.flux.varies and not (self.source and self.source.varies):
            rate = self.source.over(0.0, 1.0) if self.source else NO_FORCING
            self._supply = self.flux.added_to(rate, 0.0, 1.0)
        with ExitStack() as stack:
            terms = []
            for term in plan.terms:
                terms.append(NonlinearTerm(term.operator.build(layout), term.phi, term.weight))
                stack.callback(terms[-1].operator.destroy)
            self.destroy = stack.pop_all().close
        self.operators = [term.operator for term in terms]
        self._acting = [term for term in terms if term.operator.diagonal > 0]
        self.implicit, self.explicit = implicit_part(self._acting), explicit_part(self._acting)

    @staticmethod
    def fields(plan: Plan) -> int:
        """How many fields it takes, besides its operators' memory."""
        return int(plan.problem.source is not None) + has_flux(plan.domain)

    @property
    def is_forced(self) -> bool:
        """Whether a source or a flux adds to u."""
        return bool(self.source or self.flux)

    @property
    def profile(self) -> np.ndarray | None:
        """The `values` of all its forcings, if they are always the same."""
        return self._supply.values if self._supply else self.source.profile if self.source else None

    def surroundings(self, t: float) -> Surroundings:
        """The values that u is in contact with at a time. Collective."""
        return self.domain.constant_surroundings if self.domain.is_plain else surroundings(self._acting, t)

    def exposure(self, t: float) -> float:
        """About how many cells follow the surroundings closely at a time. Collective."""
        pairs = zip(self._acting, exchanges(self._acting, t))
        return max(self.comm.sum(0.0, *(exchange.exposure(term.operator.diagonal) for term, exchange in pairs)))

    def initial_state(self, u: np.ndarray) -> State:
        """The state of a run that begins with these values."""
        volume, (low, high, total), start = self.grid.cell_volume, self.layout.extremes(u), self.plan.time.interval[0]
        lower, upper = self.surroundings(start).enclose(low, high)
        return State(
            time=start, minimum=low, maximum=high, lower_bound=lower, upper_bound=upper,
            mass=total * volume, initial_mass=total * volume,
            data_norm=self.layout.distance(u, self.surroundings(start).equilibrium(0.0)) * volume,
            epsilon=self._first_epsilon(lower, upper),
        )  # fmt: skip

    def _first_epsilon(self, low: float, high: float) -> float:
        """The walls' values to come count, and for constant data so does what a flux will add."""
        low, high = self.watch.values.enclose(low, high)
        survey = self.source.survey if self.source else None
        epsilon = default_epsilon(self.plan, low, high, survey)
        if epsilon or not (self.flux and self.explicit):
            return epsilon
        start, end = self.plan.time.interval
        supply = self._supply
        added = (end - start) * max(supply.low, supply.high, key=abs) if supply else self.flux.rough_total()
        # Spread over the box, in place of the cells at the wall.
        return driven_epsilon(self.plan, low, added / max(self.grid.cells), end - start)

    def loosened(self, accuracy: float, solver_tolerance: float | None = None) -> "SemiDiscrete":
        """This system, with forcings that need only a relative accuracy in t, and perhaps looser implicit steps.

        It shares all its parts with this one.
        """
        loose = copy.copy(self)
        loose._accuracy, loose.plan = accuracy, copy.copy(self.plan)
        loose.plan.solver = replace(self.plan.solver, tolerance=solver_tolerance or self.plan.solver_tolerance)
        return loose

    def forcing(self, start: float, end: float, most_hidden: float = math.inf) -> Forcing:
        """What the source and the flux add between two times; see `Source.over`."""
        if self._supply:
            return self._supply.times(end - start)
        forcing = self.source.over(start, end, most_hidden, self._accuracy) if self.source else NO_FORCING
        return self.flux.added_to(forcing, start, end) if self.flux and forcing.hidden <= most_hidden else forcing

    def reachable(self, state: State, forcing: Forcing = NO_FORCING) -> Range:
        """The values that u can take during a monotone step."""
        low, high = self.surroundings(state.time).enclose(state.minimum, state.maximum)
        return low + min(forcing.low, 0), high + max(forcing.high, 0)

    def potential(
        self, phi: Phi, u: np.ndarray, base: float, out: np.ndarray, within: Range | None = None
    ) -> np.ndarray:
        """Set a field to φ(u) - φ(base), and to 0 outside the domain, and return it. An error is postponed.

        u may first be clipped to lie `within` a range, on which φ has been checked.
        """
        layout = self.layout
        with self.comm.postponing_errors():
            level = phi.at(base)
            for cells in layout.chunks():
                values = layout.outside_as(base, u[cells], cells)
                np.subtract(phi(values.clip(*within) if within else values), level, out=out[cells])
        layout.blank(out, 0.0)
        return out

    def wall_rates(self, u: np.ndarray, state: State) -> np.ndarray:
        """The rate at which mass comes in through each wall. Collective."""
        base, rates = self.surroundings(state.time).equilibrium(state.minimum), no_flows()
        for term, exchange in zip(self._acting, exchanges(self._acting, state.time)):
            assert isinstance(term.operator, Confined)
            v = self.potential(term.phi, u, base, self.layout.field())
            rates += term.operator.act(exchange, term.phi, base, v, self.layout.field())
        return (
            np.array(self.comm.reduce(sums=rates.tolist())[1]) + (self.flux.rates(state.time) if self.flux else 0)
        ) * self.grid.cell_volume

    def cfl(self, state: State, forcing: Forcing = NO_FORCING, narrowing: float = 1.0) -> Cfl:
        """The CFL condition for a step from a state, with chords that are `narrowing` times narrower than usual."""
        # φ^h is chosen within the a priori bounds, which are wider if an earlier step was not monotone.
        low, high = self.reachable(state)
        if not self.reaction:  # With one, or with a flux, they may be far from any value that u takes.
            lower, upper = state.seen if self.flux else (state.lower_bound, state.upper_bound)
            low, high = min(lower, low), max(upper, high)
        low, high = low + min(forcing.low, 0), high + max(forcing.high, 0)
        grown = (
            default_epsilon(self.plan, *state.seen)
            if (self.is_forced or self.reaction) and self.plan.time.epsilon is None
            else 0.0
        )
        epsilon = max(state.epsilon, grown) or default_epsilon(self.plan, low, high) or math.inf
        if self.plan.adaptive and self.plan.time.epsilon is None:  # Like the steps, they shrink with the tolerance.
            narrowing *= math.sqrt(max(STEP_TOLERANCE / self.plan.tolerance, 1.0))
        terms = [replace(term, phi=term.phi.regularised(epsilon / narrowing, low, high)) for term in self.explicit]
        rates = [(term.phi, term.weight * term.operator.stiffness) for term in terms]
        return Cfl(terms, step_limit(rates, *self.reachable(state, forcing)))

    def check_phi(self, state: State) -> None:
        """Refuse a φ that is not finite, continuous and nondecreasing on the range of a state."""
        for term in (*self.explicit, *self.implicit):
            term.phi.on(*self.reachable(state))

    def fastest_time(self, state: State, forcing: Forcing = NO_FORCING) -> float:
        """The time in which the finest mode changes, going by φ's mean slope."""
        low, high = self.reachable(state, forcing)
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
