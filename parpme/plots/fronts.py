"""Free boundaries: where diffusion starts or stops."""

from contextlib import suppress

import numpy as np

from parpme.errors import InputError
from parpme.model.phi import Phi
from parpme.model.phi.base import EPS
from parpme.plots.equation import Equation

MARGIN = 1e-4
"""A front is drawn this share of the range of u beyond a plateau, where the tails of implicit steps do not reach."""
FEW_KNOTS = 20
"""In a table of no more rows, every flat piece is taken to be meant."""


def front_levels(equation: Equation, low: float, high: float) -> list[float]:
    """The values of u, within its range, at the ends of φ's plateaus and at the edge of the support."""
    phi, margin = equation.phi, MARGIN * (high - low)
    if phi is None or not equation.uses_phi or margin <= 4 * EPS * max(-low, high):
        return []
    levels = [level for start, end in _plateaus(phi, low, high) for level in (start - margin, end + margin)]
    if equation.is_local:
        # u may rest at 0, or at one end of its range. Beside 0, a tail that is all but 0 is no such end.
        bases = {0.0, *(end for end in (low, high) if abs(end) > margin)}
        steps = [(base, side * margin) for base in bases for side in (-1, 1) if low < base + side * margin < high]
        levels += [base + step for base, step in steps if _is_slow(phi, base, step)]
    return sorted({level for level in levels if low < level < high})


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


def _is_slow(phi: Phi, base: float, step: float) -> bool:
    """Whether φ leaves a base, in a small step, like a power above 1. The support then spreads at a finite speed."""
    with suppress(InputError):  # A formula need not be defined at 0.
        level, near, far = phi(base + np.array([0, 1e-3, 2e-3]) * step)
        rise = abs(near - level)
        is_resolved = rise > 1e4 * EPS * abs(level) and abs(step) > 1e7 * EPS * abs(base)
        return bool(is_resolved and abs(far - level) > 2.005 * rise)
    return False


def crossings(x: np.ndarray, u: np.ndarray, level: float) -> np.ndarray:
    """Where a profile passes a level, by linear interpolation."""
    i = np.flatnonzero((u[:-1] > level) & (u[1:] <= level) | (u[:-1] <= level) & (u[1:] > level))
    return x[i] + (x[i + 1] - x[i]) * (level - u[i]) / (u[i + 1] - u[i])
