"""Choose the cells that stand for all of space beyond a box: how fast they grow, and how far they reach.

They grow at a rate in proportion to h, so the scheme stays of second order. They reach so far that the mass which
would pass their end is a small share of the grid's error. That is judged from samples of the data, so a run checks it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parpme.errors import InputError, under
from parpme.model.far_drift import carried_reach, confined_reach, is_confining
from parpme.model.glance import Glance, open_faces
from parpme.model.grid import AXES, ExtendedGrid, Grid
from parpme.model.operators import Term
from parpme.model.phi import as_phi
from parpme.model.phi.base import EPS
from parpme.model.problem import Problem
from parpme.model.region import FarEnd
from parpme.model.settings import Time


@dataclass(frozen=True)
class MarginTuning:
    """What steers that choice. Lengths are in the box's longest side."""

    efoldings: float = 8.0
    """The widths grow by e in this share of the box's cells. A tail then has about the error of the middle."""
    fastest_rate: float = 0.4
    """The most that the logarithm of the widths rises from one cell to the next, however coarse the box is."""
    lost_share: float = 2e-3
    """The share of the mass that may pass the end, over the square of that rate. The grid's error is some 0.03."""
    diffusion_lengths: float = 25.0
    """The reach is so many of these. Half of it then leaves e⁻³⁹ of a Gaussian."""
    shortest: float = 4.0
    unknown: float = 1e3
    """The least reach; and that if the data do not tell how large u will be, so that a nonlinear φ cannot be judged."""
    flank: float = 1e-2
    """Much of the mass lies at this share of the data's height, where φ may be steeper than at the top."""
    steady: float = 1e4
    """The reach of a steady state, which in three dimensions errs by its inverse."""
    most_decades: float = 40.0
    """The volume of all cells is at most 10 to this power times the box's."""
    most_rounding: float = 3e-8
    """The share of the box's mass that one rounding in each cell may add up to. Checks allow for 32 or more of them."""
    most_growth: float = 300.0
    """The largest exponent by which a reaction is taken to amplify a tail, so that it stays finite."""


MARGINS = MarginTuning()
FAINT = 1e-40, 1e-80
"""Values of u at which φ is taken to be a power."""


class Margins(NamedTuple):
    """The keys of a grid that settle its added cells."""

    reach: float
    growth: float
    exterior: float


def growth_rate(box: Grid) -> float:
    """The default logarithm of the ratio of the widths. A radius counts as the diameter does."""
    across = max(2 * box.cells[0] if box.radial else 0, *box.cells)
    return min(MARGINS.efoldings / across, MARGINS.fastest_rate)


def needs_margins(problem: Problem) -> bool:
    """Whether it is posed on all of space, and its cells have yet to be added."""
    return problem.grid.is_unbounded and problem.grid.box is problem.grid


def extended(problem: Problem, time: Time, margins: Margins | None = None) -> Problem:
    """The problem on a grid with its added cells, if it needs any: by these `margins`, or those that suit the run."""
    if not needs_margins(problem):
        return problem
    box = replace(problem.grid, **(margins or margins_for(problem, time))._asdict())
    return replace(problem, grid=ExtendedGrid.around(box, open_faces(problem)))


def margins_for(problem: Problem, time: Time, data: Glance | None = None) -> Margins:
    """The margins that suit a run, where its grid does not give them. A glance at its `data` may be at hand."""
    grid, (start, end) = problem.grid, time.interval
    data = data or Glance.at(problem, time)
    rate, side = math.log(grid.growth) if grid.growth else growth_rate(grid), grid.longest_side
    longest = 10 ** (MARGINS.most_decades / grid.space_dimension)
    if grid.reach and grid.reach / side > longest**2:
        raise InputError(f"cells so far away are too large to count. Give at most {side * longest:.0e}.", "grid.reach")
    reach = MARGINS.shortest if data.is_known else MARGINS.unknown
    # Unless u is 0 far away, its rounding in all that volume has to stay well below the mass in the box.
    size, (low, high) = abs(data.far) if data.fades else max(map(abs, data.extremes)), data.extremes
    affordable = (
        (MARGINS.most_rounding * (high - low or size) / (EPS * size)) ** (1 / grid.space_dimension) if size else longest
    )
    for index, term in enumerate(problem.operator.terms):
        with under(f"operator.{index}"):
            spread, tail = _least_reach(
                problem, term, 0.0 if time.is_steady else end - start, data, MARGINS.lost_share * rate**2
            )
        reach = max(reach, spread, min(tail, affordable))
    reach = max(reach, carried_reach(data, 0.0 if time.is_steady else end - start, longest))
    if time.is_steady:
        reach = MARGINS.steady if not size else min(MARGINS.steady, max(affordable, MARGINS.unknown))
    reach = max(confined_reach(problem, data.times, reach), MARGINS.shortest)
    return Margins(grid.reach or float(side * reach), grid.growth or math.exp(rate), data.far)


