"""Free boundaries: where diffusion starts or stops."""

from contextlib import suppress

import numpy as np

from parpme.errors import InputError
from parpme.model.phi import Phi
from parpme.model.phi.base import EPS
from parpme.plots.physics import Physics

MARGIN = 1e-4
"""A front is drawn this share of the range of u beyond a plateau or a base, where the tails of steps do not reach."""
NOISE = 1e-7
"""Values beyond a plateau by less than this share of the range are the solver's error."""
LEAST = 1e-28
"""Steps drop tails that are not far below this share of the range."""
SLOW = 1.004
"""Where φ rises like a higher power than this, the support spreads at a finite speed."""
FEW_KNOTS = 20
"""In a table of no more rows, every flat piece is taken to be meant."""


def front_levels(equation: Physics, low: float, high: float, cells: int) -> list[float]:
    """The values of u, within its range, at the ends of φ's plateaus and at the edge of the support.

    The grid has so many `cells` along its longest side.
    """
    phi, margin, rounding = equation.phi, MARGIN * (high - low), 4 * EPS * max(-low, high)
    if phi is None or not equation.uses_phi or margin <= rounding:
        return []
    # Only the range on its own side counts, as a latent heat may be nearly all of the whole.
    least, levels = max(NOISE * (high - low), rounding), []
    for start, end in _plateaus(phi, low, high):
        levels += [start - max(MARGIN * (start - low), least), end + max(MARGIN * (high - end), least)]
    if equation.is_local:
        # u may rest at 0, or at one end of its range. Beside 0, a tail that is all but 0 is no such end.
        bases = {0.0, *(end for end in (low, high) if abs(end) > margin)}
        steps = [(base, side * margin) for base in bases for side in (-1, 1) if low < base + side * margin < high]
        levels += [_edge(base, step, m, cells) for base, step in steps if (m := _exponent(phi, base, step)) > SLOW]
    return sorted({float(level) for level in levels if low < level < high})


def _edge(base: float, step: float, m: float, cells: int) -> float:
    """The level that marks the edge of the support, where φ rises from a base like the power m.

    What is regular there is the pressure |u - base|^(m-1). Where a front waits, it rises like the square of the
    distance, and so reaches 1/cells² of its range within a cell. In u that is far less than `MARGIN` if m is near 1.
    """
    share = np.clip(float(cells) ** (-2 / (m - 1)), LEAST, MARGIN)
    return base + np.copysign(max(abs(step) * share / MARGIN, 1e3 * EPS * abs(base)), step)


def _plateaus(phi: Phi, low: float, high: float) -> list[tuple[float, float]]:
    """The intervals on which φ is constant, but for the stairs of rounding, which are like their neighbours."""
    knots = phi.kinks()
    u = np.union1d(knots, [low, high]) if len(knots) else np.linspace(low, high, 10_001)
    rises = np.flatnonzero(np.diff(phi(u)) > 0)
    starts, ends = u[np.append(0, rises + 1)], u[np.append(rises, len(u) - 1)]
    treads, found = np.diff(starts, append=u[-1]), []
    for i in np.flatnonzero(ends > starts):
        around = np.append(treads[max(i - 3, 0) : i], treads[i + 1 : i + 4])
        if len(u) <= FEW_KNOTS or ends[i] - starts[i] > 4 * (np.median(around) if len(around) else 0):
            found.append((float(starts[i]), float(ends[i])))
    return found


def _exponent(phi: Phi, base: float, step: float) -> float:
    """The power like which φ leaves a base in a small step; 1 if that cannot be told."""
    with suppress(InputError):  # A formula need not be defined at 0.
        level, near, far = phi(base + np.array([0, 1e-3, 2e-3]) * step)
        rise = abs(near - level)
        if rise > 1e4 * EPS * abs(level) and abs(step) > 1e7 * EPS * abs(base):
            return float(np.log2(abs(far - level) / rise))
    return 1.0


def crossings(x: np.ndarray, u: np.ndarray, level: float) -> np.ndarray:
    """Where a profile passes a level, by linear interpolation."""
    i = np.flatnonzero((u[:-1] > level) & (u[1:] <= level) | (u[:-1] <= level) & (u[1:] > level))
    return x[i] + (x[i + 1] - x[i]) * (level - u[i]) / (u[i + 1] - u[i])
