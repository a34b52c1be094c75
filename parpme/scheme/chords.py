"""The default width ε of the chords that stand in for an infinitely steep φ in explicit steps."""

import math

import numpy as np

from parpme.errors import InputError
from parpme.maths.grid import length_at
from parpme.scheme.plan import Plan
from parpme.scheme.survey import Survey


def default_epsilon(plan: Plan, low: float, high: float, survey: Survey | None) -> float:
    """(h/L)^(3/2) times the range that u is to have: that of the data, and what the source will add to it."""
    grid = plan.problem.grid
    if plan.time.epsilon is not None:
        return length_at("time.epsilon", plan.time.epsilon, grid.h)
    size = high - low
    if survey and plan.explicit:
        size += sum(_driven(plan, *side) for side in zip((low, high), survey.swing, survey.peak))
    return size * max(grid.cells) ** -1.5


def _driven(plan: Plan, start: float, swing: float, peak: float) -> float:
    """How far the source takes u from `start`: by its integral `swing`, unless diffusion balances its `peak` sooner."""
    if not swing:
        return 0.0
    cells = plan.problem.grid.cells
    quarter, spread = [max(cells) // 4] * len(cells), (math.pi / max(cells)) ** 2 / 2
    # About the decay rates of the slowest mode, by short jumps and by long ones.
    rates = [(group.phi, group.weights.total * spread + group.weights.beyond(quarter)) for group in plan.groups]
    for rise in swing * 2.0 ** np.arange(-40, 1):
        try:
            loss = sum(rate * (phi.at(start + rise) - phi.at(start)) for phi, rate in rates)
        except InputError:  # φ is not defined there, so u is not meant to get that far.
            break
        if abs(loss) >= abs(peak):
            break
    return abs(float(rise))