def far_end_for(problem: Problem, time: Time) -> FarEnd:
    """The added cells end at the far value in a steady state, and where mass escapes; and else closed.

    Neither loses any mass under a drift that brings it back.
    """
    if not problem.grid.is_unbounded:
        return FarEnd.CLOSED
    if is_confining(problem, [time.interval[0]]):
        data = Glance.at(problem, time)
        return FarEnd.CONFINED if data.fades and not data.far and is_confining(problem, data.times) else FarEnd.CLOSED
    escapes = (_escape_exponent(problem, term) > 0 for term in problem.operator.terms if term.coefficient)
    return FarEnd.HELD if time.is_steady or any(escapes) else FarEnd.CLOSED


def _escape_exponent(problem: Problem, term: Term) -> float:
    """If φ is so steep at 0 that mass escapes to infinity, the power by which the mass beyond r then falls; else 0.

    For u^m in N dimensions that is so below m = 1 - α/N, and far away u^m is the Riesz kernel r^(α - N).
    """
    grid, faces = problem.grid, open_faces(problem)
    phi = as_phi(term.phi or problem.phi)
    try:
        function, _ = term.as_function(grid)
        with np.errstate(all="ignore"):
            faint, fainter = phi(np.array(FAINT)) - phi.at(0.0)
    except InputError:  # The run will refuse it.
        return 0.0
    if grid.exterior or not 0 < fainter < faint:
        return 0.0
    axes = [axis for axis in term.axes_on(grid) if any(face[0] == AXES[axis] for face in faces)]
    n, alpha = grid.space_dimension_of(axes), 2.0 if function.damping else function.alpha
    return max((n - alpha) / (math.log(faint / fainter) / math.log(FAINT[0] / FAINT[1])) - n, 0.0)


def _least_reach(problem: Problem, term: Term, duration: float, data: Glance, lost: float) -> tuple[float, float]:
    """In sides of the box: how far a term spreads the solution, and how far its tail holds the share `lost`."""
    grid, phi = problem.grid, as_phi(term.phi or problem.phi)
    side, (function, factors) = grid.longest_side, term.as_function(grid)
    reaches = 2.0 ** np.arange(math.log2(10) * MARGINS.most_decades / grid.space_dimension)
    strength = term.largest_coefficient((data.times[0], data.times[-1])) * duration * data.largest_k(term)
    exponent = min(data.growth * duration, MARGINS.most_growth)

    def first(is_enough: np.ndarray) -> float:
        return float(reaches[is_enough.argmax() if is_enough.any() else -1])

    def symbol(lengths: np.ndarray) -> np.ndarray:
        return strength * function(max(factors) / (side * lengths) ** 2)

    # A front that a reaction pulls moves by twice the root of its exponent, in diffusion lengths.
    lengths = reaches / (
        (MARGINS.diffusion_lengths if term.is_local or function.damping else 1) + 4 * math.sqrt(exponent)
    )
    if escape := _escape_exponent(problem, term):
        return MARGINS.unknown, first(reaches**-escape <= lost)
    heights = MARGINS.flank / np.maximum(lengths, 1) ** grid.space_dimension  # Those of data that have spread so far.
    slopes = np.maximum([data.slope(phi, height) for height in heights], data.slope(phi, 1.0))
    spread = first(slopes * symbol(lengths) <= 1)
    core = slopes[reaches.searchsorted(spread)]
    # Fast diffusion carries that share further as it is spread more thinly.
    is_enough = np.array([data.slope(phi, lost / r**grid.space_dimension) for r in reaches]) * symbol(lengths) <= 1
    if not term.is_local:
        is_enough &= core * symbol(reaches) * np.exp(exponent - function.damping * side * reaches / 4) <= lost
    return spread, first(is_enough)
