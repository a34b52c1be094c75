"""A given function of x and t."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parpme.discretisation.integration import evaluate
from parpme.discretisation.weights.measure import point_text
from parpme.errors import InputError, under
from parpme.model.arguments import check_arguments, check_function_at_an_end, takes
from parpme.model.formula import Formula
from parpme.model.grid import AXES
from parpme.model.walls import Data


@dataclass(frozen=True)
class Signal:
    """A number, or a function of position and perhaps of t, under its case key. It may not be below `least`."""

    key: str
    given: Data
    dimension: int
    least: float = -np.inf

    def __post_init__(self) -> None:
        if not callable(self.given) or isinstance(self.given, Formula):
            return
        if self.dimension == 1 and not self._takes_time:
            check_function_at_an_end(self.key, self.given)
        else:
            check_arguments(self.key, self.given, [*AXES[: self.dimension], *["t"] * self._takes_time])

    @cached_property
    def _takes_time(self) -> bool:
        return callable(self.given) and not takes(self.given, self.dimension)

    @property
    def varies(self) -> bool:
        """Whether it may depend on t."""
        return "t" in self.given.uses if isinstance(self.given, Formula) else self._takes_time

    @property
    def is_uniform(self) -> bool:
        """Whether it is plainly the same at all points."""
        return self.given.uses <= {"t"} if isinstance(self.given, Formula) else not callable(self.given)

    @property
    def is_zero(self) -> bool:
        """Whether it is plainly 0."""
        return self.is_uniform and not self.varies and not self([np.zeros(1)] * self.dimension, 0.0)[0]

    def unchecked(self, points: Sequence[np.ndarray], t: float) -> np.ndarray:
        """The values at some points, finite or not."""
        if not callable(self.given) or not np.size(points[0]):
            return np.full(np.shape(points[0]), 0.0 if callable(self.given) else self.given)
        return evaluate(self.given, points, *[t] * self._takes_time)

    def __call__(self, points: Sequence[np.ndarray], t: float) -> np.ndarray:
        with under(self.key):
            values = self.unchecked(points, t)
            if (bad := ~(np.isfinite(values) & (values >= self.least))).any():
                at = point_text([x[bad][0] for x in points]) + f", t = {t:g}" * self.varies
                wanted = "a finite number" + " that is not negative" * (self.least == 0)
                raise InputError(f"the value at {at} is {values[bad][0]:g}. Make it {wanted} there.")
        return values
