"""What the values of f at a few sites tell: its slopes on a range of u, and how far it can take u."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme.discretisation.roots import PIECES, first_failure, multisect
from parpme.model.phi.base import EPS

Rates = Callable[[np.ndarray], np.ndarray]
"""f[level, site], for some levels of u."""


@dataclass(frozen=True)
class SamplingTuning:
    """How closely f is looked at. A look at all cells costs as much as a field; one at a few sites, next to nothing."""

    # The survey, which serves for many steps
    parts: int = 8
    """A range of u is cut into so many. Each has its own steepest sites, and the mean slopes are over one."""
    levels_in_part: int = 8
    """The looks at all cells in each. The whole then costs about as much as a few implicit steps."""
    fine_pieces: int = 2**15
    """The sites are then looked at on so many pieces, which takes about a millisecond for each."""
    standing_out: float = 4.0
    """A piece is marked if it rises so many times as much as its part's mean. A broad slope needs no mark."""
    halvings: int = 4
    """If f raises an error, the levels are halved so often to find where it does not: 31 calls at most."""
    octaves: int = 8
    """An f that may change in time is surveyed anew when t has grown by this power of 2: a few times in a run."""

    # The slopes of one step
    step_levels: int = 4
    """The looks at all cells. They find the sites that have become steep since the survey."""
    steeper: float = 1.5
    """The steepest piece is cut up for as long as that makes it so much steeper. A smooth f stops at once."""
    finest_of_size: float = 1e4 * EPS
    """No piece is cut that is narrower than this share of |u|, so that its own pieces span some tens of roundings."""
    finest_of_range: float = 1e-14
    """Nor than this share of the range, which ends the search at an infinite slope at u = 0."""
    roundings: float = 8.0
    """So many roundings of f are no rise."""

    # The root of u - γ f(u) = ρ
    first_octave: int = -24
    """The first bracket is sought from this power of 2 times the explicit step on, as a stiff sink stops u early."""
    last_octave: int = 4
    """And up to this. The slope of u - γ f is 1/10 or more in a step that is allowed, so a root lies within it."""
    accuracy: float = 1e-9
    """The bracket's width over the change in u. The root is a bound, and is rounded outwards."""
    most_rounds: int = 11
    """Of the search for it. They end it at a root at 0, which is then known to 1e-24 of the step."""
    shortfall: float = 1e-6
    """A bound that misses its equation by this share, far above that accuracy, has met the end of f."""
    most_sites: int = 8
    """So many sites are followed in turn. Each has a root beyond the last one's, and two are usually enough."""


SAMPLING = SamplingTuning()


class Slopes(NamedTuple):
    """How fast f rises and falls with u on a range: over an eighth of it, and at the steepest."""

    growth: float = 0.0
    decay: float = 0.0
    steepest_growth: float = 0.0
    steepest_decay: float = 0.0


def narrow_features(f: Rates, low: float, high: float) -> np.ndarray:
    """The ends of the pieces of a range over which f rises or falls far more than elsewhere in their part."""
    levels = np.linspace(low, high, SAMPLING.fine_pieces + 1)
    steps = np.diff(f(levels), axis=0)
    steps = np.where(np.isfinite(steps), steps, 0.0)
    marks = [
        part * len(rises) + rises.argmax()
        for side in (steps.max(axis=1), -steps.min(axis=1))
        for part, rises in enumerate(side.reshape(SAMPLING.parts, -1))
        if rises.max() > SAMPLING.standing_out * np.abs(rises).mean()
    ]
    return levels[np.array([*marks, *(mark + 1 for mark in marks)], dtype=int)]


def resolution(low: float, high: float) -> float:
    """The narrowest piece of a range that is still cut up."""
    return max(SAMPLING.finest_of_size * max(-low, high), SAMPLING.finest_of_range * (high - low), 1e-290)


def slopes_on(f: Rates, low: float, high: float, marks: np.ndarray) -> Slopes:
    """The slopes on a range, with a look at the `marks` of narrow features. What rounding can explain is left out."""
    finest = resolution(low, high)

    def chords(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest growth and decay on each piece."""
        values, widths = f(levels), np.maximum(np.diff(levels), finest / PIECES)
        rises, noise = np.diff(values, axis=0), SAMPLING.roundings * EPS * np.abs(values).max()
        return (rises.max(axis=1) - noise) / widths, (-rises.min(axis=1) - noise) / widths

    levels = np.linspace(low, high, PIECES + 1)
    found = [max(float(side.max()), 0.0) for side in chords(levels[:: PIECES // SAMPLING.parts])]
    levels = np.union1d(levels, marks[(marks > low) & (marks < high)])
    for side, slopes in enumerate(chords(levels)):
        ends, steepest = levels, found[side]
        while slopes[k := slopes.argmax()] > SAMPLING.steeper * steepest and ends[k + 1] - ends[k] > finest:
            steepest, ends = slopes[k], np.linspace(ends[k], ends[k + 1], PIECES + 1)
            slopes = chords(ends)[side]
        found.append(max(float(slopes.max()), float(steepest)))
    return Slopes(*found)


def first_root(
    excess: Callable[[np.ndarray], np.ndarray],
    start: float,
    side: int,
    first: float,
    will_do: Callable[[float, float], bool] | None = None,
) -> float:
    """The first root of an increasing function from `start` on, rounded to a `side`; or where the function ends.

    Its value at the start is `first`. The search ends early at a point and a value beyond the root that `will_do`.
    """
    if first == 0:
        return start
    way = -math.copysign(1, first)
    with np.errstate(over="ignore", invalid="ignore"):
        distances = abs(first) * 2.0 ** np.arange(SAMPLING.first_octave, SAMPLING.last_octave + 1)
        # Many terms end at 0, or have a pole just beyond it.
        distances = np.union1d(distances, [0.0, abs(start)] if 0 < -way * start < distances[-1] else [0.0])
        brackets = multisect(
            lambda y: way * excess(y), start + way * distances, lambda values: first_failure(values < 0),
            rounds=SAMPLING.most_rounds,
        )  # fmt: skip
        for count, bracket in enumerate(brackets):
            far, beyond = bracket.far, bracket.values[-1]
            if beyond < 0 and not count:
                return way * math.inf
            if beyond == 0 or (beyond > 0 and way == side and will_do and will_do(far, way * beyond)):
                return far
            if bracket.width <= max(SAMPLING.accuracy * min(abs(far - start), abs(far)), 4 * math.ulp(far)):
                break
    return far if beyond > 0 and way == side else bracket.near
