"""The conditions on a domain's walls."""

import numbers
from dataclasses import dataclass, fields
from typing import Any

from parpme.discretisation.integration import Function
from parpme.model.checks import number

Data = float | Function
"""A number, or a function of (x, ...) or of (x, ..., t)."""


@dataclass(frozen=True)
class Wall:
    """A condition on a wall. Its fields are data, and its case keys."""

    def __post_init__(self) -> None:
        for field in fields(self):
            vars(self)[field.name] = as_data(field.name, getattr(self, field.name))


@dataclass(frozen=True)
class Dirichlet(Wall):
    """u = `value` on the wall. Nonlocal operators see that value everywhere outside.

    The value is a number, or a function of (x, ...) or of (x, ..., t).
    """

    value: Data = 0.0


@dataclass(frozen=True)
class Neumann(Wall):
    """The amount `flux` of u enters for each unit of area and time; 0 insulates.

    The flux is a number, or a function of (x, ...) or of (x, ..., t).
    """

    flux: Data = 0.0


@dataclass(frozen=True)
class Robin(Wall):
    """The entering flux is `transfer` · (φ(`value`) - φ(u)), as in Newton's law of cooling.

    Each is a number, or a function of (x, ...) or of (x, ..., t).
    """

    transfer: Data
    value: Data = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.transfer, numbers.Real):
            number("transfer", self.transfer, least=0)


def as_data(key: str, value: Any) -> Data:
    """A function unchanged, and anything else as a finite float."""
    return value if callable(value) else number(key, value)
