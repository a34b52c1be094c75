"""A nonlinearity of which only values are known."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from parpme.discretisation.integration import Function, evaluate
from parpme.errors import InputError
from parpme.helptext import brief
from parpme.model.formula import limits_of_series
from parpme.model.phi.base import Elementwise, Phi
from parpme.model.phi.sampled import Sampled


@brief
@dataclass(frozen=True, eq=False)
class General(Phi):
    """A formula or Python function. It is only evaluated on the range that u can take.

    It remembers what it has found out, so each run makes its own.
    """

    expression: Function | None
    """None only in a subclass that has its values from elsewhere."""

    def __post_init__(self) -> None:
        for name in ("on", "regularised"):
            vars(self)[name] = functools.lru_cache(maxsize=4)(getattr(self, name))

    def unchecked(self, u: np.ndarray) -> np.ndarray:
        assert self.expression is not None
        return evaluate(self.expression, [u])

    def __call__(self, u: np.ndarray) -> np.ndarray:
        values = self.unchecked(u)
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"φ({u[~finite].flat[0]:g}) is not finite, and u can take that value. "
                "Define φ there; for negative u, write for example sign(u)*abs(u)^m."
                + limits_of_series(self.expression),
                "phi",
            )
        return values

    def on(self, low: float, high: float) -> Phi:
        return Sampled.checked(self, low, high)

    def regularised(self, epsilon: float, low: float, high: float) -> Phi:
        whole = self.on(low, high)
        steepest = whole.lipschitz(low, high)
        plain = _Bounded(self, low, high, whole)
        if not steepest:
            return plain
        count = math.ceil((high - low) / epsilon)

        def interpolant(u: np.ndarray) -> np.ndarray:
            place = (u - low) * (count / (high - low))
            piece = np.clip(np.floor(place), 0, count - 1)
            start, end = (self(np.minimum(low + (high - low) * (k / count), high)) for k in (piece, piece + 1))
            return start + (end - start) * (place - piece)

        chords = _Bounded(interpolant, low, high, whole, epsilon)
        return chords if steepest > 4 * chords.lipschitz(low, high) else plain


class _Bounded(Phi):
    """A function for explicit steps, which may be evaluated from `low` to `high`. It is rounded as `whole` is."""

    def __init__(self, function: Elementwise, low: float, high: float, whole: Phi, chord: float = 0.0) -> None:
        self._function, self._low, self._high = function, low, high
        self.noise, self.resolution, self.chord = whole.noise, whole.resolution, chord

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self._function(u)

    def lipschitz(self, low: float, high: float) -> float:
        # Near equilibrium, slopes would be lost to rounding.
        margin = max(1e-3 * (self._high - self._low), 1e4 * self.resolution)
        window = max(low - margin, self._low), min(high + margin, self._high)
        return Sampled(self._function, *window, self.resolution).lipschitz(*window)
