"""A forward Euler stage."""

import math

import numpy as np

from parpme.distributed.jit import NOTHING
from parpme.linalg.sweep import Sweep, Tally
from parpme.model.domain import Range
from parpme.model.phi.base import EPS, Phi
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.source import Forcing
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.stage import Outcome, Terms


class ExplicitStage:
    """u += Δt Σ weight · L[φ^h(u)] + ∫ f dt, in place. A single stencil does it in one pass."""

    def __init__(self, system: SemiDiscrete) -> None:
        self._layout, self._domain, terms = system.layout, system.domain, system.explicit
        self._sweep = terms[0].operator.sweep() if len(terms) == 1 and terms[0].operator.fuses else None
        self._values = self._layout.field()
        self._changes = [self._layout.field() for _ in terms if self._sweep is None]

    @staticmethod
    def fields(plan: Plan) -> int:
        """How many fields it takes."""
        terms = plan.explicit
        if len(terms) == 1 and terms[0].operator.kind.fuses:
            return int(terms[0].phi.closed_form is None)
        return len(terms) + bool(terms)

    def advance(
        self, u: np.ndarray, terms: Terms, dt: float, forcing: Forcing, before: Range, bounds: Range
    ) -> Outcome:
        """Take the step from values in the range `before`, and clip the result to the `bounds`."""
        # φ is measured from its value at an equilibrium. One within the range of u keeps the digits that matter.
        base = self._domain.equilibrium(min(max(0.0, before[0]), before[1]))
        if self._sweep:
            own = self._fused(self._sweep, u, terms, base, dt, forcing, bounds)
        else:
            own = self._by_products(u, terms, base, dt, forcing, bounds)
        depth, high = self._layout.comm.max(-own.low, own.high)
        total, outflow = self._layout.comm.sum(own.total, own.outflow)
        resolution = dt * sum(term.weight * term.operator.diagonal * term.phi.noise for term in terms)
        of_phi = EPS * dt * sum(term.weight * term.operator.diagonal * abs(term.phi.at(base)) for term in terms)
        return Outcome(
            low=max(-depth, bounds[0]), high=min(high, bounds[1]), total=total, outflow=outflow,
            overshoot=max(0.0, bounds[0] + depth, high - bounds[1]), rounding=64 * (of_phi + resolution),
            resolution=resolution,
        )  # fmt: skip

    def _fused(
        self, sweep: Sweep, u: np.ndarray, terms: Terms, base: float, dt: float, forcing: Forcing, bounds: Range
    ) -> Tally:
        phi, dt = terms[0].phi, dt * terms[0].weight
        level = phi.at(base)
        values = NOTHING if phi.closed_form else self._evaluate(phi, u, level)
        own = sweep.run(
            u, phi=phi, level=level, values=values, dt=dt, source=forcing.values, factor=forcing.factor, bounds=bounds
        )
        return own._replace(outflow=dt * own.outflow)

    def _by_products(
        self, u: np.ndarray, terms: Terms, base: float, dt: float, forcing: Forcing, bounds: Range
    ) -> Tally:
        low, high, total, outflow = math.inf, -math.inf, 0.0, 0.0
        for term, change in zip(terms, self._changes):
            values = self._evaluate(term.phi, u, term.phi.at(base))
            term.operator.apply(values, change)
            outflow += dt * term.weight * term.operator.outflow(values)
        for cells in self._layout.chunks():
            piece = u[cells]
            for term, change in zip(terms, self._changes):
                piece += dt * term.weight * change[cells]
            if forcing.factor:
                piece += forcing.factor * forcing.values[cells]
            low, high = min(low, piece.min()), max(high, piece.max())
            total += piece.clip(*bounds, out=piece).sum()
        return Tally(low, high, total, outflow)

    def _evaluate(self, phi: Phi, u: np.ndarray, level: float) -> np.ndarray:
        with self._layout.comm.sharing_errors():
            for cells in self._layout.chunks():
                np.subtract(phi(u[cells]), level, out=self._values[cells])
        return self._values
