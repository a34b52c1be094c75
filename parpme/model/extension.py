"""How a problem gets further terms, and how case files, restarts and pictures learn of them."""

from collections.abc import Iterable, Iterator
from dataclasses import MISSING, Field, field, fields
from typing import Any


class ExtraTerm:
    """An entry of `Problem.terms`. It is a frozen dataclass, whose fields are its case keys."""

    def discretise(self, region: Any) -> Iterable[Any]:
        """What it adds to the equation on a `Region`: `LocalTerm`s, `Source`s, and `PlannedTerm`s for operators."""
        raise NotImplementedError


def function_of(*variables: str, default: Any = MISSING) -> Any:
    """A field that holds a number, a function of some of "u", "x" and "t", or a list of those.

    "x" stands for all coordinates. A case file gives a formula in them, and a restart notices if it has changed.
    """
    return field(default=default, metadata={"variables": variables})


def variables_of(key: Field) -> tuple[str, ...]:
    """The variables of a field; none if it holds no function."""
    return key.metadata.get("variables", ())


def functions_in(item: Any) -> Iterator[tuple[str, Any, tuple[str, ...]]]:
    """Of a wall or a term, all that may be a function: its key, its value and its variables."""
    for key in filter(variables_of, fields(item)):
        value = getattr(item, key.name)
        listed = {f"{key.name}.{k}": part for k, part in enumerate(value)} if isinstance(value, list | tuple) else None
        yield from ((name, part, variables_of(key)) for name, part in (listed or {key.name: value}).items())
