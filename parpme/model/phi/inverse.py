"""Invert increasing functions for many values at once. Each value may have a function of its own.

A root is bracketed between two knots, and then found by regula falsi.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from parpme.model.phi.base import EPS, Elementwise, Factor

Functions = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes arguments, and the places of the values whose functions are meant."""

SMALLEST_ROOT = 1e-6
"""A root below this share of the largest knot keeps the absolute accuracy of one that large, and not all its digits."""
FEW_KNOTS = 4
"""So many are tried one by one, which spares the gathering that bisection takes."""
BISECT_EVERY = 4
"""Regula falsi can be slow at a kink. Bisecting in every so many steps bounds the count."""
MOST_STEPS = 100 * BISECT_EVERY
"""100 bisections take any bracket below the accuracy that is asked for."""


def invert(
    function: Functions, knots: np.ndarray, w: np.ndarray, ends: Sequence[Factor], *,
    at_knots: Functions | np.ndarray | None = None, end_slopes: Sequence[Factor] = (math.inf, math.inf),
) -> np.ndarray:  # fmt: skip
    """The u with function(u) = w, given the function's values at the first and the last knot as `ends`.

    Beyond those it goes on with the `end_slopes`; by default u stops there. If its values `at_knots` are known, give
    them as a function of the knots' indices, or as one table if all values of w share it.
    """
    u = np.where(
        w <= ends[0], knots[0] + (w - ends[0]) / end_slopes[0], knots[-1] + (w - ends[1]) / end_slopes[1]
    )  # fmt: skip
    if not len(todo := np.flatnonzero((w > ends[0]) & (w < ends[1]))):
        return u
    target = w[todo]
    if isinstance(at_knots, np.ndarray):
        above = at_knots.searchsorted(target)
        values = at_knots[above - 1], at_knots[above]
    else:
        look_up = at_knots or (lambda index, places: function(knots[index], places))
        above = locate(lambda index: look_up(np.broadcast_to(index, todo.shape), todo), len(knots), target)
        above = above.clip(1, len(knots) - 1)  # The ends may be rounded otherwise.
        values = look_up(above - 1, todo), look_up(above, todo)
    roots = _regula_falsi(
        lambda x, some: function(np.clip(x, knots[0], knots[-1]), todo[some]) - target[some],
        (knots[above - 1], knots[above], values[0] - target, values[1] - target),
        sizes=np.abs(target), least=SMALLEST_ROOT * EPS * max(-knots[0], knots[-1], 1e-280),
    )  # fmt: skip
    u[todo] = roots.clip(knots[0], knots[-1])
    return u


def resolvent(
    phis: Sequence[Elementwise], factors: Sequence[Factor], knots: np.ndarray, tables: Sequence[np.ndarray],
    end_slopes: Sequence[np.ndarray],
) -> Elementwise:  # fmt: skip
    """The map from w to the u with u + Σ c_k φ_k(u) = w. A factor c_k may have an entry for each w.

    Each φ_k has a nondecreasing table of its values at the knots, and goes on beyond them with its two end slopes.
    """

    def combined(u: np.ndarray, values: Sequence[np.ndarray], places: np.ndarray | slice = slice(None)) -> np.ndarray:
        return sum(((c[places] if isinstance(c, np.ndarray) else c) * value for c, value in zip(factors, values)), u)

    def look_up(index: np.ndarray, places: np.ndarray) -> np.ndarray:
        return combined(knots[index], [table[index] for table in tables], places)

    ends = [combined(knots[end], [table[end] for table in tables]) for end in (0, -1)]
    slopes = [sum((c * pair[end] for c, pair in zip(factors, end_slopes)), 1.0) for end in (0, 1)]
    at_knots = look_up if any(isinstance(c, np.ndarray) for c in factors) else combined(knots, tables)
    return lambda w: invert(
        lambda u, places: combined(u, [phi(u) for phi in phis], places), knots, w, ends,
        at_knots=at_knots, end_slopes=slopes,
    )  # fmt: skip


def locate(at_knots: Callable[[np.ndarray | int], np.ndarray], count: int, w: np.ndarray) -> np.ndarray:
    """For each w, at how many of `count` knots its function is below it. `at_knots` takes the knots' indices."""
    below = np.zeros(len(w), dtype=int)
    if count <= FEW_KNOTS:
        return sum((at_knots(index) < w for index in range(count)), below)
    for stride in 2 ** np.arange(count.bit_length())[::-1]:
        trial = np.minimum(below + stride, count)
        below = np.where(at_knots(trial - 1) < w, trial, below)
    return below


def _regula_falsi(
    excess: Functions,
    bracket: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    *,
    sizes: np.ndarray,
    least: float,
) -> np.ndarray:
    """The roots of functions with a slope of about 1 or more, by the Illinois variant.

    The `bracket` is the ends a and b, and the functions there. They are rounded on the scale of `sizes`, and no
    root is wanted more closely than `least`.
    """
    a, b, fa, fb = bracket
    roots, todo = np.empty(len(a)), np.arange(len(a))
    for count in range(1, MOST_STEPS):
        # As in Brent's method, a step is never so short that it could not cross the root.
        small, width = EPS * np.abs(b) + least, np.abs(b - a)
        step = np.maximum(width * (fb / (fb - fa) if count % BISECT_EVERY else 0.5), np.minimum(small, width / 2))
        roots[todo] = x = b - np.copysign(step, b - a)
        fx = excess(x, todo)
        crossed = (fx < 0) != (fb < 0)
        a, fa, b, fb = np.where(crossed, b, a), np.where(crossed, fb, fa / 2), x, fx
        small = EPS * np.abs(x) + least
        is_open = (np.abs(fx) > 4 * EPS * sizes + small) & (np.abs(b - a) > 2 * small)
        if not is_open.any():
            break
        todo, sizes, a, b, fa, fb = (part[is_open] for part in (todo, sizes, a, b, fa, fb))
    return roots
