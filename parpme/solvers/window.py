"""The range of u on which a stage evaluates a φ that is known only by its values.

In a long step a source or a flux takes ρ far beyond the solution, to where a formula may overflow or be
undefined. So φ is taken on a window round the values that u has had, and continued linearly. A solution
that stays within the window is that of the true φ.
"""

from collections.abc import Callable

from parpme.errors import InputError
from parpme.model.phi import General
from parpme.model.region import Range
from parpme.terms.operators.term import (
    Terms,
)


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

    def reach(start: float, bound: float, is_allowed: Callable[[float], bool]) -> float:
        # At least as far as a cell by itself would get.
        distance, margin = abs(bound - start), max(width, 2.0**-60 * abs(bound - start))
        try:
            while (
                margin < distance
                and margin + sum(c * abs(phi.at(_towards(start, bound, margin)) - phi.at(start)) for phi, c in phis)
                < distance
            ):
                margin *= 2
        except InputError:
            pass
        ends = (_towards(start, bound, min(margin, distance) / 2**k) for k in range(40))
        return next((end for end in ends if end == start or is_allowed(end)), start)

    if whole[0] >= known[0] - width and whole[1] <= known[1] + width and is_sound(*whole):
        return whole
    low = reach(known[0], whole[0], lambda end: is_sound(end, known[1]))
    return low, reach(known[1], whole[1], lambda end: is_sound(low, end))


def _towards(start: float, goal: float, distance: float) -> float:
    return min(start + distance, goal) if goal > start else max(start - distance, goal)
