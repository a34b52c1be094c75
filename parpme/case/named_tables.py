"""The tables [series.NAME] and [field.NAME] of a case, whose names its formulas can use."""

import inspect
import keyword
from collections.abc import Container, Iterator, Mapping
from typing import Any

from parpme.case.document import Document
from parpme.errors import InputError, under
from parpme.io.series import Series
from parpme.model.formula import RESERVED, parameter_name

SERIES_KEYS = tuple(inspect.signature(Series).parameters)


def check_name(name: str) -> None:
    """Refuse one that formulas cannot use."""
    if name in RESERVED or not name.isidentifier() or (keyword.iskeyword(name) and name != "lambda"):
        raise InputError("formulas cannot use this name. Choose another.", name)


def named_tables(document: Document, kind: str, taken: Container[str]) -> Iterator[tuple[str, Any]]:
    """The tables of a kind, by their names as formulas read them. Some are `taken`, in any letter case."""
    tables = document.get(kind, {})
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"each {kind} needs a name. Head its table as [{kind}.rain].", kind)
    for written, table in tables.items():
        with under(kind):
            if (name := parameter_name(written)) in RESERVED:
                raise InputError(
                    "formulas cannot use this name in any letter case: it is theirs. Choose another.", written
                )
            check_name(name)
            if name == "phi":
                raise InputError("monitors know φ by this name. Choose another.", written)
            if name in taken:
                raise InputError("a parameter, a series or a field has this name already. Rename one of them.", written)
        yield name, table


def check_origins(series: Mapping[str, Series], given: Container[str]) -> None:
    """Refuse series with dates whose t = 0 is not the same moment, unless that was `given` for each."""
    starts = {name: table.start for name, table in series.items() if table.start is not None}
    for name in (name for name in starts if name not in given and len(set(starts.values())) > 1):
        raise InputError(
            "t = 0 would be its first date, and another series counts from another. Give each the date of t = 0.",
            f"series.{name}.origin",
        )
