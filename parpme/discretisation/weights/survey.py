"""Probe a user's density for its symmetries, its support, and the radii at which its integrals must be split."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from parpme import notices
from parpme.discretisation.integration import Function
from parpme.discretisation.spheres import INSET
from parpme.discretisation.weights.measure import SLANTED, SLANTED_REMEDY, Measure, point_text
from parpme.discretisation.weights.strips import has_slanted_strips, hugs_axes
from parpme.errors import InputError

PANEL = 2048  # Steps of the radial scan in half an octave.
SHORTEST = 16  # Steps that a polynomial is fitted to. What it misses on so few is scanned again, more finely.
MOST_BREAKS = 200

Profile = Callable[[np.ndarray], np.ndarray]


def survey(density: Function, cells: Sequence[int], h: float, horizon: float) -> Measure:
    """The measure with this density, which is refused unless it is symmetric, finite and somewhere positive."""
    n, box = len(cells), h * max(cells)
    random = np.random.default_rng(0)
    # Over all scales, and then densely in the first octaves beyond the box, where no cell would see a spot.
    logs = [random.uniform(-7, np.log(1e3 * max(cells)), 50_000), random.uniform(0, 4, 75_000 * (n - 1))]
    lengths = np.concatenate([h * np.exp(logs[0]), box * np.exp(logs[1])])
    directions = random.normal(size=(n, len(lengths)))
    directions /= np.linalg.norm(directions, axis=0)
    scattered = directions * lengths
    count = round(3e5 ** (1 / n))
    # Off the lattice and its diagonals, where rounding decides on which side of a jump a point falls.
    shifts = random.uniform(0.1, 0.4, n)
    lattice = np.ix_(*(h * (np.linspace(-c, c, min(2 * c + 1, count)) + s) for c, s in zip(cells, shifts)))
    checked = Measure(density, n, horizon=horizon).density
    evens, radials, supports = zip(*(_probe(checked, points) for points in (list(scattered), list(lattice))))
    # Unless one ray tells all, two more go through the most mass that was seen beyond a cell and beyond the box.
    masses = checked(*scattered) * lengths**n
    rays = directions.T[[0] if all(radials) else [0, *(np.argmax(masses * (lengths > r)) for r in (h, box))]]

    def profile(s: np.ndarray) -> np.ndarray:
        """The mass in a unit of log |z|, as seen along a few rays."""
        return np.nan_to_num(sum(checked(*np.multiply.outer(ray, s)) for ray in rays) * s**n, posinf=0)

    top = min(horizon * (1 - INSET), 2.0**20 * box)
    panels = math.ceil(2 * math.log2(top / min(h, top)) + 80.5)
    radii = top * 2 ** (np.arange(-panels * PANEL, 1) / (2 * PANEL))
    values = profile(radii)
    support = max(*supports, radii[values > 0].max(initial=0))
    if support == 0:
        raise InputError("the density is 0 wherever it was probed. Widen it, or use the kind 'jumps'.", "expression")
    if support < 2 * box:  # With a margin, as the probes may miss the outermost part.
        horizon = min(horizon, 1.25 * support + 2 * h)
    # What a jump of each length adds to the rate of the shortest and of the longest wave, against the most.
    effects = [np.minimum(radii / length, 1) ** 2 for length in (h, box)]
    importance = np.maximum(*(effect / max((effect * values).max(), 1e-290) for effect in effects))
    breaks = _breaks(profile, radii, values, importance)
    mapped = all(radials) and len(breaks) < MOST_BREAKS
    measure = Measure(
        density, n, all(evens), all(radials), horizon=horizon, breaks=breaks, mapped=mapped, length=support
    )
    if measure.radial:
        return measure
    if slanted := has_slanted_strips(checked, n, box):
        notices.warn(f"{SLANTED}, so the rate of jumps out of the box may be far too low. {SLANTED_REMEDY}")
    return replace(measure, spacing=h, hugs_axes=hugs_axes(checked, n, box), slanted=slanted)


def _probe(density: Function, points: Sequence[np.ndarray]) -> tuple[bool, bool, float]:
    """Whether the density is even and radial at these points, and the largest |z| at which it is positive."""
    values = density(*points)
    coordinates = np.array(np.broadcast_arrays(*points))
    lengths = np.linalg.norm(coordinates, axis=0)

    def same(*image: np.ndarray) -> Any:
        return np.isclose(values, density(*image), rtol=1e-8, atol=1e-290)  # Below it, numbers lose digits.

    if not (finite := np.isfinite(values)).all():
        at = point_text(coordinates[:, ~finite][:, 0])
        raise InputError(f"the density is not finite at z = {at}. It may be singular only at 0.")
    if not (symmetric := same(*(-c for c in points))).all():
        at = point_text(coordinates[:, ~symmetric][:, 0])
        raise InputError(f"the density is not symmetric: it differs at z = {at} and -z. Average the two.")
    others = range(1, len(points))
    even = all(same(*(-c if a == axis else c for a, c in enumerate(points))).all() for axis in others)
    radial = even and bool(same(lengths, *(np.zeros(1) for _ in others)).all())
    return even, radial, float(lengths[values > 0].max(initial=0))


def _breaks(profile: Profile, radii: np.ndarray, values: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Radii between which the scanned profile is close to a polynomial. A jump gives two, one on either side.

    Panels are cut in the order of their importance, until there are enough breaks.
    """
    panels = np.lib.stride_tricks.sliding_window_view(values, PANEL + 1)[::PANEL]
    weight, peaks = importance[PANEL::PANEL], np.pad(panels.max(axis=1), 1)
    tolerances = 1e-6 * np.max([peaks[:-2], peaks[1:-1], peaks[2:]], axis=0) + 1e-10 / weight
    misfits = _misfit(panels.T)
    (rough,) = np.nonzero(misfits > tolerances)
    found: list[float] = []
    for k in rough[np.argsort(-(misfits * weight)[rough])]:
        more = _cut_panel(profile, radii[k * PANEL :], panels[k], tolerances[k], MOST_BREAKS - len(found))
        if len(found := found + more) >= MOST_BREAKS:
            break
    return np.sort(found)


