"""What a picture shows: small samples of a field, whatever its size."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parpme.discretisation.integration import evaluate, gauss
from parpme.errors import InputError, choice, under
from parpme.model.grid import AXES, Grid
from parpme.model.region import Range
from parpme.plots.equation import Equation
from parpme.plots.fronts import front_levels

FIELDS = {"u": "u", "phi": "φ(u)", "exact": "exact u", "error": "u − exact u"}
"""What can be drawn, with its label."""
MOST_POINTS = {1: 4000, 2: 600}
"""Along each axis of a line, and of a plane."""

Cut = Mapping[int, int]
"""A line or plane of cells: the index at which each of the other axes is held."""


class Frame(Protocol):
    """A field at one time, on a disk or spread over ranks."""

    @property
    def time(self) -> float:
        """When."""

    @property
    def range(self) -> Range:
        """Bounds of the whole field, which are its extremes unless it is interpolated."""

    def sample(self, index: Sequence[slice]) -> np.ndarray:
        """A strided part, indexed [x, y, z]."""

    def summed(
        self, strides: Sequence[int], measure: Callable[[Sequence[slice], np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The sum of `measure(index, values)` over small pieces, which hold each cell at multiples of the strides."""


@dataclass(frozen=True)
class Panel:
    """u, and the values to be shown, at the points of a cut. Both are NaN outside the domain."""

    time: float
    axes: tuple[int, ...]
    coordinates: tuple[np.ndarray, ...]
    u: np.ndarray
    values: np.ndarray
    where: str


@dataclass(frozen=True)
class Scene:
    """Frames of a solution, and which of the `FIELDS` to show."""

    grid: Grid
    equation: Equation
    frames: Sequence[Frame]
    field: str = "u"

    def __post_init__(self) -> None:
        vars(self)["field"] = choice("field", self.field, FIELDS)
        if self.field == "phi" and self.equation.phi is None:
            raise InputError("this run's φ was a Python function, which is not stored. Plot u.", "field")
        if self.field in ("exact", "error") and self.equation.exact is None:
            raise InputError(
                "the run has no exact solution, or had it as a Python function, which is not stored. "
                "Add [exact] to the case, or plot the result of pm.solve for a problem with exact=.",
                "field",
            )

    @property
    def label(self) -> str:
        """The name of what is shown."""
        return FIELDS[self.field]

    def spread(self, most: int) -> list[Frame]:
        """At most so many frames, from the first to the last."""
        return [self.frames[i] for i in np.unique(np.linspace(0, len(self.frames) - 1, most).round().astype(int))]

    def panel(self, frame: Frame, cut: Cut) -> Panel:
        """A frame on a cut, with at most `MOST_POINTS` along each axis."""
        grid = self.grid
        axes = tuple(axis for axis in range(grid.dimension) if axis not in cut)
        steps = [-(-n // MOST_POINTS[len(axes)]) for n in grid.cells]
        index = [
            slice(cut[axis], cut[axis] + 1) if axis in cut else slice(steps[axis] // 2, n, steps[axis])
            for axis, n in enumerate(grid.cells)
        ]
        points = [centres[part] for centres, part in zip(grid.centres, index)]
        shape = [len(points[axis]) for axis in axes]
        u = frame.sample(index).reshape(shape)
        if self.field in ("exact", "error"):
            exact = np.where(np.isnan(u), np.nan, self._exact(points, frame.time).reshape(shape))
            values = exact if self.field == "exact" else u - exact
        else:
            values = self.of_u(u)
        where = ", ".join(f"{AXES[axis]} = {_place(points[axis][0], grid.h)}" for axis in sorted(cut))
        return Panel(frame.time, axes, tuple(points[axis] for axis in axes), u, values, where)

    def of_u(self, u: np.ndarray) -> np.ndarray:
        """φ(u) if that is shown, and otherwise u."""
        if self.field != "phi" or not self.equation.phi:
            return u
        values, inside = u.copy(), ~np.isnan(u)
        values[inside] = self.equation.phi(u[inside])
        return values

    def _exact(self, centres: Sequence[np.ndarray], time: float) -> np.ndarray:
        """Its means over the cells, as u holds means; at the centre where it is not defined in the whole cell."""
        exact, dimension = self.equation.exact, self.grid.dimension
        assert exact is not None
        rule, mean = list(zip(*gauss({1: 32, 2: 4, 3: 3}[dimension]))), np.zeros(())
        with under("exact"), np.errstate(invalid="ignore"):
            for node in itertools.product(rule, repeat=dimension):
                points = np.ix_(*(x + self.grid.h * (share - 0.5) for x, (share, _) in zip(centres, node)))
                mean = mean + np.prod([weight for _, weight in node]) * evaluate(exact, points, time)
            return np.where(np.isfinite(mean), mean, evaluate(exact, np.ix_(*centres), time))

    def range(self, frame: Frame, panels: Sequence[Panel]) -> Range:
        """What a scale has to cover. It is that of the whole field, so that a cut far from the solution looks empty."""
        whole = np.zeros(1) if self.field == "error" else self.of_u(np.array(frame.range))
        values = np.concatenate([whole, *(panel.values[np.isfinite(panel.values)] for panel in panels)])
        return float(values.min()), float(values.max())

    def fronts(self, frame: Frame) -> list[float]:
        """The values of u on a frame's free boundaries, if they belong to what is shown."""
        return front_levels(self.equation, *frame.range) if self.field in ("u", "phi") else []


def _place(coordinate: float, h: float) -> str:
    """With the digits that tell it from the next cell's."""
    return f"{round(coordinate, 1 - int(np.floor(np.log10(h)))) + 0:.15g}"
