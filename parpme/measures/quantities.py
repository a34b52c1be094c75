"""A monitor's function of u, and its extremes and its integral over a rank's cells."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from parpme.discretisation.integration import evaluate, tiles
from parpme.errors import under
from parpme.mesh.storage import Cells, Storage
from parpme.model.arguments import takes
from parpme.model.formula import Formula
from parpme.model.grid import AXES
from parpme.model.monitor import Monitor
from parpme.model.phi import Phi

TILE = 2**15
"""Cells that are measured at once. All monitors then find them, and their own scratch, in the cache."""


Quantities = Callable[[str], np.ndarray]
"""By its name, one of those that formulas know, in some cells."""


def quantities_in(storage: Storage, phi: Phi, u: np.ndarray, cells: Callable[[], Cells]) -> Quantities:
    """The quantities of some values of u, in their shape. A function tells their cells, should that be needed."""

    @cache
    def quantity(name: str) -> np.ndarray:
        if name == "u":
            return u
        return (phi(u.ravel()) if name == "phi" else storage.derived(name, u.ravel(), cells())).reshape(u.shape)

    return quantity


class Measurand:
    """The measurand of the monitor with some index. A Python function gets the quantity that is called `level`."""

    def __init__(self, monitor: Monitor, index: int, level: str) -> None:
        self._function, self._key, self._level = monitor.function, f"monitor.{index}.{monitor.key}", level
        self._is_formula, self._is_of_u = isinstance(self._function, Formula), takes(self._function, 1)
        self._names = (
            [name for name in self._function.variables if name not in (*AXES, "t")] if self._is_formula else []
        )

    def __call__(self, quantity: Quantities, points: Sequence[np.ndarray], t: float) -> np.ndarray:
        with under(self._key):
            if self._is_formula:
                known = (quantity(name) if name in self._function.uses else 0.0 for name in self._names)
                values, shape = self._function(*known, *points, t), quantity("u").shape
                return values if values.shape == shape else np.broadcast_to(values, shape)
            own = quantity(self._level).copy()  # The function may change it in place.
            return evaluate(self._function, [own]) if self._is_of_u else evaluate(self._function, [own, *points], t)


class OverCells:
    """The maxima, minima and integrals among some monitors, by their indices. Functions are taken at the centres."""

    def __init__(self, monitors: dict[int, Monitor], storage: Storage, phi: Phi) -> None:
        self._storage, self._mesh, self._phi = storage, (mesh := storage.mesh), phi
        self._measures = [
            (monitor.measure, Measurand(monitor, index, storage.level_name)) for index, monitor in monitors.items()
        ]
        self._centres = mesh.geometry.frame.points(mesh.geometry.indices())
        self._tiles = list(tiles([len(x) for x in self._centres[::-1]], TILE)) if monitors and mesh.size else []

    def _cells(self, tile: tuple[slice, ...], inside: np.ndarray | None) -> np.ndarray:
        """The places in a field of those of a tile."""
        shape = [len(x) for x in self._centres[::-1]]
        places = np.ravel_multi_index(np.ix_(*(np.arange(n)[part] for n, part in zip(shape, tile))), shape)
        return places.ravel() if inside is None else places[inside]

    def own(self, field: np.ndarray, t: float) -> list[float]:
        """For each, this rank's maximum, minimum with the other sign, or total."""
        mesh, found = self._mesh, [0.0 if measure == "integral" else -math.inf for measure, _ in self._measures]
        for tile in self._tiles:
            u, masses, inside = (None if f is None else mesh.view(f).T[tile] for f in (field, mesh.masses, mesh.inside))
            points = list(np.ix_(*(x[part] for x, part in zip(self._centres[::-1], tile)))[::-1])
            assert u is not None
            if inside is not None:
                points = [np.broadcast_to(x, inside.shape)[inside] for x in points]
                u, masses = u[inside], None if masses is None else masses[inside]
            u = np.ascontiguousarray(u)
            quantity = quantities_in(self._storage, self._phi, u, partial(self._cells, tile, inside))
            for k, (measure, function) in enumerate(self._measures if u.size else ()):
                values = function(quantity, points, t)
                if measure == "integral":
                    found[k] += float((values if masses is None else values * masses).sum())
                else:
                    found[k] = float(np.maximum(found[k], values.max() if measure == "maximum" else -values.min()))
        return found
