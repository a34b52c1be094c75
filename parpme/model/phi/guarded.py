"""A user's function that may raise errors outside an interval, as SciPy's `interp1d` does."""

import sys

import numpy as np

from parpme.discretisation.integration import Function, evaluate
from parpme.errors import InputError
from parpme.model.phi.base import Elementwise

_OUT_OF_RANGE = (ValueError, ArithmeticError, LookupError, AssertionError, RuntimeError)


class Guarded:
    """Gives the function's values, with NaN where it would raise an error.

    At the first error the ends of its interval are found, by bisection from a value that u takes. They are
    found to the last bit, so they do not depend on that value.
    """

    def __init__(self, function: Function) -> None:
        self._function = function
        self._interval: tuple[float, float] | None = None

    def for_range(self, low: float, high: float) -> Elementwise:
        """The guarded function, for a run in which u takes the values of a range."""
        return lambda u: self._values(u, (low / 2 + high / 2, low, high))

    def _values(self, u: np.ndarray, seeds: tuple[float, ...]) -> np.ndarray:
        low, high = self._interval or (-np.inf, np.inf)
        values, inside = np.full(u.shape, np.nan), (u >= low) & (u <= high)
        try:
            if inside.any():
                values[inside] = evaluate(self._function, [u[inside]])
        except InputError as error:
            error.key = error.key or "phi"
            raise
        except _OUT_OF_RANGE as error:
            seed = next((seed for seed in seeds if not self.error_at(seed)), None)
            if self._interval or seed is None:
                cause = self.error_at(seeds[0]) or f"{error!r:.200}"
                raise InputError(
                    f"D raised {cause}. Make it a function of NumPy arrays that is defined wherever u can be.", "phi"
                ) from error
            self._interval = self._end(seed, -sys.float_info.max), self._end(seed, sys.float_info.max)
            return self._values(u, seeds)
        return values

    def error_at(self, u: float) -> str:
        """The error that the function raises at a point, if any."""
        try:
            evaluate(self._function, [np.full(2, u)])
        except _OUT_OF_RANGE as error:
            return f"{error!r:.200}"
        return ""

    def _end(self, inside: float, outside: float) -> float:
        good, bad = _rank(inside), _rank(outside)
        while abs(bad - good) > 1:
            middle = (good + bad) // 2
            good, bad = (good, middle) if self.error_at(_number(middle)) else (middle, bad)
        return _number(good)


def _rank(u: float) -> int:
    """The place of a floating-point number among all of them."""
    return int(np.float64(abs(u)).view(np.int64)) * (-1 if u < 0 else 1)


def _number(rank: int) -> float:
    return float(np.int64(abs(rank)).view(np.float64)) * (-1 if rank < 0 else 1)
