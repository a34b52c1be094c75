"""What a run remembers of its search for a steady state."""

from enum import IntEnum
from typing import NamedTuple

from parpme.system.state import State


class Route(IntEnum):
    """What the steps must do on the way to the limit. Snapshots store the numbers."""

    UNDECIDED = 0
    """Nothing has yet given cause to ask."""
    FREE = 1
    """They may be of any length, until f rises."""
    FOLLOWED = 2
    """They must follow the path, as the limit may depend on it."""
    LOGISTIC = 3
    """They are free for good, although f rises."""


class Settling(NamedTuple):
    """The record of the steps towards a steady state."""

    settling_steps: int = 0
    """How many have been taken in a row."""
    settling_at: int = 0
    """The run's count of steps after the last of them."""
    last_change: float = 0.0
    """The L1 norm of what that changed."""
    path: int = int(Route.UNDECIDED)
    """Their `Route`."""
    horizon: float = 0.0
    """The length from which one of them can show that a part is steady."""
    futile_steps: int = 0
    """How many of them were lost to rounding, or only let u drift."""
    checked_change: float = 0.0
    """The largest change of a cell in the last of them whose count was a power of 2."""
    unstable_until: int = 0
    """If u is at an unstable equilibrium, the count up to which it is given the time to leave."""
    has_resting_parts: bool = False
    is_steady: bool = False


def settling(state: State) -> Settling:
    """A state's record of its search, unless other steps have been taken since."""
    record = state.recall(Settling)
    return record if record.settling_at == state.step and record.settling_steps else Settling()
