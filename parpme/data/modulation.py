"""The factor by which an operator varies in time. The operator itself is built once."""

import functools

import numpy as np

from parpme.data.step_means import StepEnd, mean_over
from parpme.model.signal import Signal

LEAST = 1e-100
"""Stands for 0, so that stages may divide by it."""
LOOKS = 17
"""Times in a step at which the factor is taken for its largest. Automatic steps keep it nearly straight."""


class Modulation:
    """A `signal` of t alone, over the `scale` with which its operator is built."""

    def __init__(self, signal: Signal, scale: float) -> None:
        self.signal, self._scale, self._anywhere = signal, scale, [np.zeros(1)] * signal.dimension
        self._at = functools.lru_cache(maxsize=4)(self._value)  # A step asks many times for its two ends.

    def __call__(self, t: float) -> float:
        return self._at(t, t.start if isinstance(t, StepEnd) else None)

    def _value(self, t: float, start: float | None) -> float:
        values = mean_over(t, self._values, 1) if isinstance(t, StepEnd) else self.signal(self._anywhere, t)
        return max(float(values[0]) / self._scale, LEAST)

    def _values(self, times: np.ndarray) -> np.ndarray:
        return self.signal.checked_at_times(self._anywhere, times)

    def most(self, start: float, end: float) -> float:
        """About its largest value between two times."""
        return max(float(self._values(np.linspace(start, end, LOOKS)).max()) / self._scale, LEAST)
