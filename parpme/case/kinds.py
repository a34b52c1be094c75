"""The terms and the walls that case files can name. Their modules must not start MPI, as pictures read stored cases."""

from collections.abc import Iterable
from dataclasses import MISSING, fields

from parpme.model.extension import ExtraTerm
from parpme.model.walls import Dirichlet, FluxLaw, Neumann, Outflow, Robin, Wall

TERMS: dict[str, type[ExtraTerm]] = {}
"""By the name of their table in a case file. One that is not listed can be used from Python only."""
WALL_KINDS: list[type[Wall]] = [Dirichlet, Neumann, Robin, FluxLaw, Outflow]
"""A wall in a case file is of the first kind that has its keys, and can read their formulas."""


def wall_keys() -> list[str]:
    """The keys of all kinds of wall."""
    return list(dict.fromkeys(field.name for kind in WALL_KINDS for field in fields(kind)))


def kinds_of_wall(table: Iterable[str]) -> list[type[Wall]]:
    """The kinds that have all the walls' keys in a table, and need no others."""
    keys = set(table) & set(wall_keys())
    return [
        kind
        for kind in WALL_KINDS
        if keys
        and {field.name for field in fields(kind) if field.default is MISSING}
        <= keys
        <= {field.name for field in fields(kind)}
    ]
