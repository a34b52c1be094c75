"""Check the survey of a density that is a formula for rings that are too thin for its scan."""

import numpy as np

from parpme import notices
from parpme.discretisation.weights.measure import Measure
from parpme.model.formula import Formula
from parpme.model.grid import Grid
from parpme.model.peaks import missed_peak

SCANNED = 1 / 5000
"""The survey finds a ring that is wider than this share of its radius."""
NOTABLE = 1e-4
"""The share of the density's effect that may be missing without a warning."""
RAY = (1.0, 0.5**0.5, 0.2**0.5)
"""Off the axes and the diagonals."""


def warn_of_a_ring(formula: Formula, measure: Measure, grid: Grid, horizon: float) -> None:
    """Search one ray, from far within a cell to far beyond the box."""
    n, box = grid.dimension, grid.h * grid.span
    ray = np.array(RAY[:n]) / np.linalg.norm(RAY[:n])
    edges = np.geomspace(1e-6 * min(grid.h, horizon), min(1e6 * box, horizon), 2**12)

    def along(s: np.ndarray) -> np.ndarray:
        return np.nan_to_num(formula(*np.multiply.outer(ray, s)) + 0 * s, posinf=0)

    def seen(s: np.ndarray) -> np.ndarray:
        """The density on either side; and anything, where the survey has put a break."""
        reach = s * (1 - 4 * SCANNED), s * (1 + 4 * SCANNED)
        has_break = measure.breaks.searchsorted(reach[0]) < measure.breaks.searchsorted(reach[1])
        return np.where(has_break, np.inf, np.maximum(*map(along, reach)))

    def effect(s: np.ndarray) -> np.ndarray:
        """What a unit of the density at s does to the longest wave."""
        return np.minimum(s / box, 1) ** 2 * s ** (n - 1)

    whole = (along(edges) * effect(edges))[1:] @ np.diff(edges)
    if (radius := missed_peak(formula, ray.tolist(), edges, seen, lambda s: NOTABLE * whole / effect(s))) is not None:
        notices.warn(
            f"the density has a peak at |z| = {radius:.4g} that is too narrow to be integrated, and may be missing. "
            "Widen it, or give it as the kind 'jumps'."
        )
