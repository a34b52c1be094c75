"""A material, as users describe it."""

import numbers
import os
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parpme.errors import InputError, under
from parpme.helptext import brief
from parpme.model.arguments import is_of_temperature
from parpme.model.checks import is_one_line, number
from parpme.model.fields import StoredField
from parpme.model.formula import Formula
from parpme.model.grid import AXES
from parpme.model.materials.curve import HeatCurve
from parpme.model.materials.properties import Polyline
from parpme.model.series import Interpolant

CURVED = ("capacity", "conductivity")
"""The properties that may depend on T."""
PROPERTIES = (*CURVED, "latent")


@brief
@dataclass(frozen=True, eq=False)
class Material:
    """A material that stores and conducts heat, and may melt. Temperatures may be in kelvin or in Celsius.

    Parameters
    ----------
    name
        For messages.
    where
        Its place: a function of (x, ...) that returns booleans, a formula as text, or a mask as an array or a
        `FieldFile`. The first material that matches counts. By default it has all the rest.
    capacity
        The heat for each unit of volume and of temperature, which is the density times the specific heat. It is a
        number, a function of T, a `Series` of T, a formula as text, or a pair of those for the solid and the liquid.
        Or it depends on the place alone: a function of (x, ...), an array, or a `FieldFile`.
    conductivity
        In the same forms.
    latent
        The heat of melting for each unit of volume. It may depend on the place.
    melting
        The melting point, or the solidus and the liquidus, between which the liquid share rises linearly.

    Examples
    --------
    A wall of two layers, which have the resistances 1/3 and 1.

    >>> brick = pm.Material("brick", where="x < 1", capacity=2, conductivity=3)
    >>> cork = pm.Material("cork", capacity=1, conductivity=1)
    >>> walls = pm.Domain(x_lower=pm.Dirichlet(16), x_upper=pm.Dirichlet(0))
    >>> problem = pm.Problem(grid=pm.Grid(0, 2, 4), domain=walls, materials=[brick, cork], initial=0)
    >>> print(pm.solve(problem, end="steady").gather("T").round(3))
    [15. 13.  9.  3.]
    """

    name: str = ""
    _: KW_ONLY
    where: Any = None
    capacity: Any
    conductivity: Any
    latent: Any = None
    melting: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and is_one_line(self.name)):
            raise InputError(f"cannot use {self.name!r:.60}. Give one line of text, in quotes.", "name")
        values = vars(self)
        values["melting"] = self._checked_melting()
        for key in PROPERTIES:
            with under(key):
                values[key] = None if key == "latent" and self.latent is None else self._checked(key, values[key])
        if self.has_latent_heat and self.melting is None:
            raise InputError(f"it is missing, and {self.title} has a latent heat. Give its melting point.", "melting")

    @property
    def title(self) -> str:
        """How messages call it."""
        return repr(self.name) if self.name else "this material"

    @property
    def melting_range(self) -> tuple[float, ...]:
        """The solidus and the liquidus; nothing if it does not melt."""
        return () if self.melting is None else tuple(np.broadcast_to(self.melting, 2).tolist())

    @property
    def has_latent_heat(self) -> bool:
        """Whether it may have any."""
        return self.latent is not None and not (isinstance(self.latent, float) and not self.latent)

    def of_place(self, key: str) -> Any:
        """A property that depends on the place; else None."""
        given = getattr(self, key)
        return given if _is_of_place(given) else None

    def data(self) -> Iterator[tuple[str, Any, str]]:
        """All that may be a function, an array or a file: its key, its value, and "x" or "u" for what it takes."""
        yield "where", self.where, "x"
        for key in PROPERTIES:
            given = getattr(self, key)
            parts = {f"{key}.{k}": part for k, part in enumerate(given)} if isinstance(given, tuple) else {key: given}
            yield from ((name, part, "x" if _is_of_place(part) else "u") for name, part in parts.items())

    @cached_property
    def curve(self) -> HeatCurve:
        """Its properties against T. One that depends on the place is 1 here."""
        lines = []
        for key in CURVED:
            given = 1.0 if self.of_place(key) is not None else getattr(self, key)
            with under(key):
                lines.append([Polyline.of(part) for part in (given if isinstance(given, tuple) else [given])])
        curve = HeatCurve.of(lines[0], lines[1], self.melting_range)
        for key in (key for key in CURVED if np.isnan(getattr(curve, key)).all()):
            raise InputError(f"that of {self.title} is not positive at any temperature. Make it so.", key)
        return curve

    def _checked_melting(self) -> float | tuple[float, float] | None:
        given = self.melting
        if not isinstance(given, list | tuple | np.ndarray):
            return None if given is None else number("melting", given)
        if len(given) != 2:
            raise InputError(f"there are {len(given)} values. Give the melting point, or two.", "melting")
        solidus, liquidus = (number("melting", end) for end in given)
        if solidus > liquidus:
            raise InputError(
                f"the solidus of {self.title}, {solidus:g}, is above its liquidus, {liquidus:g}. Give the lower first.",
                "melting",
            )
        return solidus, liquidus

    def _checked(self, key: str, given: Any) -> Any:
        """A property in the form in which it is kept."""
        if not isinstance(given, list | tuple):
            return self._checked_part(key, given)
        if key not in CURVED or len(given) != 2:
            wanted = "Give one, or two for the solid and the liquid" if key in CURVED else "Give one"
            raise InputError(f"there are {len(given)} values. {wanted}. A table in T is a series.")
        if self.melting is None:
            raise InputError(
                f"this is a pair for the solid and the liquid, but {self.title} has no melting point. Give it one."
            )
        parts = tuple(self._checked_part(key, part) for part in given)
        if any(map(_is_of_place, parts)):
            raise InputError("a pair cannot depend on the place. Give each layer a material of its own.")
        return parts

    def _checked_part(self, key: str, given: Any) -> Any:
        given = Formula(given, ["T", *AXES]) if isinstance(given, str) else given
        if isinstance(given, Formula):
            if "T" in given.uses and len(given.uses) > 1:
                raise InputError("this depends on both T and the place. Give each layer a material of its own.")
            given = given.of(["T"]) if "T" in given.uses else given if given.uses else float(given())
        if isinstance(given, numbers.Real):
            if (value := number("", given)) < 0 or (key in CURVED and not value):
                raise InputError(f"that of {self.title} is {value:g}. Give a positive number.")
            return value
        if not (callable(given) or isinstance(given, np.ndarray | StoredField | os.PathLike)):
            raise InputError(f"cannot use {given!r:.60}. Give a number, a function of T or of x, or an array.")
        if not _is_of_place(given) and key not in CURVED:
            raise InputError("this cannot depend on T. Give a melting range, or add the heat to a capacity in T.")
        return given


def field_names(materials: Sequence[Material]) -> list[str]:
    """The names of what a run with some materials stores of each cell, besides u."""
    melts = any(material.melting is not None for material in materials)
    return ["T"] * bool(materials) + ["liquid"] * melts + ["material"] * (len(materials) > 1)


def _is_of_place(given: Any) -> bool:
    if isinstance(given, Formula):
        return "T" not in given.uses
    if callable(given):
        return not (isinstance(given, Interpolant) or is_of_temperature(given))
    return isinstance(given, np.ndarray | StoredField | os.PathLike)
