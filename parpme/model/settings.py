"""How to solve a problem. The fields are the keys of a case file's [time] and [solver]."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parpme.errors import InputError, choice
from parpme.model.checks import array, number
from parpme.model.grid import InH, length_at

MAX_STEPS = 10**10
STEP_TOLERANCE, SOLVER_TOLERANCE = 1e-3, 1e-8
"""The defaults, where no accuracy is asked for."""


@dataclass(frozen=True, kw_only=True)
class Time:
    """The time interval and how to cross it."""

    start: float | None = None
    end: float | str | None = None
    step: InH | str | None = None
    grid: Sequence[float] | np.ndarray | None = None
    theta: float = 1.0
    tolerance: float | None = None
    monotone: bool = True
    epsilon: InH | None = None
    method: str = "theta"
    accuracy: float | None = None
    error_estimate: bool | None = None

    def __post_init__(self) -> None:
        values = vars(self)
        if isinstance(self.end, str):
            values["end"] = choice("end", self.end, ["steady"])
        if self.grid is not None and self.is_steady:
            raise InputError("a steady state is found by steps of its own. Remove the grid of times.", "grid")
        if self.grid is not None:
            self._take_ends_from_grid()
        elif self.end is None:
            raise InputError('it is missing. Give the final time, "steady", or a grid of times.', "end")
        elif self.step is None or isinstance(self.step, str):
            values["step"] = choice("step", self.step or "auto", ["auto"])
        elif not callable(self.step):
            number("step", self.step, above=0)
        values["start"] = number("start", self.start or 0.0)
        if not self.is_steady:
            values["end"] = number("end", self.end, above=values["start"])
        number("theta", self.theta, least=0, most=1)
        values["method"] = str(self.method).strip().lower()
        if self.tolerance is not None:
            number("tolerance", self.tolerance, least=1e-12, most=1)
        if self.accuracy is not None:
            number("accuracy", self.accuracy, least=1e-10, most=0.5)
            for key in ("step", "grid", "tolerance"):
                if not (values[key] is None or isinstance(values[key], str)):
                    raise InputError("the accuracy sets the steps and their tolerance. Keep one of the two.", key)
        for key, kinds in (("monotone", bool), ("error_estimate", bool | None)):
            if not isinstance(values[key], kinds):
                raise InputError(f"cannot use {values[key]!r}. Write true or false.", key)

    def _take_ends_from_grid(self) -> None:
        times = np.atleast_1d(array("grid", self.grid, 1))
        if len(times) < 2 or (np.diff(times) <= 0).any():
            raise InputError("the times do not increase. Give two or more, in order.", "grid")
        if self.step is not None:
            raise InputError("there is also a grid of times. Keep one of the two.", "step")
        if self.start not in (None, times[0]):
            raise InputError(f"the grid starts at {times[0]:g}. Give that, or leave start out.", "start")
        if self.end is not None and number("end", self.end) > times[-1]:
            raise InputError(f"the grid ends at {times[-1]:g}. Extend it, or leave end out.", "end")
        vars(self).update(grid=tuple(times.tolist()), start=times[0], end=times[-1] if self.end is None else self.end)

    @property
    def interval(self) -> tuple[float, float]:
        """Start and end. A steady state lies at infinity."""
        assert self.start is not None and self.end is not None
        return self.start, math.inf if isinstance(self.end, str) else self.end

    @property
    def is_steady(self) -> bool:
        """Whether the steady state is wanted."""
        return self.end == "steady"

    def fixed_step(self, h: float) -> float | None:
        """The uniform step, if one was given."""
        if self.step is None or isinstance(self.step, str):
            return None
        step = length_at("time.step", self.step, h)
        self.check_count(step, "time.step")
        return step

    def check_count(self, step: float, key: str, remedy: str = "Use a longer step.") -> None:
        """Refuse a step so short that the run would never end."""
        start, end = self.interval
        if not end - start <= MAX_STEPS * step or start + step / 4 == start:
            raise InputError(
                f"steps of {step:.3g} would number over {MAX_STEPS:.0e}, or be lost to rounding. {remedy}", key
            )


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How exactly to solve implicit steps, and how to apply operators."""

    tolerance: float | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            number("tolerance", self.tolerance, above=0, most=0.5)
        vars(self)["backend"] = str(self.backend).strip().lower()
