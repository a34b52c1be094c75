"""The bounds on u that the terms give before a step is taken. Nothing here looks at a step's result.

Operators say which values u meets at the boundary and how they compress it, sources the least and the most that they
add to a cell, and local terms how far they can take a level of u. By the comparison principle nothing else can widen
the range. All ranges are those of levels, which `Storage` tells apart from u.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from parpme.errors import InputError
from parpme.model.region import Range
from parpme.terms.compression import Compression
from parpme.terms.local.total import LocalTerms
from parpme.terms.operators.term import Terms, boundary_range
from parpme.terms.sources.forcing import Forcing

LARGEST = 1e300
"""A bound beyond this counts as none."""
SIGNS = (-1, 1)


def hull(first: Range, second: Range) -> Range:
    """The least range that holds both."""
    return min(first[0], second[0]), max(first[1], second[1])


class Span(NamedTuple):
    """A step's times and its length, and what the sources add in it."""

    start: float
    end: float
    dt: float
    forcing: Forcing


class Bounds:
    """The bounds under some operator and local terms. The operators' `explicit` part may differ. All is collective."""

    def __init__(self, operators: Terms, local: LocalTerms, explicit: Terms = ()) -> None:
        self._operators, self._local, self._storage = operators, local, local.storage
        self._may_lag = any(term.operator.may_lag for term in explicit)
        self._explicit, self._implicit = Compression(explicit), Compression(operators)

    @property
    def may_compress(self) -> bool:
        """Whether the operators may take u beyond the values that it has and meets."""
        return bool(self._implicit)

    def with_boundary(self, values: Range, t: float) -> Range:
        """Where diffusion alone can take a range."""
        return boundary_range(self._operators, t).enclose(*values)

    def opened(self, values: Range, t: float) -> Range:
        """A range that has no width only if the operators leave u at rest."""
        return self._implicit.opened(values, t) if self._implicit else values

    def compression_rate(self, values: Range, t: float) -> float:
        """The most by which compression changes a cell in a unit of time."""
        return max(abs(self._implicit.extreme(level, t, sign)) for level in values for sign in SIGNS)

    def with_sources(self, values: Range, forcing: Forcing) -> Range:
        """Where the sources can take it at any moment of their step."""
        return self._moved(values, min(forcing.low, 0), max(forcing.high, 0))

    def _moved(self, values: Range, least: float, most: float) -> Range:
        """A range, after u has changed by something between two amounts."""
        return self._storage.moved(values[0], least, -1), self._storage.moved(values[1], most, 1)

    def explicit_stage(self, values: Range, span: Span, local_time: float, *, some_rest: bool = False) -> Range:
        """The end of a monotone forward Euler stage, in which the local terms act for some time.

        The values include the boundary's. Cells that lag or rest get only a part of what is added.
        """
        low, high = span.forcing.low, span.forcing.high
        if local_time:
            low += self._gain(self._local, values[0], local_time, span.start, -1)
            high += self._gain(self._local, values[1], local_time, span.start, 1)
        if self._explicit:
            low += self._gain(self._explicit, values[0], span.dt, span.start, -1)
            high += self._gain(self._explicit, values[1], span.dt, span.start, 1)
        ends = self._moved(values, low, high)
        return hull(ends, values) if self._may_lag or some_rest else ends

    def implicit_stage(self, rho: Range, known: Range, t: float, local_time: float, gamma: float = 0.0) -> Range:
        """The solutions of a stage, but for the boundary's values. f is searched from a `known` range on.

        The operators act for the time γ. It raises at a fault in f.
        """
        return self._implicit_ends(self._local.bound, rho, known, t, local_time, gamma)

    def _far_reach(self, values: Range, known: Range, t: float, local_time: float, gamma: float) -> Range:
        """The same for bounds that u may be far from. An end is infinite if it blows up, or f is undefined there."""
        return self._implicit_ends(self._bound_or_none, values, known, t, local_time, gamma)

    def _implicit_ends(
        self, bound: Callable[..., float], rho: Range, known: Range, t: float, local_time: float, gamma: float
    ) -> Range:
        reacts = bool(self._local and local_time)
        if not (reacts or self._implicit):
            return rho

        def end(start: float, sign: int) -> float:
            def right_side(level: float) -> float:
                return start + (self._gain(self._local, level, local_time, t, sign) if reacts else 0.0)

            inner = bound(known, start, local_time, t, sign) if reacts else start
            return self._implicit.implicit_end(inner, right_side, gamma, t, sign)

        low, high = map(end, rho, SIGNS)
        return min(low, high), max(low, high)

    def explicit_reach(self, values: Range, t: float, local_time: float) -> Range:
        """A range, and where forward Euler for the local terms takes its ends. That may be past a zero of f."""
        gains = (local_time * self._local.extreme(end, t, sign) for end, sign in zip(values, SIGNS))
        return hull(self._moved(values, *gains), values)

    def implicit_reach(self, values: Range, span: Span) -> Range:
        """A range, and where backward Euler for the sources and local terms takes it; infinity without a solution.

        Compression is left out: in a long step it has no bound, although the step has a solution.
        """
        rho = self._moved(values, span.forcing.low, span.forcing.high)
        ends = self.implicit_stage(rho, values, span.end, span.dt)
        return hull(ends, values) if math.isfinite(ends[1] - ends[0]) else (-math.inf, math.inf)

    def monotone_step(self, values: Range, span: Span, explicit_share: float, *, some_rest: bool) -> Range:
        """The end of an explicit stage and then an implicit one, which share the local terms' time."""
        values = self.with_boundary(values, span.start)
        rho = self.explicit_stage(values, span, explicit_share * span.dt)
        known = self.with_boundary(values, span.end)
        ends = self._far_reach(rho, known, span.end, (1 - explicit_share) * span.dt, span.dt)
        return self.with_boundary(hull(ends, values) if some_rest else ends, span.end)

    def any_step(self, values: Range, known: Range, span: Span) -> Range:
        """All that the terms can make of a range during a step, whatever the method."""
        return self._any_step(values, known, span, 2 * span.dt)

    def any_explicit_step(self, values: Range, known: Range, span: Span) -> Range:
        """The same for a step within the drift's CFL limit, which compression cannot take to infinity."""
        reach = self.any_step(values, known, span)
        if math.isfinite(reach[1] - reach[0]) or not self._implicit:
            return reach
        reach = self._any_step(values, known, span, 0.0)
        for t in (span.start, span.end):  # Two steps of forward Euler are ahead of one of second order.
            reach = self._moved(reach, *(self._gain(self._implicit, y, span.dt, t, s) for y, s in zip(reach, SIGNS)))
        return reach

    def _any_step(self, values: Range, known: Range, span: Span, gamma: float) -> Range:
        reach = self.with_boundary(self.with_sources(self.with_boundary(values, span.start), span.forcing), span.end)
        for t in sorted({span.end, span.start if self._local.varies or self._implicit else span.end}):
            # Backward Euler lags behind a decay, but over twice the time it is ahead.
            reach = hull(reach, self._far_reach(reach, hull(values, known), t, 2 * span.dt, gamma))
        return reach

    def any_step_then_implicit(self, values: Range, known: Range, span: Span) -> Range:
        """The same for a method whose right side keeps those bounds, and whose implicit stage goes on from there."""
        rho = self.any_step(values, known, span)
        return hull(rho, self._far_reach(rho, rho, span.end, span.dt, span.dt))

    @staticmethod
    def _gain(terms: LocalTerms | Compression, bound: float, duration: float, t: float, sign: int) -> float:
        try:
            gain = duration * terms.extreme(bound, t, sign) if abs(bound) < LARGEST else math.inf
        except InputError:
            gain = math.inf
        return gain if abs(gain) < LARGEST else sign * math.inf

    def _bound_or_none(self, known: Range, bound: float, duration: float, t: float, sign: int) -> float:
        try:
            found = self._local.bound(known, bound, duration, t, sign) if abs(bound) < LARGEST else math.inf
        except InputError:
            found = math.inf
        return found if abs(found) < LARGEST else sign * math.inf
