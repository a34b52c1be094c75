"""The series and the fields that the formulas of a problem use."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from parpme.model.cell_field import CellField
from parpme.model.formula import Formula
from parpme.model.series import Interpolant


def series_in(item: Any) -> dict[str, Interpolant]:
    """The series of all formulas in a case, or in any part of one, by their names."""
    return {name: series for formula in _formulas_in(item) for name, series in formula.series.items()}


def fields_in(item: Any) -> dict[str, CellField]:
    """The same for fields."""
    return {name: field for formula in _formulas_in(item) for name, field in formula.fields.items()}


def _formulas_in(item: Any) -> Iterator[Formula]:
    if isinstance(item, Formula):
        yield item
    elif is_dataclass(item):
        yield from _formulas_in([getattr(item, field.name) for field in fields(item)])
    elif isinstance(item, Mapping | list | tuple):
        for part in item.values() if isinstance(item, Mapping) else item:
            yield from () if isinstance(part, float) else _formulas_in(part)
