"""What a run remembers of how its steps were chosen."""

import sys
from typing import NamedTuple


class Attempt(NamedTuple):
    """The attempt at an accuracy that is under way, and what has changed when the run was resumed."""

    accuracy: float = 0.0
    tolerance: float = 0.0
    """The tolerance of the steps, if it was chosen for an `accuracy`."""
    attempts: int = 0
    """How many attempts at that came before this one. A rehearsal counts as one."""
    kept_until: float = -sys.float_info.max
    """Where it was last resumed with other settings for its steps. No further attempt replaces what came before."""
    has_changed_method: bool = False
    """Whether it was resumed with another method or θ."""
    has_changed_steps: bool = False
    """Whether it went on with other steps or another tolerance, so that their errors are not alike."""
