"""A number that is measured after each step."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from parpme.discretisation.integration import Function
from parpme.errors import InputError, under
from parpme.helptext import brief
from parpme.model.arguments import check_arguments, takes
from parpme.model.checks import is_one_line, number
from parpme.model.extension import function_of
from parpme.model.formula import Formula
from parpme.model.grid import AXES, Grid
from parpme.model.points import as_point, check_in_box
from parpme.model.problem import Problem
from parpme.model.settings import Time
from parpme.model.signal import Signal

MEASURES = ("at", "maximum", "minimum", "integral")
VARIABLES = ("quantities", "x", "t")
LONGEST_NAME = 100
_RUNS_IN_A_SPREADSHEET = re.compile(r';[\s"]*[=+@-]')
"""Where semicolons part the columns, what follows one begins a cell."""
Quantity = Function | str | None


def quantities_of(level: str) -> list[str]:
    """What formulas of monitors know of a cell, if the level has this name. That comes first."""
    return ["u", "phi"] if level == "u" else ["T", "u", "liquid", "material"]


@brief
@dataclass(frozen=True)
class Monitor:
    """A number that is measured after each step, into a column of the history. Give one of its first four keywords.

    Its functions are of (u) or of (u, x, ..., t). Each may also be a formula in u, phi, x, y, z and t, as text.
    With materials, T takes the place of u, and formulas know T, u, liquid and material.

    Parameters
    ----------
    name
        That of its column, and in the summary's "monitors" and "events".
    at
        A point, at which u is interpolated. On a wall it is the wall's own value.
    maximum, minimum, integral
        A function, of which that is taken over the cells.
    value
        With `at`: a function to take in place of u, such as "phi".
    above, below
        A level. The first time that the monitor is beyond it is an event, which is located within its step.
    stop
        End the run at the event, as finished.

    Examples
    --------
    >>> problem = pm.Problem(grid=pm.Grid(0, 1, 8, "reflect"), operator=pm.Laplacian(), initial=0.0, source=2.0)
    >>> monitors = [pm.Monitor("middle", at=0.5, above=3, stop=True), pm.Monitor("energy", integral="u^2")]
    >>> solution = pm.solve(problem, end=10, step=1, monitors=monitors)
    >>> print(round(solution.summary["events"]["middle"], 5), solution.history["energy"].round(4))
    1.5 [0. 4. 9.]
    """

    name: str
    at: Sequence[float] | None = None
    _: KW_ONLY
    maximum: Quantity = function_of(*VARIABLES, default=None)
    minimum: Quantity = function_of(*VARIABLES, default=None)
    integral: Quantity = function_of(*VARIABLES, default=None)
    value: Quantity = function_of(*VARIABLES, default=None)
    above: float | None = None
    below: float | None = None
    stop: bool = False

    def __post_init__(self) -> None:
        values, name = vars(self), self.name
        is_name = isinstance(name, str) and is_one_line(name) and 0 < len(name) <= LONGEST_NAME and name == name.strip()
        if not is_name or _RUNS_IN_A_SPREADSHEET.search(name):
            raise InputError(
                f"cannot use {name!r:.60}. Give one line of up to {LONGEST_NAME} characters, in quotes, with no space "
                "at its ends and no sign after a semicolon.",
                "name",
            )
        if len(given := [key for key in MEASURES if values[key] is not None]) != 1:
            cause = f"there is also '{given[0]}'" if given else f"the monitor {name!r} measures nothing"
            raise InputError(f"{cause}. Give one of: {', '.join(MEASURES)}.", given[1] if given else "")
        if self.at is not None:
            values["at"] = as_point(self.at)
        elif self.value is not None:
            raise InputError("this is what is taken at a point. Give `at`, or remove it.", "value")
        for key in (key for key in ("above", "below") if values[key] is not None):
            values[key] = number(key, values[key])
        if self.above is not None and self.below is not None:
            raise InputError("there is also `above`. A monitor has one level; add another monitor for this.", "below")
        if not isinstance(self.stop, bool):
            raise InputError(f"cannot use {self.stop!r:.60}. Write true or false.", "stop")
        if self.stop and self.level is None:
            raise InputError("there is no event to stop at. Give `above` or `below`, or remove this.", "stop")

    @property
    def measure(self) -> str:
        """Which of the `MEASURES` it takes."""
        return next(key for key in MEASURES if getattr(self, key) is not None)

    @property
    def key(self) -> str:
        """The case key of its function."""
        return "value" if self.at is not None else self.measure

    @property
    def function(self) -> Any:
        """What it measures; None for the level or the integral of u, which every step finds anyway."""
        if not isinstance(given := getattr(self, self.key), Formula):
            return given
        return None if given.text.strip() == ("u" if self.key == "integral" else given.variables[0]) else given

    @property
    def level(self) -> float | None:
        """The level of its event."""
        return self.below if self.above is None else self.above

    def signals(self, dimension: int) -> list[Signal]:
        """The series of t that its event depends on. Automatic steps follow them."""
        if self.level is None or not isinstance(self.function, Formula):
            return []
        return [Signal(self.key, call, dimension) for call in self.function.series_in("t", [*AXES[:dimension], "t"])]

    def excess(self, value: float) -> float:
        """How far a value is beyond the level; negative if it is short of it."""
        assert self.level is not None
        return self.level - value if self.above is None else value - self.level

    def on(self, grid: Grid, level: str) -> "Monitor":
        """The same, checked against a grid, with a formula for any text or number."""
        axes, given = list(AXES[: grid.dimension]), getattr(self, self.key)
        if self.at is not None:
            check_in_box("at", self.at, grid)
        if given is None or isinstance(given, Formula):
            return self
        if callable(given):
            check_arguments(self.key, given, ["u"] if takes(given, 1) else ["u", *axes, "t"])
            return self
        text = given if isinstance(given, str) else repr(number(self.key, given))
        with under(self.key):
            formula: Any = Formula(text, [*quantities_of(level), *axes, "t"])
        return replace(self, **{self.key: formula})


def checked_monitors(given: Any, problem: Problem, time: Time) -> tuple[Monitor, ...]:
    """The monitors of a case."""
    if not (isinstance(given, Sequence) and all(isinstance(monitor, Monitor) for monitor in given)):
        raise InputError(f"cannot use {given!r:.60}. Give a list of pm.Monitor.", "monitors")
    found: dict[str, Monitor] = {}
    for index, monitor in enumerate(given):
        with under(f"monitor.{index}"):
            if monitor.name in found:
                raise InputError(f"an earlier monitor is named {monitor.name!r} too. Rename one of them.", "name")
            if time.is_steady and monitor.level is not None:
                raise InputError(
                    "on the way to a steady state, time means nothing. Remove this, or give time.end a number.",
                    "below" if monitor.above is None else "above",
                )
            found[monitor.name] = monitor.on(problem.grid, problem.level_name)
    return tuple(found.values())


def chosen_monitors(wanted: Sequence[str] | str | None, names: Sequence[str], key: str) -> list[str]:
    """The monitors, of some names, that a user has asked for under a key; by default all."""
    chosen = [wanted] if isinstance(wanted, str) else list(wanted or names)
    for name in (name for name in chosen if name not in names):
        remedy = f"Use one of: {', '.join(names)}." if names else "Add a [[monitor]] to the case."
        raise InputError(f"there is no monitor {name!r}. {remedy}", key)
    return chosen
