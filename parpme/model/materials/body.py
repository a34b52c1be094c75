"""The materials of a problem on its grid: which lies where, and the conductivity that the operators are built with."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from parpme import notices
from parpme.discretisation.integration import Function, broadcasting, evaluate
from parpme.discretisation.thin import evenly
from parpme.discretisation.weights.measure import point_text
from parpme.errors import InputError, under
from parpme.model.cell_field import CellField
from parpme.model.exact import ExactSolution
from parpme.model.field_forms import as_field
from parpme.model.fields import values_at
from parpme.model.formula import Formula
from parpme.model.grid import AXES, Grid
from parpme.model.materials.curve import HeatCurve
from parpme.model.materials.material import PROPERTIES, Material, field_names
from parpme.model.searched import sketched

NONE = -1
"""The number of the material where there is none."""
SAMPLES, PICKS = 512, 5
"""The points at which a function tells the usual temperatures; and for cell values, the cells along each axis."""


class Body:
    """Some materials on a grid. A run's `usual` temperatures sway only its speed, and may be left to be sampled.

    Attributes
    ----------
    places
        For each material, a function that is 1 where it may lie; None if that is everywhere.
    factors
        By the key of a property, for each material, the function of the place that it is; or None.
    """

    def __init__(self, materials: Sequence[Material], grid: Grid, usual: tuple[float, float] = (0.0, 0.0)) -> None:
        self.materials, self.grid, self.usual = materials, grid, usual
        self.places = [self._function(index, "where", material.where) for index, material in enumerate(materials)]
        self.factors = {
            key: [self._function(index, key, material.of_place(key)) for index, material in enumerate(materials)]
            for key in PROPERTIES
        }

    def _function(self, index: int, name: str, given: Any) -> Function | None:
        key, axes = f"material.{index}.{name}", list(AXES[: self.grid.dimension])
        if given is None:
            return None
        if isinstance(given, str | Formula):
            with under(key):
                return Formula(given, axes) if isinstance(given, str) else given.of(axes)
        if callable(field := as_field(key, given, self.grid.box)):
            return field
        alias = key.replace(".", "_")
        return Formula(alias, axes, {alias: CellField(key, field, self.grid)})

    @cached_property
    def curves(self) -> list[HeatCurve]:
        """The heat curves of the materials."""
        found = []
        for index, material in enumerate(self.materials):
            with under(f"material.{index}"):
                found.append(material.curve)
        return found

    @cached_property
    def turning_points(self) -> list[np.ndarray]:
        """The `corners` of each curve."""
        return [curve.corners(material.has_latent_heat) for curve, material in zip(self.curves, self.materials)]

    @property
    def fields(self) -> float:
        """How many a run takes for it: the materials' numbers, the factors, ρ - ū, and what a snapshot adds."""
        return 0.5 + sum(map(self.varies_in_place, ("capacity", "latent"))) + 1 + len(field_names(self.materials))

    def varies_in_place(self, key: str) -> bool:
        """Whether a property does so within some material."""
        return any(function is not None for function in self.factors[key])

    def numbers(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Which material lies at each of some points, which broadcast."""
        found = np.full(np.broadcast(*points).shape, NONE, dtype=np.int32)
        for index, place in enumerate(self.places):
            with under(f"material.{index}.where"):
                values = np.ones(found.shape) if place is None else evaluate(place, points)
                given = self.materials[index].where
                if not (isinstance(given, str) or callable(given)):  # A mask, in which all but 0 counts.
                    values = np.abs(np.nan_to_num(values)) > (0.5 if getattr(given, "resample", False) else 0)
                if (bad := (values != 0) & (values != 1) & (found == NONE)).any():
                    at = point_text([np.broadcast_to(x, bad.shape)[bad][0] for x in points])
                    raise InputError(
                        f"at {at} this is {values[bad][0]:g}, and not true or false. Write a condition, as x < 1."
                    )
            found[(values != 0) & (found == NONE)] = index
        return found

    def factor(self, key: str, numbers: np.ndarray, points: Sequence[np.ndarray]) -> np.ndarray:
        """How a property depends on the place, at some points with these materials; 1 where it does not."""
        values = np.ones(numbers.shape)
        for index, function in enumerate(self.factors[key]):
            if function is not None and (own := numbers == index).any():
                with under(f"material.{index}.{key}"):
                    values[own] = evaluate(function, [np.broadcast_to(x, own.shape)[own] for x in points])
        return values

    # Conduction

    @cached_property
    def references(self) -> np.ndarray:
        """For each material, the conductivity κ by which its Kirchhoff potential is divided: about its usual one."""
        ranges = (curve.on(curve.filled("conductivity"), *self.usual) for curve in self.curves)
        return np.array([k[0] * np.sqrt(k.min() / k[0] * (k.max() / k[0])) for k in ranges])

    @cached_property
    def conducts_linearly(self) -> bool:
        """Whether no conductivity depends on T."""
        return all(curve.has_constant_conductivity for curve in self.curves)

    @cached_property
    def conducts_alike(self) -> bool:
        """Whether the conductivity is one function of T everywhere."""
        is_one = len(self.materials) == 1 or (self.conducts_linearly and not np.ptp(self.references))
        return is_one and not self.varies_in_place("conductivity")

    @cached_property
    def medium(self) -> Function:
        """κ, times any factor, as a function of the place. Beyond the box it is that of the nearest cell."""

        def conductivity(*points: np.ndarray) -> np.ndarray:
            inside = [np.clip(x, centres[0], centres[-1]) for x, centres in zip(points, self.grid.centres)]
            numbers = self.numbers(inside)
            return self.references[numbers] * self.factor("conductivity", numbers, inside)

        return broadcasting(conductivity)


def usual_temperatures(initial: Any, grid: Grid, start: float) -> tuple[float, float]:
    """The range of a few samples of the initial data. It leaves their faults for the run to tell."""
    with suppress(Exception), notices.collecting([]):
        if callable(initial):
            shares = evenly(grid.dimension, SAMPLES)
            points = [low + (high - low) * share for low, high, share in zip(grid.lower, grid.upper, shares)]
            values = evaluate(sketched(initial), points, *[start] * isinstance(initial, ExactSolution))
        else:
            picks = [np.unique(np.linspace(0, n - 1, PICKS).astype(int)) for n in grid.cells]
            values = values_at(as_field("initial", initial, grid), grid, picks)
        values = values[np.isfinite(values)]
        return float(values.min()), float(values.max())
    return 0.0, 0.0
