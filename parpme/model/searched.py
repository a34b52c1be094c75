"""Formulas as functions that can be searched: in space for narrow features, and in time for brief ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parpme import notices
from parpme.discretisation.integration import Function
from parpme.model.formula import Formula
from parpme.model.grid import AXES
from parpme.model.intervals import enclose

Box = tuple[Sequence[float], Sequence[float]]
"""Its lower and its upper corner."""
Rule = Sequence[tuple[float, float]]
"""Times, each with a weight."""

BRIEF = 1e-2
"""The share of a run below which a feature is left to the search. Automatic steps meet the longer ones."""
MOST_STRETCHES = 2**15
"""The most stretches of time that are searched at once."""
_BRANCHES = 8
"""The parts into which a stretch is cut. More than two save calls, which cost more than their values do."""


@dataclass(frozen=True)
class Searched:
    """A formula as a `Searchable` function of space: the sum of its values at some times, each with a weight.

    One that is known to be smooth is not searched again. Variables before the coordinates have the values `first`.
    """

    formula: Formula
    rule: Rule = ((0.0, 1.0),)
    is_smooth: bool = False
    first: Sequence[float] = ()
    broadcasts = True

    def __call__(self, *points: np.ndarray) -> Any:
        if len(self.rule) == 1 and self.rule[0][1] == 1:
            return self.formula(*self.first, *points, self.rule[0][0])
        return sum(weight * self.formula(*self.first, *points, t) for t, weight in self.rule)

    @property
    def sketch(self) -> "Searched":
        """The same with the sketches of its fields."""
        return replace(self, formula=self.formula.sketch)

    def _with_times(self, ends: Sequence[np.ndarray]) -> list[Any]:
        """The ends of some boxes, and the times along a further, last axis."""
        return [*self.first, *(np.asarray(end)[..., None] for end in ends), np.array([t for t, _ in self.rule])]

    def roughness(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray], *, jumps: bool = True) -> np.ndarray:
        result = np.zeros((len(lows), *np.broadcast_shapes(*map(np.shape, lows))))
        if self.is_smooth:
            return result
        found = enclose(self.formula, self._with_times(lows), self._with_times(highs), counts_switches=jumps)[0]
        for axis, name in enumerate(AXES[: len(lows)]):
            if name in found.rough:
                with np.errstate(over="ignore"):
                    result[axis] = (found.rough[name] * [weight for _, weight in self.rule]).sum(axis=-1)
        return result

    def switches(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray]) -> np.ndarray:
        shape, found = np.broadcast_shapes(*map(np.shape, lows)), [np.zeros(np.shape(lows[0]))]
        for gap in enclose(self.formula, self._with_times(lows), self._with_times(highs))[1].switches.values():
            signs = np.atleast_1d(1.0 * (gap.low >= 0) - (gap.high < 0))
            found.extend(np.moveaxis(signs, -1, 0))
        return np.array([np.broadcast_to(signs, shape) for signs in found[1:]]).reshape(-1, *shape)


def is_smooth(formula: Formula, lows: Sequence[Any], highs: Sequence[Any], least: float) -> bool:
    """Whether a formula has no more than the `least` roughness in space, in some boxes of space and time."""
    rough = enclose(formula, lows, highs)[0].rough
    return all(np.all(rough[name] <= least) for name in AXES if name in rough)


def searched(function: Function) -> Function:
    """A function of space; if it is a formula, one that can be searched."""
    return Searched(function) if isinstance(function, Formula) else function


def has_gates(formula: Formula) -> bool:
    """Whether something in it that depends on t may switch."""
    everywhere = np.full(len(formula.variables), 1e300)
    return any(np.any(gate.low < gate.high) for gate in enclose(formula, list(-everywhere), list(everywhere))[1].gates)


def sketched(function: Function) -> Function:
    """A function for looks all over the box, which then read no more of its fields."""
    return function.sketch if isinstance(function, Formula | Searched) else function


def breakpoints(key: str, formula: Formula, box: Box, span: tuple[float, float]) -> np.ndarray:
    """The times at which a formula jumps, and those that cut its brief pulses into parts that samples can follow.

    They are found from the range of each of its gates over the `box` of the other variables, so a pulse shows however
    narrow it is in space, and whatever is added to it.
    """
    if "t" not in formula.uses:
        return np.zeros(0)

    def gates(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Indexed [low or high, gate, stretch]."""
        met = enclose(formula, [*box[0], starts], [*box[1], ends])[1].gates
        sides = [gate.low for gate in met], [gate.high for gate in met]
        return np.array([[np.broadcast_to(end, len(starts)) for end in side] for side in sides])

    starts, ends = np.array(span[:1], dtype=float), np.array(span[1:], dtype=float)
    if not (whole := gates(starts, ends)).size:
        return np.zeros(0)
    found, length = [np.zeros(0)], span[1] - span[0]
    with np.errstate(all="ignore"):
        ranges = whole[1] - whole[0]  # A gate with a pole has no range to go by, and is left to the samples.
        while len(starts):
            (low, high), first, last = gates(starts, ends), gates(starts, starts), gates(ends, ends)
            gaps = np.maximum(high - np.minimum(first[1], last[1]), np.maximum(first[0], last[0]) - low)
            change = np.nan_to_num(gaps / ranges, posinf=0).max(axis=0)
            is_abrupt, widths = change > 0.25, ends - starts
            is_instant = widths <= np.maximum(np.nextafter(starts, np.inf) - starts, 1e-30 * length)
            is_part = ~is_abrupt & (change > 1e-9) & (widths < BRIEF * length)
            found += [ends[is_abrupt & is_instant], starts[is_part], ends[is_part]]
            if (split := is_abrupt & ~is_instant).sum() > MOST_STRETCHES:
                notices.warn(
                    f"{key} switches too often for all its pulses to be found, so brief ones may be missed. "
                    "Give its mean over them, or solve shorter stretches of time."
                )
                break
            cuts = np.linspace(starts[split], ends[split], _BRANCHES + 1)
            starts, ends = (side[cuts[:-1] < cuts[1:]] for side in (cuts[:-1], cuts[1:]))
    times = np.unique(np.concatenate(found))
    times = times[np.diff(times, prepend=-np.inf) > 64 * np.spacing(np.abs(times))]
    return times[(times > span[0]) & (times < span[1])]
