"""How a problem gets terms that are not built in."""

from collections.abc import Iterable
from typing import Any


class ExtraTerm:
    """An entry of `Problem.terms`. It is a frozen dataclass, whose fields are its case keys."""

    def discretise(self, region: Any) -> Iterable[Any]:
        """What it adds to the equation on a `Region`: `LocalTerm`s, and `PlannedTerm`s for operators."""
        raise NotImplementedError
