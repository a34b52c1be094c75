"""Solve u + Σ c_k φ_k(u) = w for many values at once, where the factors c_k may differ from value to value."""

from collections.abc import Callable, Sequence

import numpy as np

from parpme.model.phi.base import EPS, Elementwise, Factor

Factors = Sequence[Factor]


def images(knots: np.ndarray, tables: Sequence[np.ndarray], factors: Factors, index: np.ndarray | int) -> np.ndarray:
    """u + Σ c_k φ_k(u) at the knots with an index. The `tables` hold the φ_k at all knots."""
    return sum((c * table[index] for c, table in zip(factors, tables)), knots[index])


def locate(knots: np.ndarray, tables: Sequence[np.ndarray], factors: Factors, w: np.ndarray) -> np.ndarray:
    """For each w, how many knots have their image below it."""
    count = np.zeros(len(w), dtype=int)
    if len(knots) <= 4:
        return sum((images(knots, tables, factors, k) < w for k in range(len(knots))), count)
    for stride in 2 ** np.arange(len(knots).bit_length())[::-1]:
        trial = np.minimum(count + stride, len(knots))
        count = np.where(images(knots, tables, factors, trial - 1) < w, trial, count)
    return count


def close_in(
    excess: Callable[[np.ndarray, np.ndarray], np.ndarray],
    u: np.ndarray,
    todo: np.ndarray,
    bracket: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    *,
    sizes: np.ndarray,
    least: float,
) -> None:
    """Set `u[todo]` to the roots of `excess(values, places)`, a function with a slope of at least 1.

    The `bracket` is the ends a and b, and the function there. It is rounded on the scale of `sizes`, and no
    root is wanted more closely than `least`. The method is regula falsi with the Illinois change; every fourth
    step bisects, which bounds the count.
    """
    a, b, fa, fb = bracket
    for iteration in range(1, 400):
        if not len(todo):
            break
        # As in Brent's method, a step is never so short that it could not cross the root.
        small, width = EPS * np.abs(b) + least, np.abs(b - a)
        step = np.maximum(width * (fb / (fb - fa) if iteration % 4 else 0.5), np.minimum(small, width / 2))
        u[todo] = x = b - np.copysign(step, b - a)
        fx = excess(x, todo)
        crossed = (fx < 0) != (fb < 0)
        a, fa, b, fb = np.where(crossed, b, a), np.where(crossed, fb, fa / 2), x, fx
        small = EPS * np.abs(x) + least
        go = (np.abs(fx) > 4 * EPS * sizes + small) & (np.abs(b - a) > 2 * small)
        todo, sizes, a, b, fa, fb = (part[go] for part in (todo, sizes, a, b, fa, fb))


class Inverse:
    """The solution between some `knots`. Beyond them the functions go on with the `slopes` below and above."""

    def __init__(self, functions: Sequence[Elementwise], knots: np.ndarray, slopes: Sequence[np.ndarray]) -> None:
        self._functions, self._knots, self._slopes = functions, knots, slopes
        self._tables = [np.maximum.accumulate(function(knots)) for function in functions]

    def __call__(self, factors: Sequence[np.ndarray], w: np.ndarray) -> np.ndarray:
        knots, tables = self._knots, self._tables
        piece = locate(knots, tables, factors, w)
        below, above = np.maximum(piece - 1, 0), np.minimum(piece, len(knots) - 1)
        short, over = images(knots, tables, factors, below) - w, images(knots, tables, factors, above) - w
        u = knots[above] - over / sum((c * slope[np.minimum(piece, 1)] for c, slope in zip(factors, self._slopes)), 1.0)
        todo = np.flatnonzero((short < 0) & (over > 0))

        def excess(x: np.ndarray, places: np.ndarray) -> np.ndarray:
            inside = np.clip(x, knots[0], knots[-1])
            return sum((c[places] * function(inside) for c, function in zip(factors, self._functions)), x) - w[places]

        bracket = knots[below[todo]], knots[above[todo]], short[todo], over[todo]
        close_in(excess, u, todo, bracket, sizes=np.abs(w[todo]), least=1e-6 * EPS * max(-knots[0], knots[-1], 1e-280))
        return u
