"""The range of u on which a stage evaluates a φ that is known only by its values.

In a long step a source or a flux takes ρ far beyond the solution, to where a formula may overflow or be
undefined. So φ is taken on a window round the values that u has had, and continued linearly. A solution
that stays within the window is that of the true φ.
"""

from collections.abc import Callable

import numpy as np

from parpme.discretisation.roots import ladder
from parpme.errors import InputError
from parpme.model.phi import General
from parpme.model.region import Range
from parpme.terms.operators.term import Terms

FINEST_START = 60
"""A window of no width starts to grow from so many halvings of the way to the bounds, which is below its rounding."""
RETREATS = 40
"""An end at which φ is undefined is taken halfway back so often, which leaves it some thousand roundings."""


def widened(terms: Terms, gamma: float, known: Range, bounds: Range) -> Range:
    """A window from the `known` range towards a stage's `bounds`: by its own width, or as far as φ is defined."""
    phis = [(term.phi, gamma * term.rate) for term in terms if isinstance(term.phi, General)]
    whole, width = (min(known[0], bounds[0]), max(known[1], bounds[1])), known[1] - known[0]
    if not phis:
        return whole

    def is_sound(low: float, high: float) -> bool:
        try:
            return all(phi.on(low, high) for phi, _ in phis)
        except InputError:
            return False

    def falls_short(start: float, end: float, bound: float) -> bool:
        """Whether a cell by itself would get beyond an end."""
        try:
            return abs(end - start) + sum(c * abs(phi.at(end) - phi.at(start)) for phi, c in phis) < abs(bound - start)
        except InputError:
            return False

    def end_towards(start: float, bound: float, is_allowed: Callable[[float], bool]) -> float:
        rungs = ladder(start, bound - start, FINEST_START + 1).clip(*whole)[-2:0:-1]
        least = float(np.clip(bound, start - width, start + width))
        outwards = [least] * bool(width) + [end for end in rungs.tolist() if abs(end - start) > width]
        far = next((end for end in outwards if not falls_short(start, end, bound)), bound)
        inwards = [far, *ladder(start, far - start, RETREATS)[1:].tolist()]
        return next(end for end in inwards if end == start or is_allowed(end))

    if whole[0] >= known[0] - width and whole[1] <= known[1] + width and is_sound(*whole):
        return whole
    low = end_towards(known[0], whole[0], lambda end: is_sound(end, known[1]))
    return low, end_towards(known[1], whole[1], lambda end: is_sound(low, end))
