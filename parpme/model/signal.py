"""A given function of x and t, whether it came as a number, a formula or a Python function."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from parpme.discretisation.integration import Function, broadcasting, evaluate
from parpme.discretisation.weights.measure import point_text
from parpme.errors import InputError, under
from parpme.model import captured, searched
from parpme.model.arguments import check_arguments, check_function_at_an_end, takes
from parpme.model.formula import Formula, limits_of_series
from parpme.model.grid import AXES
from parpme.model.kinks import SeriesCall, calls_of_formula, calls_of_function
from parpme.model.searched import Box, Rule, Searched
from parpme.model.series import Interpolant
from parpme.model.walls import Data


@dataclass(frozen=True)
class Signal:
    """A number, or a function of position and perhaps of t, under its case key. It may not be below `least`.

    A series is one of t. Unless `takes_time` says whether a function is called with t, its arguments tell,
    and their names are checked.
    """

    key: str
    given: Data
    dimension: int
    least: float = -np.inf
    takes_time: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.given, Interpolant):
            vars(self)["given"] = Formula("given(t)", [*AXES[: self.dimension], "t"], {"given": self.given})
        if not callable(self.given) or self._formula or self.takes_time is not None:
            return
        if self.dimension == 1 and not self._is_timed:
            check_function_at_an_end(self.key, self.given)
        else:
            check_arguments(self.key, self.given, [*AXES[: self.dimension], *["t"] * self._is_timed])

    @property
    def _formula(self) -> Formula | None:
        return self.given if isinstance(self.given, Formula) else None

    @property
    def _before_time(self) -> int:
        """How many arguments come before t."""
        return self.dimension

    @cached_property
    def _is_timed(self) -> bool:
        if self.takes_time is not None:
            return self.takes_time
        return callable(self.given) and not takes(self.given, self.dimension)

    # What is known of it

    @cached_property
    def varies(self) -> bool:
        """Whether it may depend on t. A Python function that never reads its t does not."""
        if self._formula:
            return "t" in self._formula.uses
        return self._is_timed and not captured.ignores(self.given, self._before_time)

    @property
    def is_fixed(self) -> bool:
        """Whether its first values serve for a whole run.

        Those of a Python function with an argument t never do: between steps, a program may change what it captures.
        """
        return not (self.varies if self._formula else self._is_timed)

    @property
    def is_uniform(self) -> bool:
        """Whether it is plainly the same at all points."""
        return not self._formula.uses & {*AXES, "r"} if self._formula else not callable(self.given)

    @property
    def is_zero(self) -> bool:
        """Whether it is plainly 0."""
        return self.is_uniform and not self.varies and not self([np.zeros(1)] * self.dimension, 0.0)[0]

    @property
    def is_searchable(self) -> bool:
        """Whether a search finds its features in x and t, however narrow. Otherwise it can only be sampled."""
        return self._formula is not None

    @cached_property
    def factors(self) -> "tuple[Function, Signal] | None":
        """g and F, if it varies and is plainly a product g(t) F(x). g takes arrays."""
        found = self._formula.separate("t") if self._formula and self.varies else None
        return (found[0], replace(self, given=found[1], takes_time=False)) if found else None

    @property
    def summands(self) -> "list[Signal]":
        """Signals whose sum it is. A sum with series is split into products, which take many rows at little cost."""
        if not (self._formula and self._formula.series and self.varies and not self.factors):
            return [self]
        return [replace(self, given=part) for part in self._formula.summands("t")]

    @property
    def has_fields(self) -> bool:
        """Whether it jumps at the faces of the cells."""
        return bool(self._formula and self._formula.fields)

    @cached_property
    def may_switch_by_cell(self) -> bool:
        """Whether it may jump in time in whole cells, each at a time of its own, as `t > onset` does for a field."""
        return self._formula is not None and self.has_fields and searched.has_gates(self._formula)

    @cached_property
    def sketch(self) -> Self:
        """The same for looks all over the box, which then read no more of its fields."""
        return replace(self, given=self._formula.sketch) if self._formula and self.has_fields else self

    def kinks(self, points: Sequence[np.ndarray], span: tuple[float, float]) -> np.ndarray:
        """If it calls series of t at some points, the times at which it meets their rows, and the ends of the span."""
        return np.unique(np.concatenate([np.zeros(0), *(call.kinks() for call in self._series_calls(points, span))]))

    def check_series(self, points: Sequence[np.ndarray], span: tuple[float, float]) -> None:
        """Refuse a span in which it needs values, at some points, that its series lack."""
        for call in self._series_calls(points, span):
            call.warn_of_other_units(self.key)
            times = call.times_beyond()
            if self._formula and len(times):  # Another factor may mask them.
                times = times[np.isnan(self.sketch.at_times(points, times)).any(axis=1)]
            if len(times):
                t = times[np.abs(call.argument(times) - call.series.points.mean()).argmax()]
                first, last = call.series.points[[0, -1]]
                remedy = f"To keep its last value, give it an argument such as min(t, {last:.12g})."
                if call.argument(t) < first:
                    remedy = f"To begin at its first row, give it an argument such as t + {first:.12g}."
                raise InputError(
                    f"{call.name} runs {call.series.extent}, but at t = {t:.12g} the run needs its value at "
                    f"{float(call.argument(t)):.12g}. Extend the table, or shorten the run. {remedy}",
                    self.key,
                )

    def _series_calls(self, points: Sequence[np.ndarray], span: tuple[float, float]) -> Iterable[SeriesCall]:
        if not (self.varies and span[1] < math.inf):
            return ()
        if self._formula:
            return calls_of_formula(self._formula, span)
        return calls_of_function(lambda t: self.unchecked(points, t), span)

    def breakpoints(self, box: Box, span: tuple[float, float]) -> np.ndarray:
        """The times at which it is known to jump somewhere in a box, and those that cut its brief pulses into parts."""
        return searched.breakpoints(self.key, self._formula, box, span) if self._formula else np.zeros(0)

    def is_smooth(self, lows: Sequence[Any], highs: Sequence[Any], least: float) -> bool:
        """Whether it is known to have no more than the `least` roughness in space, in some boxes of space and time."""
        return self._formula is not None and searched.is_smooth(self._formula, lows, highs, least)

    # Its values

    def __call__(self, points: Sequence[np.ndarray], t: float) -> np.ndarray:
        with under(self.key):
            values = self.unchecked(points, t)
            if (bad := ~(np.isfinite(values) & (values >= self.least))).any():
                at = point_text([x[bad][0] for x in points]) + f", t = {t:g}" * self.varies
                wanted = "a finite number" + " that is not negative" * (self.least == 0)
                raise InputError(
                    f"the value at {at} is {values[bad][0]:g}. Make it {wanted} there." + limits_of_series(self.given)
                )
        return values

    def unchecked(self, points: Sequence[np.ndarray], t: float) -> np.ndarray:
        """The values at some points, finite or not."""
        if not callable(self.given) or not np.size(points[0]):
            return np.full(np.shape(points[0]), 0.0 if callable(self.given) else self.given)
        return evaluate(self.given, self._arguments(points), *[t] * self._is_timed)

    def at_times(self, points: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
        """The values [time, point] at a list of points, finite or not."""
        shape = len(times), len(points[0])
        if self._formula:
            return np.broadcast_to(self._formula(*self._arguments(points), times[:, None]), shape)
        return np.reshape([self.unchecked(points, t) for t in times.tolist()], shape)

    def checked_at_times(self, points: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
        """The same, and they must be valid."""
        with under(self.key):
            values = self.at_times(points, times)
        for t in times[~(np.isfinite(values) & (values >= self.least)).all(axis=1)].tolist():
            self(points, t)
        return values

    def _arguments(self, points: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """The arguments before t."""
        return points

    def at(self, t: float) -> Function:
        """Its values at a time, finite or not, as a function of space."""
        return self.summed([(t, 1.0)])

    def summed(self, rule: Rule, *, is_smooth: bool = False) -> Function:
        """Σ weight · its values at t, over the pairs of a rule. One that `is_smooth` is not searched in space."""
        if self._formula:
            return Searched(self._formula, rule, is_smooth)
        if len(rule) == 1 and rule[0][1] == 1:
            return broadcasting(lambda *x: self.unchecked(x, rule[0][0]))
        return broadcasting(lambda *x: sum(weight * self.unchecked(x, t) for t, weight in rule))

    def profiles(self, times: Sequence[float]) -> list[Function]:
        """Functions of space that show what it is like at some times."""
        return [self.at(t) for t in (times if self.varies else times[:1])]


class SignalOfT(Signal):
    """A function of t alone, as a signal that is the same everywhere."""

    @staticmethod
    def of(key: str, given: Data, dimension: int, least: float = -np.inf) -> Signal:
        """The signal of a number, a formula in t, a series or a Python function."""
        kind = SignalOfT if callable(given) and not isinstance(given, Formula | Interpolant) else Signal
        given = given.of([*AXES[:dimension], "t"]) if isinstance(given, Formula) else given
        return kind(key, given, dimension, least, takes_time=callable(given))

    @property
    def _before_time(self) -> int:
        return 0

    @property
    def is_uniform(self) -> bool:
        return True

    def unchecked(self, points: Sequence[np.ndarray], t: float) -> np.ndarray:
        return np.full(np.shape(points[0]), self.given(t), dtype=float)  # type: ignore[operator]


Flux = Callable[[np.ndarray, np.ndarray | slice], np.ndarray]
"""A wall law, for values of u on some of its links, which are given by their places."""
_LEVELS = (0.37, -0.61, 297.0, 1.3e6)
"""Values of u of both signs and all sizes, at which no usual function has a zero."""


class SignalOfU(Signal):
    """How a function f(u, x, ..., t) depends on x and t. That shows at almost any u, so a few values of u serve."""

    @staticmethod
    def of(key: str, function: Function, dimension: int) -> "SignalOfU":
        """The signal of such a function, or of one of u alone."""
        return SignalOfU(key, function, dimension, takes_time=not takes(function, 1))

    def __post_init__(self) -> None:
        """A series is one of u."""

    @property
    def function(self) -> Function:
        """f itself."""
        assert callable(self.given)
        return self.given

    @property
    def parts(self) -> Sequence[Signal]:
        """The given functions that it is made of."""
        return [self]

    @property
    def is_elementwise(self) -> bool:
        """Whether it is known to treat each value by itself."""
        return self.is_searchable

    def on_links(self, points: Sequence[np.ndarray], t: float) -> Flux:
        """It at a time, on the links that meet a wall at some points."""
        return lambda u, some: self.of_u(u, [x[some] for x in points], t)

    def of_u(self, u: np.ndarray, points: Sequence[np.ndarray], t: float) -> np.ndarray:
        """Its values for some u at some points, finite or not. The function may change u in place."""
        if self._formula:  # Walls ask many times in a step, for few values.
            return self._formula(u, *points, t)
        with under(self.key):
            return (
                evaluate(self.function, [u.copy(), *points], t)
                if self.takes_time
                else evaluate(self.function, [u.copy()])
            )

    def of_u_at_times(self, u: np.ndarray, points: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
        """The same [time, point]."""
        if self._formula:
            return np.broadcast_to(self._formula(u, *points, times[:, None]), (len(times), len(u)))
        return np.array([self.of_u(u, points, t) for t in times.tolist()])

    @property
    def _before_time(self) -> int:
        return self.dimension + 1

    @property
    def is_uniform(self) -> bool:
        return not self.takes_time or super().is_uniform

    def breakpoints(self, box: Box, span: tuple[float, float]) -> np.ndarray:
        return super().breakpoints(([-math.inf, *box[0]], [math.inf, *box[1]]), span)

    def _arguments(self, points: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        return [np.resize(_LEVELS, np.shape(points[0])), *points]

    def profiles(self, times: Sequence[float]) -> list[Function]:
        times = times if self.varies else times[:1]
        return [self._at_level(u, t) for t, u in zip([times[0], *times], itertools.cycle(_LEVELS[::2]))]

    def _at_level(self, u: float, t: float) -> Function:
        if self._formula:
            return Searched(self._formula, [(t, 1.0)], first=[u])
        return lambda *x: self.of_u(np.full(x[0].shape, u), x, t)
