"""What operators without symmetry can do to a level y of u: they add c φ(y), for their compression c."""

import functools
import math
from collections.abc import Callable

import numpy as np

from parpme.errors import InputError
from parpme.model.region import Range
from parpme.terms.operators.term import Terms

RUNGS = (1.001, 1.03, 1.125, 1.5, 2, 4, 16, 2**8, 2**16, 2**32)
"""The multiples of forward Euler's gain at which a bound is sought. They are few, as each may take a pass over the
cells for a reaction, and a bound need not be tight."""
OPENING = 0.01
"""A range of u is no narrower than this share of what compression does to it in a step at the CFL limit. Any width
shows that u is not at rest, and a small one stays where φ is defined."""


class Compression:
    """The compression of some terms; false if none has any. It only ever widens a bound, and all is collective."""

    def __init__(self, terms: Terms) -> None:
        self._terms = [term for term in terms if term.operator.may_compress(term.phi)]
        self._ranges = functools.lru_cache(maxsize=2)(self._ranges_at)

    def __bool__(self) -> bool:
        return bool(self._terms)

    def _ranges_at(self, t: float) -> list[Range]:
        found = []
        for term in self._terms:
            field = term.operator.boundary_terms(t, term.phi).compression
            field = np.zeros(0) if field is None else field
            depth, high = term.operator.mesh.comm.max(-field.min(initial=0), field.max(initial=0))
            found.append((-depth, high))
        return found

    def extreme(self, level: float, t: float, sign: int) -> float:
        """The most that it adds to a level in a unit of time; or, with sign -1, the least."""
        pairs = zip(self._terms, self._ranges(t))
        return sign * sum(term.weight * max(sign * c * term.phi.at(level) for c in ends) for term, ends in pairs)

    def opened(self, values: Range, t: float) -> Range:
        """A range, widened if it is so narrow as to suggest that u is at rest, though compression moves it."""
        low, high = values
        for term, ends in zip(self._terms, self._ranges(t)):
            flux = term.phi.at(values[1])
            size = math.copysign(values[1] or flux, flux) * OPENING / term.operator.diagonal
            low = min(low, *(values[1] + c * size for c in ends))
            high = max(high, *(values[0] + c * size for c in ends))
        return low, high

    def implicit_end(
        self, inner: float, right_side: Callable[[float], float], gamma: float, t: float, sign: int
    ) -> float:
        """A bound y = ρ(y) + γ c φ(y) for an implicit stage with such a `right_side`; or infinity.

        Without compression it would be the `inner` one.
        """
        try:
            gain = gamma * self.extreme(inner, t, sign) if self and gamma and math.isfinite(inner) else 0.0
        except InputError:  # A bound may lie far beyond u, where φ overflows.
            return sign * math.inf
        if not gain:
            return inner

        def holds(level: float) -> bool:
            try:
                return sign * (right_side(level) + gamma * self.extreme(level, t, sign)) <= sign * level
            except InputError:  # φ or f is not defined there.
                return False

        # As a rule φ(0) = 0, and a bound that comes towards 0 then stops there.
        levels = [inner + gain * rung for rung in RUNGS] + [0.0] * (sign * inner < 0)
        return next(filter(holds, sorted(levels, key=lambda level: sign * level)), sign * math.inf)
