"""A monitor's function of u, and its extremes and its integral over a rank's cells."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from parpme.discretisation.integration import evaluate, tiles
from parpme.errors import under
from parpme.mesh.mesh import Mesh
from parpme.model.arguments import takes
from parpme.model.formula import Formula
from parpme.model.monitor import Monitor
from parpme.model.phi import Phi

TILE = 2**15
"""Cells that are measured at once. All monitors then find them, and their own scratch, in the cache."""


class Measurand:
    """That of the monitor with some index. It takes u, a function for φ(u), the coordinates and t."""

    def __init__(self, monitor: Monitor, index: int) -> None:
        self._function, self._key = monitor.function, f"monitor.{index}.{monitor.key}"
        self._is_formula, self._is_of_u = isinstance(self._function, Formula), takes(self._function, 1)

    def __call__(
        self, u: np.ndarray, phi: Callable[[], np.ndarray], points: Sequence[np.ndarray], t: float
    ) -> np.ndarray:
        with under(self._key):
            if self._is_formula:
                values = self._function(u, phi() if "phi" in self._function.uses else 0.0, *points, t)
                return values if values.shape == u.shape else np.broadcast_to(values, u.shape)
            own = u.copy()  # The function may change it in place.
            return evaluate(self._function, [own]) if self._is_of_u else evaluate(self._function, [own, *points], t)


class OverCells:
    """The maxima, minima and integrals among some monitors, by their indices. Functions are taken at the centres."""

    def __init__(self, monitors: dict[int, Monitor], mesh: Mesh, phi: Phi) -> None:
        self._mesh, self._phi = mesh, phi
        self._measures = [(monitor.measure, Measurand(monitor, index)) for index, monitor in monitors.items()]
        self._centres = mesh.geometry.frame.points(mesh.geometry.indices())
        self._tiles = list(tiles([len(x) for x in self._centres[::-1]], TILE)) if monitors and mesh.size else []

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
            phi = cache(lambda u=u: self._phi(u.ravel()).reshape(u.shape))
            for k, (measure, function) in enumerate(self._measures if u.size else ()):
                values = function(u, phi, points, t)
                if measure == "integral":
                    found[k] += float((values if masses is None else values * masses).sum())
                else:
                    found[k] = float(np.maximum(found[k], values.max() if measure == "maximum" else -values.min()))
        return found
