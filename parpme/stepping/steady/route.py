"""Whether the steps must follow the path to the limit, and their error if so."""

from dataclasses import dataclass

import numpy as np

from parpme.solvers.stage import NEGLIGIBLE
from parpme.stepping.error_scale import SCALE
from parpme.stepping.history import History
from parpme.stepping.method import ErrorRecord
from parpme.stepping.plan import Plan
from parpme.stepping.steady.balance import SteadyEquation
from parpme.stepping.steady.lookahead import Lookahead
from parpme.stepping.steady.move import Move
from parpme.stepping.steady.pseudo_time import PseudoTime
from parpme.stepping.steady.settling import Route, settling
from parpme.system.system import System


@dataclass(frozen=True)
class RouteTuning:
    """How closely a path is followed. The numbers are what found the right limit in the tests."""

    first_step: float = 0.1
    """The first step over the shortest time scale. It has no estimate of its error."""
    closely: float = 0.1
    """The share of the default tolerance where f nowhere rises, as such a limit moves with every error on the way."""


ROUTE = RouteTuning()


@dataclass(frozen=True)
class RouteControl:
    """The control for the search of a plan. All is collective."""

    plan: Plan
    system: System
    equation: SteadyEquation
    pseudo_time: PseudoTime
    lookahead: Lookahead

    def route(self, u: np.ndarray, move: Move, horizon: float) -> Route:
        """The route for a move from the field u. It is settled as soon as there is any cause to ask."""
        system, state, may_grow = self.system, move.state, move.step.may_grow
        if (known := Route(settling(state).path)) != Route.UNDECIDED:
            return Route.FOLLOWED if known == Route.FREE and may_grow else known
        if self.lookahead.is_logistic(system.reachable(state), state.time):
            return Route.LOGISTIC
        if self.lookahead.may_trap:
            return Route.FOLLOWED
        with system.comm.sharing_errors():
            has_plateau = self.lookahead.has_plateau(move.seen)
        if not (has_plateau or system.local):
            return Route.UNDECIDED
        if may_grow or self.lookahead.depends_on_path(u, state, horizon, has_plateau=has_plateau):
            return Route.FOLLOWED
        return Route.FREE

    def error(self, history: History, move: Move) -> tuple[float, float]:
        """A move's error over what the tolerance allows, in the worst part; and the solution's size.

        A part that has begun to rise in all its cells, or to fall, goes on to the nearest steady state on that
        side. Monotone steps of any length end there too, so its error does not count.
        """
        mesh, parts, state, step = self.system.mesh, self.equation.parts, move.state, move.step
        if not (settling(state).settling_steps and history.gaps):
            rate = max(step.imex.slopes.growth, step.imex.slopes.decay) + 1 / self.pseudo_time.cell_time(state)
            return (step.dt * rate / ROUTE.first_step) ** 2, 0.0
        earlier, noise = history.now - history.past[0], move.outcome.residual + move.outcome.rounding
        rises, falls = (parts.sum(np.maximum(np.maximum(s * move.change, s * earlier), 0)) for s in (1, -1))
        if not parts.any(is_turning := np.minimum(rises, falls) > noise):
            return 0.0, 0.0

        errors = np.abs(move.change - move.growth * earlier) * move.growth / (1 + move.growth)  # Milne's device.
        levels = self.system.storage.levels(move.u)
        uneven = move.capacity * np.abs(levels - parts.mean(levels)[parts.labels])
        tolerance = self.plan.tolerance * (1.0 if self.plan.time.tolerance or step.may_grow else ROUTE.closely)
        shares = parts.sum(errors) / (tolerance * self._sizes(move, uneven) + noise + NEGLIGIBLE)
        return parts.most(shares, is_turning), mesh.norm(uneven)

    def _sizes(self, move: Move, uneven: np.ndarray) -> np.ndarray:
        """For each part, the most of how `uneven` it is, how far its pace takes it, and a share of its past size."""
        mesh, parts, step = self.system.mesh, self.equation.parts, move.step
        travelled = parts.sum(np.abs(move.change)) * (step.end - self.plan.time.interval[0]) / step.dt
        faded = mesh.total(SCALE.faded * move.state.recall(ErrorRecord).largest_norm) * parts.cells / mesh.population
        return np.maximum(np.maximum(parts.sum(uneven), travelled), faded)
