"""What a picture shows: small samples of a field, whatever its size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parpme.errors import InputError, choice
from parpme.model.grid import Grid
from parpme.model.phi import Phi, Power

Sampler = Callable[[Sequence[slice]], np.ndarray]
"""Returns a strided part of a field, indexed [x, y, z]."""


@dataclass(frozen=True)
class Panel:
    """The field on a line or plane."""

    axes: tuple[int, ...]
    coordinates: tuple[np.ndarray, ...]
    u: np.ndarray
    where: str

    @property
    def range(self) -> tuple[float, float]:
        """That of u inside the domain; (0, 0) if the panel misses it."""
        inside = self.u[~np.isnan(self.u)]
        return (float(inside.min()), float(inside.max())) if inside.size else (0.0, 0.0)


@dataclass(frozen=True)
class Scene:
    """Frames (time, sampler) of a field, to be shown as "u" or "phi"."""

    grid: Grid
    phi: Phi | None
    is_local: bool
    field: str
    frames: Sequence[tuple[float, Sampler]]

    def __post_init__(self) -> None:
        vars(self)["field"] = choice("field", self.field, ("u", "phi"))
        if self.field == "phi" and self.phi is None:
            raise InputError("this run's φ was a Python function, which is not stored. Plot u.", "field")

    @property
    def label(self) -> str:
        """The name of what is shown."""
        return "u" if self.field == "u" else "φ(u)"

    def shown(self, u: np.ndarray) -> np.ndarray:
        """The values to draw."""
        if self.field == "u" or not self.phi:
            return u
        values, inside = u.copy(), ~np.isnan(u)
        values[inside] = self.phi(u[inside])
        return values

    def panels(self, sample: Sampler) -> list[Panel]:
        """The whole field, or in 3D the three planes through the middle of the box."""
        grid = self.grid
        most = 4000 if grid.dimension == 1 else 600
        strides = [slice(step // 2, n, step) for n in grid.cells for step in [-(-n // most)]]
        panels = []
        for cut in (2, 1, 0) if grid.dimension == 3 else (None,):
            axes = tuple(axis for axis in range(grid.dimension) if axis != cut)
            index = [slice(n // 2, n // 2 + 1) if axis == cut else strides[axis] for axis, n in enumerate(grid.cells)]
            coordinates = tuple(grid.centres[axis][index[axis]] for axis in axes)
            where = "" if cut is None else f"{'xyz'[cut]} = {grid.centres[cut][index[cut]][0]:.3g}"
            panels.append(Panel(axes, coordinates, sample(index).reshape([len(c) for c in coordinates]), where))
        return panels

    def free_boundaries(self, low: float, high: float) -> list[float]:
        """The levels of u, within a range, at which diffusion starts or stops."""
        if self.phi is None or low == high:
            return []
        margin = 1e-4 * (high - low)
        if isinstance(self.phi, Power):  # With long jumps the support fills the box at once.
            levels = [-margin, margin] if self.phi.m > 1 and self.is_local else []
        else:
            u = np.linspace(low, high, 10_001)
            flat = np.diff(self.phi(u)) == 0
            ends = np.flatnonzero(np.diff(flat))
            levels = [u[i + 1] + (margin if flat[i] else -margin) for i in ends]
        return [level for level in levels if low < level < high]
