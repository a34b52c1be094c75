"""Turn the labels of a segmented scan or a drawing into values."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from parpme.errors import InputError
from parpme.io.arrays import Index, StoredArray, require_real

_COLOUR, _WHOLE = re.compile(r"#[0-9a-f]{6}"), re.compile(r"-?[0-9]+")


def colour_text(code: int) -> str:
    """The usual name of the colour 0xRRGGBB."""
    return f"#{code:06x}"


@dataclass(frozen=True)
class Labels:
    """Whole numbers or colours 0xRRGGBB, rising, and the value of each. Without `values` these are 1, and others 0."""

    codes: tuple[int, ...]
    values: tuple[float, ...] | None
    are_colours: bool

    @staticmethod
    def of(given: Any) -> "Labels":
        """The labels that a user has given: one, a list, or a table of their values."""
        if isinstance(given, Labels):
            return given
        items = list(given) if isinstance(given, Mapping | list | tuple | set | range | np.ndarray) else [given]
        texts = [str(item).strip().lower() if isinstance(item, str | Integral) else "" for item in items]
        are_colours = all(map(_COLOUR.fullmatch, texts))
        if not texts or not (are_colours or all(map(_WHOLE.fullmatch, texts))):
            raise InputError(f'cannot use {given!r:.60}. Give whole numbers, or else colours as "#ff0000".', "labels")
        codes = [int(text[1:], 16) if are_colours else int(text) for text in texts]
        if len(set(codes)) < len(codes):
            raise InputError("a label stands twice. Remove one.", "labels")
        if not isinstance(given, Mapping):
            return Labels(tuple(sorted(codes)), None, are_colours)
        for label, value in given.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"the label {label} has the value {value!r:.40}. Give a finite number.", "labels")
        codes, values = zip(*sorted(zip(codes, map(float, given.values()))))  # type: ignore[assignment]
        return Labels(tuple(codes), values, are_colours)

    def as_given(self) -> list[int | str] | dict[str, float]:
        """As a case file has them."""
        names: list[int | str] = [colour_text(code) if self.are_colours else code for code in self.codes]
        return names if self.values is None else dict(zip(map(str, names), self.values))

    def applied_to(self, array: StoredArray) -> StoredArray:
        """An array of labels, as one of their values. What is missing stays so."""
        require_real(array.dtype)
        codes = np.array(self.codes)

        def read(index: Index) -> np.ndarray:
            stored = array.read(index)
            labels = np.asarray(np.ma.getdata(stored), float)
            is_missing = np.ma.getmaskarray(stored) | np.isnan(labels)
            places = codes.searchsorted(labels).clip(max=len(codes) - 1)
            is_listed = codes[places] == labels
            if (bad := ~is_missing & (labels != labels.round())).any():
                raise InputError(f"it holds {labels[bad][0]:g}, which is no label. Remove the key.", "labels")
            if self.values is None:
                return np.ma.masked_array(is_listed.astype(float), is_missing)
            if (bad := ~is_missing & ~is_listed).any():
                label = int(labels[bad][0])
                name = colour_text(label) if self.are_colours else label
                raise InputError(f"it holds the label {name}, which has no value. Give it one.", "labels")
            return np.ma.masked_array(np.take(self.values, places), is_missing)

        return replace(array, dtype=np.dtype(float), read=read, description=f"{array.description}, as labels")
