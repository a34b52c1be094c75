"""Newton's law of cooling, as a wall law. It serves where the transfer is not between two values of φ."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parpme.model.signal import Flux, Signal, SignalOfU


@dataclass(frozen=True)
class Convection(SignalOfU):
    """transfer · (value - T)."""

    transfer: Signal = field(kw_only=True)
    value: Signal = field(kw_only=True)

    @staticmethod
    def between(transfer: Signal, value: Signal) -> "Convection":
        """The law of a Robin wall's data."""

        def flux(u: np.ndarray, *rest: np.ndarray) -> np.ndarray:
            return transfer.unchecked(rest[:-1], rest[-1]) * (value.unchecked(rest[:-1], rest[-1]) - u)  # type: ignore[arg-type]

        return Convection(transfer.key, flux, transfer.dimension, takes_time=True, transfer=transfer, value=value)

    @property
    def parts(self) -> Sequence[Signal]:
        return self.transfer, self.value

    @cached_property
    def varies(self) -> bool:
        return self.transfer.varies or self.value.varies

    @property
    def is_uniform(self) -> bool:
        return self.transfer.is_uniform and self.value.is_uniform

    @property
    def is_elementwise(self) -> bool:
        return True

    def on_links(self, points: Sequence[np.ndarray], t: float) -> Flux:
        transfer, value = self.transfer(points, t), self.value(points, t)
        return lambda u, some: transfer[some] * (value[some] - u)

    def of_u_at_times(self, u: np.ndarray, points: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
        return self.transfer.checked_at_times(points, times) * (self.value.checked_at_times(points, times) - u)
