"""Search a formula along a line for a peak that its samples have missed."""

from collections.abc import Callable, Sequence

import numpy as np

from parpme.model.formula import Formula
from parpme.model.intervals import enclose

TALLER = 2.0
"""A peak is so many times what was seen there. A lower one, if it fits between the samples, holds no mass."""
BRANCHES, MOST_INTERVALS = 8, 2**11
"""Where the bounds stay loose on more intervals, those that may hold the most are followed."""

Profile = Callable[[np.ndarray], np.ndarray]


def missed_peak(
    formula: Formula, direction: Sequence[float], edges: np.ndarray, seen: Profile, least: Profile
) -> float | None:
    """An s between the edges at which formula(s · direction) has a peak that is not in `seen(s)`, if there is one.

    It counts if its integral is about `least(s)` or more. This is branch and bound, by interval arithmetic.
    """
    starts, ends = edges[:-1], edges[1:]
    with np.errstate(all="ignore"):
        while len(starts):
            middles, widths = starts / 2 + ends / 2, ends - starts
            usual = TALLER * np.max([seen(s) for s in (starts, middles, ends)], axis=0)
            limit = np.maximum(usual, least(middles) / widths)
            values = formula(*(c * middles for c in direction))
            if (is_peak := np.isfinite(values) & (values > limit)).any():
                return float(middles[is_peak.argmax()])
            corners = np.multiply.outer(direction, [starts, ends])
            highs = enclose(formula, corners.min(axis=1), corners.max(axis=1))[0].high
            (kept,) = np.nonzero((highs > limit) & (widths > 4 * BRANCHES * np.spacing(np.abs(middles))))
            kept = kept[np.argsort(-(highs / limit)[kept])[:MOST_INTERVALS]]
            cuts = np.linspace(starts[kept], ends[kept], BRANCHES + 1)
            starts, ends = cuts[:-1].ravel(), cuts[1:].ravel()
    return None