def _cut_panel(
    profile: Profile, radii: np.ndarray, values: np.ndarray, tolerance: float, most: int, zoom: bool = True
) -> list[float]:
    """Go through a panel in the longest strides that a polynomial fits. What a `zoom` cannot fit is a jump."""

    def fits(first: int, last: int) -> bool:
        return last - first >= SHORTEST and bool(_misfit(values[first : last + 1]) <= tolerance)

    found: list[float] = []
    start = 0
    while start < PANEL and len(found) < most and not fits(start, PANEL):
        good, bad = min(start + SHORTEST, PANEL), PANEL
        if fits(start, good):
            while bad - good > 1:
                middle = (good + bad) // 2
                good, bad = (middle, bad) if fits(start, middle) else (good, middle)
            found += [radii[good]] * int(fits(good, min(good + SHORTEST, PANEL)))  # Or else a closer look follows.
        elif zoom:
            finer = np.linspace(radii[start], radii[good], PANEL + 1)
            more = _cut_panel(profile, finer, profile(finer), tolerance, most - len(found), zoom=False)
            lone_jump = len(more) == 2 and more[1] - more[0] < INSET * more[0]
            found += more if lone_jump else [finer[0], *more, finer[-1]]
        else:
            steps = np.abs(np.diff(values[start : good + 1]))
            good = start + 1 + int(np.argmax(steps >= steps.max() / 2))
            found += _locate(profile, radii[good - 1], radii[good]) if steps.max() > tolerance else []
        start = good
    return found


def _misfit(values: np.ndarray) -> np.ndarray:
    """How far evenly spaced values, down the first axis, are from a polynomial through nine of them."""
    x = np.linspace(-1, 1, len(values))
    picks = np.rint((chebyshev.chebpts2(9) + 1) / 2 * (len(x) - 1)).astype(int)
    basis = chebyshev.chebvander(x, 8)
    return np.abs(basis @ np.linalg.solve(basis[picks], values[picks]) - values).max(axis=0)


def _locate(profile: Profile, low: float, high: float) -> list[float]:
    """Narrow an interval down to rounding, round the profile's largest step in it."""
    while high - low > INSET / 4 * high:
        s = np.linspace(low, high, 129)
        step = np.argmax(np.abs(np.diff(profile(s))))
        low, high = s[step : step + 2]
    return [low, high]
