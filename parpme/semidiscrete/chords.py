"""The default width ε of the chords that stand in for an infinitely steep φ in explicit steps."""

import math

import numpy as np

from parpme.errors import InputError
from parpme.model.grid import length_at
from parpme.semidiscrete.plan import Plan
from parpme.semidiscrete.survey import Survey


def default_epsilon(plan: Plan, low: float, high: float, survey: Survey | None = None) -> float:
    """(h/L)^(3/2) times a range of u, widened by what the source will add.

    Data that are not constant have a scale of their own, which a source yet to come must not swamp. So for
    them only a thousandth of it counts, and ε grows later with the range.
    """
    grid = plan.problem.grid
    if plan.time.epsilon is not None:
        return length_at("time.epsilon", plan.time.epsilon, grid.h)
    size = high - low
    if survey and plan.explicit:
        added = sum(_driven(plan, *side) for side in zip((low, high), survey.swing, survey.peak))
        size += 1e-3 * added if size else added
    return size * max(grid.cells) ** -1.5


def driven_epsilon(plan: Plan, start: float, swing: float, duration: float) -> float:
    """The same for constant data, to which a `swing` is added evenly over a duration."""
    return _driven(plan, start, swing, swing / duration) * max(plan.problem.grid.cells) ** -1.5


def _driven(plan: Plan, start: float, swing: float, peak: float) -> float:
    """How far the source takes u from `start`: by its integral `swing`, unless diffusion balances its `peak` sooner."""
    if not swing:
        return 0.0
    cells = plan.problem.grid.cells
    quarter, spread = [max(cells) // 4] * len(cells), (math.pi / max(cells)) ** 2 / 2
    # About the decay rates of the slowest mode, by short jumps and by long ones.
    rates = [(t.phi, t.operator.weights.total * spread + t.operator.weights.beyond(quarter)) for t in plan.terms]
    for rise in swing * 2.0 ** np.arange(-40, 1):
        try:
            loss = sum(rate * (phi.at(start + rise) - phi.at(start)) for phi, rate in rates)
        except InputError:  # φ is not defined there, so u is not meant to get that far.
            break
        if abs(loss) >= abs(peak):
            break
    return abs(float(rise))
