"""Whether a sum of operators has a multilevel form on its box, and that form, which is worked out once."""

import functools
import math

from parpme.discretisation.multilevel.filters import STRIDE
from parpme.discretisation.multilevel.fit import TOLERATED, Fit, fit
from parpme.discretisation.weights.base import Weights
from parpme.discretisation.weights.stencil import Stencil
from parpme.terms.operators.backend import LevySum

BEARABLE = 0.6
"""The largest misfit with which it can still be asked for by name. Kernels a few cells wide need this much."""
FARTHEST_IMAGE = 8
"""In a closed box, features of the kernel are looked for up to so many boxes away."""


STEEPEST_TAIL, FAINTEST_TAIL = 0.1, 1e-12
"""Coarse grids keep the relative size of a tail that falls by no more than e to this power for each cell. It counts as
long as it holds that share of ν."""


def fit_of(levy: LevySum) -> Fit:
    """The fit of a sum for which there is no `obstacle`."""
    return levy.derived(_fit)


@functools.lru_cache(maxsize=4)
def _fit(weights: Weights) -> Fit:
    """The runs of a sweep share it, if their weights are equal."""
    lumped = weights.lumped(STRIDE)
    assert lumped
    return fit(weights, lumped)


def misfit(levy: LevySum) -> float:
    """The largest error of its multilevel form for any wave in its box, over the grid's own."""
    longest, is_wrapped = max(levy.region.grid.cells), any(levy.region.boundary.period(levy.region.grid.cells))
    return fit_of(levy).misfit_in(longest, longest * (FARTHEST_IMAGE if is_wrapped else 1))


def drawback(levy: LevySum) -> str:
    """Why a multilevel form that it has may cost more than a tenth of the grid's error; empty if it does not."""
    if misfit(levy) > TOLERATED:
        return f"add {misfit(levy):.0%} to the grid's own error for some waves, as the kernel is narrow or not smooth"
    if levy.seeds and levy.derived(_has_steep_tail):
        return "are not in proportion in this kernel's steep tail, which sets the speed of a reaction's fronts"
    return ""


def _has_steep_tail(weights: Weights) -> bool:
    """Whether, in some octave, the tail falls faster than a power of the length and the `STEEPEST_TAIL` allow."""
    cells, mass = 8, weights.total
    while mass > FAINTEST_TAIL * weights.total and cells * STEEPEST_TAIL < -math.log(FAINTEST_TAIL):
        before, mass = (weights.beyond([n] * weights.dimension) for n in (cells, 2 * cells))
        if mass <= before / 4 * math.exp(-STEEPEST_TAIL * cells):
            return True
        cells *= 2
    return False


def obstacle(levy: LevySum) -> str:
    """Why it has no multilevel form; empty if it has one."""
    weights, boundary, cells = levy.weights, levy.region.boundary, levy.region.grid.cells
    periods = boundary.period(cells)
    if boundary.alternates:
        return "it is spectral, and coarse grids cannot change sign at a wall"
    if odd := [n for n, period in zip(cells, periods) if period and n % STRIDE]:
        return f"a periodic or reflecting axis needs a multiple of {STRIDE} cells, and one has {odd[0]}"
    if isinstance(weights, Stencil):
        return "it has finitely many jumps, which no smooth kernel resembles"
    if not weights.lumped(STRIDE):
        return 'only the methods "power" and "multilinear", without a split, have coarse weights'
    if not weights.even:
        return "its weights are not symmetric in each axis by itself"
    if not weights.total:
        return "it has no jumps on this grid"
    if not misfit(levy) <= BEARABLE:
        return (
            f"coarse grids would misplace its weights by {misfit(levy):.2g} times the grid's own error, as they do "
            "those of a jump or a narrow feature"
        )
    return ""
