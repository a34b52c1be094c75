"""The width ε of the chords that stand in for an infinitely steep φ in explicit steps."""

import math
from dataclasses import dataclass

import numpy as np

from parpme.data.survey import Survey
from parpme.errors import InputError
from parpme.model.grid import length_at
from parpme.model.region import Range
from parpme.model.settings import Time
from parpme.system.equation import Equation
from parpme.system.state import State
from parpme.terms.sources.total import Sources


@dataclass(frozen=True)
class ChordWidth:
    """How ε is chosen by default."""

    power: float = 1.5
    """It is (h/L) to this power, times a range of u: a compromise between the chords' error and the step's length."""
    foreseen: float = 1e-3
    """Data that are not constant have a scale of their own, which a source yet to come must not swamp. So for them
    only this share of it counts, and ε grows later with the range."""
    halvings: int = 40
    """Of a source's integral, in the search for the level at which diffusion balances it. They span 12 decades."""


WIDTH = ChordWidth()


class Chords:
    """Their width for an equation, unless `time.epsilon` gives it."""

    def __init__(self, equation: Equation, time: Time) -> None:
        self._equation, self._time, self._side = equation, time, max(equation.region.grid.cells)

    def for_range(self, values: Range, survey: Survey | None = None) -> float:
        """The width for a range of u, widened by what a source will add."""
        if self._time.epsilon is not None:
            return length_at("time.epsilon", self._time.epsilon, self._equation.region.grid.h)
        size = values[1] - values[0]
        if survey and self._equation.explicit:
            added = sum(self._driven(*side) for side in zip(values, survey.swing, survey.peak))
            size += WIDTH.foreseen * added if size else added
        return size * self._side**-WIDTH.power

    def first(self, values: Range, sources: Sources) -> float:
        """The width at a run's start. For constant data, what the walls' fluxes will add counts too. Collective."""
        epsilon = self.for_range(values, sources.survey)
        if epsilon or not (sources.is_concentrated and self._equation.explicit):
            return epsilon
        swing = sources.most_concentrated() / self._side  # Spread over the box, in place of the cells at the wall.
        start, end = self._time.interval
        return self._driven(values[0], swing, swing / (end - start)) * self._side**-WIDTH.power

    def width(self, state: State, values: Range, *, may_grow: bool) -> float:
        """The width for a step within some values, in a run whose range `may_grow`."""
        grown = self.for_range(state.seen) if may_grow and self._time.epsilon is None else 0.0
        return max(state.epsilon, grown) or self.for_range(values) or math.inf

    def _driven(self, start: float, swing: float, peak: float) -> float:
        """How far a source takes u from `start`: by its integral `swing`, unless diffusion balances its `peak`."""
        if not swing:
            return 0.0
        rates = [(term.phi, term.spec.slowest_rate) for term in self._equation.terms]
        for rise in swing * 2.0 ** np.arange(-WIDTH.halvings, 1):
            try:
                loss = sum(rate * (phi.at(start + rise) - phi.at(start)) for phi, rate in rates)
            except InputError:  # φ is not defined there, so u is not meant to get that far.
                break
            if abs(loss) >= abs(peak):
                break
        return abs(float(rise))
