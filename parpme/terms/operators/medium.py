"""A conductivity k on a rank's block, and the factors that it puts on the links between cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parpme.discretisation.frame import GradedFrame
from parpme.discretisation.geometry import flat
from parpme.discretisation.integration import evaluate
from parpme.discretisation.weights.measure import point_text
from parpme.errors import InputError, under
from parpme.mesh.mesh import Mesh


class Medium:
    """The k that a user has `given` under a case key, at the cell centres; 1 if that is None.

    A link has the harmonic mean of k along it if the operator `is_local`, and else the geometric mean.
    Building one is collective.
    """

    def __init__(self, mesh: Mesh, given: Any = None, key: str = "", *, is_local: bool = True) -> None:
        self._geometry, self._size = mesh.geometry, mesh.size
        self.given, self.key, self._is_local = given, key, is_local
        self._around = np.empty(0) if given is None else mesh.around(key, given)

    def values(self, wanted: np.ndarray, offset: np.ndarray | int = 0) -> np.ndarray:
        """A field of k at an offset of at most one cell from the `wanted` cells, and 0 in the others."""
        if self.given is None or not self._size:
            return wanted.astype(float)
        shifts = np.broadcast_to(offset, self._around.ndim)
        window = tuple(slice(1 + s, n - 1 + s) for s, n in zip(shifts, self._around.shape))
        values = np.where(wanted, flat(self._around[window]), 0.0)
        if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
            points = self._geometry.frame.points(self._geometry.indices_of(bad[:1]) + shifts[:, None])
            raise self._refusal(points, values[bad], is_inside=self._geometry.inside(offset)[bad[0]])
        return values

    def at(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """A function's values at points beyond the box."""
        with under(self.key):
            values = evaluate(self.given, points)
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            raise self._refusal([x[bad] for x in points], values[bad], is_inside=False)
        return values

    def _refusal(self, points: Sequence[np.ndarray], values: np.ndarray, *, is_inside: bool) -> InputError:
        why = "" if is_inside else ", where jumps from the domain land"
        return InputError(
            f"k is {values[0]:g} at {point_text([x[0] for x in points])}{why}. "
            "Make it finite and at least 0 there, for example with max(k, 0).",
            self.key,
        )

    def links(self, wanted: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """A field of the factor on the link from each `wanted` cell along an offset, and 0 in the others."""
        here, there = self.values(wanted), self.values(wanted, offset)
        if not self._is_local:
            return np.sqrt(here) * np.sqrt(there)
        least, most = np.minimum(here, there), np.maximum(here, there)
        share = self._own_share(offset)
        share = share if isinstance(share, float) else np.where(here < there, share, 1 - share)
        return least / (share + (1 - share) * np.divide(least, most, out=np.zeros(len(most)), where=most > 0))

    def _own_share(self, offset: np.ndarray) -> np.ndarray | float:
        """How much of each cell's link along an offset lies in the cell itself."""
        geometry, axis = self._geometry, int(np.abs(offset).argmax())
        if self.given is None or not isinstance(geometry.frame, GradedFrame):
            return 0.5
        indices = np.broadcast_arrays(*np.ix_(*geometry.indices()))[axis]
        own, other = (geometry.frame.widths(axis, flat(indices) + step) for step in (0, offset[axis]))
        return own / (own + other)

    def faces(self) -> np.ndarray:
        """The factor on each cell's upper faces, indexed [axis, cell]; 0 where a face is not within the domain."""
        geometry = self._geometry
        steps = [geometry.step(axis) for axis in range(len(geometry.frame.cells))]
        return np.array([self.links(geometry.inside() & geometry.inside(step), step) for step in steps])
